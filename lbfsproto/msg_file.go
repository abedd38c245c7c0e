package lbfsproto

import (
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto/internal/codec"
)

// Tlopen opens Fid. Flags has Linux's generic O_* values.
type Tlopen struct {
	Fid   Fid
	Flags p9.OpenFlags
}

func (*Tlopen) kind() uint8 { return 12 }
func (m *Tlopen) code(c *codec.Coder) {
	codec.Uint(c, &m.Fid, 4)
	codec.Uint(c, &m.Flags, 4)
}

// Rlopen answers Tlopen.
type Rlopen struct {
	QID    p9.QID
	IOUnit uint32
}

func (*Rlopen) kind() uint8 { return 13 }
func (m *Rlopen) code(c *codec.Coder) {
	codeQID(&m.QID, c)
	codec.Uint(c, &m.IOUnit, 4)
}

// Tread reads at most Count bytes.
type Tread struct {
	Fid    Fid
	Offset uint64
	Count  uint32
}

func (*Tread) kind() uint8 { return 116 }
func (m *Tread) code(c *codec.Coder) {
	codec.Uint(c, &m.Fid, 4)
	codec.Uint(c, &m.Offset, 8)
	codeCount(c, &m.Count)
}

// Rread answers Tread.
type Rread struct{ Data []byte }

func (*Rread) kind() uint8           { return 117 }
func (m *Rread) code(c *codec.Coder) { codeData(c, &m.Data) }

// Twrite writes Data.
type Twrite struct {
	Fid    Fid
	Offset uint64
	Data   []byte
}

func (*Twrite) kind() uint8 { return 118 }
func (m *Twrite) code(c *codec.Coder) {
	codec.Uint(c, &m.Fid, 4)
	codec.Uint(c, &m.Offset, 8)
	codeData(c, &m.Data)
}

// Rwrite answers Twrite.
type Rwrite struct{ Count uint32 }

func (*Rwrite) kind() uint8           { return 119 }
func (m *Rwrite) code(c *codec.Coder) { codec.Uint(c, &m.Count, 4) }

// Tfsync makes an open file durable.
type Tfsync struct {
	Fid      Fid
	DataSync bool
}

func (*Tfsync) kind() uint8 { return 50 }
func (m *Tfsync) code(c *codec.Coder) {
	codec.Uint(c, &m.Fid, 4)
	codeDataSync(c, &m.DataSync)
}

// Rfsync answers Tfsync.
type Rfsync struct{}

func (*Rfsync) kind() uint8       { return 51 }
func (*Rfsync) code(*codec.Coder) {}

// Tlock takes or releases a POSIX record lock.
type Tlock struct {
	Fid    Fid
	Type   p9.LockType
	Flags  p9.LockFlags
	Start  uint64
	Length uint64
	PID    uint32
	Client string
}

func (*Tlock) kind() uint8 { return 52 }
func (m *Tlock) code(c *codec.Coder) {
	codec.Uint(c, &m.Fid, 4)
	codec.Fixed(c, &m.Type, 1)
	codec.Uint(c, &m.Flags, 4)
	codec.Uint(c, &m.Start, 8)
	codec.Uint(c, &m.Length, 8)
	codec.Uint(c, &m.PID, 4)
	c.String(&m.Client, 2)
}

// Rlock answers Tlock.
type Rlock struct{ Status p9.LockStatus }

func (*Rlock) kind() uint8           { return 53 }
func (m *Rlock) code(c *codec.Coder) { codec.Fixed(c, &m.Status, 1) }

// Tgetlock asks for a lock that conflicts with the one described.
type Tgetlock struct {
	Fid    Fid
	Type   p9.LockType
	Start  uint64
	Length uint64
	PID    uint32
	Client string
}

func (*Tgetlock) kind() uint8 { return 54 }
func (m *Tgetlock) code(c *codec.Coder) {
	codec.Uint(c, &m.Fid, 4)
	codec.Fixed(c, &m.Type, 1)
	codec.Uint(c, &m.Start, 8)
	codec.Uint(c, &m.Length, 8)
	codec.Uint(c, &m.PID, 4)
	c.String(&m.Client, 2)
}

// Rgetlock describes that lock, or has the type p9.Unlock.
type Rgetlock struct {
	Type   p9.LockType
	Start  uint64
	Length uint64
	PID    uint32
	Client string
}

func (*Rgetlock) kind() uint8 { return 55 }
func (m *Rgetlock) code(c *codec.Coder) {
	codec.Fixed(c, &m.Type, 1)
	codec.Uint(c, &m.Start, 8)
	codec.Uint(c, &m.Length, 8)
	codec.Uint(c, &m.PID, 4)
	c.String(&m.Client, 2)
}

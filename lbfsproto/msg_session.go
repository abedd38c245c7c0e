package lbfsproto

import (
	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto/internal/codec"
)

// Rlerror is the reply to a request that failed.
type Rlerror struct{ Errno linux.Errno }

func (*Rlerror) kind() uint8           { return 7 }
func (m *Rlerror) code(c *codec.Coder) { codec.Uint(c, &m.Errno, 4) }

// Tversion starts a session, and ends the one before.
type Tversion struct {
	MSize   uint32
	Version string
}

func (*Tversion) kind() uint8 { return 100 }
func (m *Tversion) code(c *codec.Coder) {
	codec.Uint(c, &m.MSize, 4)
	c.String(&m.Version, 2)
}

// Rversion gives the terms of the session.
type Rversion struct {
	MSize   uint32
	Version string
}

func (*Rversion) kind() uint8 { return 101 }
func (m *Rversion) code(c *codec.Coder) {
	codec.Uint(c, &m.MSize, 4)
	c.String(&m.Version, 2)
}

// Tauth asks for a fid to authenticate through.
type Tauth struct {
	Afid  Fid
	Uname string
	Aname string
	UID   p9.UID
}

func (*Tauth) kind() uint8 { return 102 }
func (m *Tauth) code(c *codec.Coder) {
	optional(c, &m.Afid)
	c.String(&m.Uname, 2)
	c.String(&m.Aname, 2)
	codeAttachUID(c, &m.UID)
}

// Rauth answers Tauth.
type Rauth struct{ QID p9.QID }

func (*Rauth) kind() uint8           { return 103 }
func (m *Rauth) code(c *codec.Coder) { codeQID(&m.QID, c) }

// Tattach makes Fid the root of the tree Aname. Afid is NoFid without Tauth.
type Tattach struct {
	Fid   Fid
	Afid  Fid
	Uname string
	Aname string
	UID   p9.UID
}

func (*Tattach) kind() uint8 { return 104 }
func (m *Tattach) code(c *codec.Coder) {
	codec.Uint(c, &m.Fid, 4)
	optional(c, &m.Afid)
	c.String(&m.Uname, 2)
	c.String(&m.Aname, 2)
	codeAttachUID(c, &m.UID)
}

// Rattach answers Tattach.
type Rattach struct{ QID p9.QID }

func (*Rattach) kind() uint8           { return 105 }
func (m *Rattach) code(c *codec.Coder) { codeQID(&m.QID, c) }

// Tflush cancels the request with OldTag.
type Tflush struct{ OldTag Tag }

func (*Tflush) kind() uint8           { return 108 }
func (m *Tflush) code(c *codec.Coder) { codec.Uint(c, &m.OldTag, 2) }

// Rflush says that no reply to the old tag will follow.
type Rflush struct{}

func (*Rflush) kind() uint8       { return 109 }
func (*Rflush) code(*codec.Coder) {}

// Twalk makes NewFid the file that Names lead to from Fid.
type Twalk struct {
	Fid    Fid
	NewFid Fid
	Names  []string
}

func (*Twalk) kind() uint8 { return 110 }
func (m *Twalk) code(c *codec.Coder) {
	codec.Uint(c, &m.Fid, 4)
	codec.Uint(c, &m.NewFid, 4)
	codec.List(c, &m.Names, 2, MaxWalk, func(s *string, c *codec.Coder) { c.String(s, 2) })
}

// Rwalk has a QID per name walked. If there are fewer than names, NewFid was not made.
type Rwalk struct{ QIDs []p9.QID }

func (*Rwalk) kind() uint8           { return 111 }
func (m *Rwalk) code(c *codec.Coder) { codec.List(c, &m.QIDs, 2, MaxWalk, codeQID) }

// Tclunk frees Fid, even if it fails.
type Tclunk struct{ Fid Fid }

func (*Tclunk) kind() uint8           { return 120 }
func (m *Tclunk) code(c *codec.Coder) { codec.Uint(c, &m.Fid, 4) }

// Rclunk answers Tclunk.
type Rclunk struct{}

func (*Rclunk) kind() uint8       { return 121 }
func (*Rclunk) code(*codec.Coder) {}

package lbfsproto

import (
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto/internal/codec"
)

// Tlcreate creates a file in the folder Fid, and makes Fid that file, open.
type Tlcreate struct {
	Fid   Fid
	Name  string
	Flags p9.OpenFlags
	Mode  p9.FileMode
	GID   p9.GID
}

func (*Tlcreate) kind() uint8 { return 14 }
func (m *Tlcreate) code(c *codec.Coder) {
	codec.Uint(c, &m.Fid, 4)
	c.String(&m.Name, 2)
	codec.Uint(c, &m.Flags, 4)
	codec.Uint(c, &m.Mode, 4)
	optional(c, &m.GID)
}

// Rlcreate answers Tlcreate.
type Rlcreate struct {
	QID    p9.QID
	IOUnit uint32
}

func (*Rlcreate) kind() uint8 { return 15 }
func (m *Rlcreate) code(c *codec.Coder) {
	codeQID(&m.QID, c)
	codec.Uint(c, &m.IOUnit, 4)
}

// Tsymlink makes a symbolic link in the folder Fid.
type Tsymlink struct {
	Fid    Fid
	Name   string
	Target string
	GID    p9.GID
}

func (*Tsymlink) kind() uint8 { return 16 }
func (m *Tsymlink) code(c *codec.Coder) {
	codec.Uint(c, &m.Fid, 4)
	c.String(&m.Name, 2)
	c.String(&m.Target, 2)
	optional(c, &m.GID)
}

// Rsymlink answers Tsymlink.
type Rsymlink struct{ QID p9.QID }

func (*Rsymlink) kind() uint8           { return 17 }
func (m *Rsymlink) code(c *codec.Coder) { codeQID(&m.QID, c) }

// Tmknod makes a node in the folder Fid.
type Tmknod struct {
	Fid   Fid
	Name  string
	Mode  p9.FileMode
	Major uint32
	Minor uint32
	GID   p9.GID
}

func (*Tmknod) kind() uint8 { return 18 }
func (m *Tmknod) code(c *codec.Coder) {
	codec.Uint(c, &m.Fid, 4)
	c.String(&m.Name, 2)
	codec.Uint(c, &m.Mode, 4)
	codec.Uint(c, &m.Major, 4)
	codec.Uint(c, &m.Minor, 4)
	optional(c, &m.GID)
}

// Rmknod answers Tmknod.
type Rmknod struct{ QID p9.QID }

func (*Rmknod) kind() uint8           { return 19 }
func (m *Rmknod) code(c *codec.Coder) { codeQID(&m.QID, c) }

// Trename moves the file Fid into the folder Dir.
type Trename struct {
	Fid  Fid
	Dir  Fid
	Name string
}

func (*Trename) kind() uint8 { return 20 }
func (m *Trename) code(c *codec.Coder) {
	codec.Uint(c, &m.Fid, 4)
	codec.Uint(c, &m.Dir, 4)
	c.String(&m.Name, 2)
}

// Rrename answers Trename.
type Rrename struct{}

func (*Rrename) kind() uint8       { return 21 }
func (*Rrename) code(*codec.Coder) {}

// Treaddir asks for at most Count bytes of the entries after the cookie Offset.
type Treaddir struct {
	Fid    Fid
	Offset uint64
	Count  uint32
}

func (*Treaddir) kind() uint8 { return 40 }
func (m *Treaddir) code(c *codec.Coder) {
	codec.Uint(c, &m.Fid, 4)
	codec.Uint(c, &m.Offset, 8)
	codec.Uint(c, &m.Count, 4)
}

// Rreaddir has entries whose Type is a DT_* value, not a QID type.
type Rreaddir struct{ Entries p9.Dirents }

func (*Rreaddir) kind() uint8           { return 41 }
func (m *Rreaddir) code(c *codec.Coder) { codeDirents(c, &m.Entries) }

// Tlink gives the file Fid another name, in the folder Dir.
type Tlink struct {
	Dir  Fid
	Fid  Fid
	Name string
}

func (*Tlink) kind() uint8 { return 70 }
func (m *Tlink) code(c *codec.Coder) {
	codec.Uint(c, &m.Dir, 4)
	codec.Uint(c, &m.Fid, 4)
	c.String(&m.Name, 2)
}

// Rlink answers Tlink.
type Rlink struct{}

func (*Rlink) kind() uint8       { return 71 }
func (*Rlink) code(*codec.Coder) {}

// Tmkdir makes a folder in the folder Fid.
type Tmkdir struct {
	Fid  Fid
	Name string
	Mode p9.FileMode
	GID  p9.GID
}

func (*Tmkdir) kind() uint8 { return 72 }
func (m *Tmkdir) code(c *codec.Coder) {
	codec.Uint(c, &m.Fid, 4)
	c.String(&m.Name, 2)
	codec.Uint(c, &m.Mode, 4)
	optional(c, &m.GID)
}

// Rmkdir answers Tmkdir.
type Rmkdir struct{ QID p9.QID }

func (*Rmkdir) kind() uint8           { return 73 }
func (m *Rmkdir) code(c *codec.Coder) { codeQID(&m.QID, c) }

// Trenameat moves a name.
type Trenameat struct {
	OldDir  Fid
	OldName string
	NewDir  Fid
	NewName string
}

func (*Trenameat) kind() uint8 { return 74 }
func (m *Trenameat) code(c *codec.Coder) {
	codec.Uint(c, &m.OldDir, 4)
	c.String(&m.OldName, 2)
	codec.Uint(c, &m.NewDir, 4)
	c.String(&m.NewName, 2)
}

// Rrenameat answers Trenameat.
type Rrenameat struct{}

func (*Rrenameat) kind() uint8       { return 75 }
func (*Rrenameat) code(*codec.Coder) {}

// Tunlinkat removes a name from the folder Fid. Flags is 0, or 0x200 for a folder.
type Tunlinkat struct {
	Fid   Fid
	Name  string
	Flags uint32
}

func (*Tunlinkat) kind() uint8 { return 76 }
func (m *Tunlinkat) code(c *codec.Coder) {
	codec.Uint(c, &m.Fid, 4)
	c.String(&m.Name, 2)
	codec.Uint(c, &m.Flags, 4)
}

// Runlinkat answers Tunlinkat.
type Runlinkat struct{}

func (*Runlinkat) kind() uint8       { return 77 }
func (*Runlinkat) code(*codec.Coder) {}

// Tremove removes the file and frees Fid, even if it fails.
type Tremove struct{ Fid Fid }

func (*Tremove) kind() uint8           { return 122 }
func (m *Tremove) code(c *codec.Coder) { codec.Uint(c, &m.Fid, 4) }

// Rremove answers Tremove.
type Rremove struct{}

func (*Rremove) kind() uint8       { return 123 }
func (*Rremove) code(*codec.Coder) {}

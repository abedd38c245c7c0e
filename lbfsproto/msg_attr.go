package lbfsproto

import (
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto/internal/codec"
)

// Tstatfs asks about the file system that holds Fid.
type Tstatfs struct{ Fid Fid }

func (*Tstatfs) kind() uint8           { return 8 }
func (m *Tstatfs) code(c *codec.Coder) { codec.Uint(c, &m.Fid, 4) }

// Rstatfs answers Tstatfs.
type Rstatfs struct{ Stat p9.FSStat }

func (*Rstatfs) kind() uint8           { return 9 }
func (m *Rstatfs) code(c *codec.Coder) { codeFSStat(c, &m.Stat) }

// Treadlink asks for a symbolic link's target.
type Treadlink struct{ Fid Fid }

func (*Treadlink) kind() uint8           { return 22 }
func (m *Treadlink) code(c *codec.Coder) { codec.Uint(c, &m.Fid, 4) }

// Rreadlink answers Treadlink.
type Rreadlink struct{ Target string }

func (*Rreadlink) kind() uint8           { return 23 }
func (m *Rreadlink) code(c *codec.Coder) { c.String(&m.Target, 2) }

// Tgetattr asks for the attributes in Mask.
type Tgetattr struct {
	Fid  Fid
	Mask p9.AttrMask
}

func (*Tgetattr) kind() uint8 { return 24 }
func (m *Tgetattr) code(c *codec.Coder) {
	codec.Uint(c, &m.Fid, 4)
	codeAttrMask(c, &m.Mask)
}

// Rgetattr answers Tgetattr.
type Rgetattr struct {
	Valid p9.AttrMask
	QID   p9.QID
	Attr  p9.Attr
}

func (*Rgetattr) kind() uint8 { return 25 }
func (m *Rgetattr) code(c *codec.Coder) {
	codeAttrMask(c, &m.Valid)
	codeQID(&m.QID, c)
	codeAttr(c, &m.Attr)
}

// Tsetattr sets the attributes in Valid.
type Tsetattr struct {
	Fid   Fid
	Valid p9.SetAttrMask
	Attr  p9.SetAttr
}

func (*Tsetattr) kind() uint8 { return 26 }
func (m *Tsetattr) code(c *codec.Coder) {
	codec.Uint(c, &m.Fid, 4)
	codeSetAttrMask(c, &m.Valid)
	codeSetAttr(c, &m.Attr)
}

// Rsetattr answers Tsetattr.
type Rsetattr struct{}

func (*Rsetattr) kind() uint8       { return 27 }
func (*Rsetattr) code(*codec.Coder) {}

// Txattrwalk makes NewFid read an extended attribute, or their list if Name is empty.
type Txattrwalk struct {
	Fid    Fid
	NewFid Fid
	Name   string
}

func (*Txattrwalk) kind() uint8 { return 30 }
func (m *Txattrwalk) code(c *codec.Coder) {
	codec.Uint(c, &m.Fid, 4)
	codec.Uint(c, &m.NewFid, 4)
	c.String(&m.Name, 2)
}

// Rxattrwalk answers Txattrwalk.
type Rxattrwalk struct{ Size uint64 }

func (*Rxattrwalk) kind() uint8           { return 31 }
func (m *Rxattrwalk) code(c *codec.Coder) { codec.Uint(c, &m.Size, 8) }

// Txattrcreate makes Fid take the value of an extended attribute, which its clunk sets.
type Txattrcreate struct {
	Fid   Fid
	Name  string
	Size  uint64
	Flags p9.XattrFlags
}

func (*Txattrcreate) kind() uint8 { return 32 }
func (m *Txattrcreate) code(c *codec.Coder) {
	codec.Uint(c, &m.Fid, 4)
	c.String(&m.Name, 2)
	codec.Uint(c, &m.Size, 8)
	codec.Uint(c, &m.Flags, 4)
}

// Rxattrcreate answers Txattrcreate.
type Rxattrcreate struct{}

func (*Rxattrcreate) kind() uint8       { return 33 }
func (*Rxattrcreate) code(*codec.Coder) {}

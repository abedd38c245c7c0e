package lbfsproto

// The messages of plain 9P2000 that 9P2000.L has replaced.

import (
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto/internal/codec"
)

// Rerror is 9P2000's reply to a request that failed.
type Rerror struct{ Text string }

func (*Rerror) kind() uint8           { return 107 }
func (m *Rerror) code(c *codec.Coder) { c.String(&m.Text, 2) }

// Topen opens Fid. Mode has Plan 9's values.
type Topen struct {
	Fid  Fid
	Mode uint8
}

func (*Topen) kind() uint8 { return 112 }
func (m *Topen) code(c *codec.Coder) {
	codec.Uint(c, &m.Fid, 4)
	codec.Fixed(c, &m.Mode, 1)
}

// Ropen answers Topen.
type Ropen Rlopen

func (*Ropen) kind() uint8           { return 113 }
func (m *Ropen) code(c *codec.Coder) { (*Rlopen)(m).code(c) }

// Tcreate makes a file or folder in Fid, which then is that, and open.
type Tcreate struct {
	Fid  Fid
	Name string
	Perm uint32 // as Dir.Mode
	Mode uint8  // as in Topen
}

func (*Tcreate) kind() uint8 { return 114 }
func (m *Tcreate) code(c *codec.Coder) {
	codec.Uint(c, &m.Fid, 4)
	c.String(&m.Name, 2)
	codec.Uint(c, &m.Perm, 4)
	codec.Fixed(c, &m.Mode, 1)
}

// Rcreate answers Tcreate.
type Rcreate Rlopen

func (*Rcreate) kind() uint8           { return 115 }
func (m *Rcreate) code(c *codec.Coder) { (*Rlopen)(m).code(c) }

// Tstat asks for Fid's Dir.
type Tstat struct{ Fid Fid }

func (*Tstat) kind() uint8           { return 124 }
func (m *Tstat) code(c *codec.Coder) { codec.Uint(c, &m.Fid, 4) }

// Rstat answers Tstat.
type Rstat struct{ Dir Dir }

func (*Rstat) kind() uint8           { return 125 }
func (m *Rstat) code(c *codec.Coder) { codeSized(c, m.Dir.code) }

// Twstat changes the fields of Fid's Dir that are neither all ones nor empty.
type Twstat struct {
	Fid Fid
	Dir Dir
}

func (*Twstat) kind() uint8 { return 126 }
func (m *Twstat) code(c *codec.Coder) {
	codec.Uint(c, &m.Fid, 4)
	codeSized(c, m.Dir.code)
}

// Rwstat answers Twstat.
type Rwstat struct{}

func (*Rwstat) kind() uint8       { return 127 }
func (*Rwstat) code(*codec.Coder) {}

// A Dir is 9P2000's description of a file.
type Dir struct {
	Type         uint16
	Dev          uint32
	QID          p9.QID
	Mode         uint32 // the permissions, and in the top byte the QID's type
	ATime, MTime uint32
	Length       uint64
	Name         string

	User, Group, LastWriter string
}

// Encode returns d as it is in the data of a folder.
func (d *Dir) Encode() ([]byte, error) {
	var c codec.Coder
	d.code(&c)
	return c.Buf, c.Err
}

func (d *Dir) code(outer *codec.Coder) {
	codeSized(outer, func(c *codec.Coder) {
		codec.Fixed(c, &d.Type, 2)
		codec.Fixed(c, &d.Dev, 4)
		codeQID(&d.QID, c)
		codec.Fixed(c, &d.Mode, 4)
		codec.Fixed(c, &d.ATime, 4)
		codec.Fixed(c, &d.MTime, 4)
		codec.Fixed(c, &d.Length, 8)
		for _, s := range []*string{&d.Name, &d.User, &d.Group, &d.LastWriter} {
			c.String(s, 2)
		}
	})
}

// codeSized codes fields, never packed, after their size in bytes.
func codeSized(c *codec.Coder, fields func(*codec.Coder)) {
	inner := codec.Coder{Decoding: c.Decoding}
	if c.Decoding {
		c.Bytes(&inner.Buf, 2)
		fields(&inner)
	} else {
		fields(&inner)
		c.Bytes(&inner.Buf, 2)
	}
	if err := inner.Finish(); err != nil {
		c.Failf("%w", err)
	}
}

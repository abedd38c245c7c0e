package record

import (
	"encoding/binary"
	"path"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto/internal/codec"
)

// An ID names a file for as long as it exists, under any name.
type ID struct {
	Ino uint64 // the QID path
	Gen uint32 // tells apart files that had the same Ino
}

func (id *ID) code(c *codec.Coder) {
	num(c, &id.Ino)
	if id.Ino != 0 {
		codec.Fixed(c, &id.Gen, 4)
	}
}

// A Stamp names one state of a file. Zero names none.
type Stamp uint64

func (s *Stamp) code(c *codec.Coder) {
	known := *s != 0
	flags(c, &known)
	if known {
		codec.Fixed(c, s, 8)
	}
}

// Time is a file time, counted from 1970.
type Time struct {
	Sec  int64
	Nsec uint32
}

// TimeOf converts t.
func TimeOf(t time.Time) Time { return Time{t.Unix(), uint32(t.Nanosecond())} }

// Time converts t back.
func (t Time) Time() time.Time { return time.Unix(t.Sec, int64(t.Nsec)) }

func (t *Time) code(c *codec.Coder) {
	signed(c, &t.Sec)
	num(c, &t.Nsec)
	if t.Nsec >= 1e9 {
		c.Failf("%d nanoseconds are out of range", t.Nsec)
	}
}

// codeFrom codes t by its distance from another time.
func (t *Time) codeFrom(c *codec.Coder, from Time) {
	sec := t.Sec - from.Sec
	nsec := int64(t.Nsec) - int64(from.Nsec)
	signed(c, &sec)
	signed(c, &nsec)
	nsec += int64(from.Nsec)
	if nsec < 0 || nsec >= 1e9 {
		c.Failf("%d nanoseconds are out of range", nsec)
	} else if c.Decoding {
		*t = Time{from.Sec + sec, uint32(nsec)}
	}
}

// Attr is what a client knows about a file, short of its contents.
type Attr struct {
	ID     ID
	Mode   p9.FileMode
	UID    p9.UID
	GID    p9.GID
	NLink  uint32
	Size   int64
	Blocks int64  // of 512 bytes
	RDev   uint64 // of a device
	Target string // of a symbolic link

	MTime, CTime, ATime Time

	// Rewrite changes when a commit replaces bytes that the file had. A reader
	// that opened the file before that should keep to what it opened.
	Rewrite   uint32
	HasXattrs bool
	Leased    bool // the server will call back before these change
	Sole      bool // of the folder that was asked about: the session has a delegation on it
}

// Stamp returns the name of the state that a describes.
func (a *Attr) Stamp() Stamp {
	var b [56]byte
	for i, v := range [...]uint64{
		a.ID.Ino, uint64(a.ID.Gen), uint64(a.Size),
		uint64(a.MTime.Sec), uint64(a.MTime.Nsec), uint64(a.CTime.Sec), uint64(a.CTime.Nsec),
	} {
		binary.LittleEndian.PutUint64(b[8*i:], v)
	}
	return Stamp(xxhash.Sum64(b[:]) | 1)
}

func (a *Attr) code(c *codec.Coder) {
	ownCTime, ownATime := a.CTime != a.MTime, a.ATime != a.CTime
	flags(c, &a.Leased, &a.HasXattrs, &ownCTime, &ownATime, &a.Sole)
	num(c, &a.Mode)
	num(c, &a.UID)
	num(c, &a.GID)
	num(c, &a.NLink)
	num(c, &a.Rewrite)
	a.ID.code(c)
	offset(c, &a.Size)
	offset(c, &a.Blocks)
	a.MTime.code(c)
	if ownCTime {
		a.CTime.code(c)
	} else if c.Decoding {
		a.CTime = a.MTime
	}
	if ownATime {
		a.ATime.code(c)
	} else if c.Decoding {
		a.ATime = a.CTime
	}
	switch a.Mode.FileType() {
	case p9.ModeSymlink:
		str(c, &a.Target)
	case p9.ModeBlockDevice, p9.ModeCharacterDevice:
		num(c, &a.RDev)
	}
}

// A Pin is a client's number for a file that the server holds for it, through
// renames, removal and other clients' commits. Zero is no pin.
type Pin uint32

// A Ref says which file a record is about.
type Ref struct {
	Path string // from the attach root, with slashes; "" is the root
	ID   ID     // unless zero, any other file at Path gives ESTALE
	Pin  Pin    // used in place of Path if the server has it; otherwise made
}

// Child returns a reference to the entry of the folder r that is the file id.
func (r Ref) Child(name string, id ID) Ref { return Ref{Path: path.Join(r.Path, name), ID: id} }

func (r *Ref) code(c *codec.Coder) {
	str(c, &r.Path)
	r.ID.code(c)
	num(c, &r.Pin)
}

// Set is a change of attributes. Each field counts if its flag is set.
type Set struct {
	HasMode, HasUID, HasGID, HasATime, HasMTime bool

	Now          bool // the times are the server's present, not those below
	Mode         p9.FileMode
	UID          p9.UID
	GID          p9.GID
	ATime, MTime Time
}

func (s *Set) code(c *codec.Coder) {
	s.codeWithoutTimes(c)
	if s.HasATime && !s.Now {
		s.ATime.code(c)
	}
	if s.HasMTime && !s.Now {
		s.MTime.code(c)
	}
}

func (s *Set) codeWithoutTimes(c *codec.Coder) {
	flags(c, &s.HasMode, &s.HasUID, &s.HasGID, &s.HasATime, &s.HasMTime, &s.Now)
	if s.HasMode {
		num(c, &s.Mode)
	}
	if s.HasUID {
		num(c, &s.UID)
	}
	if s.HasGID {
		num(c, &s.GID)
	}
}

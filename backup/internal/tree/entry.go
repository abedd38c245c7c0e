// Package tree is the format of a snapshot: folders, the entries in them, and
// the chunks that make up each. It is stored in chunks like any file, so what
// did not change is not stored again.
package tree

import (
	"io/fs"
	"math"
	"sort"
	"strings"
	"time"

	"github.com/lbfs9p/lbfs/backup/internal/codec"
)

// The limits of an entry.
const (
	maxName      = 4 << 10
	maxEntries   = 1 << 25 // in a folder
	maxXattrs    = 1 << 16
	maxXattrSize = 1 << 16
	// MaxNesting is how many folders deep a tree can be.
	MaxNesting = 1000
)

// A Type is the part of Linux's st_mode that says what a file is.
type Type uint32

// The types. Sockets are not saved.
const (
	FIFO        Type = 0o010000
	CharDevice  Type = 0o020000
	Folder      Type = 0o040000
	BlockDevice Type = 0o060000
	File        Type = 0o100000
	Symlink     Type = 0o120000

	typeMask = 0o170000
)

var fileModes = map[Type]fs.FileMode{
	FIFO: fs.ModeNamedPipe, CharDevice: fs.ModeDevice | fs.ModeCharDevice, Folder: fs.ModeDir,
	BlockDevice: fs.ModeDevice, File: 0, Symlink: fs.ModeSymlink,
}

// An Entry is a name in a folder.
type Entry struct {
	Name     string // any bytes but NUL and the slash
	Mode     uint32 // Linux's st_mode
	UID, GID uint32
	Modified Time
	Xattrs   []Xattr // by name

	Content Content // of a file, or the listing of a folder
	Holes   int64   // how many of a file's bytes are in holes
	Target  string  // of a symbolic link
	Rdev    uint64  // of a device

	// Implied marks a folder that only leads to a saved path. It has no time.
	Implied bool

	// Changed and Inode tell the next save whether to read a file. Changed is
	// zero if it must.
	Changed Time
	Inode   uint64
	// Linked marks an entry that may share its Device and Inode with others.
	Linked bool
	Device uint64
}

// A Time is as the kernel gives it.
type Time struct {
	Sec  int64
	Nsec uint32
}

// Time converts it.
func (t Time) Time() time.Time { return time.Unix(t.Sec, int64(t.Nsec)) }

func (t *Time) code(c *codec.Coder) {
	c.Int(&t.Sec)
	codec.Uint(c, &t.Nsec, 1e9-1)
}

// An Xattr is an extended attribute. ACLs and capabilities are among them.
type Xattr struct{ Name, Value string }

// Type returns what the entry is.
func (e *Entry) Type() Type { return TypeOf(e.Mode) }

// TypeOf returns the type in an st_mode.
func TypeOf(mode uint32) Type { return Type(mode & typeMask) }

// Permissions returns the mode without the type.
func (e *Entry) Permissions() uint32 { return e.Mode & 0o7777 }

// FileMode returns the mode as package fs has it.
func (e *Entry) FileMode() fs.FileMode {
	mode := fs.FileMode(e.Mode&0o777) | fileModes[e.Type()]
	for bit, flag := range map[uint32]fs.FileMode{0o4000: fs.ModeSetuid, 0o2000: fs.ModeSetgid, 0o1000: fs.ModeSticky} {
		if e.Mode&bit != 0 {
			mode |= flag
		}
	}
	return mode
}

// Size returns the length of a file or of a link's target, and else zero.
func (e *Entry) Size() int64 {
	if e.Type() == File {
		return e.Content.Size
	}
	return int64(len(e.Target))
}

// A LinkKey is the same for the names of one file, if it did not change between them.
type LinkKey struct {
	device, inode uint64
	modified      Time
	size          int64
}

// LinkKey is for entries that are Linked.
func (e *Entry) LinkKey() LinkKey { return LinkKey{e.Device, e.Inode, e.Modified, e.Size()} }

// Code implements codec.Value.
func (e *Entry) Code(c *codec.Coder) {
	c.String(&e.Name, maxName)
	codec.Uint(c, &e.Mode, 0o177777)
	codec.Uint(c, &e.UID, math.MaxUint32)
	codec.Uint(c, &e.GID, math.MaxUint32)
	e.Modified.code(c)
	codec.List(c, &e.Xattrs, maxXattrs, func(x *Xattr, c *codec.Coder) {
		c.String(&x.Name, maxName)
		c.String(&x.Value, maxXattrSize)
	})
	switch e.Type() {
	case Folder:
		c.Bool(&e.Implied)
		e.Content.Code(c)
		return
	case File:
		e.Changed.code(c)
		e.Content.Code(c)
		codec.Uint(c, &e.Holes, e.Content.Size)
	case Symlink:
		c.String(&e.Target, maxName)
	case CharDevice, BlockDevice, FIFO:
		codec.Uint(c, &e.Rdev, math.MaxUint64)
	default:
		c.Require(false, "an entry of no known type")
	}
	codec.Uint(c, &e.Inode, math.MaxUint64)
	c.Bool(&e.Linked)
	if e.Linked {
		codec.Uint(c, &e.Device, math.MaxUint64)
	}
}

// A Listing is a folder's entries, by name.
type Listing []Entry

// Code implements codec.Value. What it reads has no name that leads out of the folder.
func (l *Listing) Code(c *codec.Coder) {
	c.Version("a folder", 1)
	previous := ""
	codec.List(c, (*[]Entry)(l), maxEntries, func(e *Entry, c *codec.Coder) {
		e.Code(c)
		c.Require(e.Name > previous, "names are empty, repeated or out of order")
		c.Require(e.Name != "." && e.Name != ".." && !strings.ContainsAny(e.Name, "/\x00"), "a name is not one of a file")
		previous = e.Name
	})
}

// Find returns the entry with a name, or nil.
func (l Listing) Find(name string) *Entry {
	i := sort.Search(len(l), func(i int) bool { return l[i].Name >= name })
	if i < len(l) && l[i].Name == name {
		return &l[i]
	}
	return nil
}

//go:build linux

package core

import (
	"errors"
	"path"
	"strings"

	"github.com/hugelgupf/p9/linux"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/fsys/internal/lease"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A Scope is the subtree that one attach may reach, and what it may do there.
type Scope struct {
	*Core
	Root     host.FD
	RootID   record.ID
	Prefix   string // Root's path from the export's root
	User     string // the client's key, if it has one
	ReadOnly bool
	Confined bool // the key, not only the attach name, keeps the client to a subtree
}

// Confine returns the scope of the folder aname below the folder subtree.
// Neither can climb with "..", nor pass through a symbolic link.
func (c *Core) Confine(user, subtree, aname string, readOnly bool) (*Scope, error) {
	prefix := strings.Trim(path.Join(path.Clean("/"+subtree), path.Clean("/"+aname)), "/")
	fd, a, err := c.Tree.Find(c.Tree.Root, prefix, record.ID{})
	if err != nil {
		return nil, err
	}
	if !a.Mode.IsDir() {
		fd.Close()
		return nil, unix.ENOTDIR
	}
	return &Scope{c, fd, a.ID, prefix, user, readOnly || c.ReadOnly, path.Clean("/"+subtree) != "/"}, nil
}

// Close releases the root.
func (s *Scope) Close() { s.Root.Close() }

// Writable refuses any change in a read-only scope.
func (s *Scope) Writable() error {
	switch {
	case s.Makeshift != "":
		return &record.Error{Errno: linux.EROFS, Text: "the host can only be read: " + s.Makeshift}
	case s.ReadOnly:
		return unix.EROFS
	}
	return nil
}

// Full turns a path from the scope's root into one from the export's.
// The result is within the scope, whatever the client has sent.
func (s *Scope) Full(p string) string { return path.Join(s.Prefix, path.Clean("/" + p)[1:]) }

// An Entry is a name in a folder.
type Entry struct {
	Dir  host.FD
	Name string
	Path string // of the entry, from the export's root
}

// displace runs remove, which takes e out of the tree if it exists. If that
// is a regular file's last name, the file goes to the trash.
func (c *Core) displace(e Entry, remove func() error) error {
	fd, a, err := c.Tree.Find(e.Dir, e.Name, record.ID{})
	if err != nil {
		return remove()
	}
	defer fd.Close()
	if err = c.Trash.Keep(fd, &a, e.Path, c.Views.IsOpen(a.ID), remove); err != nil && a.Mode.IsRegular() {
		c.Leases.Linked(a.ID, nil) // a link to the trash may have come and gone, which changes the stamp
	}
	return err
}

// Remove removes an entry.
func (c *Core) Remove(e Entry, isDir bool) error {
	a, err := c.Tree.StatAt(e.Dir, e.Name)
	if err != nil {
		return err
	}
	if isDir {
		err = e.Dir.Remove(e.Name, true)
	} else {
		err = c.displace(e, func() error { return e.Dir.Remove(e.Name, false) })
	}
	if err == nil {
		c.Named(e.Dir, e.Name)
		c.unnamed(&a)
	}
	return err
}

// Rename moves an entry. The flags are renameat2's.
func (c *Core) Rename(from, to Entry, flags uint) error {
	before, err := c.Tree.StatAt(from.Dir, from.Name)
	if err := errors.Join(err, host.CheckName(to.Name)); err != nil {
		return err
	}
	if c.Tree.Hides(to.Dir, to.Name) {
		return unix.EACCES
	}
	rename := func() error { return from.Dir.Rename(from.Name, to.Dir, to.Name, flags) }
	target, absent := c.Tree.StatAt(to.Dir, to.Name)
	if c.holdsState(&before) || flags&unix.RENAME_EXCHANGE != 0 && c.holdsState(&target) {
		return &record.Error{Errno: linux.EBUSY, Text: "the server's state folder is in there"}
	}
	if flags != 0 || absent != nil || target.ID == before.ID || before.Mode.IsDir() {
		err = rename()
	} else {
		err = c.displace(to, rename)
	}
	if err != nil {
		return err
	}
	c.Pool.Renamed(from.Dir, from.Name, to.Dir, to.Name)
	c.moved(&before, from, to)
	if absent == nil && flags&unix.RENAME_EXCHANGE == 0 && target.ID != before.ID {
		c.unnamed(&target)
	} else if absent == nil {
		c.Leases.Did(lease.Altered, lease.Key{Ino: target.ID.Ino})
	}
	if now, err := c.Tree.StatAt(to.Dir, to.Name); err == nil && SameContents(&before, &now) {
		c.Indexer.Carry(before.Stamp(), &now, to.Path, nil)
	} else {
		c.Indexer.Changed(to.Path)
	}
	return nil
}

// holdsState reports whether the state folder is below a folder. That one must
// stay where it is, or a client could choose what the state's paths lead to.
func (c *Core) holdsState(a *record.Attr) bool {
	return a.Mode.IsDir() && c.Tree.Beneath(c.state, a.ID)
}

// SameContents reports whether a regular file looks unwritten between two stats.
func SameContents(a, b *record.Attr) bool {
	return a.Mode.IsRegular() && a.ID == b.ID && a.Size == b.Size && a.MTime == b.MTime
}

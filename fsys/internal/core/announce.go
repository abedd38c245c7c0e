//go:build linux

package core

// What inotify does not tell the holders of leases about this server's own changes.

import (
	"os"
	"strings"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/fsys/internal/lease"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// Named must follow a change of what a name leads to.
func (c *Core) Named(dir host.FD, name string) {
	if !c.Leases.HasUnheard() {
		return
	}
	if a, err := c.Tree.Stat(dir); err == nil {
		c.Leases.Did(lease.Renamed, lease.Key{Ino: a.ID.Ino, Name: name})
	}
}

// unnamed must follow the loss of one of a file's names.
func (c *Core) unnamed(a *record.Attr) {
	if a.Mode.IsDir() {
		c.Leases.Removed(a.ID)
	} else {
		c.Leases.Did(lease.Altered, lease.Key{Ino: a.ID.Ino})
	}
}

// moved must follow a rename.
func (c *Core) moved(a *record.Attr, from, to Entry) {
	c.Named(from.Dir, from.Name)
	c.Named(to.Dir, to.Name)
	c.Leases.Did(lease.Altered, lease.Key{Ino: a.ID.Ino})
	c.Editions.Moved(a, from.Path, to.Path)
	if a.Mode.IsDir() {
		c.Leases.Moved(from.Path, to.Path)
	}
}

// Touched must follow a change through a descriptor that a client has held. If
// the name that it was opened by is gone, inotify tells no folder of the change,
// not even one in which the file has another name.
func (c *Core) Touched(fd host.FD, self *lease.Holder) {
	if c.Leases.Holders() == 0 {
		return
	}
	at, _ := os.Readlink(fd.Proc())
	hasLostName := strings.HasSuffix(at, " (deleted)")
	if !hasLostName && !c.Leases.HasUnheard() {
		return
	}
	a, err := c.Tree.Stat(fd)
	if err != nil || a.NLink == 0 {
		return
	}
	c.Leases.Did(lease.Altered, lease.Key{Ino: a.ID.Ino})
	if a.Mode.IsDir() {
		return
	}
	if home, ok := c.homeOf(fd, a.ID); ok {
		c.Leases.Did(lease.Altered, home)
	} else {
		c.Leases.Written(a.ID, self)
	}
}

// homeOf returns the entry by which fd's file was reached, if that is still its own.
func (c *Core) homeOf(fd host.FD, id record.ID) (lease.Key, bool) {
	path, ok := c.Where(fd, id)
	if !ok {
		return lease.Key{}, false
	}
	dirPath, name := host.Split(path)
	dir, a, err := c.Tree.Find(c.Tree.Root, dirPath, record.ID{})
	dir.Close()
	return lease.Key{Ino: a.ID.Ino, Name: name}, err == nil
}

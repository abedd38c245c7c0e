//go:build linux

package state

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// An Overflow is a folder in the export's root for the large files that the
// state folder's disk has no room for. Clients cannot see it, and it exists only
// while it holds something. A nil one takes nothing.
type Overflow struct {
	// GiveWay is asked to free n bytes on the state folder's disk before a file overflows.
	GiveWay func(n int64)

	state, root host.FD
	name        string

	mu sync.Mutex // held while the folder is made or removed, or a file is made in it
}

// Overflow returns the overflow in the export whose root is root, which must outlive it.
// self is a descriptor of f.
func (f *Folder) Overflow(self, root host.FD) *Overflow {
	name, err := os.ReadFile(f.Path("overflow"))
	if errors.Is(err, fs.ErrNotExist) {
		name = fmt.Appendf(nil, "%s%016x", record.ReservedPrefix, rand.Uint64())
		err = WriteFile(f.Path("overflow"), name)
	}
	if err != nil || !strings.HasPrefix(string(name), record.ReservedPrefix) || strings.Contains(string(name), "/") {
		return nil
	}
	return &Overflow{GiveWay: func(int64) {}, state: self, root: root, name: string(name)}
}

// Usable reports whether files can overflow to another disk.
func (o *Overflow) Usable() bool {
	return o != nil && !host.SameDevice(o.state, o.root) && unix.Access(o.root.Proc(), unix.W_OK) == nil
}

// Wanted reports whether a file of that size should overflow rather than take
// more bytes of the state folder's disk. A large file leaves that disk some room.
func (o *Overflow) Wanted(size, more int64) bool {
	if o == nil {
		return false
	}
	free, disk := o.state.Free()
	needed := more + min(max(size, 1<<20), disk/8, 1<<30)
	if free >= needed {
		return false
	}
	o.GiveWay(needed - free)
	free, _ = o.state.Free()
	elsewhere, _ := o.root.Free()
	return free < needed && elsewhere > free+size-more && o.Usable()
}

// folder opens the folder, if it is there and is the server's own.
func (o *Overflow) folder() (host.FD, error) {
	if o == nil {
		return host.None, unix.ENOENT
	}
	fd, err := host.OpenOwn(o.root, o.name, unix.O_RDONLY|unix.O_DIRECTORY)
	if err != nil {
		return host.None, unix.ENOENT
	}
	return fd, nil
}

func (o *Overflow) create(name string) (host.FD, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	if err := unix.Mkdirat(int(o.root), o.name, 0o700); err != nil && !errors.Is(err, unix.EEXIST) {
		return host.None, err
	}
	return o.open(name, unix.O_RDWR|unix.O_CREAT|unix.O_EXCL)
}

func (o *Overflow) open(name string, flags int) (host.FD, error) {
	dir, err := o.folder()
	if err != nil {
		return host.None, err
	}
	defer dir.Close()
	return host.OpenOwn(dir, name, flags)
}

func (o *Overflow) remove(name string) error {
	dir, err := o.folder()
	if err != nil {
		return err
	}
	defer dir.Close()
	o.mu.Lock()
	defer o.mu.Unlock()
	err = dir.Remove(name, false)
	_ = o.root.Remove(o.name, true) // unless there is more in it
	return err
}

// A Part is a folder of the state, with those of its files that have overflowed.
type Part struct {
	Dir      string
	Overflow *Overflow // may be nil
}

// Path returns where a file is unless it has overflowed.
func (p Part) Path(name string) string { return filepath.Join(p.Dir, name) }

func (p Part) overflowed(name string) string { return filepath.Base(p.Dir) + "." + name }

// Create makes and opens a file, in the overflow or not.
func (p Part) Create(name string, overflow bool) (host.FD, error) {
	if overflow {
		return p.Overflow.create(p.overflowed(name))
	}
	return host.OpenPath(p.Path(name), unix.O_RDWR|unix.O_CREAT|unix.O_EXCL)
}

// Place calls try to make a file of about that size, and tells it where. If the
// state folder's disk proves to be full, as under a quota, it calls it again.
func (p Part) Place(size int64, try func(overflow bool) error) error {
	overflow := p.Overflow.Wanted(size, size)
	err := try(overflow)
	if !overflow && IsFull(err) && p.Overflow.Usable() {
		return try(true)
	}
	return err
}

// IsFull reports whether err is for want of space.
func IsFull(err error) bool { return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) }

// Open opens a file, wherever it is.
func (p Part) Open(name string, flags int) (host.FD, error) {
	fd, err := host.OpenPath(p.Path(name), flags)
	if errors.Is(err, fs.ErrNotExist) {
		return p.Overflow.open(p.overflowed(name), flags)
	}
	return fd, err
}

// Remove removes a file, wherever it is.
func (p Part) Remove(name string) error {
	err := os.Remove(p.Path(name))
	if p.Overflow.remove(p.overflowed(name)) == nil && errors.Is(err, fs.ErrNotExist) {
		return nil
	}
	return err
}

// Move moves a file from Dir to the overflow, or makes it there. Nobody may be writing it.
func (p Part) Move(name string) error {
	src, err := host.OpenPath(p.Path(name), unix.O_RDONLY|unix.O_CREAT)
	if err != nil {
		return err
	}
	defer src.Close()
	_ = p.Overflow.remove(p.overflowed(name)) // what a crash has left
	dst, err := p.Create(name, true)
	if err != nil {
		return err
	}
	defer dst.Close()
	size, _, err := src.Usage()
	if err == nil {
		err = dst.CopyFrom(src, size)
	}
	if err != nil {
		_ = p.Overflow.remove(p.overflowed(name))
		return err
	}
	return os.Remove(p.Path(name))
}

// Names returns the names of the files, each with whether it has overflowed.
func (p Part) Names() (map[string]bool, error) {
	names := map[string]bool{}
	if dir, err := p.Overflow.folder(); err == nil {
		defer dir.Close()
		entries, err := os.ReadDir(dir.Proc())
		if err != nil {
			return nil, err
		}
		for _, e := range entries {
			if name, ok := strings.CutPrefix(e.Name(), p.overflowed("")); ok {
				names[name] = true
			}
		}
	}
	entries, err := os.ReadDir(p.Dir)
	for _, e := range entries {
		names[e.Name()] = false
	}
	return names, err
}

// Sync makes the names of the files durable.
func (p Part) Sync() error {
	if dir, err := p.Overflow.folder(); err == nil {
		defer dir.Close()
		if err := errors.Join(dir.SyncDir(), p.Overflow.root.SyncDir()); err != nil {
			return err
		}
	}
	return Sync(p.Dir)
}

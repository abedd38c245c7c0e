//go:build linux

package restore

import (
	"errors"
	"fmt"
	"sync"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/backup/internal/disk"
	"github.com/lbfs9p/lbfs/backup/internal/tree"
)

// A file is anything but a folder, on its way into the target.
type file struct {
	dir      *folder
	entry    tree.Entry
	leader   *file // an earlier name of the same file
	replaces bool  // something else has its name
	sparse   bool

	// While a batch is fetched, mu guards the rest.
	mu      sync.Mutex
	missing int    // chunks
	begun   bool   // the temporary file exists
	inode   uint64 // of that
	settled bool   // it is whole, or has failed
	right   bool   // its name has its contents
}

// tempName is the same in each run, so that the next clears away what a killed one left.
func (f *file) tempName() string {
	return fmt.Sprintf(".lbfs-restore-%016x", xxhash.Sum64String(f.entry.Name))
}

// makeTemp has create make the temporary name, which fails if that is taken.
func (f *file) makeTemp(dir int, create func(name string) error) error {
	name := f.tempName()
	err := create(name)
	if errors.Is(err, unix.EEXIST) && unix.Unlinkat(dir, name, 0) == nil {
		err = create(name)
	}
	f.begun = err == nil
	return err
}

// openTemp opens the temporary file, and makes it the first time. It needs mu.
func (f *file) openTemp(dir int) (disk.FD, error) {
	fd := -1
	again := f.begun
	var err error
	if again {
		fd, err = openAt(dir, f.tempName(), unix.O_WRONLY|unix.O_NONBLOCK)
	} else {
		err = f.makeTemp(dir, func(name string) (err error) {
			fd, err = openAt(dir, name, unix.O_WRONLY|unix.O_CREAT|unix.O_EXCL)
			return err
		})
	}
	if err != nil {
		return -1, err
	}
	var stat unix.Stat_t
	err = unix.Fstat(fd, &stat)
	switch {
	case err != nil:
	case again && stat.Ino != f.inode:
		err = errors.New("another program has replaced its temporary file")
	case !again && f.sparse:
		err = unix.Ftruncate(fd, f.entry.Content.Size)
	}
	if err != nil {
		unix.Close(fd)
		return -1, err
	}
	f.inode = stat.Ino
	return disk.FD(fd), nil
}

// finish gives a whole temporary file its attributes and its name. It needs mu.
func (t *restorer) finish(f *file, dir int, fd disk.FD) error {
	// NFS reports a failed write only at a close.
	spare, err := unix.Dup(int(fd))
	if err == nil {
		err = unix.Close(spare)
	}
	if err != nil {
		return err
	}
	inexact := t.setAttributes(openFile(fd), &f.entry)
	if f.replaces {
		// A power cut must not leave an empty file in place of the old one.
		if err := unix.Fsync(int(fd)); err != nil {
			return err
		}
	}
	return t.install(f, dir, inexact)
}

// install renames the temporary file, and reports inexact if that is not nil. It needs mu.
func (t *restorer) install(f *file, dir int, inexact error) error {
	if err := f.rename(dir); err != nil {
		return err
	}
	f.settled = true
	f.right = true
	t.tally(func(r *Result) { r.Files++ })
	if inexact != nil {
		t.problem(f.dir, f.entry.Name, inexact)
	}
	return nil
}

func (f *file) rename(dir int) error {
	temp := f.tempName()
	name := f.entry.Name
	if f.replaces {
		err := unix.Renameat(dir, temp, dir, name)
		if !errors.Is(err, unix.EISDIR) {
			return err
		}
		if err := unix.Unlinkat(dir, name, unix.AT_REMOVEDIR); err != nil {
			return fmt.Errorf("a folder is in the way: %w", err)
		}
	}
	err := unix.Renameat2(dir, temp, dir, name, unix.RENAME_NOREPLACE)
	if errors.Is(err, unix.EINVAL) || errors.Is(err, unix.ENOSYS) { // as on NFS
		if unix.Fstatat(dir, name, new(unix.Stat_t), unix.AT_SYMLINK_NOFOLLOW) == nil {
			return errKept
		}
		return unix.Renameat(dir, temp, dir, name)
	}
	if errors.Is(err, unix.EEXIST) {
		return errKept
	}
	return err
}

// giveUp reports a file, and leaves nothing of it. dir may be -1. It needs mu.
func (t *restorer) giveUp(f *file, dir int, err error) {
	if f.settled {
		return
	}
	f.settled = true
	if f.begun {
		_ = unix.Unlinkat(dir, f.tempName(), 0) // else the next restore does
	}
	t.problem(f.dir, f.entry.Name, err)
}

// makeNode restores a link, a device or a FIFO.
func (t *restorer) makeNode(f *file, dir int) error {
	e := &f.entry
	err := f.makeTemp(dir, func(name string) error {
		if e.Type() == tree.Symlink {
			return unix.Symlinkat(e.Target, dir, name)
		}
		return unix.Mknodat(dir, name, uint32(e.Type())|0o600, int(e.Rdev))
	})
	if err != nil {
		return err
	}
	fd, err := openAt(dir, f.tempName(), unix.O_PATH)
	if err != nil {
		return err
	}
	defer unix.Close(fd)
	var stat unix.Stat_t
	if unix.Fstat(fd, &stat) != nil || tree.TypeOf(stat.Mode) != e.Type() || stat.Nlink != 1 {
		return errors.New("another program has replaced its temporary file")
	}
	return t.install(f, dir, t.setAttributes(pinnedNode(fd), e))
}

// linkFollowers restores the further names of files. One whose first name
// failed, or was left alone, takes the lead.
func (t *restorer) linkFollowers() {
	from := cursor{top: t.top}
	to := cursor{top: t.top}
	defer from.close()
	defer to.close()
	for len(t.followers) > 0 && t.ctx.Err() == nil {
		followers := t.followers
		t.followers = nil
		clear(t.leaders)
		for _, f := range followers {
			dir, err := to.open(f.dir)
			switch {
			case err != nil:
				t.giveUp(f, dir, err)
			case !f.leader.right:
				t.add(f, dir)
			case !t.link(f, dir, &from):
				t.plan(f, dir)
			}
		}
		t.fetchBatch()
	}
}

// link reports false if the file is to be treated as one on its own.
func (t *restorer) link(f *file, dir int, from *cursor) bool {
	var there unix.Stat_t
	f.replaces = unix.Fstatat(dir, f.entry.Name, &there, unix.AT_SYMLINK_NOFOLLOW) == nil
	leaderDir, err := from.open(f.leader.dir)
	var leader unix.Stat_t
	if err == nil {
		err = unix.Fstatat(leaderDir, f.leader.entry.Name, &leader, unix.AT_SYMLINK_NOFOLLOW)
	}
	if err == nil && f.replaces && there.Ino == leader.Ino && there.Dev == leader.Dev {
		t.tally(func(r *Result) { r.Unchanged++ })
		return true
	}
	if f.replaces && !t.options.Overwrite {
		return false
	}
	if err == nil {
		t.unlock(f.dir, dir)
		err = f.makeTemp(dir, func(name string) error { return unix.Linkat(leaderDir, f.leader.entry.Name, dir, name, 0) })
	}
	if err != nil {
		t.problem(f.dir, f.entry.Name, fmt.Errorf("it is restored as a copy, since it cannot be linked: %w", err))
		return false
	}
	if err := t.install(f, dir, nil); err != nil {
		t.giveUp(f, dir, err)
	}
	return true
}

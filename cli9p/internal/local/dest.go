package local

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"time"

	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p/internal/files"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A Dest is a folder of this machine, as a mirror.Dest. Its paths start at that
// folder, which is "" and need not exist yet.
type Dest struct {
	folders
	room

	// Durable has each file and folder synced. Without it, only a file that replaces another is.
	Durable bool
}

// NewDest returns the tree at top. It must be closed.
func NewDest(top string) *Dest {
	return &Dest{folders: folders{top: top, open: map[string]*folder{}}}
}

// Stat implements mirror.Source. It follows a symbolic link only at the top.
func (d *Dest) Stat(ctx context.Context, path string, _ bool) (files.File, error) {
	if path == "" {
		top, err := Source{}.Stat(ctx, d.top, true)
		return files.File{Attr: top.Attr}, err
	}
	f := files.File{Path: path}
	err := d.in(path, func(dir Dir, name string) error {
		info, err := dir.Lstat(name)
		if err == nil {
			f.Attr, err = attrOf(info, func() (string, error) { return dir.Readlink(name) })
		}
		return err
	})
	return f, err
}

// List implements mirror.Source.
func (d *Dest) List(_ context.Context, path string, _ []record.Entry) ([]record.Entry, error) {
	dir, done, err := d.Folder(path)
	if err != nil {
		return nil, err
	}
	defer done()
	return list(func() (*os.File, error) { return dir.Open(".") }, dir.Readlink)
}

// Thorough implements mirror.Source.
func (*Dest) Thorough() bool { return true }

// Xattrs implements mirror.Source.
func (d *Dest) Xattrs(_ context.Context, f files.File) (all []record.Xattr, err error) {
	err = d.in(f.Path, func(dir Dir, name string) error {
		return withPath(dir, name, func(path string) error {
			all, err = readXattrs(path, false)
			return err
		})
	})
	return all, err
}

// Volume implements mirror.Source.
func (d *Dest) Volume(ctx context.Context, dir string) (uint64, error) {
	f, err := d.Stat(ctx, dir, false)
	return uint64(f.ID.Gen), err
}

// Far implements mirror.Source.
func (*Dest) Far() bool { return false }

// Show implements mirror.Source.
func (d *Dest) Show(path string) string { return filepath.Join(d.top, filepath.FromSlash(path)) }

// User implements mirror.Dest.
func (*Dest) User() (p9.UID, []p9.GID) {
	numbers, _ := os.Getgroups() // some systems have none
	var groups []p9.GID
	for _, gid := range append([]int{os.Getegid()}, numbers...) {
		if gid >= 0 {
			groups = append(groups, p9.GID(gid))
		}
	}
	return p9.UID(os.Geteuid()), groups
}

// Make implements mirror.Dest.
func (d *Dest) Make(_ context.Context, f files.File, set record.Set, replace bool) error {
	if f.Path == "" {
		return d.makeTop(f.Mode)
	}
	return d.in(f.Path, func(dir Dir, name string) error {
		return putAt(dir, name, replace, func(name string) error {
			if err := makeFile(dir, name, &f.Attr); err != nil {
				return err
			}
			return setAttrs(dir, name, f.Mode, set)
		})
	})
}

func (d *Dest) makeTop(mode p9.FileMode) error {
	if err := os.Mkdir(d.top, fs.FileMode(mode&0o777)); err != nil {
		return err
	}
	if err := widen(os.Stat, os.Chmod, d.top, mode); err != nil || !d.Durable {
		return err
	}
	parent, err := os.OpenRoot(filepath.Join(d.top, ".."))
	if err != nil { // it need not be readable
		return nil
	}
	defer parent.Close()
	return SyncDir(parent)
}

func makeFile(dir Dir, name string, a *record.Attr) error {
	switch {
	case a.Mode.IsSymlink():
		return dir.Symlink(a.Target, name)
	case !a.Mode.IsDir():
		return mknod(dir, name, a)
	}
	if err := dir.Mkdir(name, fs.FileMode(a.Mode&0o777)); err != nil {
		return err
	}
	return widen(dir.Stat, dir.Chmod, name, a.Mode)
}

// widen gives a new folder those bits of mode that mkdir has left out.
func widen(stat func(string) (fs.FileInfo, error), chmod func(string, fs.FileMode) error, name string, mode p9.FileMode) error {
	info, err := stat(name)
	if err != nil {
		return err
	}
	if want := info.Mode() | files.LocalMode(mode); want != info.Mode() {
		_ = chmod(name, want) // some file systems have no modes
	}
	return nil
}

// putAt calls make with name, or with another that then replaces it.
func putAt(dir Dir, name string, replace bool, make func(name string) error) error {
	if !replace {
		return make(name)
	}
	temp := files.TempName()
	err := make(temp)
	if err == nil {
		err = dir.Rename(temp, name)
	}
	_ = dir.Remove(temp) // it is left after a failure, or if both were names of one file
	return err
}

// Link implements mirror.Dest.
func (d *Dest) Link(_ context.Context, old, path string, replace bool) error {
	top, done, err := d.Folder("")
	if err != nil {
		return err
	}
	defer done()
	at, _ := files.Split(path)
	return d.in(path, func(dir Dir, name string) error {
		return putAt(dir, name, replace, func(name string) error { return top.Link(old, filepath.Join(at, name)) })
	})
}

// Move implements mirror.Dest.
func (d *Dest) Move(_ context.Context, old, path string) error {
	top, done, err := d.Folder("")
	if err != nil {
		return err
	}
	defer done()
	at, _ := files.Split(path)
	return d.in(path, func(_ Dir, name string) error {
		return top.Rename(filepath.FromSlash(old), filepath.Join(at, name))
	})
}

// Remove implements mirror.Dest.
func (d *Dest) Remove(_ context.Context, f files.File) error { return d.in(f.Path, Dir.Remove) }

// Set implements mirror.Dest.
func (d *Dest) Set(_ context.Context, f files.File, set record.Set) error {
	if f.Path == "" && !d.isOpen("") && set.HasMode { // it may not be readable without this
		if err := os.Chmod(d.top, files.LocalMode(set.Mode.Permissions()|0o700)); err != nil {
			return err
		}
	}
	path := f.Path
	if f.Mode.IsDir() && d.isOpen(path) { // then it is that folder, whatever has its name by now
		dir, done, err := d.Folder(path)
		if err != nil {
			return err
		}
		defer done()
		if _, err := dir.Stat("."); err == nil {
			return setAttrs(dir, ".", f.Mode, set)
		}
	}
	return d.in(path, func(dir Dir, name string) error { return setAttrs(dir, name, f.Mode, set) })
}

func owners(set record.Set) (uid, gid int) {
	uid, gid = -1, -1
	if set.HasUID {
		uid = int(set.UID)
	}
	if set.HasGID {
		gid = int(set.GID)
	}
	return uid, gid
}

// setAttrs sets the mode last, since a new owner may change it, and it may shut us out.
func setAttrs(dir Dir, name string, kind p9.FileMode, set record.Set) (failure error) {
	if set.HasUID || set.HasGID {
		uid, gid := owners(set)
		failure = dir.Lchown(name, uid, gid)
	}
	if set.HasMTime && kind.IsSymlink() {
		failure = cmp.Or(failure, setLinkTime(dir, name, set.MTime))
	} else if set.HasMTime {
		failure = cmp.Or(failure, dir.Chtimes(name, time.Time{}, set.MTime.Time()))
	}
	if set.HasMode {
		failure = cmp.Or(failure, dir.Chmod(name, files.LocalMode(set.Mode.Permissions())))
	}
	return failure
}

// SetXattr implements mirror.Dest.
func (d *Dest) SetXattr(_ context.Context, f files.File, x record.Xattr, remove bool) error {
	return d.in(f.Path, func(dir Dir, name string) error {
		return withPath(dir, name, func(path string) error { return writeXattr(path, x, remove) })
	})
}

// Sync implements mirror.Dest.
func (d *Dest) Sync(_ context.Context, path string) error {
	if !d.Durable {
		return nil
	}
	dir, done, err := d.Folder(path)
	if errors.Is(err, fs.ErrNotExist) { // it could not be made, which has been reported
		return nil
	} else if err != nil {
		return err
	}
	defer done()
	return SyncDir(dir)
}

// Open opens the regular file at a path for reading.
func (d *Dest) Open(path string) (f *os.File, info fs.FileInfo, err error) {
	err = d.in(path, func(dir Dir, name string) error {
		f, info, err = OpenRegular(dir, name, os.O_RDONLY)
		return err
	})
	return f, info, err
}

package local

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"time"
)

// A Dir is a folder that no name and no symbolic link can lead out of. Its methods are those of an os.Root.
type Dir interface {
	Open(name string) (*os.File, error)
	OpenFile(name string, flag int, perm fs.FileMode) (*os.File, error)
	OpenRoot(name string) (*os.Root, error)
	Stat(name string) (fs.FileInfo, error)
	Lstat(name string) (fs.FileInfo, error)
	Readlink(name string) (string, error)
	Mkdir(name string, perm fs.FileMode) error
	Symlink(target, name string) error
	Link(old, name string) error
	Rename(old, name string) error
	Remove(name string) error
	Chmod(name string, mode fs.FileMode) error
	Chtimes(name string, atime, mtime time.Time) error
	Lchown(name string, uid, gid int) error
	Close() error
}

// openDir opens a folder that the user has named.
func openDir(path string) (Dir, error) {
	root, err := os.OpenRoot(path)
	if err == nil {
		return root, nil
	}
	if _, unreachable := os.Stat(path + "/."); errors.Is(err, fs.ErrPermission) && unreachable == nil {
		return dropBox(path), nil
	}
	return nil, err
}

// A dropBox is the path of a folder that can be searched but not read, which an
// os.Root cannot open. It follows no symbolic link that is there when it looks;
// unlike an os.Root, it cannot rule out one that another program makes just then.
type dropBox string

var errLinkOnTheWay = errors.New("a symbolic link is in the way")

// entry calls f with the path of name, for a call that does not follow that name itself.
func (d dropBox) entry(name string, f func(path string) error) error {
	if !filepath.IsLocal(name) {
		return errName
	}
	if above := filepath.Dir(name); above != "." {
		if err := d.file(above, func(string) error { return nil }); err != nil {
			return err
		}
	}
	return f(string(d) + string(filepath.Separator) + name)
}

// file is entry for a call that would.
func (d dropBox) file(name string, f func(path string) error) error {
	return d.entry(name, func(path string) error {
		if info, err := os.Lstat(path); err == nil && info.Mode()&fs.ModeSymlink != 0 {
			return errLinkOnTheWay
		}
		return f(path)
	})
}

// result is reach, which is entry or file, for a call that returns something.
func result[T any](reach func(string, func(string) error) error, name string, f func(path string) (T, error)) (got T, err error) {
	err = reach(name, func(path string) (err error) {
		got, err = f(path)
		return err
	})
	return got, err
}

func (d dropBox) Open(name string) (*os.File, error)     { return result(d.file, name, os.Open) }
func (d dropBox) OpenRoot(name string) (*os.Root, error) { return result(d.file, name, os.OpenRoot) }
func (d dropBox) Stat(name string) (fs.FileInfo, error)  { return result(d.file, name, os.Stat) }
func (d dropBox) Lstat(name string) (fs.FileInfo, error) { return result(d.entry, name, os.Lstat) }
func (d dropBox) Readlink(name string) (string, error)   { return result(d.entry, name, os.Readlink) }
func (d dropBox) Remove(name string) error               { return d.entry(name, os.Remove) }
func (dropBox) Close() error                             { return nil }

func (d dropBox) OpenFile(name string, flag int, perm fs.FileMode) (*os.File, error) {
	reach := d.file
	if flag&os.O_EXCL != 0 {
		reach = d.entry
	}
	return result(reach, name, func(path string) (*os.File, error) { return os.OpenFile(path, flag, perm) })
}

func (d dropBox) Mkdir(name string, perm fs.FileMode) error {
	return d.entry(name, func(path string) error { return os.Mkdir(path, perm) })
}

func (d dropBox) Symlink(target, name string) error {
	return d.entry(name, func(path string) error { return os.Symlink(target, path) })
}

func (d dropBox) Link(old, name string) error   { return d.both(old, name, os.Link) }
func (d dropBox) Rename(old, name string) error { return d.both(old, name, os.Rename) }

func (d dropBox) both(old, name string, f func(from, to string) error) error {
	return d.entry(old, func(from string) error {
		return d.entry(name, func(to string) error { return f(from, to) })
	})
}

func (d dropBox) Chmod(name string, mode fs.FileMode) error {
	return d.file(name, func(path string) error { return os.Chmod(path, mode) })
}

func (d dropBox) Chtimes(name string, atime, mtime time.Time) error {
	return d.file(name, func(path string) error { return os.Chtimes(path, atime, mtime) })
}

func (d dropBox) Lchown(name string, uid, gid int) error {
	return d.entry(name, func(path string) error { return os.Lchown(path, uid, gid) })
}

package local

import (
	"cmp"
	"errors"
	"io/fs"
	"os"
)

var errIrregular = errors.New("not a regular file")

// Open opens a regular file for reading.
func Open(name string) (*os.File, fs.FileInfo, error) {
	return regular(os.OpenFile(name, os.O_RDONLY|nonBlocking, 0))
}

// OpenRegular opens name if it is a regular file, and not a link to one.
func OpenRegular(dir Dir, name string, flag int) (*os.File, fs.FileInfo, error) {
	if info, err := dir.Lstat(name); err != nil || !info.Mode().IsRegular() {
		return nil, nil, cmp.Or(err, errIrregular)
	}
	return regular(dir.OpenFile(name, flag|nonBlocking, 0))
}

func regular(f *os.File, err error) (*os.File, fs.FileInfo, error) {
	if err != nil {
		return nil, nil, err
	}
	info, err := f.Stat()
	if err != nil || !info.Mode().IsRegular() {
		_ = f.Close() // nothing was written
		return nil, nil, cmp.Or(err, errIrregular)
	}
	return f, info, nil
}

// ReadDir describes the entries of a folder, in no order.
func ReadDir(root Dir, dir string) ([]fs.FileInfo, error) {
	f, err := root.OpenFile(dir, os.O_RDONLY|nonBlocking, 0)
	if err != nil {
		return nil, err
	}
	defer f.Close()
	return f.Readdir(-1)
}

package local

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/lbfs9p/lbfs/cli9p/internal/files"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// listings bounds the folders that are being read at once, each of which holds a thread.
var listings = make(chan struct{}, 16)

// Source is this machine's files, as a mirror.Source. Its paths are the system's own.
type Source struct{}

// Stat implements mirror.Source.
func (Source) Stat(_ context.Context, path string, follow bool) (files.File, error) {
	stat := os.Lstat
	if follow {
		stat = os.Stat
	}
	info, err := stat(path)
	if err != nil {
		return files.File{Path: path}, err
	}
	a, err := attrOf(info, func() (string, error) { return os.Readlink(path) })
	return files.File{Path: path, Attr: a}, err
}

// List implements mirror.Source.
func (Source) List(_ context.Context, dir string, _ []record.Entry) ([]record.Entry, error) {
	return list(
		func() (*os.File, error) { return os.OpenFile(dir, os.O_RDONLY|nonBlocking, 0) },
		func(name string) (string, error) { return os.Readlink(dir + "/" + name) })
}

// Thorough implements mirror.Source.
func (Source) Thorough() bool { return true }

// Xattrs implements mirror.Source.
func (Source) Xattrs(_ context.Context, f files.File) ([]record.Xattr, error) {
	return readXattrs(f.Path, !f.Mode.IsSymlink())
}

// Volume implements mirror.Source.
func (s Source) Volume(ctx context.Context, dir string) (uint64, error) {
	f, err := s.Stat(ctx, dir, true)
	return uint64(f.ID.Gen), err
}

// Far implements mirror.Source.
func (Source) Far() bool { return false }

// Show implements mirror.Source.
func (Source) Show(path string) string { return filepath.FromSlash(path) }

// attrOf describes a file as a server would. Its ID has the device for Gen.
func attrOf(info fs.FileInfo, readlink func() (string, error)) (record.Attr, error) {
	a := record.Attr{Mode: files.WireMode(info.Mode()), Size: info.Size(), MTime: record.TimeOf(info.ModTime())}
	describe(&a, info)
	if info.Mode()&fs.ModeDevice != 0 && !hasDevices {
		a.Mode = a.Mode.Permissions()
	}
	if a.Mode.FileType() == 0 { // it must still count as existing
		a.Mode |= 0o400
	}
	if !a.Mode.IsSymlink() {
		return a, nil
	}
	target, err := readlink()
	a.Target = filepath.ToSlash(target)
	return a, err
}

func list(open func() (*os.File, error), readlink func(name string) (string, error)) ([]record.Entry, error) {
	listings <- struct{}{}
	defer func() { <-listings }()
	dir, err := open()
	if err != nil {
		return nil, err
	}
	defer dir.Close()
	infos, err := dir.Readdir(-1)
	if err != nil {
		return nil, err
	}
	entries := make([]record.Entry, 0, len(infos))
	for _, info := range infos {
		a, err := attrOf(info, func() (string, error) { return readlink(info.Name()) })
		if errors.Is(err, fs.ErrNotExist) {
			continue
		} else if err != nil {
			return nil, err
		}
		entries = append(entries, record.Entry{Name: info.Name(), Attr: a})
	}
	slices.SortFunc(entries, func(a, b record.Entry) int { return cmp.Compare(a.Name, b.Name) })
	return entries, nil
}

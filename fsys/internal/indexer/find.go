//go:build linux

package indexer

import (
	"io"
	"strings"

	"github.com/lbfs9p/lbfs/chunkdb"
	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const maxOpen = 16 // files that a Finder keeps open

// A Finder reads chunks for one client, only from files that the client may
// read anyway: those below its root, and those in the trash that came from there.
type Finder struct {
	x      *Indexer
	root   host.FD
	prefix string
	open   map[uint64]host.FD // None for a file that is out of reach
}

// Finder returns a finder for the folder root, which is at prefix in the export.
func (x *Indexer) Finder(root host.FD, prefix string) *Finder {
	return &Finder{x, root, prefix, map[uint64]host.FD{}}
}

// Find reads a chunk into buf, if there is one.
func (f *Finder) Find(w chunkdb.Want, buf []byte) bool {
	file, _, ok := f.x.Index.Find(w, buf, f.reader)
	s := f.x.seeker
	if s == nil {
		return ok
	}
	if !ok && s.missing(w.Key) {
		file, _, ok = f.x.Index.Find(w, buf, f.reader)
	}
	if ok {
		s.found(w.Key, file)
	}
	return ok
}

// reader returns nil for a file that is out of reach.
func (f *Finder) reader(file chunkdb.File) io.ReaderAt {
	fd, ok := f.open[file.ID]
	if !ok {
		if len(f.open) == maxOpen {
			f.Close()
		}
		fd = f.reach(file)
		f.open[file.ID] = fd
	}
	if fd == host.None {
		return nil
	}
	return fd
}

func (f *Finder) reach(file chunkdb.File) host.FD {
	if strings.HasPrefix(file.Path, trashMark) {
		fd, _, _ := f.x.Trash.Open(record.Stamp(file.ID), f.prefix)
		return fd
	}
	path, ok := host.Within(f.prefix, file.Path)
	if !ok {
		return host.None
	}
	held, a, err := f.x.Tree.Find(f.root, path, record.ID{})
	if err != nil {
		return host.None
	}
	defer held.Close()
	if a.ID.Ino != file.ID {
		return host.None
	}
	fd, _ := held.Peek() // None on failure
	return fd
}

// Close closes the files that were opened.
func (f *Finder) Close() {
	for _, fd := range f.open {
		fd.Close()
	}
	clear(f.open)
}

// Locate returns where a file was last seen.
func (x *Indexer) Locate(id record.ID) (string, bool) {
	f, ok := x.Index.File(id.Ino)
	return f.Path, ok && !strings.HasPrefix(f.Path, trashMark)
}

//go:build linux

package core

import (
	"strings"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/fsys/internal/lease"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A Survey finds the folders that a request needs, before it is carried out.
// What it cannot find it leaves out: the request itself will report that.
type Survey struct {
	lease.Needs
	core *Core
}

// Survey returns one that needs nothing so far.
func (c *Core) Survey() *Survey { return &Survey{core: c} }

// Walk holds the file at a path below dir, and needs each folder that it looks into.
func (s *Survey) Walk(dir host.FD, path string) (host.FD, record.Attr, error) {
	at, a, err := s.core.Tree.Find(dir, "", record.ID{})
	if path == "" {
		return at, a, err
	}
	for name := range strings.SplitSeq(path, "/") {
		if err != nil {
			break
		}
		if a.Mode.IsDir() {
			s.Use = append(s.Use, a.ID.Ino)
		}
		parent := at
		at, a, err = s.core.Tree.Find(parent, name, record.ID{})
		parent.Close()
	}
	return at, a, err
}

// Take needs a folder itself, or a file's other names. The caller sees to the folder that it was found in.
func (s *Survey) Take(a *record.Attr) {
	if lease.NeedsOwn(a) {
		s.Use = append(s.Use, a.ID.Ino)
	}
}

// Show needs the attributes of a folder. For a file it is Take.
func (s *Survey) Show(a *record.Attr) {
	if a.Mode.IsDir() {
		s.Peek = append(s.Peek, a.ID.Ino)
	} else {
		s.Take(a)
	}
}

// TakeEntry is Take of what a folder has under a name, if anything.
func (s *Survey) TakeEntry(dir host.FD, name string) {
	if a, err := s.core.Tree.StatAt(dir, name); err == nil {
		s.Take(&a)
	}
}

// Home needs the folder that fd's file is in now.
func (s *Survey) Home(fd host.FD, a *record.Attr) {
	if a.NLink == 0 {
		return
	}
	if path, err := host.PathOf(s.core.Tree.Root, fd); err == nil && s.homeAt(path, a) {
		return
	}
	if path, ok := s.core.Locate(a.ID); ok && s.homeAt(path, a) {
		return
	}
	// It has lost the name that it was opened by. If it has several others, Take finds them.
	if a.NLink == 1 {
		s.All = true
	}
}

// homeAt needs the folder of a path from the export's root, if the file a is there, and reports whether it is.
func (s *Survey) homeAt(path string, a *record.Attr) bool {
	dirPath, name := host.Split(path)
	dir, home, err := s.core.Tree.Find(s.core.Tree.Root, dirPath, record.ID{})
	if err != nil {
		return false
	}
	defer dir.Close()
	if there, err := s.core.Tree.StatAt(dir, name); err != nil || there.ID != a.ID {
		return false
	}
	s.Use = append(s.Use, home.ID.Ino)
	if s.core.Leases.IsMounted(dir, name, a) { // from who knows where
		s.All = true
	}
	return true
}

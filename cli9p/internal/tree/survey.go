//go:build linux

package tree

// Looking at a folder again and again, to tell what has changed in it.

import (
	"context"
	"slices"

	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p/internal/known"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A Sighting is a file as programs see it at one moment. It keeps nothing
// alive, and stays the same when this client's changes reach the server.
type Sighting struct {
	ID           record.ID
	Mode         p9.FileMode
	UID          p9.UID
	GID          p9.GID
	Edition      uint32 // rises when the contents change and the rest does not; may fall back to zero
	Size         int64
	MTime, CTime record.Time
}

func (n *Node) sighting() Sighting {
	a := n.view()
	if n.ino != n.base.ID.Ino { // an alias is never used twice, and is given before the server says the rest
		a.ID.Gen = 0
	}
	return Sighting{a.ID, a.Mode, a.UID, a.GID, n.edition, a.Size, a.MTime, a.CTime}
}

// Sighting returns n as it is known, without asking the server.
func (n *Node) Sighting() Sighting {
	n.t.mu.Lock()
	defer n.t.mu.Unlock()
	n.observe()
	return n.sighting()
}

// KnownEntry returns what a name in the folder n last led to, or nil, without asking the server.
func (n *Node) KnownEntry(name string) *Node {
	n.t.mu.Lock()
	defer n.t.mu.Unlock()
	child, _ := n.entry(name)
	return child
}

// A Survey says whether a listing still holds.
type Survey struct {
	dir    *Node
	server *known.File // nil if the folder had yet to be made there
	news   known.News
	linked []linkedFile
}

// A linkedFile has several names, and so can change with no callback about its entry.
type linkedFile struct {
	file  *known.File
	stamp record.Stamp
}

// Survey is List for one who will ask again when the result is out of date. It is not taken for a program's walk.
func (n *Node) Survey(ctx context.Context) ([]Child, *Survey, error) {
	t := n.t
	t.mu.Lock()
	s := &Survey{dir: n, server: n.server}
	t.mu.Unlock()
	if s.server != nil {
		s.news, _ = s.server.News()
	}
	children, err := n.list(ctx)
	if err != nil {
		return nil, nil, err
	}
	attr, err := n.Attr(ctx)
	if err != nil {
		return nil, nil, err
	}
	if attr.NLink == 0 { // what was last known of a folder that has gone may still be listed
		return nil, s, nil
	}
	for _, c := range children {
		file := c.Node.linkedFile()
		if file == nil {
			continue
		}
		if err := c.Node.refresh(ctx); err != nil {
			return nil, nil, err
		}
		state := file.State()
		s.linked = append(s.linked, linkedFile{file, state.Attr.Stamp()})
	}
	return children, s, nil
}

// linkedFile returns the server's file if it has several names and a lease of its own. It takes Tree.mu.
func (n *Node) linkedFile() *known.File {
	n.t.mu.Lock()
	defer n.t.mu.Unlock()
	if n.dir != nil || n.base.NLink <= 1 || !n.base.Leased || n.standsAlone() {
		return nil
	}
	return n.server
}

// Check reports whether a change may have been called back since the survey, and whether the next one will be.
func (s *Survey) Check() (calledBack, leased bool) {
	if s.server == nil {
		s.dir.t.mu.Lock()
		defer s.dir.t.mu.Unlock()
		return s.dir.server != nil, true
	}
	news, leased := s.server.News()
	return news != s.news || leased && slices.ContainsFunc(s.linked, linkedFile.isCalledBack), leased
}

func (l linkedFile) isCalledBack() bool {
	state := l.file.State()
	return !state.Trusted || state.Attr.Stamp() != l.stamp
}

// Phantom returns an empty file or folder that is nowhere, and that nothing can be done with.
func (t *Tree) Phantom(isDir bool) *Node {
	n := &Node{t: t, base: record.Attr{Mode: p9.ModeRegular | 0o600}, gone: true, retired: true}
	if isDir {
		n.base.Mode = p9.ModeDirectory | 0o700
		n.dir = &dir{}
		n.removed = true
	}
	return n
}

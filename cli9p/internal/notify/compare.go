//go:build linux

package notify

import (
	"cmp"
	"slices"

	"github.com/lbfs9p/lbfs/cli9p/internal/tree"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A Kind is what has happened to a name.
type Kind int

// The kinds of events.
const (
	Created Kind = iota
	Removed
	Moved
	Written
	Altered // in its attributes alone
)

// A Place is an entry of a folder.
type Place struct {
	Dir  *tree.Node
	Name string
}

// An Event is a change that somebody else has made.
type Event struct {
	Kind Kind
	Place
	File tree.Sighting
	Node *tree.Node // nil if it is Removed

	// If it has Moved:
	From   Place
	Victim *tree.Sighting // what had its new name, or nil
}

// A comparison gathers the differences of several folders, since a file may have moved between them.
type comparison struct {
	left    []Event // Removed
	arrived []Event // Created
	changed []Event
}

func (c *comparison) add(dir *tree.Node, before map[string]tree.Sighting, l *listing) {
	var left []Event
	for name, old := range before {
		if now, ok := l.entries[name]; !ok || !isSameFile(old, now) {
			left = append(left, Event{Kind: Removed, Place: Place{dir, name}, File: old})
		}
	}
	slices.SortFunc(left, func(a, b Event) int { return cmp.Compare(a.Name, b.Name) })
	c.left = append(c.left, left...)

	for _, child := range l.children {
		now, ok := l.entries[child.Name]
		old, existed := before[child.Name]
		e := Event{Place: Place{dir, child.Name}, File: now, Node: child.Node}
		switch {
		case !ok:
		case !existed || !isSameFile(old, now):
			c.arrived = append(c.arrived, e.as(Created))
		case isWritten(old, now):
			c.changed = append(c.changed, e.as(Written))
		case isAltered(old, now) || !now.Mode.IsDir() && old.CTime != now.CTime:
			c.changed = append(c.changed, e.as(Altered))
		}
	}
}

func (e Event) as(kind Kind) Event {
	return Event{Kind: kind, Place: e.Place, File: e.File, Node: e.Node}
}

func isSameFile(a, b tree.Sighting) bool {
	return a.ID == b.ID && a.Mode.FileType() == b.Mode.FileType()
}

func isWritten(old, now tree.Sighting) bool {
	return now.Mode.IsRegular() && (old.Size != now.Size || old.MTime != now.MTime || old.Edition < now.Edition)
}

func isAltered(old, now tree.Sighting) bool {
	return old.Mode != now.Mode || old.UID != now.UID || old.GID != now.GID
}

// events returns the differences in an order in which they could have come about.
func (c *comparison) events() []Event {
	moves := c.pair()
	moves.dropCycles()

	var files, folders []Event // that are removed
	victims := map[Place]*tree.Sighting{}
	for _, e := range c.left {
		switch {
		case moves.from[e.Place] != nil:
		case moves.to[e.Place] != nil:
			victims[e.Place] = &e.File
		case e.File.Mode.IsDir():
			folders = append(folders, e)
		default:
			files = append(files, e)
		}
	}
	slices.SortStableFunc(folders, func(a, b Event) int { return depth(b.Dir) - depth(a.Dir) })

	var moved, created []Event
	for _, e := range c.arrived {
		switch {
		case moves.to[e.Place] == nil:
			created = append(created, e)
			if e.File.Mode.IsRegular() {
				created = append(created, e.as(Written))
			}
		case moves.from[e.Place] == nil: // the last of a chain, as when logs are rotated, goes first
			for m := moves.to[e.Place]; m != nil; m = moves.to[m.From] {
				m.Victim = victims[m.Place]
				moved = append(moved, m.events()...)
			}
		}
	}
	return slices.Concat(files, moved, folders, created, c.changed)
}

// A move is a Moved event, with how the file was seen under its old name.
type move struct {
	Event
	old tree.Sighting
}

func (m *move) events() []Event {
	switch {
	case isWritten(m.old, m.File):
		return []Event{m.Event, m.as(Written)}
	case isAltered(m.old, m.File):
		return []Event{m.Event, m.as(Altered)}
	}
	return []Event{m.Event}
}

// moves has each move under both of its names.
type moves struct{ from, to map[Place]*move }

// pair finds the files that have left one name and arrived at another.
func (c *comparison) pair() moves {
	left := make(map[record.ID]*Event, len(c.left))
	for i, e := range c.left {
		left[e.File.ID] = &c.left[i]
	}
	all := moves{map[Place]*move{}, map[Place]*move{}}
	for _, e := range c.arrived {
		old := left[e.File.ID]
		if old == nil || !isSameFile(old.File, e.File) {
			continue
		}
		delete(left, e.File.ID)
		m := &move{e.as(Moved), old.File}
		m.From = old.Place
		all.from[m.From] = m
		all.to[m.Place] = m
	}
	return all
}

// dropCycles leaves names that have been exchanged to be reported as removed and made.
func (all moves) dropCycles() {
	inChain := map[*move]bool{}
	for at, last := range all.to {
		for m := last; m != nil && all.from[at] == nil; m = all.to[m.From] {
			inChain[m] = true
		}
	}
	for _, m := range all.to {
		if !inChain[m] {
			delete(all.from, m.From)
			delete(all.to, m.Place)
		}
	}
}

func depth(dir *tree.Node) int {
	path, _ := Path(Place{Dir: dir})
	return len(path)
}

// Path returns the entries that lead from the root to p, as they were last seen, with p as the last.
func Path(p Place) (path []Place, ok bool) {
	const maxDepth = 4096 // unsent renames, laid over others' renames, could tie a loop
	for ; p.Dir != nil && len(path) < maxDepth; p.Dir, p.Name = p.Dir.Place() {
		path = append(path, p)
	}
	slices.Reverse(path)
	return path, p.Dir == nil
}

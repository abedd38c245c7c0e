//go:build linux

package changelog

// Changes that were made offline may no longer fit the server's tree. These
// methods make them fit. None touches an entry that is in a flight.

import (
	"slices"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

func (f *File) isInFlight() bool {
	return slices.ContainsFunc(f.entries, func(e *Entry) bool { return e.flight != nil })
}

// IsInFlight reports whether a change of f may have been made, or not.
func (f *File) IsInFlight() bool {
	f.log.mu.Lock()
	defer f.log.mu.Unlock()
	return f.isInFlight()
}

// SetMending keeps the changes of f that are refused from being tried again, or with false, lets them be.
func (l *Log) SetMending(f *File, on bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	f.mending = on
	l.poke()
}

// Redirect gives another name to what e makes, links or moves, and reports whether it could.
// The later changes of that name follow. For a rename, victim is what has the name, or nil.
func (l *Log) Redirect(e *Entry, dir *File, name string, victim *File) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if e.isGone() || e.File.isInFlight() {
		return false
	}
	oldDir, oldName := e.Dir, e.Name
	if e.Kind == record.StepRename {
		oldDir, oldName = e.NewDir, e.NewName
	}
	amended := []*Entry{e}
	l.amend(e, func(c *Change) {
		if c.Kind == record.StepRename {
			c.NewDir = dir
			c.NewName = name
			c.Victim = victim
			c.LastName = victim != nil && c.LastName
			return
		}
		c.Dir = dir
		c.Name = name
	})
	if e.Kind == record.StepMake {
		e.File.move(dir, name)
	}
	for _, later := range slices.Clone(e.File.entries) {
		takesName := later.Kind == record.StepRemove || later.Kind == record.StepRename
		if later.Number > e.Number && later.File == e.File && takesName && later.Dir == oldDir && later.Name == oldName {
			l.amend(later, func(c *Change) {
				c.Dir = dir
				c.Name = name
			})
			amended = append(amended, later)
			break
		}
	}
	l.writeAmended(amended)
	return true
}

// amend changes an entry in its place.
func (l *Log) amend(e *Entry, change func(*Change)) {
	victim := e.Victim
	e.countInside(-1)
	l.bytes -= e.Bytes()
	change(&e.Change)
	l.bytes += e.Bytes()
	e.countInside(+1)
	if victim != nil && victim != e.Victim {
		victim.entries = without(victim.entries, e)
	}
}

// writeAmended also has the entries tried again.
func (l *Log) writeAmended(entries []*Entry) {
	l.writeOrComplain(func(fr *frame) {
		for _, e := range entries {
			e.parking = nil
			e.refused = nil
			fr.entry(e, &e.Change)
		}
	})
	l.broadcast()
}

// SetAside sees to it that what was written to files replaces nothing on the
// server, and is kept as conflicts. Their removals leave the log, and it returns those.
func (l *Log) SetAside(files []*File) (gone []*Entry) {
	l.mu.Lock()
	defer l.mu.Unlock()
	var amended []*Entry
	for _, f := range files {
		for _, e := range f.entries {
			switch {
			case e.flight != nil || e.File != f:
			case e.Kind == record.StepRemove:
				gone = append(gone, e)
			case e.Kind == record.StepMake || e.Draft != nil:
				f.lost = f.lost || e.Kind == record.StepMake
				f.savedIn = 0
				e.Suspect = true
				amended = append(amended, e)
			}
		}
	}
	l.writeAmended(amended)
	l.drop(gone, nil)
	return gone
}

// Abandon drops all changes of f, whose bytes have gone to another file, and returns them.
func (l *Log) Abandon(f *File) (gone []*Entry) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !f.isInFlight() {
		gone = slices.Clone(f.entries)
		l.drop(gone, nil)
	}
	return gone
}

// HasNameChanges reports whether any change in the log gives f a name, or takes one.
func (f *File) HasNameChanges() bool {
	f.log.mu.Lock()
	defer f.log.mu.Unlock()
	return slices.ContainsFunc(f.entries, func(e *Entry) bool { return e.Name != "" })
}

// Follow says that f has been found at another path on the server than the log had.
func (f *File) Follow(path string) {
	f.log.mu.Lock()
	defer f.log.mu.Unlock()
	f.move(f.log.Root, path)
	f.followed = true
}

// WasFollowed reports whether Follow has been called, in this process.
func (f *File) WasFollowed() bool {
	f.log.mu.Lock()
	defer f.log.mu.Unlock()
	return f.followed
}

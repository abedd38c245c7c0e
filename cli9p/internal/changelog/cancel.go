//go:build linux

package changelog

// Which changes cancel. Only entries that have never left, or whose flight is
// known not to have made them, take part, and none whose call is still waiting.

import (
	"slices"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

func (e *Entry) canCancel() bool { return e.flight == nil && !e.isAwaited() }

func (l *Log) plan(c Change) plan {
	switch {
	case c.Kind == record.StepRemove && c.LastName:
		return l.planRemove(c)
	case c.Kind == record.StepRename && c.LastName && c.Victim != nil && c.Behind:
		return l.planReplace(c)
	}
	if merged, ok := l.mergeWithLast(c); ok {
		return plan{amend: l.last, amended: merged}
	}
	if c.Kind == record.StepWrite && c.Draft.IsWhole() {
		return l.planRewrite(c)
	}
	return plan{add: l.newEntry(c)}
}

// mergeWithLast returns the last entry's change with c added, if the two can be
// one: a new file and its first bytes, or any change of a file and one of its attributes.
func (l *Log) mergeWithLast(c Change) (_ Change, ok bool) {
	last := l.last
	if last == nil || last.File != c.File || !last.Behind || !c.Behind || !last.canCancel() || last.parking != nil || last.Contest != Uncontested {
		return c, false
	}
	merged := last.Change
	switch {
	case c.Kind == record.StepWrite && last.Kind == record.StepMake && last.Draft == nil && !c.isLarge() && !c.Suspect:
		merged.Draft = c.Draft
	case c.Kind != record.StepSetAttr || c.Set.Now || last.Set.Now:
		return c, false
	case last.Kind == record.StepMake && last.Mode.IsDir() && c.Set.HasMode: // a new folder may inherit setgid
		return c, false
	case last.Kind != record.StepMake && last.Kind != record.StepWrite && last.Kind != record.StepSetAttr:
		return c, false
	}
	merged.Set = Overlay(last.Set, c.Set)
	merged.CTime = c.Time
	if merged.Kind == record.StepMake && merged.Set.HasMode {
		merged.Mode = merged.Mode.FileType() | merged.Set.Mode
		merged.Set.HasMode = false
		merged.Set.Mode = 0
	}
	return merged, true
}

// trailing returns f's last entries that can be cancelled, as far back as they are of those kinds.
func (f *File) trailing(kinds ...record.StepKind) []*Entry {
	i := len(f.entries)
	for i > 0 && f.entries[i-1].canCancel() && slices.Contains(kinds, f.entries[i-1].Kind) {
		i--
	}
	return slices.Clone(f.entries[i:])
}

// planRewrite drops the writes that lie just under one that replaces everything.
// They are pointless, and may be ones that the server will never take.
func (l *Log) planRewrite(c Change) plan {
	p := plan{drop: c.File.trailing(record.StepWrite)}
	var set record.Set
	ordered := false
	for _, e := range p.drop {
		set = Overlay(set, e.Set)
		ordered = ordered || e.ordered
	}
	set.HasMTime = false
	set.MTime = record.Time{}
	c.Set = Overlay(set, c.Set)
	if entries := c.File.entries; len(entries) == len(p.drop)+1 {
		if first := entries[0]; first.Kind == record.StepMake && first.Draft != nil && first.canCancel() {
			p.amend = first
			p.amended = first.Change
			p.amended.Draft = nil
			ordered = ordered || first.ordered
		}
	}
	p.add = l.newEntry(c)
	p.add.ordered = p.add.ordered || ordered
	return p
}

var alterations = []record.StepKind{record.StepWrite, record.StepSetAttr, record.StepSetXattr}

// planRemove is for the removal of a file's last name.
func (l *Log) planRemove(c Change) plan {
	replacing, ok := c.File.canVanish()
	switch {
	case ok && replacing == nil:
		return plan{drop: slices.Clone(c.File.entries)}
	case !c.Behind: // it may yet fail
		return plan{add: l.newEntry(c)}
	case !ok && c.Offline && c.File.wasMovedAside():
		return planRemoveInstead(c)
	case !ok:
		return plan{drop: c.File.trailing(alterations...), add: l.newEntry(c)}
	}
	drop := slices.Clone(c.File.entries)
	c.File = replacing.Victim
	c.LastName = replacing.LastName
	return plan{drop: drop, add: l.newEntry(c)}
}

// wasMovedAside reports whether f's last change is a rename within its folder that replaced nothing, and can be undone.
func (f *File) wasMovedAside() bool {
	last := f.trailing(record.StepRename)
	if len(last) == 0 {
		return false
	}
	e := last[len(last)-1]
	return e.File == f && e.Behind && e.Victim == nil && e.Dir == e.NewDir && !f.attr.Mode.IsDir() && e.parking == nil
}

// planRemoveInstead turns such a rename into the removal that c is. An editor that
// keeps the old file as a backup while it writes the new one then leaves no
// backup, and another's version stays under the name.
func planRemoveInstead(c Change) plan {
	rename := c.File.entries[len(c.File.entries)-1]
	c.Dir = rename.Dir
	c.Name = rename.Name
	c.WasRead = false // what it would wait for comes after it
	return plan{amend: rename, amended: c}
}

// planReplace is for a rename that takes another file's last name.
func (l *Log) planReplace(c Change) plan {
	replacing, ok := c.Victim.canVanish()
	if !ok || replacing != nil && replacing.Victim == c.File { // a rename onto another name of its own file does nothing
		return plan{drop: c.Victim.trailing(alterations...), add: l.newEntry(c)}
	}
	drop := slices.Clone(c.Victim.entries)
	c.Victim = nil
	c.Unseen = false
	if replacing != nil {
		c.Victim = replacing.Victim
		c.LastName = replacing.LastName
	}
	return plan{drop: drop, add: l.newEntry(c)}
}

// canVanish reports whether the server need never hear of f, which is losing its
// last name. If f got that name by replacing another file, it returns that rename:
// the other file must then go in f's stead.
func (f *File) canVanish() (replacing *Entry, ok bool) {
	if f.isMade() || f.inside > 0 || len(f.entries) == 0 || f.entries[0].Kind != record.StepMake {
		return nil, false
	}
	linked := false
	for _, e := range f.entries {
		changesName := e.Name != ""
		if e.File != f || !e.canCancel() || e.Exchange || changesName && replacing != nil {
			return nil, false
		}
		linked = linked || e.Kind == record.StepLink
		if e.Victim != nil {
			replacing = e
		}
	}
	if replacing == nil {
		return nil, true
	}
	others := replacing.Victim.entries
	return replacing, !linked && !replacing.Unseen && others[len(others)-1] == replacing
}

// Forget drops what is unsent about the contents and attributes of a file that has no name left.
func (l *Log) Forget(f *File) (gone []*Entry) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, e := range f.entries {
		if e.flight == nil && slices.Contains(alterations, e.Kind) {
			gone = append(gone, e)
		}
	}
	l.drop(gone, nil)
	return gone
}

// drop takes entries out of the log that the server has not made.
func (l *Log) drop(entries []*Entry, outcome error) {
	if len(entries) == 0 {
		return
	}
	l.writeOrComplain(func(fr *frame) { fr.drop(entries) })
	for _, e := range entries {
		l.withdraw(e, outcome)
	}
	l.broadcast()
}

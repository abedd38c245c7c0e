//go:build linux

package tree

import (
	"slices"

	"github.com/lbfs9p/lbfs/cli9p/internal/changelog"
	"github.com/lbfs9p/lbfs/cli9p/internal/draft"
	"github.com/lbfs9p/lbfs/cli9p/internal/replay"
	"github.com/lbfs9p/lbfs/cli9p/internal/store"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// foldAll replaces the drafts that the server has dealt with by the versions
// that it now has, and returns them. It takes t.mu, and each file's io.
func (l *landing) foldAll() (spent []*draft.Draft) {
	failed := map[*changelog.File]bool{}
	for i, g := range l.flight.Groups {
		if l.Remarks[i].SetAside && failsItsWriter(g[0]) {
			failed[g[0].File] = true
		}
	}
	for file, outcome := range l.Files {
		if len(outcome.Written) == 0 {
			continue
		}
		f := l.t.fileOf(file)
		l.stale = append(l.stale, f.fold(outcome, failed[file], slices.Contains(l.unlinked, f.Node))...)
		spent = append(spent, outcome.Written...)
	}
	return spent
}

// fileOf returns the file that has the drafts of a write in the log. It takes t.mu.
func (t *Tree) fileOf(logged *changelog.File) *file {
	t.mu.Lock()
	defer t.mu.Unlock()
	return nodeIn(logged).file
}

// failsItsWriter reports whether it is an error for a program that e was kept as
// a conflict. It is none if another has simply removed the file, as it may on one machine.
func failsItsWriter(e *changelog.Entry) bool {
	return e.Late || e.Suspect || e.Contest == changelog.Unlocked || !e.Draft.Append && (e.Locked != 0 || e.Contest == changelog.Changed)
}

// fold does foldAll's work for one file, and returns the nodes that may look different. It takes f.io and t.mu.
func (f *file) fold(outcome *replay.FileOutcome, failed, unlinked bool) (stale []Stale) {
	t := f.t
	f.io.Lock()
	defer f.io.Unlock()
	t.mu.Lock()
	under, path := f.base, f.path()
	hasLater := len(f.drafts) > len(outcome.Written)
	isOpen := f.handles > 0
	t.mu.Unlock()

	merged := outcome.Written.Merge(under.Size)
	next := outcome.Attr
	isNew := under.ID == record.ID{}
	exact := outcome.Exact && merged.Size == next.Size && (outcome.Whole || isNew || outcome.Before.Stamp() == under.Stamp())
	// Later drafts lie over this version, and readers are in it. If the server's file is not, they keep it to themselves.
	private := hasLater && outcome.IsStranded() || outcome.Gone && !outcome.Aside && isOpen
	if private {
		next = under
		next.Size = merged.Size
		next.CTime = now() // for a stamp that no version of the server's has
	}
	if exact || private {
		t.foldIntoCopy(merged, &under, &next, path)
	}
	t.Saved.Add(record.Total(merged.Extents))

	t.mu.Lock()
	defer t.mu.Unlock()
	f.dropBase()
	f.detach(func(d *draft.Draft) bool { return slices.Contains(outcome.Written, d) })
	if f.writing != nil && outcome.IsStranded() && !slices.ContainsFunc(f.drafts, func(d *draft.Draft) bool { return d.IsWhole() }) {
		f.writing.stranded = true
	}
	switch {
	case private:
		f.setBase(&next, f.run)
		f.learned = 0 // once the drafts have gone, it takes in what is known again
	case !outcome.Aside && !outcome.Gone:
		f.advance(&next)
	}
	if !exact && !private {
		f.version++
	}
	if !exact {
		f.concede()
	}
	if outcome.Aside || outcome.Gone && !unlinked && !f.removed {
		f.timesReplaced++
	}
	if failed {
		f.timesSetAside++
	}
	lostSetID := under.Mode&^next.Mode&setID != 0
	if exact && !lostSetID && !f.retired && f.server.State().Trusted {
		return nil
	}
	return f.affected()
}

// foldIntoCopy makes the cache's copy of the version now, which is merged over under. It needs no lock.
func (t *Tree) foldIntoCopy(merged *draft.Merged, under, now *record.Attr, path string) {
	var base *store.Blob
	if merged.Keep > 0 {
		base = t.store.Get(under, path)
		defer base.Release()
	}
	t.store.Fold(base, store.Commit{Drafts: merged, Now: now, Path: path})
}

// affected returns the nodes that a commit may have changed, of which no event will tell.
func (f *file) affected() []Stale {
	stale := []Stale{{Node: f.Node}, {Node: viewOf(f.server)}}
	if at := f.place(); at.dir != nil && at.dir.server != nil {
		there, _ := at.dir.server.Entry(at.name)
		stale = append(stale, Stale{Node: viewOf(there)})
	}
	return stale
}

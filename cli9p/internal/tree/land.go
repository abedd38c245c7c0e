//go:build linux

package tree

// Taking in the answer to a commit.

import (
	"slices"
	"time"

	"github.com/lbfs9p/lbfs/cli9p/internal/store"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// land replaces the draft with the version that the server now has.
func (a *attempt) land() {
	t, d, reply := a.t, a.d, &a.commit.Reply
	now, policy := &reply.File, a.commit.Policy
	// The answer to a repeat is about the commit that was made, whatever its policy was.
	setAside := reply.Conflict != "" && reply.Before == 0 && (policy == record.Yield || d.tried || now.ID == record.ID{})
	parted := setAside || now.ID != a.id
	known := reply.Before != 0 && (a.whole || reply.Before == a.expected)

	a.io.Lock()
	defer a.io.Unlock()
	t.mu.Lock()
	path, later := a.path(), slices.Clone(a.drafts[1:])
	var base *store.Blob
	if a.under.Size > 0 {
		base = t.store.Get(&a.under, path)
		defer base.Release()
	}
	overtaken := reply.Before == 0 && t.info.TermMS > 0 && policy != record.Merge && policy != record.Append
	t.mu.Unlock()

	// The later drafts lie over this one's version. If the file is not in that,
	// they keep it to themselves, and must not be applied to another.
	stranded := len(later) > 0 && (parted || overtaken)
	if stranded {
		own := a.under
		own.Size, own.CTime = d.sizeOver(own.Size), record.TimeOf(time.Now())
		now, known = &own, true
		strand(later)
	}
	if known {
		c := store.Commit{Draft: d.Draft, Keep: d.keepOf(a.under.Size), Now: now, Path: path}
		if d.Append {
			c.Shift = a.under.Size
		}
		t.store.Fold(base, c)
	}
	t.Saved.Add(record.Total(d.Extents))

	a.takeOffLocked(func(other *draft) bool {
		if other != d {
			return false
		}
		if a.dropBase(); !known {
			a.version++
		}
		if stranded {
			a.attr = *now
		} else if !parted {
			a.attr, a.origin, a.run, a.written, a.learned, a.ownTime = *now, *now, t.info.Run, false, t.now(), now.MTime
		}
		if parted {
			a.partings++
		}
		if setAside && a.failed {
			a.lapses++
		}
		if setAside {
			t.noteConflict(reply.Conflict, path, "this client's version")
		} else if t.noteConflict(reply.Conflict, path, "another client's version"); d.late {
			t.log.Info("sent a save that was held", "path", "/"+path)
		}
		return true
	})
}

func strand(drafts []*draft) {
	for _, d := range drafts {
		if d.isWhole() {
			return
		} else if d.isPatch() {
			d.suspect()
		}
	}
}

// apply leases the new attributes.
func (a *attempt) apply(tk ticket) {
	now := &a.commit.Reply.File
	if now.ID != a.id {
		return
	}
	a.review(tk, now, a.commit.File.Path)
	a.spread(now)
}

// spread shows the state now to the file's other nodes that follow it.
func (f *file) spread(now *record.Attr) {
	for other := range f.t.files {
		if other != f && other.id == f.id && other.shared && !other.isDirty() {
			other.follow(now)
		}
	}
}

//go:build linux

package replay

// How a write is sent, and what happens if its file has changed since it was opened:
//
//	appended, or written under a lock   merged into the file as it now is
//	only the file's attributes changed  committed all the same
//	its program is still waiting        this version wins; the server keeps the other
//	its call has returned               the other stays; the server keeps this one
//	appended, and moved or replaced     it goes to that file if it can be found, or else to the one with its name
//	removed, or its lock lost           the server keeps this one
//	a patch to a version that lost      the server keeps this one

import (
	"context"
	"slices"

	"github.com/lbfs9p/lbfs/cli9p/internal/changelog"
	"github.com/lbfs9p/lbfs/cli9p/internal/store"
	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A write is the step that carries a group's bytes.
type write struct {
	group   int
	step    record.Step
	content transfer.Content
	whole   bool // it takes nothing from the server's version
}

// fill makes the record's steps.
func (a *attempt) fill(ctx context.Context, shelf *store.Shelf) {
	b := a.batch
	sizes := map[*changelog.File]int64{} // as the steps so far leave them
	last := b.steps[len(b.steps)-1]
	b.record.Steps = make([]record.Step, 0, last.first+last.count)
	for i, g := range b.flight.Groups {
		e := g[0]
		if b.steps[i].count == 0 {
			continue
		}
		if e.Draft == nil || b.makes(e) {
			b.record.Steps = append(b.record.Steps, b.step(g))
		}
		if e.Draft == nil {
			continue
		}
		below, written := sizes[e.File]
		if !written {
			below = b.describe(e.File).Attr.Size
		}
		sizes[e.File] = g.Drafts().SizeOver(below)
		w := a.newWrite(ctx, i, below)
		w.content.Like = a.likes(e, w, shelf)
		b.record.Steps = append(b.record.Steps, w.step)
		b.writes = append(b.writes, w)
	}
}

// newWrite returns the write of a group's drafts over a file that is below bytes long.
func (a *attempt) newWrite(ctx context.Context, group int, below int64) *write {
	b := a.batch
	g := b.flight.Groups[group]
	e := g[0]
	appends := e.Draft.Append && !b.makes(e)
	if appends {
		below = 0
	}
	merged := g.Drafts().Merge(below)
	w := &write{group: group, content: transfer.Content{Extents: merged.Extents, Size: merged.Size, Data: merged}}
	s := &w.step
	*s = record.Step{Kind: record.StepWrite, File: b.slotOf[e.File], Keep: merged.Keep, Resized: merged.Resized, Set: g.Set()}
	s.Override = e.Kind == record.StepMake && e.Mode&0o200 == 0 || slices.ContainsFunc(g, func(e *changelog.Entry) bool { return e.Override })
	switch {
	case merged.IsEmpty() && e.Kind == record.StepWrite && !b.isDisplaced(e): // a save of format 1 can be so
		*s = record.Step{Kind: record.StepSetAttr, File: s.File, Set: s.Set}
		return w
	case b.appendsByName(e):
		s.Policy = record.Append
		s.Set = record.Set{}
	case e.Contest != changelog.Uncontested || e.Suspect || b.isDisplaced(e):
		a.contend(ctx, w, appends)
	case appends:
		s.Policy = record.Append
	case e.Locked != 0 && !e.Late:
		s.Policy = record.Merge
	}
	if e.Locked != 0 && !e.Late && (s.Policy == record.Append || s.Policy == record.Merge) && a.session.Extended() {
		s.Locked = true
		b.record.Session = e.Locked
	}
	s.Size = w.content.Size
	s.Extents = w.content.Extents
	w.whole = s.Keep == 0 && !appends && (s.Policy != record.Merge || s.Resized)
	return w
}

// contend makes w one side of a conflict.
func (a *attempt) contend(ctx context.Context, w *write, appends bool) {
	g := a.batch.flight.Groups[w.group]
	e := g[0]
	s := &w.step
	s.Policy = record.Win
	if e.Late || e.Suspect || appends || e.Locked != 0 {
		s.Policy = record.Yield
	}
	if s.Keep == 0 {
		return
	}
	// The version that is meant is the old one with the drafts over it, not a mix with the other's.
	data, size, replaced := a.owner.Version(ctx, g)
	if data != nil {
		s.Keep = 0
		w.content = transfer.Content{Extents: record.Extend(nil, record.Range{Len: size}), Size: size, Data: data}
	} else if replaced || a.batch.isDisplaced(e) {
		s.Policy = record.Yield
	}
}

// likes returns the versions that a write may resemble: the one that it changes,
// the one that it is about to be renamed over, the last that had its name, and
// those that its program had at hand.
func (a *attempt) likes(e *changelog.Entry, w *write, shelf *store.Shelf) (likes []*transfer.Version) {
	if w.step.Policy == record.Append || len(w.content.Extents) == 0 {
		return nil
	}
	add := func(v *transfer.Version) {
		if v != nil && v.Size > 0 && !slices.Contains(likes, v) {
			likes = append(likes, v)
		}
	}
	add(versionOf(e.File, shelf, w.step.Keep == 0))
	if w.step.Keep > 0 {
		return likes
	}
	if victim := e.File.Replaces(); victim != nil {
		add(versionOf(victim, shelf, true))
	}
	add(shelf.At(e.File.Path()))
	for _, stamp := range a.owner.Resembles(e.File) {
		add(shelf.Version(stamp))
	}
	return likes
}

// versionOf returns the server's version of f. If the cache has no copy, that is
// nil, unless the server may be asked about it.
func versionOf(f *changelog.File, shelf *store.Shelf, mayAsk bool) *transfer.Version {
	attr := f.Describe().Attr
	if attr.Size == 0 || attr.ID == (record.ID{}) || !attr.Mode.IsRegular() {
		return nil
	}
	v := shelf.Version(attr.Stamp())
	if v == nil && mayAsk {
		v = &transfer.Version{Source: record.Source{Stamp: attr.Stamp()}, Size: attr.Size}
	}
	if v != nil {
		v.Source.Path = f.Path()
	}
	return v
}

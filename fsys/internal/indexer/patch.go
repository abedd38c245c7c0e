//go:build linux

package indexer

// Where the server itself has changed a large file, it knows which parts. Only
// those are read again, with the chunks that they reach into.

import (
	"context"

	"github.com/lbfs9p/lbfs/chunkdb"
	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	minPatched = 4 * chunkdb.MaxSize // a smaller file is read whole
	maxPatches = 4096                // past so many files, all are forgotten, and read whole if need be
	maxRanges  = 1 << 14             // of one patch; past it, the file is read whole
)

// A patch is what the index lacks of one file. Its fields are guarded by Indexer.mu.
type patch struct {
	ranges []record.Range // to be read, in no order
	stamp  record.Stamp   // the state that those account for; zero for whichever the file is in
	whole  bool           // they are too many, or not known

	// doubted is set once the file has been found in another state. The first
	// time, a commit may be under way that has yet to call Carry.
	doubted bool

	// spent counts the bytes read since the whole file was. The index keeps the
	// chunks that they replaced, so in the end it pays to start afresh.
	spent int64
}

func (p *patch) add(dirty ...record.Range) {
	for _, r := range dirty {
		start := max(0, r.Off-chunkdb.MaxSize)
		p.ranges = append(p.ranges, record.Range{Off: start, Len: r.End() + chunkdb.MaxSize - start})
	}
	if len(p.ranges) > 2*maxRanges {
		p.ranges = record.Union(p.ranges)
		if len(p.ranges) > maxRanges {
			p.ranges = nil
			p.whole = true
		}
	}
}

// newPatch needs x.mu.
func (x *Indexer) newPatch(id record.ID, stamp record.Stamp) *patch {
	if len(x.patches) >= maxPatches {
		clear(x.patches)
	}
	p := &patch{stamp: stamp}
	x.patches[id] = p
	return p
}

// patchFrom returns the patch that accounts for a file up to the state stamp, or
// nil if the index is behind. indexed is the file's Version there. It needs x.mu.
func (x *Indexer) patchFrom(id record.ID, stamp record.Stamp, indexed uint64) *patch {
	if p := x.patches[id]; p != nil && (p.stamp == stamp || p.stamp == 0) {
		return p
	}
	if indexed == uint64(stamp) {
		return x.newPatch(id, stamp)
	}
	return nil
}

// Carry notes that a file has gone from one state to another, and that only the ranges dirty have changed.
func (x *Indexer) Carry(before record.Stamp, now *record.Attr, at string, dirty []record.Range) {
	ino := now.ID.Ino
	f, known := x.Index.File(ino)
	x.mu.Lock()
	onlyRenewed := len(dirty) == 0 && f.Version == uint64(before) && x.patches[now.ID] == nil
	if !onlyRenewed && now.Size >= minPatched {
		if p := x.patchFrom(now.ID, before, f.Version); p != nil {
			p.add(dirty...)
			p.doubted = false
			if p.stamp != 0 {
				p.stamp = now.Stamp()
			}
		}
	}
	x.mu.Unlock()
	if known && onlyRenewed {
		x.Index.Put(chunkdb.File{ID: ino, Version: uint64(now.Stamp()), Path: at}, nil)
		return
	}
	if known && f.Path != at { // Locate cannot wait
		f.Path = at
		x.Index.Put(f, nil)
	}
	x.Changed(at)
}

// Writing comes before a series of calls to Wrote, for a file that is in the state a.
func (x *Indexer) Writing(a *record.Attr) {
	if a.Size < minPatched {
		return
	}
	f, _ := x.Index.File(a.ID.Ino)
	x.mu.Lock()
	defer x.mu.Unlock()
	if x.patchFrom(a.ID, a.Stamp(), f.Version) == nil {
		delete(x.patches, a.ID)
	}
}

// Wrote is Carry for a plain write, and costs no stat. So it may hide from the
// index what another program writes within the same few seconds. The caller sees
// to it that Changed is called in the end.
func (x *Indexer) Wrote(id record.ID, r record.Range) {
	x.mu.Lock()
	defer x.mu.Unlock()
	switch p := x.patches[id]; {
	case p != nil:
		p.add(r)
		p.stamp = 0
	case r.End() >= minPatched: // so that the writes after the next reading are followed
		x.newPatch(id, 0).whole = true
	}
}

// applyPatch reads what the index lacks of a file. It reports false if that is not known, or is too much.
func (x *Indexer) applyPatch(ctx context.Context, held host.FD, a *record.Attr, at string) bool {
	if a.Size < minPatched || !a.Mode.IsRegular() {
		return false
	}
	f, _ := x.Index.File(a.ID.Ino)
	if f.Version == 0 {
		return false
	}
	ranges, verdict := x.takePatch(a)
	switch verdict {
	case patchFails:
		return false
	case patchInDoubt:
		x.Changed(at)
		return true
	}
	fd, err := held.Peek()
	if err == nil {
		defer fd.Close()
		x.add(ctx, fd, ranges, chunkdb.File{ID: f.ID, Version: uint64(a.Stamp()), Path: at})
	}
	return true
}

type patchVerdict int

const (
	patchFits patchVerdict = iota
	patchInDoubt
	patchFails
)

// takePatch returns the ranges that bring the index up to the state a, and leaves the patch empty.
func (x *Indexer) takePatch(a *record.Attr) ([]record.Range, patchVerdict) {
	x.mu.Lock()
	defer x.mu.Unlock()
	p := x.patches[a.ID]
	if p == nil {
		return nil, patchFails
	}
	fits := p.stamp == 0 || p.stamp == a.Stamp()
	if !fits && !p.doubted && len(p.ranges) > 0 {
		p.doubted = true
		return nil, patchInDoubt
	}
	ranges := record.Overlap(record.Range{Len: a.Size}, record.Union(p.ranges))
	total := record.Total(ranges)
	if !fits || p.whole || total > a.Size/4 || p.spent > a.Size {
		return nil, patchFails
	}
	*p = patch{stamp: a.Stamp(), spent: p.spent + total}
	return ranges, patchFits
}

// patchWhileReading lets a file that is about to be read whole be written meanwhile,
// without having to be read whole again. It returns what to call afterwards.
func (x *Indexer) patchWhileReading(a *record.Attr) (done func()) {
	if a.Size < minPatched {
		return func() {}
	}
	x.mu.Lock()
	defer x.mu.Unlock()
	_, isWritten := x.patches[a.ID]
	p := x.newPatch(a.ID, a.Stamp())
	return func() {
		x.mu.Lock()
		defer x.mu.Unlock()
		if !isWritten && x.patches[a.ID] == p && p.stamp == a.Stamp() && len(p.ranges) == 0 {
			delete(x.patches, a.ID)
		}
	}
}

//go:build linux

package store

import (
	"io"
	"sync"

	"github.com/lbfs9p/lbfs/chunkdb"
	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// maxShelved bounds the descriptors of one transfer.
const maxShelved = 2048

// A Shelf lends the cache's copies to one transfer, as its transfer.Holdings.
type Shelf struct {
	s  *Store
	mu sync.Mutex
	on map[*Blob]*transfer.Version // each is held; guarded by mu
}

// Shelf returns an empty shelf, which must be closed.
func (s *Store) Shelf() *Shelf { return &Shelf{s: s, on: map[*Blob]*transfer.Version{}} }

// Close releases the copies.
func (h *Shelf) Close() {
	for b := range h.on {
		b.Release()
	}
}

// take lends the blob that pick returns, under Store.mu, unless that is nil.
func (h *Shelf) take(pick func() *Blob) *transfer.Version {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.s.mu.Lock()
	defer h.s.mu.Unlock()
	b := pick()
	if b != nil && h.on[b] == nil && len(h.on) < maxShelved {
		b.refs++
		h.on[b] = &transfer.Version{Source: record.Source{Path: b.Path, Stamp: b.Stamp}, Size: b.Size, Data: b}
	}
	return h.on[b]
}

func (h *Shelf) numbered(n uint64) *transfer.Version {
	return h.take(func() *Blob { return h.s.blobs[n] })
}

// Version returns the copy of a version, or nil.
func (h *Shelf) Version(stamp record.Stamp) *transfer.Version {
	return h.take(func() *Blob { return h.s.byStamp[stamp] })
}

// At returns the copy of the last version that had any bytes at a path, or nil.
func (h *Shelf) At(path string) *transfer.Version {
	return h.take(func() *Blob {
		b := h.s.byPath[path]
		if b != nil && b.space.Load() == 0 {
			return h.s.blobs[b.Prev[0]]
		}
		return b
	})
}

// ancestry returns the Prev of a version that follows b: the latest copy that
// has any bytes, and an earlier one that has more. Store.mu is held.
func (b *Blob) ancestry() [2]uint64 {
	if b.space.Load() == 0 {
		return b.Prev
	}
	fullest := b
	for _, n := range b.Prev {
		if p := b.s.blobs[n]; p != nil && p.space.Load() > fullest.space.Load() {
			fullest = p
		}
	}
	return [2]uint64{b.n, fullest.n}
}

// Follows reports whether the cache has a copy of a version before b.
func (b *Blob) Follows() bool {
	b.s.mu.Lock()
	defer b.s.mu.Unlock()
	return b.s.blobs[b.Prev[0]] != nil
}

// Before returns what the cache has of the versions before b, or nil. It may be
// a mix of two, which is good enough for a guess.
func (h *Shelf) Before(b *Blob) *transfer.Version {
	h.s.mu.Lock()
	prev := b.Prev
	h.s.mu.Unlock()
	latest, fullest := h.numbered(prev[0]), h.numbered(prev[1])
	switch {
	case latest == nil:
		return fullest
	case fullest == nil || fullest == latest || latest.Data.(*Blob).Complete():
		return latest
	}
	return &transfer.Version{Size: latest.Size, Data: either{latest.Data, fullest.Data}}
}

type either [2]io.ReaderAt

func (e either) ReadAt(p []byte, off int64) (int, error) {
	if n, err := e[0].ReadAt(p, off); err == nil {
		return n, nil
	}
	return e[1].ReadAt(p, off)
}

// Find implements transfer.Holdings.
func (h *Shelf) Find(key chunkdb.Key, buf []byte, known bool) (v *transfer.Version, off int64, ok bool) {
	_, off, ok = h.s.index.Find(chunkdb.Want{Key: key}, buf, func(f chunkdb.File) io.ReaderAt {
		if v = h.numbered(f.ID); v == nil || known && v.Source.Stamp == 0 {
			return nil
		}
		return v.Data
	})
	return v, off, ok
}

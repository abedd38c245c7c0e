//go:build linux

package store

import (
	"cmp"
	"slices"

	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
	"github.com/lbfs9p/lbfs/internal/deflated"
)

// About implements transfer.Library, from the copies that were used last.
func (h *Shelf) About(size int64) (versions []*transfer.Version) {
	const maxLooks, maxVersions = 1024, 3
	type candidate struct {
		n        uint64
		distance int64
	}
	var near []candidate
	h.s.mu.Lock()
	for e, looks := h.s.lru.Back(), 0; e != nil && looks < maxLooks; e, looks = e.Prev(), looks+1 {
		b := e.Value.(*Blob)
		if b.Stamp != 0 && b.space.Load() > 0 && deflated.IsAboutAsLong(b.Size, size) {
			near = append(near, candidate{b.n, max(b.Size-size, size-b.Size)})
		}
	}
	h.s.mu.Unlock()
	slices.SortStableFunc(near, func(a, b candidate) int { return cmp.Compare(a.distance, b.distance) })
	for _, c := range near[:min(len(near), maxVersions)] {
		if v := h.numbered(c.n); v != nil {
			versions = append(versions, v)
		}
	}
	return versions
}

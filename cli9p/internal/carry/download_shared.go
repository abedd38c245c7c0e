package carry

import (
	"context"
	"sync"

	"github.com/lbfs9p/lbfs/chunkdb"
	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	// minShared is the size from which a file's chunks are worth listing, in the
	// hope that another file of the same copy has them.
	minShared = 64 << 10

	maxClaims = 1 << 18 // about 2.5 GB of files, in 20 MB of memory
)

// shared has each chunk of a tree fetched once. The first range that lacks a
// chunk claims it, and any other waits for that range and reads it from the disk.
type shared struct {
	mu     sync.Mutex
	claims map[chunkdb.Key]claim // guarded by mu
}

type claim struct {
	by  *claimant
	off int64 // in its file; known once the claimant is done
}

// A claimant is one range that is being fetched. It is the transfer.Holdings of that range.
type claimant struct {
	record.Range
	shared   *shared
	file     *transfer.Version
	next     transfer.Holdings // asked first; or nil
	canceled <-chan struct{}
	done     chan struct{}
	awaits   *claimant // guarded by shared.mu
}

func newShared() *shared { return &shared{claims: map[chunkdb.Key]claim{}} }

// join returns the claimant for a range of f. It must be finished.
func (s *shared) join(ctx context.Context, f *download, r record.Range, next transfer.Holdings) *claimant {
	return &claimant{
		Range: r, shared: s, file: &transfer.Version{Data: f}, next: next, canceled: ctx.Done(), done: make(chan struct{}),
	}
}

func (c *claimant) Find(key chunkdb.Key, buf []byte, known bool) (*transfer.Version, int64, bool) {
	if c.next != nil {
		if v, off, ok := c.next.Find(key, buf, known); ok {
			return v, off, true
		}
	}
	other := c.claim(key)
	if other == nil {
		return nil, 0, false
	}
	select {
	case <-other.done:
	case <-c.canceled:
	}
	c.shared.mu.Lock()
	c.awaits = nil
	off := c.shared.claims[key].off
	c.shared.mu.Unlock()
	n, _ := other.file.Data.ReadAt(buf[:key.Len], off) // it is checked
	return other.file, off, chunkdb.KeyOf(buf[:n]) == key
}

// claim returns the claimant to wait for, or nil if c is to fetch the chunk itself.
func (c *claimant) claim(key chunkdb.Key) *claimant {
	s := c.shared
	s.mu.Lock()
	defer s.mu.Unlock()
	other := s.claims[key].by
	if other == nil {
		if len(s.claims) < maxClaims {
			s.claims[key] = claim{by: c}
		}
		return nil
	}
	// Neighbours share the chunk on their border, and each has only its own part of it.
	if other.file.Data == c.file.Data && (other.End() == c.Off || c.End() == other.Off) {
		return nil
	}
	for waiting := other; waiting != nil; waiting = waiting.awaits {
		if waiting == c {
			return nil
		}
	}
	c.awaits = other
	return other
}

// finish says where the range's chunks are, after they have been written.
func (c *claimant) finish(chunks []chunkdb.Chunk) {
	s := c.shared
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, k := range chunks {
		if s.claims[k.Key].by == c {
			s.claims[k.Key] = claim{c, k.Off}
		}
	}
	c.next = nil
	close(c.done)
}

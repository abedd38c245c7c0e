//go:build linux

package calls

import (
	"sync"

	"github.com/lbfs9p/lbfs/fsys/internal/lease"
)

// claims are the files and names that batches are changing. A batch has all of
// its own from before its first step until its outcome is durable, so no other
// builds on a change that a crash may undo.
type claims struct {
	mu    sync.Mutex
	taken map[lease.Key]chan struct{} // closed on release; guarded by mu
}

// take takes all of keys, or none. Then it returns a channel that is closed when it is worth trying again.
func (c *claims) take(keys []lease.Key) (release func(), busy <-chan struct{}) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, k := range keys {
		if other := c.taken[k]; other != nil {
			return nil, other
		}
	}
	if c.taken == nil {
		c.taken = map[lease.Key]chan struct{}{}
	}
	released := make(chan struct{})
	for _, k := range keys {
		c.taken[k] = released
	}
	return func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		for _, k := range keys {
			delete(c.taken, k)
		}
		close(released)
	}, nil
}

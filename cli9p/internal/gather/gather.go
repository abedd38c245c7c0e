// Package gather joins small pieces of work that goroutines bring at about the
// same time, so that they can share a call.
package gather

import (
	"context"
	"sync"
	"time"
)

// lull is how long a group that is not full waits for one more.
const lull = 2 * time.Millisecond

// A Queue deals items into groups. It is safe for concurrent use.
type Queue[T any] struct {
	// A group is full with so many items, or so much weight.
	MaxItems  int
	MaxWeight int64

	// Send deals with a group, on the goroutine and with the context of its first
	// item. Several groups may be under way at once.
	Send func(ctx context.Context, items []T)

	mu   sync.Mutex
	open *group[T] // or nil; guarded by mu
}

type group[T any] struct {
	items  []T   // guarded by Queue.mu while the group is open
	weight int64 // likewise
	full   chan struct{}
	done   chan struct{}
}

// Do adds an item to a group, and returns when Send has dealt with that.
func (q *Queue[T]) Do(ctx context.Context, item T, weight int64) {
	g, first := q.join(item, weight)
	if !first {
		<-g.done
		return
	}
	defer close(g.done)
	for size := 1; size > 0; size = q.closeUnlessGrown(g, size) {
		select {
		case <-g.full:
		case <-time.After(lull):
		}
	}
	q.Send(ctx, g.items)
}

func (q *Queue[T]) join(item T, weight int64) (g *group[T], first bool) {
	q.mu.Lock()
	defer q.mu.Unlock()
	if q.open == nil {
		q.open = &group[T]{full: make(chan struct{}), done: make(chan struct{})}
		first = true
	}
	g = q.open
	g.items = append(g.items, item)
	g.weight += weight
	if len(g.items) >= q.MaxItems || g.weight >= q.MaxWeight {
		q.open = nil
		close(g.full)
	}
	return g, first
}

// closeUnlessGrown returns the size of g if it stays open, and otherwise zero.
func (q *Queue[T]) closeUnlessGrown(g *group[T], size int) int {
	q.mu.Lock()
	defer q.mu.Unlock()
	switch {
	case q.open != g:
	case len(g.items) > size:
		return len(g.items)
	default:
		q.open = nil
	}
	return 0
}

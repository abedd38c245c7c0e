//go:build linux

package tree

// A kernel opens a file in two steps, a lookup and an open, and starts again only
// once if another client replaces the file in between. So for a while after that
// has happened, a lookup of the name secures the version that it finds, and that
// version can be opened even if it is no longer the latest.

import (
	"context"
	"errors"
	"maps"
	"time"
)

const (
	contestTime = 5 * time.Second
	reserveTime = 2 * time.Second
	maxContests = 32 // lost in a row by one lookup
)

// contest notes that an open of n came too late.
func (n *Node) contest() {
	t, now := n.t, time.Now()
	maps.DeleteFunc(t.contested, func(_ place, until time.Time) bool { return now.After(until) })
	for _, at := range append(n.places(), n.place()) {
		t.contested[at] = now.Add(contestTime)
	}
}

// lookupToOpen is lookup, but reserves what a contested name leads to.
func (n *Node) lookupToOpen(ctx context.Context, name string) (*Node, error) {
	t := n.t
	for try := 0; ; try++ {
		child, err := n.lookup(ctx, name)
		if err != nil || child == nil {
			return nil, err
		}
		t.mu.Lock()
		until, contested := t.contested[place{n, name}]
		contested = contested && child.base.Mode.IsRegular() && (try > 0 || time.Now().Before(until))
		t.mu.Unlock()
		if !contested || try == maxContests || !errors.Is(child.reserve(ctx), ErrSuperseded) {
			return child, nil // any other failure is the open's to report
		}
	}
}

// reserve keeps n open for a moment.
func (n *Node) reserve(ctx context.Context) error {
	t := n.t
	h, err := n.Open(ctx, Mode{Read: true, pins: true}, false)
	if err != nil {
		return err
	}
	t.mu.Lock()
	isFirst := h.f.reserved == nil
	h.f.reserved = new(time.Now().Add(reserveTime))
	kept := isFirst && t.spawn(func() { h.keepReserved(t.ctx) })
	t.mu.Unlock()
	if !kept {
		h.Release()
	}
	return nil
}

// keepReserved releases h when its file's reservation has run out.
func (h *Handle) keepReserved(ctx context.Context) {
	defer h.Release()
	t := h.f.t
	for left := reserveTime; left > 0 && sleep(ctx, left) == nil; {
		t.mu.Lock()
		left = time.Until(*h.f.reserved)
		if left <= 0 {
			h.f.reserved = nil
		}
		t.mu.Unlock()
	}
}

package transfer

import (
	"context"
	"sync"
)

const (
	// Past so many short ranges in a row with no known chunk, the list of chunks
	// is not worth its round trip. Long ranges always ask, and may restore hope.
	maxStrangers = 3
	shortRange   = 64 << 10
)

// Experience is what the ranges fetched so far suggest about the rest of a
// version. It only steers guesses. The zero value is ready for use.
type Experience struct {
	mu        sync.Mutex    // guards the rest
	shift     int64         // from a byte's offset to that in the old version, as last seen
	strangers int           // ranges in a row of which the client had nothing
	barren    bool          // the last long signature matched next to nothing
	trial     chan struct{} // closed when the first has been answered; nil until that is sent
}

// gathered notes what the client had of a range.
func (e *Experience) gathered(have cover, old *Version) {
	e.mu.Lock()
	defer e.mu.Unlock()
	if e.strangers++; len(have) > 0 {
		e.strangers = 0
	}
	for _, p := range have {
		if p.from == old && old != nil {
			e.shift = p.src - p.Off
		}
	}
}

func (e *Experience) lastShift() int64 {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.shift
}

func (e *Experience) isAllNew() bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	return e.strangers >= maxStrangers
}

// signLong calls read, which sends a long signature and reports whether that
// paid. The first goes alone, so that a file which has been replaced outright
// is not signed finely from end to end.
func (e *Experience) signLong(ctx context.Context, read func(coarse bool) (paid bool)) error {
	e.mu.Lock()
	trial := e.trial
	if trial == nil {
		e.trial = make(chan struct{})
		defer close(e.trial)
	}
	e.mu.Unlock()
	if trial != nil {
		select {
		case <-trial:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	e.mu.Lock()
	coarse := e.barren
	e.mu.Unlock()
	paid := read(coarse)
	e.mu.Lock()
	defer e.mu.Unlock()
	e.barren = !paid
	return nil
}

package transfer

import (
	"context"
	"sync"
	"time"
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
	keeping   bool          // the server has been asked to keep the version

	fetched         *fetchedStreams // or nil
	fetchingStreams chan struct{}   // closed when the range that is fetching them has done; nil if none is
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

func (e *Experience) firstToKeep() bool {
	e.mu.Lock()
	defer e.mu.Unlock()
	first := !e.keeping
	e.keeping = true
	return first
}

// streams returns what fetch does. It is called by one range at a time, and not while a result is at hand.
func (e *Experience) streams(ctx context.Context, fetch func() (*fetchedStreams, error)) (*fetchedStreams, error) {
	for {
		e.mu.Lock()
		fetched, other := e.fetched, e.fetchingStreams
		if fetched == nil && other == nil {
			e.fetchingStreams = make(chan struct{})
		}
		e.mu.Unlock()
		switch {
		case fetched != nil:
			return fetched, nil
		case other == nil:
			fetched, err := fetch()
			e.shareStreams(fetched)
			return fetched, err
		}
		select {
		case <-other:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// shareStreams ends a fetch of streams, which has failed if they are nil.
func (e *Experience) shareStreams(fetched *fetchedStreams) {
	e.mu.Lock()
	defer e.mu.Unlock()
	close(e.fetchingStreams)
	e.fetchingStreams = nil
	e.fetched = fetched
	if fetched != nil && len(fetched.rebuilt) > 0 {
		time.AfterFunc(keepStreams, func() {
			e.mu.Lock()
			defer e.mu.Unlock()
			e.fetched = nil
		})
	}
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

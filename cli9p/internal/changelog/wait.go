//go:build linux

package changelog

import (
	"context"
	"slices"
	"time"
)

// A waiter is the calls that wait for one entry.
type waiter struct {
	since time.Time
	done  chan struct{}
	err   error // set before done is closed
}

// expect notes that somebody wants to know what becomes of e.
func (l *Log) expect(e *Entry) {
	if e.waiter == nil || e.waiter.isAnswered() {
		e.waiter = &waiter{since: time.Now(), done: make(chan struct{})}
		l.awaited = append(l.awaited, e)
	}
	if l.closed {
		l.answer(e, ErrClosed)
	}
	l.urgentTo = max(l.urgentTo, e.Number)
	l.poke()
}

func (w *waiter) isAnswered() bool {
	select {
	case <-w.done:
		return true
	default:
		return false
	}
}

func (e *Entry) isAwaited() bool { return e.waiter != nil && !e.waiter.isAnswered() }

// answer ends the wait for e.
func (l *Log) answer(e *Entry, outcome error) {
	if !e.isAwaited() {
		return
	}
	e.waiter.err = outcome
	close(e.waiter.done)
	l.awaited = slices.DeleteFunc(l.awaited, func(other *Entry) bool { return other == e })
}

// Await waits for the outcome of the entry that an Append has just added.
//
// If ctx ends first, a change that no program has seen is withdrawn, unless it
// has been sent: then only its answer can say how things stand, and it goes on.
func (l *Log) Await(ctx context.Context, e *Entry) error {
	l.mu.Lock()
	w := e.waiter
	l.mu.Unlock()
	select {
	case <-w.done:
		return w.err
	case <-ctx.Done():
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if e.isTentative() && e.flight == nil && !e.isGone() {
		l.drop([]*Entry{e}, ctx.Err())
	}
	return ctx.Err()
}

// Push has an entry sent now, even if it has been refused before, and waits for its outcome.
func (l *Log) Push(ctx context.Context, e *Entry) error {
	l.mu.Lock()
	if e.isGone() {
		l.mu.Unlock()
		return nil
	}
	l.expect(e)
	l.mu.Unlock()
	return l.Await(ctx, e)
}

// Order keeps later changes from overtaking the writes to f so far.
func (l *Log) Order(f *File) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, e := range slices.Backward(f.entries) {
		if e.Behind && e.isLarge() && e.refusals == 0 {
			e.ordered = true
		}
	}
}

// Drain has the changes so far sent now, and waits until each for which concerns
// holds has left the log or is parked. concerns runs under the log's lock.
func (l *Log) Drain(ctx context.Context, concerns func(*Change) bool) error {
	l.mu.Lock()
	upTo := l.lastNumber
	l.urgentTo = upTo
	l.poke()
	l.mu.Unlock()
	return l.waitUntil(ctx, func() bool {
		for e := l.first; e != nil && e.Number <= upTo; e = e.next {
			if e.parking == nil && concerns(&e.Change) {
				return false
			}
		}
		return true
	})
}

// AwaitLanding waits for the flights that are on their way with a change for which
// concerns, which runs under the log's lock, holds. It reports whether there were any.
func (l *Log) AwaitLanding(ctx context.Context, concerns func(*Change) bool) (waited bool, _ error) {
	var flights []*Flight
	l.mu.Lock()
	for _, f := range l.flights {
		if f.active && slices.ContainsFunc(f.entries(), func(e *Entry) bool { return concerns(&e.Change) }) {
			flights = append(flights, f)
		}
	}
	l.mu.Unlock()
	return len(flights) > 0, l.waitUntil(ctx, func() bool {
		return !slices.ContainsFunc(flights, func(f *Flight) bool { return f.active })
	})
}

// AwaitProgress returns when an entry has left the log or been parked, or at
// once if there is none that could. It reports whether there was.
func (l *Log) AwaitProgress(ctx context.Context) (possible bool, _ error) {
	l.mu.Lock()
	for e := l.last; e != nil && !possible; e = e.previous {
		possible = e.parking == nil
	}
	changed := l.changed
	l.mu.Unlock()
	if !possible {
		return false, nil
	}
	select {
	case <-changed:
		return true, nil
	case <-ctx.Done():
		return true, ctx.Err()
	}
}

// waitUntil takes l.mu, and calls done under it.
func (l *Log) waitUntil(ctx context.Context, done func() bool) error {
	for {
		l.mu.Lock()
		finished := done()
		changed, closed := l.changed, l.closed
		l.mu.Unlock()
		if finished {
			return nil
		} else if closed {
			return ErrClosed
		}
		select {
		case <-changed:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
}

// GiveUp fails the calls that wait, since the server is away. What they wrote is
// kept, durably, and goes later. Their other changes are withdrawn.
func (l *Log) GiveUp(cause error) {
	l.mu.Lock()
	var waiting, withdrawn []*Entry
	for _, e := range l.awaited {
		switch {
		case e.flight != nil && e.flight.active: // it fails by itself
		case e.isTentative() && e.flight == nil:
			withdrawn = append(withdrawn, e)
		default:
			l.keepForLater(e)
			waiting = append(waiting, e)
		}
	}
	l.drop(withdrawn, cause)
	l.mu.Unlock()
	l.fail(waiting, func(*Entry) error { return cause })
}

// keepForLater is for an entry whose call is about to fail, though it may have been made.
func (l *Log) keepForLater(e *Entry) {
	if e.isTentative() {
		e.abandoned = true
	} else {
		l.hold(e)
	}
}

// hold keeps an entry that could not be made, for later.
func (l *Log) hold(e *Entry) {
	if e.Draft != nil {
		_ = e.Draft.Spill() // so that a user can get at the bytes; without that they can still be sent
	}
	e.Late = true
	l.writeOrComplain(func(fr *frame) { fr.entry(e, &e.Change) })
}

// fail answers the calls that wait for entries which stay in the log, once those
// would survive a power cut. It takes l.mu, and calls cause under it.
func (l *Log) fail(entries []*Entry, cause func(*Entry) error) {
	if len(entries) == 0 {
		return
	}
	if err := l.Sync(); err != nil {
		l.cfg.Logger.Error("cannot sync the unsent changes, which a power cut would now lose", "err", err)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, e := range entries {
		if err := cause(e); err != nil {
			l.answer(e, err)
		}
	}
}

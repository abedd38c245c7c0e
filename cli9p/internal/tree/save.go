//go:build linux

package tree

// Saving. A flush closes the open draft, and records it while one goroutine for
// each file sends the drafts in order. A draft that fails is held: it is
// made durable, and tried again until it goes through or the user discards it.

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/lbfs9p/lbfs/cli9p/internal/session"
)

// flush commits all that has been written so far.
func (f *file) flush(ctx context.Context) error {
	t := f.t
	last, unrecorded := f.closeDraft()
	if unrecorded {
		defer f.recordAll(false) // whatever is left
		defer meanwhile(func() { f.recordAll(false) })()
	}
	for started := false; last != nil; {
		t.mu.Lock()
		pending := f.isDirty() && f.drafts[0].since <= last.Number && !f.removed
		if pending && f.sender == nil && (!started || f.failure == nil) {
			f.startSender()
		}
		sender, failure := f.sender, f.failure
		if t.mu.Unlock(); !pending {
			break
		} else if sender == nil {
			return failure
		}
		if err := wait(ctx, sender); err != nil {
			return err
		}
		started = true
	}
	return nil
}

// commitSoon is flush without waiting.
func (f *file) commitSoon() {
	if _, unrecorded := f.closeDraft(); unrecorded {
		f.recordAll(false)
	}
	f.t.mu.Lock()
	defer f.t.mu.Unlock()
	if f.sender == nil && f.isDirty() && !f.removed {
		f.startSender()
	}
}

// closeDraft ends the writing of the open draft. It returns the last draft or
// nil, and whether that was the open one, which the caller must then record.
func (f *file) closeDraft() (last *draft, unrecorded bool) {
	f.io.Lock()
	defer f.io.Unlock()
	f.t.mu.Lock()
	defer f.t.mu.Unlock()
	if f.isDirty() && !f.removed {
		last = f.drafts[len(f.drafts)-1]
	}
	if unrecorded = last != nil && f.open != nil; unrecorded {
		f.open = nil
	}
	return last, unrecorded
}

// closed returns the drafts that are no longer written.
func (f *file) closed() []*draft {
	return slices.DeleteFunc(slices.Clone(f.drafts), func(d *draft) bool { return d == f.open })
}

// takeOff removes and discards the drafts for which doomed, which runs under t.mu, holds.
func (f *file) takeOff(doomed func(*draft) bool) {
	f.io.Lock()
	defer f.io.Unlock()
	f.takeOffLocked(doomed)
}

func (f *file) takeOffLocked(doomed func(*draft) bool) {
	t := f.t
	var gone []*draft
	t.mu.Lock()
	f.drafts = slices.DeleteFunc(f.drafts, func(d *draft) bool {
		if !doomed(d) {
			return false
		}
		if gone = append(gone, d); d == f.open {
			f.open = nil
		}
		return true
	})
	var heir *draft
	if !f.isDirty() {
		f.failure, f.retries = nil, 0
	} else if first := f.drafts[0]; first.After != 0 {
		if first.After = 0; first != f.open {
			heir = first
		}
	}
	f.releaseIfIdle()
	t.mu.Unlock()
	if heir != nil { // a crash must not leave it without a base
		_ = f.record(heir, false) // it has been logged
	}
	for _, d := range gone {
		t.drop(d)
	}
}

func (f *file) startSender() {
	done := make(chan struct{})
	f.sender = done
	if !f.t.spawn(func() { f.sendAll(done) }) {
		f.sender, f.failure = nil, session.ErrAway
	}
}

// sendAll sends the drafts that are closed by now.
func (f *file) sendAll(done chan struct{}) {
	t := f.t
	began := time.Now()
	t.mu.Lock()
	closed := f.closed()
	t.mu.Unlock()
	var err error
	for len(closed) > 0 && err == nil {
		f.supersede()
		d := f.next(closed[len(closed)-1].Number)
		if d == nil {
			break
		}
		err = f.send(d)
	}
	if err != nil {
		if f.recordAll(true); t.session.Connected() {
			f.keepUp()
		}
	}
	t.watching().Drop(f.affected())

	t.mu.Lock()
	defer t.mu.Unlock()
	f.sender, f.sending = nil, nil
	f.failure = nil
	switch close(done); {
	case f.removed:
		t.spawn(f.abandon)
	case err != nil && f.isDirty():
		f.hold(err, time.Since(began))
	case len(f.closed()) > 0:
		f.startSender()
	}
	f.releaseIfIdle()
}

// affected returns the nodes that a commit may have changed, of which no event will tell.
func (f *file) affected() []Stale {
	f.t.mu.Lock()
	defer f.t.mu.Unlock()
	stale := []Stale{{Node: f.Node}, {Node: f.t.node(f.id.Ino)}}
	if l := f.link(); l.parent != nil {
		stale = append(stale, Stale{Node: l.parent.dir.entries[l.name].node})
	}
	return stale
}

// supersede drops the drafts before one that replaces everything. They are
// pointless, and may be ones that cannot be sent.
func (f *file) supersede() {
	t := f.t
	t.mu.Lock()
	closed := f.closed()
	t.mu.Unlock()
	var whole *draft
	var sets bool // an earlier one changes the mode or the owner
	for _, d := range closed {
		if d.isWhole() && !d.Suspect && !sets {
			whole = d
		}
		sets = sets || d.Set.HasMode || d.Set.HasUID || d.Set.HasGID
	}
	if whole == nil || whole == closed[0] {
		return
	}
	// If the first has been committed, only its answer tells that version from another client's.
	if _, err := f.inquire(t.ctx, closed[0]); errors.Is(err, errNotMade) {
		f.takeOff(func(d *draft) bool {
			whole.since = min(whole.since, d.since)
			return d.Number < whole.Number
		})
	}
}

// next returns the first draft to send, if it stands for one numbered up to last.
func (f *file) next(last uint64) (d *draft) {
	f.t.mu.Lock()
	defer f.t.mu.Unlock()
	if f.isDirty() && f.drafts[0] != f.open && f.drafts[0].since <= last && !f.removed {
		d = f.drafts[0]
	}
	f.sending = d
	return d
}

// hold keeps the drafts for later. t.mu is held.
func (f *file) hold(err error, took time.Duration) {
	if errors.Is(err, context.Canceled) {
		err = session.ErrAway
	}
	for _, d := range f.closed() {
		d.late = true
	}
	if f.retries == 0 {
		f.t.log.Error("cannot save; the changes are kept in the cache, and will be sent when they can be", "path", "/"+f.path(), "err", err)
	}
	if errors.Is(err, session.ErrAway) { // then the time went in waiting, not in work
		took = 0
	}
	f.failure, f.retryAt = err, time.Now().Add(max(time.Second<<min(f.retries, 2), 10*took))
	f.retries++
}

//go:build linux

package tree

// Saving. A flush closes the open draft and records it, and one goroutine for
// each file then sends the drafts in order. A draft that fails is held: it is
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
	last := f.closeDraft()
	for started := false; last != nil; {
		t.mu.Lock()
		pending := f.isDirty() && f.drafts[0].Number <= last.Number && !f.removed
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
	f.closeDraft()
	f.t.mu.Lock()
	defer f.t.mu.Unlock()
	if f.sender == nil && f.isDirty() && !f.removed {
		f.startSender()
	}
}

// closeDraft ends the writing of the open draft, and records it. It returns the last draft, or nil.
func (f *file) closeDraft() (last *draft) {
	t := f.t
	f.io.Lock()
	t.mu.Lock()
	if f.isDirty() && !f.removed {
		last = f.drafts[len(f.drafts)-1]
	}
	fresh := last != nil && f.open != nil
	if fresh {
		f.open = nil
	}
	t.mu.Unlock()
	if f.io.Unlock(); fresh {
		f.recordAll(false)
	}
	return last
}

// closed returns the drafts that are no longer written.
func (f *file) closed() []*draft {
	return slices.DeleteFunc(slices.Clone(f.drafts), func(d *draft) bool { return d == f.open })
}

// recordAll records the closed drafts that have no number yet, or all of them if durable is set.
func (f *file) recordAll(durable bool) {
	f.t.mu.Lock()
	drafts := f.closed()
	f.t.mu.Unlock()
	for _, d := range drafts {
		if err := f.record(d, durable); err != nil {
			f.t.log.Error("cannot record an unsent save, which a crash would now lose", "file", d.DataFile(), "err", err)
		}
	}
}

func (f *file) record(d *draft, durable bool) (err error) {
	t := f.t
	d.recording <- struct{}{}
	defer func() { <-d.recording }()
	if d.dropped || d.Seq != 0 && !durable {
		return nil
	}
	if d.Seq == 0 {
		if d.Seq, err = t.session.Reserve(); err != nil {
			return err
		}
	}
	t.mu.Lock()
	save, removed := d.Save, f.removed
	save.Export, save.Path, save.Base = t.Root.id, []byte(f.path()), f.origin
	if t.mu.Unlock(); removed {
		return nil
	}
	return d.Record(save, durable)
}

// drop discards a draft that has been taken off its file.
func (t *Tree) drop(d *draft) {
	d.recording <- struct{}{}
	defer func() { <-d.recording }()
	if !d.dropped {
		d.dropped = true
		d.Discard()
		t.session.Settle(d.Seq)
	}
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
	if !f.isDirty() {
		f.failure, f.retries = nil, 0
	}
	f.releaseIfIdle()
	t.mu.Unlock()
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
		d := f.next(closed[len(closed)-1].Number)
		if d == nil {
			break
		}
		err = f.send(d)
	}
	if err != nil {
		f.recordAll(true)
	}
	t.watching().Drop([]Stale{{Node: f.Node}})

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

// next returns the first draft to send, if it is numbered up to last.
func (f *file) next(last uint64) (d *draft) {
	// A draft that replaces everything makes those before it pointless, and they may be ones that cannot be sent.
	f.t.mu.Lock()
	var whole *draft
	var sets bool // an earlier one changes the mode or the owner
	for _, d := range f.closed() {
		if d.isWhole() && !d.Suspect && !sets {
			whole = d
		}
		sets = sets || d.Set.HasMode || d.Set.HasUID || d.Set.HasGID
	}
	superseded := whole != nil && whole != f.drafts[0]
	if f.t.mu.Unlock(); superseded {
		f.takeOff(func(d *draft) bool { return d.Number < whole.Number })
	}
	f.t.mu.Lock()
	defer f.t.mu.Unlock()
	if f.isDirty() && f.drafts[0] != f.open && f.drafts[0].Number <= last && !f.removed {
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

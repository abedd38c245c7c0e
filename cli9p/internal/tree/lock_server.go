//go:build linux

package tree

// Locks that the server keeps. All of these run in the file's turn; see inTurn.

import (
	"context"
	"errors"
	"slices"
	"time"

	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// askLock sends l, and returns the session in which it was sent.
func (f *file) askLock(ctx context.Context, l Lock) (*record.Lock, record.SessionID, error) {
	r := &record.Lock{Owner: l.Owner, Kind: l.Kind, LockSpec: l.LockSpec}
	var in record.SessionID
	err := f.ask(ctx, func(ref record.Ref) record.Record {
		r.File = ref
		in = f.t.server.Load().Session
		return r
	})
	if errors.Is(err, session.ErrAway) {
		f.freeLater(l, in)
	}
	return r, in, err
}

func (h *Handle) take(ctx context.Context, l Lock) (blocker *record.LockSpec, _ error) {
	f, t := h.f, h.f.t
	t.mu.Lock()
	blocker, done, err := h.lockLocally(l)
	siblings := f.siblings()[1:]
	if !done {
		f.takePin() // so that it can be unlocked after a rename
		t.claimFor(f.place().dir)
	}
	t.mu.Unlock()
	if done {
		return blocker, err
	}
	for _, other := range siblings {
		other.publishLocks(ctx)
	}
	f.publish(ctx)
	if err := f.push(ctx); err != nil { // this may be a write lock that is giving way to a read lock
		return nil, err
	}
	for {
		r, in, err := f.askLock(ctx, l)
		if err != nil || r.Reply.Blocker != nil || h.took(l, in, &r.Reply.File) {
			return r.Reply.Blocker, err
		}
	}
}

// took notes a lock that the server has granted, unless its session is over. It takes f.io and t.mu.
func (h *Handle) took(l Lock, in record.SessionID, now *record.Attr) bool {
	f, t := h.f, h.f.t
	f.io.Lock()
	defer f.io.Unlock()
	t.mu.Lock()
	defer t.mu.Unlock()
	if in != t.server.Load().Session {
		return false
	}
	f.locking.local = false
	f.locking.note(l, h)
	f.pinned = true
	f.share(now)
	if h.closed {
		h.releaseLocks()
	}
	return true
}

// share makes all that have the file open here follow it, from the state now on.
// A process can lock through one descriptor and read through another.
func (f *file) share(now *record.Attr) {
	if f.removed {
		return
	}
	state, run := f.server.State(), f.t.server.Load().Run
	if state.Written && state.Attr.Stamp() == now.Stamp() {
		f.t.store.Distrust(now.Stamp())
	}
	if state.Attr.Stamp() != now.Stamp() {
		f.server.Doubt()
	}
	for _, other := range f.siblings() {
		other.shared = true
		if other == f || !other.isDirty() {
			other.observe()
			other.follow(now, run, state.Written)
		}
	}
}

func (f *file) unlock(ctx context.Context, l Lock) error {
	t := f.t
	t.mu.Lock()
	held, siblings := f.locks().holdings[l.owner()], f.siblings()
	local := f.locking.local
	t.mu.Unlock()
	if held == nil {
		return nil
	}
	var unsaved error
	for _, other := range siblings {
		if local {
			unsaved = errors.Join(unsaved, other.commit(ctx))
		} else {
			unsaved = errors.Join(unsaved, other.push(ctx))
		}
	}
	t.mu.Lock()
	f.locking.note(l, nil)
	lost := held.lost
	t.mu.Unlock()
	switch {
	case local:
	case lost && !t.Connected():
		f.freeLater(l, t.Server().Session)
	case lost: // a request that was under way may have got a part of it in the new session
		_, _, _ = f.askLock(ctx, l)
	default:
		_, _, err := f.askLock(ctx, l)
		return errors.Join(unsaved, err)
	}
	return unsaved
}

// publishLocks has the server take the file's local locks, before another client can get at it.
func (f *file) publishLocks(ctx context.Context) {
	t := f.t
	t.mu.Lock()
	if !f.hasLocalLocks() {
		t.mu.Unlock()
		return
	}
	done := f.inTurn(func() { f.publish(t.ctx) })
	t.mu.Unlock()
	_ = wait(ctx, done) // it goes on without the caller
}

// publish does the work of publishLocks. A lock that a program on the server is in the way of is lost.
func (f *file) publish(ctx context.Context) {
	t := f.t
	t.mu.Lock()
	var locks []Lock
	if f.hasLocalLocks() && !f.isNameless() {
		locks = f.locking.list()
		f.locking.local = false
		f.takePin()
	}
	t.mu.Unlock()
	if len(locks) == 0 {
		return
	}
	_ = f.push(ctx) // a save that fails is kept and logged, and its lock is still wanted
	for _, l := range locks {
		r, _, err := f.askLock(ctx, l)
		t.mu.Lock()
		if err != nil || r.Reply.Blocker != nil {
			f.locking.holdings[l.owner()].lost = true
			t.logger.Error("the server has not granted a lock that was local; writes to the file fail until it is released", "path", "/"+f.path(), "err", err)
		}
		t.mu.Unlock()
	}
}

// list returns requests for the locks that are held, and not lost.
func (k *locking) list() (locks []Lock) {
	for owner, held := range k.holdings {
		for kind, ranges := range [][]record.Range{p9.ReadLock: held.read, p9.WriteLock: held.write} {
			for _, r := range ranges {
				locks = append(locks, Lock{owner.id, owner.kind, specOf(p9.LockType(kind), r)})
			}
		}
	}
	return slices.DeleteFunc(locks, func(l Lock) bool { return k.holdings[l.owner()].lost })
}

// freeLater follows a request in the session in that got no answer. If that session
// is taken up again, it frees what the server has of l and its owner does not. It takes t.mu.
func (f *file) freeLater(l Lock, in record.SessionID) {
	t := f.t
	t.mu.Lock()
	defer t.mu.Unlock()
	f.background(func() {
		err := session.ErrAway
		for errors.Is(err, session.ErrAway) && t.Server().Session == in && sleep(t.ctx, 100*time.Millisecond) == nil {
			if t.Connected() { // other requests must not wait their turn behind an absent server
				t.mu.Lock()
				done := f.inTurn(func() { err = f.freeUnheld(t.ctx, l) })
				t.mu.Unlock()
				<-done
			}
		}
	})
}

func (f *file) freeUnheld(ctx context.Context, l Lock) error {
	t := f.t
	t.mu.Lock()
	var held []record.Range
	if k := f.locks().holdings[l.owner()]; k != nil && !f.locking.local {
		held = record.Union(slices.Concat(k.read, k.write))
	}
	t.mu.Unlock()
	for _, r := range record.Without(l.span(), held) {
		err := f.ask(ctx, func(ref record.Ref) record.Record {
			return &record.Lock{File: ref, Owner: l.Owner, Kind: l.Kind, LockSpec: specOf(p9.Unlock, r)}
		})
		if err != nil {
			return err
		}
	}
	return nil
}

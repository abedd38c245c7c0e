//go:build linux

package tree

// Locks are the server's. Taking one brings the file up to date, and releasing
// one commits what was written, so that they order reads and writes as on one machine.

import (
	"context"
	"errors"
	"math"
	"time"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

var errLockLost error = &record.Error{Errno: linux.EIO, Text: "a lock on the file was lost with its lease"}

// A Lock is a request to take, test or release one.
type Lock struct {
	Owner uint64
	Kind  record.LockKind
	record.LockSpec
}

type lockOwner struct {
	id   uint64
	kind record.LockKind
}

// A holding is what one owner has locked.
type holding struct {
	ranges  []record.Range
	through map[*Handle]struct{}
	lost    bool // until the owner has let go of it all
}

func (f *file) loseLocks() {
	for _, k := range f.locks {
		if !k.lost {
			k.lost = true
			f.t.log.Error("a lock was lost with its lease; writes to the file fail until it is released", "path", "/"+f.path())
		}
	}
}

func (f *file) hasLostLock() bool {
	for _, k := range f.locks {
		if k.lost {
			return true
		}
	}
	return false
}

func (l Lock) span() record.Range {
	if l.Len == 0 || l.Len > math.MaxInt64-l.Start {
		return record.Range{Off: l.Start, Len: math.MaxInt64 - l.Start}
	}
	return record.Range{Off: l.Start, Len: l.Len}
}

// inTurn runs job after the file's earlier lock requests, even if nobody waits for it. t.mu is held.
func (f *file) inTurn(job func()) <-chan struct{} {
	before, done := f.lockTurn, make(chan struct{})
	f.lockTurn = done
	if !f.background(func() {
		defer close(done)
		if before != nil {
			<-before
		}
		job()
	}) {
		close(done)
	}
	return done
}

// Lock takes or releases a lock without waiting for it. If another's is in the way, it returns that.
func (h *Handle) Lock(ctx context.Context, l Lock) (blocker *record.LockSpec, _ error) {
	f, t := h.f, h.f.t
	if l.Type != p9.Unlock {
		if _, err := t.session.Conn(ctx); err != nil {
			return nil, err
		}
	}
	var found *record.LockSpec
	err := session.ErrAway
	t.mu.Lock()
	done := f.inTurn(func() {
		if l.Type == p9.Unlock {
			err = f.unlock(l)
		} else {
			found, err = h.take(l)
		}
	})
	t.mu.Unlock()
	if err := wait(ctx, done); err != nil {
		return nil, err
	}
	return found, err
}

// AwaitLock takes a lock, waiting for as long as others hold it.
func (h *Handle) AwaitLock(ctx context.Context, l Lock) error {
	for pause := 5 * time.Millisecond; ; pause = min(2*pause, 200*time.Millisecond) {
		if blocker, err := h.lockPatiently(ctx, l); blocker == nil {
			return err
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(pause):
		}
	}
}

// lockPatiently is Lock, but gives the server a second to answer after ctx has
// ended. Otherwise the lock could be taken with nobody knowing.
func (h *Handle) lockPatiently(ctx context.Context, l Lock) (*record.LockSpec, error) {
	patient, cancel := context.WithCancel(context.WithoutCancel(ctx))
	defer cancel()
	defer context.AfterFunc(ctx, func() { time.AfterFunc(time.Second, cancel) })()
	return h.Lock(patient, l)
}

// Holds reports whether an owner has any lock on the file.
func (h *Handle) Holds(owner uint64, kind record.LockKind) bool {
	h.f.t.mu.Lock()
	defer h.f.t.mu.Unlock()
	return h.f.locks[lockOwner{owner, kind}] != nil
}

// TestLock returns a lock that is in l's way, or nil.
func (h *Handle) TestLock(ctx context.Context, l Lock) (*record.LockSpec, error) {
	r := &record.Lock{Owner: l.Owner, Kind: l.Kind, LockSpec: l.LockSpec, Test: true}
	err := h.f.ask(ctx, lbfsproto.Urgent, func() []record.Record {
		r.File = h.f.ref()
		return []record.Record{r}
	}, func(ticket) {})
	return r.Reply.Blocker, err
}

func (h *Handle) take(l Lock) (blocker *record.LockSpec, err error) {
	f, t, owner := h.f, h.f.t, lockOwner{l.Owner, l.Kind}
	t.mu.Lock()
	lost := f.locks[owner] != nil && f.locks[owner].lost
	if f.pin == 0 { // so that it can be unlocked after a rename
		f.pin = t.session.NewPin()
	}
	if t.mu.Unlock(); lost {
		return nil, linux.ENOLCK
	}
	if err := f.flush(t.ctx); err != nil { // this may be a write lock that is giving way to a read lock
		return nil, err
	}
	r := &record.Lock{Owner: l.Owner, Kind: l.Kind, LockSpec: l.LockSpec}
	var in record.SessionID
	again := false
	err = f.ask(t.ctx, lbfsproto.Urgent, func() []record.Record {
		r.File, in = f.ref(), t.info.Session
		return []record.Record{r}
	}, func(ticket) {
		if again = in != t.info.Session; again || r.Reply.Blocker != nil { // it may have been taken in a session that is over
			return
		}
		k := f.locks[owner]
		if k == nil {
			k = &holding{through: map[*Handle]struct{}{}}
			if f.locks == nil {
				f.locks = map[lockOwner]*holding{}
			}
			f.locks[owner] = k
		}
		k.ranges, k.through[h], f.pinned = record.Union(append(k.ranges, l.span())), struct{}{}, true
		if f.share(&r.Reply.File); h.closed {
			h.releaseLocks()
		}
	})
	if again {
		return h.take(l)
	} else if errors.Is(err, session.ErrAway) {
		f.disown(l, in)
	}
	return r.Reply.Blocker, err
}

// share makes all that have the file open here follow it, from the state now on.
// A process can lock through one descriptor and read through another.
func (f *file) share(now *record.Attr) {
	if f.removed {
		return
	}
	for other := range f.t.files {
		other.shared = other.shared || other.id == f.id
	}
	if f.attr.Stamp() != now.Stamp() || f.written {
		f.follow(now)
		f.leased, f.learned = 0, f.t.now()
	}
	f.spread(now)
}

func (f *file) unlock(l Lock) error {
	t, owner := f.t, lockOwner{l.Owner, l.Kind}
	t.mu.Lock()
	k, in := f.locks[owner], t.info.Session
	if t.mu.Unlock(); k == nil {
		return nil
	}
	var unsaved error
	for _, other := range t.filesWhere(func(other *file) bool { return other.id == f.id }) {
		unsaved = errors.Join(unsaved, other.flush(t.ctx))
	}
	t.mu.Lock()
	var rest []record.Range
	for _, r := range k.ranges {
		rest = append(rest, record.Without(r, []record.Range{l.span()})...)
	}
	if k.ranges = rest; len(rest) == 0 {
		delete(f.locks, owner)
	}
	lost, r := k.lost, &record.Lock{File: f.ref(), Owner: l.Owner, Kind: l.Kind, LockSpec: l.LockSpec}
	if t.mu.Unlock(); lost {
		return unsaved
	}
	err := t.session.Call(t.ctx, lbfsproto.Urgent, r)
	if errors.Is(err, session.ErrAway) {
		f.disown(l, in)
	}
	return errors.Join(unsaved, err)
}

// disown follows a request in the session in that got no answer. If that session
// is taken up again, it frees what the server has of l and its owner does not.
func (f *file) disown(l Lock, in record.SessionID) {
	t := f.t
	t.mu.Lock()
	defer t.mu.Unlock()
	f.background(func() {
		for err := session.ErrAway; errors.Is(err, session.ErrAway) && t.Server().Session == in; {
			select {
			case <-t.ctx.Done():
				return
			case <-time.After(100 * time.Millisecond):
			}
			if t.session.Connected() { // other requests must not wait their turn behind an absent server
				t.mu.Lock()
				done := f.inTurn(func() { err = f.freeUnheld(l) })
				t.mu.Unlock()
				<-done
			}
		}
	})
}

func (f *file) freeUnheld(l Lock) error {
	t := f.t
	t.mu.Lock()
	var held []record.Range
	if k := f.locks[lockOwner{l.Owner, l.Kind}]; k != nil {
		held = k.ranges
	}
	ref, unheld := f.ref(), record.Without(l.span(), held)
	t.mu.Unlock()
	for _, r := range unheld {
		spec := record.LockSpec{Type: p9.Unlock, Start: r.Off}
		if r.End() < math.MaxInt64 {
			spec.Len = r.Len
		}
		if err := t.session.Call(t.ctx, lbfsproto.Urgent, &record.Lock{File: ref, Owner: l.Owner, Kind: l.Kind, LockSpec: spec}); err != nil {
			return err
		}
	}
	return nil
}

// releaseLocks frees the locks that were taken only through h. t.mu is held.
func (h *Handle) releaseLocks() {
	f := h.f
	for owner, k := range f.locks {
		if _, ok := k.through[h]; ok {
			if delete(k.through, h); len(k.through) == 0 {
				l := Lock{owner.id, owner.kind, record.LockSpec{Type: p9.Unlock}}
				f.inTurn(func() { _ = f.unlock(l) }) // a save that fails is held and logged
			}
		}
	}
}

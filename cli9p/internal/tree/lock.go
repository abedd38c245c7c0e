//go:build linux

package tree

// Locks. Under a delegation they are this client's own; otherwise they are the
// server's (lock_server.go). Taking one brings the file up to date, and releasing
// one commits what was written, so that they order reads and writes as on one machine.

import (
	"context"
	"errors"
	"math"
	"time"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p/internal/session"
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

// locking is the locks on one file.
type locking struct {
	holdings map[lockOwner]*holding
	local    bool // the server knows none of them
	unheard  bool // they were local when a session ended, so others may have been let in

	turn  chan struct{} // closed when the last request so far is done; or nil
	turns int           // requests that wait or run
}

// A holding is what one owner has locked.
type holding struct {
	read, write []record.Range
	through     map[*Handle]struct{}
	lost        bool // until the owner has let go of it all
}

var everything = record.Range{Len: math.MaxInt64}

func (l Lock) span() record.Range {
	if l.Len == 0 || l.Len > math.MaxInt64-l.Start {
		return record.Range{Off: l.Start, Len: math.MaxInt64 - l.Start}
	}
	return record.Range{Off: l.Start, Len: l.Len}
}

func (l Lock) owner() lockOwner { return lockOwner{l.Owner, l.Kind} }

func specOf(kind p9.LockType, r record.Range) record.LockSpec {
	if r.End() == math.MaxInt64 {
		return record.LockSpec{Type: kind, Start: r.Off}
	}
	return record.LockSpec{Type: kind, Start: r.Off, Len: r.Len}
}

func (f *file) locks() *locking {
	if f.locking == nil {
		f.locking = &locking{holdings: map[lockOwner]*holding{}}
	}
	return f.locking
}

func (f *file) hasLocks() bool { return f.locking != nil && len(f.locking.holdings) > 0 }

func (f *file) hasServerLocks() bool { return f.hasLocks() && !f.locking.local }

func (f *file) hasLocalLocks() bool { return f.hasLocks() && f.locking.local }

func (f *file) hasLostLock() bool {
	if f.locking == nil {
		return false
	}
	for _, k := range f.locking.holdings {
		if k.lost {
			return true
		}
	}
	return false
}

// endSession is for the end of the session that the file's locks were taken in.
// Local ones stand for as long as nobody else is seen to have written to it.
func (f *file) endSession() {
	switch {
	case f.hasServerLocks():
		f.loseLocks()
	case f.hasLocalLocks() && !f.isNameless():
		f.locking.unheard = true
	}
}

// loseUnheardLocks is for when somebody else has written to the file.
func (f *file) loseUnheardLocks() {
	if f.hasLocks() && f.locking.unheard {
		f.locking.unheard = false
		f.loseLocks()
	}
}

func (f *file) loseLocks() {
	for _, k := range f.locking.holdings {
		k.lost = true
	}
	f.t.logger.Error("a lock was lost with its lease; writes to the file fail until it is released", "path", "/"+f.path())
}

// note makes the holdings say that l has been granted through h, or released.
func (k *locking) note(l Lock, h *Handle) {
	held := k.holdings[l.owner()]
	if held == nil {
		held = &holding{through: map[*Handle]struct{}{}}
		k.holdings[l.owner()] = held
	}
	held.read = subtract(held.read, l.span())
	held.write = subtract(held.write, l.span())
	switch l.Type {
	case p9.ReadLock:
		held.read = record.Union(append(held.read, l.span()))
		held.through[h] = struct{}{}
	case p9.WriteLock:
		held.write = record.Union(append(held.write, l.span()))
		held.through[h] = struct{}{}
	}
	if len(held.read)+len(held.write) == 0 {
		delete(k.holdings, l.owner())
	}
	k.unheard = k.unheard && len(k.holdings) > 0
}

func subtract(ranges []record.Range, r record.Range) (rest []record.Range) {
	for _, held := range ranges {
		rest = append(rest, record.Without(held, []record.Range{r})...)
	}
	return rest
}

// blocker returns another owner's lock that is in l's way, or nil.
func (k *locking) blocker(l Lock) *record.LockSpec {
	for owner, held := range k.holdings {
		if owner == l.owner() {
			continue
		}
		for kind, ranges := range [][]record.Range{p9.ReadLock: held.read, p9.WriteLock: held.write} {
			for _, r := range ranges {
				excludes := p9.LockType(kind) == p9.WriteLock || l.Type == p9.WriteLock
				if excludes && r.Clip(l.span()).Len > 0 && meet(owner.kind, r, l.Kind, l.span()) {
					return new(specOf(p9.LockType(kind), r))
				}
			}
		}
	}
	return nil
}

// meet reports whether two locks of those kinds and ranges are of one family: fcntl's, or flock's.
func meet(a record.LockKind, aRange record.Range, b record.LockKind, bRange record.Range) bool {
	isFlock := func(kind record.LockKind, r record.Range) bool {
		return kind == record.LockFile || kind == record.LockBoth && r == everything
	}
	return a != record.LockFile && b != record.LockFile || isFlock(a, aRange) && isFlock(b, bRange)
}

// canLockLocally reports whether a lock on the file is nobody's business but this client's.
func (f *file) canLockLocally() bool {
	if f.hasServerLocks() || !f.unnamed && (!f.t.cfg.WriteBehind || !f.removed && !f.isCovered()) {
		return false
	}
	return !f.siblingHasLocks()
}

// siblings returns the open versions of f's file, f among them.
func (f *file) siblings() []*file {
	all := []*file{f}
	for other := range f.t.open {
		if other != f && other.server == f.server && f.server != nil {
			all = append(all, other)
		}
	}
	return all
}

func (f *file) siblingHasLocks() bool {
	for _, other := range f.siblings()[1:] {
		if other.hasLocks() {
			return true
		}
	}
	return false
}

// lockLocally carries out l if the server need not know of it, and reports whether it has.
func (h *Handle) lockLocally(l Lock) (blocker *record.LockSpec, done bool, _ error) {
	f, k := h.f, h.f.locks()
	held := k.holdings[l.owner()]
	switch {
	case l.Type == p9.Unlock && (held == nil || k.local):
		k.note(l, h)
		return nil, true, nil
	case l.Type == p9.Unlock:
		return nil, false, nil
	case held != nil && held.lost:
		return nil, true, linux.ENOLCK
	case !f.canLockLocally():
		return nil, false, nil
	}
	if blocker := k.blocker(l); blocker != nil {
		return blocker, true, nil
	}
	k.local = true
	k.note(l, h)
	f.t.claims.noteActive(f.place().dir)
	for _, other := range f.siblings() {
		other.shared = true
	}
	f.observe()
	if h.closed {
		h.releaseLocks()
	}
	return nil, true, nil
}

// inTurn runs job, without t.mu, after the file's earlier lock requests, even if nobody waits for it.
func (f *file) inTurn(job func()) <-chan struct{} {
	k := f.locks()
	before, done := k.turn, make(chan struct{})
	k.turn = done
	k.turns++
	started := f.background(func() {
		defer close(done)
		if before != nil {
			<-before
		}
		job()
		f.t.mu.Lock()
		defer f.t.mu.Unlock()
		k.turns--
	})
	if !started {
		close(done)
	}
	return done
}

// Lock takes or releases a lock without waiting for it. If another's is in the way, it returns that.
func (h *Handle) Lock(ctx context.Context, l Lock) (*record.LockSpec, error) {
	f, t := h.f, h.f.t
	var unsaved error
	if h.isLocal(l) {
		if l.Type == p9.Unlock {
			unsaved = f.commit(ctx)
		} else if err := f.refresh(ctx); err != nil {
			return nil, err
		}
		t.mu.Lock()
		var blocker *record.LockSpec
		var done bool
		var err error
		if f.locks().turns == 0 {
			blocker, done, err = h.lockLocally(l)
		}
		t.mu.Unlock()
		if done {
			return blocker, errors.Join(unsaved, err)
		}
	}
	return h.lockInTurn(ctx, l)
}

// isLocal reports whether l is likely to need no server. It takes t.mu.
func (h *Handle) isLocal(l Lock) bool {
	h.f.t.mu.Lock()
	defer h.f.t.mu.Unlock()
	if l.Type == p9.Unlock {
		return h.f.hasLocalLocks()
	}
	return h.f.canLockLocally()
}

func (h *Handle) lockInTurn(ctx context.Context, l Lock) (*record.LockSpec, error) {
	f, t := h.f, h.f.t
	if l.Type != p9.Unlock && !h.isLocal(l) {
		if _, err := t.session.Conn(ctx); err != nil {
			return nil, err
		}
	}
	var blocker *record.LockSpec
	err := session.ErrAway
	t.mu.Lock()
	done := f.inTurn(func() {
		if l.Type == p9.Unlock {
			err = f.unlock(t.ctx, l)
		} else {
			blocker, err = h.take(t.ctx, l)
		}
	})
	t.mu.Unlock()
	if err := wait(ctx, done); err != nil {
		return nil, err
	}
	return blocker, err
}

// AwaitLock takes a lock, waiting for as long as others hold it.
func (h *Handle) AwaitLock(ctx context.Context, l Lock) error {
	for pause := time.Millisecond; ; pause = min(2*pause, 200*time.Millisecond) {
		if blocker, err := h.lockPatiently(ctx, l); blocker == nil {
			return err
		}
		if err := sleep(ctx, pause); err != nil {
			return err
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
	return h.f.hasLocks() && h.f.locking.holdings[lockOwner{owner, kind}] != nil
}

// TestLock returns a lock that is in l's way, or nil.
func (h *Handle) TestLock(ctx context.Context, l Lock) (*record.LockSpec, error) {
	f, t := h.f, h.f.t
	t.mu.Lock()
	blocker := f.locks().blocker(l)
	decided := blocker != nil || f.canLockLocally() || f.server == nil
	t.mu.Unlock()
	if decided {
		return blocker, nil
	}
	r := &record.Lock{Owner: l.Owner, Kind: l.Kind, LockSpec: l.LockSpec, Test: true}
	err := f.ask(ctx, func(ref record.Ref) record.Record {
		r.File = ref
		return r
	})
	return r.Reply.Blocker, err
}

// releaseLocks frees the locks that were taken only through h.
func (h *Handle) releaseLocks() {
	f := h.f
	if f.locking == nil {
		return
	}
	for owner, held := range f.locking.holdings {
		_, ours := held.through[h]
		delete(held.through, h)
		if !ours || len(held.through) > 0 {
			continue
		}
		l := Lock{owner.id, owner.kind, record.LockSpec{Type: p9.Unlock}}
		if f.locking.local && f.locking.turns == 0 { // the last writer's release commits
			f.locking.note(l, h)
		} else {
			f.inTurn(func() { _ = f.unlock(f.t.ctx, l) }) // a save that fails is kept and logged
		}
	}
}

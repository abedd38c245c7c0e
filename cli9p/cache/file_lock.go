//go:build linux

package cache

import (
	"fmt"
	"math"

	"github.com/cespare/xxhash/v2"
	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p/internal/tree"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
	"github.com/lbfs9p/lbfs/srv"
)

func (f *file) lockOf(l srv.Lock) (*opened, tree.Lock, error) {
	h, err := f.opened()
	if err == nil && (l.Start > math.MaxInt64 || l.Type > p9.Unlock) {
		err = linux.EINVAL
	}
	return h, tree.Lock{
		Owner: xxhash.Sum64(fmt.Appendf(nil, "%d %d %s", f.conn, l.PID, l.Client)), Kind: record.LockBoth,
		LockSpec: record.LockSpec{Type: l.Type, Start: int64(l.Start), Len: int64(min(l.Length, math.MaxInt64))},
	}, err
}

// Lock never waits: the client asks again.
func (f *file) Lock(pid int, t p9.LockType, _ p9.LockFlags, start, length uint64, client string) (p9.LockStatus, error) {
	h, l, err := f.lockOf(srv.Lock{Type: t, Start: start, Length: length, PID: pid, Client: client})
	var blocker *record.LockSpec
	if err == nil && f.readOnly && t == p9.WriteLock {
		err = linux.EROFS
	} else if err == nil {
		blocker, err = h.Lock(f.ctx, l)
	}
	switch {
	case err != nil:
		return p9.LockStatusError, err
	case blocker != nil:
		return p9.LockStatusBlocked, nil
	}
	return p9.LockStatusOK, nil
}

// GetLock implements srv.LockGetter. It does not say who holds the lock.
func (f *file) GetLock(want srv.Lock) (srv.Lock, error) {
	h, l, err := f.lockOf(want)
	var blocker *record.LockSpec
	if err == nil {
		blocker, err = h.TestLock(f.ctx, l)
	}
	if blocker == nil {
		want.Type = p9.Unlock
		return want, err
	}
	return srv.Lock{Type: blocker.Type, Start: uint64(blocker.Start), Length: uint64(blocker.Len)}, nil
}

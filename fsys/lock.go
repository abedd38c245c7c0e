//go:build linux

package fsys

import (
	"math"

	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/fsys/internal/locks"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
	"github.com/lbfs9p/lbfs/srv"
)

func (f *file) lock(l srv.Lock, test bool) (*record.LockSpec, error) {
	o, err := f.data()
	if err != nil {
		return nil, err
	}
	v, err := f.visit(need{fid: f.fid, lock: true})
	if err != nil {
		return nil, err
	}
	defer v.End()
	f.locked.Store(true)
	blocker, err := f.a.peer.locks.Do(locks.Request{
		Owner:    locks.Owner{Ino: f.id.Ino, Kind: record.LockBoth, ID: uint64(l.PID), Host: l.Client},
		LockSpec: record.LockSpec{Type: l.Type, Start: int64(l.Start), Len: int64(min(l.Length, math.MaxInt64))},
		File:     o.fd, ReadOnly: f.a.ReadOnly, Test: test, User: f.fid, Visit: v,
	})
	if blocker == nil && err == nil && !test {
		o.view.CatchUp()
	}
	return blocker, err
}

// Lock never waits: the client asks again.
func (f *file) Lock(pid int, t p9.LockType, _ p9.LockFlags, start, length uint64, client string) (p9.LockStatus, error) {
	switch blocker, err := f.lock(srv.Lock{Type: t, Start: start, Length: length, PID: pid, Client: client}, false); {
	case err != nil:
		return p9.LockStatusError, err
	case blocker != nil:
		return p9.LockStatusBlocked, nil
	}
	return p9.LockStatusOK, nil
}

// GetLock implements srv.LockGetter. It does not say who holds the lock.
func (f *file) GetLock(l srv.Lock) (srv.Lock, error) {
	blocker, err := f.lock(l, true)
	if blocker == nil {
		l.Type = p9.Unlock
		return l, err
	}
	return srv.Lock{Type: blocker.Type, Start: uint64(blocker.Start), Length: uint64(blocker.Len)}, nil
}

package plain

import (
	"context"
	"crypto/rand"
	"errors"
	"math"
	"sync"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

type owner struct {
	file record.ID
	kind record.LockKind
	id   uint64
}

// A locker is how one owner appears to the server. Some servers tell owners
// apart by their fids, and others by PID and client, so it has all its own.
type locker struct {
	fid    lbfsproto.Fid
	client string
}

type locks struct {
	turns   turns
	holders sync.Map // from owner to locker; a file's entries change only in its turn
}

func (r *Remote) lock(ctx context.Context, l *record.Lock) error {
	f, err := r.hold(ctx, l.File)
	if err != nil {
		return err
	}
	defer r.release(f)
	if !f.Mode.IsRegular() && !f.Mode.IsDir() || l.Start < 0 || l.Len < 0 {
		return linux.EINVAL
	}
	done, err := r.locks.turns.take(ctx, f.ID)
	if err != nil {
		return err
	}
	defer done()
	if l.Reply.Blocker, err = r.lockAs(ctx, owner{f.ID, l.Kind, l.Owner}, f, l); err == nil {
		l.Reply.File, err = r.present(ctx, f, l.File.Path)
	}
	return err
}

func (r *Remote) lockAs(ctx context.Context, o owner, f *file, l *record.Lock) (blocker *record.LockSpec, err error) {
	v, keep := r.locks.holders.Load(o)
	k, _ := v.(locker)
	if !keep {
		if l.Type == p9.Unlock {
			return nil, nil
		}
		k.client = "lbfs-" + rand.Text()[:16]
		if k.fid, err = r.reopen(ctx, f, l.File.Path, p9.ReadWrite); refused(err) {
			k.fid, err = r.reopen(ctx, f, l.File.Path, p9.ReadOnly)
		}
		if err != nil {
			return nil, err
		}
	}
	defer func() {
		if keep {
			r.locks.holders.Store(o, k)
		} else {
			r.locks.holders.Delete(o)
			r.free(k.fid)
		}
	}()
	spec := l.LockSpec
	if l.Kind == record.LockFile {
		spec.Start, spec.Len = 0, 0
	}
	if l.Test {
		return r.testLock(ctx, k, spec)
	}
	reply, err := ask[*lbfsproto.Rlock](ctx, r, &lbfsproto.Tlock{
		Fid: k.fid, Type: spec.Type, Start: uint64(spec.Start), Length: uint64(spec.Len), PID: 1, Client: k.client,
	})
	switch {
	case errors.Is(err, linux.EAGAIN) || err == nil && (reply.Status == p9.LockStatusBlocked || reply.Status == p9.LockStatusGrace):
		return &record.LockSpec{Type: p9.WriteLock}, nil // the server does not say by what
	case err != nil:
		return nil, err
	case reply.Status != p9.LockStatusOK:
		return nil, linux.ENOLCK
	}
	keep = spec != record.LockSpec{Type: p9.Unlock}
	return nil, nil
}

func (r *Remote) testLock(ctx context.Context, k locker, spec record.LockSpec) (*record.LockSpec, error) {
	reply, err := ask[*lbfsproto.Rgetlock](ctx, r, &lbfsproto.Tgetlock{
		Fid: k.fid, Type: spec.Type, Start: uint64(spec.Start), Length: uint64(spec.Len), PID: 1, Client: k.client,
	})
	if err != nil || reply.Type == p9.Unlock {
		return nil, err
	}
	return &record.LockSpec{Type: reply.Type, Start: int64(reply.Start & math.MaxInt64), Len: int64(reply.Length & math.MaxInt64)}, nil
}

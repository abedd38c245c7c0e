// Package carry moves the contents of regular files for package mirror: an
// Upload to a server, a Download from one, and a Copy within this machine.
package carry

import (
	"context"
	"errors"
	"io"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/lbfs9p/lbfs/cli9p/internal/files"
	"github.com/lbfs9p/lbfs/cli9p/internal/local"
	"github.com/lbfs9p/lbfs/cli9p/internal/mirror"
	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	maxFiles  = 256      // open at once
	maxMemory = 24 << 20 // bytes of files in flight
)

// limits are shared by the transfers of one carrier. Those that wait are served in order.
type limits struct{ open, memory *semaphore.Weighted }

func newLimits() limits {
	return limits{semaphore.NewWeighted(maxFiles), semaphore.NewWeighted(maxMemory)}
}

// eachRange calls f for ranges, as many at a time as memory has room for copies of each.
func (l limits) eachRange(ctx context.Context, ranges []record.Range, copies int64, f func(context.Context, record.Range) error) error {
	g, running := errgroup.WithContext(ctx)
	for _, r := range ranges {
		if l.memory.Acquire(running, copies*r.Len) != nil {
			break
		}
		g.Go(func() error {
			defer l.memory.Release(copies * r.Len)
			return f(running, r)
		})
	}
	if err := g.Wait(); err != nil {
		return err
	}
	return ctx.Err()
}

func steps(size int64) []record.Range {
	return record.Cut([]record.Range{{Len: size}}, files.Step)
}

// verify fails with transfer.ErrChanged unless the server's file starts with the first Size bytes of here.
func (l limits) verify(ctx context.Context, there *files.Reading, here io.ReaderAt) error {
	return l.eachRange(ctx, steps(there.Size), 1, func(ctx context.Context, r record.Range) error {
		buf, giveBack := transfer.Borrow(r.Len)
		defer giveBack()
		if _, err := here.ReadAt(buf, r.Off); err != nil {
			return err
		}
		same, err := there.Has(ctx, buf, r.Off)
		if err == nil && !same {
			return transfer.ErrChanged
		}
		return err
	})
}

// same compares a server's file with the local one that open gives.
func (l limits) same(ctx context.Context, there *files.Reading, open opener) (bool, error) {
	if err := l.open.Acquire(ctx, 1); err != nil {
		return false, err
	}
	defer l.open.Release(1)
	here, _, err := open()
	if err != nil {
		return false, err
	}
	defer here.Close()
	err = l.verify(ctx, there, here)
	if errors.Is(err, transfer.ErrChanged) {
		return false, nil
	}
	return err == nil, err
}

// blameSource marks the errors of local.Steadily's own file.
func blameSource(err error) error {
	if e, ok := errors.AsType[*local.ReadError](err); ok {
		return mirror.OfSource(e.Err)
	}
	return err
}

// at returns set, with the time of the version that was read.
func at(set record.Set, mtime record.Time) record.Set {
	if set.HasMTime {
		set.MTime = mtime
	}
	return set
}

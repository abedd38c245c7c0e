package carry

import (
	"bytes"
	"context"
	"errors"

	"golang.org/x/sync/semaphore"

	"github.com/lbfs9p/lbfs/cli9p/internal/local"
	"github.com/lbfs9p/lbfs/cli9p/internal/mirror"
	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// maxCopies is how many files a Copy works on at once. More would only make a disk seek.
const maxCopies = 8

// A Copy is a mirror.Carrier from this machine's files to a folder of its own.
type Copy struct {
	Landing
	pace func(ctx context.Context, n int) error
	open *semaphore.Weighted
}

// NewCopy returns a Copy. pace, unless nil, is called before each n bytes are written.
func NewCopy(l Landing, pace func(ctx context.Context, n int) error) *Copy {
	return &Copy{l, pace, semaphore.NewWeighted(maxCopies)}
}

// Carry implements mirror.Carrier.
func (c *Copy) Carry(ctx context.Context, t *mirror.Transfer) (got mirror.Carried, _ error) {
	if err := c.open.Acquire(ctx, 1); err != nil {
		return got, err
	}
	defer c.open.Release(1)
	got.InPlace = true // until the source has been opened
	err := local.Steadily(ctx, t.Src.Path, func(v *local.Version) (err error) {
		got, err = c.land(ctx, t, func(part *local.Partial) (int64, record.Time, error) {
			return v.Size(), record.TimeOf(v.ModTime()), c.fill(ctx, v, part, t.Progress)
		})
		return err
	})
	return got, blameSource(err)
}

func (c *Copy) fill(ctx context.Context, v *local.Version, part *local.Partial, progress func(int64)) error {
	if err := part.Begin(v.Size()); err != nil {
		return err
	}
	for _, r := range steps(v.Size()) {
		if len(record.Overlap(r, v.Extents)) > 0 || part.Holds(r) {
			if err := c.fillRange(ctx, v, part, r); err != nil {
				return err
			}
		}
		progress(r.Len)
	}
	return nil
}

func (c *Copy) fillRange(ctx context.Context, v *local.Version, part *local.Partial, r record.Range) error {
	buf, giveBack := transfer.Borrow(r.Len)
	defer giveBack()
	if _, err := v.ReadAt(buf, r.Off); err != nil {
		return err
	}
	if c.pace != nil {
		if err := c.pace(ctx, len(buf)); err != nil {
			return err
		}
	}
	return errors.Join(ctx.Err(), part.Fill(buf, r.Off))
}

// Same implements mirror.Carrier.
func (c *Copy) Same(ctx context.Context, src, dst mirror.File) (bool, error) {
	if err := c.open.Acquire(ctx, 1); err != nil {
		return false, err
	}
	defer c.open.Release(1)
	from, _, err := local.Open(src.Path)
	if err != nil {
		return false, err
	}
	defer from.Close()
	to, _, err := c.Dest.Open(dst.Path)
	if err != nil {
		return false, err
	}
	defer to.Close()
	ranges := steps(src.Size)
	if len(ranges) == 0 {
		return true, nil
	}
	a, b := make([]byte, ranges[0].Len), make([]byte, ranges[0].Len)
	for _, r := range ranges {
		_, errA := from.ReadAt(a[:r.Len], r.Off)
		_, errB := to.ReadAt(b[:r.Len], r.Off)
		if err := errors.Join(errA, errB, ctx.Err()); err != nil || !bytes.Equal(a[:r.Len], b[:r.Len]) {
			return false, err
		}
	}
	return true, nil
}

package carry

import (
	"context"
	"errors"

	"github.com/lbfs9p/lbfs/cli9p/internal/files"
	"github.com/lbfs9p/lbfs/cli9p/internal/mirror"
	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
)

// A Duplicate is a mirror.Carrier within one server. That makes the copies
// itself if it can; otherwise the bytes come here, and go back as an Upload's.
type Duplicate struct{ upload *Upload }

// NewDuplicate returns a Duplicate that writes files as u does.
func NewDuplicate(u *Upload) *Duplicate { return &Duplicate{u} }

// Carry implements mirror.Carrier.
func (d *Duplicate) Carry(ctx context.Context, t *mirror.Transfer) (mirror.Carried, error) {
	u := d.upload
	weight := min(t.Src.Size, maxMemory*2/3) // this also spares the server's disk too many large copies at once
	if err := u.memory.Acquire(ctx, weight); err != nil {
		return mirror.Carried{}, err
	}
	defer u.memory.Release(weight)
	if err := u.open.Acquire(ctx, 1); err != nil {
		return mirror.Carried{}, err
	}
	defer u.open.Release(1)

	f := &upload{Upload: u, Transfer: t}
	f.got.InPlace = true // until a name changes
	err := files.Steadily(ctx, u.tree.Session, t.Src, func(r *files.Reading) error {
		extents, err := r.AllExtents(ctx)
		if err != nil {
			return &transfer.ReadError{Err: err}
		}
		return f.send(ctx, &contents{r.Bind(ctx), r.Size, r.Attr.MTime, extents, &r.Fetch})
	})
	if f.last != nil {
		files.Abandon(ctx, f.last, err)
	}
	if unread, ok := errors.AsType[*transfer.ReadError](err); ok {
		err = mirror.OfSource(unread.Err)
	}
	return f.got, err
}

// Same implements mirror.Carrier.
func (d *Duplicate) Same(ctx context.Context, src, dst mirror.File) (bool, error) {
	s := d.upload.tree.Session
	a, b := files.NewReading(s, src), files.NewReading(s, dst)
	for _, r := range steps(src.Size) {
		sumA, errA := a.SumOf(ctx, r, nil)
		sumB, errB := b.SumOf(ctx, r, nil)
		if err := errors.Join(errA, errB); err != nil || sumA != sumB {
			return false, err
		}
	}
	return true, nil
}

package plain

import (
	"context"

	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sync/errgroup"

	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A content is what a file is to hold: its first keep bytes and then zeros up
// to size, overlaid with extents of a spool.
type content struct {
	spool      *spool // nil if there are no extents
	extents    []record.Range
	keep, size int64
}

// overlay puts the extents' bytes into buf, which stands for the bytes at off.
func (c *content) overlay(buf []byte, off int64) error {
	for _, e := range record.Overlap(record.Range{Off: off, Len: int64(len(buf))}, c.extents) {
		if err := c.spool.readAt(e.In(buf, off), e.Off); err != nil {
			return local(err)
		}
	}
	return nil
}

func (r *Remote) truncate(ctx context.Context, fid lbfsproto.Fid, size int64) error {
	return r.send(ctx, &lbfsproto.Tsetattr{Fid: fid, Valid: p9.SetAttrMask{Size: true}, Attr: p9.SetAttr{Size: uint64(size)}})
}

// pour gives c to an open file that is now size bytes long. It cuts the file
// short beforehand only if it must, so that a failure leaves as much as it can.
func (r *Remote) pour(ctx context.Context, fid lbfsproto.Fid, size int64, c content) error {
	if len(record.Without(record.Range{Off: c.keep, Len: max(0, min(size, c.size)-c.keep)}, c.extents)) > 0 {
		if err := r.truncate(ctx, fid, c.keep); err != nil {
			return err
		}
		size = c.keep
	}
	g, writing := errgroup.WithContext(ctx)
	g.SetLimit(width)
	end := size
	for _, p := range record.Cut(c.extents, r.ioSize()) {
		if writing.Err() != nil {
			break
		}
		buf := make([]byte, p.Len)
		err := c.overlay(buf, p.Off)
		if err == nil && p.Off >= size && isZero(buf) {
			continue
		}
		end = max(end, p.End())
		g.Go(func() error {
			if err != nil {
				return err
			}
			return r.writeAt(writing, fid, buf, p.Off)
		})
	}
	if err := g.Wait(); err != nil {
		return err
	} else if end == c.size {
		return ctx.Err()
	}
	return r.truncate(ctx, fid, c.size)
}

// extend writes c at the end of a file that is open for appending, in order.
// The offsets are for a server that ignores O_APPEND.
func (r *Remote) extend(ctx context.Context, fid lbfsproto.Fid, size int64, c content) error {
	for _, p := range record.Cut([]record.Range{{Len: c.size}}, r.ioSize()) {
		buf := make([]byte, p.Len)
		if err := c.overlay(buf, p.Off); err != nil {
			return err
		}
		if err := r.writeAt(ctx, fid, buf, size+p.Off); err != nil {
			return err
		}
	}
	return nil
}

// copyKept copies to an empty file the bytes of old that c keeps, and returns the length that results.
func (r *Remote) copyKept(ctx context.Context, fid lbfsproto.Fid, old node, c content) (size int64, err error) {
	kept := record.Without(record.Range{Len: min(c.keep, old.Size)}, c.extents)
	if len(kept) == 0 {
		return 0, nil
	}
	from, err := r.open(ctx, old, p9.ReadOnly)
	if err != nil {
		return 0, err
	}
	defer r.free(from)
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(width)
	for _, p := range record.Cut(kept, r.ioSize()) {
		g.Go(func() error {
			buf := make([]byte, p.Len)
			if _, err := r.readAt(ctx, from, buf, p.Off); err != nil {
				return err
			}
			return r.writeAt(ctx, fid, buf, p.Off)
		})
	}
	return kept[len(kept)-1].End(), g.Wait()
}

package transfer

// What the server can do with a version without sending its bytes.

import (
	"context"
	"io"

	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// CanCopy reports whether the server has CopyTo.
func (f *Fetch) CanCopy() bool { return f.Session.Revision() >= 2 && !ReuseOff }

// CopyTo has the server put ranges of the version in a temporary file, moved by
// shift. It returns the sum for a commit whose extents they then are.
func (f *Fetch) CopyTo(ctx context.Context, tmp record.Tmp, ranges []record.Range, shift int64) (record.Sum, error) {
	r := &record.TmpCopy{Tmp: tmp, File: f.File, Stamp: f.Stamp, Ranges: ranges, Shift: shift}
	err := f.Session.Call(ctx, lbfsproto.Urgent, r)
	if err == nil && r.Reply.Changed {
		err = ErrChanged
	}
	return r.Reply.Sum, err
}

// Extents returns the parts of the version that may be other than holes, from off up to some end beyond it.
func (f *Fetch) Extents(ctx context.Context, off int64) (data []record.Range, end int64, _ error) {
	rest := record.Range{Off: off, Len: f.Size - off}
	if f.Dense || f.Session.Revision() < 2 {
		return record.Extend(nil, rest), f.Size, nil
	}
	r := &record.Extents{File: f.File, Stamp: f.Stamp, Off: off}
	switch err := f.Session.Call(ctx, lbfsproto.Urgent, r); {
	case err != nil:
		return nil, 0, err
	case r.Reply.Changed || r.Reply.End <= off:
		return nil, 0, ErrChanged
	}
	return record.Overlap(rest, r.Reply.Data), min(r.Reply.End, f.Size), nil
}

// AllExtents is Extents for the whole version. Past as many as a commit can have, the last takes in the rest.
func (f *Fetch) AllExtents(ctx context.Context) (all []record.Range, _ error) {
	for off := int64(0); off < f.Size; {
		data, end, err := f.Extents(ctx, off)
		if err != nil {
			return nil, err
		}
		if len(all)+len(data) >= record.MaxList {
			return record.Extend(all, record.Range{Off: off, Len: f.Size - off}), nil
		}
		for _, r := range data {
			all = record.Extend(all, r)
		}
		off = end
	}
	return all, nil
}

// Bind returns the version as an io.ReaderAt, for reads within its size.
func (f *Fetch) Bind(ctx context.Context) io.ReaderAt { return boundFetch{ctx, f} }

type boundFetch struct {
	ctx   context.Context
	fetch *Fetch
}

func (b boundFetch) ReadAt(p []byte, off int64) (int, error) {
	for done := 0; done < len(p); done += SegmentSize {
		if _, err := b.fetch.Range(b.ctx, lbfsproto.Bulk, p[done:min(len(p), done+SegmentSize)], off+int64(done)); err != nil {
			return done, err
		}
	}
	return len(p), nil
}

package files

import (
	"context"
	"errors"
	"io/fs"
	"os"
	"sync"

	"github.com/hugelgupf/p9/linux"
	"golang.org/x/sync/errgroup"

	"github.com/lbfs9p/lbfs/cli9p/internal/local"
	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A range is written when all of it is there, so a killed download loses those that are under way.
const (
	step      = 1 << 20   // a range whose chunks are listed first
	shortStep = 128 << 10 // one that is simply read
)

// errRestless matches transfer.ErrChanged.
var errRestless error = restless{}

type restless struct{}

func (restless) Error() string {
	return "the file kept changing while it was being read; try again when it is at rest"
}
func (restless) Unwrap() error { return transfer.ErrChanged }

// steadily calls read with a version of src that commits by other clients do
// not touch. If something else changes the file, it tries the newer version.
func steadily(ctx context.Context, s *session.Session, src File, read func(File, *transfer.Fetch) error) error {
	for attempt := range maxAttempts {
		err := func() (err error) {
			ref := record.Ref{Path: src.Path}
			if attempt > 0 || src.Size > step { // a small file is quicker to fetch again
				ref.Pin = s.NewPin()
				defer s.Unpin(ref.Pin)
			}
			if attempt > 0 {
				if src, err = lstat(ctx, s, ref); err != nil {
					return err
				} else if !src.Mode.IsRegular() {
					return errIrregular
				}
			}
			return read(src, &transfer.Fetch{
				Session: s, File: ref, Stamp: src.Stamp(), Size: src.Size, Dense: src.Blocks >= src.Size/512, Learned: new(transfer.Experience),
			})
		}()
		if !errors.Is(err, transfer.ErrChanged) || errors.Is(err, errRestless) {
			return err
		}
	}
	return errRestless
}

// getFile downloads a regular file beside t, and then puts it in t's place.
func (j *Job) getFile(ctx context.Context, src File, t target, mode fs.FileMode, store *local.Store) (err error) {
	part, err := local.OpenPartial(t.dir, t.temp)
	if err != nil {
		return err
	}
	defer func() { part.Close(ctx.Err() != nil || errors.Is(err, session.ErrAway)) }()

	var old *transfer.Version
	var have transfer.Holdings
	if t.was != nil && t.was.Size() > src.Size/1000 { // a smaller one cannot pay for the list of chunks
		if f, info, err := local.OpenRegular(t.dir, t.name, os.O_RDONLY); err == nil {
			defer f.Close()
			// A Fetch looks by itself at the old bytes near each range.
			if old = (&transfer.Version{Size: info.Size(), Data: f}); max(old.Size, src.Size) > step {
				have = local.ChunksOf(ctx, old)
			}
		}
	} else if store != nil {
		have = store.For(ctx, t.name, src.Size)
	}
	listed := src.Size
	err = steadily(ctx, j.Session, src, func(src File, f *transfer.Fetch) (err error) {
		m := j.meter(listed, src.Size)
		defer func() { m.end(listed, err) }()
		f.Old, f.Have = old, have
		if err := j.fill(ctx, f, part, m); err != nil {
			return err
		}
		return part.Commit(t.name, mode, src.MTime.Time())
	})
	if _, remote := errors.AsType[linux.Errno](err); remote {
		return j.about("/"+src.Path, err)
	}
	return err
}

// fill fetches all of a file into part, several ranges at a time.
func (j *Job) fill(ctx context.Context, f *transfer.Fetch, part *local.Partial, m *meter) error {
	if err := part.Begin(f.Size); err != nil {
		return err
	}
	size, copies := int64(step), int64(1)
	if f.Old != nil && f.Old.Size > step { // longer ranges find what has moved further, and the old bytes take memory too
		size, copies = transfer.SegmentSize, 2
	} else if f.Old == nil && f.Have == nil && f.Dense {
		size = shortStep
	}
	var mu sync.Mutex
	var holeEnd int64 // the file is zeros from a range already begun up to here; guarded by mu
	g, fetching := errgroup.WithContext(ctx)
	for off := int64(0); off < f.Size; {
		mu.Lock()
		hole := record.Range{Off: off, Len: holeEnd/size*size - off}
		mu.Unlock()
		if hole.Len > 0 && !part.Holds(hole) {
			m.add(hole.Len)
			off = hole.End()
			continue
		}
		r := record.Range{Off: off, Len: min(size, f.Size-off)}
		if long := (record.Range{Off: off, Len: min(step, f.Size-off)}); size < step && part.Holds(long) {
			r = long
		}
		if off = r.End(); j.memory.Acquire(fetching, copies*r.Len) != nil {
			break
		}
		g.Go(func() error {
			defer j.memory.Release(copies * r.Len)
			hole, err := fillRange(fetching, *f, part, r)
			m.add(r.Len)
			mu.Lock()
			defer mu.Unlock()
			holeEnd = max(holeEnd, r.Off+min(hole, f.Size-r.Off))
			return err
		})
	}
	if err := g.Wait(); err != nil {
		return err
	}
	return ctx.Err()
}

// fillRange returns the length of the hole at r's start, if r is in one.
func fillRange(ctx context.Context, f transfer.Fetch, part *local.Partial, r record.Range) (int64, error) {
	if part.Holds(r) {
		f.Old, f.Learned = &transfer.Version{Size: f.Size, Data: part}, nil
	}
	buf, giveBack := transfer.Borrow(r.Len)
	defer giveBack()
	got, err := f.Range(ctx, lbfsproto.Bulk, buf, r.Off)
	if err != nil {
		return 0, err
	}
	return got.Hole, part.Fill(buf, r.Off)
}

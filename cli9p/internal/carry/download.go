package carry

import (
	"cmp"
	"context"
	"errors"
	"io"
	"io/fs"
	"os"
	"path"
	"sync"

	"github.com/hugelgupf/p9/linux"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/lbfs9p/lbfs/cli9p/internal/files"
	"github.com/lbfs9p/lbfs/cli9p/internal/gather"
	"github.com/lbfs9p/lbfs/cli9p/internal/local"
	"github.com/lbfs9p/lbfs/cli9p/internal/mirror"
	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A range is written when all of it is there, so a killed download loses those
// that are under way. One that is simply read is shorter than files.Step.
const shortStep = 128 << 10

// A Download is a mirror.Carrier from a server to this machine.
type Download struct {
	Landing
	limits
	session   *session.Session
	store     *local.Store             // or nil
	shared    *shared                  // or nil
	questions *gather.Queue[*question] // or nil
	small     *semaphore.Weighted      // bytes of the files that are asked for whole
}

// NewDownload returns a Download for single files.
func NewDownload(s *session.Session, l Landing) *Download {
	return &Download{Landing: l, limits: newLimits(), session: s}
}

// ForTree makes d fetch once what several files have in common, and draw on the
// files that some folders of the destination hold now.
func (d *Download) ForTree(ctx context.Context, dirs ...string) *Download {
	d.shared = newShared()
	d.questions = d.newQuestions()
	d.small = semaphore.NewWeighted(maxSmall)
	var stocked []string
	for _, dir := range dirs {
		if entries, _ := d.Dest.List(ctx, dir, nil); len(entries) > 0 { // what cannot be listed supplies nothing
			stocked = append(stocked, cmp.Or(dir, "."))
		}
	}
	if len(stocked) > 0 {
		if top, _, err := d.Dest.Folder(""); err == nil { // it stays in use until the Dest is closed
			d.store = local.NewStore(top, stocked)
		}
	}
	return d
}

// Same implements mirror.Carrier.
func (d *Download) Same(ctx context.Context, src, dst mirror.File) (bool, error) {
	return d.same(ctx, files.NewReading(d.session, src), func() (*os.File, fs.FileInfo, error) { return d.Dest.Open(dst.Path) })
}

// A download is one file on its way.
type download struct {
	*Download
	*mirror.Transfer
	part *local.Partial
	old  *transfer.Version // or nil
	have transfer.Holdings // or nil

	whole []byte // all of a small source as it was listed, or nil
}

// Carry implements mirror.Carrier.
func (d *Download) Carry(ctx context.Context, t *mirror.Transfer) (mirror.Carried, error) {
	f := &download{Download: d, Transfer: t}
	like := t.Twin
	if t.Dst.Mode.IsRegular() {
		like = t.Dst
	} else if !like.Exists() && d.shared == nil {
		like = d.sibling(t)
	}
	if f.isAskedWhole(like) {
		if err := d.small.Acquire(ctx, t.Src.Size); err != nil {
			return mirror.Carried{}, err
		}
		defer d.small.Release(t.Src.Size)
		f.whole = f.readSmall(ctx)
	}
	if err := d.open.Acquire(ctx, 1); err != nil {
		return mirror.Carried{}, err
	}
	defer d.open.Release(1)
	if f.whole == nil && like.Size > t.Src.Size/1000 { // a smaller one cannot pay for the list of chunks
		if old, info, err := d.Dest.Open(like.Path); err == nil {
			defer old.Close()
			f.old = &transfer.Version{Size: info.Size(), Data: old}
		}
	}
	switch {
	case f.whole != nil:
	case f.old == nil && d.store != nil:
		f.have = d.store.For(ctx, path.Base(t.Dst.Path), t.Src.Size)
	case f.old != nil && max(f.old.Size, t.Src.Size) > files.Step: // a Fetch looks by itself at the old bytes near each range
		f.have = local.ChunksOf(ctx, f.old)
	}
	return d.land(ctx, t, func(part *local.Partial) (int64, record.Time, error) {
		f.part = part
		version, err := f.fetch(ctx)
		return version.Size, version.MTime, err
	})
}

// fetch fills f.part with a version of the source, which it describes.
func (f *download) fetch(ctx context.Context) (version record.Attr, _ error) {
	if f.whole == nil {
		f.whole = f.confirmOld(ctx)
	}
	if f.whole != nil {
		return f.Src.Attr, errors.Join(f.part.Begin(f.Src.Size), f.part.Fill(f.whole, 0))
	}
	if f.InPlace && f.Dst.Mode.IsRegular() { // the old bytes must not be touched for a source that cannot be read
		if err := f.session.Call(ctx, lbfsproto.Urgent, &record.Stat{File: record.Ref{Path: f.Src.Path}, Read: true}); err != nil {
			return version, mirror.OfSource(err)
		}
	}
	err := files.Steadily(ctx, f.session, f.Src, func(r *files.Reading) error {
		version = r.Attr
		if err := f.part.Begin(r.Size); err != nil {
			return err
		}
		if r.Growing {
			return f.fillGrowing(ctx, r)
		}
		r.Old = f.old
		r.Have = f.have
		return f.fill(ctx, &r.Fetch)
	})
	if _, remote := errors.AsType[linux.Errno](err); remote {
		return version, mirror.OfSource(err)
	}
	return version, err
}

func (f *download) isShared(size int64) bool {
	return f.shared != nil && size >= minShared && f.session.Extended()
}

// fill fetches all of a file, several ranges at a time.
func (f *download) fill(ctx context.Context, fetch *transfer.Fetch) error {
	size, copies := int64(files.Step), int64(1)
	if f.old != nil && f.old.Size > files.Step { // longer ranges find what has moved further, and the old bytes take memory too
		size, copies = transfer.SegmentSize, 2
	} else if f.old == nil && f.have == nil && fetch.Dense && !f.isShared(fetch.Size) {
		size = shortStep
	}
	var mu sync.Mutex
	var holeEnd int64 // the file is zeros from a range already begun up to here; guarded by mu
	g, fetching := errgroup.WithContext(ctx)
	for off := int64(0); off < fetch.Size; {
		mu.Lock()
		hole := record.Range{Off: off, Len: holeEnd/size*size - off}
		mu.Unlock()
		if hole.Len > 0 && !f.part.Holds(hole) {
			f.Progress(hole.Len)
			off = hole.End()
			continue
		}
		r := record.Range{Off: off, Len: min(size, fetch.Size-off)}
		if long := (record.Range{Off: off, Len: min(files.Step, fetch.Size-off)}); size < files.Step && f.part.Holds(long) {
			r = long
		}
		off = r.End()
		if f.memory.Acquire(fetching, copies*r.Len) != nil {
			break
		}
		g.Go(func() error {
			defer f.memory.Release(copies * r.Len)
			hole, err := f.fillRange(fetching, *fetch, r)
			f.Progress(r.Len)
			mu.Lock()
			defer mu.Unlock()
			holeEnd = max(holeEnd, r.Off+min(hole, fetch.Size-r.Off))
			return err
		})
	}
	if err := g.Wait(); err != nil {
		return err
	}
	return ctx.Err()
}

// fillRange returns the length of the hole at r's start, if r is in one.
func (f *download) fillRange(ctx context.Context, fetch transfer.Fetch, r record.Range) (int64, error) {
	if f.part.Holds(r) {
		fetch.Old = &transfer.Version{Size: fetch.Size, Data: f.part}
		fetch.Learned = nil
	}
	var got transfer.Fetched
	if f.isShared(fetch.Size) {
		claimant := f.shared.join(ctx, f, r, fetch.Have)
		defer func() { claimant.finish(got.Chunks) }()
		fetch.Have = claimant
	}
	buf, giveBack := transfer.Borrow(r.Len)
	defer giveBack()
	got, err := fetch.Range(ctx, lbfsproto.Bulk, buf, r.Off)
	if err != nil {
		return 0, err
	}
	return got.Hole, f.part.Fill(buf, r.Off)
}

// fillGrowing fetches the start of a file that is being appended to. What is
// here of it already is at the same offsets.
func (f *download) fillGrowing(ctx context.Context, file *files.Reading) error {
	var kept int64
	if f.old != nil {
		kept = min(f.old.Size, file.Size)
	}
	ranges := record.Cut([]record.Range{{Len: kept}, {Off: kept, Len: file.Size - kept}}, files.Step)
	err := f.eachRange(ctx, ranges, 1, func(ctx context.Context, r record.Range) error {
		var here []io.ReaderAt
		if r.End() <= kept {
			here = append(here, f.old.Data)
		}
		if f.part.Holds(r) {
			here = append(here, f.part)
		}
		buf, giveBack := transfer.Borrow(r.Len)
		defer giveBack()
		if err := takeLoose(ctx, file, buf, r.Off, here); err != nil {
			return err
		}
		f.Progress(r.Len)
		return f.part.Fill(buf, r.Off)
	})
	if err != nil {
		return err
	}
	return f.verify(ctx, file, f.part)
}

// takeLoose fills buf with what the file has at off, from the first of here that has the same.
func takeLoose(ctx context.Context, file *files.Reading, buf []byte, off int64, here []io.ReaderAt) error {
	for _, candidate := range here {
		if _, err := candidate.ReadAt(buf, off); err != nil || !file.Session.Extended() {
			continue
		}
		if same, err := file.Has(ctx, buf, off); same || err != nil {
			return err
		}
	}
	return file.Loose(ctx, buf, off)
}

// ReadAt reads what has arrived, before the file has its name or after.
func (f *download) ReadAt(p []byte, off int64) (int, error) {
	if n, err := f.part.ReadAt(p, off); !errors.Is(err, os.ErrClosed) {
		return n, err
	}
	file, _, err := f.Dest.Open(f.Dst.Path)
	if err != nil {
		return 0, err
	}
	defer file.Close()
	return file.ReadAt(p, off)
}

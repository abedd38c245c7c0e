//go:build linux

package tree

import (
	"context"
	"errors"
	"slices"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/cli9p/internal/store"
	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

var (
	errMoving   = errors.New("the file is being written on the server")
	errUncached = errors.New("the cache has no room")

	errReplaced error = &record.Error{Errno: linux.ESTALE, Text: "the version that was opened is gone from the server"}
)

// A base is the server's version of an open file, and the fetches that are filling its copy.
type base struct {
	attr    record.Attr
	version uint64
	blob    *store.Blob
	flights []*flight
	ctx     context.Context
	cancel  context.CancelFunc
}

// leastAhead is the smallest piece that is fetched ahead. A changed file costs
// least in large ones, since moved bytes are looked for only around each.
func (b *base) leastAhead() int64 {
	if b.blob.Follows() {
		return transfer.SegmentSize
	}
	return 256 << 10
}

type flight struct {
	record.Range
	done chan struct{}
	err  error
}

// currentBase returns the base for the node's attributes.
func (f *file) currentBase() *base {
	if b := f.base; b == nil || b.version != f.version || b.attr.Stamp() != f.attr.Stamp() {
		blob := f.t.store.Get(&f.attr, f.path())
		f.dropBase()
		f.base = &base{attr: f.attr, version: f.version, blob: blob}
		f.base.ctx, f.base.cancel = context.WithCancel(f.t.ctx)
	}
	return f.base
}

func (f *file) dropBase() {
	if b := f.base; b != nil {
		f.unsure = f.unsure || len(b.flights) > 0
		b.cancel()
		b.blob.Release()
		f.base = nil
	}
}

// ReadAt reads the file as this client sees it. It is short only at the end.
func (h *Handle) ReadAt(ctx context.Context, p []byte, off int64) (int, error) {
	f, t := h.f, h.f.t
	_, _, room := t.store.Usage()
	t.mu.Lock()
	ahead := h.advance(record.Range{Off: off, Len: int64(len(p))}, f.attr.Size, f.currentBase().leastAhead(), min(maxAhead, room/4))
	if h.streams {
		h.streams = !t.streamed(f.Node, h.forward.run)
	}
	t.mu.Unlock()
	return lens{file: f}.read(ctx, p, off, ahead)
}

// A lens shows a file with all its drafts, or to the goroutine that is sending the first, with that alone.
type lens struct {
	*file
	sent bool
}

func (f lens) layers() []*draft {
	if f.sent {
		return f.drafts[:1]
	}
	return f.drafts
}

// kept returns how much of the base can show through the drafts.
func (f lens) kept() int64 {
	n := f.attr.Size
	for _, d := range f.layers() {
		n = d.keepOf(n)
	}
	return n
}

func (f lens) read(ctx context.Context, p []byte, off int64, ahead record.Range) (int, error) {
	for try := 0; ; try++ {
		n, missing, err := f.readLocal(p, off)
		if err != nil {
			return 0, err
		}
		var want record.Range
		if len(missing) > 0 {
			want = record.Range{Off: missing[0].Off, Len: missing[len(missing)-1].End() - missing[0].Off}
		} else if ahead.Len == 0 {
			return n, nil
		}
		err = f.ensure(ctx, lbfsproto.Urgent, want, ahead)
		switch ahead = (record.Range{}); {
		case len(missing) == 0:
			return n, nil
		case errors.Is(err, errUncached) || try >= 2 && (err == nil || errors.Is(err, errMoving)):
			return f.readThrough(ctx, p[:n], off, missing)
		case err != nil && !errors.Is(err, errMoving):
			return 0, err
		}
	}
}

// readLocal fills p from the drafts and the cache, and returns what the cache lacks of the base.
func (f lens) readLocal(p []byte, off int64) (n int, missing []record.Range, err error) {
	f.io.RLock()
	defer f.io.RUnlock()
	f.t.mu.Lock()
	drafts, sizes := slices.Clone(f.layers()), f.sizes()
	want := record.Range{Off: off, Len: int64(len(p))}.Clip(record.Range{Len: sizes[len(drafts)]})
	blob := f.currentBase().blob.Hold()
	f.t.mu.Unlock()
	defer blob.Release()

	left := record.Extend(nil, want)
	for i, d := range slices.Backward(drafts) {
		if left, err = d.read(p, off, left, sizes[i]); err != nil {
			return 0, nil, err
		}
	}
	for _, r := range left {
		if _, err := blob.ReadAt(r.In(p, off), r.Off); err != nil {
			missing = append(missing, r)
		}
	}
	return int(want.Len), missing, nil
}

// ensure fetches the blocks of the base that want touches, and starts on those of ahead.
func (f lens) ensure(ctx context.Context, lane lbfsproto.Lane, want, ahead record.Range) error {
	t := f.t
	t.mu.Lock()
	b := f.currentBase()
	visible := record.Range{Len: f.kept()}
	want, ahead = want.Clip(visible), ahead.Clip(visible)
	f.launch(b, lane, want, transfer.SegmentSize)
	f.launch(b, lbfsproto.Bulk, ahead, min(transfer.SegmentSize, max(ahead.Len/4, b.leastAhead())))
	flights := slices.DeleteFunc(slices.Clone(b.flights), func(k *flight) bool { return k.Clip(want).Len == 0 })
	t.mu.Unlock()
	for _, k := range flights {
		if err := wait(ctx, k.done); err != nil {
			return err
		}
		switch {
		case errors.Is(k.err, transfer.ErrChanged):
			return f.catchUp(ctx, b)
		case k.err != nil && b.ctx.Err() != nil && t.ctx.Err() == nil: // the base has moved on
			return errMoving
		case k.err != nil:
			return k.err
		}
	}
	return nil
}

// launch starts flights of up to size bytes for what r lacks and no flight has.
func (f *file) launch(b *base, lane lbfsproto.Lane, r record.Range, size int64) {
	if r.Len == 0 || b != f.base {
		return
	}
	var flying []record.Range
	for _, k := range b.flights {
		flying = append(flying, k.Range)
	}
	flying, size = record.Union(flying), size-size%store.BlockSize
	for _, m := range b.blob.Missing(r) {
		for _, rest := range record.Without(m, flying) {
			for ; rest.Len > 0; rest = (record.Range{Off: rest.Off + size, Len: rest.Len - size}) {
				k := &flight{Range: record.Range{Off: rest.Off, Len: min(rest.Len, size)}, done: make(chan struct{})}
				if k.Len > 2*smallFile && lane == lbfsproto.Urgent {
					lane = lbfsproto.Bulk
				}
				blob, era, lane := b.blob.Hold(), b.blob.Era(), lane
				b.flights = append(b.flights, k)
				if !f.t.spawn(func() { f.fly(b, k, lane, blob, era) }) {
					k.err = linux.ESHUTDOWN
					close(k.done)
					blob.Release()
				}
			}
		}
	}
}

func (f *file) fly(b *base, k *flight, lane lbfsproto.Lane, blob *store.Blob, era uint64) {
	t := f.t
	defer blob.Release()
	shelf := t.store.Shelf()
	defer shelf.Close()
	buf, giveBack := transfer.Borrow(k.Len)
	defer giveBack()
	var ref record.Ref
	k.err = f.wherever(b.ctx, func() error {
		t.mu.Lock()
		ref = f.ref()
		t.mu.Unlock()
		fetch := transfer.Fetch{Session: t.session, File: ref, Stamp: b.attr.Stamp(), Size: b.attr.Size, Old: shelf.Before(blob), Have: shelf, Learned: blob.Learned()}
		got, err := fetch.Range(b.ctx, lane, buf, k.Off)
		if err != nil {
			return err
		}
		t.Fetched.Add(k.Len)
		if blob.Fill(era, buf, k.Off, got.Chunks) != nil {
			return errUncached
		}
		return nil
	})
	t.mu.Lock()
	defer t.mu.Unlock()
	f.pinned = f.pinned || k.err == nil && ref.Pin != 0
	b.flights = slices.DeleteFunc(b.flights, func(other *flight) bool { return other == k })
	close(k.done)
}

// catchUp finds out why the server does not have the base b. If the file has
// only been appended to, or written in place by a program on the server, its
// reader sees that, as on a local disk. It returns errMoving if so.
func (f lens) catchUp(ctx context.Context, b *base) error {
	if f.sent {
		return errReplaced
	}
	t := f.t
	t.mu.Lock()
	var own []*change
	for _, c := range t.changes {
		if slices.Contains(c.keys, key{f.id.Ino, ownAttrs}) {
			own = append(own, c)
		}
	}
	t.mu.Unlock()
	for _, c := range own {
		if err := wait(ctx, c.done); err != nil {
			return err
		}
	}
	var r *record.Stat
	result := errMoving
	err := f.ask(ctx, lbfsproto.Urgent, func() []record.Record {
		r = &record.Stat{File: f.ref(), Latest: f.follows() && !f.isDirty() || f.shared}
		return []record.Record{r}
	}, func(ticket) {
		switch {
		case f.version != b.version || f.attr.Stamp() != b.attr.Stamp(): // that has been seen to
		case t.busy[key{f.id.Ino, ownAttrs}]: // it may be this client's doing
		case !r.Latest && f.isRewrittenIn(&r.Reply):
			f.leased, result = 0, errReplaced
		default:
			f.leased = 0
			f.follow(&r.Reply)
		}
	})
	if err != nil {
		return err
	}
	t.watching().Drop([]Stale{{Node: f.Node}})
	return result
}

// readThrough fills the missing parts of p from the server, past the cache.
func (f lens) readThrough(ctx context.Context, p []byte, off int64, missing []record.Range) (int, error) {
	t := f.t
	t.mu.Lock()
	fetch := transfer.Fetch{Session: t.session, File: f.ref(), Stamp: f.attr.Stamp(), Size: f.attr.Size}
	moving := f.pinned && !f.sent // only a pin keeps others' commits out
	t.mu.Unlock()
	for _, r := range record.Cut(missing, record.MaxData) {
		var err error
		n := int(r.Len)
		if moving {
			n, err = fetch.Raw(ctx, r.In(p, off), r.Off)
		} else if _, err = fetch.Range(ctx, lbfsproto.Urgent, r.In(p, off), r.Off); errors.Is(err, transfer.ErrChanged) && !f.sent {
			t.mu.Lock()
			if f.pin == 0 {
				f.pin = t.session.NewPin()
			}
			t.mu.Unlock()
			if err = f.secure(ctx); err == nil {
				return f.readPinned(ctx, p, off)
			}
		}
		if t.Fetched.Add(int64(n)); err != nil {
			return 0, err
		} else if int64(n) < r.Len {
			return int(r.Off-off) + n, nil
		}
	}
	return len(p), nil
}

func (f lens) readPinned(ctx context.Context, p []byte, off int64) (int, error) {
	f.t.mu.Lock()
	pinned := f.pinned
	if f.t.mu.Unlock(); !pinned {
		return 0, errReplaced
	}
	return f.read(ctx, p, off, record.Range{})
}

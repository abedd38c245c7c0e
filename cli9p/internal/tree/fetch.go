//go:build linux

package tree

import (
	"context"
	"slices"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/cli9p/internal/store"
	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A baseCopy is the cache's copy of an open file's base, and the fetches that are filling it.
type baseCopy struct {
	attr    record.Attr
	version uint64
	blob    *store.Blob
	fetches []*fetch
	extents extentMap       // the part that was last asked about
	ctx     context.Context // ends when the file moves on to another base
	cancel  context.CancelFunc
}

// leastAhead is the smallest piece that is fetched ahead. A changed file costs
// least in large ones, since moved bytes are looked for only around each.
func (b *baseCopy) leastAhead() int64 {
	if b.blob.Follows() {
		return transfer.SegmentSize
	}
	return 256 << 10
}

type fetch struct {
	record.Range
	done chan struct{}
	err  error // set before done is closed
}

// currentBase returns the copy of the node's base.
func (f *file) currentBase() *baseCopy {
	if b := f.copy; b == nil || b.version != f.version || b.attr.Stamp() != f.base.Stamp() {
		blob := f.t.store.Get(&f.base, f.path())
		f.dropBase()
		f.copy = &baseCopy{attr: f.base, version: f.version, blob: blob}
		f.copy.ctx, f.copy.cancel = context.WithCancel(f.t.ctx)
	}
	return f.copy
}

// holdBlob returns the copy's bytes, for the caller to release; or nil if the base is empty.
func (f *file) holdBlob() *store.Blob {
	if f.base.Size == 0 {
		return nil
	}
	return f.currentBase().blob.Hold()
}

func (f *file) dropBase() {
	if b := f.copy; b != nil {
		f.unsure = f.unsure || len(b.fetches) > 0
		b.cancel()
		b.blob.Release()
		f.copy = nil
	}
}

// launch starts fetches of up to size bytes for what r lacks and no fetch has.
func (f *file) launch(b *baseCopy, lane lbfsproto.Lane, r record.Range, size int64) {
	if r.Len == 0 {
		return
	}
	var coming []record.Range
	for _, k := range b.fetches {
		coming = append(coming, k.Range)
	}
	coming = record.Union(coming)
	size -= size % store.BlockSize
	for _, missing := range b.blob.Missing(r) {
		for _, rest := range record.Without(missing, coming) {
			for off := rest.Off; off < rest.End(); off += size {
				part := rest.Clip(record.Range{Off: off, Len: size})
				if part.Len > 2*smallFile && lane == lbfsproto.Urgent {
					lane = lbfsproto.Bulk
				}
				f.startFetch(b, lane, part)
			}
		}
	}
}

func (f *file) startFetch(b *baseCopy, lane lbfsproto.Lane, r record.Range) {
	t := f.t
	k := &fetch{Range: r, done: make(chan struct{})}
	blob, era := b.blob.Hold(), b.blob.Era()
	b.fetches = append(b.fetches, k)
	started := t.spawn(func() {
		defer blob.Release()
		pinned, err := f.fetch(b.ctx, b, lane, r, era)
		t.mu.Lock()
		defer t.mu.Unlock()
		f.pinned = f.pinned || pinned
		b.fetches = slices.DeleteFunc(b.fetches, func(other *fetch) bool { return other == k })
		k.err = err
		close(k.done)
	})
	if !started {
		k.err = linux.ESHUTDOWN
		close(k.done)
		blob.Release()
	}
}

// fetch fills a range of b's blob, as it was in era, and reports whether that has made the file's pin.
func (f *file) fetch(ctx context.Context, b *baseCopy, lane lbfsproto.Lane, r record.Range, era uint64) (pinned bool, _ error) {
	t := f.t
	shelf := t.store.Shelf()
	defer shelf.Close()
	buf, giveBack := transfer.Borrow(r.Len)
	defer giveBack()
	err := f.wherever(ctx, func(ref record.Ref) error {
		fetch := transfer.Fetch{
			Session: t.session, File: ref, Stamp: b.attr.Stamp(), Size: b.attr.Size,
			Old: shelf.Before(b.blob), Have: shelf, Learned: b.blob.Learned(),
		}
		got, err := fetch.Range(ctx, lane, buf, r.Off)
		if err != nil {
			return err
		}
		t.Fetched.Add(r.Len)
		if b.blob.Fill(era, buf, r.Off, got.Chunks) != nil {
			return errUncached
		}
		pinned = ref.Pin != 0
		return nil
	})
	return pinned, err
}

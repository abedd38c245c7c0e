//go:build linux

package tree

import (
	"context"
	"errors"
	"io"
	"slices"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/cli9p/internal/changelog"
	"github.com/lbfs9p/lbfs/cli9p/internal/draft"
	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const maxAhead = 24 << 20

var (
	errMoving   = errors.New("the file is being written on the server")
	errUncached = errors.New("the cache has no room")

	errReplaced error = &record.Error{Errno: linux.ESTALE, Text: "the version that was opened is gone from the server"}
)

// ReadAt reads the file as this client sees it. It is short only at the end.
func (h *Handle) ReadAt(ctx context.Context, p []byte, off int64) (int, error) {
	f, t := h.f, h.f.t
	_, _, room := t.store.Usage()
	var ahead record.Range
	t.mu.Lock()
	if f.base.Size > 0 {
		ahead = h.reader.Advance(record.Range{Off: off, Len: int64(len(p))}, f.base.Size, f.currentBase().leastAhead(), min(maxAhead, room/4))
	}
	jumped := h.reader.HasJumped() && ahead.Len == 0
	streams, run, server := h.streams, h.reader.Run(), f.server
	t.mu.Unlock()
	if streams && t.ahead.streamed(server, run) {
		t.mu.Lock()
		h.streams = false
		t.mu.Unlock()
	}
	if jumped {
		if n, done, err := f.readStray(ctx, p, off); done {
			return n, err
		}
	}
	return versionReader{file: f}.read(ctx, p, off, ahead)
}

// readStray fetches no more than p, past the cache, if whole blocks would be
// wasted on this read. It takes t.mu.
func (f *file) readStray(ctx context.Context, p []byte, off int64) (n int, done bool, _ error) {
	t := f.t
	t.mu.Lock()
	base, isClean := f.base, !f.isDirty()
	blob := f.holdBlob()
	t.mu.Unlock()
	if blob == nil {
		return 0, false, nil
	}
	defer blob.Release()
	want := record.Range{Off: off, Len: int64(len(p))}.Clip(record.Range{Len: base.Size})
	// A block of a changed file mostly comes from the old one.
	if !isClean || want.Len == 0 || len(blob.Missing(want)) == 0 || blob.Follows() || !t.ahead.scatter.IsStray(base.Stamp(), base.Size, want) {
		return 0, false, nil
	}
	err := f.wherever(ctx, func(ref record.Ref) error {
		fetch := transfer.Fetch{Session: t.session, File: ref, Stamp: base.Stamp(), Size: base.Size, Dense: true}
		_, err := fetch.Range(ctx, lbfsproto.Urgent, p[:want.Len], off)
		return err
	})
	if err != nil {
		return 0, !errors.Is(err, linux.ESTALE), err // the usual way finds out what has become of the version
	}
	t.Fetched.Add(want.Len)
	return int(want.Len), true, nil
}

// A versionReader reads a file with all its drafts, or only with those up to top, which are being sent.
type versionReader struct {
	*file
	top *draft.Draft // or nil
}

// layers needs f.io too.
func (v versionReader) layers() draft.Stack {
	if v.top != nil {
		return v.drafts[:slices.Index(v.drafts, v.top)+1]
	}
	return v.drafts
}

func (v versionReader) read(ctx context.Context, p []byte, off int64, ahead record.Range) (int, error) {
	for try := 0; ; try++ {
		n, missing, err := v.readLocal(p, off)
		if err != nil {
			return 0, err
		}
		if len(missing) == 0 {
			if ahead.Len > 0 {
				_ = v.ensure(ctx, lbfsproto.Urgent, record.Range{}, ahead) // it waits for nothing
			}
			return n, nil
		}
		want := record.Range{Off: missing[0].Off, Len: missing[len(missing)-1].End() - missing[0].Off}
		err = v.ensure(ctx, lbfsproto.Urgent, want, ahead)
		ahead = record.Range{}
		switch {
		case errors.Is(err, errUncached) || try >= 2 && (err == nil || errors.Is(err, errMoving)):
			return v.readThrough(ctx, p[:n], off, missing)
		case err != nil && !errors.Is(err, errMoving):
			return 0, err
		}
	}
}

// readLocal fills p from the drafts and the cache, and returns what the cache lacks of the base. It takes f.io and t.mu.
func (v versionReader) readLocal(p []byte, off int64) (n int, missing []record.Range, _ error) {
	t := v.t
	v.io.RLock()
	defer v.io.RUnlock()
	t.mu.Lock()
	drafts, below := v.layers(), v.base.Size
	blob := v.holdBlob()
	t.mu.Unlock()
	if blob != nil {
		defer blob.Release()
	}
	want := record.Range{Off: off, Len: int64(len(p))}.Clip(record.Range{Len: drafts.SizeOver(below)})
	rest, err := drafts.Read(p[:want.Len], off, below)
	if err != nil {
		return 0, nil, &record.Error{Errno: linux.EIO, Text: "reading unsent changes from the cache: " + err.Error()}
	}
	for _, r := range rest {
		if _, err := blob.ReadAt(r.In(p, off), r.Off); err != nil {
			missing = append(missing, r)
		}
	}
	return int(want.Len), missing, nil
}

// ensure fetches the blocks of the base that want touches, and starts on those of ahead.
func (v versionReader) ensure(ctx context.Context, lane lbfsproto.Lane, want, ahead record.Range) error {
	t := v.t
	v.io.RLock()
	t.mu.Lock()
	b := v.currentBase()
	visible := record.Range{Len: v.layers().KeepOf(v.base.Size)}
	want = want.Clip(visible)
	ahead = ahead.Clip(visible)
	v.launch(b, lane, want, transfer.SegmentSize)
	v.launch(b, lbfsproto.Bulk, ahead, min(transfer.SegmentSize, max(ahead.Len/4, b.leastAhead())))
	fetches := slices.DeleteFunc(slices.Clone(b.fetches), func(k *fetch) bool { return k.Clip(want).Len == 0 })
	t.mu.Unlock()
	v.io.RUnlock()
	for _, k := range fetches {
		if err := wait(ctx, k.done); err != nil {
			return err
		}
		switch {
		case errors.Is(k.err, transfer.ErrChanged):
			return v.catchUp(ctx, b)
		case k.err != nil && b.ctx.Err() != nil && t.ctx.Err() == nil: // the base has moved on
			return errMoving
		case k.err != nil:
			return k.err
		}
	}
	return nil
}

// catchUp finds out why the server does not have the base b. If the file has
// only been appended to, or written in place by a program on the server, its
// reader sees that, as on a local disk. It returns errMoving if so.
func (v versionReader) catchUp(ctx context.Context, b *baseCopy) error {
	if v.top != nil {
		return errReplaced
	}
	t := v.t
	if _, err := v.awaitOwnChanges(ctx); err != nil {
		return err
	}
	var r *record.Stat
	err := v.ask(ctx, func(ref record.Ref) record.Record {
		r = &record.Stat{File: ref, Latest: v.follows() && !v.isDirty() || v.shared}
		return r
	})
	if err != nil {
		return err
	}
	if waited, err := v.awaitOwnChanges(ctx); err != nil {
		return err
	} else if waited { // it may have been this client's doing
		return errMoving
	}
	v.io.Lock()
	t.mu.Lock()
	result, run := errMoving, t.server.Load().Run
	switch {
	case v.version != b.version || v.base.Stamp() != b.attr.Stamp(): // that has been seen to
	case !r.Latest && v.isRewrittenIn(&r.Reply, run):
		v.server.Doubt()
		result = errReplaced
	default:
		v.server.Doubt()
		v.follow(&r.Reply, run, false)
	}
	watcher := t.watcher
	t.mu.Unlock()
	v.io.Unlock()
	watcher.Drop([]Stale{{Node: v.Node}})
	return result
}

// awaitOwnChanges waits for the answers to the changes of f that are on their way, and reports whether there were any.
func (f *file) awaitOwnChanges(ctx context.Context) (waited bool, _ error) {
	f.t.mu.Lock()
	logged := f.logged
	f.t.mu.Unlock()
	if logged == nil {
		return false, nil
	}
	return f.t.log.AwaitLanding(ctx, func(c *changelog.Change) bool { return c.File == logged || c.Victim == logged })
}

// readThrough fills the missing parts of p from the server, past the cache.
func (v versionReader) readThrough(ctx context.Context, p []byte, off int64, missing []record.Range) (int, error) {
	t := v.t
	t.mu.Lock()
	fetch := transfer.Fetch{Session: t.session, File: v.ref(), Stamp: v.base.Stamp(), Size: v.base.Size}
	mayMove := v.pinned && v.top == nil // only a pin keeps others' commits out
	t.mu.Unlock()
	for _, r := range record.Cut(missing, record.MaxData) {
		var err error
		n := int(r.Len)
		if mayMove {
			n, err = fetch.Raw(ctx, r.In(p, off), r.Off)
		} else {
			_, err = fetch.Range(ctx, lbfsproto.Urgent, r.In(p, off), r.Off)
		}
		if errors.Is(err, transfer.ErrChanged) && v.top == nil {
			return v.readPinned(ctx, p, off)
		}
		if err != nil {
			return 0, err
		}
		t.Fetched.Add(int64(n))
		if int64(n) < r.Len {
			return int(r.Off-off) + n, nil
		}
	}
	return len(p), nil
}

// readPinned pins a file that does not hold still, and reads it again.
func (v versionReader) readPinned(ctx context.Context, p []byte, off int64) (int, error) {
	t := v.t
	t.mu.Lock()
	v.takePin()
	t.mu.Unlock()
	if err := v.secure(ctx); err != nil {
		return 0, err
	}
	t.mu.Lock()
	pinned := v.pinned
	t.mu.Unlock()
	if !pinned {
		return 0, errReplaced
	}
	return v.read(ctx, p, off, record.Range{})
}

// bind returns v as an io.ReaderAt.
func (v versionReader) bind(ctx context.Context) io.ReaderAt { return boundReader{ctx, v} }

type boundReader struct {
	ctx     context.Context
	version versionReader
}

func (r boundReader) ReadAt(p []byte, off int64) (int, error) {
	n, err := r.version.read(r.ctx, p, off, record.Range{})
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

//go:build linux

package tree

import (
	"context"
	"errors"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// An extentMap says where a base has data, within one span.
type extentMap struct {
	span record.Range
	data []record.Range
}

// nextData returns the first run of bytes from off on that are not in a hole. It
// is empty at the file's end if there are none. It may stop short of the next hole.
func (h *Handle) nextData(ctx context.Context, off int64) (record.Range, error) {
	f := h.f
	for {
		data, end, ok := f.knownData(off)
		switch {
		case !ok:
			if err := f.mapBase(ctx, off); err != nil {
				return record.Range{}, err
			}
		case len(data) > 0:
			return data[0], nil
		case end <= off:
			return record.Range{Off: end}, nil
		default:
			off = end
		}
	}
}

// knownData returns the parts of the file from off up to some end that are not
// holes, unless the base must first be mapped there. It takes f.io and t.mu.
func (f *file) knownData(off int64) (data []record.Range, end int64, ok bool) {
	f.io.RLock()
	defer f.io.RUnlock()
	f.t.mu.Lock()
	defer f.t.mu.Unlock()
	end = f.size
	if kept := f.drafts.KeepOf(f.base.Size); off < kept {
		m := f.currentBase().extents
		if off < m.span.Off || off >= m.span.End() {
			return nil, 0, false
		}
		end = min(kept, m.span.End())
		data = record.Overlap(record.Range{Off: off, Len: end - off}, m.data)
	}
	return record.Overlap(record.Range{Off: off, Len: max(0, end-off)}, f.drafts.DataOver(data, f.base.Size)), end, true
}

// mapBase asks where the base has data, from off on. If the server no longer
// has that version, all of it counts as data. It takes t.mu.
func (f *file) mapBase(ctx context.Context, off int64) error {
	t := f.t
	t.mu.Lock()
	b := f.currentBase()
	t.mu.Unlock()
	fetch := transfer.Fetch{Session: t.session, Stamp: b.attr.Stamp(), Size: b.attr.Size, Dense: b.attr.Blocks*512 >= b.attr.Size}
	var data []record.Range
	var end int64
	err := f.wherever(ctx, func(ref record.Ref) (err error) {
		fetch.File = ref
		data, end, err = fetch.Extents(ctx, off)
		return err
	})
	if errors.Is(err, linux.ESTALE) {
		data, end = []record.Range{{Len: b.attr.Size}}, b.attr.Size
	} else if err != nil {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	b.extents = extentMap{record.Range{Off: off, Len: end - off}, data}
	return nil
}

// SeekData is lseek with SEEK_DATA.
func (h *Handle) SeekData(ctx context.Context, off int64) (int64, error) {
	if off < 0 {
		return 0, linux.ENXIO
	}
	data, err := h.nextData(ctx, off)
	if err == nil && data.Len == 0 {
		err = linux.ENXIO
	}
	return data.Off, err
}

// SeekHole is lseek with SEEK_HOLE.
func (h *Handle) SeekHole(ctx context.Context, off int64) (int64, error) {
	if off < 0 || off >= h.f.KnownAttr().Size {
		return 0, linux.ENXIO
	}
	for {
		data, err := h.nextData(ctx, off)
		if err != nil || data.Off > off || data.Len == 0 {
			return off, err
		}
		off = data.End()
	}
}

// Punch makes a range of the file a hole. Like a write, that stays in the cache until a flush.
func (h *Handle) Punch(ctx context.Context, r record.Range) error {
	// What is a hole already costs nothing. All is found first, so that a failure to ask changes nothing.
	var doomed []record.Range
	for off := r.Off; off < r.End(); {
		data, err := h.nextData(ctx, off)
		if err != nil {
			return err
		}
		if data.Len == 0 {
			break
		}
		doomed = record.Extend(doomed, data.Clip(r))
		off = data.End()
	}
	for _, part := range doomed {
		if err := h.zero(part); err != nil {
			return err
		}
	}
	if h.mode.Sync {
		return h.Sync(ctx)
	}
	return nil
}

func (h *Handle) zero(r record.Range) error {
	f, t := h.f, h.f.t
	f.io.Lock()
	defer f.io.Unlock()
	w, err := h.draftFor(false)
	if err != nil {
		return err
	}
	t.mu.Lock()
	r = r.Clip(record.Range{Len: f.size})
	t.mu.Unlock()
	before := w.Bytes()
	err = w.Punch(r)

	t.mu.Lock()
	defer t.mu.Unlock()
	f.wrote(w)
	f.unsentBytes += w.Bytes() - before
	w.endsLine = false
	return err
}

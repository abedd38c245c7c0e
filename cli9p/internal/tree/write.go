//go:build linux

package tree

import (
	"context"
	"math"
	"sync"
	"time"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/cli9p/internal/store"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// maxSize is the largest file that records can describe.
const maxSize = math.MaxInt64 >> 3

var (
	errSetAside error = &record.Error{Errno: linux.ESTALE, Text: "what was written has been kept as a conflict; see lbfs conflicts"}
	errParted   error = &record.Error{Errno: linux.ESTALE, Text: "another client has replaced or removed the file; open it again"}
)

// A draft is what has been written to a file between two commits. It lies over
// the drafts before it, and they over the base. Once it is closed, it does not
// change, so that sending it twice is the same as sending it once.
type draft struct {
	*store.Draft
	begun, written time.Time // written is zero if it only sets attributes
	lingers        bool      // a handle that lingers has written it
	late           bool      // its close has failed, so it no longer wins over what has come since
	tried          bool      // it may have been committed, with the answer lost
	recorded       bool
	since          uint64 // its number, or that of the earliest draft that it has replaced

	recording sync.Mutex // guards its record, Seq, Suspect and dropped; taken after file.io and before Tree.mu
	dropped   bool
}

func newDraft(d *store.Draft) *draft {
	return &draft{Draft: d, begun: time.Now(), since: d.Number}
}

func (f *file) newDraft() *draft {
	blank := f.blank
	if f.blank = nil; blank == nil {
		blank = f.t.store.NewDraft()
	}
	if f.open = newDraft(blank); f.isDirty() {
		f.open.After = f.drafts[len(f.drafts)-1].Number
	} else {
		f.origin = f.attr
	}
	f.drafts = append(f.drafts, f.open)
	return f.open
}

// sizeOver returns the file's size with d, given that without it.
func (d *draft) sizeOver(below int64) int64 {
	switch {
	case d.Append:
		return below + d.Size
	case d.Resized:
		return d.Size
	}
	return max(below, d.Size)
}

// keepOf returns how many of the bytes below d it leaves, apart from its extents.
func (d *draft) keepOf(below int64) int64 {
	if d.Resized {
		return min(below, d.Keep)
	}
	return below
}

// isWhole reports whether d needs nothing from below.
func (d *draft) isWhole() bool { return d.Resized && d.Keep == 0 }

// isPatch reports whether d makes sense only over what is below it.
func (d *draft) isPatch() bool { return !d.isWhole() && !d.Append }

// sizes returns the file's size under each draft, and then over all.
func (f *file) sizes() []int64 {
	sizes := append(make([]int64, 0, len(f.drafts)+1), f.attr.Size)
	for i, d := range f.drafts {
		sizes = append(sizes, d.sizeOver(sizes[i]))
	}
	return sizes
}

func (f *file) size() int64 { return f.sizes()[len(f.drafts)] }

// read fills what d decides of ranges in p, which starts at off, and returns the rest.
func (d *draft) read(p []byte, off int64, ranges []record.Range, below int64) (rest []record.Range, _ error) {
	var shift int64
	if d.Append {
		shift = below
	}
	for _, r := range ranges {
		r.Off -= shift
		for _, part := range record.Overlap(r, d.Extents) {
			if _, err := d.ReadAt(part.In(p, off-shift), part.Off); err != nil {
				return nil, &record.Error{Errno: linux.EIO, Text: "reading unsent changes from the cache: " + err.Error()}
			}
		}
		for _, part := range record.Without(r, d.Extents) {
			part.Off += shift
			clear(part.In(p, off))
			rest = record.Extend(rest, part.Clip(record.Range{Len: d.keepOf(below)}))
		}
	}
	return rest, nil
}

// draftFor returns the draft for a change of the contents. f.io and t.mu are held.
func (h *Handle) draftFor(appends bool) (*draft, error) {
	f := h.f
	switch {
	case !h.mode.Write || h.closed:
		return nil, linux.EBADF
	case f.t.closed:
		return nil, linux.ESHUTDOWN
	case f.hasLostLock():
		return nil, errLockLost
	case h.partings != f.partings:
		return nil, errParted
	}
	d := f.open
	if f.closing = false; d == nil || d.Append && !appends || len(d.Extents) >= record.MaxList-1 {
		d = f.newDraft()
	}
	if d.written.IsZero() {
		d.Append = appends
	}
	if len(f.locks) > 0 {
		d.Locked = max(1, f.t.info.Session) // a plain server has no sessions
	}
	d.written, d.lingers = time.Now(), d.lingers || h.mode.Lingers
	d.Set.HasMTime, d.Set.MTime = false, record.Time{}
	return d, nil
}

// WriteAt writes at off, or at the file's end if appends is set. The bytes stay
// in the cache until a flush.
func (h *Handle) WriteAt(ctx context.Context, p []byte, off int64, appends bool) (int, error) {
	if off < 0 || off > maxSize-int64(len(p)) {
		return 0, linux.EFBIG
	} else if len(p) == 0 {
		return 0, nil
	}
	n, err := h.write(p, off, appends)
	if err == nil && h.mode.Sync {
		err = h.Sync(ctx)
	}
	return n, err
}

func (h *Handle) write(p []byte, off int64, appends bool) (int, error) {
	f, t := h.f, h.f.t
	f.io.Lock()
	defer f.io.Unlock()
	t.mu.Lock()
	d, err := h.draftFor(appends)
	if err == nil && d.Append {
		off = d.Size
	} else if appends {
		off = f.size()
	}
	if t.mu.Unlock(); err != nil {
		return 0, err
	}
	n, err := d.Write(p, off)
	if n == 0 {
		t.log.Warn("cannot keep a write in the cache", "err", err)
		return 0, err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	d.Wrote(record.Range{Off: off, Len: int64(n)})
	return n, nil
}

// Truncate sets the file's size. That too stays in the cache until a flush, so
// the server keeps the old bytes for the new ones to reuse.
func (h *Handle) Truncate(size int64) error {
	if size < 0 || size > maxSize {
		return linux.EFBIG
	}
	f := h.f
	f.io.Lock()
	defer f.io.Unlock()
	f.t.mu.Lock()
	defer f.t.mu.Unlock()
	d, err := h.draftFor(false)
	if err != nil {
		return err
	}
	return d.Resize(f.size(), size)
}

// Truncate sets the size of a file that may not be open. If nobody is writing
// it, the change is committed.
func (n *Node) Truncate(ctx context.Context, size int64) (err error) {
	t := n.t
	t.mu.Lock()
	var h *Handle
	var waits bool
	if f := n.file; f != nil && f.writers > 0 { // the mode no longer matters
		waits = !f.closing
		h = n.newHandle(Mode{Write: true})
	}
	if t.mu.Unlock(); h == nil {
		if h, err = n.Open(ctx, Mode{Write: true}, false); err != nil {
			return err
		}
	}
	defer h.Release()
	if err := h.Truncate(size); err != nil || waits {
		return err
	}
	h.NoteClose()
	return h.Flush(ctx)
}

// IsDirty reports whether the file has changes that the server lacks.
func (h *Handle) IsDirty() bool {
	h.f.t.mu.Lock()
	defer h.f.t.mu.Unlock()
	return h.f.isDirty()
}

func (f *file) isAppending() bool {
	f.t.mu.Lock()
	defer f.t.mu.Unlock()
	return f.isDirty() && f.drafts[len(f.drafts)-1].Append && f.failure == nil
}

// isDue reports whether the open draft should be committed though the file is
// still open. A log should reach the server; half of an overwrite should not.
func (f *file) isDue(now time.Time) bool {
	d := f.open
	if d == nil || f.removed || f.sender != nil || f.failure != nil {
		return false
	}
	age, quiet := now.Sub(d.begun), now.Sub(d.written)
	below := f.sizes()[len(f.drafts)-1]
	switch {
	case d.Append:
		// The kernel splits a write at the end of a page, and the halves must go together.
		return age > time.Second && (quiet > 100*time.Millisecond || (below+d.Size)%4096 != 0)
	case d.Locked != 0:
		return false
	case d.lingers || d.written.IsZero():
		return min(age, quiet) > 2*time.Second
	case d.keepOf(below) < below || len(d.Extents) == 0 || d.Extents[0].Off < below:
		return false
	}
	const trickle = 64 << 10 // bytes a second
	return age > 2*time.Second && (quiet > 2*time.Second || float64(d.Space()) < trickle*age.Seconds())
}

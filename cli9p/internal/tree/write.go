//go:build linux

package tree

import (
	"context"
	"slices"
	"time"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p/internal/draft"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

var (
	errSetAside error = &record.Error{Errno: linux.ESTALE, Text: "what was written has been kept as a conflict; see lbfs conflicts"}
	errReopen   error = &record.Error{Errno: linux.ESTALE, Text: "the file no longer has what was written to it; open it again"}
)

// writing is the draft that a file's writes go to, until it is committed. Its
// bytes and its shape are guarded by file.io, and the rest by Tree.mu.
type writing struct {
	*draft.Draft
	set    record.Set
	ctime  record.Time
	locked record.SessionID // in which it was written under a lock of the server's, or zero

	begun, written time.Time // written is zero if it only sets attributes
	hasRiders      bool      // set has more than the time of the last write
	lingers        bool      // a handle that lingers has written it
	stranded       bool      // it lies over a version that the server does not have
	endsLine       bool      // the last byte written was a newline

	failure  error // of a write that has not been made good
	failedAt int64
}

func (f *file) beginDraft() *writing {
	if f.server != nil {
		f.inLog() // which notes the version that the draft changes
	}
	f.writing = &writing{Draft: f.t.log.Area.NewDraft(), begun: time.Now()}
	f.drafts = append(f.drafts, f.writing.Draft)
	return f.writing
}

// sizeBelow returns the file's size without the draft that is being written. It needs f.io too.
func (f *file) sizeBelow() int64 { return f.drafts[:len(f.drafts)-1].SizeOver(f.base.Size) }

// blocks guesses at the space that the file will take.
func (f *file) blocks() int64 {
	return min(f.base.Blocks+(f.unsentBytes+4095)/4096*8, (f.size+4095)/4096*8)
}

// maxSize returns the largest size that the server will let the file have.
func (n *Node) maxSize() int64 {
	if limits := n.limits(); limits != nil {
		return min(limits.MaxSize, draft.MaxSize)
	}
	return draft.MaxSize
}

// draftFor returns the draft for a change of the contents. It needs f.io, and takes t.mu.
func (h *Handle) draftFor(appends bool) (*writing, error) {
	f, t := h.f, h.f.t
	if w := f.unloggedDraft(); w != nil && (w.Append && !appends || len(w.Extents) >= record.MaxList-1) {
		if _, err := f.logSealed(w); err != nil {
			return nil, err
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	switch {
	case !h.mode.Write || h.closed:
		return nil, linux.EBADF
	case t.closed:
		return nil, linux.ESHUTDOWN
	case f.hasLostLock():
		return nil, errLockLost
	case h.timesReplaced != f.timesReplaced:
		return nil, errReopen
	}
	f.closing = false
	w := f.writing
	if w == nil {
		w = f.beginDraft()
	}
	if w.IsEmpty() {
		w.Append = appends
	}
	if f.hasServerLocks() {
		w.locked = max(1, t.server.Load().Session) // a plain server has no sessions
	}
	w.lingers = w.lingers || h.mode.Lingers
	return w, nil
}

// unloggedDraft returns f.writing. It takes t.mu.
func (f *file) unloggedDraft() *writing {
	f.t.mu.Lock()
	defer f.t.mu.Unlock()
	return f.writing
}

// wrote notes that w has been changed just now.
func (f *file) wrote(w *writing) {
	w.written = time.Now()
	w.ctime = record.TimeOf(w.written)
	w.set.HasMTime = true
	w.set.MTime = w.ctime
	f.alter(record.Set{HasMTime: true, MTime: w.ctime}, w.ctime)
	if mode := f.view().Mode; mode != disarmed(mode) && !f.t.user().IsRoot() {
		f.alter(record.Set{HasMode: true, Mode: disarmed(mode)}, w.ctime)
	}
}

// disarmed returns the mode that a file has after a write by anybody but root.
func disarmed(mode p9.FileMode) p9.FileMode {
	if mode&0o010 == 0 { // setgid then gives no rights
		return mode &^ p9.Setuid
	}
	return mode &^ setID
}

// WriteAt writes at off, or at the file's end if appends is set. The bytes stay
// in the cache until a flush.
func (h *Handle) WriteAt(ctx context.Context, p []byte, off int64, appends bool) (int, error) {
	if off < 0 {
		return 0, linux.EINVAL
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
	if appends {
		off = f.size
	}
	room := f.maxSize() - off
	t.mu.Unlock()
	if room <= 0 {
		return 0, linux.EFBIG
	}
	p = p[:min(int64(len(p)), room)]
	w, err := h.draftFor(appends)
	if err != nil {
		return 0, err
	}
	at, before := off, w.Bytes()
	if w.Append {
		at = w.Size
	}
	n, err := w.Write(p, at)

	t.mu.Lock()
	defer t.mu.Unlock()
	if err != nil {
		w.failure = err
		w.failedAt = at + int64(n)
	} else if at <= w.failedAt && w.failedAt < at+int64(n) { // the program has tried again
		w.failure = nil
	}
	if n == 0 {
		t.logger.Warn("cannot keep a write in the cache", "err", err)
		return 0, err
	}
	f.wrote(w)
	f.unsentBytes += w.Bytes() - before
	if w.Append {
		f.size += int64(n)
	} else {
		f.size = max(f.size, off+int64(n))
	}
	w.endsLine = p[n-1] == '\n'
	return n, nil
}

// Truncate sets the file's size. That too stays in the cache until a flush, so
// the server keeps the old bytes for the new ones to reuse.
func (h *Handle) Truncate(size int64) error {
	f, t := h.f, h.f.t
	f.io.Lock()
	defer f.io.Unlock()
	t.mu.Lock()
	tooLarge := size < 0 || size > f.maxSize()
	t.mu.Unlock()
	if tooLarge {
		return linux.EFBIG
	}
	w, err := h.draftFor(false)
	if err != nil {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	before := w.Bytes()
	if err := w.Resize(f.size, size); err != nil {
		return err
	}
	f.wrote(w)
	f.unsentBytes += w.Bytes() - before
	f.size = size
	w.endsLine = false
	if size <= w.failedAt { // the program has taken back what failed
		w.failure = nil
	}
	return nil
}

// Truncate sets the size of a file that may not be open. If nobody is writing
// it, the change is committed.
func (n *Node) Truncate(ctx context.Context, size int64) (err error) {
	t := n.t
	t.mu.Lock()
	var h *Handle
	waits := false
	if f := n.file; f != nil && f.writers > 0 { // it may be a writer that asks, for whom the mode no longer matters
		waits = !f.closing
		h = n.newHandle(Mode{Write: true})
	}
	t.mu.Unlock()
	if h == nil {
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

// takeOff removes and discards the drafts for which doomed holds. It needs f.io too.
func (f *file) takeOff(doomed func(*draft.Draft) bool) {
	for _, d := range f.detach(doomed) {
		d.Discard()
	}
}

// detach removes and returns the drafts for which chosen holds. It needs f.io too.
func (f *file) detach(chosen func(*draft.Draft) bool) (taken []*draft.Draft) {
	f.drafts = slices.DeleteFunc(f.drafts, func(d *draft.Draft) bool {
		if chosen(d) {
			taken = append(taken, d)
		}
		return chosen(d)
	})
	if f.writing != nil && slices.Contains(taken, f.writing.Draft) {
		f.writing = nil
	}
	f.measure()
	return taken
}

// measure works out the file's size from its drafts. It needs f.io too, unless none is being written.
func (f *file) measure() {
	f.size = f.drafts.SizeOver(f.base.Size)
	f.unsentBytes = 0
	for _, d := range f.drafts {
		f.unsentBytes += d.Bytes()
	}
}

// flatten leaves an unnamed file with at most one draft, which is sealed. It takes f.io and t.mu.
func (f *file) flatten() error {
	t := f.t
	f.io.Lock()
	defer f.io.Unlock()
	w := f.unloggedDraft()
	if w != nil && w.failure != nil {
		return w.failure
	}
	t.mu.Lock()
	old := slices.Clone(f.drafts)
	t.mu.Unlock()
	var flat *draft.Draft
	switch {
	case len(old) > 1:
		var err error
		if flat, err = t.log.Area.Copy(old.Merge(0)); err != nil {
			return err
		}
	case len(old) == 1:
		flat = old[0]
		flat.Seal()
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	f.writing = nil
	if len(old) > 1 {
		f.drafts = append(f.drafts, flat)
		f.takeOff(func(d *draft.Draft) bool { return d != flat })
	}
	return nil
}

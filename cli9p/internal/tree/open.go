//go:build linux

package tree

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p/internal/access"
	"github.com/lbfs9p/lbfs/cli9p/internal/draft"
	"github.com/lbfs9p/lbfs/cli9p/internal/prefetch"
	"github.com/lbfs9p/lbfs/cli9p/internal/store"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// smallFile is the size up to which a file is fetched whole when it is opened.
const smallFile = 128 << 10

// A file is a regular file that is open, or has drafts.
type file struct {
	*Node

	// io is held for reading while bytes are read from the base and the drafts,
	// and for writing while a draft is changed or goes. It is taken before Tree.mu.
	io sync.RWMutex

	handles, writers, jobs int32
	watchers               int32 // handles that expect the contents to hold still
	isNew                  bool  // it was created by a handle that is still open
	closing                bool  // the writers may all be gone; see NoteClose
	shared                 bool  // it is locked or followed, so its users expect others to change it

	pin    record.Pin
	pinned bool // the server is known to have the pin
	unsure bool // a request that names the pin may still be on its way
	copy   *baseCopy

	drafts      draft.Stack // the oldest first
	size        int64       // with them
	unsentBytes int64       // in them
	writing     *writing    // the last, if it is not yet in the log
	resembles   []record.Stamp

	timesRewritten int32 // see Rewrites
	timesSetAside  int32 // that its writes have failed, and been kept as a conflict
	timesReplaced  int32 // that its name has come to mean other contents than its handles wrote

	reserved *time.Time // unless nil, it is kept open until then; see contest.go
	locking  *locking   // nil until a lock is asked for
}

func (n *Node) ensureFile() *file {
	if n.file == nil {
		n.file = &file{Node: n, size: n.base.Size}
	}
	return n.file
}

// openFile returns n's file, or nil. It takes t.mu.
func (n *Node) openFile() *file {
	n.t.mu.Lock()
	defer n.t.mu.Unlock()
	return n.file
}

func (n *Node) isDirty() bool { return n.file != nil && len(n.file.drafts) > 0 }

// releaseIfIdle lets go of a file that is closed and has nothing to send.
func (f *file) releaseIfIdle() {
	t := f.t
	if f.handles > 0 || f.jobs > 0 || f.file != f {
		return
	}
	f.dropBase()
	if f.isNameless() && (f.logged == nil || f.logged.LastWrite() == nil) {
		f.writing = nil
		for _, d := range f.drafts { // nobody is left to read them
			d.Discard()
		}
		f.drafts = nil
	}
	if f.isDirty() {
		return
	}
	f.file = nil
	if pin := f.pin; pin != 0 {
		if f.logged != nil {
			f.logged.SetPin(0)
		}
		t.session.Unpin(pin)
		if f.unsure || f.hasChanges() {
			time.AfterFunc(time.Minute, func() { t.session.Unpin(pin) })
		}
	}
}

// background runs job without t.mu, and keeps the file from being released meanwhile.
func (f *file) background(job func()) (started bool) {
	f.jobs++
	return f.t.spawn(func() {
		job()
		f.t.mu.Lock()
		defer f.t.mu.Unlock()
		f.jobs--
		f.releaseIfIdle()
	})
}

// A Handle is one opening of a regular file.
type Handle struct {
	f    *file
	mode Mode

	timesSetAside, timesReplaced int32 // the file's, when it was opened

	closed  bool
	streams bool // it reads a large file that the cache lacked, and has not got far
	reader  prefetch.Reader
}

// Mode says how a file is opened.
type Mode struct {
	Read, Write bool
	Append      bool
	Sync        bool // each write is followed by a Sync
	// Lingers says that the handle may be kept open long after its last write,
	// so whatever it writes is committed once the writes pause.
	Lingers bool

	pins bool // its version is pinned even if the cache has all of it
}

// ModeOf converts the flags of open(2) that are the same on all architectures and in 9P.
func ModeOf(flags uint32) Mode {
	f := p9.OpenFlags(flags)
	return Mode{
		Read: f.Mode() != p9.WriteOnly, Write: f.Mode() != p9.ReadOnly,
		Append: f&lbfsproto.OpenAppend != 0, Sync: f&lbfsproto.OpenDataSync != 0,
	}
}

func (m Mode) watches() bool { return m.Read || !m.Append }

func (m Mode) needs() (want p9.FileMode) {
	if m.Read {
		want |= access.Read
	}
	if m.Write {
		want |= access.Write
	}
	return want
}

// Node returns the file that h is open on.
func (h *Handle) Node() *Node { return h.f.Node }

// Mode returns how h was opened.
func (h *Handle) Mode() Mode { return h.mode }

// Reopen returns another handle on h's file, whatever its mode has become. h must not have been released.
func (h *Handle) Reopen(m Mode) *Handle {
	h.f.t.mu.Lock()
	defer h.f.t.mu.Unlock()
	return h.f.newHandle(m)
}

func (n *Node) newHandle(m Mode) *Handle {
	f := n.ensureFile()
	f.count(m, +1)
	return &Handle{f: f, mode: m, timesSetAside: f.timesSetAside, timesReplaced: f.timesReplaced}
}

func (f *file) count(m Mode, n int32) {
	f.handles += n
	if m.Write {
		f.writers += n
		f.closing = f.closing && n < 0
	}
	if m.watches() {
		f.watchers += n
	}
	f.isNew = f.isNew && f.writers > 0
	if f.handles > 0 {
		f.t.open[f] = struct{}{}
	} else {
		delete(f.t.open, f)
	}
}

// ErrSuperseded means that a node is not what its name now leads to.
var ErrSuperseded error = &record.Error{Errno: linux.ESTALE, Text: "the file has been replaced or removed"}

// Open opens the file's present version. If n is not that, it fails with
// ErrSuperseded, unless anyway is set.
func (n *Node) Open(ctx context.Context, m Mode, anyway bool) (*Handle, error) {
	if f := n.openFile(); f != nil && f.hidesOthersAppends() {
		if err := f.commit(ctx); ctx.Err() != nil {
			return nil, err
		}
	}
	if err := n.checkOpen(ctx, m.needs()); err != nil {
		return nil, err
	}
	h, err := n.open(m, anyway)
	if err == nil {
		err = h.prepare(ctx)
	}
	if err == nil {
		return h, nil
	}
	if h != nil {
		h.Release()
	}
	if !errors.Is(err, linux.ESTALE) {
		return nil, err
	}
	n.t.mu.Lock()
	defer n.t.mu.Unlock()
	n.contest()
	return nil, ErrSuperseded
}

// open takes t.mu.
func (n *Node) open(m Mode, anyway bool) (*Handle, error) {
	n.t.mu.Lock()
	defer n.t.mu.Unlock()
	n.observe()
	isReserved := n.file != nil && n.file.reserved != nil
	switch {
	case n.dir != nil:
		return nil, linux.EISDIR
	case !n.base.Mode.IsRegular():
		return nil, linux.ENXIO
	case (n.retired || n.gone) && !n.removed && !anyway && !isReserved:
		return nil, ErrSuperseded
	}
	n.wasRead = n.wasRead || m.Read
	if m.Read && n.base.Size > 0 && !n.isDirty() {
		n.t.noteRead(recentRead{n.base.Stamp(), n.base.Size})
	}
	return n.newHandle(m), nil
}

// A recentRead is a version that a program has opened, and may be about to write again under another name.
type recentRead struct {
	stamp record.Stamp
	size  int64
}

func (t *Tree) noteRead(r recentRead) {
	const kept = 8
	t.recent = slices.DeleteFunc(t.recent, func(old recentRead) bool { return old == r })
	t.recent = slices.Insert(t.recent[:min(len(t.recent), kept-1)], 0, r)
}

// prepare makes sure that h can go on reading whatever becomes of the file's
// name: by having all of the file, or a pin on it.
func (h *Handle) prepare(ctx context.Context) error {
	f, t := h.f, h.f.t
	t.mu.Lock()
	base, server := f.base, f.server
	whole := t.store.Has(&base)
	// Under a delegation, no other client takes a writer's file away without asking first.
	pinning := server != nil && f.pin == 0 && (h.mode.pins || !whole && base.Size > smallFile && h.mode.Read || h.mode.Write && !f.isCovered())
	if pinning {
		f.takePin()
	}
	reads := server != nil && !h.mode.Write && !f.isDirty()
	head := record.Range{Len: base.Size}
	// Another commit may overtake a pin that is made in the background, and is likeliest just after one.
	pinsFirst := pinning && (h.mode.pins || time.Since(base.CTime.Time()) < contestTime)
	if reads { // the copy stays in the cache while it is the base
		blob := f.currentBase().blob
		switch {
		case base.Size > prefetch.SmallFile: // its start may never be read, so it is only pinned
			head.Len = 0
			pinsFirst = pinsFirst || len(blob.Missing(record.Range{Len: 1})) > 0
		case base.Size > smallFile && !blob.Follows(): // a changed file costs least in one piece
			head.Len = store.BlockSize
		}
	}
	t.mu.Unlock()
	if reads {
		streams := t.ahead.opened(server, whole)
		t.mu.Lock()
		h.streams = streams
		t.mu.Unlock()
	}
	if reads && !whole {
		if err := f.fetchHead(ctx, head); err != nil {
			return err
		}
		if pinsFirst {
			return f.pinBase(ctx)
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if pinning && !f.pinned {
		f.background(func() { _ = f.secure(t.ctx) }) // a later request makes the pin, or reports why not
	}
	return nil
}

// fetchHead fails only if the file cannot be opened. Anything else is a read's to report, if there is one.
func (f *file) fetchHead(ctx context.Context, head record.Range) error {
	err := errMoving
	for try := 0; try < 3 && errors.Is(err, errMoving); try++ {
		err = versionReader{file: f}.ensure(ctx, lbfsproto.Urgent, head, record.Range{})
	}
	if errors.Is(err, errMoving) || errors.Is(err, errUncached) {
		return nil
	}
	return err
}

// takePin gives the file a pin, which the next request about it makes on the server.
func (f *file) takePin() {
	if f.pin != 0 {
		return
	}
	f.pin = f.t.session.NewPin()
	if f.logged != nil {
		f.logged.SetPin(f.pin)
	}
}

// pinBase makes the file's pin, and fails with ESTALE if that has come too late for its version.
func (f *file) pinBase(ctx context.Context) error {
	t := f.t
	t.mu.Lock()
	pinned := f.pinned
	t.mu.Unlock()
	if pinned {
		return nil
	}
	r := &record.Stat{}
	err := f.ask(ctx, func(ref record.Ref) record.Record {
		r.File = ref
		return r
	})
	t.mu.Lock()
	defer t.mu.Unlock()
	f.pinned = f.pinned || err == nil
	if err == nil && !f.hasChanges() && !f.shared && f.isRewrittenIn(&r.Reply, t.server.Load().Run) {
		f.server.Doubt()
		return errReplaced
	}
	return err
}

// secure pins an open file that may be needed after it has lost its name.
func (f *file) secure(ctx context.Context) error {
	t := f.t
	t.mu.Lock()
	wanted := !f.pinned && f.file == f && f.server != nil && f.handles > 0
	if wanted && !t.store.Has(&f.base) && f.drafts.KeepOf(f.base.Size) > 0 {
		f.takePin()
	}
	wanted = wanted && f.pin != 0
	t.mu.Unlock()
	if !wanted {
		return nil
	}
	err := f.ask(ctx, func(ref record.Ref) record.Record { return &record.Stat{File: ref} })
	t.mu.Lock()
	defer t.mu.Unlock()
	f.pinned = f.pinned || err == nil
	if errors.Is(err, linux.ESTALE) {
		return nil
	}
	return err
}

// IsLeftBehind reports whether n shows a version that has been replaced, in a file that still has a name.
func (n *Node) IsLeftBehind() bool {
	n.t.mu.Lock()
	defer n.t.mu.Unlock()
	n.observe()
	return n.retired && !n.gone && !n.follows()
}

// Follow makes those who have n open move on to the present version, now and from now on, as is right for a log.
func (n *Node) Follow() {
	n.t.mu.Lock()
	defer n.t.mu.Unlock()
	if n.file != nil {
		n.file.shared = true
	}
}

// Rewrites counts the times that an open file has followed a commit which replaced some of its bytes.
func (n *Node) Rewrites() int {
	n.t.mu.Lock()
	defer n.t.mu.Unlock()
	if n.file == nil {
		return 0
	}
	return int(n.file.timesRewritten)
}

// Release ends the handle without waiting. Its locks go, and if it was the last
// that could write, what is unsent is committed in the background.
func (h *Handle) Release() {
	f, t := h.f, h.f.t
	t.mu.Lock()
	if h.closed {
		t.mu.Unlock()
		return
	}
	h.closed = true
	h.releaseLocks()
	f.count(h.mode, -1)
	if f.handles == 0 {
		f.dropBase()
	}
	f.releaseIfIdle()
	unsent := f.writers == 0 && f.writing != nil
	t.mu.Unlock()
	if unsent {
		_, _ = f.logDraft() // a failure has been logged
	}
}

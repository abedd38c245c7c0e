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

	"github.com/lbfs9p/lbfs/cli9p/internal/store"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// smallFile is the size up to which a file is fetched whole when it is opened.
const smallFile = 128 << 10

// A file is a regular file that is open, or has unsent changes.
type file struct {
	*Node

	// io is held for reading while bytes are read from the base and the drafts,
	// and for writing while a draft is changed or goes. It is taken before Tree.mu.
	io sync.RWMutex

	handles, writers, jobs int
	watchers               int  // handles that expect the contents to hold still
	isNew                  bool // it was created by a handle that is still open
	closing                bool // the writers may all be gone; see NoteClose
	pin                    record.Pin
	pinned                 bool // the server is known to have the pin
	unsure                 bool // a request that names the pin may still be on its way
	base                   *base

	drafts   []*draft     // the oldest first
	open     *draft       // the last, if it is still being written
	blank    *store.Draft // made ready for the first write; or nil
	origin   record.Attr  // the version that the first draft changes
	sending  *draft
	sender   chan struct{} // closed when the goroutine that sends the drafts ends; nil if there is none
	failure  error         // of the last attempt, while a draft is held
	retryAt  time.Time
	retries  int
	lapses   int // how often its writes have failed, and been set aside as a conflict
	partings int // how often its name has come to mean other contents than its handles wrote

	locks    map[lockOwner]*holding
	lockTurn chan struct{} // closed when the last lock request so far is done; or nil
	shared   bool          // it has been locked, so its users expect others to change it
}

func (n *Node) ensureFile() *file {
	if n.file == nil {
		n.file = &file{Node: n}
		n.t.files[n.file] = struct{}{}
	}
	return n.file
}

func (f *file) isDirty() bool { return len(f.drafts) > 0 }

// follows reports whether the open file moves on when another client commits.
func (f *file) follows() bool { return f.shared || f.watchers == 0 }

// releaseIfIdle lets go of a file that is closed and has nothing to send.
func (f *file) releaseIfIdle() {
	t := f.t
	if f.handles > 0 || f.jobs > 0 || f.isDirty() || f.sender != nil || f.file != f {
		return
	}
	f.dropBase()
	f.dropBlank()
	f.file = nil
	delete(t.files, f)
	if pin := f.pin; pin != 0 {
		if t.session.Unpin(pin); f.unsure {
			time.AfterFunc(time.Minute, func() { t.session.Unpin(pin) })
		}
	}
}

func (f *file) dropBlank() {
	if f.blank != nil {
		f.blank.Discard()
		f.blank = nil
	}
}

// A Handle is one opening of a regular file.
type Handle struct {
	f                *file
	mode             Mode
	lapses, partings int // the file's, when it was opened
	closed           bool
	streams          bool // it reads a large file that the cache lacked, and has not got far
	reader
}

// Mode says how a file is opened.
type Mode struct {
	Read, Write bool
	Append      bool
	Sync        bool // each write is committed before it returns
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
	return &Handle{f: f, mode: m, lapses: f.lapses, partings: f.partings}
}

func (f *file) count(m Mode, n int) {
	if f.handles += n; m.Write {
		f.writers, f.closing = f.writers+n, f.closing && n < 0
	}
	if m.watches() {
		f.watchers += n
	}
	f.isNew = f.isNew && f.writers > 0
}

// ErrSuperseded means that a node is not what its name now leads to.
var ErrSuperseded error = &record.Error{Errno: linux.ESTALE, Text: "the file has been replaced or removed"}

// Open opens the file's present version. If n is not that, it fails with
// ErrSuperseded, unless anyway is set.
func (n *Node) Open(ctx context.Context, m Mode, anyway bool) (*Handle, error) {
	t := n.t
	if f := n.state(); f != nil && f.isAppending() { // others' appends do not show under ours
		if err := f.flush(ctx); ctx.Err() != nil {
			return nil, err
		}
	}
	var want p9.FileMode
	if m.Read {
		want |= MayRead
	}
	if m.Write {
		want |= MayWrite
	}
	if err := n.Access(ctx, want); err != nil {
		return nil, err
	}
	t.mu.Lock()
	switch {
	case n.dir != nil:
		t.mu.Unlock()
		return nil, linux.EISDIR
	case !n.attr.Mode.IsRegular():
		t.mu.Unlock()
		return nil, linux.ENXIO
	case (n.retired || n.gone) && !n.removed && !anyway && n.reserved.IsZero():
		t.mu.Unlock()
		n.contest()
		return nil, ErrSuperseded
	}
	h, a := n.newHandle(m), n.attr
	if m.Read && a.Size > 0 {
		t.recent = slices.Insert(slices.DeleteFunc(t.recent, func(s record.Stamp) bool { return s == a.Stamp() }), 0, a.Stamp())
		t.recent = t.recent[:min(len(t.recent), 8)]
	}
	t.mu.Unlock()
	if err := h.prepare(ctx, &a); err != nil {
		h.Release()
		if errors.Is(err, linux.ESTALE) {
			n.contest()
			return nil, ErrSuperseded
		}
		return nil, err
	}
	return h, nil
}

// prepare makes sure that h can go on reading whatever becomes of the file's
// name: by having all of the file, or a pin on it.
func (h *Handle) prepare(ctx context.Context, a *record.Attr) error {
	f, t := h.f, h.f.t
	whole := t.store.Has(a)
	t.mu.Lock()
	pinning := f.pin == 0 && (h.mode.Write || h.mode.pins || !whole && a.Size > smallFile)
	if pinning {
		f.pin = t.session.NewPin()
	}
	reads := !h.mode.Write && !f.isDirty()
	atOnce := a.Size <= smallFile
	if reads {
		// The base keeps the copy in the cache. A changed file costs least in one
		// piece, since moved bytes are looked for only around the piece that is fetched.
		b := f.currentBase()
		atOnce = atOnce || !whole && a.Size <= aheadSize && b.blob.Follows()
	}
	t.mu.Unlock()
	if reads {
		t.opened(h, a, whole)
	}
	if reads && !whole {
		head := record.Range{Len: a.Size}
		if !atOnce {
			head.Len = store.BlockSize
		}
		// Any other failure is the read's to report, if there is one.
		err := errMoving
		for try := 0; try < 3 && errors.Is(err, errMoving); try++ {
			err = lens{file: f}.ensure(ctx, lbfsproto.Urgent, head, record.Range{})
		}
		if err != nil && !errors.Is(err, errMoving) && !errors.Is(err, errUncached) {
			return err
		}
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if pinning && !f.pinned {
		f.background(func() { _ = f.secure(t.ctx) }) // a later request makes the pin, or reports why not
	}
	return nil
}

// background runs job, and keeps the file from being released meanwhile. t.mu is held.
func (f *file) background(job func()) bool {
	f.jobs++
	return f.t.spawn(func() {
		job()
		f.t.mu.Lock()
		defer f.t.mu.Unlock()
		f.jobs--
		f.releaseIfIdle()
	})
}

// secure pins a file that may be needed after it has lost its name.
func (f *file) secure(ctx context.Context) error {
	t := f.t
	t.mu.Lock()
	a, done := f.attr, f.pinned || f.file != f
	if t.mu.Unlock(); done {
		return nil
	}
	whole := t.store.Has(&a)
	t.mu.Lock()
	if f.pin == 0 && !whole {
		f.pin = t.session.NewPin()
	}
	done = f.pin == 0 || f.file != f
	if t.mu.Unlock(); done {
		return nil
	}
	err := f.ask(ctx, lbfsproto.Urgent, func() []record.Record {
		return []record.Record{&record.Stat{File: f.ref()}}
	}, func(ticket) { f.pinned = true })
	if errors.Is(err, linux.ESTALE) {
		return nil
	}
	return err
}

// Create makes a regular file in the folder n, and opens it.
func (n *Node) Create(ctx context.Context, name string, s Spec, m Mode) (*Handle, error) {
	t := n.t
	s.Mode = p9.ModeRegular | s.Mode.Permissions()
	pin := t.session.NewPin()
	blank := t.store.NewDraft()
	ready := meanwhile(func() { _ = blank.Open() }) // or else the first write does it
	made, err := n.make(ctx, name, s, pin)
	if ready(); err != nil {
		blank.Discard()
		if ctx.Err() != nil {
			time.AfterFunc(time.Minute, func() { t.session.Unpin(pin) })
		}
		t.session.Unpin(pin)
		return nil, err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	h := made.newHandle(m)
	if f := h.f; f.pin == 0 {
		f.pin, f.pinned, f.isNew = pin, true, m.Write
	} else {
		t.session.Unpin(pin)
	}
	if f := h.f; f.blank == nil && !f.isDirty() {
		f.blank = blank
	} else {
		blank.Discard()
	}
	return h, nil
}

// Flush commits what has been written to the file, if h can write. If that
// fails, the changes stay in the cache and are sent when they can be.
func (h *Handle) Flush(ctx context.Context) error {
	if !h.mode.Write {
		return nil
	}
	return h.Sync(ctx)
}

// NoteClose says that h may have been closed for the last time, with its Release
// yet to come. Until the file is written again, no change waits for a commit.
func (h *Handle) NoteClose() {
	h.f.t.mu.Lock()
	defer h.f.t.mu.Unlock()
	h.f.closing = true
}

// Sync is Flush for any handle.
func (h *Handle) Sync(ctx context.Context) error {
	if err := h.f.flush(ctx); err != nil {
		return err
	}
	h.f.t.mu.Lock()
	defer h.f.t.mu.Unlock()
	if h.mode.Write && h.lapses != h.f.lapses {
		return errSetAside
	}
	return nil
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
	unsent, abandoned := f.writers == 0 && f.open != nil, f.removed && f.handles == 0 && f.isDirty()
	if f.handles == 0 {
		f.dropBase()
	}
	f.releaseIfIdle()
	t.mu.Unlock()
	if abandoned {
		f.abandon()
	} else if unsent {
		f.commitSoon()
	}
}

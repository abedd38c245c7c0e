//go:build linux

package tree

import (
	"cmp"
	"slices"
	"time"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/cli9p/internal/store"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// tend commits the open files that are due, and tries the held ones again.
func (t *Tree) tend() {
	tick := time.NewTicker(250 * time.Millisecond)
	defer tick.Stop()
	for poked := true; ; {
		now, connected := time.Now(), t.session.Connected()
		var due []*file
		t.mu.Lock()
		for f := range t.files {
			if connected && (f.isDue(now) || f.failure != nil && f.sender == nil && (poked || now.After(f.retryAt))) {
				due = append(due, f)
			}
		}
		t.mu.Unlock()
		for _, f := range due {
			f.resume()
		}
		select {
		case <-t.ctx.Done():
			return
		case <-tick.C:
			poked = false
		case <-t.poke:
			poked = true
		}
	}
}

// resume sends the held drafts, or if there are none, the open one.
func (f *file) resume() {
	f.t.mu.Lock()
	held := f.failure != nil
	if held && f.sender == nil {
		f.startSender()
	}
	if f.t.mu.Unlock(); !held {
		f.commitSoon()
	}
}

func (t *Tree) retryNow() {
	select {
	case t.poke <- struct{}{}:
	default:
	}
}

var errEarlier error = &record.Error{Errno: linux.EAGAIN, Text: "left by an earlier run, and not yet tried"}

// recover takes up the drafts of an earlier process. t.mu is held.
func (t *Tree) recover(drafts []*store.Draft) {
	files := map[uint64]*file{} // by the numbers of their drafts
	for _, saved := range drafts {
		if saved.Export != t.Root.id {
			t.log.Error("the cache has an unsent save for another export, and keeps it", "path", "/"+string(saved.Path), "file", saved.DataFile())
			saved.Close()
			t.session.Settle(saved.Seq) // with this server
			t.strays = true
			continue
		}
		d, f := newDraft(saved), files[saved.After]
		if d.late, d.tried = true, true; len(d.Extents) > 0 || d.Resized {
			d.written = d.begun
		}
		if f == nil {
			if n := t.node(d.Base.ID.Ino); n != nil && n != t.Root {
				n.retired = true
			}
			f = t.newNode(&d.Base).ensureFile()
			f.origin, f.failure = d.Base, errEarlier
			d.Suspect, d.After = d.Suspect || d.After != 0 && d.isPatch(), 0 // what it lay over is damaged
		}
		f.lastPath, f.drafts, files[d.Number] = string(d.Path), append(f.drafts, d), f
	}
}

// rerecord notes the paths of the held drafts again, after a rename.
func (t *Tree) rerecord() {
	for _, f := range t.filesWhere(func(f *file) bool { return f.failure != nil }) {
		f.recordAll(true)
	}
}

// abandon sees to it that nothing written to a file that this client has removed is sent.
func (f *file) abandon() {
	t := f.t
	f.takeOff(func(d *draft) bool { return f.handles == 0 && d != f.sending })
	t.mu.Lock()
	f.failure = nil
	drafts, sending := f.closed(), f.sender != nil
	t.mu.Unlock()
	for _, d := range drafts { // the handles that are open still read them
		d.recording.Lock()
		if d.Unrecord(); !sending { // or else the sender calls this again
			t.session.Settle(d.Seq)
		}
		d.recording.Unlock()
	}
}

// shelve leaves the file's drafts for the next process, and reports whether there are any.
func (f *file) shelve() bool {
	f.closeDraft()
	f.recordAll(true)
	f.io.Lock()
	defer f.io.Unlock()
	f.t.mu.Lock()
	defer f.t.mu.Unlock()
	f.dropBase()
	f.dropBlank()
	for _, d := range f.drafts {
		if f.removed {
			d.Discard()
		} else {
			d.Close()
		}
	}
	return f.isDirty() && !f.removed
}

// Unsent describes a save that the server does not have yet.
type Unsent struct {
	ID   uint64
	Path string
	Size int64  // of what was written
	File string // in the cache; it has those bytes at their offsets
	Err  error  // nil while the first attempt is under way
}

// Status is how the cache stands.
type Status struct {
	Connected, Extended  bool
	Problem              error
	Unsent               []Unsent
	Conflicts            int64
	Cached, Dirty, Limit int64

	WireSent, WireReceived, RawSent, RawReceived int64
}

// Status returns that, without asking the server.
func (t *Tree) Status() Status {
	n := &t.session.Counters
	s := Status{
		Problem: t.session.Problem(), Connected: t.session.Connected(), Extended: t.session.Extended(),
		WireSent: n.WireSent.Load(), WireReceived: n.WireReceived.Load(), RawSent: n.RawSent.Load(), RawReceived: n.RawReceived.Load(),
	}
	s.Cached, s.Dirty, s.Limit = t.store.Usage()
	t.mu.Lock()
	defer t.mu.Unlock()
	s.Conflicts = t.conflicts
	for f := range t.files {
		for _, d := range f.closed() {
			if !f.removed {
				s.Unsent = append(s.Unsent, Unsent{d.Number, f.path(), d.Space(), d.DataFile(), f.failure})
			}
		}
	}
	slices.SortFunc(s.Unsent, func(a, b Unsent) int { return cmp.Compare(a.ID, b.ID) })
	return s
}

// Discard gives up an unsent save, and the later ones of its file, which build on it.
func (t *Tree) Discard(id uint64) error {
	for _, f := range t.allFiles() {
		var err error = linux.ENOENT
		f.takeOff(func(d *draft) bool {
			if d.Number == id && f.sender != nil {
				err = linux.EBUSY
			} else if d.Number == id {
				err, f.leased = nil, 0
				f.version, f.partings = f.version+1, f.partings+1
			}
			return err == nil
		})
		if err == nil {
			t.watching().Drop([]Stale{{Node: f.Node}})
		}
		if err != linux.ENOENT { //nolint:errorlint // it is one of the three above
			return err
		}
	}
	return linux.ENOENT
}

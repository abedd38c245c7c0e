//go:build linux

// Package lease promises clients that they will hear of changes.
//
// Each holder has one short term, which it renews. While that lasts, it keeps
// its leases on folders, which have no term of their own. A lease on a folder
// covers its attributes, its entries, the names that it lacks, and the
// attributes, and so the contents, of its files.
//
// Every change, whoever made it, is learned from inotify, which has queued its
// event by the time that the system call returns. So the server makes a change,
// calls Sync, and may then answer: every holder has acknowledged the event, or
// has lapsed.
package lease

import (
	"context"
	"encoding/hex"
	"os"
	"path/filepath"
	"slices"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/state"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// Term is how long a holder can delay the others.
const Term = 8 * time.Second

const (
	maxTold   = 256  // names called back in a folder before the whole lease is
	maxQueued = 4096 // events waiting for a holder before all its leases are called back
	maxBatch  = 256  // events in one read
)

// A Holder is a client that caches. All fields are guarded by Manager.mu.
type Holder struct {
	m      *Manager
	id     record.ClientID
	expiry time.Time
	timer  *time.Timer
	onEnd  func()
	ended  bool

	holds map[*watch]*hold
	quiet map[Key]*hush // what it is changing itself

	queue []queued // the events after the first acked
	acked uint64
	wake  chan struct{} // closed and replaced when queue, acked or ended changes
}

type queued struct {
	record.Event
	at time.Time
}

// A hold is one holder's lease on one watched file. What has been called back
// is not called back again until the holder has asked anew.
type hold struct {
	entries bool            // the lease covers a folder's entries, not only its attributes
	attr    told            // about the file itself
	names   map[string]told // about entries
}

type told uint8

const (
	toldNothing told = iota
	toldChanged
	toldWritten
)

// Join adds a holder, in place of any earlier one with that ID. onEnd is called
// once it has lapsed or left.
func (m *Manager) Join(id record.ClientID, onEnd func()) (*Holder, error) {
	m.marks.Lock()
	defer m.marks.Unlock()
	// If this server dies, the next must outwait the holder.
	if err := os.WriteFile(m.mark(id), nil, 0o600); err != nil {
		return nil, err
	}
	if err := state.Sync(m.dir); err != nil {
		return nil, err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.join(id, onEnd), nil
}

func (m *Manager) mark(id record.ClientID) string {
	return filepath.Join(m.dir, hex.EncodeToString(id[:]))
}

func (m *Manager) join(id record.ClientID, onEnd func()) *Holder {
	if old := m.holders[id]; old != nil {
		old.end()
	}
	h := &Holder{
		m: m, id: id, expiry: time.Now().Add(Term), onEnd: onEnd,
		holds: map[*watch]*hold{}, quiet: map[Key]*hush{}, wake: make(chan struct{}),
	}
	h.timer = time.AfterFunc(Term, h.lapse)
	m.holders[id] = h
	m.count.Store(int64(len(m.holders)))
	return h
}

// inherit stands in for the holders of the previous server, which may still
// trust their leases. They never acknowledge, so changes wait for them to come
// back or to lapse.
func (m *Manager) inherit() error {
	marks, err := os.ReadDir(m.dir)
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, e := range marks {
		if b, err := hex.DecodeString(e.Name()); err == nil && len(b) == len(record.ClientID{}) {
			m.join(record.ClientID(b), func() {}).send(record.Event{Kind: record.EventAll})
		}
	}
	return err
}

func (h *Holder) lapse() {
	h.m.mu.Lock()
	defer h.m.mu.Unlock()
	if left := time.Until(h.expiry); left > 0 && !h.ended {
		h.timer.Reset(left)
	} else {
		h.end()
	}
}

// Leave gives up all leases.
func (h *Holder) Leave() {
	h.m.mu.Lock()
	h.end()
	h.m.mu.Unlock()
	h.m.unmark(h.id)
}

func (h *Holder) end() {
	if h.ended {
		return
	}
	m := h.m
	h.ended = true
	h.timer.Stop()
	h.dropHolds()
	h.signal()
	delete(m.holders, h.id)
	m.count.Store(int64(len(m.holders)))
	m.tasks.Go(func() {
		m.unmark(h.id)
		h.onEnd()
	})
}

func (m *Manager) unmark(id record.ClientID) {
	m.marks.Lock()
	defer m.marks.Unlock()
	m.mu.Lock()
	needed := m.holders[id] != nil || m.closed
	m.mu.Unlock()
	if !needed {
		_ = os.Remove(m.mark(id)) // a mark that stays costs the next server one wait
	}
}

func (h *Holder) dropHolds() {
	for w := range h.holds {
		h.m.unhold(w, h)
	}
}

func (h *Holder) signal() {
	close(h.wake)
	h.wake = make(chan struct{})
}

func (h *Holder) send(e record.Event) {
	if len(h.queue) >= maxQueued {
		if len(h.holds) == 0 && h.queue[len(h.queue)-1].Kind == record.EventAll {
			return
		}
		h.dropHolds()
		e = record.Event{Kind: record.EventAll}
	}
	h.queue = append(h.queue, queued{e, time.Now()})
	h.m.callbacks.Add(1)
	h.signal()
}

// tell calls back the entry name of w, or with an empty name its attributes.
func (h *Holder) tell(w *watch, name string, news told) {
	if q := h.quiet[Key{w.id.Ino, name}]; q != nil {
		q.missed = max(q.missed, news)
	} else {
		h.callBack(w, name, news)
	}
}

func (h *Holder) callBack(w *watch, name string, news told) {
	k := h.holds[w]
	switch {
	case name == "":
		if k.attr < news {
			k.attr = news
			h.send(record.Event{Kind: record.EventAttr, Ino: w.id.Ino, Written: news == toldWritten})
		}
	case !k.entries || k.names[name] >= news:
	case len(k.names) >= maxTold:
		h.m.unhold(w, h)
		h.send(record.Event{Kind: record.EventFolder, Ino: w.id.Ino})
	default:
		if k.names == nil {
			k.names = map[string]told{}
		}
		k.names[name] = news
		h.send(record.Event{Kind: record.EventEntry, Ino: w.id.Ino, Name: name, Written: news == toldWritten})
	}
}

// Renew takes an acknowledgement, and returns how much longer the leases hold.
// An event that stays unacknowledged stops the term from being extended.
func (h *Holder) Renew(acked uint64) (time.Duration, error) {
	h.m.mu.Lock()
	defer h.m.mu.Unlock()
	switch {
	case h.ended:
		return 0, unix.ECONNRESET
	case acked > h.acked+uint64(len(h.queue)):
		return 0, unix.EINVAL
	case acked > h.acked:
		h.queue, h.acked = slices.Delete(h.queue, 0, int(acked-h.acked)), acked
		h.signal()
	}
	from := time.Now()
	if len(h.queue) > 0 {
		from = h.queue[0].at
	}
	if expiry := from.Add(Term); expiry.After(h.expiry) {
		h.expiry = expiry
	}
	return max(0, time.Until(h.expiry)), nil
}

// Ended reports whether the holder has lapsed or left.
func (h *Holder) Ended() bool {
	h.m.mu.Lock()
	defer h.m.mu.Unlock()
	return h.ended
}

// await waits, with Manager.mu held before and after, until done or the holder's end.
func (h *Holder) await(ctx context.Context, done func() bool) error {
	for !h.ended && !done() && ctx.Err() == nil {
		wake := h.wake
		h.m.mu.Unlock()
		select {
		case <-wake:
		case <-ctx.Done():
		}
		h.m.mu.Lock()
	}
	return ctx.Err()
}

// Events waits for the events that follow the first seen.
func (h *Holder) Events(ctx context.Context, seen uint64) ([]record.Event, error) {
	h.m.mu.Lock()
	defer h.m.mu.Unlock()
	if err := h.await(ctx, func() bool { return seen != h.acked+uint64(len(h.queue)) }); err != nil {
		return nil, err
	}
	switch {
	case h.ended:
		return nil, unix.ECONNRESET
	case seen < h.acked || seen > h.acked+uint64(len(h.queue)):
		return nil, unix.EINVAL
	}
	rest := h.queue[seen-h.acked:]
	events := make([]record.Event, min(len(rest), maxBatch))
	for i := range events {
		events[i] = rest[i].Event
	}
	return events, nil
}

// Sync waits until each holder but self has acknowledged every change so far, or has lapsed.
func (m *Manager) Sync(ctx context.Context, self *Holder) error {
	if m.count.Load() == 0 {
		return nil
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.drain()
	owed := map[*Holder]uint64{}
	for _, h := range m.holders {
		if h != self && len(h.queue) > 0 {
			owed[h] = h.acked + uint64(len(h.queue))
		}
	}
	for h, n := range owed {
		if err := h.await(ctx, func() bool { return h.acked >= n }); err != nil {
			return err
		}
	}
	return nil
}

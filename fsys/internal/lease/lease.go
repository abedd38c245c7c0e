//go:build linux

// Package lease promises clients that they will hear of changes.
//
// Each holder has one short term, which it renews. While that lasts, it keeps
// its leases on folders, which have no term of their own. A lease on a folder
// covers its attributes, its entries, the names that it lacks, and the
// attributes, and so the contents, of its files.
//
// A change, whoever made it, is learned from inotify, which has queued its
// event by the time that the system call returns. So the server makes a change,
// calls Sync, and may then answer: every holder has acknowledged the event, or
// has lapsed. Where inotify is not to be had, the server reports its own changes
// in the same way (unheard.go), and finds those of others by polling (poll.go).
//
// A holder that opts in may also have a delegation on a folder, under which it
// keeps changes to itself. So each request is a Visit, which first gets the
// folders that it needs from their holders: see admit.go and delegate.go.
package lease

import (
	"context"
	"slices"
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// Term is how long a holder can delay the others.
const Term = 8 * time.Second

const (
	maxTold   = 256  // names called back in a folder before the whole lease is
	maxQueued = 4096 // events waiting for a holder before all its leases are called back
	maxBatch  = 256  // events in one read
)

// A Holder is a client that caches. All fields but optedIn are guarded by Manager.mu.
type Holder struct {
	m      *Manager
	id     record.ClientID
	expiry time.Time
	timer  *time.Timer
	onEnd  func()
	ended  bool

	holds map[*watch]*hold
	quiet map[Key]*hush // what it is changing itself

	queue   []queued // the events after the first acked
	acked   uint64
	fetched uint64        // how many it has read
	wake    chan struct{} // closed and replaced when queue, acked or ended changes

	optedIn     atomic.Bool
	delegations map[uint64]*delegation // by folder
	links       links
	evicted     map[*Holder]uint64 // how many events each must acknowledge before the delegations hold
	flushes     map[uint64]*gate   // that are outstanding, by event
	owed        int                // recalls and flushes that are outstanding
	owedSince   time.Time
	backlog     *backlog // or nil

	visits     map[*Visit]struct{} // its requests
	progressed time.Time           // when the last one ended
}

type queued struct {
	record.Event
	at time.Time
}

// A hold is one holder's lease on one watched file. What has been called back
// is not called back again until the holder has asked anew.
type hold struct {
	entries bool            // the lease covers a folder's entries, not only its attributes
	listed  bool            // and all names that are absent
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
	m.mu.Lock()
	_, keeps := m.keepers[m.holders[id]]
	m.mu.Unlock()
	// If this server dies, the next must outwait the holder.
	if err := m.writeMark(id, keeps); err != nil {
		return nil, err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.join(id, onEnd), nil
}

// join is Join without the mark. The caller holds m.mu.
func (m *Manager) join(id record.ClientID, onEnd func()) *Holder {
	now := time.Now()
	h := &Holder{
		m: m, id: id, expiry: now.Add(Term), onEnd: onEnd, progressed: now,
		holds: map[*watch]*hold{}, quiet: map[Key]*hush{}, wake: make(chan struct{}),
		delegations: map[uint64]*delegation{}, evicted: map[*Holder]uint64{}, flushes: map[uint64]*gate{},
		visits: map[*Visit]struct{}{},
	}
	if old := m.holders[id]; old != nil {
		h.succeed(old)
		old.end()
	}
	h.timer = time.AfterFunc(Term, h.check)
	m.holders[id] = h
	m.count.Store(int64(len(m.holders)))
	return h
}

// check ends a holder whose time is up, and a backlog that has stalled for a term.
func (h *Holder) check() {
	h.m.mu.Lock()
	defer h.m.mu.Unlock()
	left := h.timeLeft()
	if h.ended || left <= 0 {
		h.end()
		return
	}
	if h.backlog != nil {
		if grace := Term - time.Since(h.lastProgress()); grace > 0 {
			left = min(left, grace)
		} else {
			h.endBacklog()
		}
	}
	h.timer.Reset(left)
}

// timeLeft returns the rest of the term, which is cut short for a holder that
// keeps others waiting and makes no progress. The caller holds Manager.mu.
func (h *Holder) timeLeft() time.Duration {
	left := time.Until(h.expiry)
	if h.owed > 0 {
		idle := min(time.Since(h.owedSince), time.Since(h.lastProgress()))
		left = min(left, h.m.patience-idle)
	}
	return left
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
	for _, d := range h.delegations {
		d.end()
	}
	h.endBacklog()
	h.signal()
	delete(m.keepers, h)
	delete(m.holders, h.id)
	m.count.Store(int64(len(m.holders)))
	m.tasks.Go(func() {
		m.unmark(h.id)
		h.onEnd()
	})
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

// sent returns how many events there have been. The caller holds Manager.mu.
func (h *Holder) sent() uint64 { return h.acked + uint64(len(h.queue)) }

// send calls back a lease, or all of them if too many events are waiting. The caller holds Manager.mu.
func (h *Holder) send(e record.Event) {
	if len(h.queue) >= maxQueued {
		if len(h.holds) == 0 && h.queue[len(h.queue)-1].Kind == record.EventAll {
			return
		}
		h.dropHolds()
		e = record.Event{Kind: record.EventAll}
	}
	h.enqueue(e)
}

func (h *Holder) enqueue(e record.Event) {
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
	case acked > h.sent():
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
	return max(0, h.timeLeft()), nil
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
	if err := h.await(ctx, func() bool { return seen != h.sent() }); err != nil {
		return nil, err
	}
	switch {
	case h.ended:
		return nil, unix.ECONNRESET
	case seen < h.acked || seen > h.sent():
		return nil, unix.EINVAL
	}
	rest := h.queue[seen-h.acked:]
	events := make([]record.Event, min(len(rest), maxBatch))
	for i := range events {
		events[i] = rest[i].Event
	}
	h.fetched = max(h.fetched, seen+uint64(len(events)))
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
			owed[h] = h.sent()
		}
	}
	return awaitAcks(ctx, owed)
}

// awaitAcks waits until each holder has acknowledged that many events, or has
// lapsed. Manager.mu is held before and after.
func awaitAcks(ctx context.Context, owed map[*Holder]uint64) error {
	for h, n := range owed {
		if err := h.await(ctx, func() bool { return h.acked >= n }); err != nil {
			return err
		}
	}
	return nil
}

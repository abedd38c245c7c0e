//go:build linux

// Package once remembers which changes have been made, across restarts and
// power cuts, so that one whose answer was lost is not made again.
//
// A change first logs its plan, which this package does not read, and later its
// outcome. A plan that has no outcome after it is one that a crash interrupted.
package once

import (
	"cmp"
	"context"
	"log/slog"
	"maps"
	"slices"
	"sync"
	"time"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	keep         = 90 * 24 * time.Hour // how long a silent client is remembered
	maxBytes     = 32 << 20            // of all clients' outcomes; past it, those silent for longest are forgotten
	maxPerClient = maxBytes / 4
)

// A Key names a change.
type Key struct {
	Client record.ClientID
	Seq    uint64
}

// Phase is how far a change has got.
type Phase uint8

// The phases.
const (
	Unseen Phase = iota // it has had no effect
	Begun               // the server stopped in the middle, and left no plan: look at the file system
	Done
	Undone // it was rolled back, which left the contents of Before in the state After
	gone   // the client has left
	Fenced // the client has been told that it never came
)

// A Mark stands for a file's ID. An inode number alone would not do: the next
// file that is made often gets the number of the last that was removed.
type Mark uint64

// MarkOf returns the mark of a file, or zero for none.
func MarkOf(id record.ID) Mark {
	if id == (record.ID{}) {
		return 0
	}
	return Mark((&record.Attr{ID: id}).Stamp())
}

// An Outcome is what a repeated request needs to know.
type Outcome struct {
	Phase         Phase
	File          Mark // of a change that is Begun: the file that was to be made, moved or removed
	Before, After record.Stamp
	Conflict      uint64
	Reply         []byte // of a batch
}

// cost is about the memory that o takes.
func (o *Outcome) cost() int { return 128 + len(o.Reply) }

type client struct {
	floor   uint64
	seen    int64
	changes map[uint64]Outcome // those at or above the floor
	cost    int                // of changes
}

func (c *client) drop(seq uint64) {
	if o, ok := c.changes[seq]; ok {
		c.cost -= o.cost()
		delete(c.changes, seq)
	}
}

// A Log is the memory of changes.
type Log struct {
	log *slog.Logger

	syncing sync.Mutex // held during a sync; taken before mu
	synced  uint64     // entries that are durable; guarded by syncing

	mu      sync.Mutex // guards the rest
	files   *files
	written uint64 // entries so far
	clients map[record.ClientID]*client
	plans   map[Key][][]byte // each with its amendments
	running map[Key]chan struct{}
}

// Open reads the log in dir, and converts one of format 1.
func Open(dir string, log *slog.Logger) (*Log, error) {
	l := &Log{log: log, clients: map[record.ClientID]*client{}, plans: map[Key][][]byte{}, running: map[Key]chan struct{}{}}
	var err error
	l.files, err = openFiles(dir, l.apply)
	if err != nil {
		return nil, err
	}
	if err := l.convertFormat1(dir); err != nil {
		l.Close()
		return nil, err
	}
	return l, nil
}

// Close closes the files.
func (l *Log) Close() { l.files.close() }

// apply brings the memory up to date with an entry. The caller holds l.mu.
func (l *Log) apply(e *entry) {
	switch {
	case e.kind == kindPlan:
		l.plans[e.Key] = [][]byte{e.text}
		l.remember(e) // its floor
	case e.kind == kindAmendment:
		if plan, ok := l.plans[e.Key]; ok {
			l.plans[e.Key] = append(plan, e.text)
		}
	case e.outcome.Phase == gone:
		delete(l.clients, e.Client)
	default:
		delete(l.plans, e.Key)
		l.remember(e)
	}
}

// remember keeps an outcome. The caller holds l.mu.
func (l *Log) remember(e *entry) {
	c := l.clients[e.Client]
	if c == nil {
		c = &client{changes: map[uint64]Outcome{}}
		l.clients[e.Client] = c
	}
	c.seen = e.time
	c.drop(e.Seq)
	if e.outcome.Phase != Unseen {
		c.changes[e.Seq] = e.outcome
		c.cost += e.outcome.cost()
	}
	if e.floor > c.floor {
		c.floor = e.floor
		for seq := range c.changes {
			if seq < c.floor {
				c.drop(seq)
			}
		}
	}
}

// write adds an entry to the memory and, unless it fails, to the file.
func (l *Log) write(e *entry) error {
	e.time = time.Now().Unix()
	l.mu.Lock()
	defer l.mu.Unlock()
	l.apply(e)
	l.written++
	if l.files.append(e) {
		return nil
	}
	return l.files.rewrite(l.live())
}

// live forgets old clients, and returns entries for all that is left. The caller holds l.mu.
func (l *Log) live() (entries []*entry) {
	cost := 0
	latestFirst := func(a, b record.ClientID) int { return cmp.Compare(l.clients[b].seen, l.clients[a].seen) }
	for _, id := range slices.SortedFunc(maps.Keys(l.clients), latestFirst) {
		c := l.clients[id]
		if time.Since(time.Unix(c.seen, 0)) > keep || cost >= maxBytes || len(c.changes) == 0 {
			delete(l.clients, id)
			continue
		}
		cost += c.cost
		for seq, o := range c.changes {
			entries = append(entries, &entry{kind: kindOutcome, Key: Key{id, seq}, floor: c.floor, time: c.seen, outcome: o})
		}
	}
	for key, plan := range l.plans {
		entries = append(entries, &entry{kind: kindPlan, Key: key, time: time.Now().Unix(), text: plan[0]})
		for _, amendment := range plan[1:] {
			entries = append(entries, &entry{kind: kindAmendment, Key: key, text: amendment})
		}
	}
	return entries
}

// Sync makes all entries so far survive the machine. Callers that overlap share a flush.
func (l *Log) Sync() error {
	l.mu.Lock()
	wanted := l.written
	l.mu.Unlock()

	l.syncing.Lock()
	defer l.syncing.Unlock()
	if l.synced >= wanted {
		return nil
	}
	l.mu.Lock()
	written := l.written
	fd, whole := l.files.current()
	l.mu.Unlock()
	if !whole || fd.SyncData() != nil { // after a failure, the kernel may have dropped what was written
		l.mu.Lock()
		defer l.mu.Unlock()
		if err := l.files.rewrite(l.live()); err != nil {
			return err
		}
	}
	l.synced = written
	return nil
}

// IsDone reports whether the change has been made.
func (l *Log) IsDone(k Key) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	c := l.clients[k.Client]
	return c != nil && c.changes[k.Seq].Phase == Done
}

// IsEmpty reports whether there is no change that a client may ask about, or that is unsettled.
func (l *Log) IsEmpty() bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.live()) == 0
}

// Plans returns the plans that have no outcome, each followed by its amendments.
func (l *Log) Plans() map[Key][][]byte {
	l.mu.Lock()
	defer l.mu.Unlock()
	return maps.Clone(l.plans)
}

// Settle notes the outcome of a change that a crash interrupted.
func (l *Log) Settle(k Key, o Outcome) { (&Turn{Key: k, log: l}).Note(o) }

// Forget drops a client that will not come back.
func (l *Log) Forget(id record.ClientID) {
	l.mu.Lock()
	known := l.clients[id] != nil
	l.mu.Unlock()
	if known {
		l.Settle(Key{Client: id}, Outcome{Phase: gone})
	}
}

// A Turn is the right to make a change.
type Turn struct {
	Key
	Outcome // so far
	log     *Log
	floor   uint64
	planned bool
}

var (
	errBelowFloor = &record.Error{Errno: linux.EALREADY, Text: "the change is older than the client's own floor; is its cache folder a copy of one in use?"}
	errTooMany    = &record.Error{Errno: linux.ENOBUFS, Text: "too many changes whose answers the client has not acknowledged"}
	errUnsettled  = &record.Error{Errno: linux.EIO, Text: "the change was interrupted, and the server must be restarted on its export to settle it"}
)

// Begin waits until no other request is making the same change. End must
// follow. A change whose Seq is zero is forgotten as soon as it is made.
func (l *Log) Begin(ctx context.Context, id record.ClientID, o record.Once) (*Turn, error) {
	if o.Seq == 0 {
		return &Turn{Key: Key{Client: randomClient()}, log: l}, nil
	}
	t := &Turn{Key: Key{id, o.Seq}, log: l, floor: o.Floor}
	for {
		other, err := l.take(t)
		if other == nil {
			return t, err
		}
		select {
		case <-other:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

// take gives t its turn, or returns a channel that is closed when another's ends.
func (l *Log) take(t *Turn) (<-chan struct{}, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if other := l.running[t.Key]; other != nil {
		return other, nil
	}
	if l.plans[t.Key] != nil {
		return nil, errUnsettled
	}
	if c := l.clients[t.Client]; c != nil {
		t.Outcome = c.changes[t.Seq]
		switch {
		case t.Seq < c.floor:
			return nil, errBelowFloor
		case c.cost >= maxPerClient && t.floor <= c.floor && t.Phase == Unseen:
			return nil, errTooMany
		}
	}
	l.running[t.Key] = make(chan struct{})
	return nil, nil
}

// Remembered reports whether the change may be asked about again.
func (t *Turn) Remembered() bool { return t.Seq != 0 }

// HasPlan reports whether a plan has been logged that has no outcome.
func (t *Turn) HasPlan() bool { return t.planned }

// Plan logs what is about to be done, in place of any earlier plan. Note must follow.
func (t *Turn) Plan(plan []byte) error {
	t.planned = true
	return t.log.write(&entry{kind: kindPlan, Key: t.Key, floor: t.floor, text: plan})
}

// Amend adds to the plan, if there is one.
func (t *Turn) Amend(amendment []byte) error {
	if !t.planned {
		return nil
	}
	return t.log.write(&entry{kind: kindAmendment, Key: t.Key, text: amendment})
}

// Note logs how far the change has got, which ends its plan. It does not fail:
// the change has been made, and the memory has the outcome even if the disk does not.
func (t *Turn) Note(o Outcome) {
	t.Outcome = o
	if !t.Remembered() && o.Phase != gone {
		if !t.planned {
			return
		}
		o = Outcome{}
	}
	t.planned = false
	if err := t.log.write(&entry{kind: kindOutcome, Key: t.Key, floor: t.floor, outcome: o}); err != nil {
		t.log.log.Warn("cannot log a change, so a restart would forget it", "err", err)
	}
}

// Sync makes what has been logged survive the machine.
func (t *Turn) Sync() error { return t.log.Sync() }

// End gives up the turn.
func (t *Turn) End() {
	if !t.Remembered() {
		return
	}
	t.log.mu.Lock()
	defer t.log.mu.Unlock()
	close(t.log.running[t.Key])
	delete(t.log.running, t.Key)
}

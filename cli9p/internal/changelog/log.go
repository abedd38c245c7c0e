//go:build linux

// Package changelog is this client's unsent changes, in order and on disk.
//
// A change is appended (log.go), unless it cancels against earlier ones
// (cancel.go). Changes leave in flights (flight.go), which keep to the order
// (order.go), and are frozen until their outcome is known. segment.go and
// recover.go make all that outlive the process. The package knows nothing of the network.
package changelog

import (
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/cli9p/internal/draft"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// MaxChanges bounds the log. Its user slows programs down as the log gets near that.
const MaxChanges = 1 << 17

// ErrClosed is the outcome of what waits for a log that has been closed.
var ErrClosed error = &record.Error{Errno: linux.ESHUTDOWN, Text: "the cache has been closed"}

// Config says whose log it is, and where it is kept.
type Config struct {
	Dir    string    // the cache folder
	Export record.ID // the root of the export that the changes are for
	Adopt  bool      // changes for another export are taken to be for this one, if it has none
	Client record.ClientID
	Disk   draft.Disk
	Logger *slog.Logger

	// Forget is told the number of a flight once no crash can bring that back.
	Forget func(seq uint64)
}

// A Log is the unsent changes to one export. It is safe for concurrent use.
type Log struct {
	Root *File
	Area *draft.Area

	cfg    Config
	epoch  time.Time     // long before any entry of this process
	folder string        // the area's
	work   chan struct{} // has a value when there may be something to send

	syncing sync.Mutex // held while the disk is synced; taken before mu

	// mu guards the rest, and every Entry, File and Flight. Exported methods take
	// it, and the others need it held unless they say otherwise.
	mu          sync.Mutex
	first, last *Entry
	count       int
	bytes       int64
	lastNumber  uint64
	lastFile    uint64
	awaited     []*Entry // whose calls have yet to return
	flights     []*Flight
	urgentTo    uint64        // somebody waits for an entry with this number
	unusedTmps  []record.Tmp  // of entries that have gone without being made
	changed     chan struct{} // closed and replaced when an entry goes or is parked
	disk        segment
	closed      bool
}

// Work returns a channel that has a value when Take may have something new.
func (l *Log) Work() <-chan struct{} { return l.work }

func (l *Log) poke() {
	select {
	case l.work <- struct{}{}:
	default:
	}
}

func (l *Log) broadcast() {
	close(l.changed)
	l.changed = make(chan struct{})
	l.poke()
}

// Effect is what has become of the log.
type Effect struct {
	// Entry holds the change that was appended. It is nil if nothing is left to be sent.
	Entry *Entry
	IsNew bool // Entry was not in the log before

	Recast   *Change        // what Entry was before, if it has become a change of another kind
	Gone     []*Entry       // have left the log, and their drafts are no longer needed
	Obsolete []*draft.Draft // of entries that stay
}

// Append adds a change, and cancels what that makes pointless. A change that is
// Behind is safe from a crash of the process when Append returns; if it cannot
// be, Append fails and changes nothing. Any other must be given to Await.
func (l *Log) Append(c Change) (Effect, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return Effect{}, ErrClosed
	}
	c.CTime = c.Time
	p := l.plan(c)
	if err := l.writePlan(&p); err != nil && (c.Behind || len(p.drop) > 0 && p.add == nil) {
		return Effect{}, err
	}
	return l.carryOut(&p), nil
}

// A plan is what an Append does, worked out before anything is touched.
type plan struct {
	add  *Entry // or nil
	drop []*Entry

	amend   *Entry // or nil
	amended Change // what it becomes
}

func (l *Log) newEntry(c Change) *Entry {
	l.lastNumber++
	return &Entry{
		Change: c, Number: l.lastNumber, Late: c.Behind, logged: time.Since(l.epoch),
		ordered: c.Behind && (c.Kind != record.StepWrite || !c.isLarge()),
	}
}

func (l *Log) carryOut(p *plan) Effect {
	effect := Effect{Entry: p.amend, Gone: p.drop}
	for _, e := range p.drop {
		l.withdraw(e, nil)
	}
	if e := p.amend; e != nil {
		if e.Draft != nil && e.Draft != p.amended.Draft {
			effect.Obsolete = []*draft.Draft{e.Draft}
			e.parking = nil // it may have been refused for those bytes
		}
		if e.Kind != p.amended.Kind {
			effect.Recast = new(e.Change)
		}
		l.amend(e, func(c *Change) { *c = p.amended })
	}
	if e := p.add; e != nil {
		l.link(e)
		effect.Entry = e
		effect.IsNew = true
		if !e.Behind {
			l.expect(e)
		}
	}
	if len(p.drop) > 0 {
		l.broadcast()
	} else if l.count == 1 || l.last != nil && (!l.last.Behind || l.last.previous.flight != nil || l.last.previous.parking != nil) {
		l.poke() // otherwise the entry before it is still waiting, and has seen to that
	}
	return effect
}

// link puts e at the end of the log.
func (l *Log) link(e *Entry) {
	e.previous = l.last
	if l.last == nil {
		l.first = e
	} else {
		l.last.next = e
	}
	l.last = e
	l.count++
	l.bytes += e.Bytes()
	for _, f := range []*File{e.File, e.Victim} {
		if f != nil {
			f.entries = append(f.entries, e)
		}
	}
	e.countInside(+1)
}

// unlink takes e out of the log, and tells whoever waits for it. e.next stays, for a loop that is at e.
func (l *Log) unlink(e *Entry, outcome error) {
	if e.previous == nil {
		l.first = e.next
	} else {
		e.previous.next = e.next
	}
	if e.next == nil {
		l.last = e.previous
	} else {
		e.next.previous = e.previous
	}
	e.previous = e // marks it as gone
	l.count--
	l.bytes -= e.Bytes()
	for _, f := range []*File{e.File, e.Victim} {
		if f != nil {
			f.entries = without(f.entries, e)
		}
	}
	e.countInside(-1)
	e.flight = nil
	e.parking = nil
	l.answer(e, outcome)
}

// withdraw is unlink for an entry that the server has not made.
func (l *Log) withdraw(e *Entry, outcome error) {
	if e.Tmp != 0 {
		l.unusedTmps = append(l.unusedTmps, e.Tmp)
	}
	l.unlink(e, outcome)
}

func (e *Entry) isGone() bool { return e.previous == e }

func (e *Entry) countInside(n int) {
	for _, dir := range []*File{e.Dir, e.NewDir} {
		if dir != nil {
			dir.inside += n
		}
	}
}

// without removes e from a list, at no cost if it is the first.
func without(list []*Entry, e *Entry) []*Entry {
	i := slices.Index(list, e)
	switch {
	case i < 0:
		return list
	case len(list) == 1:
		return nil
	case i == 0:
		list[0] = nil
		return list[1:]
	}
	return slices.Delete(list, i, i+1)
}

// Entries returns all entries, in order. Only their Change and Number may be
// read, and only by whoever keeps Append from running meanwhile.
func (l *Log) Entries() (all []*Entry) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for e := l.first; e != nil; e = e.next {
		all = append(all, e)
	}
	return all
}

// Size returns the number of entries, and the bytes in their drafts.
func (l *Log) Size() (changes int, bytes int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.count, l.bytes
}

// UnusedTmps returns the server's temporary files that are no longer needed, each once.
func (l *Log) UnusedTmps() []record.Tmp {
	l.mu.Lock()
	defer l.mu.Unlock()
	tmps := l.unusedTmps
	l.unusedTmps = nil
	return tmps
}

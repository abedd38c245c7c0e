//go:build linux

package lease

// Changes that inotify does not report are found by polling. The server notes
// what it has told holders of a polled folder, and compares that with the
// storage, in rounds. A round has a bounded time, and takes what was asked for
// last first. A lease that is not checked in time is called back.

import (
	"encoding/binary"
	"errors"
	"maps"
	"path"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	pollers          = 4  // requests to the storage at once
	roundPercent     = 60 // of Export.Poll, from the start of one round to the next
	workPercent      = 30 // for which a round may keep the storage busy
	checksOfLateness = 20 // in that time

	// tick is the coarsest clock for file times. Changes within it may leave a folder's times the same.
	tick = 2 * time.Second
)

// polling is guarded by Manager.mu, but for its counters.
type polling struct {
	watches map[*watch]struct{}
	round   uint32

	count   atomic.Int64 // of watches
	unheard atomic.Int64 // of those, the ones that inotify does not report on
	stats   atomic.Int64 // files that have been looked at
}

// A fingerprint tells one state of a file from another. Zero is that of a name which is absent.
type fingerprint uint64

// A sight is what holders have been told of a name.
type sight struct {
	fingerprint fingerprint

	// reportedIn, unless zero, is the round in which a change was reported. The
	// state is then not known, but no holder trusts the name until it asks again.
	reportedIn uint32
}

// polled is what a watch has that is polled.
type polled struct {
	isShared  bool             // inotify would not do for it
	seen      map[string]sight // by name; the empty one is the file's own
	checkedAt time.Time        // when the last check began

	readAs    fingerprint // the folder's state when its names were last read
	readSince time.Time   // when they first were, in that state
	readAt    time.Time
}

// fingerprintOf returns that of an entry, which may be nil, or of a file itself.
func fingerprintOf(name string, a *record.Attr) fingerprint {
	if a == nil {
		return 0
	}
	fields := [...]uint64{a.ID.Ino, uint64(a.ID.Gen), uint64(a.Mode.FileType()), uint64(a.Stamp()), uint64(a.Mode), uint64(a.UID), uint64(a.GID), uint64(a.NLink)}
	count := len(fields)
	if name != "" && a.Mode.IsDir() { // the rest is under its own lease
		count = 3
	}
	b := make([]byte, 0, 8*len(fields))
	for _, field := range fields[:count] {
		b = binary.LittleEndian.AppendUint64(b, field)
	}
	return fingerprint(xxhash.Sum64(b) | 1)
}

func (p *polling) start(w *watch, isShared bool) {
	w.polled = &polled{isShared: isShared, seen: map[string]sight{}, checkedAt: time.Now()}
	p.watches[w] = struct{}{}
	p.count.Add(1)
	p.countUnheard(w, +1)
}

func (p *polling) end(w *watch) {
	if w.polled == nil {
		return
	}
	p.countUnheard(w, -1)
	p.count.Add(-1)
	delete(p.watches, w)
	w.polled = nil
}

func (p *polling) countUnheard(w *watch, more int64) {
	if w.isUnheard() {
		p.unheard.Add(more)
	}
}

// PollStats returns how many files and folders are polled, and how many times one has been looked at.
func (m *Manager) PollStats() (polled, stats int64) {
	return m.polling.count.Load(), m.polling.stats.Load()
}

// Saw must follow each look at what a lease covers: the entry name of the folder
// ino, which is absent if a is nil, or with an empty name the file ino itself. h may be nil.
func (h *Holder) Saw(ino uint64, name string, a *record.Attr) {
	if h == nil || h.m.polling.count.Load() == 0 {
		return
	}
	m := h.m
	m.mu.Lock()
	defer m.mu.Unlock()
	w := m.byIno[ino]
	if h.holds[w] == nil || w.polled == nil {
		return
	}
	now := sight{fingerprint: fingerprintOf(name, a)}
	before, known := w.polled.seen[name]
	if a == nil && h.holds[w].listed && (!known || len(w.holders) == 1) { // the reading of names covers it
		delete(w.polled.seen, name)
		return
	}
	w.polled.seen[name] = now
	if before == now || before.reportedIn != 0 {
		return
	}
	for other := range w.holders {
		if other != h && (known || name != "" && other.holds[w].listed) {
			other.tell(w, name, toldChanged)
		}
	}
}

func (w *watch) markReported(name string, round uint32) {
	if w.polled == nil {
		return
	}
	if _, known := w.polled.seen[name]; known || w.isListed() {
		w.polled.seen[name] = sight{reportedIn: round + 1}
	}
}

func (w *watch) isListed() bool {
	for h := range w.holders {
		if h.holds[w].listed {
			return true
		}
	}
	return false
}

// poll runs rounds until Close.
func (m *Manager) poll(e *Export) {
	rounds := time.NewTicker(max(e.Poll*roundPercent/100, time.Millisecond))
	defer rounds.Stop()
	for {
		select {
		case <-m.stop:
			return
		case <-rounds.C:
			m.pollRound(e, time.Now().Add(e.Poll*workPercent/100))
		}
	}
}

func (m *Manager) pollRound(e *Export, deadline time.Time) {
	m.mu.Lock()
	m.polling.round++
	due := slices.SortedFunc(maps.Keys(m.polling.watches), func(a, b *watch) int { return b.askedAt.Compare(a.askedAt) })
	m.mu.Unlock()

	var next atomic.Int64
	var working sync.WaitGroup
	for range min(pollers, len(due)) {
		working.Go(func() {
			for i := next.Add(1) - 1; i < int64(len(due)) && time.Now().Before(deadline); i = next.Add(1) - 1 {
				m.check(e, due[i], deadline)
			}
		})
	}
	working.Wait()
}

// giveBackLate calls back what has not been checked in time. The caller holds m.mu.
func (m *Manager) giveBackLate() {
	poll := m.export.Load().Poll
	late := time.Now().Add(poll/checksOfLateness - poll)
	for w := range m.polling.watches {
		if w.polled.checkedAt.Before(late) {
			m.complainOnce("calling back the leases that were asked for longest ago", errTooMuch)
			m.giveBack(w)
		}
	}
}

var errTooMuch = errors.New("clients hold more than can be polled in time; a longer --poll covers more")

// A check is one comparison of a watch with the storage.
type check struct {
	polled  // as it was when the check began, with its own copy of seen
	id      record.ID
	path    string
	round   uint32
	listed  bool
	changed []string // the names that were found to differ from seen
}

func (m *Manager) check(e *Export, w *watch, deadline time.Time) {
	m.mu.Lock()
	p := w.polled
	if p == nil {
		m.mu.Unlock()
		return
	}
	c := &check{polled: *p, id: w.id, path: w.path, round: m.polling.round, listed: w.isListed()}
	c.seen = maps.Clone(p.seen)
	m.mu.Unlock()

	c.checkedAt = time.Now()
	fd, _, err := e.Tree.Find(e.Tree.Root, c.path, c.id)
	isHeard := err == nil && m.promote(w, p, fd)
	if err == nil {
		err = c.compare(e.Tree, fd, deadline)
		fd.Close()
		m.polling.stats.Add(int64(len(c.seen)))
	}

	m.mu.Lock()
	defer m.mu.Unlock()
	m.drain()
	switch {
	case w.polled != p || errors.Is(err, errTooMuch) || err != nil && w.path != c.path:
	case err != nil:
		m.giveBack(w)
	default:
		m.conclude(w, c, isHeard)
	}
}

// promote gives w to inotify if that has room again, and reports whether polling can end after this check.
func (m *Manager) promote(w *watch, p *polled, fd host.FD) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	if w.polled == p && w.wd == noWD && m.inotify.hasRoom() {
		_ = m.subscribe(w, fd) // or else it is polled as before
	}
	return w.wd != noWD && !p.isShared
}

// compare asks the storage itself, past the kernel's cache of attributes.
func (c *check) compare(tree *host.Tree, fd host.FD, deadline time.Time) error {
	own, err := tree.Restat(fd, "")
	if err != nil {
		return err
	}
	if own.NLink == 0 {
		return unix.ESTALE
	}
	for name, was := range c.seen {
		if time.Now().After(deadline) {
			return errTooMuch
		}
		if c.differs(tree, fd, name, was, &own) {
			c.changed = append(c.changed, name)
		}
	}
	if c.listed {
		return c.findNewNames(tree, fd, fingerprintOf("", &own))
	}
	return nil
}

func (c *check) differs(tree *host.Tree, dir host.FD, name string, was sight, own *record.Attr) bool {
	switch {
	case was.reportedIn != 0: // whoever made the change has had a round to look at it
		return was.reportedIn < c.round
	case name == "":
		return fingerprintOf(name, own) != was.fingerprint
	}
	a, err := tree.Restat(dir, name)
	if errors.Is(err, unix.ENOENT) {
		return was.fingerprint != 0
	}
	return err != nil || fingerprintOf(name, &a) != was.fingerprint
}

// findNewNames reads the folder, unless it has been read a tick after it came to be in that state.
func (c *check) findNewNames(tree *host.Tree, held host.FD, now fingerprint) error {
	if now != c.readAs {
		c.readAs = now
		c.readSince = c.checkedAt
	} else if c.readAt.Sub(c.readSince) > tick {
		return nil
	}
	c.readAt = c.checkedAt
	dir, err := held.Peek()
	if err != nil {
		return err
	}
	defer dir.Close()
	for cookie := uint64(0); ; {
		var names []host.Dirent
		names, cookie, err = dir.Names(cookie, record.MaxEntries)
		for _, e := range names {
			if _, known := c.seen[e.Name]; !known && host.CheckName(e.Name) == nil && !tree.Hides(dir, e.Name) {
				c.changed = append(c.changed, e.Name)
			}
		}
		if err != nil || cookie == 0 {
			return err
		}
	}
}

// conclude calls back what a check has found. The caller holds m.mu.
func (m *Manager) conclude(w *watch, c *check, isHeard bool) {
	p := w.polled
	p.checkedAt = c.checkedAt
	p.readAs = c.readAs
	p.readSince = c.readSince
	p.readAt = c.readAt
	for _, name := range c.changed {
		was, wasKnown := c.seen[name]
		if now, known := p.seen[name]; now != was || known != wasKnown { // it has been looked at or reported since
			isHeard = false
			continue
		}
		delete(p.seen, name)
		if was.reportedIn != 0 {
			continue
		}
		for h := range w.holders {
			h.tell(w, name, toldChanged)
		}
		if name != "" {
			m.notice(Notice{Path: path.Join(c.path, name), Created: was.fingerprint == 0})
		}
	}
	if isHeard {
		m.polling.end(w)
	}
}

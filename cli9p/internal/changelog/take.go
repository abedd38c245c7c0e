//go:build linux

package changelog

import (
	"cmp"
	"slices"
	"time"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	maxFlights      = 8
	maxLargeFlights = 2        // each holds tens of megabytes of memory
	maxFlightBytes  = 16 << 20 // unless it has one group
	maxExtents      = 1 << 14  // in a flight of several entries
	maxGroup        = 1 << 12  // entries

	// slowWrite is the size from which a write that need not keep to the order
	// goes by itself, so that others' calls do not wait for its bytes.
	slowWrite = 64 << 10
)

// TakeOptions say how flights are made up.
type TakeOptions struct {
	Single bool          // one group in each, for a server that takes no batches
	Linger time.Duration // how long a change that nobody waits for is left, so that others can join or cancel it

	// NameBytes is about how many bytes of names, link targets and extended attributes one has. Zero is no limit.
	NameBytes int
}

// Take returns the next flight, which must be given to Land or Doubt. If there is
// none, it returns when there may be one without Work saying so, or the zero time.
func (l *Log) Take(o TakeOptions) (_ *Flight, wake time.Time) {
	l.mu.Lock()
	defer l.mu.Unlock()
	active := 0
	large := 0
	for _, f := range l.flights {
		if !f.active { // its outcome must be found out
			f.active = true
			return f, time.Time{}
		}
		active++
		if f.bytes >= LargeWrite {
			large++
		}
	}
	if active >= maxFlights {
		return nil, time.Time{}
	}
	t := taking{TakeOptions: o, log: l, now: time.Now(), takesLarge: large < maxLargeFlights}
	for !t.scan() {
		t = taking{TakeOptions: o, log: l, now: t.now, takesLarge: t.takesLarge}
	}
	if len(t.flight.Groups) == 0 {
		return nil, t.wake
	}
	f := &t.flight
	f.active = true
	for _, e := range f.entries() {
		e.flight = f
	}
	l.flights = append(l.flights, f)
	return f, time.Time{}
}

// A taking is one pass over the log, which makes up a flight.
type taking struct {
	TakeOptions
	log        *Log
	now        time.Time
	takesLarge bool

	parked obstacles
	passed obstacles // in other flights, or left for a later one
	wake   time.Time

	refused []*Entry // so far, that later removals may have been counting on

	pulled map[*Entry]bool // into the flight, ahead of their turn

	flight         Flight
	steps, extents int
	oneGroup       bool // the flight takes only writes that merge with those that it has
	closed         bool // the flight takes nothing more
}

// scan reports false if it has unparked an entry that it had passed, and must begin again.
func (t *taking) scan() bool {
	t.passed.stamps = true
	for e := t.log.first; e != nil && !t.closed; e = e.next {
		if e.refused != nil && e.refused.after != 0 {
			t.refused = append(t.refused, e)
		}
		if t.pulled[e] {
			continue
		}
		if e.flight == nil {
			parking, retried := t.parkingOf(e)
			if retried {
				return false
			}
			if parking != nil {
				t.leaveParked(e, parking)
				continue
			}
			if t.passed.against(&e.Change) == nil && t.countedOnBy(e) == nil && t.isDue(e) && t.add(e) {
				t.pullPatches(e)
				continue
			}
		}
		if e.ordered {
			break
		}
		t.passed.add(e)
	}
	return true
}

// parkingOf returns why e cannot go, or nil. A call that waits for it has the
// refused entry tried once more; if that is an earlier one, retried is set.
func (t *taking) parkingOf(e *Entry) (_ *parking, retried bool) {
	p := e.parking
	if p == nil || p.refused != e {
		p = nil
		if obstacle := t.parked.against(&e.Change); obstacle != nil {
			p = obstacle.parking
		} else if refused := t.countedOnBy(e); refused != nil {
			p = refused.parking
		}
	}
	if p == nil || p.refused == e && t.now.After(p.retryAt) && !e.File.mending {
		e.parking = nil
		return nil, false
	}
	if e.isAwaited() && e.waiter.since.After(p.at) && !p.refused.File.mending {
		p.refused.parking = nil
		e.parking = nil
		return nil, p.refused != e
	}
	return p, false
}

// countedOnBy returns a refused entry that e must not overtake, or nil.
func (t *taking) countedOnBy(e *Entry) *Entry {
	if !e.WasRead {
		return nil
	}
	for _, refused := range slices.Backward(t.refused) {
		if e.countsOn(refused) {
			return refused
		}
	}
	return nil
}

func (t *taking) leaveParked(e *Entry, p *parking) {
	l := t.log
	if e.isTentative() {
		l.drop([]*Entry{e}, p.err)
		return
	}
	t.parked.add(e)
	if !p.refused.File.mending {
		t.wakeAt(p.retryAt)
	}
	if e.parking == nil {
		l.broadcast()
	}
	e.parking = p
	e.ordered = false
	if e.isAwaited() && p.refused != e {
		l.hold(e)
		l.answer(e, p.err)
	}
}

func (t *taking) wakeAt(when time.Time) {
	if t.wake.IsZero() || when.Before(t.wake) {
		t.wake = when
	}
}

// isDue reports whether e has waited long enough, or can go along with one that has.
func (t *taking) isDue(e *Entry) bool {
	due := t.log.epoch.Add(e.logged + t.Linger)
	if len(t.flight.Groups) > 0 || e.Number <= t.log.urgentTo || !due.After(t.now) {
		return true
	}
	t.wakeAt(due)
	return false
}

// add puts e in the flight, if it fits.
func (t *taking) add(e *Entry) bool {
	groups := t.flight.Groups
	n := len(groups)
	alone := e.isLarge() || !e.ordered && e.Bytes() >= slowWrite || e.Contest != Uncontested
	extents := 0
	if e.Draft != nil {
		extents = len(e.Draft.Extents)
	}
	full := t.flight.bytes+e.Bytes() > maxFlightBytes || t.extents+extents > maxExtents
	switch {
	case e.isLarge() && !t.takesLarge:
		return false
	case n > 0 && groups[n-1].canMerge(e) && !full && !e.isLarge():
		groups[n-1] = append(groups[n-1], e)
	case n > 0 && (full || t.oneGroup || t.steps+2 > record.MaxSteps || t.NameBytes > 0 && t.flight.NameBytes > t.NameBytes):
		t.closed = true
		return false
	case n > 0 && (alone || (e.refusals > 0) != (groups[0][0].refusals > 0)): // one that is tried again must not drag others down
		return false
	default:
		t.flight.Groups = append(groups, Group{e})
		t.steps += 2 // a new file may take one for its bytes
		t.oneGroup = alone || t.Single
		t.closed = e.isLarge()
	}
	t.flight.bytes += e.Bytes()
	t.extents += extents
	t.flight.NameBytes += len(e.Name) + len(e.NewName) + len(e.File.path())
	if e.Extra != nil {
		t.flight.NameBytes += len(e.Extra.Target) + len(e.Extra.Xattr.Name) + len(e.Extra.Xattr.Value)
	}
	return true
}

// pullPatches adds the later patches of e's file to e's group, if they have waited offline.
// Bytes that were written many times are then sent once, and make at most one conflict.
func (t *taking) pullPatches(e *Entry) {
	if !e.Offline || e.Draft == nil || e.isLarge() || !t.hasWaited(e) {
		return
	}
	group := &t.flight.Groups[len(t.flight.Groups)-1]
	entries := e.File.entries
	first, _ := slices.BinarySearchFunc(entries, e.Number+1, func(e *Entry, n uint64) int { return cmp.Compare(e.Number, n) })
	for _, later := range entries[first:] {
		if !group.canMerge(later) || !later.Draft.IsPatch() || later.flight != nil || later.isLarge() || !t.hasWaited(later) {
			return
		}
		if t.extents+len(later.Draft.Extents) > maxExtents {
			return
		}
		if t.pulled == nil {
			t.pulled = map[*Entry]bool{}
		}
		t.pulled[later] = true
		t.extents += len(later.Draft.Extents)
		t.flight.bytes += later.Bytes()
		*group = append(*group, later)
	}
}

// hasWaited reports whether e is older than a change gets while the server is there.
func (t *taking) hasWaited(e *Entry) bool { return t.now.Sub(t.log.epoch)-e.logged > 2*time.Second }

// canMerge reports whether the write e can go as one with the group.
func (g Group) canMerge(e *Entry) bool {
	first := g[0]
	switch {
	case e.Kind != record.StepWrite || first.File != e.File || first.Draft == nil || len(g) >= maxGroup:
		return false
	case first.Late != e.Late || first.Locked != e.Locked || first.Suspect != e.Suspect:
		return false
	}
	return first.Kind == record.StepMake || first.Draft.IsWhole() || first.Draft.Append == e.Draft.Append
}

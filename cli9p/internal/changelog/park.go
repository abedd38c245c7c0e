//go:build linux

package changelog

import (
	"slices"
	"time"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A parking is why an entry is not being sent. The entries that rest on a refused one share its.
type parking struct {
	refused *Entry
	err     error
	at      time.Time
	retryAt time.Time
}

// A refusal is what stays of an entry's last one when it is tried again.
type refusal struct {
	err   error
	after uint64 // of a write that is Behind: the last entry that was logged before its first refusal was known
}

// park notes that the server has refused e. Later changes no longer wait for it, unless they rest on it.
func (l *Log) park(e *Entry, err error, pause time.Duration) {
	now := time.Now()
	e.parking = &parking{refused: e, err: err, at: now, retryAt: now.Add(pause)}
	e.ordered = false
	e.refusals++
	if e.refused == nil {
		e.refused = &refusal{}
	}
	e.refused.err = err
	if e.refusals == 1 {
		l.hold(e)
	}
	if e.refusals == 1 && e.Behind && (e.Kind == record.StepMake || e.Kind == record.StepWrite) {
		e.refused.after = l.lastNumber
	}
}

// Refusals returns how often the server has refused e, and the last reason.
func (e *Entry) Refusals() (int, error) { return int(e.refusals), e.lastRefusal() }

func (e *Entry) lastRefusal() error {
	if e.refused == nil {
		return nil
	}
	return e.refused.err
}

// Retry has all that is parked tried again.
func (l *Log) Retry() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for e := l.first; e != nil; e = e.next {
		if !e.File.mending {
			e.parking = nil
		}
	}
	l.poke()
}

// Discard gives up an entry, and the later ones that rest on it.
func (l *Log) Discard(number uint64) (gone []*Entry, _ error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	var doomed obstacles
	for e := l.first; e != nil; e = e.next {
		if e.Number == number || doomed.against(&e.Change) != nil || len(gone) > 0 && e.countsOn(gone[0]) {
			doomed.add(e)
			gone = append(gone, e)
		}
	}
	switch {
	case len(gone) == 0:
		return nil, linux.ENOENT
	case slices.ContainsFunc(gone, func(e *Entry) bool { return e.flight != nil }):
		return nil, linux.EBUSY
	}
	l.drop(gone, linux.ECANCELED)
	return gone, nil
}

// An Unsent is a change that the server does not have yet.
type Unsent struct {
	Number uint64
	Path   string
	Bytes  int64
	File   string // has those bytes at their offsets; empty if they are inside the log
	Err    error  // why it is parked; or nil
	Late   bool   // its call has returned
}

// A Summary is how the log stands.
type Summary struct {
	Changes int
	Bytes   int64
	Oldest  time.Time // when the first was made

	// Listed has each write and each parked change, and one change for each other file.
	Listed []Unsent // the first few, and the parked ones before the rest
	Count  int      // of all that could be listed
	Parked int
}

// Summarize lists up to limit changes.
func (l *Log) Summarize(limit int) Summary {
	l.mu.Lock()
	defer l.mu.Unlock()
	s := Summary{Bytes: l.bytes}
	var parked, others []*Entry
	for e := l.first; e != nil; e = e.next {
		if e.isTentative() {
			continue
		}
		s.Changes++
		if s.Oldest.IsZero() {
			s.Oldest = e.CTime.Time()
		}
		switch {
		case e.refusal() != nil:
			s.Parked++
			parked = append(parked, e)
		case e.Draft == nil && e != e.File.entries[0]:
			continue
		case len(others) < limit:
			others = append(others, e)
		}
		s.Count++
	}
	listed := append(parked, others...)
	for _, e := range listed[:min(len(listed), limit)] {
		if e.parking != nil && e.Behind && e.flight == nil && e.Draft != nil && e.Draft.OwnFile() == nil { // it rests on a refused one
			l.hold(e)
		}
		s.Listed = append(s.Listed, e.describe())
	}
	return s
}

// refusal returns why e is parked, or was when it is being tried again; or nil.
func (e *Entry) refusal() error {
	if e.parking != nil {
		return e.parking.err
	}
	return e.lastRefusal()
}

func (e *Entry) describe() Unsent {
	u := Unsent{Number: e.Number, Path: e.path(), Bytes: e.Bytes(), Err: e.refusal(), Late: e.Late}
	if e.Draft != nil && e.Draft.OwnFile() != nil {
		u.File = e.Draft.OwnFile().Path()
	}
	return u
}

// Path returns the path by which a user would know the change.
func (c *Change) Path() string {
	c.File.log.mu.Lock()
	defer c.File.log.mu.Unlock()
	return c.path()
}

func (c *Change) path() string {
	switch {
	case c.NewDir != nil:
		return (&File{dir: c.NewDir, name: c.NewName}).path()
	case c.Name != "":
		return (&File{dir: c.Dir, name: c.Name}).path()
	}
	return c.File.path()
}

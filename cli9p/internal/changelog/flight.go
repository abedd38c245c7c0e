//go:build linux

package changelog

import (
	"slices"
	"time"

	"github.com/lbfs9p/lbfs/cli9p/internal/draft"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A Flight is entries that are sent together. They are frozen until its outcome
// is known. Its exported fields belong to whoever has taken it.
type Flight struct {
	Groups    []Group
	NameBytes int // as TakeOptions counts them

	// Departure is nil until the flight may have reached the server. One that is
	// taken with a Departure is in doubt: the server must be asked what became of it.
	Departure *Departure

	bytes  int64
	active bool // somebody has taken it
}

// A Group is entries that go as one change: a single one, or writes to one file that follow each other.
type Group []*Entry

// Drafts returns the group's bytes.
func (g Group) Drafts() (s draft.Stack) {
	for _, e := range g {
		if e.Draft != nil {
			s = append(s, e.Draft)
		}
	}
	return s
}

// Set returns what the group's changes together do to the file's attributes.
func (g Group) Set() record.Set {
	set := g[0].Set
	for _, e := range g[1:] {
		set.HasMTime = false // a write moves it
		set = Overlay(set, e.Set)
	}
	return set
}

// A Departure is what it takes to ask about a flight, and to understand the answer.
type Departure struct {
	Client record.ClientID // Depart fills it in
	Seq    uint64
	Single bool    // it went as a record of revision 1, not as a batch
	Slots  []*File // the batch's, from 1
}

func (f *Flight) entries() []*Entry { return slices.Concat(f.Groups...) }

// Verify marks the entries as suspect whose bytes an earlier process left, and are damaged.
func (l *Log) Verify(f *Flight) {
	for _, e := range f.entries() {
		if !e.unverified {
			continue
		}
		err := e.Draft.Verify()
		l.mu.Lock()
		e.unverified = false
		if err != nil {
			l.cfg.Logger.Error("an unsent save is damaged; it will replace nothing, and is kept as a conflict", "path", "/"+e.path(), "err", err)
			l.suspect(e.File, e)
		}
		l.mu.Unlock()
	}
	for _, g := range f.Groups {
		if slices.ContainsFunc(g, func(e *Entry) bool { return e.Suspect }) {
			l.mu.Lock()
			g[0].Suspect = true // which speaks for the group
			l.mu.Unlock()
		}
	}
}

// suspect marks from, if that is not nil, and the later patches to f that lie over it.
func (l *Log) suspect(f *File, from *Entry) {
	var marked []*Entry
	for _, e := range f.entries {
		if e.Draft == nil || e.File != f || from != nil && e.Number < from.Number {
			continue
		}
		if e != from && e.Draft.IsWhole() {
			break
		}
		if !e.Suspect && (e == from || e.Draft.IsPatch()) {
			e.Suspect = true
			marked = append(marked, e)
		}
	}
	l.writeOrComplain(func(fr *frame) {
		for _, e := range marked {
			fr.entry(e, &e.Change)
		}
	})
}

// Depart notes that a flight is about to be sent. tmp, unless zero, is where its only group's bytes go.
// The flight must not be committed before Secure has returned.
func (l *Log) Depart(f *Flight, d Departure, tmp record.Tmp) {
	l.mu.Lock()
	defer l.mu.Unlock()
	d.Client = l.cfg.Client
	f.Departure = &d
	if tmp != 0 {
		f.Groups[0][0].Tmp = tmp
	}
	l.writeOrComplain(func(fr *frame) { fr.flight(f) })
}

// Secure sees to it that no power cut can bring back a flight's entries without
// the note that they were sent, or they would be made twice.
func (l *Log) Secure(f *Flight) {
	if !slices.ContainsFunc(f.entries(), func(e *Entry) bool { return e.Late }) {
		return // those are dropped after a crash, unless they have the note
	}
	if err := l.Sync(); err != nil {
		l.complain(err)
	}
}

// Doubt hands back a flight whose outcome is not known, and fails the calls that
// wait for it, as GiveUp does. Take returns it again.
func (l *Log) Doubt(f *Flight, cause error) {
	l.mu.Lock()
	waiting := slices.DeleteFunc(f.entries(), func(e *Entry) bool { return !e.isAwaited() })
	for _, e := range waiting {
		l.keepForLater(e)
	}
	l.mu.Unlock()
	l.fail(waiting, func(*Entry) error { return cause })
	l.mu.Lock()
	defer l.mu.Unlock()
	f.active = false
	l.broadcast()
}

// Fate is what has become of a group.
type Fate uint8

// The fates.
const (
	Again   Fate = iota // it was not made, and is to be sent again
	Made                // or kept as a conflict
	Refused             // it fails its call, and is parked if a program has seen it
	Void                // it was not made, and never can be
)

// A Verdict is the outcome of one group.
type Verdict struct {
	Fate  Fate
	Err   error         // for the call that waits, if any
	Pause time.Duration // before one that was refused is tried again

	// For Again.
	Contest Contest
	Suspect bool

	Lost bool // the file will never be made
}

// A Report is what a flight's answer says of one file.
type Report struct {
	File *File
	Attr *record.Attr // unless nil, the state that its remaining changes are good for

	// Stranded says that the server's file does not have what the group wrote, so
	// the patches that lie over that must not be applied to it.
	Stranded bool
}

// Land takes in the outcome of a flight, with one verdict for each group. It
// returns the entries that have left the log, and a function that answers the
// calls whose changes have been parked. That waits for the disk.
func (l *Log) Land(f *Flight, verdicts []Verdict, reports []Report) (gone []*Entry, answer func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	var parked []*Entry
	for i, g := range f.Groups {
		for _, e := range g {
			l.settle(e, e == g[0], verdicts[i])
			if e.isGone() {
				gone = append(gone, e)
			} else if e.parking != nil && e.isAwaited() {
				parked = append(parked, e)
			}
		}
	}
	for _, r := range reports {
		if r.Attr != nil {
			r.File.rebase(*r.Attr)
		}
	}
	l.flights = slices.DeleteFunc(l.flights, func(other *Flight) bool { return other == f })
	f.active = false
	l.writeLanding(f, gone)
	for _, r := range reports {
		if r.Stranded {
			l.suspect(r.File, nil)
		}
	}
	l.broadcast()
	return gone, func() { l.fail(parked, (*Entry).parkedFor) }
}

func (e *Entry) parkedFor() error {
	if e.parking == nil {
		return nil
	}
	return e.parking.err
}

// settle applies a group's verdict to one of its entries, of which the first speaks for all.
func (l *Log) settle(e *Entry, isFirst bool, v Verdict) {
	e.flight = nil
	if v.Lost {
		e.File.lost = true
		e.File.savedIn = 0
	}
	switch {
	case v.Fate == Made:
		e.moveFiles()
		l.unlink(e, v.Err)
	case v.Fate == Void || e.isTentative() && (v.Fate == Refused || e.abandoned):
		l.withdraw(e, v.Err)
	case v.Fate == Refused && isFirst:
		l.park(e, v.Err, v.Pause)
	case v.Fate == Again:
		e.Contest = max(e.Contest, v.Contest)
		e.Suspect = e.Suspect || v.Suspect
	}
}

// moveFiles notes where the change has put its files.
func (c *Change) moveFiles() {
	switch c.Kind {
	case record.StepLink:
		c.File.move(c.Dir, c.Name)
	case record.StepRename:
		c.File.move(c.NewDir, c.NewName)
		if c.Exchange && c.Victim != nil {
			c.Victim.move(c.Dir, c.Name)
		}
	}
}

func (l *Log) writeLanding(f *Flight, gone []*Entry) {
	l.writeOrComplain(func(fr *frame) {
		fr.drop(gone)
		for _, e := range f.entries() {
			for _, file := range e.Files() {
				if len(file.entries) > 0 || file.attr.Mode.IsDir() {
					fr.file(file)
				}
			}
			if e.Suspect && !e.isGone() {
				fr.entry(e, &e.Change)
			}
		}
		if f.Departure != nil {
			fr.landing(f.Departure.Seq)
		}
	})
	if f.Departure != nil {
		l.disk.landed = append(l.disk.landed, f.Departure.Seq)
	}
}

// CanAsk reports whether the server could know a departure as this client's.
func (l *Log) CanAsk(d *Departure) bool { return d.Client == l.cfg.Client }

// InDoubt returns the numbers of the flights whose outcome is not known.
func (l *Log) InDoubt() (seqs []uint64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, f := range l.flights {
		if f.Departure != nil && l.CanAsk(f.Departure) {
			seqs = append(seqs, f.Departure.Seq)
		}
	}
	return seqs
}

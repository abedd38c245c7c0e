//go:build linux

package replay

import (
	"path"
	"strings"

	"github.com/lbfs9p/lbfs/cli9p/internal/changelog"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// never is a stamp that no file has, since theirs are odd.
const never record.Stamp = 2

// A layout says which steps and slots of a batch stand for what in a flight. It
// can be worked out again from the log, to understand the answer to an inquiry.
type layout struct {
	flight *changelog.Flight
	files  map[*changelog.File]changelog.Description // as of the departure
	slots  []*changelog.File                         // from 1
	steps  []stepRange                               // by group
}

// A stepRange is the steps of one group. It is empty if the group is not sent.
type stepRange struct{ first, count int }

func newLayout(f *changelog.Flight) *layout {
	l := &layout{flight: f, files: map[*changelog.File]changelog.Description{}}
	next := 0
	for _, g := range f.Groups {
		count := 1
		switch e := g[0]; {
		case l.describe(e.File).Lost && e.Draft == nil:
			count = 0
		case l.makes(e) && e.Draft != nil:
			count = 2
		}
		l.steps = append(l.steps, stepRange{next, count})
		next += count
	}
	return l
}

func (l *layout) describe(f *changelog.File) changelog.Description {
	d, ok := l.files[f]
	if !ok {
		d = f.Describe()
		l.files[f] = d
	}
	return d
}

// makes reports whether e is sent as a step that makes its file.
func (l *layout) makes(e *changelog.Entry) bool {
	return e.Kind == record.StepMake && !l.describe(e.File).Lost
}

// isDisplaced reports whether the write e has no file to go to, and contends for a name.
func (l *layout) isDisplaced(e *changelog.Entry) bool {
	return e.Contest >= changelog.Misplaced || l.describe(e.File).Lost
}

// appendsByName reports whether the write e goes to the end of whatever now has its file's name, as a log's lines should.
func (l *layout) appendsByName(e *changelog.Entry) bool {
	return l.isDisplaced(e) && e.Draft.Append && e.Behind && !e.Suspect && e.Contest != changelog.Displaced
}

// An operand is a file that exists before the batch, and where the batch first finds it.
type operand struct {
	file *changelog.File
	dir  *changelog.File // nil for the root
	name string

	guessable bool // it can be given by name alone
	anonymous bool // it stands for whatever has that name
	unwanted  bool // no state of it is to count as the expected one
}

// A batch is a flight on its way to being a record.
type batch struct {
	*layout
	operands []operand
	slotOf   map[*changelog.File]record.Slot
	record   record.Batch
	writes   []*write // in the order of their steps
}

// newBatch gives each file its slot.
func newBatch(f *changelog.Flight) *batch {
	b := &batch{layout: newLayout(f), slotOf: map[*changelog.File]record.Slot{}}
	var made []*changelog.File
	for i, g := range f.Groups {
		e := g[0]
		if b.steps[i].count == 0 {
			continue
		}
		if b.makes(e) {
			b.slotOf[e.File] = 0 // not an operand; it gets its number below
			made = append(made, e.File)
		}
		b.addOperands(e)
	}
	for _, file := range made {
		b.slots = append(b.slots, file)
		b.slotOf[file] = record.Slot(len(b.slots))
	}
	return b
}

func (b *batch) addOperands(e *changelog.Entry) {
	// A failed guess costs a round trip. That is rare, but for a write that may be racing with another's.
	guessable := e.Behind && len(b.flight.Groups) > 1 || e.Kind != record.StepWrite && !e.Unseen
	own := b.describe(e.File)
	subject := operand{file: e.File, dir: own.Dir, name: own.Name, guessable: guessable}
	switch {
	case e.Draft != nil && !b.makes(e):
		subject.anonymous = b.isDisplaced(e)
		subject.unwanted = subject.anonymous && !b.appendsByName(e) || e.Suspect || e.Contest == changelog.Unlocked
	case e.Kind == record.StepRemove || e.Kind == record.StepRename:
		subject.dir = e.Dir
		subject.name = e.Name
		fallthrough
	case e.Name != "":
		b.addFolder(e.Dir)
	}
	b.add(subject)
	if e.NewDir != nil {
		b.addFolder(e.NewDir)
	}
	if b.hasVictim(e) {
		b.add(operand{file: e.Victim, dir: e.NewDir, name: e.NewName, guessable: guessable, unwanted: e.Unseen})
	}
}

func (l *layout) hasVictim(e *changelog.Entry) bool {
	return e.Victim != nil && !l.describe(e.Victim).Lost
}

func (b *batch) addFolder(dir *changelog.File) {
	d := b.describe(dir)
	b.add(operand{file: dir, dir: d.Dir, name: d.Name})
}

func (b *batch) add(o operand) {
	if _, ok := b.slotOf[o.file]; ok {
		return
	}
	d := b.describe(o.file)
	o.guessable = o.guessable && !o.unwanted && d.Pin == 0 && !d.Attr.Mode.IsDir() && !strings.Contains(o.name, "/")
	if o.guessable {
		b.addFolder(o.dir)
		o.guessable = b.slotOf[o.dir] != 0
	}
	b.operands = append(b.operands, o)
	b.slots = append(b.slots, o.file)
	b.slotOf[o.file] = record.Slot(len(b.slots))
}

// locate fills in the record's Files, at the paths that they have now, and reports whether any is guessed at.
func (b *batch) locate(mayGuess bool) (guessed bool) {
	b.record.Files = nil
	var stamps []record.Stamp
	for _, o := range b.operands {
		if attr := b.describe(o.file).Attr; o.guessable && mayGuess {
			b.record.Files = append(b.record.Files, record.Operand{Dir: b.slotOf[o.dir], Name: o.name})
			stamps = append(stamps, attr.Stamp())
		} else {
			b.record.Files = append(b.record.Files, b.inFull(o))
		}
	}
	b.record.Guess = record.GuessOf(stamps)
	if b.removesWhatever() {
		b.record.Guess = 0
	}
	return len(stamps) > 0
}

// removesWhatever reports whether the batch is only a removal that takes whatever
// has the name, of a file that nothing else is unsent about.
func (b *batch) removesWhatever() bool {
	e := b.flight.Groups[0][0]
	return len(b.flight.Groups) == 1 && e.Kind == record.StepRemove && !e.Behind && e.LastName && e.File.LastWrite() == nil
}

func (b *batch) inFull(o operand) (full record.Operand) {
	if o.dir == nil {
		return full
	}
	d := b.describe(o.file)
	full.Ref.Path = path.Join(o.dir.Path(), o.name)
	if !o.anonymous {
		full.Ref.ID = d.Attr.ID
		full.Ref.Pin = o.file.Describe().Pin // it may be newer than the departure
	}
	switch {
	case o.unwanted:
		full.Stamp = never
	case !d.Attr.Mode.IsDir():
		full.Stamp = d.Attr.Stamp()
	}
	return full
}

// step returns the step for a change that is not a write.
func (b *batch) step(g changelog.Group) record.Step {
	e := g[0]
	s := record.Step{Kind: e.Kind, File: b.slotOf[e.File]}
	if e.Name != "" {
		s.Dir = b.slotOf[e.Dir]
		s.Name = e.Name
	}
	var extra changelog.Extra
	if e.Extra != nil {
		extra = *e.Extra
	}
	switch e.Kind {
	case record.StepMake:
		s.Mode = e.Mode
		s.Target = extra.Target
		s.RDev = extra.RDev
		s.Pin = b.describe(e.File).Pin
		s.Adopt = e.Behind && e.Mode.IsDir()
		s.Whole = e.Draft != nil
		if !s.Whole { // or else they come after the bytes
			s.Set = e.Set
			s.Set.HasATime = s.Set.HasATime && e.Behind // else nobody has seen it yet
		}
	case record.StepRemove:
		s.Exact = e.Behind
		s.IsDir = b.describe(e.File).Attr.Mode.IsDir()
	case record.StepRename:
		s.Exact = e.Behind
		s.NewDir = b.slotOf[e.NewDir]
		s.NewName = e.NewName
		s.NoReplace = e.NoReplace && !e.Behind // its program has gone on, so Guard keeps what has come since
		s.Exchange = e.Exchange
		s.Guard = e.Guard
		s.Yield = e.Yield
		if b.hasVictim(e) {
			s.Victim = b.slotOf[e.Victim]
		}
	case record.StepSetAttr:
		s.Set = e.Set
	case record.StepSetXattr:
		s.Xattr = extra.Xattr
		s.Create = extra.Create
		s.Replace = extra.Replace
		s.Remove = extra.Remove
	}
	return s
}

//go:build linux

package calls

import (
	"errors"
	"path"
	"slices"

	"github.com/hugelgupf/p9/linux"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/core"
	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/fsys/internal/lease"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

var errWrongGuess = &record.Error{Errno: linux.ESTALE, Text: "the files that were given by name are not as the client took them to be"}

// A subject is a file that a batch is about. Several slots may share one.
type subject struct {
	slot     record.Slot // the first; zero for a folder that only has an operand in it
	operands []*operand
	lostName bool // a step has taken one of its names

	fd    host.FD     // None if it is missing or not yet made, or if no step that is tried names it
	attr  record.Attr // as the batch last saw it
	path  string      // from the export's root
	homes []entry     // the names that it is known to have, the latest last

	missing error // why it was not found
	made    bool  // a step makes it
	gone    bool  // a step has taken its last name
	blocked bool  // a step about it, or in it, has failed
	written bool
	upsets  int // how often someone else was found to have changed it

	unlisted bool // it is a new folder, and its listing could not be leased
}

// An operand is one slot of a batch.
type operand struct {
	*subject
	held  *held // has a view if a step writes the file
	named bool  // by a step

	expects    bool // the steps were made against one state of the file
	unexpected bool // it is now in another
	surprised  bool // it has been
}

// An entry is a name in a folder.
type entry struct {
	dir  *subject
	name string
}

func (s *subject) exists() bool   { return s.fd != host.None }
func (s *subject) key() lease.Key { return lease.Key{Ino: s.attr.ID.Ino} }
func (s *subject) folder() folder { return folder{fd: s.fd, id: s.attr.ID, path: s.path} }
func (e entry) key() lease.Key    { return lease.Key{Ino: e.dir.attr.ID.Ino, Name: e.name} }
func (e entry) core() core.Entry  { return e.dir.folder().entry(e.name) }

func (s *subject) arrive(e entry) {
	s.homes = append(s.homes, e)
	s.path = e.core().Path
}

func (s *subject) leave(e entry) {
	s.homes = slices.DeleteFunc(s.homes, func(home entry) bool { return home == e })
	if n := len(s.homes); n > 0 {
		s.path = s.homes[n-1].core().Path
	}
}

// entriesOf returns the names that a step uses.
func (b *batch) entriesOf(s *record.Step) []entry {
	switch s.Kind {
	case record.StepMake, record.StepLink, record.StepRemove:
		return []entry{{b.operands[s.Dir].subject, s.Name}}
	case record.StepRename:
		return []entry{{b.operands[s.Dir].subject, s.Name}, {b.operands[s.NewDir].subject, s.NewName}}
	}
	return nil
}

// A use says what the steps do with a slot.
type use struct {
	named   bool
	tried   bool // by a step before the limit
	altered bool // by a step that gives no name for it
	written bool
}

func (b *batch) uses() map[record.Slot]use {
	uses := map[record.Slot]use{}
	for i := range b.request.Steps {
		s := &b.request.Steps[i]
		for _, slot := range slotsOf(s) {
			u := uses[slot]
			u.named = true
			if i < b.limit {
				u.tried = true
				u.altered = u.altered || slot == s.File && (s.Kind == record.StepLink || s.Kind >= record.StepWrite)
				u.written = u.written || slot == s.File && s.Kind == record.StepWrite
			}
			uses[slot] = u
		}
	}
	return uses
}

// findFiles fills in b.operands. releaseFiles must follow.
func (b *batch) findFiles() error {
	b.operands = []*operand{nil}
	b.subjects = map[record.ID]*subject{}
	b.folders = map[string]*subject{}
	uses := b.uses()
	var stamps []record.Stamp
	for _, given := range b.request.Files {
		u := uses[record.Slot(len(b.operands))]
		f, err := b.findOperand(given, u)
		isGuess := given.Dir != 0 && b.single == nil
		switch {
		case isGuess && (isAbsent(err) || err == nil && f.attr.Mode.IsDir()):
			return errWrongGuess
		case isGuess && err != nil:
			return err
		case isGuess:
			stamps = append(stamps, f.attr.Stamp())
			f.expects = true
		case err != nil:
			f = &operand{subject: &subject{fd: host.None, missing: err, path: b.Full(given.Ref.Path)}}
			f.surprised = given.Stamp != 0
		default:
			f.surprised = given.Stamp != 0 && given.Stamp != f.attr.Stamp()
			f.expects = given.Stamp != 0
		}
		f.unexpected = f.surprised
		f.named = u.named
		b.addOperand(f)
	}
	if guess := b.request.Guess; guess != 0 && guess != record.GuessOf(stamps) {
		return errWrongGuess
	}
	for i := range b.request.Steps {
		if b.request.Steps[i].Kind == record.StepMake {
			b.addOperand(&operand{subject: &subject{fd: host.None, made: true}, named: true})
		}
	}
	for slot, f := range b.operands {
		if uses[record.Slot(slot)].altered && f.exists() && len(f.homes) == 0 {
			b.findHome(f)
		}
	}
	if b.single != nil {
		b.single.Start = 0
		if f := b.operands[b.single.File]; f.exists() {
			b.single.Start = f.attr.Stamp()
		}
	}
	return nil
}

func isAbsent(err error) bool {
	return errors.Is(err, unix.ENOENT) || errors.Is(err, unix.ENOTDIR) || errors.Is(err, unix.ESTALE)
}

func (b *batch) addOperand(f *operand) {
	if f.slot == 0 {
		f.slot = record.Slot(len(b.operands))
	}
	f.operands = append(f.operands, f)
	b.operands = append(b.operands, f)
}

func (b *batch) findOperand(given record.Operand, u use) (*operand, error) {
	if given.Dir == 0 && (given.Ref.Pin != 0 || b.bound != nil) {
		h, err := b.file(&given.Ref)
		if err != nil {
			return nil, err
		}
		a, _ := b.Tree.Stat(h.fd) // it cannot fail on a file that is held
		return b.operandOf(h, &a, b.pathOf(h, given.Ref.Path), u)
	}
	var home entry
	var fd host.FD
	var a record.Attr
	var err error
	if given.Dir == 0 {
		fd, a, err = b.find(&given.Ref)
	} else {
		home = entry{b.operands[given.Dir].subject, given.Name}
		fd, a, err = b.findEntry(home)
	}
	if err != nil {
		return nil, err
	}
	f, err := b.operandOf(b.holdFor(fd, &a, u.written), &a, b.Full(given.Ref.Path), u)
	if err == nil && home.dir != nil {
		f.arrive(home)
	}
	return f, err
}

func (b *batch) findEntry(e entry) (host.FD, record.Attr, error) {
	switch {
	case e.dir.missing != nil:
		return host.None, record.Attr{}, e.dir.missing
	case !e.dir.exists():
		return host.None, record.Attr{}, unix.ENOTDIR
	}
	if err := host.CheckName(e.name); err != nil {
		return host.None, record.Attr{}, err
	}
	return b.Tree.Find(e.dir.fd, e.name, record.ID{})
}

// holdFor takes over fd. Only a file that is to be written gets a view, since
// one that has a view is copied to the trash, not moved.
func (b *batch) holdFor(fd host.FD, a *record.Attr, writing bool) *held {
	if writing {
		return hold(b.Core, fd, a, false)
	}
	h := &held{id: a.ID, fd: fd}
	h.refs.Store(1)
	return h
}

// operandOf takes over h.
func (b *batch) operandOf(h *held, a *record.Attr, path string, u use) (*operand, error) {
	s := b.subjects[a.ID]
	if s == nil {
		s = &subject{fd: host.None, attr: *a, path: path}
		b.subjects[a.ID] = s
	}
	if !u.tried && !a.Mode.IsDir() {
		defer h.release()
		return &operand{subject: s}, b.complete(h.fd, "", &s.attr)
	}
	b.holds = append(b.holds, h)
	if !s.exists() {
		s.fd = h.fd
	}
	if a.Mode.IsDir() {
		b.folders[s.path] = s
	}
	return &operand{subject: s, held: h}, nil
}

// findHome finds the folder in which f has its path, if that is within the scope.
func (b *batch) findHome(f *operand) {
	dirPath, name := host.Split(f.path)
	inScope, ok := host.Within(b.Prefix, dirPath)
	if !ok || name == "" {
		return
	}
	dir := b.folders[dirPath]
	if dir == nil {
		fd, a, err := b.Tree.Find(b.Root, inScope, record.ID{})
		if err != nil {
			return
		}
		found, _ := b.operandOf(b.holdFor(fd, &a, false), &a, dirPath, use{tried: true}) // it fails only for what is not tried
		dir = found.subject
	}
	if a, err := b.Tree.StatAt(dir.fd, name); err == nil && a.ID == f.attr.ID {
		f.arrive(entry{dir, name})
	}
}

func (b *batch) releaseFiles() {
	for _, h := range b.holds {
		h.release()
	}
	b.holds = nil
}

// folderMoved mends the paths of what is below folders that have moved. moves has their new paths, by their old.
func (b *batch) folderMoved(moves map[string]string) {
	for _, s := range b.subjects {
		for from, to := range moves {
			if rest, ok := host.Within(from, s.path); ok {
				s.path = path.Join(to, rest)
				break
			}
		}
	}
}

// upset notes that someone else has changed the file.
func (s *subject) upset() {
	s.upsets++
	for _, f := range s.operands {
		f.unexpected = f.unexpected || f.expects
		f.surprised = f.surprised || f.expects
	}
}

// check comes before a step. It notes any change since the batch last saw the file, given its present attributes.
func (s *subject) check(now *record.Attr) {
	if !now.Mode.IsDir() && now.Stamp() != s.attr.Stamp() {
		s.upset()
	}
	s.attr = *now
}

// observe is check of the file as it now is, also if another machine has just changed it.
func (b *batch) observe(s *subject) {
	if now, err := b.Tree.Restat(s.fd, ""); err == nil {
		s.check(&now)
	}
}

// carry comes after a step that has changed a file's stamp, but not its contents. s may be nil.
func (b *batch) carry(s *subject, newMTime bool) {
	if s == nil || !s.exists() {
		return
	}
	now, err := b.Tree.Stat(s.fd)
	if err != nil {
		return
	}
	if now.Mode.IsRegular() && (now.Size != s.attr.Size || !newMTime && now.MTime != s.attr.MTime) {
		s.upset()
	}
	s.attr = now
}

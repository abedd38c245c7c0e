//go:build linux

package journal

import (
	"bytes"
	"errors"
	"io"
	"io/fs"
	"path"
	"path/filepath"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A scene is what the file system shows of an interrupted plan. It holds paths
// and no descriptors, since a plan may be about thousands of files.
type scene struct {
	*history
	journal *Journal

	known    map[record.ID]bool // the files that the plan has IDs for
	found    map[record.Slot]place
	names    map[int]record.Attr // those that have been looked at; zero if absent
	verdicts map[int]verdict     // by step
}

// A place is where a file was found.
type place struct {
	path string
	attr record.Attr
}

func (j *Journal) survey(p *Plan) (*scene, error) {
	s := &scene{
		history: play(p), journal: j, known: map[record.ID]bool{},
		found: map[record.Slot]place{}, names: map[int]record.Attr{}, verdicts: map[int]verdict{},
	}
	for _, n := range p.Names {
		s.known[n.Was] = true
	}
	for i, f := range p.Files {
		s.known[f.ID] = true
		s.lookAt(record.Slot(i+1), string(f.Path))
	}
	s.followNames()
	if lost := s.lost(); len(lost) > 0 {
		moved := j.search(lost)
		for i, f := range p.Files {
			if at, ok := moved[f.ID]; ok {
				s.lookAt(record.Slot(i+1), at)
			}
		}
		s.followNames()
	}
	for i, step := range p.Steps {
		if !step.Idle && step.Write != nil && s.exists(step.File) {
			if err := s.examine(i); err != nil {
				return nil, err
			}
		}
	}
	return s, nil
}

func (s *scene) stat(at string) (record.Attr, bool) {
	fd, a, err := s.journal.Tree.Find(s.journal.Tree.Root, at, record.ID{})
	if err != nil {
		return record.Attr{}, false
	}
	fd.Close()
	return a, true
}

func (s *scene) lookAt(slot record.Slot, at string) {
	id := s.plan.file(slot).ID
	if id == (record.ID{}) {
		return
	}
	if a, ok := s.stat(at); ok && a.ID == id {
		s.found[slot] = place{at, a}
	}
}

// followNames looks at the names in the folders that have been found, which may lead to more.
func (s *scene) followNames() {
	slots := map[record.ID][]record.Slot{}
	for i, f := range s.plan.Files {
		slots[f.ID] = append(slots[f.ID], record.Slot(i+1))
	}
	unnumbered := map[int]record.Slot{}
	for _, moves := range s.moves {
		for _, m := range moves {
			if m.to.slot != 0 {
				unnumbered[m.name] = m.to.slot
			}
		}
	}
	for more := true; more; {
		more = false
		for i, n := range s.plan.Names {
			dir, reachable := s.found[n.Dir]
			if _, seen := s.names[i]; seen || !reachable {
				continue
			}
			more = true
			at := path.Join(dir.path, string(n.Name))
			a, exists := s.stat(at)
			s.names[i] = a
			if !exists {
				continue
			}
			for _, slot := range slots[a.ID] {
				s.found[slot] = place{at, a}
			}
			if slot, ok := unnumbered[i]; ok && s.leadsTo(i, occupant{slot: slot}) {
				s.found[slot] = place{at, a}
			}
		}
	}
	for i, step := range s.plan.Steps {
		if !s.adopted[i] || !s.names[step.Name].Mode.IsDir() {
			continue
		}
		n := s.plan.Names[step.Name]
		s.found[step.File] = place{path.Join(s.found[n.Dir].path, string(n.Name)), s.names[step.Name]}
	}
}

// lost returns the files that are missing, though the plan neither makes nor removes them.
func (s *scene) lost() map[record.ID]bool {
	lost := map[record.ID]bool{}
	for i, f := range s.plan.Files {
		_, dropped := s.dropped[f.ID]
		if f.ID != (record.ID{}) && !dropped && !s.exists(record.Slot(i+1)) {
			lost[f.ID] = true
		}
	}
	for _, step := range s.plan.Steps {
		if step.Kind == record.StepMake {
			delete(lost, s.plan.file(step.File).ID)
		}
	}
	return lost
}

// search looks through the whole tree for files that have been renamed, and returns their paths.
func (j *Journal) search(wanted map[record.ID]bool) map[record.ID]string {
	paths := map[record.ID]string{}
	root := j.Tree.Root.Proc() + "/"
	_ = filepath.WalkDir(root, func(name string, _ fs.DirEntry, _ error) error { // what cannot be read is passed over
		fd, a, err := j.Tree.Find(j.Tree.Root, name[len(root):], record.ID{})
		fd.Close()
		if err == nil && wanted[a.ID] {
			paths[a.ID] = name[len(root):]
		}
		if len(paths) == len(wanted) {
			return filepath.SkipAll
		}
		return nil
	})
	return paths
}

func (s *scene) leadsTo(name int, o occupant) bool {
	a := s.names[name]
	switch {
	case a.ID == record.ID{}:
		return false
	case o.slot != 0:
		return !s.known[a.ID] && a.Mode.FileType() == s.plan.file(o.slot).Type
	}
	return a.ID == o.id
}

func (s *scene) exists(slot record.Slot) bool {
	_, ok := s.found[slot]
	return ok
}

func (s *scene) wrote(step int) bool { return s.verdicts[step].hasNew }

func (s *scene) holds(i int) bool {
	step := &s.plan.Steps[i]
	if !s.exists(step.File) {
		return false
	}
	if step.Kind == record.StepSetXattr {
		var value []byte
		err := s.use(step.File, func(fd host.FD, _ *record.Attr) (err error) {
			value, err = fd.GetXattr(string(step.Xattr))
			return err
		})
		return errors.Is(err, unix.ENODATA) && step.XattrSum == 0 || err == nil && xxhash.Sum64(value) == step.XattrSum
	}
	a, set := s.found[step.File].attr, step.Set
	return !set.Now && (step.Kind != record.StepWrite || set.HasMTime) &&
		(!set.HasMode || a.Mode.Permissions() == set.Mode.Permissions()) &&
		(!set.HasUID || a.UID == set.UID) &&
		(!set.HasGID || a.GID == set.GID) &&
		(!set.HasATime || a.ATime == set.ATime) &&
		(!set.HasMTime || a.MTime == set.MTime)
}

// use calls f with a file that was found, and its present attributes.
func (s *scene) use(slot record.Slot, f func(host.FD, *record.Attr) error) error {
	at := s.found[slot]
	fd, a, err := s.journal.Tree.Find(s.journal.Tree.Root, at.path, at.attr.ID)
	if err != nil {
		return err
	}
	defer fd.Close()
	return f(fd, &a)
}

// useWritten calls f with the file that a step writes, its old bytes, and the sums of its new ones.
func (s *scene) useWritten(i int, f func(file host.FD, old io.ReaderAt, sums io.Reader) error) error {
	step := &s.plan.Steps[i]
	return s.use(step.File, func(fd host.FD, a *record.Attr) error {
		file, err := s.journal.openToUndo(fd, s.found[step.File].path, a)
		if err != nil {
			return err
		}
		defer file.Close()
		w := step.Write
		if w.Entry == "" {
			return f(file, joined{w.Saved, w.Old}, bytes.NewReader(w.Sums))
		}
		entry, err := s.journal.Open(w.Entry, unix.O_RDONLY)
		if err != nil {
			return err
		}
		defer entry.Close()
		return f(file, entry, io.NewSectionReader(entry, w.OldSize, 1<<60))
	})
}

func (s *scene) examine(i int) error {
	step := &s.plan.Steps[i]
	err := s.useWritten(i, func(file host.FD, old io.ReaderAt, sums io.Reader) (err error) {
		s.verdicts[i], err = step.Write.examine(file, s.found[step.File].attr.Size, old, sums, sectorSize)
		return err
	})
	if errors.Is(err, fs.ErrNotExist) {
		s.journal.Log.Error("the old bytes of an interrupted commit have been deleted", "path", s.found[step.File].path)
		return nil
	}
	return err
}

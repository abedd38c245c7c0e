//go:build linux

package journal

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/hugelgupf/p9/linux"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/fsys/internal/once"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

var errOtherExport = errors.New("it is for another export")

// A Rescuer durably keeps the old bytes of a file that someone has changed since
// a write to it was interrupted. That file is left alone.
type Rescuer func(path string, saved Content) error

// Recover settles each plan that was under way when the server stopped. One for
// another export is kept until that is served again.
func (j *Journal) Recover(rescue Rescuer) error {
	entries, err := j.Names()
	if err != nil {
		return err
	}
	kept := map[string]bool{}
	for name := range entries {
		if strings.HasSuffix(name, oldSuffix) {
			continue
		}
		err := j.undoEntry(name, rescue)
		kept[name] = j.isForeign(err)
		if err != nil && !kept[name] {
			return fmt.Errorf("undoing the interrupted commit %s: %w", j.Path(name), err)
		}
	}
	for key, texts := range j.Once.Plans() {
		p, err := decodePlan(texts)
		if err == nil {
			err = j.settle(key, p, rescue)
		}
		if j.isForeign(err) {
			for _, s := range p.Steps {
				if s.Write != nil {
					kept[s.Write.Entry] = true
				}
			}
		} else if err != nil {
			return fmt.Errorf("settling an interrupted change: %w", err)
		}
	}
	if err := j.Once.Sync(); err != nil || len(entries) == 0 {
		return err
	}
	for name := range entries {
		if !kept[name] {
			err = errors.Join(err, j.Remove(name))
		}
	}
	return errors.Join(err, j.Sync())
}

func (j *Journal) isForeign(err error) bool {
	if !errors.Is(err, errOtherExport) {
		return false
	}
	j.Log.Error("an interrupted change is for another folder than the one being served; is its file system mounted?")
	return true
}

// decodePlan reads a plan, and adds its amendments to its Outcomes.
func decodePlan(texts [][]byte) (*Plan, error) {
	p := new(Plan)
	if err := json.Unmarshal(texts[0], p); err != nil {
		return nil, err
	}
	for _, text := range texts[1:] {
		var o record.Outcome
		if err := json.Unmarshal(text, &o); err != nil {
			return nil, err
		}
		p.Outcomes = slices.DeleteFunc(p.Outcomes, func(earlier record.Outcome) bool { return earlier.Step == o.Step })
		p.Outcomes = append(p.Outcomes, o)
		if i := o.Step - p.First; i >= 0 && i < len(p.Steps) && (o.Errno != 0 || o.SetAside) {
			p.Steps[i].Idle = true
		}
	}
	return p, nil
}

func (j *Journal) settle(key once.Key, p *Plan, rescue Rescuer) error {
	s, err := j.survey(p)
	if err != nil {
		return err
	}
	if p.Export != j.Root && s.lacksFiles() {
		return errOtherExport
	}
	made := s.made(s)
	j.Log.Info("settling an interrupted change", "steps", p.Count, "made", p.First+made)
	if err := s.mend(made, rescue); err != nil {
		return err
	}
	answered := made
	if s.removeBare(made) {
		answered--
	}
	if err := s.sync(); err != nil {
		return err
	}
	outcome, err := Receipt(record.BatchReply{Outcomes: s.outcomes(answered), Files: s.results(made)}, p.Single)
	if err == nil {
		j.Once.Settle(key, outcome)
	}
	return err
}

// lacksFiles reports whether a plan's files may be elsewhere. They may be here
// though its export is another, as when the folder above that one is served.
func (s *scene) lacksFiles() bool {
	for _, at := range s.found {
		if at.attr.ID.Gen == 0 { // a number alone may be another file's
			return true
		}
	}
	return len(s.found) == 0 || len(s.lost()) > 0
}

// mend undoes the writes after the first made steps, and sets the attributes that those may lack.
func (s *scene) mend(made int, rescue Rescuer) error {
	for i := range s.plan.Steps {
		step := &s.plan.Steps[i]
		found, examined := s.verdicts[i]
		if i == made-1 && step.Kind == record.StepMake && !step.Idle && !s.adopted[i] {
			s.setAgain(step.File, made)
		}
		if !examined || i >= made && len(step.Write.Dirty) == 0 {
			continue
		}
		at := s.found[step.File]
		untouched := found.hasOld && at.attr.MTime == step.Write.MTime
		if i < made && !found.ours || i >= made && untouched {
			continue
		}
		err := s.useWritten(i, func(file host.FD, old io.ReaderAt, _ io.Reader) error {
			switch {
			case i < made:
				return nil
			case !found.ours:
				return s.journal.leave(at.path, old, &step.Write.versions, rescue)
			}
			s.journal.Log.Info("undoing an interrupted commit", "path", at.path)
			return s.journal.restore(file, old, &step.Write.versions)
		})
		if err != nil {
			return err
		}
		if found.ours {
			s.setAgain(step.File, made)
		}
	}
	return nil
}

// removeBare takes back the step before the first that was not made, if it left a file
// empty that was to be made whole. Those two steps succeed or fail together, but
// where no file can be without a name, a crash can come between them.
func (s *scene) removeBare(made int) (removed bool) {
	step := &s.plan.Steps[max(0, made-1)]
	if made == 0 && !s.plan.Fills || made > 0 && (!step.Bare || step.Idle) {
		return false
	}
	if !s.exists(step.File) { // an earlier start has removed it
		return true
	}
	tree := s.journal.Tree
	at, name := host.Split(s.found[step.File].path)
	dir, _, err := tree.Find(tree.Root, at, record.ID{})
	if err != nil {
		return false
	}
	defer dir.Close()
	a, err := tree.StatAt(dir, name)
	if err != nil || a.ID != s.found[step.File].attr.ID || a.Size > 0 || dir.Remove(name, false) != nil {
		return false
	}
	delete(s.found, step.File)
	return true
}

// leave gives up on a file that someone has changed since a write to it was interrupted.
func (j *Journal) leave(path string, old io.ReaderAt, v *versions, rescue Rescuer) error {
	j.Log.Warn("a file was changed after a commit to it was interrupted, and is left as it is", "path", path)
	if len(v.Saved) == 0 {
		return nil
	}
	return rescue(path, Content{Size: v.OldSize, Extents: v.Saved, Data: old})
}

// setAgain gives a file the attributes that the first made steps set. One that
// was refused then is refused now, to no effect.
func (s *scene) setAgain(slot record.Slot, made int) {
	if !s.exists(slot) {
		return
	}
	_ = s.use(slot, func(fd host.FD, a *record.Attr) error {
		for _, step := range s.plan.Steps[:made] {
			if step.Idle || s.found[step.File].attr.ID != a.ID {
				continue
			}
			if step.Kind == record.StepMake { // what it has inherited stays
				step.Set.Mode |= a.Mode.Permissions()
			}
			_ = s.journal.Tree.Set(fd, a.Mode, step.Set)
		}
		return nil
	})
}

// sync makes durable what a server that was killed has left in the kernel's cache.
func (s *scene) sync() error {
	for slot := range s.found {
		err := s.use(slot, func(fd host.FD, a *record.Attr) error {
			set := s.journal.Tree.NewSyncSet(a.ID)
			set.Near(s.journal.Tree.Root)
			set.Changed(fd)
			return set.Sync()
		})
		if err != nil && !errors.Is(err, unix.ESTALE) {
			return err
		}
	}
	return nil
}

func (s *scene) outcomes(made int) []record.Outcome {
	p := s.plan
	logged := map[int]record.Outcome{}
	for _, o := range p.Outcomes {
		logged[o.Step] = o
	}
	var outcomes []record.Outcome
	for i := range p.Count {
		o, odd := logged[i]
		switch {
		case i >= p.First+made:
			outcomes = append(outcomes, record.Outcome{Step: i, Errno: linux.ECANCELED})
		case odd:
			outcomes = append(outcomes, o)
		case s.adopted[i-p.First]:
			outcomes = append(outcomes, record.Outcome{Step: i, Astray: true})
		}
	}
	return outcomes
}

func (s *scene) results(made int) []record.Result {
	unmade := map[record.Slot]bool{}
	steps := map[record.ID][]int{}
	for i, step := range s.plan.Steps {
		if step.Kind == record.StepMake && (i >= made || step.Idle) {
			unmade[step.File] = true
		}
		if !step.Idle {
			id := s.plan.file(step.File).ID
			steps[id] = append(steps[id], i)
		}
	}
	var results []record.Result
	for i, f := range s.plan.Files {
		if !f.Named {
			continue
		}
		r := record.Result{Slot: record.Slot(i + 1), Gone: true}
		if s.exists(r.Slot) && !unmade[r.Slot] {
			_ = s.use(r.Slot, func(fd host.FD, a *record.Attr) error { // if it fails, the file has just gone
				changed := a.Mode.IsRegular() && !s.explains(&f, a, steps[f.ID], made)
				r = record.Result{Slot: r.Slot, Attr: *a, Surprised: f.Surprised || changed, Overtaken: f.Overtaken || changed}
				return fd.Describe("", &r.Attr)
			})
		}
		results = append(results, r)
	}
	return results
}

// explains reports whether a regular file looks as the first made steps have left it. steps are those about it.
func (s *scene) explains(f *File, now *record.Attr, steps []int, made int) bool {
	size := f.Size
	timeFits := now.MTime == f.MTime
	for _, i := range steps {
		step := &s.plan.Steps[i]
		if step.Write != nil && !s.verdicts[i].ours {
			return false
		}
		if step.Write != nil && i < made {
			size = step.Write.NewSize
		}
		if step.Set.HasMTime && !step.Set.Now {
			timeFits = timeFits || now.MTime == step.Set.MTime
		} else if step.Set.HasMTime || step.Kind == record.StepWrite {
			timeFits = timeFits || i <= made
		}
	}
	return now.Size == size && timeFits
}

//go:build linux

package calls

import (
	"errors"
	"strings"

	"github.com/cespare/xxhash/v2"
	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/fsys/internal/journal"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// gather plans steps from first on, for as long as they can share a round. It
// settles those at the start that fail, and returns the index of the first task.
func (r *round) gather(first int) int {
	r.plan.Files = r.describeFiles()
	for i := first; i < r.limit && !r.closed; {
		t := &task{Step: &r.request.Steps[i], index: i, staged: host.None, inPlace: inPlace{file: host.None}}
		err := r.prepare(t)
		switch {
		case len(r.tasks) == 0 && (err != nil || t.err != nil):
			r.closeTask(t, true)
			first = r.failTask(t, errors.Join(err, t.err))
			r.plan.Steps = nil
			r.dirty = nil
		case err != nil:
			r.closeTask(t, true)
			r.plan.Steps = r.plan.Steps[:i-first]
			return first
		default:
			r.tasks = append(r.tasks, t)
		}
		i = t.last() + 1
	}
	return first
}

func (b *batch) describeFiles() []journal.File {
	files := make([]journal.File, len(b.operands)-1)
	for i, f := range b.operands[1:] {
		files[i].Named = f.named
		if !f.gone && f.attr.ID != (record.ID{}) {
			files[i] = journal.File{ID: f.attr.ID, Path: []byte(f.path), Named: f.named, Size: f.attr.Size, MTime: f.attr.MTime}
		}
	}
	return files
}

// prepare does what t needs that nobody can see, and adds it to the plan.
func (r *round) prepare(t *task) error {
	step := journal.Step{Kind: t.Kind, File: t.File, Exchange: t.Exchange, Adopt: t.Adopt, Set: t.Set}
	t.err = r.obstacle(t.Step)
	if t.Kind == record.StepWrite && r.isSetAside(t.Step, t.err) {
		t.err = nil
	}
	if t.err == nil {
		if err := r.place(t, &step); err != nil {
			return err
		}
		if err := r.prepareKind(t, &step); err != nil {
			return err
		}
	}
	step.Idle = step.Idle || t.err != nil
	added, err := r.plan.Add(step, t.change)
	if err != nil {
		return err
	}
	if !added {
		return errNextRound
	}
	if t.last() > t.index {
		_, err = r.plan.Add(journal.Step{Kind: record.StepWrite, File: t.File, Idle: true}, nil)
	}
	return err
}

// anchor returns s if it exists, or else the nearest folder above it that does. It is nil if there is none.
func (r *round) anchor(s *subject) *subject {
	if s.exists() {
		return s
	}
	return r.anchors[s]
}

// place checks that a step is on the round's file system, and adds its names to the plan.
func (r *round) place(t *task, step *journal.Step) error {
	on := r.operands[t.File].subject
	entries := r.entriesOf(t.Step)
	for i, e := range entries {
		if r.anchor(e.dir) == nil || r.makers[e.dir] != nil && !r.makers[e.dir].Mode.IsDir() {
			return unix.ENOTDIR
		}
		name, err := r.nameIndex(e)
		if err != nil {
			return err
		}
		if i == 0 {
			step.Name = name
			on = e.dir
		} else {
			step.NewName = name
		}
	}
	on = r.anchor(on)
	if on == nil { // it is missing, and the step keeps a conflict
		on = &subject{attr: record.Attr{ID: r.RootID}}
	}
	if r.dirty == nil {
		r.volume = on.attr.ID
		r.dirty = r.Tree.NewSyncSet(r.volume)
	}
	if !host.SameVolume(r.volume, on.attr.ID) {
		return errNextRound
	}
	return nil
}

func (r *round) nameIndex(e entry) (int, error) {
	if i, ok := r.names[e]; ok {
		return i, nil
	}
	name := journal.Name{Dir: e.dir.slot, Name: []byte(e.name)}
	if e.dir.exists() {
		a, err := r.occupant(e)
		if err != nil {
			return 0, err
		}
		name.Was = a.ID
	}
	r.names[e] = len(r.plan.Names)
	r.plan.Names = append(r.plan.Names, name)
	return r.names[e], nil
}

func (r *round) prepareKind(t *task, step *journal.Step) error {
	f := r.operands[t.File]
	switch t.Kind {
	case record.StepMake:
		return r.prepareMake(t, step)
	case record.StepLink:
		if f.gone { // it may be in the trash
			t.err = unix.ENOENT
		}
	case record.StepWrite:
		return r.prepareWrite(t, step)
	case record.StepSetAttr:
		r.closed = r.isFolder(f.subject) && r.altersGroup(r.anchor(f.subject), t.Set)
	case record.StepSetXattr:
		step.Xattr = []byte(t.Xattr.Name)
		if !t.Remove {
			step.XattrSum = xxhash.Sum64(t.Xattr.Value)
		}
		r.closed = r.isFolder(f.subject) && !strings.HasPrefix(t.Xattr.Name, "user.") // such as a default ACL
	}
	return nil
}

func (r *round) isFolder(s *subject) bool {
	if maker := r.makers[s]; maker != nil {
		return maker.Mode.IsDir()
	}
	return s.attr.Mode.IsDir()
}

// altersGroup reports whether a file that is made in a folder like dir gets
// another group after set. Files are made before their round's steps, so such a step ends its round.
func (*round) altersGroup(dir *subject, set record.Set) bool {
	inherits := dir.attr.Mode&p9.Setgid != 0
	return set.HasMode && inherits != (set.Mode&p9.Setgid != 0) || inherits && set.HasGID && set.GID != dir.attr.GID
}

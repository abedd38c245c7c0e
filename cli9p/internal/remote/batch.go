package remote

import (
	"cmp"
	"context"
	"errors"
	"slices"

	"github.com/lbfs9p/lbfs/cli9p/internal/files"
	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// MaxChanges is how many changes of up to three steps fit in one batch.
const MaxChanges = 512

// ErrAlone is the outcome of a change that a batch has not made. It is to be
// tried in a record of its own, which says what is wrong, if anything still is.
var ErrAlone = errors.New("the change is to be made alone")

// Batches reports whether the server takes batches.
func (t *Tree) Batches(ctx context.Context) bool {
	c, err := t.Session.Conn(ctx)
	return err == nil && t.Session.Extended() && c.Revision() >= 2
}

// A Batch builds a record.Batch. All its operands must be named before its first step.
type Batch struct {
	record.Batch
	slots map[string]record.Slot // by path
	made  int
}

// Folder returns the slot of the folder that holds a path, and the name there.
func (b *Batch) Folder(path string) (record.Slot, string) {
	dir, name := files.Split(path)
	return b.File(dir), name
}

// File returns the slot of whatever is at a path.
func (b *Batch) File(path string) record.Slot {
	if b.slots == nil {
		b.slots = map[string]record.Slot{}
	}
	if b.slots[path] == 0 {
		b.Files = append(b.Files, record.Operand{Ref: record.Ref{Path: path}})
		b.slots[path] = record.Slot(len(b.Files))
	}
	return b.slots[path]
}

// Add adds a step, and returns its index. It numbers the file of a StepMake.
func (b *Batch) Add(s record.Step) int {
	if s.Kind == record.StepMake {
		b.made++
		s.File = record.Slot(len(b.Files) + b.made)
	}
	b.Steps = append(b.Steps, s)
	return len(b.Steps) - 1
}

// Failed returns the indexes of the steps that the reply says were not made.
func (b *Batch) Failed() map[int]bool {
	failed := map[int]bool{}
	for _, o := range b.Reply.Outcomes {
		failed[o.Step] = o.Errno != 0
	}
	return failed
}

// OutcomeOf returns what the failure of a whole batch means for each change in it.
func OutcomeOf(ctx context.Context, err error) error {
	if err == nil || ctx.Err() != nil || errors.Is(err, session.ErrAway) {
		return err
	}
	return ErrAlone
}

// A change is a step without contents, about a path.
type change struct {
	path string
	step record.Step
	err  error
}

// together makes a change in a batch with others of the same moment.
func (t *Tree) together(ctx context.Context, path string, step record.Step) error {
	if !t.Batches(ctx) {
		return ErrAlone
	}
	c := &change{path: path, step: step}
	t.changes.Do(ctx, c, int64(len(path)+len(step.Target)))
	return c.err
}

// batchOf sorts changes, so that a folder is made before those in it, and returns their batch.
func batchOf(changes []*change) *Batch {
	slices.SortFunc(changes, func(a, b *change) int { return cmp.Compare(a.path, b.path) })
	b := new(Batch)
	isMade := map[string]bool{}
	for _, c := range changes {
		if dir, _ := files.Split(c.path); c.step.Kind != record.StepSetAttr && !isMade[dir] {
			b.File(dir)
		}
		if c.step.Kind == record.StepMake {
			isMade[c.path] = true
		} else {
			c.step.File = b.File(c.path)
		}
	}
	for _, c := range changes {
		if c.step.Kind != record.StepSetAttr {
			c.step.Dir, c.step.Name = b.Folder(c.path)
		}
		i := b.Add(c.step)
		if c.step.Kind == record.StepMake {
			b.slots[c.path] = b.Steps[i].File
		}
	}
	return b
}

func (t *Tree) sendChanges(ctx context.Context, changes []*change) {
	b := batchOf(changes)
	err := OutcomeOf(ctx, t.call(ctx, &b.Batch))
	failed := b.Failed()
	for i, c := range changes {
		c.err = err
		if failed[i] {
			c.err = ErrAlone
		}
	}
}

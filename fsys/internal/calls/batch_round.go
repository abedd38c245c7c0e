//go:build linux

package calls

import (
	"errors"
	"slices"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/fsys/internal/journal"
	"github.com/lbfs9p/lbfs/fsys/internal/state"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

var (
	// errNextRound means that a step cannot be planned, or made as it was planned, until those before it are committed.
	errNextRound = errors.New("the step belongs to the next round")

	errNotDurable = &record.Error{Errno: linux.EIO, Text: "the server's disk has failed in the middle of a change, which may have been made"}
)

// A round is a run of a batch's steps that share one plan and one sync.
type round struct {
	*batch
	plan  journal.Plan
	tasks []*task
	tries int // rounds that began with the same step, and found its file changed

	volume  record.ID             // of a file on the file system that the steps change
	dirty   *host.SyncSet         // nil until there is a task
	names   map[entry]int         // indexes in plan.Names
	anchors map[*subject]*subject // for each folder that is yet to be made, the nearest above it that exists
	makers  map[*subject]*task
	writers map[*subject]bool
	closers []func()

	closed       bool // no later step may join it
	amended      bool // the plan has amendments that must be durable before the next step
	irreversible bool // a step has been made that cannot be undone
	broken       bool // the disk has failed, so that nothing more is tried

	syncErr error // why the bytes that were written may not be on the disk
}

// A task is a step that has been planned.
type task struct {
	*record.Step
	index int
	err   error // why it is certain to fail

	staged   host.FD // of a StepMake: the file, which has no name yet; or None
	contents *task   // of a StepMake: the write that is in staged already
	inPlace          // of any other StepWrite
}

// last returns the index of the last step that t makes.
func (t *task) last() int {
	if t.contents != nil || t.Whole && t.err != nil {
		return t.index + 1
	}
	return t.index
}

// makeSteps makes all of the batch's steps that can be made. If it fails, the
// outcome is not known, and the plan is left for the next start to settle.
func (b *batch) makeSteps() error {
	next, tries := 0, 0
	for next < b.limit {
		r := &round{
			batch: b, tries: tries,
			names: map[entry]int{}, anchors: map[*subject]*subject{}, makers: map[*subject]*task{}, writers: map[*subject]bool{},
		}
		reached, err := r.run(next)
		if err != nil {
			return err
		}
		tries++
		if reached > next {
			tries = 0
		}
		next = reached
		if r.broken {
			break
		}
	}
	for ; next < len(b.request.Steps); next++ {
		b.outcomes = append(b.outcomes, record.Outcome{Step: next, Errno: linux.ECANCELED})
	}
	return nil
}

// run makes steps from first on, and returns the index of the first that it has not settled.
func (r *round) run(first int) (next int, err error) {
	defer func() { r.close(err == nil) }()
	next = r.gather(first)
	if len(r.tasks) == 0 {
		return next, nil
	}
	if err := r.begin(); err != nil {
		r.broken = true
		return r.failTask(r.tasks[0], err), nil
	}
	r.closed = false
	for _, t := range r.tasks {
		err := r.perform(t)
		if errors.Is(err, errNextRound) || errors.Is(err, errNotDurable) {
			break
		}
		next = t.last() + 1
		if err != nil {
			next = r.failTask(t, err)
		}
		if r.closed || r.broken {
			break
		}
	}
	return next, r.sync()
}

// failTask returns the index of the step after t's.
func (r *round) failTask(t *task, err error) int {
	t.err = err
	for i := t.index; i <= t.last(); i++ {
		r.fail(i, err)
		if !t.Whole { // a write that only rode along was not tried
			err = errNotTried
		}
	}
	r.amended = true
	return t.last() + 1
}

// begin makes the plan durable, and the new files' contents too.
func (r *round) begin() error {
	p := &r.plan
	p.Single = r.single
	p.Ordered = r.dirty.Ordered()
	p.Count = len(r.request.Steps)
	p.First = r.tasks[0].index
	p.Fills = p.First > 0 && r.request.Steps[p.First-1].Whole
	p.Outcomes = r.outcomes
	for i, f := range r.operands[1:] {
		p.Files[i].Surprised = f.surprised
		p.Files[i].Overtaken = f.upsets > 0
	}
	r.amended = false
	hasContents := false
	for _, t := range r.tasks {
		if t.contents != nil {
			r.dirty.Wrote(t.staged, record.Total(t.contents.Extents))
			hasContents = true
		}
	}
	if !hasContents {
		return r.logPlan()
	}
	staged := make(chan error, 1)
	go func() { staged <- r.dirty.Order() }()
	return errors.Join(r.logPlan(), <-staged)
}

func (r *round) logPlan() error {
	if !r.turn.Remembered() && !r.turn.HasPlan() && !r.plan.ReplacesBytes() {
		return nil
	}
	err := r.MakeRoom(func() error { return r.Journal.Begin(r.turn, &r.plan) })
	switch {
	case err == nil:
		r.retire()
	case state.IsFull(err) && !r.plan.ReplacesBytes(): // on a full disk, removing files must still work
		r.Log.Warn("cannot log a change, so a restart would forget it", "err", err)
		return nil
	}
	return err
}

// perform makes a step.
func (r *round) perform(t *task) error {
	err := r.obstacle(t.Step)
	if t.Kind == record.StepWrite && r.isSetAside(t.Step, err) {
		return r.setAside(t, r.operands[t.File].path, r.content(t, 0), host.None)
	}
	if err == nil {
		err = t.err
	}
	if err == nil {
		err = r.barrier(t)
	}
	if err != nil {
		return err
	}
	switch t.Kind {
	case record.StepMake:
		return r.make(t)
	case record.StepLink:
		return r.link(t)
	case record.StepRemove:
		return r.remove(t)
	case record.StepRename:
		return r.rename(t)
	case record.StepWrite:
		return r.write(t)
	}
	return r.alter(t)
}

// syncAmendments comes right before a step changes anything. Recovery would
// otherwise take a step that has failed for one that was made.
func (r *round) syncAmendments() error {
	if r.amended && r.turn.HasPlan() {
		if err := r.turn.Sync(); err != nil && !state.IsFull(err) {
			r.broken = true
			return err
		}
	}
	r.amended = false
	return nil
}

// barrier sees to it that the bytes of the writes before a step reach the disk before it does.
func (r *round) barrier(t *task) error {
	if t.change != nil && len(t.change.Dirty()) > 0 { // it can be undone
		return nil
	}
	// Where order costs a flush, it is kept only for names.
	if r.dirty.Ordered() || t.Kind <= record.StepRename {
		if err := r.dirty.Order(); err != nil {
			r.syncErr = err
			return errNotDurable
		}
	}
	r.irreversible = r.irreversible || t.change == nil
	return nil
}

// sync makes the round's steps durable. If it cannot, and they are all writes, it undoes them.
func (r *round) sync() error {
	err := r.syncErr
	if err == nil {
		err = r.dirty.Sync()
	}
	if err == nil {
		return nil
	}
	r.Log.Error("cannot sync a change", "err", err)
	r.broken = true
	if r.irreversible {
		return errNotDurable
	}
	for _, t := range r.tasks {
		if !t.applied {
			continue
		}
		if r.undo(t) != nil {
			return errNotDurable
		}
		r.outcomes = slices.DeleteFunc(r.outcomes, func(o record.Outcome) bool { return o.Step == t.index })
		r.fail(t.index, err)
	}
	slices.SortFunc(r.outcomes, func(a, b record.Outcome) int { return a.Step - b.Step })
	return nil
}

// close closes what the tasks have opened. Unless the round is settled, their old bytes stay in the journal.
func (r *round) close(settled bool) {
	for _, t := range r.tasks {
		r.closeTask(t, settled)
	}
	for _, f := range r.closers {
		f()
	}
}

func (r *round) closeTask(t *task, settled bool) {
	t.staged.Close()
	r.closeWrite(t, settled)
}

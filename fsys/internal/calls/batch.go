//go:build linux

package calls

// Every change of the export that a record asks for is a batch:
//
//  1. Its files are found (batch_files.go) and claimed, and its upload is checked.
//  2. Its steps are made in rounds, as a rule just one (batch_round.go). A round
//     writes new files before they have names, logs its plan (batch_plan.go),
//     makes its steps (batch_make.go, batch_names.go, batch_write.go), and syncs.
//  3. Its files are looked at and leased (batch_reply.go), and the reply is logged.

import (
	"slices"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/fsys/internal/journal"
	"github.com/lbfs9p/lbfs/fsys/internal/lease"
	"github.com/lbfs9p/lbfs/fsys/internal/once"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const manyFiles = 32

var (
	errNeverCame = &record.Error{Errno: linux.ENOMSG, Text: "the batch never came, and is now refused"}
	errNotTried  = &record.Error{Errno: linux.ECANCELED}
)

// A batch is a record.Batch that is being carried out, by one goroutine.
type batch struct {
	*call
	request *record.Batch
	single  *journal.Single // if it stands for a record of one change
	limit   int             // the steps from here on are not tried, for want of descriptors

	upload  host.FD
	offsets []int64 // of each step's bytes in upload

	operands []*operand             // by slot
	subjects map[record.ID]*subject // of the operands, and the folders that those are in
	folders  map[string]*subject    // those that are folders, by path
	holds    []*held

	outcomes []record.Outcome
	failed   map[entry]bool // the names of the steps that failed
	dropped  bool           // a step has failed that was to make or write a file
	hush     *lease.Hush
	touched  map[entry]record.ID // what the names that are hushed should lead to
	retiring []func()            // to be called once a later plan, or the outcome, is durable
}

func (c *call) batch(r *record.Batch) (err error) {
	switch {
	case c.turn.Phase == once.Done:
		r.Reply, err = journal.ReplyOf(&c.turn.Outcome)
		if err != nil {
			return &record.Error{Errno: linux.EINVAL, Text: "that sequence number has been used for another record"}
		}
	case r.Inquire:
		c.turn.Note(once.Outcome{Phase: once.Fenced})
		if err := c.turn.Sync(); err != nil {
			return err
		}
		return errNeverCame
	default:
		if err := c.commit(r, nil); err != nil {
			return err
		}
	}
	if _, used := committed(r); len(used) > 0 && firstFailure(&r.Reply) == nil {
		c.dropTmp(r.Tmp)
	}
	return nil
}

func firstFailure(reply *record.BatchReply) error {
	i := slices.IndexFunc(reply.Outcomes, func(o record.Outcome) bool { return o.Errno != 0 })
	if i < 0 {
		return nil
	}
	return &record.Error{Errno: reply.Outcomes[i].Errno, Text: reply.Outcomes[i].Text}
}

// commit carries out a batch that has not been seen before. single may be nil.
func (c *call) commit(r *record.Batch, single *journal.Single) error {
	b := &batch{call: c, request: r, single: single, upload: host.None, failed: map[entry]bool{}, touched: map[entry]record.ID{}}
	var offset int64
	for i := range r.Steps {
		b.offsets = append(b.offsets, offset)
		offset += r.Steps[i].Span()
	}
	descriptors := b.fit(c.Spare())
	if err := c.server.descriptors.Acquire(c.ctx, descriptors); err != nil {
		return err
	}
	defer b.end(descriptors)
	release, err := b.claim()
	if err != nil {
		return err
	}
	defer release()
	return b.withUpload(b.run)
}

// end gives back the batch's descriptors. Closing a file that was removed frees
// its blocks, which the reply to a long batch does not wait for.
func (b *batch) end(descriptors int64) {
	release := func() {
		b.releaseFiles()
		b.server.descriptors.Release(descriptors)
	}
	if len(b.holds) > manyFiles {
		b.Go(release)
	} else {
		release()
	}
}

// fit sets b.limit so that the steps before it need at most that many descriptors, and returns how many.
func (b *batch) fit(budget int64) (needed int64) {
	counted := map[record.Slot]bool{0: true}
	for i := range b.request.Steps {
		s := &b.request.Steps[i]
		var more int64
		for _, slot := range slotsOf(s) {
			if !counted[slot] {
				counted[slot] = true
				more++
			}
		}
		whole := i > 0 && b.request.Steps[i-1].Whole
		switch {
		case whole:
		case s.Kind == record.StepWrite:
			more += 3
		case s.Kind != record.StepRemove && s.Kind != record.StepRename:
			more++
		}
		if i > 0 && !whole && needed+more > budget {
			break
		}
		needed += more
		b.limit = i + 1
	}
	return min(needed, budget)
}

func slotsOf(s *record.Step) [4]record.Slot {
	return [...]record.Slot{s.File, s.Victim, s.Dir, s.NewDir}
}

// claim finds the batch's files, once no other batch is changing them or its names.
func (b *batch) claim() (release func(), err error) {
	for {
		if err := b.findFiles(); err != nil {
			return nil, err
		}
		release, busy := b.server.claims.take(b.claimed())
		if busy == nil {
			return release, nil
		}
		b.releaseFiles()
		select {
		case <-busy:
		case <-b.ctx.Done():
			return nil, b.ctx.Err()
		}
	}
}

func (b *batch) claimed() (keys []lease.Key) {
	for i := range b.limit {
		s := &b.request.Steps[i]
		for _, slot := range [...]record.Slot{s.File, s.Victim} {
			if f := b.operands[slot]; f != nil && f.exists() {
				keys = append(keys, f.key())
			}
		}
		for _, e := range b.entriesOf(s) {
			if e.dir.exists() {
				keys = append(keys, e.key())
			}
		}
	}
	return keys
}

// run makes the steps, and logs the reply. From here on the client's going away changes nothing.
func (b *batch) run() error {
	b.hush = b.s.holder.Hush()
	err := b.makeSteps()
	b.hush.End()
	if err != nil {
		b.hush.Tell(func(lease.Key) bool { return true })
		return err
	}
	b.request.Reply = record.BatchReply{Outcomes: b.outcomes, Files: b.results()}
	outcome, err := journal.Receipt(b.request.Reply, b.single)
	if err != nil {
		return err
	}
	mustSync := b.turn.Remembered() && outcome.Phase != once.Unseen || b.turn.HasPlan()
	b.turn.Note(outcome)
	switch {
	case !mustSync:
	case len(b.retiring) > 0 || len(b.outcomes) > 0: // recovery could undo a write, or come to another outcome
		b.syncReply()
	default: // a cut before this sync is one before the answer, as far as recovery can tell
		b.Go(b.syncReply)
	}
	b.retire()
	return nil
}

func (b *batch) syncReply() {
	if err := b.turn.Sync(); err != nil { // the steps stand, and recovery would find them made
		b.Log.Warn("cannot log a change, so a restart would forget it", "err", err)
	}
}

func (b *batch) retire() {
	for _, f := range b.retiring {
		f()
	}
	b.retiring = nil
}

// note records the outcome of a step that did not simply succeed.
func (b *batch) note(o record.Outcome) {
	if n := len(b.outcomes); n > 0 && b.outcomes[n-1].Step == o.Step {
		b.outcomes = b.outcomes[:n-1]
	}
	b.outcomes = append(b.outcomes, o)
	journal.Amend(b.turn, o)
}

// fail records that step i was not made, and keeps the steps that rest on it from being tried.
func (b *batch) fail(i int, err error) {
	reason := b.failure(err)
	b.note(record.Outcome{Step: i, Errno: reason.Errno, Text: reason.Text})
	s := &b.request.Steps[i]
	b.dropped = b.dropped || s.Kind == record.StepMake || s.Kind == record.StepWrite
	for _, slot := range [...]record.Slot{s.File, s.Victim} {
		if f := b.operands[slot]; f != nil {
			f.blocked = true
		}
	}
	for _, e := range b.entriesOf(s) {
		b.failed[e] = true
		e.dir.blocked = true
	}
}

// obstacle returns why a step cannot be tried, if it cannot.
func (b *batch) obstacle(s *record.Step) error {
	file, victim := b.operands[s.File], b.operands[s.Victim]
	if file.blocked || victim != nil && victim.blocked {
		return errNotTried
	}
	if b.dropped && s.Kind == record.StepRemove && s.Exact { // its file may be the only other copy
		return errNotTried
	}
	for _, e := range b.entriesOf(s) {
		if b.failed[e] || e.dir.made && e.dir.blocked && !e.dir.exists() {
			return errNotTried
		}
	}
	for _, e := range b.entriesOf(s) {
		if e.dir.missing != nil {
			return e.dir.missing
		}
		if err := host.CheckName(e.name); err != nil {
			return err
		}
	}
	return file.missing
}

//go:build linux

package replay

// A server of revision 1, or a plain one, takes no batches. It gets a flight of
// one group as the record that does the same, and the reply is recast as a batch's.

import (
	"context"
	"errors"
	"path"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A single is a batch of one group, being sent as a record of revision 1.
type single struct {
	*attempt
	record  *record.Batch // whose Reply is filled in
	step    *record.Step  // the first
	outcome record.Outcome
}

func (a *attempt) transmitSingle(ctx context.Context, bundle *transfer.Bundle, secure func()) error {
	r := &a.batch.record
	s := &single{attempt: a, record: r, step: &r.Steps[0]}
	var err error
	if last := &r.Steps[len(r.Steps)-1]; last.Kind == record.StepWrite {
		err = s.write(ctx, last, bundle, secure)
	} else {
		secure()
		a.batch.locate(false)
		err = s.change(ctx)
	}
	_, unreadable := errors.AsType[*transfer.ReadError](err)
	if refusal, ok := errors.AsType[*record.Error](err); ok && isRefusal(err) && !unreadable {
		s.outcome.Errno = refusal.Errno
		s.outcome.Text = refusal.Text
		err = nil
	}
	r.Reply.Outcomes = []record.Outcome{s.outcome}
	return err
}

func (s *single) operand(slot record.Slot) record.Operand { return s.record.Files[slot-1] }

func (s *single) ref(slot record.Slot) record.Ref { return s.operand(slot).Ref }

func (s *single) call(ctx context.Context, records ...record.Record) error {
	return s.session.Call(ctx, lbfsproto.Urgent, records...)
}

func (s *single) report(r record.Result) { s.record.Reply.Files = append(s.record.Reply.Files, r) }

// reportFile reports a file that a change has left with the contents that it had in the state before.
func (s *single) reportFile(slot record.Slot, now *record.Attr, before record.Stamp) {
	if was := s.operand(slot); now != nil && (now.ID == was.Ref.ID || was.Ref.Path == "") {
		s.report(record.Result{Slot: slot, Attr: *now, Surprised: was.Stamp != 0 && before != was.Stamp})
	} else {
		s.outcome.Astray = true
	}
}

func (s *single) reportFolders(reply *record.Changed) {
	for _, slot := range []record.Slot{s.step.Dir, s.step.NewDir} {
		for _, dir := range reply.Dirs {
			if slot != 0 && dir.ID == s.layout.describe(s.layout.slots[slot-1]).Attr.ID {
				s.report(record.Result{Slot: slot, Attr: dir})
			}
		}
	}
}

func (s *single) write(ctx context.Context, step *record.Step, bundle *transfer.Bundle, secure func()) error {
	c := &record.CommitTmp{
		Once: s.record.Once, Tmp: bundle.Tmp, Policy: step.Policy, Keep: step.Keep, Size: step.Size, Extents: step.Extents,
		Set: step.Set, Resized: step.Resized, Override: step.Override, Locked: s.record.Session, Sum: record.SumPieces(nil, nil),
	}
	makes := s.step.Kind == record.StepMake
	bundle.Commit = func(sums []record.Sum) []record.Record {
		secure()
		s.batch.locate(false)
		if makes { // a file that is there already is not in the state never
			c.File = record.Ref{Path: path.Join(s.ref(s.step.Dir).Path, s.step.Name), Pin: s.step.Pin}
			c.Base = never
			c.Create = s.step.Mode
		} else {
			c.File = s.ref(step.File)
			c.Base = s.operand(step.File).Stamp
		}
		if len(sums) > 0 {
			c.Sum = sums[0]
		}
		return []record.Record{c}
	}
	err := bundle.Run(ctx)
	switch {
	case err == nil:
		result := recastCommit(c, step.File, c.Base, c.Policy == record.Yield, &s.outcome)
		if makes {
			result.Surprised = false
			result.Overtaken = result.Attr.Size != c.Size
		}
		s.report(result)
	case errors.Is(err, linux.EDEADLK) && makes:
		return &record.Error{Errno: linux.EEXIST}
	case errors.Is(err, linux.EDEADLK):
		now := &record.Stat{File: record.Ref{Path: c.File.Path, ID: c.File.ID}}
		if s.call(ctx, now) == nil {
			s.report(record.Result{Slot: step.File, Attr: now.Reply, Surprised: true})
		}
	}
	return err
}

// recastCommit returns the result of a commit that was made against the state base, and fills in its outcome.
func recastCommit(c *record.CommitTmp, slot record.Slot, base record.Stamp, mayHaveYielded bool, outcome *record.Outcome) record.Result {
	reply := &c.Reply
	gone := reply.File.ID == record.ID{}
	outcome.Conflict = reply.Conflict
	outcome.SetAside = reply.Conflict != "" && reply.Before == 0 && (mayHaveYielded || gone)
	return record.Result{Slot: slot, Gone: gone, Attr: reply.File, Surprised: reply.Before != base, Overtaken: reply.Before == 0}
}

func (s *single) change(ctx context.Context) error {
	step := s.step
	once := s.record.Once
	switch step.Kind {
	case record.StepMake:
		return s.make(ctx)
	case record.StepRemove:
		return s.remove(ctx)
	case record.StepRename:
		return s.rename(ctx)
	case record.StepLink:
		r := &record.Link{Once: once, File: s.ref(step.File), Dir: s.ref(step.Dir), Name: step.Name}
		return s.alter(ctx, r, &r.Reply)
	case record.StepSetAttr:
		r := &record.SetAttr{Once: once, File: s.ref(step.File), Set: step.Set}
		return s.alter(ctx, r, &r.Reply)
	}
	r := &record.SetXattr{Once: once, File: s.ref(step.File), Xattr: step.Xattr, Create: step.Create, Replace: step.Replace, Remove: step.Remove}
	return s.alter(ctx, r, &r.Reply)
}

func (s *single) alter(ctx context.Context, r record.Record, reply *record.Changed) error {
	if err := s.call(ctx, r); err != nil {
		return err
	}
	s.reportFolders(reply)
	s.reportFile(s.step.File, reply.File, reply.Before)
	return nil
}

// changeEntry sends a change of names, and after it records that may fail.
func (s *single) changeEntry(ctx context.Context, reply *record.Changed, call ...record.Record) error {
	if err := s.call(ctx, call...); len(reply.Dirs) == 0 {
		return err
	}
	s.reportFolders(reply)
	return nil
}

func (s *single) make(ctx context.Context) error {
	step := s.step
	r := &record.Make{
		Once: s.record.Once, Dir: s.ref(step.Dir), Name: step.Name, Mode: step.Mode, Target: step.Target, RDev: step.RDev, Pin: step.Pin,
		Owner: record.Set{HasUID: step.Set.HasUID, UID: step.Set.UID, HasGID: step.Set.HasGID, GID: step.Set.GID},
	}
	call := []record.Record{r}
	list := &record.List{Dir: record.Ref{Path: path.Join(r.Dir.Path, r.Name)}}
	if step.Mode.IsDir() && s.session.Extended() { // a new folder is about to be filled, and its lease saves a lookup for each name
		call = append(call, list)
	}
	if err := s.changeEntry(ctx, &r.Reply, call...); err != nil {
		return err
	}
	made := r.Reply.File
	if made == nil || made.Mode.FileType() != step.Mode.FileType() { // another has removed it already
		s.outcome.Astray = true
		s.report(record.Result{Slot: step.File, Gone: true})
		return nil
	}
	if made.Mode.IsDir() {
		made.Leased = list.Reply.Dir.ID == made.ID && list.Reply.Dir.Leased && len(list.Reply.Entries) == 0
	}
	s.report(record.Result{Slot: step.File, Attr: *made})
	return nil
}

// checkExact stands in for a step's Exact, as far as a request of its own can.
func (s *single) checkExact(ctx context.Context, inState bool) error {
	if !s.step.Exact {
		return nil
	}
	was := s.operand(s.step.File)
	r := &record.Lookup{Dir: s.ref(s.step.Dir), Name: s.step.Name}
	err := s.call(ctx, r)
	switch now := r.Reply.File; {
	case err != nil:
		return err
	case now == nil:
		return &record.Error{Errno: linux.ENOENT}
	case now.ID != was.Ref.ID || inState && was.Stamp != 0 && now.Stamp() != was.Stamp:
		return &record.Error{Errno: linux.EDEADLK}
	}
	return nil
}

// watch returns the records that follow a change which takes a name from the file in slot, and a function that reports on it.
// What is written to a file that has lost its last name is thrown away, so of one that is open, that must be certain.
func (s *single) watch(slot record.Slot) (after []record.Record, report func()) {
	if slot == 0 {
		return nil, func() {}
	}
	check := &record.Stat{File: s.ref(slot)}
	if check.File.Pin != 0 && s.session.Extended() {
		after = append(after, check)
	}
	return after, func() {
		if check.Reply.NLink > 0 { // another client may have linked or moved it
			s.report(record.Result{Slot: slot, Attr: check.Reply, Surprised: true})
		} else if s.flight.Groups[0][0].LastName {
			s.report(record.Result{Slot: slot, Gone: true})
		}
	}
}

func (s *single) remove(ctx context.Context) error {
	step := s.step
	if err := s.checkExact(ctx, true); err != nil {
		return err
	}
	r := &record.Remove{Once: s.record.Once, Dir: s.ref(step.Dir), Name: step.Name, IsDir: step.IsDir}
	// A file with another name stays in the cache: git makes each of its objects by a link and an unlink.
	if e := s.flight.Groups[0][0]; !e.LastName && s.session.Extended() && s.layout.describe(e.File).Attr.Mode.FileType() == p9.ModeRegular {
		r.Linked = s.ref(step.File).ID
	}
	after, report := s.watch(step.File)
	if err := s.changeEntry(ctx, &r.Reply, append([]record.Record{r}, after...)...); err != nil {
		return err
	}
	s.outcome.Astray = r.Reply.File != nil
	if r.Reply.Old != nil {
		s.reportFile(step.File, r.Reply.Old, r.Reply.Before)
	} else {
		report()
	}
	return nil
}

func (s *single) rename(ctx context.Context) error {
	step := s.step
	if err := s.checkExact(ctx, false); err != nil {
		return err
	}
	r := &record.Rename{
		Once: s.record.Once, Dir: s.ref(step.Dir), Name: step.Name, NewDir: s.ref(step.NewDir), NewName: step.NewName,
		NoReplace: step.NoReplace, Exchange: step.Exchange, Guard: step.Guard && s.session.Extended(),
	}
	if r.Guard && step.Victim != 0 {
		r.Seen = s.operand(step.Victim).Stamp
	}
	after, report := s.watch(step.Victim)
	if step.Exchange {
		after = nil
		report = func() { s.reportFile(step.Victim, r.Reply.Old, 0) }
	}
	if err := s.changeEntry(ctx, &r.Reply, append([]record.Record{r}, after...)...); err != nil {
		return err
	}
	s.outcome.Conflict = r.Reply.Conflict
	s.outcome.Astray = r.Reply.Old != nil && !step.Exchange
	s.reportFile(step.File, r.Reply.File, r.Reply.Before)
	report()
	return nil
}

// inquireSingle can only ask about a write: it sends a commit that cannot succeed, except as a repeat.
func (a *attempt) inquireSingle(ctx context.Context, reply *record.BatchReply) error {
	e := a.flight.Groups[0][0]
	if e.Draft == nil {
		return errUnknown
	}
	seq := a.flight.Departure.Seq
	file := a.layout.describe(e.File)
	c := &record.CommitTmp{
		Once: record.Once{Seq: seq}, Tmp: record.Tmp(seq), Base: never, Locked: a.session.Info().Session + 1,
		File: record.Ref{Path: e.File.Path(), ID: file.Attr.ID, Pin: file.Pin},
	}
	err := a.session.Call(ctx, lbfsproto.Urgent, c)
	// The server's memory for changes can be too full only for one that it does not have.
	if errors.Is(err, linux.ENOLCK) || errors.Is(err, linux.ENOBUFS) {
		return errNotMade
	} else if err != nil {
		return err
	}
	reply.Outcomes = make([]record.Outcome, 1)
	for i, f := range a.layout.slots {
		if f == e.File {
			reply.Files = []record.Result{recastCommit(c, record.Slot(i+1), file.Attr.Stamp(), true, &reply.Outcomes[0])}
		}
	}
	return nil
}

func (a *attempt) checkRoomByStatFS(ctx context.Context, room *record.Room) error {
	r := &record.StatFS{File: room.File}
	if err := a.session.Call(ctx, lbfsproto.Urgent, r); err != nil {
		return err
	}
	if r.Reply.BlocksFree*uint64(r.Reply.BlockSize) < uint64(room.Bytes) {
		return &record.Error{Errno: linux.ENOSPC}
	}
	return nil
}

//go:build linux

package replay

// Judging a reply. A call that waits gets the server's refusal as it is. A change
// whose call has returned must destroy nothing, and must not be lost:
//
//	a write finds its file altered, or gone     it is sent again, as a conflict (see write.go)
//	a new file finds its name taken             its bytes are kept as a conflict
//	a new folder finds a folder there           they are one
//	a removal finds another file or version     that stays
//	a removal finds entries in its folder       they stay, and so does the folder
//	a rename finds its file gone                nothing moves
//	a rename finds a new or altered file there  the server keeps that as a conflict
//	anything else that is refused               it is parked, and tried again

import (
	"context"
	"errors"
	"path"
	"slices"
	"strings"
	"time"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/cli9p/internal/changelog"
	"github.com/lbfs9p/lbfs/cli9p/internal/draft"
	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// An Outcome is what became of a flight.
type Outcome struct {
	Verdicts []changelog.Verdict // by group
	Remarks  []record.Outcome    // by group: the conflict that was kept, and whether it went astray
	Files    map[*changelog.File]*FileOutcome
}

// A FileOutcome is how a flight has left a file. There is none for a file of which the server said nothing.
type FileOutcome struct {
	Before record.Attr // the state that the changes were made against
	Attr   record.Attr
	Gone   bool

	Written draft.Stack // the drafts that the server has dealt with
	Aside   bool        // those were kept as a conflict, or went to another file
	Whole   bool        // they have replaced all that the file had

	// Exact says that the file has the contents of Before, under Written.
	Exact bool

	surprised, overtaken bool
	merged               bool // a write went into whatever the file was
}

// IsStranded reports whether the server's file does not have what was written to it, so that what lies over that cannot be applied to it.
func (f *FileOutcome) IsStranded() bool {
	return len(f.Written) > 0 && (f.Aside || f.Gone || f.overtaken && !f.merged)
}

// Reports returns what the log needs to know about the files.
func (o *Outcome) Reports() (reports []changelog.Report) {
	for file, f := range o.Files {
		r := changelog.Report{File: file, Stranded: f.IsStranded()}
		switch {
		case f.Gone || f.Aside:
		case f.Exact || f.Attr.Mode.IsDir():
			r.Attr = &f.Attr
		case len(f.Written) > 0 || f.Before.ID == record.ID{}:
			// It has bytes that this client has not seen, so no later change may take this state for its own.
			unseen := f.Attr
			unseen.MTime = record.Time{}
			unseen.CTime = record.Time{}
			r.Attr = &unseen
		}
		reports = append(reports, r)
	}
	return reports
}

func (a *attempt) newOutcome() *Outcome {
	n := len(a.flight.Groups)
	return &Outcome{Verdicts: make([]changelog.Verdict, n), Remarks: make([]record.Outcome, n), Files: map[*changelog.File]*FileOutcome{}}
}

// again is the outcome of a flight that was not made, or of which nobody can say.
func (a *attempt) again(why error) *Outcome {
	o := a.newOutcome()
	for i, g := range a.flight.Groups {
		// Of a change that is made twice, only an append does not show it.
		if d := g[0].Draft; d != nil {
			o.Verdicts[i].Suspect = errors.Is(why, errForgotten) || errors.Is(why, errUnknown) && d.Append && g[0].Kind == record.StepWrite
		}
	}
	return o
}

// refuseAll is the outcome of a flight that has failed as a whole. That is laid to its bytes, if it has any.
func (a *attempt) refuseAll(err error) *Outcome {
	o := a.newOutcome()
	refuse := func(group int) { o.Verdicts[group] = a.refusal(a.flight.Groups[group][0], err) }
	if unreadable, ok := errors.AsType[*transfer.ReadError](err); ok && a.batch != nil {
		err = &record.Error{Errno: linux.EIO, Text: unreadable.Error()}
		for _, w := range a.batch.writes {
			if &w.content == unreadable.Content {
				refuse(w.group)
				return o
			}
		}
	}
	hasBytes := false
	for _, g := range a.flight.Groups {
		hasBytes = hasBytes || g[0].Bytes() > 0
	}
	for i, g := range a.flight.Groups {
		if g[0].Bytes() > 0 || !hasBytes {
			refuse(i)
		}
	}
	return o
}

// refusal backs off: quickly at first, since the cause is often soon mended, and then by what each try costs.
func (a *attempt) refusal(e *changelog.Entry, err error) changelog.Verdict {
	refusals, _ := e.Refusals()
	changes, _ := a.log.Size()
	pause := time.Second<<min(refusals, 2) + time.Duration(changes)*10*time.Millisecond
	if !a.began.IsZero() && e.Bytes() > 0 {
		pause = max(pause, 10*time.Since(a.began)) << min(max(refusals-4, 0), 6)
	}
	return changelog.Verdict{Fate: changelog.Refused, Err: err, Pause: min(pause, 10*time.Minute)}
}

func (a *attempt) settle(ctx context.Context, reply *record.BatchReply) *Outcome {
	o := a.newOutcome()
	for _, r := range reply.Files {
		if int(r.Slot) <= len(a.layout.slots) {
			file := a.layout.slots[r.Slot-1]
			o.Files[file] = &FileOutcome{
				Before: a.layout.describe(file).Attr, Attr: r.Attr, Gone: r.Gone, surprised: r.Surprised, overtaken: r.Overtaken,
			}
		}
	}
	byStep := map[int]record.Outcome{}
	for _, step := range reply.Outcomes {
		byStep[step.Step] = step
	}
	for i, steps := range a.layout.steps {
		for n := range steps.count {
			if step, ok := byStep[steps.first+n]; ok && o.Remarks[i].Errno == 0 {
				o.Remarks[i] = step
			}
		}
		if steps.count > 0 && o.Remarks[i].Errno == 0 {
			a.noteMade(o, i)
		} else if e := a.flight.Groups[i][0]; a.layout.makes(e) {
			delete(o.Files, e.File) // it is not gone, but yet to come
		}
	}
	for _, f := range o.Files {
		isOther := f.Before.ID != record.ID{} && f.Attr.ID != f.Before.ID
		f.Exact = !isOther && !f.Gone && !f.Aside && !f.overtaken && (!f.surprised || f.Whole)
	}
	for i, g := range a.flight.Groups {
		switch remark := o.Remarks[i]; {
		case a.layout.steps[i].count == 0:
			o.Verdicts[i] = changelog.Verdict{Fate: changelog.Void}
			if g[0].Kind == record.StepRename || g[0].Kind == record.StepLink {
				o.Verdicts[i].Err = errNeverMade
			}
		case remark.Errno != 0:
			o.Verdicts[i] = a.judge(ctx, o, g[0], &record.Error{Errno: remark.Errno, Text: remark.Text})
		}
	}
	return o
}

func (a *attempt) noteMade(o *Outcome, group int) {
	g := a.flight.Groups[group]
	e := g[0]
	f := o.Files[e.File]
	if f == nil && (e.Draft != nil || e.Kind == record.StepMake) {
		f = &FileOutcome{Before: a.layout.describe(e.File).Attr, Gone: true}
		o.Files[e.File] = f
	}
	o.Verdicts[group] = changelog.Verdict{Fate: changelog.Made, Lost: e.Kind == record.StepMake && f.Gone}
	if e.Draft == nil {
		return
	}
	f.Written = append(f.Written, g.Drafts()...)
	elsewhere := !f.Gone && f.Before.ID != record.ID{} && f.Attr.ID != f.Before.ID
	f.Aside = f.Aside || o.Remarks[group].SetAside || elsewhere
	f.merged = f.merged || e.Draft.Append || e.Locked != 0
	f.Whole = f.Whole || e.Draft.IsWhole()
	if a.batch != nil {
		f.Whole = f.Whole || a.batch.writeOf(group).whole
	}
}

func (b *batch) writeOf(group int) *write {
	i, _ := slices.BinarySearchFunc(b.writes, group, func(w *write, group int) int { return w.group - group })
	return b.writes[i]
}

var (
	errNeverMade = &record.Error{Errno: linux.ESTALE, Text: "the file lost its name to another on the server; what was written to it is kept as a conflict"}
	errTaken     = &record.Error{Errno: linux.EEXIST, Text: "another file of that name was made on the server first, and stays"}
	errAltered   = &record.Error{Errno: linux.EDEADLK, Text: "not removed, since it has been changed on the server"}
	errRefilled  = &record.Error{Errno: linux.ENOTEMPTY, Text: "not removed, since it has other files in it on the server"}
	errNotThere  = &record.Error{Errno: linux.ESTALE, Text: "not renamed, since the file or the folder is no longer there on the server"}
)

// judge decides about a change that the server has not made.
func (a *attempt) judge(ctx context.Context, o *Outcome, e *changelog.Entry, refusal *record.Error) changelog.Verdict {
	if e.Offline && a.batch != nil && a.session.Revision() >= 2 {
		if verdict, ok := a.judgeOffline(ctx, e, refusal.Errno); ok {
			return verdict
		}
	}
	again := changelog.Verdict{Fate: changelog.Again}
	void := func(why error) changelog.Verdict { return changelog.Verdict{Fate: changelog.Void, Err: why} }
	errno := refusal.Errno
	missing := errno == linux.ESTALE || errno == linux.ENOENT
	writes := e.Kind == record.StepWrite && !a.layout.isDisplaced(e)
	switch {
	case errno == linux.ECANCELED:
		return again
	case !e.Behind && e.Kind != record.StepWrite: // its program can try again, or do without
		return void(refusal)
	case errno == linux.EDEADLK && (writes || e.Kind == record.StepRemove) && a.rebase(o, e):
		return again
	case errno == linux.ESTALE && a.relocate(ctx, e):
		return again
	case writes && errno == linux.EDEADLK && e.Contest == changelog.Uncontested:
		again.Contest = changelog.Changed
		return again
	case writes && errno == linux.ENOLCK && e.Contest != changelog.Unlocked:
		again.Contest = changelog.Unlocked
		return again
	case e.Draft != nil && a.layout.appendsByName(e) && !IsNoRoom(refusal):
		again.Contest = changelog.Displaced
		return again
	case writes && missing && e.Draft.Append && e.Behind:
		if !a.findInFolder(ctx, e.File) {
			again.Contest = changelog.Misplaced
		}
		return again
	case writes && missing:
		again.Contest = changelog.Displaced
		return again
	case e.Kind == record.StepMake && errno == linux.EEXIST && e.Draft != nil:
		again.Lost = true
		return again
	case e.Kind == record.StepMake && errno == linux.EEXIST && e.Mode.IsRegular():
		return changelog.Verdict{Fate: changelog.Void, Err: errTaken, Lost: true}
	case e.Kind == record.StepRemove && errno == linux.ENOTEMPTY:
		return void(errRefilled)
	case e.Kind == record.StepRemove && (errno == linux.EDEADLK || errno == linux.ESTALE && a.isTaken(ctx, e)):
		return void(errAltered)
	case e.Kind == record.StepRename && (missing || errno == linux.EDEADLK):
		return void(errNotThere)
	case missing && (e.Kind == record.StepRemove || e.Kind == record.StepSetAttr || e.Kind == record.StepSetXattr):
		return void(nil)
	case e.Kind == record.StepSetXattr && e.Extra.Remove && errno == linux.ENODATA:
		return void(nil)
	}
	return a.refusal(e, refusal)
}

// LooksSame reports whether two states of a file seem to differ in attributes only.
func LooksSame(a, b *record.Attr) bool {
	return a.ID == b.ID && a.Size == b.Size && a.MTime == b.MTime && (a.Rewrite == b.Rewrite || b.Rewrite == 0)
}

// rebase reports whether e's file has changed in its attributes only, and if so, takes that state for the expected one.
func (a *attempt) rebase(o *Outcome, e *changelog.Entry) bool {
	f := o.Files[e.File]
	if f == nil || f.Gone || len(f.Written) > 0 || f.Attr.Stamp() == f.Before.Stamp() {
		return false
	}
	f.Exact = LooksSame(&f.Before, &f.Attr) && !a.owner.WasWritten(e.File) &&
		(!e.Late || differInAttributes(&f.Before, &f.Attr) || e.File.WasFollowed())
	return f.Exact
}

// differInAttributes reports whether something other than a write can be seen to have moved a file's change time.
// A late change cannot count on having heard of a write that put the old size and time back.
func differInAttributes(a, b *record.Attr) bool {
	return a.Mode != b.Mode || a.UID != b.UID || a.GID != b.GID || a.NLink != b.NLink || a.HasXattrs != b.HasXattrs
}

// relocate reports whether it has found that a folder of e's is not where the batch took it to be.
func (a *attempt) relocate(ctx context.Context, e *changelog.Entry) (moved bool) {
	if a.batch == nil { // the answer is old
		return true
	}
	for _, dir := range []*changelog.File{a.layout.describe(e.File).Dir, e.Dir, e.NewDir} {
		if dir == nil || dir == a.log.Root {
			continue
		}
		r := &record.Locate{ID: dir.Describe().Attr.ID, Thorough: e.Offline && a.session.Revision() >= 2}
		if r.ID != (record.ID{}) && a.session.Call(ctx, lbfsproto.Urgent, r) == nil && r.Reply.Path != "" && r.Reply.Path != dir.Path() {
			dir.Move(a.log.Root, r.Reply.Path)
			moved = true
		}
	}
	return moved || a.batch.hasMoved(e.File)
}

// findInFolder reports whether it has found f under another name in its folder, as a log is after a rotation.
func (a *attempt) findInFolder(ctx context.Context, f *changelog.File) bool {
	d := f.Describe()
	if strings.Contains(d.Name, "/") {
		return false
	}
	r := &record.Names{Dir: record.Ref{Path: d.Dir.Path(), ID: d.Dir.Describe().Attr.ID}}
	if a.session.Call(ctx, lbfsproto.Urgent, r) != nil {
		return false
	}
	for _, entry := range r.Reply.Entries {
		check := &record.Stat{File: record.Ref{Path: path.Join(r.Dir.Path, entry.Name), ID: d.Attr.ID}}
		if entry.Ino == d.Attr.ID.Ino && entry.Name != d.Name && a.session.Call(ctx, lbfsproto.Urgent, check) == nil {
			f.Move(d.Dir, entry.Name)
			return true
		}
	}
	return false
}

// hasMoved reports whether the log has another path for a file than the batch gave.
func (b *batch) hasMoved(f *changelog.File) bool {
	i := int(b.slotOf[f]) - 1
	if i < 0 || i >= len(b.operands) {
		return false
	}
	sent := b.record.Files[i]
	return sent.Dir == 0 && sent.Ref.Path != b.inFull(b.operands[i]).Ref.Path
}

// isTaken reports whether the server has anything under the name that e removes.
func (a *attempt) isTaken(ctx context.Context, e *changelog.Entry) bool {
	r := &record.Stat{File: record.Ref{Path: e.Path()}}
	return a.session.Call(ctx, lbfsproto.Urgent, r) == nil
}

//go:build linux

package journal

import (
	"encoding/json"
	"errors"
	"slices"

	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/fsys/internal/attic"
	"github.com/lbfs9p/lbfs/fsys/internal/once"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A Plan is a run of a batch's steps that are committed together, all on one
// file system. The steps before it are durable. It is logged as JSON, and so is
// each record.Outcome that amends it.
type Plan struct {
	Export  record.ID // its root
	Single  *Single   `json:",omitempty"`
	Ordered bool      // the file system keeps changes in order
	Count   int       // of the batch's steps
	First   int       // the index in the batch of Steps[0]

	// Fills says that Steps[0] writes the file of a Bare step, which ended the plan before.
	Fills bool `json:",omitempty"`

	Outcomes []record.Outcome `json:",omitempty"` // of the steps before First
	Files    []File           // by slot, from 1
	Names    []Name           `json:",omitempty"`
	Steps    []Step

	unnumbered map[int]bool // by name: whether it now leads to a file that has no ID; present if it ever did
	inline     int64        // bytes of writes that the plan holds
	entries    []*Change    // whose entries it names
}

// Single marks a batch that stands for one of the records that make a single change.
type Single struct {
	File  record.Slot  // what the record is about
	Base  record.Stamp // the state that a commit names
	Start record.Stamp // the state that File was found in

	Survives bool `json:"-"` // the reply describes a file that a removal leaves other names
}

// A File is a slot as it is before the plan's first step.
type File struct {
	ID    record.ID   `json:",omitzero"` // zero if it is gone, or will get one only when it is made
	Path  []byte      `json:",omitempty"`
	Type  p9.FileMode `json:",omitempty"`
	Size  int64       `json:",omitempty"`
	MTime record.Time `json:",omitzero"`

	Named     bool `json:",omitempty"` // by a step of the batch
	Surprised bool `json:",omitempty"`
	Overtaken bool `json:",omitempty"`
}

// A Name is an entry of a folder, and what it leads to before the plan's first step.
type Name struct {
	Dir  record.Slot
	Name []byte
	Was  record.ID `json:",omitzero"`
}

// A Step is what recovery needs to know about a record.Step.
type Step struct {
	Kind record.StepKind `json:",omitempty"`
	File record.Slot

	Name     int  `json:",omitempty"` // an index in Names, as is NewName
	NewName  int  `json:",omitempty"`
	Exchange bool `json:",omitempty"`
	Adopt    bool `json:",omitempty"`
	Bare     bool `json:",omitempty"` // it was to make a file whole, but must make it empty

	Idle  bool       `json:",omitempty"` // it will fail, or the step before it has done its work
	Set   record.Set `json:",omitzero"`
	Write *Write     `json:",omitempty"` // nil if the bytes stay as they are

	Xattr    []byte `json:",omitempty"` // its name
	XattrSum uint64 `json:",omitempty"` // the xxhash64 of its value, or zero if it is removed
}

func (p *Plan) file(s record.Slot) *File { return &p.Files[s-1] }

// Add appends a step, and the write in place that it makes, if any. It refuses
// one that would let two files without IDs have one name in turn, since
// recovery could not tell them apart.
func (p *Plan) Add(s Step, change *Change) (added bool, err error) {
	if !s.Idle && !p.follow(&s) {
		return false, nil
	}
	if change != nil && change.Differs() {
		s.Write, err = change.describe(min(maxInline, maxInlineAll-p.inline))
		if err != nil {
			return false, err
		}
		p.inline += int64(len(s.Write.Old) + len(s.Write.Sums))
		if s.Write.Entry != "" {
			p.entries = append(p.entries, change)
		}
	}
	p.Steps = append(p.Steps, s)
	return true, nil
}

// follow moves the files without IDs as s does, unless that confuses two of them.
func (p *Plan) follow(s *Step) bool {
	if p.unnumbered == nil {
		p.unnumbered = map[int]bool{}
	}
	arrive := func(name int) bool {
		if _, ever := p.unnumbered[name]; ever {
			return false
		}
		p.unnumbered[name] = true
		return true
	}
	leave := func(name int) {
		if p.unnumbered[name] {
			p.unnumbered[name] = false
		}
	}
	switch s.Kind {
	case record.StepMake:
		return p.file(s.File).ID != record.ID{} || arrive(s.Name)
	case record.StepLink:
		return p.file(s.File).ID != record.ID{}
	case record.StepRemove:
		leave(s.Name)
	case record.StepRename:
		switch {
		case s.Exchange && (p.unnumbered[s.Name] || p.unnumbered[s.NewName]):
			return false
		case !p.unnumbered[s.Name]:
			leave(s.NewName)
		case arrive(s.NewName):
			leave(s.Name)
		default:
			return false
		}
	}
	return true
}

// ReplacesBytes reports whether a crash in the plan could leave a file half written.
func (p *Plan) ReplacesBytes() bool {
	return slices.ContainsFunc(p.Steps, func(s Step) bool { return s.Write != nil && len(s.Write.Dirty) > 0 })
}

// Begin makes a plan durable.
func (j *Journal) Begin(turn *once.Turn, p *Plan) error {
	p.Export = j.Root
	text, err := json.Marshal(p)
	if err != nil {
		return err
	}
	if err := j.syncEntries(p.entries); err != nil {
		return err
	}
	if err := turn.Plan(text); err != nil {
		return err
	}
	return turn.Sync()
}

// Amend logs that a step of turn's plan has not simply succeeded, or will not.
func Amend(turn *once.Turn, o record.Outcome) {
	text, _ := json.Marshal(o) // it has only numbers and text
	_ = turn.Amend(text)       // the next Sync tries again
}

// Receipt returns what a repeat of a batch needs to know. single may be nil.
func Receipt(reply record.BatchReply, single *Single) (once.Outcome, error) {
	if single != nil {
		return single.receipt(&reply), nil
	}
	reply.Files = slices.Clone(reply.Files)
	for i := range reply.Files {
		reply.Files[i].Attr.Leased = false
		reply.Files[i].Attr.Sole = false
	}
	text, err := record.AppendReply(nil, []record.Record{&record.Batch{Reply: reply}}, nil)
	return once.Outcome{Phase: once.Done, Reply: text}, err
}

// ReplyOf is the inverse of Receipt for a batch.
func ReplyOf(o *once.Outcome) (record.BatchReply, error) {
	if len(o.Reply) == 0 {
		return record.BatchReply{}, errors.New("the change was not a batch")
	}
	var b record.Batch
	err := record.DecodeReply(o.Reply, &b)
	return b.Reply, err
}

func (s *Single) receipt(reply *record.BatchReply) once.Outcome {
	file := record.Result{Gone: true}
	if i := slices.IndexFunc(reply.Files, func(r record.Result) bool { return r.Slot == s.File }); i >= 0 {
		file = reply.Files[i]
	}
	known := !file.Gone && !file.Overtaken && file.Attr.Mode.IsRegular()
	done := once.Outcome{Phase: once.Done}
	for _, o := range reply.Outcomes {
		switch {
		case o.Errno == 0:
			done.Conflict = uint64(attic.ParseConflictID(o.Conflict))
			known = known && !o.SetAside && !o.Astray
		case known && !file.Surprised && s.Base != 0 && s.Base != file.Attr.Stamp():
			return once.Outcome{Phase: once.Undone, Before: s.Base, After: file.Attr.Stamp()}
		default:
			return once.Outcome{}
		}
	}
	if known {
		done.Before = s.Start
		done.After = file.Attr.Stamp()
	}
	return done
}

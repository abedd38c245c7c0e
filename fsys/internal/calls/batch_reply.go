//go:build linux

package calls

import (
	"github.com/lbfs9p/lbfs/fsys/internal/lease"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A review is what is seen of a batch's files after its last step.
type review struct {
	*batch
	attrs     map[*subject]*record.Attr
	unleased  map[*subject]bool  // folders in which a name that was touched has no lease
	explained map[lease.Key]bool // what the reply says all about, so that no event is needed
}

// results says how the files that the steps name now stand, and lets through
// the events that were hushed for anything else.
func (b *batch) results() []record.Result {
	v := &review{batch: b, attrs: map[*subject]*record.Attr{}, unleased: map[*subject]bool{}, explained: map[lease.Key]bool{}}
	if b.single == nil {
		for e, left := range b.touched {
			v.lookAtName(e, left)
		}
	}
	var results []record.Result
	for slot, f := range b.operands {
		if f != nil && f.named {
			results = append(results, v.result(record.Slot(slot), f))
		}
	}
	b.Editions.Sync()
	if b.single != nil {
		v.explainSingle()
	}
	b.hush.Tell(func(k lease.Key) bool { return !v.explained[k] })
	return results
}

// lookAtName leases a name that the batch has touched, and should have left leading to a file.
func (v *review) lookAtName(e entry, left record.ID) {
	if e.dir.gone {
		return
	}
	d := e.dir.folder()
	leased := v.s.holder.GrantEntry(d.fd, d.id, d.path, e.name) // the folder itself is looked at once, later
	file, err := v.describe(d, e.name, leased)
	if err != nil || !leased {
		v.unleased[e.dir] = true
	}
	if err != nil {
		return
	}
	if file == nil {
		v.explained[e.key()] = left == record.ID{}
		return
	}
	s := v.subjects[file.ID]
	if file.ID != left || s == nil || !s.isNamed() {
		return
	}
	if earlier := v.attrs[s]; earlier != nil {
		file.Leased = file.Leased && earlier.Leased
	}
	v.attrs[s] = file
	if !file.Mode.IsDir() {
		s.check(file)
	}
	v.explained[e.key()] = s.upsets == 0
}

func (s *subject) isNamed() bool {
	for _, f := range s.operands {
		if f.named {
			return true
		}
	}
	return false
}

func (v *review) result(slot record.Slot, f *operand) record.Result {
	a := v.present(f.subject)
	if a == nil || a.NLink == 0 {
		v.explained[f.key()] = f.gone
		return record.Result{Slot: slot, Gone: true}
	}
	if f.exists() {
		f.check(a)
	}
	if f.written {
		v.Editions.Saved(f.fd, a, f.path)
	}
	v.explained[f.key()] = f.upsets == 0
	return record.Result{Slot: slot, Attr: *a, Surprised: f.surprised, Overtaken: f.upsets > 0}
}

// present returns a file's attributes, or nil if it has gone.
func (v *review) present(s *subject) *record.Attr {
	byName := v.attrs[s]
	switch {
	case s.gone || s.attr.ID == record.ID{}:
		return nil
	case !s.exists():
		return &s.attr
	case v.single == nil && s.attr.Mode.IsDir():
		dir, _, err := v.look(s.folder(), "")
		if err != nil {
			return nil
		}
		dir.Leased = dir.Leased && !s.unlisted && !v.unleased[s] && (byName == nil || byName.Leased)
		return &dir
	case byName != nil:
		return byName
	}
	a, err := v.attr(s.fd)
	if err != nil {
		return nil
	}
	// A file with one name left is under the lease on that, if the client has one.
	a.Leased = v.single == nil && v.s.holder != nil && s.lostName && a.NLink == 1
	return &a
}

// explainSingle says what the reply to a record of one change will describe. That record looks for itself.
func (v *review) explainSingle() {
	clear(v.explained)
	if firstFailure(&record.BatchReply{Outcomes: v.outcomes}) != nil {
		return
	}
	for e := range v.touched {
		v.explained[e.key()] = true
		v.explained[e.dir.key()] = true
	}
	s := &v.request.Steps[0]
	if s.Kind != record.StepRemove || v.single.Survives {
		v.explained[v.operands[s.File].key()] = true
	}
}

//go:build linux

package fsys_test

import (
	"math/rand/v2"
	"path"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A draftBatch is a batch that a test is putting together. All its files must be given before its first step.
type draftBatch struct {
	record.Batch
	c     *client
	slots record.Slot
	data  []byte
	sums  []record.Sum
}

func (c *client) draftBatch(seq uint64) *draftBatch {
	return &draftBatch{Batch: record.Batch{Once: record.Once{Seq: seq}, Tmp: record.Tmp(rand.Uint64())}, c: c}
}

func (b *draftBatch) operand(o record.Operand) record.Slot {
	b.Files = append(b.Files, o)
	b.slots++
	return b.slots
}

// file gives a file in full, in its present state.
func (b *draftBatch) file(name string) record.Slot {
	a := b.c.stat(name)
	o := record.Operand{Ref: record.Ref{Path: name, ID: a.ID}}
	if !a.Mode.IsDir() {
		o.Stamp = a.Stamp()
	}
	return b.operand(o)
}

// byName gives files of a folder by their names, in their present states.
func (b *draftBatch) byName(dir record.Slot, names ...string) (slots []record.Slot) {
	var stamps []record.Stamp
	for _, name := range names {
		stamps = append(stamps, b.c.stat(path.Join(b.Files[dir-1].Ref.Path, name)).Stamp())
		slots = append(slots, b.operand(record.Operand{Dir: dir, Name: name}))
	}
	b.Guess = record.GuessOf(stamps)
	return slots
}

// add returns the step, which is good until the next is added.
func (b *draftBatch) add(s record.Step) *record.Step {
	b.Steps = append(b.Steps, s)
	return &b.Steps[len(b.Steps)-1]
}

func (b *draftBatch) last() *record.Step { return &b.Steps[len(b.Steps)-1] }

func (b *draftBatch) make(dir record.Slot, name string, mode p9.FileMode) record.Slot {
	b.slots++
	b.add(record.Step{Kind: record.StepMake, File: b.slots, Dir: dir, Name: name, Mode: mode})
	return b.slots
}

func (b *draftBatch) mkdir(dir record.Slot, name string) record.Slot {
	return b.make(dir, name, p9.ModeDirectory|0o755)
}

func (b *draftBatch) create(dir record.Slot, name string, data []byte) record.Slot {
	file := b.make(dir, name, p9.ModeRegular|0o644)
	b.last().Whole = true
	b.write(file, record.Insist, data)
	return file
}

func (b *draftBatch) write(file record.Slot, policy record.Policy, data []byte) *record.Step {
	commit := seal(new(record.CommitTmp), 0, data)
	if len(data) > 0 {
		b.data = append(b.data, data...)
		b.sums = append(b.sums, commit.Sum)
	}
	return b.add(record.Step{Kind: record.StepWrite, File: file, Policy: policy, Size: commit.Size, Extents: commit.Extents})
}

func (b *draftBatch) remove(file, dir record.Slot, name string) *record.Step {
	return b.add(record.Step{Kind: record.StepRemove, File: file, Dir: dir, Name: name, Exact: true})
}

func (b *draftBatch) rename(file, dir record.Slot, name, newName string, victim record.Slot) *record.Step {
	return b.add(record.Step{
		Kind: record.StepRename, File: file, Dir: dir, Name: name, NewDir: dir, NewName: newName, Victim: victim, Exact: true, Guard: true,
	})
}

func (b *draftBatch) chmod(file record.Slot, mode p9.FileMode) *record.Step {
	return b.add(record.Step{Kind: record.StepSetAttr, File: file, Set: record.Set{HasMode: true, Mode: mode}})
}

// records returns the call that uploads the bytes and sends the batch.
func (b *draftBatch) records() (call []record.Record) {
	b.Sum = record.SumWrites(b.sums)
	for _, p := range record.Cut([]record.Range{{Len: int64(len(b.data))}}, record.MaxData) {
		w := &record.TmpWrite{Tmp: b.Tmp, Off: p.Off}
		w.AddLiteral(p.In(b.data, 0))
		call = append(call, w)
	}
	return append(call, &b.Batch)
}

// send sends the batch, whose steps must end with these errnos, or all succeed if there are none.
func (b *draftBatch) send(want ...linux.Errno) {
	b.c.Helper()
	b.c.ok(b.records()...)
	for i := range b.Steps {
		var errno linux.Errno
		if len(want) > 0 {
			errno = want[i]
		}
		if got := b.outcome(i); got.Errno != errno {
			b.c.Errorf("step %d ended with %+v, want errno %d (%[3]v)", i, got, errno)
		}
	}
}

func (b *draftBatch) outcome(step int) record.Outcome {
	for _, o := range b.Reply.Outcomes {
		if o.Step == step {
			return o
		}
	}
	return record.Outcome{Step: step}
}

func (b *draftBatch) result(slot record.Slot) record.Result {
	b.c.Helper()
	for _, r := range b.Reply.Files {
		if r.Slot == slot {
			return r
		}
	}
	b.c.Fatal("no result for slot", slot)
	return record.Result{}
}

package record

import (
	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto/internal/codec"
)

// A BatchReply says what became of a Batch. The client gets no events for the
// steps that were made, so this says how things now stand.
type BatchReply struct {
	Outcomes []Outcome // of the steps that did not simply succeed, in order
	Files    []Result  // of the slots that any step names, in order
}

// An Outcome is what there is to say about one step.
type Outcome struct {
	Step int

	// Errno is zero if the step was made. It is ECANCELED if the step was not
	// tried, for instance because it rests on one that failed.
	Errno linux.Errno
	Text  string

	Conflict string // the ID of the conflict that was kept, if any
	SetAside bool   // that conflict is the step's own bytes, and the file was left
	Astray   bool   // the step was made, but a name led to another file than the step took it to
}

// A Result is the state in which a Batch has left a file.
type Result struct {
	Slot Slot
	Gone bool // it has no name left, or was not found; the rest is then zero
	Attr Attr

	Surprised bool // it was not in the state that the steps were made against
	Overtaken bool // its contents may have changed again since the last step
}

func (r *Batch) reply(c *codec.Coder) {
	codec.List(c, &r.Reply.Outcomes, 4, MaxSteps, (*Outcome).code)
	results := resultCoder{Coder: c, asked: r.asked()}
	codec.List(c, &r.Reply.Files, 4, 5*MaxSteps, func(f *Result, _ *codec.Coder) { results.result(f) })
}

func (o *Outcome) code(c *codec.Coder) {
	num(c, &o.Step)
	flags(c, &o.SetAside, &o.Astray)
	codec.Uint(c, &o.Errno, 4)
	str(c, &o.Text)
	str(c, &o.Conflict)
}

// asked returns, by slot, the size, times and target that the steps last asked for.
func (r *Batch) asked() map[Slot]Attr {
	asked := make(map[Slot]Attr, len(r.Steps)/2)
	if r.Inquire { // the other end does not have the steps
		return asked
	}
	for i := range r.Steps {
		s := &r.Steps[i]
		a := asked[s.File]
		switch s.Kind {
		case StepMake:
			if s.Mode.IsSymlink() {
				a.Target = s.Target
			}
		case StepWrite:
			a.Size = s.Size
		case StepSetAttr:
		default:
			continue
		}
		if s.Set.HasATime && !s.Set.Now {
			a.ATime = s.Set.ATime
		}
		if s.Set.HasMTime && !s.Set.Now {
			a.MTime = s.Set.MTime
		}
		asked[s.File] = a
	}
	return asked
}

// A resultCoder leaves out what the client asked for, and codes the rest by how
// it differs from the result before.
type resultCoder struct {
	*codec.Coder
	asked map[Slot]Attr

	lastSlot  Slot
	lastIno   uint64
	lastCTime Time
}

func (c *resultCoder) result(f *Result) {
	gap := f.Slot - c.lastSlot - 1
	num(c.Coder, &gap)
	if gap < 0 || gap >= 5*MaxSteps {
		c.Failf("the results of a batch are out of order")
	}
	c.lastSlot += gap + 1
	if c.Decoding {
		f.Slot = c.lastSlot
	}
	flags(c.Coder, &f.Gone, &f.Surprised, &f.Overtaken)
	if !f.Gone {
		c.attr(&f.Attr, c.asked[f.Slot])
	}
}

func (c *resultCoder) attr(a *Attr, asked Attr) {
	ownSize := a.Size != asked.Size
	ownMTime := a.MTime != asked.MTime
	ownATime := a.ATime != asked.ATime
	ownTarget := a.Target != asked.Target
	wholeATime := ownATime && a.Mode.IsDir() // it stays while the change time moves, and so compresses
	if c.Decoding {
		*a = asked
	}
	flags(c.Coder, &a.Leased, &a.HasXattrs, &a.Sole, &ownSize, &ownMTime, &ownATime, &ownTarget, &wholeATime)
	num(c.Coder, &a.Mode)
	num(c.Coder, &a.UID)
	num(c.Coder, &a.GID)
	num(c.Coder, &a.NLink)
	num(c.Coder, &a.Rewrite)
	if ownSize {
		offset(c.Coder, &a.Size)
	}
	moreBlocks := a.Blocks - usualBlocks(a.Size)
	signed(c.Coder, &moreBlocks)
	inoStep := int64(a.ID.Ino - c.lastIno)
	signed(c.Coder, &inoStep)
	if c.Decoding {
		a.Blocks = usualBlocks(a.Size) + moreBlocks
		a.ID.Ino = c.lastIno + uint64(inoStep)
	}
	if a.Blocks < 0 || a.Blocks > maxOffset {
		c.Failf("%d blocks are out of range", a.Blocks)
	}
	codec.Fixed(c.Coder, &a.ID.Gen, 4)
	a.CTime.codeFrom(c.Coder, c.lastCTime)
	if ownMTime {
		a.MTime.codeFrom(c.Coder, a.CTime)
	}
	if ownATime && wholeATime {
		a.ATime.codeFrom(c.Coder, Time{})
	} else if ownATime {
		a.ATime.codeFrom(c.Coder, a.CTime)
	}
	if ownTarget {
		str(c.Coder, &a.Target)
	}
	if kind := a.Mode.FileType(); kind == p9.ModeBlockDevice || kind == p9.ModeCharacterDevice {
		num(c.Coder, &a.RDev)
	}
	c.lastIno = a.ID.Ino
	c.lastCTime = a.CTime
}

// usualBlocks is what a file of that size takes on a file system of 4 KiB blocks.
func usualBlocks(size int64) int64 { return (size + 4095) / 4096 * 8 }

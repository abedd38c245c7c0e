package record

import (
	"encoding/binary"

	"github.com/cespare/xxhash/v2"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto/internal/codec"
)

// MaxSteps is the most steps in a Batch. It may name four times as many files.
const MaxSteps = 2048

// A Batch is changes that the server makes in order and commits together. It
// needs revision 2.
//
// If the record fails, no step was made. Otherwise the reply says which were.
type Batch struct {
	Once

	// Inquire asks only for the reply that an earlier Batch with this Seq had.
	// If there was none, it fails with ENOMSG, and there will never be one.
	Inquire bool

	Files []Operand
	Guess Stamp // GuessOf the states of the Files that are given by name; zero if any will do
	Steps []Step

	// The bytes of the writes lie end to end in the temporary file; see Step.Span.
	Tmp Tmp
	Sum Sum // see SumWrites

	Session SessionID // in which the steps that are Locked were written

	Reply BatchReply
}

// A Slot is a file that a Batch is about. The batch's Files count from 1, and
// the files that its steps make go on from there, in order. Zero is none.
type Slot int

// An Operand is a file that exists before its Batch. It is given in one of two ways.
type Operand struct {
	// By name: whatever the folder Dir, an earlier slot, has under Name. That
	// must not be a folder, and the batch's Guess vouches for its state.
	Dir  Slot
	Name string

	// In full, if Dir is zero.
	Ref   Ref
	Stamp Stamp // the state that the steps were made against; zero if any will do
}

// StepKind says what a Step does. Each does what the record of that name does,
// and StepWrite what CommitTmp does.
type StepKind uint8

// The kinds of Step.
const (
	StepMake StepKind = iota
	StepLink
	StepRemove
	StepRename
	StepWrite
	StepSetAttr
	StepSetXattr
)

// A Step is one change of a Batch.
type Step struct {
	Kind StepKind
	File Slot // what is made, linked, removed, moved, written or altered

	// The name that is made, removed or moved from.
	Dir  Slot
	Name string

	// Exact makes a removal or a rename fail with EDEADLK, unless its names
	// lead to File and Victim. A file that is removed must be in its state, too.
	Exact bool

	// Of StepMake.
	Mode   p9.FileMode
	Target string
	RDev   uint64
	Pin    Pin
	Adopt  bool // a folder that is there already will do
	Whole  bool // the next step writes the file, which gets its name only with those contents

	// Of StepRemove.
	IsDir bool

	// Of StepRename.
	NewDir              Slot
	NewName             string
	Victim              Slot // what is taken to have the new name
	NoReplace, Exchange bool
	Guard               bool // a regular file that is replaced is kept as a conflict, unless it is Victim, in its state
	Yield               bool // or rather it stays, and the regular file that was to replace it is kept

	// Of StepWrite.
	Policy                    Policy
	Keep, Size                int64
	Extents                   []Range
	Resized, Override, Locked bool

	// Of StepMake, StepWrite and StepSetAttr.
	Set Set

	// Of StepSetXattr.
	Xattr                   Xattr
	Create, Replace, Remove bool
}

// Span is how much of the batch's temporary file the step takes up. Its extents
// lie there at their own offsets, plus the spans of the steps before it.
func (s *Step) Span() int64 {
	if n := len(s.Extents); n > 0 {
		return s.Extents[n-1].End()
	}
	return 0
}

// SumWrites returns a batch's Sum, given the SumPieces of each step that has extents.
func SumWrites(sums []Sum) Sum { return SumPieces(make([]Range, len(sums)), sums) }

// GuessOf returns one stamp for the states of several files.
func GuessOf(stamps []Stamp) Stamp {
	if len(stamps) == 0 {
		return 0
	}
	var b []byte
	for _, s := range stamps {
		b = binary.LittleEndian.AppendUint64(b, uint64(s))
	}
	return Stamp(xxhash.Sum64(b) | 1)
}

func (*Batch) kind() kind { return kindBatch }

func (r *Batch) request(c *codec.Coder) {
	r.Once.code(c)
	flags(c, &r.Inquire)
	if r.Inquire {
		return
	}
	steps := stepCoder{Coder: c, homes: make([]home, 1)}
	steps.operands(&r.Files)
	r.Guess.code(c)
	codec.List(c, &r.Steps, 4, MaxSteps, func(s *Step, _ *codec.Coder) { steps.step(s) })
	if steps.wantsName && c.Err == nil {
		c.Failf("a batch ends before the write of a whole file")
	}
	if steps.span > 0 {
		num(c, &r.Tmp)
		r.Sum.code(c)
	}
	num(c, &r.Session)
}

package record

import (
	"math"

	"github.com/lbfs9p/lbfs/lbfsproto/internal/codec"
)

// OpKind says where an Op's bytes come from.
type OpKind uint8

// The kinds of Op.
const (
	OpLiteral OpKind = iota // the next bytes of the patch's Data
	OpCopy                  // a source
	OpZero                  // they are zeros
	OpSkip                  // this patch leaves them alone
)

// An Op gives the next Len bytes of a range.
type Op struct {
	Kind   OpKind
	Len    int64
	Source int   // of a copy: which source
	Src    int64 // of a copy: the offset in it
}

// A Patch describes a range of at most MaxSpan bytes.
type Patch struct {
	Ops  []Op
	Data []byte // the literals, joined
}

// Add appends op, which is not a literal, merging it with the last if it can.
func (p *Patch) Add(op Op) {
	if op.Len == 0 {
		return
	}
	if n := len(p.Ops); n > 0 {
		last := &p.Ops[n-1]
		if last.Kind == op.Kind && (op.Kind != OpCopy || last.Source == op.Source && last.Src+last.Len == op.Src) {
			last.Len += op.Len
			return
		}
	}
	p.Ops = append(p.Ops, op)
}

// AddLiteral appends a copy of b.
func (p *Patch) AddLiteral(b []byte) {
	p.Add(Op{Kind: OpLiteral, Len: int64(len(b))})
	p.Data = append(p.Data, b...)
}

// Len is the length of the range that p describes.
func (p *Patch) Len() (n int64) {
	for _, op := range p.Ops {
		n += op.Len
	}
	return n
}

// code gives each copy's offset as a step from where the previous copy would
// have got to, which is small or zero for most edits.
func (p *Patch) code(c *codec.Coder) {
	var total, literal, next int64
	list(c, &p.Ops, func(op *Op, c *codec.Coder) {
		head := op.Len<<2 | int64(op.Kind)
		offset(c, &head)
		if c.Decoding {
			op.Kind, op.Len = OpKind(head&3), head>>2
		}
		switch op.Kind {
		case OpLiteral:
			literal += op.Len
		case OpCopy:
			step := op.Src - next
			num(c, &op.Source)
			signed(c, &step)
			if c.Decoding {
				op.Src = next + step
			}
			if next = op.Src; next < 0 || next > maxOffset {
				c.Failf("offset %d is out of range", next)
			}
		}
		next += op.Len
		if total += op.Len; total > MaxSpan {
			c.Failf("a patch is longer than the limit of %d bytes", MaxSpan)
		}
	})
	c.Bytes(&p.Data, 4)
	if int64(len(p.Data)) != literal || literal > MaxData {
		c.Failf("a patch has %d literal bytes for ops that need %d (limit %d)", len(p.Data), literal, MaxData)
	}
}

// A Signature holds a short rolling hash of each Block bytes of some old data.
type Signature struct {
	Block int32
	Width uint8
	Sums  []byte
}

// BlockSize returns a good Block for signing regions of old data, each of which
// probably has an edit in it. Shorter blocks cost more sums, and longer ones
// more bytes around each edit; the two costs meet near a square root. A long
// region is one where no chunk survived, so its edits are close together, and
// its blocks stay short unless there are megabytes to sign. Any Block is valid,
// so the choice may differ between releases.
func BlockSize(regions []Range) int {
	total := float64(Total(regions))
	longest := min(max(512, math.Sqrt(total)/2), 1024)
	return int(min(max(128, 2.5*math.Sqrt(total/float64(max(1, len(regions))))), longest))
}

func (s *Signature) code(c *codec.Coder) {
	num(c, &s.Block)
	num(c, &s.Width)
	c.Bytes(&s.Sums, 4)
}

// A Sum is a SHA-256 digest.
type Sum [32]byte

func (s *Sum) code(c *codec.Coder) { c.Raw(s[:]) }

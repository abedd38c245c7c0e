package record

import "github.com/lbfs9p/lbfs/lbfsproto/internal/codec"

// RunKind says how a Run names its bytes.
type RunKind uint8

// The kinds of Run.
const (
	RunChunk  RunKind = iota // one chunk, by xxhash64 and length
	RunGroups                // groups that the client said it has
	RunZero                  // zeros
)

// A Run is one item of a chunk list.
type Run struct {
	Kind  RunKind
	Len   int64
	Hash  uint64 // of a chunk
	First int    // of groups: the index in Have of the first; those after it follow, up to Len bytes
}

func (r *Run) code(c *codec.Coder) {
	head := r.Len<<2 | int64(r.Kind)
	offset(c, &head)
	if c.Decoding {
		r.Kind, r.Len = RunKind(head&3), head>>2
	}
	switch {
	case r.Kind > RunZero || r.Len == 0 || r.Len > 2*MaxSpan:
		c.Failf("bad run of kind %d and length %d", r.Kind, r.Len)
	case r.Kind == RunChunk:
		codec.Fixed(c, &r.Hash, 8)
	case r.Kind == RunGroups:
		num(c, &r.First)
	}
}

// Hashes is GETHASH: it asks for the chunk list of a range of a file, as a
// difference from what the client has.
type Hashes struct {
	File  Ref
	Stamp Stamp // the state that the client wants; see Read
	Range
	Have  []uint32 // the low bits of the hashes of groups of chunks
	Reply HashesReply
}

// HashesReply is a chunk list. The runs cover the range, and may stick out at both ends.
type HashesReply struct {
	Changed bool  // the file is no longer in the state Stamp
	Hole    int64 // if not zero, there are this many zeros from the range's start, all of the range at least, and no runs
	Before  int64 // how far before the range the first run starts
	Runs    []Run
	Sum     Sum // of the range's bytes
}

func (*Hashes) kind() kind { return kindHashes }

func (r *Hashes) request(c *codec.Coder) {
	r.File.code(c)
	r.Stamp.code(c)
	span(c, &r.Range)
	list(c, &r.Have, func(h *uint32, c *codec.Coder) { codec.Fixed(c, h, 4) })
}

func (r *Hashes) reply(c *codec.Coder) {
	flags(c, &r.Reply.Changed)
	offset(c, &r.Reply.Hole)
	if r.Reply.Hole == 0 {
		offset(c, &r.Reply.Before)
		list(c, &r.Reply.Runs, (*Run).code)
		r.Reply.Sum.code(c)
	}
}

// Read asks for ranges of a file, which total at most MaxData bytes. If the
// file, or the version that its pin holds, is not in the state Stamp, the bytes
// still come, but the reply is marked Changed.
//
// With Old, the ranges may total MaxSpan, and the reply stops at MaxData literal bytes.
type Read struct {
	File    Ref
	Stamp   Stamp
	Ranges  []Range
	Old     *Signature // of bytes that the client has; copies in the reply are from these
	WantSum bool
	Reply   struct {
		Changed bool
		Patch        // the ranges, joined; shorter if the file ends first
		Sum     *Sum // of those bytes
	}
}

func (*Read) kind() kind { return kindRead }

func (r *Read) request(c *codec.Coder) {
	r.File.code(c)
	r.Stamp.code(c)
	ranges(c, &r.Ranges)
	optional(c, &r.Old, (*Signature).code)
	flags(c, &r.WantSum)
}

func (r *Read) reply(c *codec.Coder) {
	flags(c, &r.Reply.Changed)
	r.Reply.code(c)
	optional(c, &r.Reply.Sum, (*Sum).code)
}

// A Group is a run of chunks with one hash.
type Group struct {
	Range
	Hash uint64
}

// Outline asks for the groups of chunks that start in a range of a file, so
// that a client without the old version can still send only a difference.
type Outline struct {
	Source Source
	Range
	Reply []Group
}

func (*Outline) kind() kind { return kindOutline }

func (r *Outline) request(c *codec.Coder) {
	r.Source.code(c)
	span(c, &r.Range)
}

func (r *Outline) reply(c *codec.Coder) {
	var end int64
	list(c, &r.Reply, func(g *Group, c *codec.Coder) {
		after(c, &g.Range, &end)
		codec.Fixed(c, &g.Hash, 8)
	})
}

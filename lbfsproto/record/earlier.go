package record

// Reading against a version that both ends have. These records need revision 2.

import "github.com/lbfs9p/lbfs/lbfsproto/internal/codec"

// An Earlier is a version that the client has, and the server may still have.
type Earlier struct {
	Source // the Stamp is zero if the client does not know it
	Size   int64
}

func (e *Earlier) code(c *codec.Coder) {
	e.Source.code(c)
	offset(c, &e.Size)
}

// An Excerpt is some ranges of an earlier version.
type Excerpt struct {
	Earlier
	Ranges []Range
	Hash   uint64 // the xxhash64 of the ranges, joined
}

func (e *Excerpt) code(c *codec.Coder) {
	e.Earlier.code(c)
	ranges(c, &e.Ranges)
	codec.Fixed(c, &e.Hash, 8)
}

// Recall asks whether the server may have an earlier version.
type Recall struct {
	Old   Earlier
	Reply struct {
		Found bool
		Kept  bool // only because of a Keep, so the next version will need one too
	}
}

func (*Recall) kind() kind               { return kindRecall }
func (r *Recall) request(c *codec.Coder) { r.Old.code(c) }
func (r *Recall) reply(c *codec.Coder)   { flags(c, &r.Reply.Found, &r.Reply.Kept) }

// Keep asks the server to put a copy of a version in its trash, since a program there is likely to replace it.
type Keep struct {
	File Source
	noReply
}

func (*Keep) kind() kind               { return kindKeep }
func (r *Keep) request(c *codec.Coder) { r.File.code(c) }

// Diff is a Read of at most MaxSpan bytes, as a difference from at most as many of an earlier version.
type Diff struct {
	File   Source
	Ranges []Range
	Old    Excerpt
	Reply  Patch // it stops early as that of a Read does, and is empty if the server lacks either version
}

func (*Diff) kind() kind { return kindDiff }

func (r *Diff) request(c *codec.Coder) {
	r.File.code(c)
	ranges(c, &r.Ranges)
	r.Old.code(c)
	if max(Total(r.Ranges), Total(r.Old.Ranges)) > MaxSpan {
		c.Failf("a difference of more than the limit of %d bytes", MaxSpan)
	}
}

func (r *Diff) reply(c *codec.Coder) { r.Reply.code(c) }

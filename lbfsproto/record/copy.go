package record

import "github.com/lbfs9p/lbfs/lbfsproto/internal/codec"

// MaxCopy is the longest range of a TmpCopy.
const MaxCopy = 1 << 30

// TmpCopy fills a range of a temporary file from a file of the server's, for a
// client that does not have the bytes. It needs revision 2.
type TmpCopy struct {
	Tmp   Tmp
	To    int64
	File  Ref
	Stamp Stamp
	Range
	Reply struct {
		Changed bool // as in Read; the copy is then of no use
		Sum     Sum  // for a commit whose one extent is the copy
	}
}

func (*TmpCopy) kind() kind { return kindTmpCopy }

func (r *TmpCopy) request(c *codec.Coder) {
	num(c, &r.Tmp)
	offset(c, &r.To)
	r.File.code(c)
	r.Stamp.code(c)
	r.Range.code(c)
	if r.Len > MaxCopy {
		c.Failf("a copy of %d bytes is longer than the limit of %d", r.Len, MaxCopy)
	}
}

func (r *TmpCopy) reply(c *codec.Coder) {
	flags(c, &r.Reply.Changed)
	r.Reply.Sum.code(c)
}

// Extents asks where a file is not holes, from an offset on. It needs revision 2.
type Extents struct {
	File  Ref
	Stamp Stamp
	Off   int64
	Reply struct {
		Changed bool // as in Read
		Data    []Range
		End     int64 // how far the list goes
	}
}

func (*Extents) kind() kind { return kindExtents }

func (r *Extents) request(c *codec.Coder) {
	r.File.code(c)
	r.Stamp.code(c)
	offset(c, &r.Off)
}

func (r *Extents) reply(c *codec.Coder) {
	flags(c, &r.Reply.Changed)
	ranges(c, &r.Reply.Data)
	offset(c, &r.Reply.End)
}

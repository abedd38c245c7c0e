package record

import "github.com/lbfs9p/lbfs/lbfsproto/internal/codec"

// TmpCopy fills ranges of a temporary file from a file of the server's, for a
// client that does not have the bytes. It needs revision 2.
type TmpCopy struct {
	Tmp    Tmp
	File   Ref
	Stamp  Stamp
	Ranges []Range
	Shift  int64 // from an offset in the file to that in the temporary file
	Reply  struct {
		Changed bool // as in Read; the copy is then of no use
		Sum     Sum  // for a commit whose extents are the copies
	}
}

func (*TmpCopy) kind() kind { return kindTmpCopy }

func (r *TmpCopy) request(c *codec.Coder) {
	num(c, &r.Tmp)
	r.File.code(c)
	r.Stamp.code(c)
	ranges(c, &r.Ranges)
	signed(c, &r.Shift)
	if n := len(r.Ranges); n > 0 && (r.Shift < -r.Ranges[0].Off || r.Shift > maxOffset-r.Ranges[n-1].End()) {
		c.Failf("a shift of %d is out of range", r.Shift)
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

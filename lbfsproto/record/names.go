package record

import (
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto/internal/codec"
)

// Names asks for a page of a folder's entries without their attributes, and
// without a lease. Unlike List, it works in a folder that can be read but not
// searched. It needs revision 2.
type Names struct {
	Dir    Ref
	Cookie uint64
	Reply  struct {
		Entries []Name
		Next    uint64 // the cookie of the next page, or zero
	}
}

// A Name is what a folder itself says of an entry.
type Name struct {
	Name string
	Ino  uint64
	Type p9.FileMode // zero if the folder does not say
}

func (*Names) kind() kind { return kindNames }

func (r *Names) request(c *codec.Coder) {
	r.Dir.code(c)
	num(c, &r.Cookie)
}

func (r *Names) reply(c *codec.Coder) {
	codec.List(c, &r.Reply.Entries, 4, MaxEntries, func(n *Name, c *codec.Coder) {
		str(c, &n.Name)
		num(c, &n.Ino)
		num(c, &n.Type)
	})
	num(c, &r.Reply.Next)
}

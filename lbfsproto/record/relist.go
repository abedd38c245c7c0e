package record

import "github.com/lbfs9p/lbfs/lbfsproto/internal/codec"

// MaxRelisted is the most folders in a Relist.
const MaxRelisted = 2048

// Relist asks what has changed in folders whose listings the client has had, and
// for leases on them. The first is the one that it needs; the others are guesses,
// for which the server waits for nobody. It needs revision 2.
type Relist struct {
	First   ID // of that folder, as in a Ref
	Folders []OldListing
	Reply   []ListingNews // one for each folder
}

// An OldListing describes what a client has of a folder.
type OldListing struct {
	Path    string
	Digest  uint64 // of the entries, and of the folder's own attributes under the empty name
	Count   int    // of the entries
	SinceMS int64  // no entry's ctime is later, in milliseconds from 1970
}

// ListingNews turns an OldListing into the present one.
type ListingNews struct {
	Leased bool // without it, there is no news
	Sole   bool
	Same   bool // there is no more to say

	Dir    Attr
	Newer  []Entry  // those that have changed since, and those that have no lease
	Sketch []uint32 // of the others, from which to tell which of the old ones are gone
	Digest uint64   // of the present listing
}

func (*Relist) kind() kind { return kindRelist }

func (r *Relist) request(c *codec.Coder) {
	r.First.code(c)
	codec.List(c, &r.Folders, 4, MaxRelisted, func(l *OldListing, c *codec.Coder) { str(c, &l.Path) })
	var last int64
	for i := range r.Folders {
		l := &r.Folders[i]
		num(c, &l.Count)
		step := l.SinceMS - last
		signed(c, &step)
		last += step
		if c.Decoding {
			l.SinceMS = last
		}
	}
	for i := range r.Folders {
		codec.Fixed(c, &r.Folders[i].Digest, 8)
	}
}

func (r *Relist) reply(c *codec.Coder) { codec.List(c, &r.Reply, 4, MaxRelisted, (*ListingNews).code) }

func (n *ListingNews) code(c *codec.Coder) {
	flags(c, &n.Leased, &n.Sole, &n.Same)
	if !n.Leased || n.Same {
		return
	}
	n.Dir.code(c)
	entries(c, &n.Newer, MaxList)
	list(c, &n.Sketch, func(cell *uint32, c *codec.Coder) { codec.Fixed(c, cell, 4) })
	codec.Fixed(c, &n.Digest, 8)
}

package record

import (
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/lbfs9p/lbfs/lbfsproto/internal/codec"
)

// Compare is List for a client that has a copy of the folder. The regular files
// are dealt into buckets, and those of a bucket that is the same on both ends
// are left out, so that the reply costs what differs.
type Compare struct {
	Dir     Ref
	Buckets []uint64 // as from Buckets; at most MaxEntries, or MaxList if Thorough

	// Thorough needs revision 2. The buckets are then about up to MaxList entries,
	// and a file is left out only if it has one name and is like Reply.Usual.
	Thorough bool

	// Contents goes with Thorough, and asks whether the folder is a true copy. If a
	// bucket differs, nothing is listed. Files above MaxData bytes are never left out.
	Contents bool

	Reply struct {
		Differ []int // the buckets whose files are listed, rising; of no meaning unless Next is zero
		Page         // unless Next is zero, it is the first of a List, and nothing is left out

		Usual Attr // if Thorough: the UID, GID and HasXattrs of the files that are left out

		// Sum is given for Contents if no bucket differs. It is the SumWrites of the
		// SHA-256 of each regular file of up to MaxData bytes, in the order of their names.
		Sum *Sum
	}
}

func (r *Compare) kind() kind {
	if r.Thorough {
		return kindCompareThoroughly
	}
	return kindCompare
}

func (r *Compare) maxBuckets() int {
	if r.Thorough {
		return MaxList
	}
	return MaxEntries
}

func (r *Compare) request(c *codec.Coder) {
	r.Dir.code(c)
	codec.List(c, &r.Buckets, 4, r.maxBuckets(), func(b *uint64, c *codec.Coder) { codec.Fixed(c, b, 8) })
	if r.Thorough {
		flags(c, &r.Contents)
	}
}

func (r *Compare) reply(c *codec.Coder) {
	codec.List(c, &r.Reply.Differ, 4, r.maxBuckets(), func(i *int, c *codec.Coder) { num(c, i) })
	r.Reply.Page.code(c)
	if r.Thorough {
		flags(c, &r.Reply.Usual.HasXattrs)
		num(c, &r.Reply.Usual.UID)
		num(c, &r.Reply.Usual.GID)
		optional(c, &r.Reply.Sum, (*Sum).code)
	}
}

func bucketOf(name string, n int) int { return int(xxhash.Sum64String(name) % uint64(n)) }

// Buckets returns n digests of the name, mode, size and modification time of the regular files.
func Buckets(entries []Entry, n int) []uint64 {
	sums := make([]uint64, n)
	c := encoder()
	for _, e := range entries {
		if c.Buf = c.Buf[:0]; n > 0 && e.Attr.Mode.IsRegular() {
			str(c, &e.Name)
			num(c, &e.Attr.Mode)
			num(c, &e.Attr.Size)
			e.Attr.MTime.code(c)
			sums[bucketOf(e.Name, n)] += xxhash.Sum64(c.Buf)
		}
	}
	return sums
}

// Omits reports whether the reply may leave out an entry, as being the same on both ends.
func (r *Compare) Omits(e Entry) bool {
	if r.Reply.Next != 0 || len(r.Buckets) == 0 || !e.Attr.Mode.IsRegular() {
		return false
	}
	_, differs := slices.BinarySearch(r.Reply.Differ, bucketOf(e.Name, len(r.Buckets)))
	return !differs
}

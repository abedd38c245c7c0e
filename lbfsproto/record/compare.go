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
	Buckets []uint64 // as from Buckets; at most MaxEntries
	Reply   struct {
		Differ []int // the buckets whose files are listed, rising; of no meaning unless Next is zero
		Page         // the first; if there are more, nothing is left out
	}
}

func (*Compare) kind() kind { return kindCompare }

func (r *Compare) request(c *codec.Coder) {
	r.Dir.code(c)
	codec.List(c, &r.Buckets, 4, MaxEntries, func(b *uint64, c *codec.Coder) { codec.Fixed(c, b, 8) })
}

func (r *Compare) reply(c *codec.Coder) {
	codec.List(c, &r.Reply.Differ, 4, MaxEntries, func(i *int, c *codec.Coder) { num(c, i) })
	r.Reply.code(c)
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

// Omits reports whether the reply leaves out an entry, as being the same on both ends.
func (r *Compare) Omits(e Entry) bool {
	if r.Reply.Next != 0 || len(r.Buckets) == 0 || !e.Attr.Mode.IsRegular() {
		return false
	}
	_, differs := slices.BinarySearch(r.Reply.Differ, bucketOf(e.Name, len(r.Buckets)))
	return !differs
}

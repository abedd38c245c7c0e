package pack

import (
	"slices"

	"github.com/lbfs9p/lbfs/backup/internal/codec"
)

// maxFilter bounds a Filter, which every snapshot carries, to 12 KiB.
const maxFilter = 1 << 12

// A Filter lets some packs through, and by chance a few others. It is the
// first two bytes of their IDs, in order. The empty Filter lets all through.
type Filter []uint32

func (id ID) start() uint32 { return uint32(id[0])<<8 | uint32(id[1]) }

// NewFilter returns a Filter for some packs, or the empty one if they are too many.
func NewFilter(ids []ID) Filter {
	f := make(Filter, len(ids))
	for i, id := range ids {
		f[i] = id.start()
	}
	slices.Sort(f)
	f = slices.Compact(f)
	if len(f) > maxFilter {
		return nil
	}
	return f
}

// Passes reports whether the filter lets a pack through.
func (f Filter) Passes(id ID) bool {
	_, found := slices.BinarySearch(f, id.start())
	return found || len(f) == 0
}

// Code implements codec.Value.
func (f *Filter) Code(c *codec.Coder) {
	codec.List(c, (*[]uint32)(f), maxFilter, func(start *uint32, c *codec.Coder) { codec.Uint(c, start, 1<<16-1) })
	c.Require(slices.IsSorted(*f), "a filter is out of order")
}

package record

import (
	"math/rand/v2"
	"slices"
	"testing"
)

// bitsOf returns the set of bytes in ranges, which lie below 64.
func bitsOf(ranges ...Range) (set uint64) {
	for _, r := range ranges {
		set |= (1<<r.Len - 1) << r.Off
	}
	return set
}

func TestRangesActAsSetsOfBytes(t *testing.T) {
	rng := rand.New(rand.NewPCG(1, 2))
	draw := func() Range { return Range{rng.Int64N(48), rng.Int64N(16)} }
	for range 5000 {
		raw, r := []Range{draw(), draw(), draw(), draw()}, draw()
		set, list := bitsOf(raw...), Union(raw)
		pieces := Cut(list, 8)
		if bitsOf(list...) != set || bitsOf(pieces...) != set || Total(pieces) != Total(list) || !slices.Equal(Union(slices.Clone(pieces)), list) ||
			slices.ContainsFunc(pieces, func(p Range) bool { return p.Len == 0 || p.Off/8 != (p.End()-1)/8 }) {
			t.Fatalf("%v gives the union %v and the pieces %v", raw, list, pieces)
		}
		if in, out := Overlap(r, list), Without(r, list); bitsOf(in...) != bitsOf(r)&set || bitsOf(out...) != bitsOf(r)&^set || Total(in)+Total(out) != r.Len {
			t.Fatalf("%v splits %v into %v and %v", list, r, in, out)
		}
	}
}

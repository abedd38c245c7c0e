package delta

import (
	"math"
	"math/bits"

	"github.com/cespare/xxhash/v2"
)

const fineStride = 8

// seeds is a hash table of the stretches of old that are twice stride long and
// start at a multiple of stride. A match of three times stride covers one, so
// it is found by looking up stride neighbouring places of new.
//
// A full bucket loses seeds, which costs few matches but the shortest.
type seeds struct {
	stride  int
	number  uint32      // the bits of a slot that hold 1 + a seed's number; the others hold a tag
	buckets [][4]uint32 // earliest seed first: in a run, that one has the longest match
}

func newSeeds(old []byte, stride int) *seeds {
	n := min(max(len(old)/stride-1, 0), math.MaxInt32)
	t := &seeds{stride: stride, number: 1<<bits.Len(uint(n)) - 1, buckets: make([][4]uint32, n/2+16)}
	// Hashing a batch first lets the cache misses of its buckets overlap.
	var buckets [256]*[4]uint32
	var slots [256]uint32
	for n > 0 {
		batch := min(n, len(slots))
		for i := range batch {
			b, tag := t.bucket(old, (n-1-i)*stride)
			buckets[i], slots[i] = b, tag|uint32(n-i)
		}
		for i, b := range buckets[:batch] {
			b[0], b[1], b[2], b[3] = slots[i], b[0], b[1], b[2]
		}
		n -= batch
	}
	return t
}

// bucket returns the slots for the seed of b at at, and its tag: more bits of
// its hash, which spare most looks at old.
func (t *seeds) bucket(b []byte, at int) (slots *[4]uint32, tag uint32) {
	var h uint64
	if b = b[at:]; t.stride == fineStride {
		h = (bits.RotateLeft64(load(b, 0)*multiplier, 32) ^ load(b, 8)) * multiplier
	} else {
		h = xxhash.Sum64(b[:2*t.stride])
	}
	i, rest := bits.Mul64(h, uint64(len(t.buckets)))
	return &t.buckets[i], uint32(rest>>32) &^ t.number
}

// place returns the offset in old of a slot's seed, if it has the given tag.
func (t *seeds) place(slot, tag uint32) (src int, ok bool) {
	n := slot ^ tag
	return int(n-1) * t.stride, n-1 < t.number
}

// filledBy reports whether seeds with one tag seem to fill the bucket.
func (t *seeds) filledBy(slots *[4]uint32, tag uint32) bool {
	_, first := t.place(slots[0], tag)
	_, last := t.place(slots[3], tag)
	return first && last
}

package delta

import (
	"math/bits"

	"github.com/cespare/xxhash/v2"
)

// seeds is a hash table of the stretches of old that are twice stride long and
// start at a multiple of stride. A match of three times stride covers one, so
// it is found by looking up stride neighbouring places of new.
type seeds struct {
	stride int
	shift  uint
	heads  []uint32 // by hash: 1 + the number of the first seed, or 0
	next   []uint32 // by number: 1 + the number of the next seed in the bucket, or 0
}

func newSeeds(old []byte, stride int) *seeds {
	n := max(len(old)/stride-1, 0)
	order := max(bits.Len(uint(n)), 1)
	t := &seeds{stride: stride, shift: uint(64 - order), heads: make([]uint32, 1<<order), next: make([]uint32, n)}
	// Backwards, so that a bucket starts with its earliest seed: in a run,
	// that one has the longest match.
	for i := n - 1; i >= 0; i-- {
		head := &t.heads[t.bucket(old, i*stride)]
		t.next[i], *head = *head, uint32(i+1)
	}
	return t
}

func (t *seeds) bucket(b []byte, at int) uint64 {
	if t.stride != fineStride {
		return xxhash.Sum64(b[at:at+2*t.stride]) >> t.shift
	}
	h := load(b, at) * multiplier
	return (bits.RotateLeft64(h, 32) ^ load(b, at+8)) * multiplier >> t.shift
}

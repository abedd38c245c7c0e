//go:build linux

package store

import (
	"bytes"
	"maps"
	"slices"

	"github.com/cespare/xxhash/v2"
)

// A sum is a block's state: one of these two, or else its xxhash64.
type sum uint64

const (
	absent sum = iota
	zero
)

var zeroBlock [BlockSize]byte

func sumOf(block []byte) sum {
	if bytes.Equal(block, zeroBlock[:len(block)]) {
		return zero
	}
	return max(zero+1, sum(xxhash.Sum64(block)))
}

// sums are in pages, so that a huge file of which little is present costs little.
type sums struct {
	first []sum // most files need no other
	rest  map[int64][]sum
}

const pageBlocks = 4096

func place(off int64) (page int64, i int) {
	return off / BlockSize / pageBlocks, int(off / BlockSize % pageBlocks)
}

func (s *sums) page(n int64) []sum {
	if n == 0 {
		return s.first
	}
	return s.rest[n]
}

func (s *sums) get(off int64) sum {
	n, i := place(off)
	if page := s.page(n); i < len(page) {
		return page[i]
	}
	return absent
}

func (s *sums) set(off int64, to sum) {
	if s.get(off) == to {
		return
	}
	n, i := place(off)
	page := s.page(n)
	page = append(page, make([]sum, max(0, i+1-len(page)))...)
	switch page[i] = to; {
	case n == 0:
		s.first = page
	case s.rest == nil:
		s.rest = map[int64][]sum{n: page}
	default:
		s.rest[n] = page
	}
}

// each calls f for the blocks that are present, in order, from the block at from on.
func (s *sums) each(from int64, f func(off int64, state sum)) {
	start, _ := place(from)
	for _, n := range append([]int64{0}, slices.Sorted(maps.Keys(s.rest))...) {
		if n < start {
			continue
		}
		for i, state := range s.page(n) {
			if off := (n*pageBlocks + int64(i)) * BlockSize; state != absent && off >= from {
				f(off, state)
			}
		}
	}
}

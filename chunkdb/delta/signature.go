package delta

import (
	"math"
	"math/bits"
)

const (
	// multiplier is the base of the polynomial hash: 2^64 over the golden ratio.
	multiplier = 0x9e3779b97f4a7c15

	minWidth, maxWidth = 3, 8
	// odds is the number of scans that may have one false match among them.
	odds = 2000
)

// A Signature lets one who lacks the old bytes find their blocks in new ones.
type Signature struct {
	Block int32  // the length of a block
	Width uint8  // the length of a sum, 3 to 8
	Sums  []byte // one for each whole block
}

// Sign returns the signature of old, with sums so wide that about one in 2,000
// scans of newLen bytes, or fewer, has a false match. The caller must check
// the result of using the matches. A block length that is not a positive int32
// gives a signature that matches nothing.
func Sign(old []byte, block int, newLen int) Signature {
	if block <= 0 || block > math.MaxInt32 {
		return Signature{Width: minWidth}
	}
	blocks, width := len(old)/block, minWidth
	for width < maxWidth && math.Ldexp(1, 8*width) < odds*float64(blocks)*float64(newLen) {
		width++
	}
	sums := make([]byte, 0, blocks*width)
	for ; len(old) >= block; old = old[block:] {
		h := hashBlock(old[:block])
		for i := range width {
			sums = append(sums, byte(h>>(56-8*i)))
		}
	}
	return Signature{Block: int32(block), Width: uint8(width), Sums: sums}
}

// hashBlock returns the sum of b[i] * multiplier^(len(b)-i). Even the last byte
// is multiplied, so that it reaches the high bits, which are the ones kept.
func hashBlock(b []byte) (h uint64) {
	const (
		m1 = multiplier
		m2 = m1 * m1 % (1 << 64)
		m3 = m2 * m1 % (1 << 64)
		m4 = m3 * m1 % (1 << 64)
	)
	for ; len(b) >= 4; b = b[4:] {
		h = (h+uint64(b[0]))*m4 + (uint64(b[1])*m3 + uint64(b[2])*m2 + uint64(b[3])*m1)
	}
	for _, c := range b {
		h = (h + uint64(c)) * m1
	}
	return h
}

// power returns multiplier^n.
func power(n int) uint64 {
	p := uint64(1)
	for square := uint64(multiplier); n > 0; n, square = n>>1, square*square {
		if n&1 != 0 {
			p *= square
		}
	}
	return p
}

// Match returns the places in new whose sums are those of signed blocks. Of
// equal blocks it prefers the one after the last match. An invalid signature
// matches nothing, and any other takes time linear in len(new) + len(s.Sums).
func (s Signature) Match(new []byte) []Match {
	block, width := int(s.Block), int(s.Width)
	if block <= 0 || block > len(new) || width < minWidth || width > maxWidth ||
		len(s.Sums) == 0 || len(s.Sums)%width != 0 {
		return nil
	}
	t := newSumTable(s.Sums, width)
	var list []Match
	leaving := power(block)
	for at, next := 0, 0; at+block <= len(new); at += block {
		h := hashBlock(new[at : at+block])
		for {
			at, h = t.skip(new, at, block, h, leaving)
			if i, ok := t.find(h, next); ok {
				list = appendMatch(list, Match{Off: int64(at), Src: int64(i) * int64(block), Len: int64(block)})
				next = i + 1
				break
			}
			if at+block == len(new) {
				return list
			}
			h = roll(h, new[at+block], new[at], leaving)
			at++
		}
	}
	return list
}

func roll(h uint64, in, out byte, leaving uint64) uint64 {
	return (h + (uint64(in) - uint64(out)*leaving)) * multiplier
}

// A sumTable finds a block by its hash.
type sumTable struct {
	keep  uint64         // the bits of a hash that a sum has
	sums  []uint64       // by block, in those bits
	first map[uint64]int // a Go map, because chosen keys cannot crowd it
	seen  []uint64       // a bit for each value of a sum's high bits
	shift uint           // brings down those bits
}

func newSumTable(sums []byte, width int) *sumTable {
	n := len(sums) / width
	order := min(bits.Len(uint(n))+6, 8*minWidth)
	t := &sumTable{
		keep:  math.MaxUint64 << (64 - 8*width),
		sums:  make([]uint64, n),
		first: make(map[uint64]int, n),
		seen:  make([]uint64, 1<<(order-6)),
		shift: uint(64 - order),
	}
	for i := n - 1; i >= 0; i-- {
		var h uint64
		for j, c := range sums[i*width : (i+1)*width] {
			h |= uint64(c) << (56 - 8*j)
		}
		t.sums[i], t.first[h] = h, i
		bit := h >> t.shift
		t.seen[bit/64] |= 1 << (bit % 64)
	}
	return t
}

// skip rolls h, the hash of the block of b at at, to the first block that may
// be in the table, or else to the last.
func (t *sumTable) skip(b []byte, at, block int, h, leaving uint64) (int, uint64) {
	seen, shift := t.seen, t.shift&63
	ins := b[at+block:]
	outs := b[at:][:len(ins)]
	for i, in := range ins {
		if bit := h >> shift; seen[bit/64]&(1<<(bit%64)) != 0 {
			return at + i, h
		}
		h = roll(h, in, outs[i], leaving)
	}
	return at + len(ins), h
}

func (t *sumTable) find(h uint64, preferred int) (block int, ok bool) {
	h &= t.keep
	if preferred < len(t.sums) && t.sums[preferred] == h {
		return preferred, true
	}
	block, ok = t.first[h]
	return block, ok
}

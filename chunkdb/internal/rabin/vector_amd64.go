//go:build !purego

package rabin

import (
	"bytes"

	"golang.org/x/sys/cpu"
)

// The vector kernels do not roll. They take the fingerprints of all short
// windows at once, and join neighbours into longer ones:
//
//	fingerprint(a b) = shift(fingerprint(a), len(b)) ^ fingerprint(b)
//
// Two bytes are their own fingerprint, so five joins reach 48. Fingerprints
// are kept as a plane of low bytes and one of high bytes, and since shift is
// linear, it is a sum of four maps from byte to byte.

func vectorKernels() (ks []kernel) {
	if cpu.X86.HasAVX512F && cpu.X86.HasAVX512BW && cpu.X86.HasAVX512GFNI {
		ks = append(ks, kernel{"gfni", cutGFNI})
	}
	if cpu.X86.HasAVX2 {
		ks = append(ks, kernel{"avx2", cutAVX2})
	}
	return ks
}

// matrices is a shift as operands of GF2P8AFFINEQB: low byte to low, high to
// low, low to high, high to high.
type matrices [4]uint64

func newMatrices(n int) (m matrices) {
	for from := range 16 {
		image := shift(1<<from, n)
		for to := range 16 {
			m[to/8*2+from/8] |= uint64(image>>to&1) << (8*(7-to%8) + from%8)
		}
	}
	return m
}

var gfniShifts = [5]matrices{newMatrices(2), newMatrices(4), newMatrices(8), newMatrices(16), newMatrices(32)}

// scanGFNI reads b[:3+64*vectors], and returns its first cut or 0.
//
//go:noescape
func scanGFNI(b *byte, vectors int, shifts *[5]matrices) int

func cutGFNI(b []byte) int {
	vectors := (len(b) - 3) / 64
	if vectors <= 0 {
		return cutSerial(b)
	}
	if n := scanGFNI(&b[0], vectors, &gfniShifts); n > 0 {
		return n
	}
	at := 3 + 64*vectors - Window
	return at + cutSerial(b[at:])
}

// nibbles is a shift as operands of PSHUFB: for each four bits of a
// fingerprint, what they add to the low byte and to the high byte.
type nibbles [4][2][16]byte

func newNibbles(n int) *nibbles {
	var t nibbles
	for i := range t {
		for v := range uint16(16) {
			image := shift(v<<(4*i), n)
			t[i][0][v], t[i][1][v] = byte(image), byte(image>>8)
		}
	}
	return &t
}

var by2, by4, by8, by16 = newNibbles(2), newNibbles(4), newNibbles(8), newNibbles(16)

// span is the number of windows in a round of cutAVX2. A round works on past
// its first cut, and starts with some bytes of the last.
const span = 1024

// planes has the fingerprint of the window that starts at each place.
type planes struct{ lo, hi [span + 128]byte }

// joinAVX2 sets n fingerprints of dst, a multiple of 32, to shift(a) ^ b. It
// goes forwards, so dst may be a, with b further on in the same planes.
//
//go:noescape
func joinAVX2(dstLo, dstHi, aLo, aHi, bLo, bHi *byte, n int, by *nibbles)

func (p *planes) join(a, b *planes, distance, n int, by *nibbles) {
	joinAVX2(&p.lo[0], &p.hi[0], &a.lo[0], &a.hi[0], &b.lo[distance], &b.hi[distance], n, by)
}

func cutAVX2(b []byte) int {
	const slack = 64 // covers a window, in whole vectors
	var p, q planes
	for at := 0; ; {
		n := min(span, (len(b)-at-slack-3)&^31)
		if n <= 0 {
			return at + cutSerial(b[at:])
		}
		in := b[at : at+n+slack+3]
		joinAVX2(&p.lo[0], &p.hi[0], &in[1], &in[0], &in[3], &in[2], n+slack, by2) // 4 bytes
		p.join(&p, &p, 4, n+slack, by4)                                            // 8
		p.join(&p, &p, 8, n+32, by8)                                               // 16
		q.join(&p, &p, 16, n, by16)                                                // 32
		q.join(&q, &p, 32, n, by16)                                                // 48
		if i := q.firstCut(n); i >= 0 {
			return at + i + Window
		}
		at += n
	}
}

// firstCut returns the first of n fingerprints that allows a cut, or -1.
func (p *planes) firstCut(n int) int {
	for i := 0; ; i++ {
		next := bytes.IndexByte(p.lo[i:n], magic&0xff)
		if next < 0 {
			return -1
		}
		if i += next; p.hi[i]&(mask>>8) == magic>>8 {
			return i
		}
	}
}

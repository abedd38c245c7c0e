// Package rabin finds the places where a Rabin fingerprint allows a cut.
//
// The fingerprint of a window is its bytes, read as one big-endian polynomial
// over GF(2), modulo poly. The constants here are part of the protocol.
package rabin

// Window is the number of bytes that a fingerprint covers.
const Window = 48

const (
	// poly is primitive and of degree 16. A cut looks at 13 bits whatever
	// the degree, and two bytes per fingerprint suit vector instructions.
	poly = 0x19e4f
	mask = 1<<13 - 1
	// magic is not met by any run of one byte, nor by a single odd byte
	// among zeros, spaces or 0xff.
	magic = 0x1a73
)

// shift returns f * x^(8n) modulo poly: what f becomes once n bytes follow it.
func shift(f uint16, n int) uint16 {
	v := uint32(f)
	for range 8 * n {
		v <<= 1
		v ^= v >> 16 * poly
	}
	return uint16(v)
}

// carried reduces the byte that overflows a fingerprint, and clears it.
// leaving cancels the byte that leaves the window.
var carried, leaving = func() (c, l [256]uint32) {
	for b := range uint16(256) {
		c[b] = uint32(shift(b, 2)) | uint32(b)<<16
		l[b] = uint32(shift(b, Window))
	}
	return c, l
}()

func push(f uint32, in byte) uint32 {
	return (f<<8 | uint32(in)) ^ carried[byte(f>>8)]
}

func roll(f uint32, in, out byte) uint32 {
	return (f<<8 | uint32(in)) ^ leaving[out] ^ carried[byte(f>>8)]
}

// cutSerial is Cut, a byte at a time.
func cutSerial(b []byte) int {
	if len(b) <= Window {
		return len(b)
	}
	var f uint32
	for _, in := range b[:Window] {
		f = push(f, in)
	}
	for n := Window; n < len(b); n++ {
		if f&mask == magic {
			return n
		}
		f = roll(f, b[n], b[n-Window])
	}
	return len(b)
}

// lane is the number of windows that each of four fingerprints covers in a
// round of cutPortable.
const lane = 384

// cutPortable is Cut in plain Go. One fingerprint waits for its own table
// look-up at every byte, so four roll side by side.
func cutPortable(b []byte) int {
	const round = 4 * lane
	at := 0
	for ; len(b)-at >= round+Window; at += round {
		if n := cutLanes((*[round + Window]byte)(b[at:])); n > 0 {
			return at + n
		}
	}
	return at + cutSerial(b[at:])
}

// cutLanes returns the first cut before the end of b, or 0.
func cutLanes(b *[4*lane + Window]byte) int {
	var f0, f1, f2, f3 uint32
	for i := range Window {
		f0 = push(f0, b[i])
		f1 = push(f1, b[i+lane])
		f2 = push(f2, b[i+2*lane])
		f3 = push(f3, b[i+3*lane])
	}
	const none = 4 * lane
	first := none
	for i := range lane {
		if f0&mask == magic {
			return i + Window
		}
		if f1&mask == magic {
			first = min(first, i+lane)
		} else if f2&mask == magic {
			first = min(first, i+2*lane)
		} else if f3&mask == magic {
			first = min(first, i+3*lane)
		}
		f0 = roll(f0, b[i+Window], b[i])
		f1 = roll(f1, b[i+lane+Window], b[i+lane])
		f2 = roll(f2, b[i+2*lane+Window], b[i+2*lane])
		f3 = roll(f3, b[i+3*lane+Window], b[i+3*lane])
	}
	if first == none {
		return 0
	}
	return first + Window
}

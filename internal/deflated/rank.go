package deflated

// An edit changes the distance of every match that reaches across it. So a match
// is named by its rank: how many nearer places have the same bytes. Encoders
// mostly take the nearest, whatever the distance has become.

import (
	"bytes"
	"encoding/binary"
)

const (
	hashBits   = 15
	multiplier = 0x9e3779b97f4a7c15
	wide       = 16 // the width of the widest chain
	maxSteps   = 64 // along a chain; a match that is further is named by its distance
)

// A chain links the places of a text at which so many bytes have the same hash.
type chain struct {
	width    int
	next     int                  // the first place that has not been linked
	latest   [1 << hashBits]int32 // by hash: 1 + the place
	previous [window]int32        // by place, modulo the window: 1 + the place before it
}

// A ranker has chains of several widths, since in markup a short prefix is everywhere.
type ranker [3]chain

func (r *ranker) reset() {
	for i, width := range [...]int{minMatch, 6, wide} {
		r[i].width = width
		r[i].next = 0
		clear(r[i].latest[:])
	}
}

// hash returns that of the first c.width bytes of b.
func (c *chain) hash(b []byte) uint64 {
	var low [8]byte
	if len(b) < len(low) {
		copy(low[:], b)
		b = low[:]
	}
	if c.width == wide {
		return wideHash(b)
	}
	return narrowHash(b, c.width)
}

func narrowHash(b []byte, width int) uint64 {
	return (binary.LittleEndian.Uint64(b) & (1<<(8*width&63) - 1)) * multiplier >> (64 - hashBits)
}

func wideHash(b []byte) uint64 {
	return (binary.LittleEndian.Uint64(b)*multiplier + binary.LittleEndian.Uint64(b[8:])) * multiplier >> (64 - hashBits)
}

// linkUpTo links the places before at that a match from there can reach. It is
// most of the work on a form, so the usual cases have loops of their own.
func (c *chain) linkUpTo(text []byte, at int) {
	place, width := max(c.next, at-window), c.width
	if width == wide {
		for ; place < at; place++ {
			c.link(place, wideHash(text[place:place+wide]))
		}
	}
	for end := min(at, len(text)-7); place < end; place++ {
		c.link(place, narrowHash(text[place:place+8], width))
	}
	for ; place < at; place++ {
		c.link(place, c.hash(text[place:]))
	}
	c.next = at
}

func (c *chain) link(place int, hash uint64) {
	c.previous[place&(window-1)] = c.latest[hash]
	c.latest[hash] = int32(place + 1)
}

// chainFor returns the widest chain that a match fills, and the nearest place on it, or -1.
func (r *ranker) chainFor(text []byte, at, length int) (c *chain, nearest int) {
	c = &r[0]
	for i := range r {
		if r[i].width <= length {
			c = &r[i]
		}
	}
	c.linkUpTo(text, at)
	return c, int(c.latest[c.hash(text[at:])]) - 1
}

func (c *chain) before(place int) int { return int(c.previous[place&(window-1)]) - 1 }

// rank returns that of the match at a place. Calls must go forward through one text.
func (r *ranker) rank(text []byte, at, length, distance int) (rank int, ok bool) {
	c, place := r.chainFor(text, at, length)
	for range maxSteps {
		if place <= at-distance {
			return rank, true
		}
		if repeats(text, place, at, length) {
			rank++
		}
		place = c.before(place)
	}
	return 0, false
}

// distance is the reverse of rank. It returns zero if there is no such match.
func (r *ranker) distance(text []byte, at, length, rank int) int {
	c, place := r.chainFor(text, at, length)
	for steps := 0; steps < maxSteps && place >= max(0, at-window); steps++ {
		if repeats(text, place, at, length) {
			if rank == 0 {
				return at - place
			}
			rank--
		}
		place = c.before(place)
	}
	return 0
}

func repeats(text []byte, place, at, length int) bool {
	return text[place+length-1] == text[at+length-1] && bytes.Equal(text[place:place+length], text[at:at+length])
}

package deflated

// The codes of RFC 1951.

import (
	"math/bits"
	"slices"
	"sync"
)

// The kinds of block.
const (
	storedBlock = iota
	fixedBlock
	dynamicBlock
)

const (
	endOfBlock  = 256
	firstLength = 257 // the symbol of the shortest match
	maxSymbols  = 288
	maxCodeBits = 15
	tableBits   = 10 // codes up to this length are looked up, and longer ones searched for

	minMatch = 3
	maxMatch = 258
	window   = 32 << 10
)

// A code is a canonical Huffman code. It may be incomplete.
type code struct {
	lengths [maxSymbols]uint8
	words   [maxSymbols]uint16     // as they are in a stream, the first bit lowest
	table   [1 << tableBits]uint16 // symbol<<4 | length, or zero
	counts  [maxCodeBits + 1]int   // of the words of each length
	sorted  [maxSymbols]uint16     // the symbols, in the order of their words
}

// set makes c the code with those lengths, and reports whether there is one.
func (c *code) set(lengths []uint8) bool {
	*c = code{}
	copy(c.lengths[:], lengths)
	for _, n := range lengths {
		c.counts[n]++
	}
	c.counts[0] = 0
	var nextWord, nextPlace [maxCodeBits + 1]int
	for n := 1; n <= maxCodeBits; n++ {
		nextWord[n] = (nextWord[n-1] + c.counts[n-1]) << 1
		nextPlace[n] = nextPlace[n-1] + c.counts[n-1]
		if nextWord[n]+c.counts[n] > 1<<n {
			return false
		}
	}
	for symbol, n := range lengths {
		if n == 0 {
			continue
		}
		c.words[symbol] = bits.Reverse16(uint16(nextWord[n])) >> (16 - n)
		c.sorted[nextPlace[n]] = uint16(symbol)
		nextWord[n]++
		nextPlace[n]++
		for i := int(c.words[symbol]); n <= tableBits && i < len(c.table); i += 1 << n {
			c.table[i] = uint16(symbol)<<4 | uint16(n)
		}
	}
	return true
}

// read returns the next symbol, or -1 if the bits are no word.
func (c *code) read(r *bitReader) int {
	next := r.peek()
	if entry := c.table[next&(1<<tableBits-1)]; entry != 0 {
		r.at += int(entry & 15)
		return int(entry >> 4)
	}
	var word, first, place int
	for n := 1; n <= maxCodeBits; n++ {
		word |= int(next & 1)
		if word-first < c.counts[n] {
			r.at += n
			return int(c.sorted[place+word-first])
		}
		place += c.counts[n]
		first = (first + c.counts[n]) << 1
		word <<= 1
		next >>= 1
	}
	return -1
}

func (c *code) write(w *bitWriter, symbol int) { w.put(int(c.words[symbol]), int(c.lengths[symbol])) }

// codes are those of one block.
type codes struct{ literals, distances code }

var fixedCodes = sync.OnceValue(func() *codes {
	c := new(codes)
	run := func(length uint8, n int) []uint8 { return slices.Repeat([]uint8{length}, n) }
	c.literals.set(slices.Concat(run(8, 144), run(9, 112), run(7, 24), run(8, 8)))
	c.distances.set(run(5, 32))
	return c
})

// lengthOrder is that in which a header gives the code for its own lengths.
var lengthOrder = [...]int{16, 17, 18, 0, 8, 7, 9, 6, 10, 5, 11, 4, 12, 3, 13, 2, 14, 1, 15}

// readHeader reads the codes of a dynamic block, and reports whether they are valid.
func (c *codes) readHeader(r *bitReader) bool {
	literals := firstLength + r.take(5)
	total := literals + 1 + r.take(5)
	var ownLengths [len(lengthOrder)]uint8
	for _, symbol := range lengthOrder[:4+r.take(4)] {
		ownLengths[symbol] = uint8(r.take(3))
	}
	var own code
	if !own.set(ownLengths[:]) {
		return false
	}
	lengths := make([]uint8, 0, 512)
	for len(lengths) < total {
		length, repeats := uint8(0), 1
		switch symbol := own.read(r); {
		case symbol < 0 || symbol == 16 && len(lengths) == 0:
			return false
		case symbol == 16:
			length, repeats = lengths[len(lengths)-1], 3+r.take(2)
		case symbol == 17:
			repeats = 3 + r.take(3)
		case symbol == 18:
			repeats = 11 + r.take(7)
		default:
			length = uint8(symbol)
		}
		for range repeats {
			lengths = append(lengths, length)
		}
	}
	return len(lengths) == total && !r.overran() && c.literals.set(lengths[:literals]) && c.distances.set(lengths[literals:])
}

// Lengths and distances are both coded as a symbol and extra bits, like a
// floating-point number: the symbol has the exponent and so many leading bits.
const (
	lengthPrecision   = 2
	distancePrecision = 1

	longestSymbol   = 28 // counted from firstLength; it stands for maxMatch alone
	distanceSymbols = 30
)

// readNumber returns the number that a symbol and its extra bits stand for.
func readNumber(r *bitReader, symbol, precision int) int {
	extra := symbol>>precision - 1
	if extra <= 0 {
		return symbol
	}
	return (symbol-extra<<precision)<<extra | r.take(extra)
}

// writeNumber writes n with the symbols of c from first on.
func (c *code) writeNumber(w *bitWriter, n, first, precision int) {
	extra := max(0, bits.Len(uint(n))-1-precision)
	c.write(w, first+extra<<precision+n>>extra)
	w.put(n&(1<<extra-1), extra)
}

// readMatch reads the rest of the match that symbol begins. It refuses the
// second way to write maxMatch, since writeMatch could not tell which to take.
func (c *codes) readMatch(r *bitReader, symbol int) (length, distance int, ok bool) {
	length = maxMatch
	if symbol != firstLength+longestSymbol {
		length = minMatch + readNumber(r, symbol-firstLength, lengthPrecision)
		if length >= maxMatch {
			return 0, 0, false
		}
	}
	symbol = c.distances.read(r)
	if symbol < 0 || symbol >= distanceSymbols {
		return 0, 0, false
	}
	return length, 1 + readNumber(r, symbol, distancePrecision), true
}

func (c *codes) writeMatch(w *bitWriter, length, distance int) {
	if length == maxMatch {
		c.literals.write(w, firstLength+longestSymbol)
	} else {
		c.literals.writeNumber(w, length-minMatch, firstLength, lengthPrecision)
	}
	c.distances.writeNumber(w, distance-1, 0, distancePrecision)
}

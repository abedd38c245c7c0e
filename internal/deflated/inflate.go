package deflated

import "slices"

// How an item of the matches names its source. Each item starts with the number
// of literals before it, times four, plus one of these.
const (
	byNearest = iota
	byRank
	byDistance
	noMatch // the literals are the last
)

// An inflater turns streams into their forms, one at a time.
type inflater struct {
	frame   []byte // all that is neither of the next two
	matches []byte
	text    []byte

	limit    int // on the length of the form
	matchEnd int // in text, of the last match
	ranker   ranker
	dynamic  codes
}

// appendForm adds the form of a stream to b. It adds nothing if the stream is
// damaged or odd, or if its form would be longer than limit.
func (f *inflater) appendForm(b, stream []byte, limit int) []byte {
	f.frame = f.frame[:0]
	f.matches = f.matches[:0]
	f.text = f.text[:0]
	f.limit = limit - 16 // for the lengths, and the last item
	f.matchEnd = 0
	f.ranker.reset()

	rest, chunks := joinChunks(stream)
	f.frame = appendNumber(f.frame, len(chunks))
	for _, n := range chunks {
		f.frame = appendNumber(f.frame, n)
	}
	for skip, more := headerLen(rest), true; more; skip, more = nextGzipMember(rest) {
		f.frame = append(appendBytes(f.frame, rest[:skip]), 1)
		r := &bitReader{data: rest[skip:]}
		if !f.blocks(r) {
			return b
		}
		rest = r.data[r.at/8:]
	}
	f.frame = append(appendBytes(f.frame, rest), 0)
	if f.isTooLong() {
		return b
	}
	f.matches = appendNumber(f.matches, (len(f.text)-f.matchEnd)<<2|noMatch)
	b = slices.Grow(b, f.len()+16)
	return append(appendBytes(appendBytes(b, f.frame), f.matches), f.text...)
}

func (f *inflater) len() int { return len(f.frame) + len(f.matches) + len(f.text) }

func (f *inflater) isTooLong() bool { return f.len() > f.limit }

// blocks reads up to the end of the final block, and its padding.
func (f *inflater) blocks(r *bitReader) bool {
	for {
		head, start := r.take(3), len(f.text)
		f.frame = append(f.frame, byte(head))
		ok := false
		switch head >> 1 {
		case storedBlock:
			ok = f.stored(r)
		case fixedBlock:
			ok = f.symbols(r, fixedCodes())
		case dynamicBlock:
			ok = f.header(r) && f.symbols(r, &f.dynamic)
		}
		if !ok || r.overran() || f.isTooLong() {
			return false
		}
		f.frame = appendNumber(f.frame, len(f.text)-start)
		if head&1 != 0 {
			f.frame = append(f.frame, r.padding())
			return true
		}
	}
}

func (f *inflater) stored(r *bitReader) bool {
	f.frame = append(f.frame, r.padding())
	n, complement := r.take(16), r.take(16)
	r.at += 8 * n
	if n^complement != 0xffff || r.overran() {
		return false
	}
	f.text = append(f.text, r.data[r.at/8-n:r.at/8]...)
	return true
}

// header reads the codes of a dynamic block, and keeps their bits as they are.
func (f *inflater) header(r *bitReader) bool {
	start := *r
	if !f.dynamic.readHeader(r) {
		return false
	}
	var kept bitWriter
	kept.copyBits(&start, r.at-start.at)
	kept.pad(0)
	f.frame = appendBytes(f.frame, kept.data)
	return true
}

// symbols reads up to the end of a block.
func (f *inflater) symbols(r *bitReader, c *codes) bool {
	for !r.overran() && !f.isTooLong() {
		if cap(f.text)-len(f.text) < maxMatch { // append would grow it in many small steps
			f.text = slices.Grow(f.text, min(len(f.text)+window, f.limit-len(f.text))+maxMatch)
		}
		switch symbol := c.literals.read(r); {
		case symbol < 0:
			return false
		case symbol < endOfBlock:
			f.text = append(f.text, byte(symbol))
		case symbol == endOfBlock:
			return true
		default:
			length, distance, ok := c.readMatch(r, symbol)
			if !ok || distance > len(f.text) {
				return false
			}
			f.match(length, distance)
		}
	}
	return false
}

func (f *inflater) match(length, distance int) {
	at := len(f.text)
	for len(f.text) < at+length { // it may overlap itself
		f.text = append(f.text, f.text[at-distance:min(len(f.text), 2*at-distance+length-len(f.text))]...)
	}
	literals := at - f.matchEnd
	f.matchEnd = len(f.text)
	item := func(how int) []byte { return append(appendNumber(f.matches, literals<<2|how), byte(length-minMatch)) }
	switch rank, ok := f.ranker.rank(f.text, at, length, distance); {
	case !ok:
		f.matches = appendNumber(item(byDistance), distance)
	case rank > 0:
		f.matches = appendNumber(item(byRank), rank)
	default:
		f.matches = item(byNearest)
	}
}

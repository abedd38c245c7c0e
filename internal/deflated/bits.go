package deflated

import "encoding/binary"

// A bitReader reads bits from the lowest of each byte up. Past the end it reads zeros.
type bitReader struct {
	data []byte
	at   int // in bits
}

// peek returns at least the next 56 bits, which is enough for any match.
func (r *bitReader) peek() uint64 {
	i := r.at >> 3
	if i+8 <= len(r.data) {
		return binary.LittleEndian.Uint64(r.data[i:]) >> (r.at & 7)
	}
	var last [8]byte
	copy(last[:], r.data[min(i, len(r.data)):])
	return binary.LittleEndian.Uint64(last[:]) >> (r.at & 7)
}

func (r *bitReader) take(n int) int {
	v := r.peek() & (1<<n - 1)
	r.at += n
	return int(v)
}

// padding takes the bits up to the next whole byte.
func (r *bitReader) padding() byte { return byte(r.take(-r.at & 7)) }

func (r *bitReader) overran() bool { return r.at > 8*len(r.data) }

// A bitWriter is the reverse of a bitReader.
type bitWriter struct {
	data    []byte
	pending uint64
	count   int // of the bits in pending, less than 32
}

// put writes the n bits of v, at most 32.
func (w *bitWriter) put(v, n int) {
	w.pending |= uint64(v) << w.count
	w.count += n
	if w.count >= 32 {
		w.data = binary.LittleEndian.AppendUint32(w.data, uint32(w.pending))
		w.pending >>= 32
		w.count -= 32
	}
}

// pad writes the low bits of padding up to the next whole byte, after which data has all that was written.
func (w *bitWriter) pad(padding byte) {
	n := -w.count & 7
	w.put(int(padding)&(1<<n-1), n)
	for ; w.count > 0; w.count -= 8 {
		w.data = append(w.data, byte(w.pending))
		w.pending >>= 8
	}
}

// copyBits moves n bits from r to w.
func (w *bitWriter) copyBits(r *bitReader, n int) {
	for ; n > 0; n -= 16 {
		w.put(r.take(min(n, 16)), min(n, 16))
	}
}

// A cursor takes fields from the front of some bytes. Once one is missing, all are zero.
type cursor struct {
	rest   []byte
	failed bool
}

func (c *cursor) fail() {
	c.rest = nil
	c.failed = true
}

// number takes a varint of at most 30 bits.
func (c *cursor) number() int {
	v, n := binary.Uvarint(c.rest)
	if n <= 0 || v >= 1<<30 {
		c.fail()
		return 0
	}
	c.rest = c.rest[n:]
	return int(v)
}

func (c *cursor) take(n int) []byte {
	if n > len(c.rest) {
		c.fail()
		return nil
	}
	b := c.rest[:n]
	c.rest = c.rest[n:]
	return b
}

func (c *cursor) byte() byte {
	if b := c.take(1); b != nil {
		return b[0]
	}
	return 0
}

// bytes takes what appendBytes has added.
func (c *cursor) bytes() []byte { return c.take(c.number()) }

func appendNumber(b []byte, n int) []byte { return binary.AppendUvarint(b, uint64(n)) }

func appendBytes(b, more []byte) []byte { return append(appendNumber(b, len(more)), more...) }

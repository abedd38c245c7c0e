// Package codec moves fields between values and bytes. A type lists its fields
// once, in a method that takes a *Coder, and that list both encodes and decodes.
package codec

import (
	"encoding/binary"
	"errors"
	"fmt"
	"math"
)

// ErrShort means that the input ended inside a field.
var ErrShort = errors.New("input ends inside a field")

// A Coder encodes into Buf or decodes from it. The first error sticks, and
// later fields are left alone. Encoding never writes to the value.
type Coder struct {
	Buf      []byte // what has been encoded, or what is left to decode
	Decoding bool
	Packed   bool // integers and counts are varints, not fixed-width little-endian
	Err      error
}

// Failf records an error unless there is one already.
func (c *Coder) Failf(format string, args ...any) {
	if c.Err == nil {
		c.Err = fmt.Errorf(format, args...)
	}
}

// Finish returns the first error. Input that was left over is one.
func (c *Coder) Finish() error {
	if c.Decoding && len(c.Buf) > 0 {
		c.Failf("%d bytes follow the last field", len(c.Buf))
	}
	return c.Err
}

func (c *Coder) take(n uint64) []byte {
	if c.Err == nil && n > uint64(len(c.Buf)) {
		c.Err = ErrShort
	}
	if c.Err != nil {
		return nil
	}
	b := c.Buf[:n:n]
	c.Buf = c.Buf[n:]
	return b
}

// Raw codes exactly len(b) bytes.
func (c *Coder) Raw(b []byte) {
	if c.Decoding {
		copy(b, c.take(uint64(len(b))))
	} else {
		c.Buf = append(c.Buf, b...)
	}
}

// Integer is any type that Uint and Fixed can code.
type Integer interface {
	~uint8 | ~uint16 | ~uint32 | ~uint64 | ~int | ~int32 | ~int64 | ~uintptr
}

// Fixed codes v in width little-endian bytes, packed or not.
func Fixed[T Integer](c *Coder, v *T, width int) {
	var b [8]byte
	if !c.Decoding {
		binary.LittleEndian.PutUint64(b[:], uint64(*v))
		c.Buf = append(c.Buf, b[:width]...)
		return
	}
	copy(b[:], c.take(uint64(width)))
	*v = T(binary.LittleEndian.Uint64(b[:]))
}

// Uint codes v, which is not negative: in width bytes, or as a varint if c is packed.
func Uint[T Integer](c *Coder, v *T, width int) {
	switch {
	case !c.Packed:
		Fixed(c, v, width)
	case !c.Decoding:
		c.Buf = binary.AppendUvarint(c.Buf, uint64(*v))
	case c.Err == nil:
		u, n := binary.Uvarint(c.Buf)
		switch {
		case n == 0:
			c.Err = ErrShort
		case n < 0 || T(u) < 0 || uint64(T(u)) != u || u > math.MaxUint64>>(64-8*width):
			c.Failf("number out of range")
		default:
			c.Buf, *v = c.Buf[n:], T(u)
		}
	}
}

// Bytes codes b after its length, which is coded as by Uint. The decoded slice
// shares the input's memory.
func (c *Coder) Bytes(b *[]byte, width int) {
	n := c.length(len(*b), width)
	if c.Decoding {
		*b = c.take(n)
	} else {
		c.Buf = append(c.Buf, *b...)
	}
}

// String codes s after its length, which is coded as by Uint.
func (c *Coder) String(s *string, width int) {
	n := c.length(len(*s), width)
	if c.Decoding {
		*s = string(c.take(n))
	} else {
		c.Buf = append(c.Buf, *s...)
	}
}

func (c *Coder) length(n, width int) uint64 {
	u := uint64(n)
	if !c.Decoding && u > math.MaxUint64>>(64-8*width) {
		c.Failf("a length of %d does not fit in %d bytes", n, width)
	}
	Uint(c, &u, width)
	return u
}

// List codes at most limit elements after their count, which is coded as by
// Uint. Memory is taken as elements decode, not as the count claims.
func List[T any](c *Coder, list *[]T, width, limit int, each func(*T, *Coder)) {
	n := c.length(len(*list), width)
	if n > uint64(limit) {
		c.Failf("a list of %d is longer than the limit of %d", n, limit)
	}
	if c.Decoding {
		*list = nil
	}
	for i := uint64(0); i < n && c.Err == nil; i++ {
		if c.Decoding {
			var zero T
			*list = append(*list, zero)
		}
		each(&(*list)[i], c)
	}
}

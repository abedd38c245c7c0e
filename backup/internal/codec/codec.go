// Package codec is the binary encoding of all that backups store and send.
//
// A type describes its fields once, in a method that takes a [Coder], and that
// method both writes and reads. Numbers are varints; strings and lists start
// with their length. Reading never allocates out of proportion to its input.
package codec

import (
	"encoding/binary"
	"errors"
	"fmt"
)

// A Value can be encoded and decoded.
type Value interface{ Code(*Coder) }

// A Coder writes or reads fields. After its first error it reads only zeros.
type Coder struct {
	reading bool
	data    []byte // what has been written, or what is left to read
	err     error
}

// ErrMalformed is in the error for bytes that no encoder wrote.
var ErrMalformed = errors.New("malformed")

// Append encodes v at the end of data.
func Append(data []byte, v Value) []byte {
	c := Coder{data: data}
	v.Code(&c)
	return c.data
}

// DecodePrefix fills v from the start of data, and returns the rest.
// Byte slices in v point into data.
func DecodePrefix(data []byte, v Value) (rest []byte, err error) {
	c := Coder{reading: true, data: data}
	v.Code(&c)
	return c.data, c.err
}

// Decode is DecodePrefix for a value that takes up all of data.
func Decode(data []byte, v Value) error {
	rest, err := DecodePrefix(data, v)
	if err == nil && len(rest) > 0 {
		return fmt.Errorf("%w: %d bytes follow the end", ErrMalformed, len(rest))
	}
	return err
}

// Reading reports whether the coder fills the fields that it is given.
func (c *Coder) Reading() bool { return c.reading }

func (c *Coder) fail(err error) {
	if c.err == nil {
		c.err = err
	}
	c.data = nil
}

// Require makes reading fail, with the problem as its reason, unless ok.
func (c *Coder) Require(ok bool, problem string) {
	if c.reading && !ok {
		c.fail(fmt.Errorf("%w: %s", ErrMalformed, problem))
	}
}

// Version writes the version of a format, and refuses to read another.
func (c *Coder) Version(format string, version int) {
	found := version
	Uint(c, &found, 1<<16)
	if found != version {
		c.fail(fmt.Errorf("%s has format %d, and this lbfs reads format %d; it is damaged, or needs a later lbfs", format, found, version))
	}
}

type integer interface {
	~int | ~int64 | ~uint8 | ~uint32 | ~uint64
}

// Uint codes a number from zero to limit.
func Uint[T integer](c *Coder, p *T, limit T) {
	if !c.reading {
		c.data = binary.AppendUvarint(c.data, uint64(*p))
		return
	}
	*p = 0
	n, size := binary.Uvarint(c.data)
	c.Require(size > 0, "it is cut short")
	c.Require(n <= uint64(limit), "a number is past its limit")
	if c.err == nil {
		*p = T(n)
		c.data = c.data[size:]
	}
}

// Int codes any signed number.
func (c *Coder) Int(p *int64) {
	zigzag := uint64(*p<<1) ^ uint64(*p>>63)
	Uint(c, &zigzag, 1<<64-1)
	if c.reading {
		*p = int64(zigzag>>1) ^ -int64(zigzag&1)
	}
}

// Bool codes a truth value.
func (c *Coder) Bool(p *bool) {
	n := 0
	if *p {
		n = 1
	}
	Uint(c, &n, 1)
	if c.reading {
		*p = n == 1
	}
}

// take returns the next n bytes, or nil if there are fewer.
func (c *Coder) take(n int) []byte {
	c.Require(n <= len(c.data), "it is cut short")
	if c.err != nil {
		return nil
	}
	taken := c.data[:n:n]
	c.data = c.data[n:]
	return taken
}

// Fixed codes bytes whose number both sides know.
func (c *Coder) Fixed(b []byte) {
	if c.reading {
		copy(b, c.take(len(b)))
	} else {
		c.data = append(c.data, b...)
	}
}

// Bytes codes up to limit bytes.
func (c *Coder) Bytes(p *[]byte, limit int) {
	n := len(*p)
	Uint(c, &n, limit)
	if c.reading {
		*p = c.take(n)
	} else {
		c.data = append(c.data, *p...)
	}
}

// String codes up to limit bytes, which need not be UTF-8.
func (c *Coder) String(p *string, limit int) {
	n := len(*p)
	Uint(c, &n, limit)
	if c.reading {
		*p = string(c.take(n))
	} else {
		c.data = append(c.data, *p...)
	}
}

// List codes up to limit items, each of which takes at least one byte.
func List[T any](c *Coder, p *[]T, limit int, item func(*T, *Coder)) {
	n := len(*p)
	Uint(c, &n, limit)
	if !c.reading {
		for i := range *p {
			item(&(*p)[i], c)
		}
		return
	}
	*p = nil
	for i := 0; i < n && c.err == nil; i++ {
		var next T
		*p = append(*p, next)
		item(&(*p)[i], c)
	}
}

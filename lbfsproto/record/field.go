package record

import "github.com/lbfs9p/lbfs/lbfsproto/internal/codec"

// maxOffset bounds offsets and lengths, so that adding two cannot overflow.
const maxOffset = 1 << 61

func num[T codec.Integer](c *codec.Coder, v *T) { codec.Uint(c, v, 8) }

func str(c *codec.Coder, s *string) { c.String(s, 2) }

func offset(c *codec.Coder, v *int64) {
	if num(c, v); *v < 0 || *v > maxOffset {
		c.Failf("offset %d is out of range", *v)
	}
}

func signed(c *codec.Coder, v *int64) {
	u := uint64(*v<<1) ^ uint64(*v>>63)
	if num(c, &u); c.Decoding {
		*v = int64(u>>1) ^ -int64(u&1)
	}
}

// flags codes booleans as the bits of one number, the first in bit 0.
func flags(c *codec.Coder, bits ...*bool) {
	var u uint64
	for i, b := range bits {
		if *b {
			u |= 1 << i
		}
	}
	if num(c, &u); u>>len(bits) != 0 {
		c.Failf("unknown flags %#x", u)
	}
	if c.Decoding {
		for i, b := range bits {
			*b = u&(1<<i) != 0
		}
	}
}

// enum codes a value that is at most last.
func enum[T ~uint8](c *codec.Coder, v *T, last T) {
	if num(c, v); *v > last {
		c.Failf("unknown choice %d", *v)
	}
}

func list[T any](c *codec.Coder, l *[]T, each func(*T, *codec.Coder)) {
	codec.List(c, l, 4, MaxList, each)
}

// optional codes whether p points to anything, and then what it points to.
func optional[T any](c *codec.Coder, p **T, each func(*T, *codec.Coder)) {
	present := *p != nil
	if flags(c, &present); !present {
		return
	}
	if c.Decoding {
		*p = new(T)
	}
	each(*p, c)
}

// A Range is a run of a file's bytes.
type Range struct{ Off, Len int64 }

// End is the offset just past r.
func (r Range) End() int64 { return r.Off + r.Len }

// Total is the sum of the ranges' lengths.
func Total(ranges []Range) (n int64) {
	for _, r := range ranges {
		n += r.Len
	}
	return n
}

// Extend appends r to a rising list, merging it with the last if they touch.
// r must not start before the last does.
func Extend(list []Range, r Range) []Range {
	n := len(list)
	switch {
	case r.Len <= 0:
	case n > 0 && r.Off <= list[n-1].End():
		list[n-1].Len = max(list[n-1].End(), r.End()) - list[n-1].Off
	default:
		list = append(list, r)
	}
	return list
}

// Clip returns the part of r that is also in s. Its Len is zero if there is none.
func (r Range) Clip(s Range) Range {
	off := max(r.Off, s.Off)
	return Range{off, max(0, min(r.End(), s.End())-off)}
}

// In returns the bytes of r, given buf, which holds a file's bytes from off on.
func (r Range) In(buf []byte, off int64) []byte { return buf[r.Off-off : r.End()-off] }

func (r *Range) code(c *codec.Coder) {
	offset(c, &r.Off)
	offset(c, &r.Len)
}

// span codes a range that is at most MaxSpan long.
func span(c *codec.Coder, r *Range) {
	if r.code(c); r.Len > MaxSpan {
		c.Failf("a range of %d bytes is longer than the limit of %d", r.Len, MaxSpan)
	}
}

// after codes r by its distance from *end, which it then moves past r.
func after(c *codec.Coder, r *Range, end *int64) {
	gap := Range{r.Off - *end, r.Len}
	if gap.code(c); c.Decoding {
		*r = Range{*end + gap.Off, gap.Len}
	}
	if *end = r.End(); *end > maxOffset {
		c.Failf("offset %d is out of range", *end)
	}
}

// ranges codes ranges that rise and do not overlap.
func ranges(c *codec.Coder, l *[]Range) {
	var end int64
	list(c, l, func(r *Range, c *codec.Coder) { after(c, r, &end) })
}

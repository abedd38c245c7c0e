package record

import (
	"cmp"
	"slices"
	"sort"

	"github.com/lbfs9p/lbfs/lbfsproto/internal/codec"
)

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

// Union returns a rising list of the bytes that are in any of ranges, which it sorts.
func Union(ranges []Range) (union []Range) {
	slices.SortFunc(ranges, func(a, b Range) int { return cmp.Compare(a.Off, b.Off) })
	for _, r := range ranges {
		union = Extend(union, r)
	}
	return union
}

// Overlap returns the parts of a rising list that are in r.
func Overlap(r Range, list []Range) (parts []Range) {
	for _, s := range list[sort.Search(len(list), func(i int) bool { return list[i].End() > r.Off }):] {
		if s.Off >= r.End() {
			break
		}
		parts = Extend(parts, s.Clip(r))
	}
	return parts
}

// Without returns the parts of r that are not in a rising list.
func Without(r Range, list []Range) (rest []Range) {
	at := r.Off
	for _, s := range Overlap(r, list) {
		rest, at = Extend(rest, Range{at, s.Off - at}), s.End()
	}
	return Extend(rest, Range{at, r.End() - at})
}

// Cut splits extents at each multiple of size.
func Cut(extents []Range, size int64) []Range {
	var pieces []Range
	for _, e := range extents {
		for e.Len > 0 {
			n := min(e.Len, size-e.Off%size)
			pieces = append(pieces, Range{e.Off, n})
			e = Range{e.Off + n, e.Len - n}
		}
	}
	return pieces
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
	r.code(c)
	if r.Len > MaxSpan {
		c.Failf("a range of %d bytes is longer than the limit of %d", r.Len, MaxSpan)
	}
}

// after codes r by its distance from *end, which it then moves past r.
func after(c *codec.Coder, r *Range, end *int64) {
	gap := Range{r.Off - *end, r.Len}
	gap.code(c)
	if c.Decoding {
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

// Package transfer moves a file's bytes to or from the server, sending only
// what the other end lacks. fetch.go is the read protocol; bundle.go, segment.go
// and plan.go are the write protocol.
//
// All reuse is a guess that SHA-256 then checks. If the check fails, the
// transfer is repeated without reuse.
package transfer

import (
	"bytes"
	"io"
	"sort"
	"sync"

	"github.com/lbfs9p/lbfs/chunkdb"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	// SegmentSize is the most that is planned, and held in memory, as one.
	SegmentSize = 4 << 20

	// callSize is the most literal bytes in a call, and so about what a cut link wastes.
	callSize = 128 << 10

	// maxScan is how many old bytes are worth searching for each that may be saved.
	maxScan = 64
)

// A Version is some file's bytes that the client has, or knows of.
type Version struct {
	Source record.Source // how the server knows it; the Stamp is zero if it does not
	Size   int64
	Data   io.ReaderAt // fails for parts that the client lacks; nil if it has none
}

// read returns the part r of v, or nil if the client does not have all of that.
func (v *Version) read(buf []byte, r record.Range) []byte {
	if v.Data == nil || r.Off < 0 || r.End() > v.Size {
		return nil
	}
	if n, _ := v.Data.ReadAt(buf[:r.Len], r.Off); int64(n) < r.Len {
		return nil
	}
	return buf[:r.Len]
}

// readMost returns r, with zeros for the parts that the client lacks, and the parts that it has.
func (v *Version) readMost(buf []byte, r record.Range) (data []byte, have []record.Range) {
	if data := v.read(buf, r); data != nil {
		return data, record.Extend(nil, r)
	}
	data = buf[:r.Len]
	for _, part := range record.Cut([]record.Range{r}, 32<<10) {
		if p := part.In(data, r.Off); v.read(p, part) != nil {
			have = record.Extend(have, part)
		} else {
			clear(p)
		}
	}
	return data, have
}

// readJoined returns the parts that the client has of ranges, end to end in buf, and where they are in v.
func (v *Version) readJoined(buf []byte, ranges []record.Range) (joined []byte, have []record.Range) {
	joined = buf[:0]
	for _, r := range ranges {
		data, parts := v.readMost(buf[len(joined):], r)
		for _, p := range parts {
			joined = append(joined, p.In(data, r.Off)...)
			have = record.Extend(have, p)
		}
	}
	return joined, have
}

// Holdings finds chunks in whatever the client has. It is safe for concurrent use.
type Holdings interface {
	// Find reads a chunk with that key into buf, and says where it was. One
	// file gives the same *Version each time. If known is set, only versions
	// that the server knows count.
	Find(key chunkdb.Key, buf []byte, known bool) (v *Version, off int64, ok bool)
}

// A piece is a range of the new version that need not be sent.
type piece struct {
	record.Range
	from *Version // nil for zeros, or for what is taken care of in some other way
	src  int64
}

// A cover is pieces that rise and do not overlap.
type cover []piece

// add appends p, which starts at or after the end of the last.
func (c cover) add(p piece) cover {
	if n := len(c) - 1; n >= 0 && c[n].End() == p.Off && c[n].from == p.from && (p.from == nil || c[n].src+c[n].Len == p.src) {
		c[n].Len += p.Len
		return c
	}
	return append(c, p)
}

func (c cover) total() (n int64) {
	for _, p := range c {
		n += p.Len
	}
	return n
}

// after returns the index of the first piece that ends after off.
func (c cover) after(off int64) int {
	return sort.Search(len(c), func(i int) bool { return c[i].End() > off })
}

// gaps returns the parts of r that c leaves.
func (c cover) gaps(r record.Range) (gaps []record.Range) {
	at := r.Off
	for _, p := range c[c.after(at):] {
		if p.Off >= r.End() {
			break
		}
		gaps, at = record.Extend(gaps, record.Range{Off: at, Len: p.Off - at}), p.End()
	}
	return record.Extend(gaps, record.Range{Off: at, Len: r.End() - at})
}

// with returns c and the parts of more that fall in its gaps and are worth a
// copy, and how many bytes those are.
func (c cover) with(more cover) (all cover, gain int64) {
	i := 0
	for _, m := range more {
		for _, g := range c.gaps(m.Range) {
			if g.Len < 8 && g != m.Range {
				continue
			}
			for ; i < len(c) && c[i].Off < g.Off; i++ {
				all = all.add(c[i])
			}
			all, gain = all.add(piece{g, m.from, m.src + g.Off - m.Off}), gain+g.Len
		}
	}
	for _, p := range c[i:] {
		all = all.add(p)
	}
	return all, gain
}

// near guesses where in v the bytes stood that gap has replaced, from where
// its neighbours came from. size is that of the new version.
func (c cover) near(gap record.Range, v *Version, size int64) []record.Range {
	const reach = 8 // pieces
	// How far the bytes before the gap, and after it, have moved. The file's ends stay its ends.
	left, right := int64(0), v.Size-size
	hasLeft, hasRight := gap.Off == 0, gap.End() == size
	slack := gap.Len/16 + 2048
	before, behind := slack, slack
	next := c.after(gap.Off)
	for i := next - 1; i >= max(0, next-reach) && !hasLeft; i-- {
		if hasLeft = c[i].from == v; hasLeft {
			left, before = c[i].src-c[i].Off, min(slack, gap.Off-c[i].End())
		}
	}
	for i := next; i < min(len(c), next+reach) && !hasRight; i++ {
		if hasRight = c[i].from == v; hasRight {
			right, behind = c[i].src-c[i].Off, min(slack, c[i].Off-gap.End())
		}
	}
	if hasLeft && !hasRight {
		right = left
	} else if hasRight && !hasLeft {
		left = right
	}
	spans := []record.Range{{Off: gap.Off + left - before, Len: before + gap.Len + right - left + behind}}
	if spans[0].Len < 0 || spans[0].Len > 2*gap.Len+2*chunkdb.MaxSize { // they are not neighbours in v
		spans = []record.Range{{Off: gap.Off + left, Len: gap.Len + slack}, {Off: gap.Off + right - slack, Len: gap.Len + slack}}
	}
	for i := range spans {
		spans[i] = spans[i].Clip(record.Range{Len: v.Size})
	}
	return record.Union(spans)
}

// nearAll is near for many gaps, up to limit bytes.
func (c cover) nearAll(gaps []record.Range, v *Version, size, limit int64) []record.Range {
	var all []record.Range
	for _, g := range gaps {
		all = append(all, c.near(g, v, size)...)
	}
	all, _ = take(record.Union(all), limit)
	return all
}

// take splits ranges after n bytes.
func take(ranges []record.Range, n int64) (head, rest []record.Range) {
	for i, r := range ranges {
		if r.Len > n {
			rest = append([]record.Range{{Off: r.Off + n, Len: r.Len - n}}, ranges[i+1:]...)
			return record.Extend(head, record.Range{Off: r.Off, Len: n}), rest
		}
		head, n = append(head, r), n-r.Len
	}
	return head, nil
}

var zeros [chunkdb.MaxSize]byte

func isZero(chunk []byte) bool { return bytes.Equal(chunk, zeros[:len(chunk)]) }

// Buffers come in several sizes, since most files are small.
var (
	bufferSizes = [...]int64{32 << 10, 128 << 10, 512 << 10, 1 << 20, SegmentSize + 4*chunkdb.MaxSize, SegmentSize + 2*maxMargin, record.MaxSpan}
	buffers     [len(bufferSizes)]sync.Pool
)

// Borrow returns n bytes, and a function that gives them back.
func Borrow(n int64) ([]byte, func()) {
	if n > 8<<10 {
		for i, size := range bufferSizes {
			if n <= size && (i == 0 || n > size/4) {
				b, _ := buffers[i].Get().(*[]byte)
				if b == nil {
					b = new(make([]byte, size))
				}
				return (*b)[:n], func() { buffers[i].Put(b) }
			}
		}
	}
	return make([]byte, n), func() {}
}

package pack

import (
	"cmp"
	"errors"
	"io"
	"slices"

	"github.com/lbfs9p/lbfs/backup/internal/codec"
)

// The layout of an age file with one X25519 recipient.
const (
	HeaderSize      = 168 + 16 // the text, and the nonce
	blockSize       = 64 << 10
	sealedBlockSize = blockSize + 16
)

// FirstBlock is how much of a pack holds its index, unless that is unusually long.
const FirstBlock = HeaderSize + sealedBlockSize

// A Span is a range of bytes.
type Span struct{ Off, Len int64 }

// End returns the offset after the span.
func (s Span) End() int64 { return s.Off + s.Len }

// Code implements codec.Value.
func (s *Span) Code(c *codec.Coder) {
	codec.Uint(c, &s.Off, MaxSize)
	codec.Uint(c, &s.Len, MaxSize)
}

// sealedSpan returns the blocks that hold a span of the plaintext.
func sealedSpan(plain Span, size int64) Span {
	start := min(size, HeaderSize+plain.Off/blockSize*sealedBlockSize)
	end := min(size, HeaderSize+(plain.End()+blockSize-1)/blockSize*sealedBlockSize)
	return Span{Off: start, Len: end - start}
}

// SealedSpans returns, in order, the parts of a pack that it takes to decrypt
// some spans: their blocks, the header, and the last block.
func SealedSpans(plain []Span, size int64) []Span {
	lastBlock := max(0, size-HeaderSize-1) / sealedBlockSize
	needed := []Span{{Len: min(size, HeaderSize)}, sealedSpan(Span{Off: lastBlock * blockSize, Len: 1}, size)}
	for _, span := range plain {
		needed = append(needed, sealedSpan(span, size))
	}
	slices.SortStableFunc(needed, func(a, b Span) int { return cmp.Compare(a.Off, b.Off) })
	merged := needed[:1]
	for _, span := range needed[1:] {
		last := &merged[len(merged)-1]
		if span.Off <= last.End() {
			last.Len = max(last.End(), span.End()) - last.Off
		} else {
			merged = append(merged, span)
		}
	}
	return merged
}

// TotalLen adds up the lengths of spans.
func TotalLen(spans []Span) int64 {
	var total int64
	for _, span := range spans {
		total += span.Len
	}
	return total
}

// Parts are some spans of a sealed pack.
type Parts struct {
	Spans []Span
	Data  []byte // of each span in turn; as long as they are together
}

var errNotFetched = errors.New("that part of the pack was not fetched")

// ReadAt reads at an offset in the pack, up to the end of the span that it is in.
func (p Parts) ReadAt(b []byte, off int64) (int, error) {
	data := p.Data
	for _, span := range p.Spans {
		if span.Off <= off && off < span.End() {
			n := copy(b, data[off-span.Off:span.Len])
			if n < len(b) {
				return n, io.EOF
			}
			return n, nil
		}
		data = data[span.Len:]
	}
	return 0, errNotFetched
}

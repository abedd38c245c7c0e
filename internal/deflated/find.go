package deflated

import (
	"archive/zip"
	"bufio"
	"bytes"
	"cmp"
	"encoding/binary"
	"errors"
	"io"
	"math/bits"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	// MaxFile is the largest file that is looked into. All of it is read for the keys.
	MaxFile = 256 << 20

	minStream = 128

	// longStream is the length above which a key leaves out a stream's end. What
	// has changed only there is sent sooner than the whole is inflated.
	longStream = 2 << 20

	zipMagic = "PK\x03\x04"
	pngMagic = "\x89PNG\r\n\x1a\n"
	pdfMagic = "%PDF-"
)

// A Stream is a range of a file that is probably deflated.
type Stream struct {
	record.Range
	Key uint32 // streams with the same key count as unchanged
}

// IsWhollyKeyed reports whether the key of a stream of that length is of all its bytes.
func IsWhollyKeyed(length int64) bool { return length <= longStream }

// MayHaveStreams reports whether a file is of a kind and a size that Find looks into.
func MayHaveStreams(file io.ReaderAt, size int64) bool { return finderOf(file, size) != nil }

func finderOf(file io.ReaderAt, size int64) func(*io.SectionReader) []record.Range {
	var start [len(pngMagic)]byte
	if size < minStream || size > MaxFile || !readFull(file, start[:], 0) {
		return nil
	}
	switch has := func(magic string) bool { return string(start[:len(magic)]) == magic }; {
	case has(zipMagic):
		return findInZip
	case has(pngMagic):
		return findInPNG
	case has(pdfMagic):
		return findInPDF
	case has(gzipMagic):
		return func(f *io.SectionReader) []record.Range { return []record.Range{{Len: f.Size()}} }
	}
	return nil
}

func readFull(file io.ReaderAt, p []byte, off int64) bool {
	n, _ := file.ReadAt(p, off)
	return n == len(p)
}

// Find returns the streams of a zip, gzip, PNG or PDF file, in order, without
// inflating any. It leaves out those that cannot be read.
func Find(file io.ReaderAt, size int64) (streams []Stream) {
	find := finderOf(file, size)
	if find == nil {
		return nil
	}
	found := find(io.NewSectionReader(file, 0, size))
	slices.SortFunc(found, func(a, b record.Range) int { return cmp.Compare(a.Off, b.Off) })
	buf := make([]byte, min(size, 128<<10))
	var end int64
	for _, r := range found {
		if r.Off < end || r.Len < minStream || r.Len > min(size-r.Off, MaxForm) {
			continue
		}
		end = r.End()
		if key, ok := keyOf(file, r, buf); ok {
			streams = append(streams, Stream{r, key})
		}
	}
	return streams
}

func keyOf(file io.ReaderAt, r record.Range, buf []byte) (key uint32, ok bool) {
	if !IsWhollyKeyed(r.Len) {
		const keptBits = 5
		r.Len &^= 1<<(bits.Len64(uint64(r.Len))-keptBits) - 1
	}
	h := xxhash.New()
	n, _ := io.CopyBuffer(h, io.NewSectionReader(file, r.Off, r.Len), buf)
	return uint32(h.Sum64()), n == r.Len
}

// Longest returns the n longest of streams, in order.
func Longest(streams []Stream, n int) []Stream {
	longest := slices.SortedStableFunc(slices.Values(streams), func(a, b Stream) int { return cmp.Compare(b.Len, a.Len) })
	longest = longest[:min(n, len(longest))]
	slices.SortFunc(longest, func(a, b Stream) int { return cmp.Compare(a.Off, b.Off) })
	return longest
}

// findInZip also looks into pictures that are stored, as the thumbnails of documents are.
func findInZip(file *io.SectionReader) (found []record.Range) {
	const maxDirectory = 4 << 20 // each byte of it takes several of memory
	metered := &meteredReader{file, maxDirectory}
	archive, err := zip.NewReader(metered, file.Size())
	if err != nil && !errors.Is(err, zip.ErrInsecurePath) {
		return nil
	}
	metered.left = 2 * maxDirectory // members may overlap, and so have the same chunks read many times
	for _, member := range archive.File {
		off, err := member.DataOffset()
		if err != nil || member.CompressedSize64 > uint64(file.Size()) {
			continue
		}
		r := record.Range{Off: off, Len: int64(member.CompressedSize64)}
		if member.Method == zip.Deflate {
			found = append(found, r)
			continue
		}
		for _, inner := range findInPNG(io.NewSectionReader(metered, r.Off, r.Len)) {
			found = append(found, record.Range{Off: r.Off + inner.Off, Len: inner.Len})
		}
	}
	return found
}

// A meteredReader fails once it has read so many bytes.
type meteredReader struct {
	io.ReaderAt
	left int
}

func (m *meteredReader) ReadAt(p []byte, off int64) (int, error) {
	if m.left < len(p) {
		return 0, io.ErrUnexpectedEOF
	}
	m.left -= len(p)
	return m.ReaderAt.ReadAt(p, off)
}

// findInPNG returns the run of IDAT chunks.
func findInPNG(file *io.SectionReader) (found []record.Range) {
	const maxChunks = 1 << 16
	var head [8]byte
	if !readFull(file, head[:], 0) || string(head[:]) != pngMagic {
		return nil
	}
	chunk := record.Range{Len: int64(len(pngMagic))}
	for i := 0; i < maxChunks && readFull(file, head[:], chunk.End()); i++ {
		chunk = record.Range{Off: chunk.End(), Len: int64(binary.BigEndian.Uint32(head[:])) + chunkOverhead}
		if string(head[4:]) == imageData {
			found = record.Extend(found, chunk)
		} else if len(found) > 0 {
			break
		}
	}
	return found
}

// findInPDF returns what lies between the keywords stream and endstream, if it starts as zlib does.
func findInPDF(file *io.SectionReader) (found []record.Range) {
	const opening, closing = "stream", "endstream"
	lines := bufio.NewReaderSize(file, 64<<10)
	start := int64(-1) // of the stream that has been opened
	for at := int64(0); len(found) < record.MaxList; {
		line, err := lines.ReadSlice('\n')
		if err != nil && !errors.Is(err, bufio.ErrBufferFull) {
			break
		}
		end := bytes.Index(line, []byte(closing))
		if end >= 0 && start >= 0 {
			found = append(found, record.Range{Off: start, Len: at + int64(end) - start})
			start = -1
		}
		at += int64(len(line))
		if start < 0 && bytes.HasSuffix(bytes.TrimRight(line, "\r\n"), []byte(opening)) {
			if next, _ := lines.Peek(2); isZlib(next) {
				start = at
			}
		}
	}
	return found
}

//go:build linux

// Package draft holds bytes that were written to a file, and that the server
// does not have yet.
//
// A small draft keeps its bytes packed end to end: in memory while it is
// written, and then inside the log of changes. A large one has a file of its
// own, with the bytes at their offsets.
package draft

import (
	"errors"
	"io"
	"slices"
	"sort"
	"sync"
	"sync/atomic"

	"github.com/cespare/xxhash/v2"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	maxPacked        = 256 << 10 // bytes
	maxPackedExtents = 256
)

// A Shape is what a draft does to a file, apart from the bytes.
type Shape struct {
	Append     bool // the bytes go at the file's end, and the offsets count from there
	Resized    bool // the file keeps Keep bytes and becomes Size long; otherwise it only grows
	Keep, Size int64
	Extents    []record.Range // that were written
}

// SizeOver returns the file's size with the draft, given that without it.
func (s *Shape) SizeOver(below int64) int64 {
	switch {
	case s.Append:
		return below + s.Size
	case s.Resized:
		return s.Size
	}
	return max(below, s.Size)
}

// KeepOf returns how many of the bytes below the draft it leaves, apart from its extents.
func (s *Shape) KeepOf(below int64) int64 {
	if s.Resized {
		return min(below, s.Keep)
	}
	return below
}

// IsWhole reports whether the draft needs nothing from below.
func (s *Shape) IsWhole() bool { return s.Resized && s.Keep == 0 }

// IsPatch reports whether the draft makes sense only over what is below it.
func (s *Shape) IsPatch() bool { return !s.IsWhole() && !s.Append }

// IsEmpty reports whether the draft leaves the contents as they are.
func (s *Shape) IsEmpty() bool { return len(s.Extents) == 0 && !s.Resized }

// IsSound reports whether the shape is one that writes could have made.
func (s *Shape) IsSound() bool {
	var end int64
	for _, e := range s.Extents {
		if e.Off < end || e.Len <= 0 || e.Len > s.Size-e.Off {
			return false
		}
		end = e.End()
	}
	return s.Keep >= 0 && s.Keep <= s.Size && s.Size <= MaxSize
}

// MaxSize is the largest file that records can describe.
const MaxSize = 1<<60 - 1

// A Draft is what has been written to a file between two commits. Its owner
// keeps Write, Resize and Seal from overlapping with anything else. Once it is
// sealed it does not change, and is safe for concurrent use.
type Draft struct {
	Shape
	area    *Area
	bytes   int64          // in the extents
	holes   []record.Range // the zeros of those that were punched
	charged atomic.Int64   // of those, against the cache's size

	rolling *xxhash.Digest // of the extents of a large draft, while it has only been written in order
	sum     uint64         // of the extents, once it is sealed

	mu       sync.RWMutex // guards where the bytes are
	memory   []byte       // packed, unless there is a file
	file     *File
	packedAt int64 // in file; -1 if the bytes are at their offsets
}

// Bytes returns how many have been written.
func (d *Draft) Bytes() int64 { return d.bytes }

func (d *Draft) setExtents(extents []record.Range, bytes int64) {
	space := max(0, bytes-record.Total(d.holes))
	d.area.disk.Charge(space - d.charged.Swap(space))
	d.Extents = extents
	d.bytes = bytes
}

// packedOffset returns how many bytes of the extents lie before off.
func (d *Draft) packedOffset(off int64) (n int64) {
	for _, e := range d.Extents {
		n += min(max(off-e.Off, 0), e.Len)
	}
	return n
}

// Write stores p at off, and returns how much of it is stored.
func (d *Draft) Write(p []byte, off int64) (n int, err error) {
	fits := d.bytes+int64(len(p)) <= maxPacked && len(d.Extents) < maxPackedExtents && d.area.hasMemory()
	if d.file == nil && !fits {
		if err := d.Spill(); err != nil {
			return 0, err
		}
	}
	if d.file == nil {
		d.splice(d.packedOffset(off), d.packedOffset(off+int64(len(p))), p)
		n = len(p)
	} else {
		n, err = d.file.WriteAt(p, off)
		d.roll(p[:n], off)
	}
	if n > 0 {
		d.fillHoles(record.Range{Off: off, Len: int64(n)})
		d.cover(record.Range{Off: off, Len: int64(n)})
	}
	return n, err
}

// splice puts p in place of the packed bytes between two offsets.
func (d *Draft) splice(from, to int64, p []byte) {
	before := len(d.memory)
	d.memory = slices.Replace(d.memory, int(from), int(to), p...)
	d.area.memory.Add(int64(len(d.memory) - before))
}

func (d *Draft) roll(p []byte, off int64) {
	if n := len(d.Extents); n > 0 && off < d.Extents[n-1].End() {
		d.rolling = nil
	}
	if d.rolling != nil {
		_, _ = d.rolling.Write(p) // it cannot fail
	}
}

// cover adds r to the extents.
func (d *Draft) cover(r record.Range) {
	first := sort.Search(len(d.Extents), func(i int) bool { return d.Extents[i].End() >= r.Off })
	last := sort.Search(len(d.Extents), func(i int) bool { return d.Extents[i].Off > r.End() })
	merged := record.Union(append([]record.Range{r}, d.Extents[first:last]...))
	bytes := d.bytes + record.Total(merged) - record.Total(d.Extents[first:last])
	d.setExtents(slices.Replace(d.Extents, first, last, merged...), bytes)
	d.Size = max(d.Size, r.End())
}

// Resize notes that the file is cut or extended from one size to another.
func (d *Draft) Resize(from, to int64) error {
	left := record.Overlap(record.Range{Len: to}, d.Extents)
	bytes := record.Total(left)
	switch {
	case bytes == d.bytes:
	case d.file == nil:
		d.splice(bytes, d.bytes, nil)
	default:
		if err := d.file.Truncate(to); err != nil {
			return err
		}
		d.rolling = nil
	}
	if !d.Resized {
		d.Resized = true
		d.Keep = from
	}
	d.Keep = min(d.Keep, to)
	d.Size = to
	d.holes = record.Overlap(record.Range{Len: to}, d.holes)
	d.setExtents(left, bytes)
	return nil
}

// Seal ends the writing, and takes the checksum.
func (d *Draft) Seal() {
	if d.rolling != nil {
		d.sum = d.rolling.Sum64()
	} else {
		d.sum, _ = d.checksum() // if the bytes cannot be read, they cannot be sent either
	}
	d.rolling = nil
	if d.file != nil {
		d.file.Rest()
	}
}

func (d *Draft) checksum() (uint64, error) {
	if d.file == nil {
		return xxhash.Sum64(d.memory), nil
	}
	h := xxhash.New()
	buf := make([]byte, min(d.bytes+1, 256<<10))
	for _, e := range d.Extents {
		n, err := io.CopyBuffer(h, io.NewSectionReader(d, e.Off, e.Len), buf)
		if err == nil && n < e.Len {
			err = io.ErrUnexpectedEOF
		}
		if err != nil {
			return 0, err
		}
	}
	return h.Sum64(), nil
}

// ErrDamaged means that a draft's bytes are not those that were written.
var ErrDamaged = errors.New("its bytes fail their checksum")

// Verify reads a sealed draft, and checks it against its checksum.
func (d *Draft) Verify() error {
	sum, err := d.checksum()
	if err == nil && sum != d.sum {
		return ErrDamaged
	}
	return err
}

// ReadAt reads within one extent.
func (d *Draft) ReadAt(p []byte, off int64) (int, error) {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return d.readAt(p, off)
}

func (d *Draft) readAt(p []byte, off int64) (int, error) {
	switch {
	case d.file != nil && d.packedAt < 0:
		return d.file.ReadAt(p, off)
	case d.file != nil:
		return d.file.ReadAt(p, d.packedAt+d.packedOffset(off))
	}
	n := copy(p, d.memory[min(d.packedOffset(off), int64(len(d.memory))):])
	if n < len(p) {
		return n, io.EOF
	}
	return n, nil
}

// Discard frees the draft. Its file goes at the area's next Purge.
func (d *Draft) Discard() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.moveTo(nil, 0)
	d.Uncharge()
}

// Uncharge stops counting the draft against the cache's size, as when a copy has taken over its file.
func (d *Draft) Uncharge() { d.area.disk.Charge(-d.charged.Swap(0)) }

//go:build linux

package journal

import (
	"bytes"
	"io"
	"sync"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	blockSize  = 4096 // the unit in which old and new bytes are compared, and holes are made
	sectorSize = 512  // the unit that a disk writes whole or not at all
)

var (
	zeroBlock [blockSize]byte
	buffers   = sync.Pool{New: func() any { return new([record.PieceSize]byte) }}
)

func isZero(block []byte) bool { return bytes.Equal(block, zeroBlock[:len(block)]) }

// Content describes a file's new bytes: the first Keep of the old ones, then
// zeros up to Size, overlaid with Extents of Data moved up by Shift.
type Content struct {
	Keep, Size int64
	Extents    []record.Range
	Data       io.ReaderAt
	Shift      int64
}

// overlay turns p, which holds the old bytes at off, into the new ones.
func (c *Content) overlay(p []byte, off int64) error {
	clear(p[min(int64(len(p)), max(0, c.Keep-off)):])
	off -= c.Shift
	return host.FillRanges(c.Data, p, off, c.Extents)
}

// with returns the union of the extents, as placed in the file, and more.
func (c *Content) with(more []record.Range) []record.Range {
	for _, e := range c.Extents {
		more = append(more, record.Range{Off: e.Off + c.Shift, Len: e.Len})
	}
	return record.Union(more)
}

// pieces calls f for each piece of ranges, with a buffer of its length.
func pieces(ranges []record.Range, f func(r record.Range, buf []byte) error) error {
	buf := buffers.Get().(*[record.PieceSize]byte)
	defer buffers.Put(buf)
	for _, r := range record.Cut(ranges, record.PieceSize) {
		if err := f(r, buf[:r.Len]); err != nil {
			return err
		}
	}
	return nil
}

func blocks(r record.Range) []record.Range { return record.Cut([]record.Range{r}, blockSize) }

// writeSparse writes p at off. Blocks of zeros become holes: they are punched
// below the offset dirtyTo, and are taken to be holes already from there on.
func writeSparse(fd host.FD, p []byte, off, dirtyTo int64) error {
	var data, zeros []record.Range
	for _, b := range blocks(record.Range{Off: off, Len: int64(len(p))}) {
		if !isZero(b.In(p, off)) {
			data = record.Extend(data, b)
		} else if b.Off < dirtyTo {
			zeros = record.Extend(zeros, record.Range{Off: b.Off, Len: min(b.Len, dirtyTo-b.Off)})
		}
	}
	for _, r := range data {
		if _, err := fd.WriteAt(r.In(p, off), r.Off); err != nil {
			return err
		}
	}
	for _, r := range zeros {
		if err := fd.Zero(r); err != nil {
			return err
		}
	}
	if len(p) == record.PieceSize { // more is likely to follow, and a sync after that
		fd.StartSync(record.Range{Off: off, Len: record.PieceSize})
	}
	return nil
}

// WriteTo writes the content into the empty file dst. old is the open file
// that Keep refers to, or None.
func (c *Content) WriteTo(dst, old host.FD) error {
	var kept []record.Range
	if old != host.None {
		kept = old.Extents(0, c.Keep)
	}
	err := pieces(c.with(kept), func(r record.Range, buf []byte) error {
		if old == host.None {
			clear(buf)
		} else if err := host.Fill(old, buf, r.Off); err != nil {
			return err
		}
		if err := c.overlay(buf, r.Off); err != nil {
			return err
		}
		return writeSparse(dst, buf, r.Off, 0)
	})
	if err != nil {
		return err
	}
	if size, _, err := dst.Usage(); err != nil || size == c.Size {
		return err
	}
	return dst.Truncate(c.Size)
}

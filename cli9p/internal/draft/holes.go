//go:build linux

package draft

// A hole that is punched is written as zeros, which the server makes a hole again.
// The draft notes which zeros those are, but only in memory.

import (
	"errors"
	"os"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// pageSize is the unit in which the server makes holes.
const pageSize = 4096

// Punch is a Write of zeros that take no room, if they are many.
func (d *Draft) Punch(r record.Range) error {
	if r.Len == 0 {
		return nil
	}
	err := error(unix.EOPNOTSUPP)
	if r.Len > maxPacked {
		err = d.punchFile(r)
	}
	if errors.Is(err, unix.EOPNOTSUPP) {
		err = d.writeZeros(r)
	}
	if err != nil {
		return err
	}
	off := (r.Off + pageSize - 1) / pageSize * pageSize
	d.holes = record.Union(append(d.holes, record.Range{Off: off, Len: r.End()/pageSize*pageSize - off}))
	d.cover(r)
	return nil
}

func (d *Draft) punchFile(r record.Range) error {
	if err := d.Spill(); err != nil {
		return err
	}
	d.rolling = nil
	return d.file.use(os.O_RDWR, func(fd *os.File) error {
		info, err := fd.Stat()
		if err == nil && info.Size() < r.End() {
			err = fd.Truncate(r.End())
		}
		if err != nil || info.Size() <= r.Off {
			return err
		}
		return unix.Fallocate(int(fd.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, r.Off, r.Len)
	})
}

func (d *Draft) writeZeros(r record.Range) error {
	zeros := make([]byte, min(r.Len, maxPacked))
	for _, piece := range record.Cut([]record.Range{r}, maxPacked) {
		if _, err := d.Write(zeros[:piece.Len], piece.Off); err != nil {
			return err
		}
	}
	return nil
}

// fillHoles notes that r has been written.
func (d *Draft) fillHoles(r record.Range) {
	if len(d.holes) > 0 {
		off := r.Off / pageSize * pageSize
		d.holes = without(d.holes, []record.Range{{Off: off, Len: (r.End()+pageSize-1)/pageSize*pageSize - off}})
	}
}

func without(ranges, others []record.Range) (rest []record.Range) {
	for _, r := range ranges {
		rest = append(rest, record.Without(r, others)...)
	}
	return rest
}

// DataOver returns the parts of the file that are not holes, given those of the one below the drafts, and its size.
func (s Stack) DataOver(data []record.Range, below int64) []record.Range {
	for _, d := range s {
		written := slices.Clone(d.Extents)
		if d.Append {
			for i := range written {
				written[i].Off += below
			}
		}
		data = append(record.Overlap(record.Range{Len: d.KeepOf(below)}, data), written...)
		data = without(record.Union(data), d.holes)
		below = d.SizeOver(below)
	}
	return data
}

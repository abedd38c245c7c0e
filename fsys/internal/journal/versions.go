//go:build linux

package journal

import (
	"bufio"
	"bytes"
	"encoding/binary"
	"errors"
	"io"
	"slices"

	"github.com/cespare/xxhash/v2"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// versions describes a file before and after a write in place.
type versions struct {
	Mode    p9.FileMode // this and the next four are the old version's
	UID     p9.UID
	GID     p9.GID
	MTime   record.Time
	OldSize int64
	NewSize int64
	Dirty   []record.Range // what will be written
	Sums    []byte         // the xxhash64 of each new unit of Dirty
	Same    []record.Range // what the write covers, and found as it wants it
	SameSum uint64         // the xxhash64 of those bytes, joined
	Saved   []record.Range // the old bytes that are kept
}

// cut cuts r into units that are old or new as a whole. The old size ends one,
// since a recovery that is cut short may have truncated the file there.
func (v *versions) cut(r record.Range, unit int64) []record.Range {
	before := record.Range{Off: r.Off, Len: min(r.Len, max(0, v.OldSize-r.Off))}
	return record.Cut([]record.Range{before, {Off: before.End(), Len: r.Len - before.Len}}, unit)
}

// A verdict says how a file stands after a write that may have been cut short.
type verdict struct {
	ours   bool // the write alone could have left it so
	hasNew bool // all that the write brings is there
	hasOld bool // none of it is
}

// examine compares a file of that size with its old bytes and the sums of its
// new ones. It is ours if each unit that the write changes or cuts off is old,
// new, or not yet on the disk, and the rest of what it covers is as it was.
func (v *versions) examine(file host.FD, size int64, old io.ReaderAt, sums io.Reader, unit int64) (verdict, error) {
	found := verdict{
		ours:   size >= min(v.OldSize, v.NewSize) && size <= max(v.OldSize, v.NewSize),
		hasNew: size == v.NewSize || size > v.NewSize && v.NewSize >= v.OldSize,
		hasOld: size == v.OldSize,
	}
	sums = bufio.NewReader(sums)
	oldBytes := make([]byte, record.PieceSize)
	cutOff := record.Overlap(record.Range{Off: v.NewSize, Len: max(0, v.OldSize-v.NewSize)}, v.Saved)
	err := pieces(slices.Concat(v.Dirty, cutOff), func(r record.Range, now []byte) error {
		kept := r.Clip(record.Range{Len: v.OldSize}).Len
		clear(oldBytes[kept:r.Len])
		if err := errors.Join(host.Fill(file, now, r.Off), host.Fill(old, oldBytes[:kept], r.Off)); err != nil {
			return err
		}
		for _, u := range v.cut(r, unit) {
			var sum [8]byte
			_, lacking := io.ReadFull(sums, sum[:])
			present := u.In(now, r.Off)
			isNew := lacking == nil && xxhash.Sum64(present) == binary.LittleEndian.Uint64(sum[:])
			isOld := bytes.Equal(present, u.In(oldBytes, r.Off))
			found.ours = found.ours && (isNew || isOld || isZero(present))
			found.hasNew = found.hasNew && (isNew || u.Off >= v.NewSize)
			found.hasOld = found.hasOld && isOld
		}
		return nil
	})
	if err != nil || len(v.Same) == 0 {
		return found, err
	}
	same := xxhash.New()
	err = pieces(v.Same, func(r record.Range, now []byte) error {
		err := host.Fill(file, now, r.Off)
		_, _ = same.Write(now) // it cannot fail
		return err
	})
	found.ours = found.ours && same.Sum64() == v.SameSum
	return found, err
}

// restore puts the old version back. It can be cut short and run again.
func (j *Journal) restore(file host.FD, old io.ReaderAt, v *versions) error {
	if err := file.Truncate(v.OldSize); err != nil {
		return err
	}
	err := pieces(v.Saved, func(r record.Range, buf []byte) error {
		if err := host.Fill(old, buf, r.Off); err != nil {
			return err
		}
		return writeSparse(file, buf, r.Off, v.OldSize)
	})
	if err != nil {
		return err
	}
	// These fail only for a file of another owner, whose attributes the write could not set either.
	_ = j.Tree.Set(file, v.Mode, record.Set{HasUID: true, HasGID: true, UID: v.UID, GID: v.GID})
	_ = j.Tree.Set(file, v.Mode, record.Set{HasMode: true, HasMTime: true, Mode: v.Mode, MTime: v.MTime})
	return nil
}

// joined reads bytes that lie end to end as if they lay at their ranges, with zeros between.
type joined struct {
	ranges []record.Range
	bytes  []byte
}

func (j joined) ReadAt(p []byte, off int64) (int, error) {
	clear(p)
	rest := j.bytes
	for _, r := range j.ranges {
		if r.Len > int64(len(rest)) {
			return 0, io.ErrUnexpectedEOF
		}
		if part := r.Clip(record.Range{Off: off, Len: int64(len(p))}); part.Len > 0 {
			copy(part.In(p, off), part.In(rest, r.Off))
		}
		rest = rest[r.Len:]
	}
	return len(p), nil
}

//go:build linux

package journal

import (
	"bytes"
	"encoding/binary"
	"errors"
	"fmt"
	"slices"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/fsys/internal/view"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	maxInline     = 256 << 10 // of one write's old bytes and sums, in its plan
	maxInlineAll  = 2 << 20   // of all of a plan's
	maxSumsInHand = 64 << 10  // before they go to the entry
)

// A Write is what a plan knows about a write in place.
type Write struct {
	versions
	Entry string `json:",omitempty"` // has the old bytes, and from OldSize on the sums
	Old   []byte `json:",omitempty"` // without an entry: the ranges Saved, joined
}

// A Change is one write to one file, in place.
type Change struct {
	File host.FD // open for reading and writing
	Old  record.Attr
	Content
	Append bool // the bytes go to the file's end, wherever that is by then

	journal    *Journal
	versions   versions
	zeros      []record.Range // blocks that are zeros before and after, and become holes
	entry      host.FD        // None until there is something to put in it
	name       string
	overflow   bool  // the entry is on the export's disk
	sumsStored int64 // bytes of them that are in the entry
	unsaved    error // why the entry lacks something
	whole      bool  // the entry has all of the old version
}

func (c *Change) openEntry() {
	if c.entry == host.None && c.unsaved == nil {
		c.entry, c.name, c.unsaved = c.journal.newEntry(oldSuffix, c.overflow)
	}
}

// Prepare works out what differs, and saves the old bytes. It leaves the file
// alone. Unless it fails, Close must follow.
func (j *Journal) Prepare(c *Change) error {
	c.Keep = min(c.Keep, c.Old.Size)
	if c.Keep == c.Old.Size && len(c.Extents) == 0 { // there is nothing to find room for
		return j.prepare(c, false)
	}
	written := record.Total(c.Extents)
	replaced := min(c.Old.Blocks*512, written+c.Old.Size-c.Keep)
	if c.Append {
		replaced = 0
	}
	return j.Place(replaced+written/sectorSize*8, func(overflow bool) error { return j.prepare(c, overflow) })
}

func (j *Journal) prepare(c *Change, overflow bool) (err error) {
	*c = Change{File: c.File, Old: c.Old, Content: c.Content, Append: c.Append, journal: j, entry: host.None, overflow: overflow}
	defer func() {
		if err != nil {
			c.Close(nil)
		}
	}()
	c.versions = versions{Mode: c.Old.Mode, UID: c.Old.UID, GID: c.Old.GID, MTime: c.Old.MTime, OldSize: c.Old.Size, NewSize: c.Size}
	if c.Size < c.Old.Size { // even a hole that is cut off is read from the entry
		c.openEntry()
	}
	if err := c.compare(); err != nil {
		return err
	}
	err = pieces(c.File.Extents(c.Size, c.Old.Size), func(r record.Range, old []byte) error {
		if c.unsaved != nil {
			return nil
		}
		err := host.Fill(c.File, old, r.Off)
		c.save(r, old)
		return err
	})
	// A change of size alone is atomic as it is, and must work on a full disk.
	if err == nil && c.unsaved != nil && len(c.versions.Dirty) > 0 {
		return fmt.Errorf("saving the old bytes: %w", c.unsaved)
	}
	return err
}

// compare sorts the blocks that the change covers into Dirty and Same.
func (c *Change) compare() error {
	v := &c.versions
	fresh := buffers.Get().(*[record.PieceSize]byte)
	defer buffers.Put(fresh)
	same := xxhash.New()
	covered := c.with(c.File.Extents(c.Keep, min(c.Size, v.OldSize)))
	err := pieces(covered, func(r record.Range, old []byte) error {
		if err := host.Fill(c.File, old, r.Off); err != nil {
			return err
		}
		if err := c.overlay(append(fresh[:0], old...), r.Off); err != nil {
			return err
		}
		var dirty []record.Range
		for _, b := range v.cut(r, blockSize) {
			block := b.In(fresh[:], r.Off)
			if c.Append || !bytes.Equal(block, b.In(old, r.Off)) {
				dirty = record.Extend(dirty, b)
				continue
			}
			v.Same = record.Extend(v.Same, b)
			if b.Len == blockSize && b.End() <= v.OldSize && isZero(block) {
				c.zeros = record.Extend(c.zeros, b)
			}
			_, _ = same.Write(block) // it cannot fail
		}
		for _, d := range dirty {
			v.Dirty = record.Extend(v.Dirty, d)
			for _, sector := range v.cut(d, sectorSize) {
				v.Sums = binary.LittleEndian.AppendUint64(v.Sums, xxhash.Sum64(sector.In(fresh[:], r.Off)))
			}
			if replaced := d.Clip(record.Range{Len: v.OldSize}); replaced.Len > 0 {
				c.save(replaced, replaced.In(old, r.Off))
			}
		}
		if len(v.Sums) >= maxSumsInHand {
			c.storeSums()
		}
		return nil
	})
	v.SameSum = same.Sum64()
	return err
}

func (c *Change) save(r record.Range, old []byte) {
	c.openEntry()
	c.versions.Saved = record.Extend(c.versions.Saved, r)
	if c.unsaved == nil {
		c.unsaved = writeSparse(c.entry, old, r.Off, 0)
	}
}

func (c *Change) storeSums() {
	c.openEntry()
	if c.unsaved == nil {
		_, c.unsaved = c.entry.WriteAt(c.versions.Sums, c.versions.OldSize+c.sumsStored)
	}
	c.sumsStored += int64(len(c.versions.Sums))
	c.versions.Sums = c.versions.Sums[:0]
}

// Differs reports whether the new bytes are other than the old.
func (c *Change) Differs() bool { return len(c.versions.Dirty) > 0 || c.Size != c.Old.Size }

// Dirty returns the ranges that Apply writes.
func (c *Change) Dirty() []record.Range { return c.versions.Dirty }

// describe returns what a plan must know. It has the old bytes themselves if
// they fit in room, and otherwise names the entry, which must then be synced.
func (c *Change) describe(room int64) (*Write, error) {
	v := &c.versions
	if len(v.Dirty) == 0 {
		return &Write{versions: versions{OldSize: v.OldSize, NewSize: v.NewSize}}, nil
	}
	if c.sumsStored > 0 || record.Total(v.Saved)+int64(len(v.Sums)) > room {
		c.storeSums()
		return &Write{versions: *v, Entry: c.name}, c.unsaved
	}
	w := &Write{versions: *v}
	err := pieces(v.Saved, func(r record.Range, buf []byte) error {
		err := host.Fill(c.entry, buf, r.Off)
		w.Old = append(w.Old, buf...)
		return err
	})
	return w, err
}

// syncEntries makes the entries of changes durable.
func (j *Journal) syncEntries(changes []*Change) error {
	if len(changes) == 0 {
		return nil
	}
	dir, err := host.OpenPath(j.Dir, unix.O_RDONLY|unix.O_DIRECTORY)
	if err != nil {
		return err
	}
	defer dir.Close()
	a, err := j.Tree.Stat(dir)
	if err != nil {
		return err
	}
	set := j.Tree.NewSyncSet(a.ID)
	set.Near(dir)
	set.Changed(dir)
	for _, c := range changes {
		if !c.overflow {
			set.Wrote(c.entry, record.Total(c.versions.Saved))
		} else if err := errors.Join(c.entry.Sync(), j.Sync()); err != nil {
			return err
		}
	}
	return set.Sync()
}

// Apply writes the file, once the change's plan is durable. If it fails,
// RollBack must follow. If old bytes were replaced, the caller gets them.
func (c *Change) Apply() (*view.Undo, error) {
	if err := c.write(); err != nil {
		return nil, err
	}
	v := &c.versions
	if len(v.Saved) == 0 && c.Size >= v.OldSize {
		return nil, nil
	}
	u := &view.Undo{Old: c.Old, Ranges: slices.Clone(v.Saved), Data: host.None}
	u.Ranges = slices.DeleteFunc(u.Ranges, func(r record.Range) bool { return r.Off >= c.Size })
	u.Ranges = record.Extend(u.Ranges, record.Range{Off: c.Size, Len: v.OldSize - c.Size}) // with its holes
	if c.unsaved == nil {
		u.Data, _ = c.entry.Dup() // None on failure
	}
	return u, nil
}

func (c *Change) write() error {
	err := pieces(c.versions.Dirty, func(r record.Range, buf []byte) error {
		if err := c.overlay(buf, r.Off); err != nil { // Dirty has no kept bytes
			return err
		}
		if c.Append {
			return c.File.Append(buf)
		}
		return writeSparse(c.File, buf, r.Off, c.Old.Size)
	})
	if err != nil || c.Append {
		return err
	}
	for _, r := range c.zeros {
		if c.File.NextData(r.Off, r.End()) < r.End() {
			_ = c.File.Zero(r) // the bytes are right either way
		}
	}
	size, _, err := c.File.Usage()
	if err != nil || size >= c.Size && c.Size >= c.Old.Size { // what a program has appended meanwhile stays
		return err
	}
	return c.File.Truncate(c.Size)
}

// RollBack durably puts back the old version, with the attributes was.
func (c *Change) RollBack(was *record.Attr) error {
	v := c.versions
	if size, _, err := c.File.Usage(); err == nil && size == v.OldSize && len(v.Dirty) == 0 {
		return nil
	}
	if c.unsaved != nil {
		return c.unsaved
	}
	v.Mode = was.Mode
	v.UID = was.UID
	v.GID = was.GID
	v.MTime = was.MTime
	return errors.Join(c.journal.restore(c.File, c.entry, &v), c.File.Sync())
}

// Complete follows Apply. If the entry lacks little of the old version, it
// copies that in from the file, where it still is. Otherwise it fills up the
// blocks that it has, so that its holes tell what it lacks.
func (c *Change) Complete() {
	v := &c.versions
	if c.unsaved != nil || c.overflow || len(v.Saved) == 0 {
		return
	}
	rest := record.Without(record.Range{Len: v.OldSize}, v.Saved)
	missing := record.Total(rest)
	whole := missing <= max(record.PieceSize, v.OldSize-missing)
	if !whole {
		rest = partBlocks(rest, v.OldSize)
	}
	err := pieces(rest, func(r record.Range, buf []byte) error {
		if err := host.Fill(c.File, buf, r.Off); err != nil {
			return err
		}
		return writeSparse(c.entry, buf, r.Off, 0)
	})
	c.whole = whole && err == nil
}

// partBlocks returns the ends of ranges that share a block with other bytes of a file of that size.
func partBlocks(ranges []record.Range, size int64) (ends []record.Range) {
	for _, r := range ranges {
		ends = record.Extend(ends, r.Clip(record.Range{Off: r.Off, Len: -r.Off & (blockSize - 1)}))
		if r.End() < size {
			ends = record.Extend(ends, r.Clip(record.Range{Off: r.End() &^ (blockSize - 1), Len: blockSize}))
		}
	}
	return ends
}

// Close retires the entry, which no plan that lacks an outcome may name. If keep
// is not nil, it is first offered the file of old bytes, which it may move away;
// whole tells if that is the entire old version.
func (c *Change) Close(keep func(path string, whole bool)) {
	if c.entry == host.None {
		return
	}
	defer c.entry.CloseSoon()
	isWorthKeeping := c.unsaved == nil && !c.overflow && len(c.versions.Saved) > 0
	if keep != nil && isWorthKeeping && c.entry.Truncate(c.versions.OldSize) == nil {
		keep(c.journal.Path(c.name), c.whole)
	}
	_ = c.journal.Remove(c.name) // if it stays, the next start removes it
}

// Abandon is Close for a change whose plan is left for the next start.
func (c *Change) Abandon() { c.entry.Close() }

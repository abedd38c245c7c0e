//go:build linux

package store

import (
	"io"
	"os"

	"github.com/lbfs9p/lbfs/chunkdb"
	"github.com/lbfs9p/lbfs/cli9p/internal/draft"
	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A Commit is drafts that the server has applied.
type Commit struct {
	Drafts *draft.Merged
	Now    *record.Attr
	Path   string
}

// Fold makes the copy of the version that a commit has produced, at a cost that
// follows the commit and not the file. base is the copy of the version that it
// was applied to, or nil. What cannot be worked out is left to be fetched.
//
// The drafts must only be discarded afterwards.
func (s *Store) Fold(base *Blob, c Commit) {
	if c.Drafts.Keep == 0 {
		s.adopt(c)
	} else if base != nil {
		base.patch(c)
	}
}

// adopt makes a copy of a version that the drafts have all of. One that has a file of its own lends that.
func (s *Store) adopt(c Commit) {
	if c.Now.Size == 0 || c.Now.Size > s.limit {
		return
	}
	b := s.Get(c.Now, c.Path)
	defer b.Release()
	own := c.Drafts.OwnFile()
	b.mu.Lock()
	b.opening.Lock()
	// A link, since the log must find the draft's file until its entry has gone.
	linked := own != nil && b.file == nil && b.present == 0 && own.Truncate(c.Now.Size) == nil && os.Link(own.Path(), b.fileName()) == nil
	b.opening.Unlock()
	chunks := b.survey(c.Drafts, linked)
	b.mu.Unlock()
	if linked {
		c.Drafts.Stack[0].Uncharge()
	}
	b.changed(chunks)
}

// survey sums and cuts the drafts, and unless b's file is theirs, copies them. b.mu is held.
func (b *Blob) survey(d *draft.Merged, linked bool) (chunks []chunkdb.Chunk) {
	file, err := b.open()
	if err != nil {
		return nil
	}
	var source io.ReaderAt = d
	if linked {
		source = file
	}
	var written []record.Range
	for _, e := range d.Extents {
		written = record.Extend(written, Align(e, b.Size))
	}
	for _, hole := range record.Without(record.Range{Len: b.Size}, written) {
		for off := hole.Off; off < hole.End(); off += BlockSize {
			b.set(record.Range{Off: off}, zero)
		}
	}
	buf, giveBack := transfer.Borrow(min(b.Size, transfer.SegmentSize+chunkdb.MaxSize))
	defer giveBack()
	var cutTo int64
	for _, r := range record.Cut(written, transfer.SegmentSize) {
		// The last chunk of the piece before was cut short, so it is read again.
		from := r.Off
		if n := len(chunks) - 1; n >= 0 && cutTo == r.Off {
			from, chunks = chunks[n].Off, chunks[:n]
		}
		data := buf[:r.End()-from]
		if _, err := source.ReadAt(data, from); err != nil {
			return chunks
		}
		if linked {
			b.sumInPlace(file, r.In(data, from), r.Off)
		} else if b.write(r.In(data, from), r.Off) != nil {
			return chunks
		}
		if more := cut(data, from); more != nil {
			chunks, cutTo = append(chunks, more...), r.End()
		}
	}
	return chunks
}

// sumInPlace is write for blocks that are in b's file already. b.mu is held.
func (b *Blob) sumInPlace(file *os.File, data []byte, off int64) {
	r := record.Range{Off: off, Len: int64(len(data))}
	var zeroed []record.Range
	for _, k := range blocks(r) {
		state := sumOf(k.In(data, off))
		b.set(k, state)
		if state == zero {
			zeroed = record.Extend(zeroed, k)
		}
	}
	punch(file, zeroed...)
	b.noteFilled(r)
}

// patch moves b on to the new version.
func (b *Blob) patch(c Commit) {
	b.mu.Lock()
	b.era++
	size, keep := c.Now.Size, min(c.Drafts.Keep, b.Size)
	var touched []record.Range
	for _, e := range c.Drafts.Extents {
		touched = append(touched, Align(e, size))
	}
	// The block in which the kept bytes end is put together before the old ones go.
	seam := Align(record.Range{Off: keep}, size)
	seamData := make([]byte, seam.Len)
	_, seamKnown := b.read(seamData[:keep-min(keep, seam.Off)], seam.Off)
	b.sums.each(keep-keep%BlockSize, func(off int64, _ sum) {
		b.set(record.Range{Off: off, Len: min(BlockSize, b.Size-off)}, absent)
	})
	b.s.mu.Lock()
	b.Size = size
	b.s.name(b, c.Now.Stamp(), c.Path)
	b.s.mu.Unlock()
	if file, err := b.open(); err == nil {
		_ = file.Truncate(keep - keep%BlockSize) // only to free space
	}
	if seam.Len > 0 && seamKnown {
		_ = b.write(seamData, seam.Off) // if it fails, the block stays absent
	}
	for off := max(keep, seam.End()); off < size && size-keep <= 1<<36; off += BlockSize {
		b.set(record.Range{Off: off}, zero)
	}
	var chunks []chunkdb.Chunk
	for _, r := range record.Cut(record.Union(touched), record.PieceSize) {
		chunks = append(chunks, b.overlay(r, c)...)
	}
	b.mu.Unlock()
	b.changed(chunks)
}

// overlay writes the draft's bytes into the blocks r. b.mu is held.
func (b *Blob) overlay(r record.Range, c Commit) (chunks []chunkdb.Chunk) {
	buf, giveBack := transfer.Borrow(r.Len)
	defer giveBack()
	var known []record.Range
	for _, k := range blocks(r) {
		data := k.In(buf, r.Off)
		parts := record.Overlap(k, c.Drafts.Extents)
		ok := record.Total(parts) == k.Len
		if !ok {
			_, ok = b.read(data, k.Off)
		}
		for _, p := range parts {
			if _, err := c.Drafts.ReadAt(p.In(data, k.Off), p.Off); err != nil {
				ok = false
			}
		}
		if ok {
			known = record.Extend(known, k)
		} else if b.sums.get(k.Off) != absent {
			b.forget(k)
		}
	}
	for _, k := range known {
		if b.write(k.In(buf, r.Off), k.Off) != nil {
			b.forget(k)
		} else if k.Len > 2*BlockSize {
			chunks = append(chunks, cut(k.In(buf, r.Off), k.Off)...)
		}
	}
	return chunks
}

//go:build linux

package draft

import (
	"slices"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A Stack is drafts of one file, each lying over those before it.
type Stack []*Draft

// SizeOver returns the file's size with the drafts, given that without them.
func (s Stack) SizeOver(below int64) int64 {
	for _, d := range s {
		below = d.SizeOver(below)
	}
	return below
}

// KeepOf returns how many of the bytes below the drafts can show through them.
func (s Stack) KeepOf(below int64) int64 {
	for _, d := range s {
		below = d.KeepOf(below)
	}
	return below
}

// Read fills p, which starts at off, with what the drafts make of a file that is
// below bytes long. It returns the ranges in which that file shows through.
func (s Stack) Read(p []byte, off, below int64) (rest []record.Range, err error) {
	sizes := make([]int64, len(s)) // under each
	for i, d := range s {
		sizes[i] = below
		below = d.SizeOver(below)
	}
	rest = record.Extend(nil, record.Range{Off: off, Len: int64(len(p))})
	for i, d := range slices.Backward(s) {
		if len(rest) == 0 {
			break
		}
		if rest, err = d.overlay(p, off, rest, sizes[i]); err != nil {
			return nil, err
		}
	}
	return rest, nil
}

// overlay fills what d decides of ranges in p, which starts at off, and returns the rest.
func (d *Draft) overlay(p []byte, off int64, ranges []record.Range, below int64) (rest []record.Range, _ error) {
	var shift int64
	if d.Append {
		shift = below
	}
	kept := record.Range{Len: d.KeepOf(below)}
	for _, r := range ranges {
		r.Off -= shift
		for _, part := range record.Overlap(r, d.Extents) {
			if _, err := d.ReadAt(part.In(p, off-shift), part.Off); err != nil {
				return nil, err
			}
		}
		for _, part := range record.Without(r, d.Extents) {
			part.Off += shift
			rest = record.Extend(rest, part.Clip(kept))
			if zeros := part.Clip(record.Range{Off: kept.Len, Len: MaxSize}); zeros.Len > 0 {
				clear(zeros.In(p, off))
			}
		}
	}
	return rest, nil
}

// A Merged is a Stack seen as one draft.
type Merged struct {
	Shape
	Stack Stack
	below int64
}

// Merge returns what the drafts together do to a file that is below bytes long.
// Appends become writes at its end.
func (s Stack) Merge(below int64) *Merged {
	m := &Merged{Shape: Shape{Keep: s.KeepOf(below)}, Stack: s, below: below}
	size := below
	for _, d := range s {
		if d.Resized {
			m.Resized = true
			m.Extents = record.Overlap(record.Range{Len: d.Keep}, record.Union(m.Extents))
		}
		for _, e := range d.Extents {
			if d.Append {
				e.Off += size
			}
			m.Extents = append(m.Extents, e)
		}
		size = d.SizeOver(size)
	}
	m.Extents = record.Union(m.Extents)
	m.Size = size
	return m
}

// ReadAt reads the merged draft. Where the file below shows through, it gives zeros.
func (m *Merged) ReadAt(p []byte, off int64) (int, error) {
	rest, err := m.Stack.Read(p, off, m.below)
	if err != nil {
		return 0, err
	}
	for _, r := range rest {
		clear(r.In(p, off))
	}
	return len(p), nil
}

// Copy returns one sealed draft that does what m does to an empty file.
func (a *Area) Copy(m *Merged) (*Draft, error) {
	d := a.NewDraft()
	err := d.Resize(0, m.Size)
	buf := make([]byte, maxPacked)
	for _, r := range record.Cut(m.Extents, maxPacked) {
		if err == nil {
			_, err = m.ReadAt(buf[:r.Len], r.Off)
		}
		if err == nil {
			_, err = d.Write(buf[:r.Len], r.Off)
		}
	}
	if err != nil {
		d.Discard()
		return nil, err
	}
	d.Seal()
	return d, nil
}

// OwnFile returns the file that has all of the bytes at their offsets, or nil.
func (m *Merged) OwnFile() *File {
	if len(m.Stack) != 1 || m.Stack[0].Append && m.below > 0 {
		return nil
	}
	return m.Stack[0].OwnFile()
}

//go:build linux

package draft

import (
	"github.com/cespare/xxhash/v2"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A Location says where in the cache folder a sealed draft's bytes are.
type Location struct {
	File     string // from the cache folder; empty if they are in memory
	PackedAt int64  // -1 if they are at their offsets
	Sum      uint64 // their xxhash64
}

// Location returns where the bytes are.
func (d *Draft) Location() Location {
	d.mu.RLock()
	defer d.mu.RUnlock()
	if d.file == nil {
		return Location{Sum: d.sum}
	}
	return Location{d.file.name, d.packedAt, d.sum}
}

// Restore returns a sealed draft that an earlier process left.
func (a *Area) Restore(shape Shape, at Location) *Draft {
	d := &Draft{Shape: shape, area: a, sum: at.Sum, packedAt: at.PackedAt}
	d.setExtents(shape.Extents, record.Total(shape.Extents))
	if at.File != "" {
		d.file = a.Open(at.File)
	}
	return d
}

// Check is Verify for a draft that has not been restored.
func (a *Area) Check(shape Shape, at Location) error {
	d := Draft{Shape: shape, area: a, sum: at.Sum, packedAt: at.PackedAt, bytes: record.Total(shape.Extents)}
	d.file = &File{area: a, name: at.File}
	return d.Verify()
}

// InMemory returns the packed bytes of a sealed draft, or nil if they are in a file.
func (d *Draft) InMemory() []byte {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return d.memory
}

// StoredIn says that the bytes from InMemory have been written to a file, at an offset.
func (d *Draft) StoredIn(f *File, at int64) {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.moveTo(f.hold(), at)
}

// OwnFile returns the file that has the bytes at their offsets, or nil if they are packed.
func (d *Draft) OwnFile() *File {
	d.mu.RLock()
	defer d.mu.RUnlock()
	if d.packedAt >= 0 {
		return nil
	}
	return d.file
}

// Spill gives the draft a file of its own, unless it has one.
func (d *Draft) Spill() error {
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.file != nil && d.packedAt < 0 {
		return nil
	}
	f, err := d.area.Create(".data")
	if err != nil {
		return err
	}
	rolling := xxhash.New()
	for _, e := range d.Extents {
		data := make([]byte, e.Len)
		if _, err = d.readAt(data, e.Off); err == nil {
			_, err = f.WriteAt(data, e.Off)
		}
		if err != nil {
			f.Release()
			return err
		}
		_, _ = rolling.Write(data) // it cannot fail
	}
	d.rolling = rolling
	d.moveTo(f, -1)
	return nil
}

// moveTo takes over a reference to f, which may be nil. d.mu is held.
func (d *Draft) moveTo(f *File, packedAt int64) {
	d.area.memory.Add(-int64(len(d.memory)))
	d.memory = nil
	if d.file != nil {
		d.file.Release()
	}
	d.file = f
	d.packedAt = packedAt
}

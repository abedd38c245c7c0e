//go:build linux

package journal

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/fsys/internal/once"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A header ends an entry that needs no plan: one that OpenOwned makes, or any of
// format 1, whose sums are of whole blocks. It is JSON, and is followed by its
// length and xxhash64, each as 8 little-endian bytes.
type header struct {
	Export record.ID // its root
	Path   []byte    // from there
	ID     record.ID
	Once   once.Key
	Base   record.Stamp // the client's name for the old version, if it knew that one
	versions
	ModeOnly bool // only Mode is to be put back
}

func (h *header) encode() []byte {
	b, _ := json.Marshal(h) // it has only numbers and lists
	sum := xxhash.Sum64(b)
	b = binary.LittleEndian.AppendUint64(b, uint64(len(b)))
	return binary.LittleEndian.AppendUint64(b, sum)
}

// readHeader returns nil if the entry has none that is whole.
func readHeader(entry host.FD) (*header, error) {
	var tail [16]byte
	size, _, err := entry.Usage()
	size -= int64(len(tail))
	if err != nil || size < 0 {
		return nil, err
	}
	if _, err := entry.ReadAt(tail[:], size); err != nil {
		return nil, err
	}
	n := binary.LittleEndian.Uint64(tail[:])
	if n > uint64(size) {
		return nil, nil
	}
	b := make([]byte, n)
	if _, err := entry.ReadAt(b, size-int64(n)); err != nil {
		return nil, err
	}
	if xxhash.Sum64(b) != binary.LittleEndian.Uint64(tail[8:]) {
		return nil, nil
	}
	var h header
	if err := json.Unmarshal(b, &h); err != nil {
		return nil, fmt.Errorf("its header is whole, but cannot be read: %w", err)
	}
	return &h, nil
}

// undoEntry undoes what an entry with a header describes, unless that is logged as done.
func (j *Journal) undoEntry(name string, rescue Rescuer) error {
	entry, err := j.Open(name, unix.O_RDONLY)
	if err != nil {
		return err
	}
	defer entry.Close()
	h, err := readHeader(entry)
	if h == nil || j.Once.IsDone(h.Once) { // without a header, the file was not touched
		return err
	}
	// The file may be here even so, as when the folder above its export is served.
	foreign := h.Export != j.Root
	path := string(h.Path)
	fd, a, err := j.Tree.Find(j.Tree.Root, path, h.ID)
	if errors.Is(err, unix.ESTALE) {
		if moved, ok := j.search(map[record.ID]bool{h.ID: true})[h.ID]; ok {
			fd, a, err = j.Tree.Find(j.Tree.Root, moved, h.ID)
		}
	}
	switch {
	case errors.Is(err, unix.ESTALE) && foreign:
		return errOtherExport
	case errors.Is(err, unix.ESTALE): // it has been removed
		return nil
	case err != nil:
		return err
	}
	defer fd.Close()
	if h.ModeOnly {
		if a.Mode != h.Mode|0o600 {
			return nil
		}
		return fd.Chmod(h.Mode)
	}
	file, err := j.openToUndo(fd, path, &a)
	if err != nil {
		return err
	}
	defer file.Close()
	found, err := h.examine(file, a.Size, entry, bytes.NewReader(h.Sums), blockSize)
	switch {
	case err != nil:
		return err
	case !found.ours && foreign && a.ID.Gen == 0: // a number alone may be another file's
		return errOtherExport
	case !found.ours:
		return j.leave(path, entry, &h.versions, rescue)
	}
	j.Log.Info("undoing an interrupted commit", "path", path)
	if err := errors.Join(j.restore(file, entry, &h.versions), file.Sync()); err != nil {
		return err
	}
	now, err := j.Tree.Stat(file)
	if err == nil {
		j.Once.Settle(h.Once, once.Outcome{Phase: once.Undone, Before: h.Base, After: now.Stamp()})
	}
	return err
}

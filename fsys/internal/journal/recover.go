//go:build linux

package journal

import (
	"bytes"
	"encoding/binary"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"slices"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/fsys/internal/state"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

var errOtherExport = errors.New("the entry is for another export")

// Recover undoes each commit that was under way when the server stopped,
// unless it is logged as done. If someone has changed the file
// since, it is left alone and rescue is given its path and the saved bytes.
// An entry for another export is kept until its file is served again.
func (j *Journal) Recover(rescue func(path string, saved Content) error) error {
	names, err := os.ReadDir(j.Dir)
	if err != nil || len(names) == 0 {
		return err
	}
	for _, e := range names {
		name := filepath.Join(j.Dir, e.Name())
		if err := j.replay(name, rescue); errors.Is(err, errOtherExport) {
			j.Log.Error("an interrupted commit is for another folder than the one being served; is its file system mounted?", "entry", name)
			continue
		} else if err != nil {
			return fmt.Errorf("undoing the interrupted commit %s: %w", name, err)
		}
		if err := os.Remove(name); err != nil {
			return err
		}
	}
	return state.Sync(j.Dir)
}

func (j *Journal) replay(name string, rescue func(string, Content) error) error {
	entry, err := host.OpenPath(name, unix.O_RDONLY)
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
		fd, a, err = j.search(h.ID)
	}
	if errors.Is(err, unix.ESTALE) && foreign {
		return errOtherExport
	} else if errors.Is(err, unix.ESTALE) { // it has been removed
		return nil
	} else if err != nil {
		return err
	}
	defer fd.Close()
	if h.ModeOnly {
		return fd.Chmod(h.Mode)
	}
	file, err := fd.Open(unix.O_RDWR)
	if errors.Is(err, unix.EACCES) {
		file, err = j.OpenOwned(fd, path, &a)
	}
	if err != nil {
		return fmt.Errorf("%s: %w", path, err)
	}
	defer file.Close()
	if ours, err := isOurs(file, entry, h, a.Size); err != nil {
		return err
	} else if !ours && foreign && a.ID.Gen == 0 { // a number alone may be another file's
		return errOtherExport
	} else if !ours {
		j.Log.Warn("a file was changed after a commit to it was interrupted, and is left as it is", "path", path)
		if len(h.Saved) == 0 {
			return nil
		}
		return rescue(path, Content{Size: h.OldSize, Extents: h.Saved, Data: entry})
	}
	j.Log.Info("undoing an interrupted commit", "path", path)
	now, err := j.restore(file, entry, h)
	if err == nil {
		j.Once.Undo(h.Once, h.Base, now)
	}
	return err
}

func readHeader(entry host.FD) (*header, error) {
	var tail [16]byte
	size, _, err := entry.Usage()
	if size -= int64(len(tail)); err != nil || size < 0 {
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

// search looks through the whole tree for a file that has been renamed.
func (j *Journal) search(id record.ID) (fd host.FD, a record.Attr, err error) {
	err = unix.ESTALE
	root := j.Tree.Root.Proc() + "/"
	_ = filepath.WalkDir(root, func(name string, e fs.DirEntry, unreadable error) error {
		if unreadable == nil && e.Type().IsRegular() {
			if f, attr, err1 := j.Tree.Find(j.Tree.Root, name[len(root):], id); err1 == nil {
				fd, a, err = f, attr, nil
				return filepath.SkipAll
			}
		}
		return nil
	})
	return fd, a, err
}

// isOurs reports whether the file is in a state that the commit could have
// left: each block that it writes or cuts off is old, new, or not yet on the
// disk, and the rest of what it covers is as it was.
func isOurs(file, entry host.FD, h *header, size int64) (bool, error) {
	ours := size >= min(h.OldSize, h.NewSize) && size <= max(h.OldSize, h.NewSize)
	sums, old := h.Sums, make([]byte, record.PieceSize)
	cut := record.Overlap(record.Range{Off: h.NewSize, Len: max(0, h.OldSize-h.NewSize)}, h.Saved)
	err := pieces(slices.Concat(h.Dirty, cut), func(r record.Range, now []byte) error {
		kept := r.Clip(record.Range{Len: h.OldSize}).Len
		clear(old[kept:r.Len])
		if err := errors.Join(host.Fill(file, now, r.Off), host.Fill(entry, old[:kept], r.Off)); err != nil {
			return err
		}
		for _, b := range h.blocks(r) {
			block := b.In(now, r.Off)
			isNew := len(sums) >= 8 && xxhash.Sum64(block) == binary.LittleEndian.Uint64(sums)
			ours = ours && (isNew || isZero(block) || bytes.Equal(block, b.In(old, r.Off)))
			sums = sums[min(8, len(sums)):]
		}
		return nil
	})
	if err != nil {
		return false, err
	}
	same := xxhash.New()
	err = pieces(h.Same, func(r record.Range, now []byte) error {
		err := host.Fill(file, now, r.Off)
		_, _ = same.Write(now) // it cannot fail
		return err
	})
	return ours && same.Sum64() == h.SameSum, err
}

// restore puts the old version back, and returns the stamp that it now has.
// It can be cut short and run again.
func (j *Journal) restore(file, entry host.FD, h *header) (record.Stamp, error) {
	if err := file.Truncate(h.OldSize); err != nil {
		return 0, err
	}
	err := pieces(h.Saved, func(r record.Range, buf []byte) error {
		if err := host.Fill(entry, buf, r.Off); err != nil {
			return err
		}
		return writeSparse(file, buf, r.Off, h.OldSize)
	})
	if err != nil {
		return 0, err
	}
	// These fail only for a file of another owner, whose attributes the commit could not set either.
	_ = j.Tree.Set(file, h.Mode, record.Set{HasUID: true, HasGID: true, UID: h.UID, GID: h.GID})
	_ = j.Tree.Set(file, h.Mode, record.Set{HasMode: true, HasMTime: true, Mode: h.Mode, MTime: h.MTime})
	now, err := j.Tree.Stat(file)
	return now.Stamp(), errors.Join(err, file.Sync())
}

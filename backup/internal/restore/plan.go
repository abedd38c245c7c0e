//go:build linux

package restore

import (
	"bytes"
	"cmp"
	"errors"
	"io"
	"slices"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/backup/internal/disk"
	"github.com/lbfs9p/lbfs/backup/internal/secret"
	"github.com/lbfs9p/lbfs/backup/internal/tree"
	"github.com/lbfs9p/lbfs/chunkdb"
)

// plan restores a file as far as it can without its packs, and adds the rest to
// the batch. No other goroutine knows the file yet, so its mu is not needed.
func (t *restorer) plan(f *file, dir int) {
	var there *unix.Stat_t
	if !f.dir.fresh {
		there = new(unix.Stat_t)
		if err := unix.Fstatat(dir, f.entry.Name, there, unix.AT_SYMLINK_NOFOLLOW); errors.Is(err, unix.ENOENT) {
			there = nil
		} else if err != nil {
			t.giveUp(f, dir, err)
			return
		}
	}
	f.replaces = there != nil
	if there == nil || t.options.Overwrite {
		t.unlock(f.dir, dir)
	}
	plan := t.planNode
	if f.entry.Type() == tree.File {
		plan = t.planRegular
	}
	if err := plan(f, dir, there); err != nil {
		t.giveUp(f, dir, err)
	}
	if t.batch.full() {
		t.fetchBatch()
	}
}

func (t *restorer) leave(f *file) {
	f.settled = true
	f.right = true
	t.tally(func(r *Result) { r.Unchanged++ })
}

func (t *restorer) planNode(f *file, dir int, there *unix.Stat_t) error {
	if there == nil || t.options.Overwrite {
		return t.makeNode(f, dir)
	}
	target := make([]byte, unix.PathMax)
	n, _ := unix.Readlinkat(dir, f.entry.Name, target)
	if tree.TypeOf(there.Mode) != f.entry.Type() || there.Rdev != f.entry.Rdev || string(target[:max(n, 0)]) != f.entry.Target {
		return errKept
	}
	t.leave(f)
	return nil
}

func (t *restorer) planRegular(f *file, dir int, there *unix.Stat_t) error {
	pieces, err := t.source.Pieces(t.ctx, f.entry.Content)
	if err != nil {
		return err
	}
	f.entry.Content.Pieces = nil
	f.sparse = slices.ContainsFunc(pieces, tree.Piece.IsHole)

	old := disk.FD(-1)
	if there != nil && tree.TypeOf(there.Mode) == tree.File {
		if fd, err := openAt(dir, f.entry.Name, unix.O_RDONLY|unix.O_NONBLOCK); err == nil {
			defer unix.Close(fd)
			old = disk.FD(fd)
		}
	}
	// Setting attributes in place would reach its other names, which may be anywhere.
	canStay := old >= 0 && there.Size == f.entry.Content.Size && (there.Nlink == 1 || !t.options.Overwrite)
	if canStay && t.holds(old, pieces) {
		t.leave(f)
		if t.options.Overwrite {
			if err := t.setAttributes(openFile(old), &f.entry); err != nil {
				t.problem(f.dir, f.entry.Name, err)
			}
		}
		return nil
	}
	if there != nil && !t.options.Overwrite {
		return errKept
	}

	needs := needsOf(f, pieces)
	if old < 0 && len(needs) > 0 {
		t.batch.add(f, needs)
		return nil
	}
	temp, err := f.openTemp(dir)
	if err != nil {
		return err
	}
	defer unix.Close(int(temp))
	if old >= 0 {
		needs, err = t.reuse(old, there.Size, temp, needs)
		if err != nil {
			return err
		}
	}
	if len(needs) == 0 {
		return t.finish(f, dir, temp)
	}
	t.batch.add(f, needs)
	return nil
}

func needsOf(f *file, pieces []tree.Piece) []need {
	needs := make([]need, 0, len(pieces))
	var off int64
	for _, piece := range pieces {
		if !piece.IsHole() {
			needs = append(needs, need{file: f, id: piece.ID, off: off})
		}
		off += piece.Len
	}
	return needs
}

var chunkBuffers = sync.Pool{New: func() any { return new([chunkdb.MaxSize]byte) }}

// holds reports whether a file of the right size has these contents. It goes
// by the bytes, and not by the file's time.
func (t *restorer) holds(fd disk.FD, pieces []tree.Piece) bool {
	buf := chunkBuffers.Get().(*[chunkdb.MaxSize]byte)
	defer chunkBuffers.Put(buf)
	var off int64
	for _, piece := range pieces {
		if piece.IsHole() {
			if !isZeros(fd, off, off+piece.Len, buf[:]) {
				return false
			}
		} else if _, err := fd.ReadAt(buf[:piece.Len], off); err != nil || t.repo.Keys.Name(buf[:piece.Len]) != piece.ID {
			return false
		}
		if t.ctx.Err() != nil {
			return false
		}
		off += piece.Len
	}
	return true
}

func isZeros(fd disk.FD, from, to int64, buf []byte) bool {
	for start, end := range fd.Extents(from, to) {
		for at := start; at < end; at += int64(len(buf)) {
			part := buf[:min(int64(len(buf)), end-at)]
			if _, err := fd.ReadAt(part, at); err != nil || bytes.Count(part, []byte{0}) != len(part) {
				return false
			}
		}
	}
	return true
}

// reuse copies the chunks that the old file has, wherever in it, and returns the other needs.
func (t *restorer) reuse(old disk.FD, size int64, temp disk.FD, needs []need) ([]need, error) {
	offsets := map[secret.ChunkID][]int64{}
	for _, n := range needs {
		offsets[n.id] = append(offsets[n.id], n.off)
	}
	var reused int64
	var writeErr error
	for start, end := range old.Extents(0, size) {
		// What cannot be read from the old file is fetched.
		_ = chunkdb.Scan(t.ctx, io.NewSectionReader(old, start, end-start), start, func(_ chunkdb.Chunk, chunk []byte) error {
			id := t.repo.Keys.Name(chunk)
			for _, off := range offsets[id] {
				writeErr = cmp.Or(writeErr, temp.WriteAll(chunk, off))
				reused += int64(len(chunk))
			}
			delete(offsets, id)
			return writeErr
		})
	}
	t.tally(func(r *Result) {
		r.Bytes += reused
		r.Reused += reused
	})
	return slices.DeleteFunc(needs, func(n need) bool { return offsets[n.id] == nil }), writeErr
}

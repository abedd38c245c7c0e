//go:build linux

package calls

// A rename that yields is a save by way of a temporary file, which must not
// replace a version that its client has not seen.

import (
	"bytes"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

var errVictimGone = &record.Error{Errno: linux.ENOLINK, Text: "the file to be replaced is no longer there"}

// yield settles such a rename between two regular files, and reports whether it has.
// If they are equal, the rename is to be made, and loses nothing.
func (r *round) yield(t *task, mover *subject, from, to entry) (settled bool, _ error) {
	ours, size, err := r.openEntry(from)
	if err != nil {
		return false, err
	}
	defer ours.Close()
	if theirs, theirSize, err := r.openEntry(to); err == nil {
		defer theirs.Close()
		if size == theirSize && haveSameBytes(ours, theirs, size) {
			return false, nil
		}
	}
	id, err := r.keepConflict(to.core().Path, size, func(fd host.FD) error { return fd.CopyFrom(ours, size) })
	if err != nil {
		return false, err
	}
	r.note(record.Outcome{Step: t.index, Conflict: id, SetAside: true, Astray: true})
	r.amended = true
	if err := r.syncAmendments(); err != nil {
		return false, err
	}
	if err := r.Remove(from.core(), false); err != nil {
		return false, err
	}
	r.changed(from)
	r.touched[from] = record.ID{}
	r.displaced(mover, from)
	return true, nil
}

func (r *round) openEntry(e entry) (_ host.FD, size int64, _ error) {
	held, a, err := r.findEntry(e)
	if err != nil {
		return host.None, 0, err
	}
	defer held.Close()
	fd, err := held.Peek()
	return fd, a.Size, err
}

func haveSameBytes(a, b host.FD, size int64) bool {
	const piece = 64 << 10
	var ours, theirs [piece]byte
	for off := int64(0); off < size; off += piece {
		if host.Fill(a, ours[:], off) != nil || host.Fill(b, theirs[:], off) != nil || !bytes.Equal(ours[:], theirs[:]) {
			return false
		}
	}
	return true
}

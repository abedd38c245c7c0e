//go:build linux

package state

import (
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
)

// WithinShare reports whether a key may come to hold so much of something, if
// that leaves so much for all. It may have three quarters of what the others have not taken.
func WithinShare(held, left int64) bool { return held/3 <= left }

// Free returns the bytes that the part's files could yet take, in the overflow too.
func (p Part) Free() int64 {
	dir, _ := host.OpenPath(p.Dir, unix.O_PATH) // if it fails, Free takes the disk to be endless
	defer dir.Close()
	free, _ := dir.Free()
	if p.Overflow.Usable() {
		elsewhere, _ := p.Overflow.root.Free()
		free += elsewhere
	}
	return free
}

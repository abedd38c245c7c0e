//go:build linux || darwin || freebsd

package local

import (
	"errors"
	"os"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// maxExtents keeps a commit well within one message.
const maxExtents = 1 << 15

// Extents returns ranges outside which f's first size bytes are holes.
func Extents(f *os.File, size int64) (extents []record.Range) {
	for at := int64(0); at < size; {
		data, err := f.Seek(at, unix.SEEK_DATA)
		if errors.Is(err, unix.ENXIO) || err == nil && data >= size {
			break
		}
		hole, err2 := f.Seek(data, unix.SEEK_HOLE)
		if err != nil || err2 != nil || data < at || hole <= data || len(extents) == maxExtents {
			data, hole = at, size
		}
		at = min(hole, size)
		extents = record.Extend(extents, record.Range{Off: data, Len: at - data})
	}
	return extents
}

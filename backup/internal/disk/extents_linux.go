package disk

import (
	"errors"
	"iter"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/internal/rawfd"
)

// An FD is an open file, without the costs of an os.File.
type FD int

// ReadAt implements io.ReaderAt.
func (fd FD) ReadAt(b []byte, off int64) (int, error) { return rawfd.ReadAt(int(fd), b, off) }

// WriteAll writes all of b at an offset.
func (fd FD) WriteAll(b []byte, off int64) error {
	_, err := rawfd.WriteAt(int(fd), b, off)
	return err
}

// Extents yields the start and end of each stretch from start to end that is
// not a hole. Where the file system cannot tell, that is all of it.
func (fd FD) Extents(start, end int64) iter.Seq2[int64, int64] {
	return func(yield func(start, end int64) bool) {
		for at := start; at < end; {
			data, err := unix.Seek(int(fd), at, unix.SEEK_DATA)
			if errors.Is(err, unix.ENXIO) || err == nil && data >= end {
				return
			}
			hole, holeErr := unix.Seek(int(fd), data, unix.SEEK_HOLE)
			if err != nil || holeErr != nil || data < at || hole <= data {
				yield(at, end)
				return
			}
			at = min(hole, end)
			if !yield(data, at) {
				return
			}
		}
	}
}

package disk

import (
	"errors"
	"io"
	"iter"

	"golang.org/x/sys/unix"
)

// An FD is an open file, without the costs of an os.File, which tell with a
// million small files.
type FD int

// ReadAt implements io.ReaderAt.
func (fd FD) ReadAt(b []byte, off int64) (int, error) {
	done := 0
	for done < len(b) {
		n, err := unix.Pread(int(fd), b[done:], off+int64(done))
		switch {
		case errors.Is(err, unix.EINTR):
		case err != nil:
			return done, err
		case n == 0:
			return done, io.EOF
		default:
			done += n
		}
	}
	return done, nil
}

// WriteAll writes all of b at an offset.
func (fd FD) WriteAll(b []byte, off int64) error {
	for len(b) > 0 {
		n, err := unix.Pwrite(int(fd), b, off)
		if errors.Is(err, unix.EINTR) {
			continue
		} else if err != nil {
			return err
		}
		b = b[n:]
		off += int64(n)
	}
	return nil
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

// Package rawfd reads and writes through a bare file descriptor. An os.File
// costs more system calls, which tell with a million small files.
package rawfd

import (
	"errors"
	"io"

	"golang.org/x/sys/unix"
)

// ReadAt does what io.ReaderAt says: it fills p, or returns why not.
func ReadAt(fd int, p []byte, off int64) (done int, _ error) {
	for done < len(p) {
		n, err := unix.Pread(fd, p[done:], off+int64(done))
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

// WriteAt does what io.WriterAt says: it writes all of p, or returns why not.
func WriteAt(fd int, p []byte, off int64) (done int, _ error) {
	for done < len(p) {
		n, err := unix.Pwrite(fd, p[done:], off+int64(done))
		if err == nil {
			done += n
		} else if !errors.Is(err, unix.EINTR) {
			return done, err
		}
	}
	return done, nil
}

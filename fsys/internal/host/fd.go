//go:build linux

// Package host reaches the exported directory through descriptors. It opens one
// name at a time and never follows a symbolic link, so that no path and no race
// leads out of the folder that it started from.
package host

import (
	"errors"
	"io"
	"iter"
	"os"
	"slices"
	"strconv"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/internal/rawfd"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// An FD is a descriptor of a file of any type. Unless a function says that it
// opens the file, it is an O_PATH descriptor, which only holds it.
type FD int

// None is the FD of no file.
const None FD = -1

func open(dir FD, name string, flags int, mode uint32) (FD, error) {
	for {
		fd, err := unix.Openat(int(dir), name, flags|unix.O_CLOEXEC|unix.O_NOCTTY, mode)
		if !errors.Is(err, unix.EINTR) {
			return FD(fd), err
		}
	}
}

// OpenPath opens a file of the server's own, outside the export.
func OpenPath(path string, flags int) (FD, error) {
	fd, err := open(unix.AT_FDCWD, path, flags, 0o600)
	if err != nil {
		return None, &os.PathError{Op: "open", Path: path, Err: err}
	}
	return fd, nil
}

// OpenOwn opens an entry of dir that must be the server's own, and that nobody else may change.
func OpenOwn(dir FD, name string, flags int) (FD, error) {
	fd, err := open(dir, name, flags|unix.O_NOFOLLOW, 0o600)
	if err != nil {
		return None, err
	}
	var st unix.Stat_t
	if unix.Fstat(int(fd), &st) != nil || int(st.Uid) != os.Geteuid() || st.Mode&0o022 != 0 {
		fd.Close()
		return None, unix.EACCES
	}
	return fd, nil
}

// CheckName refuses what cannot be an entry of a folder.
func CheckName(name string) error {
	if name == "" || name == "." || name == ".." || strings.ContainsAny(name, "/\x00") {
		return unix.EINVAL
	}
	if strings.HasPrefix(name, record.ReservedPrefix) {
		return unix.ENOENT
	}
	return nil
}

// Close releases fd, unless it is None.
func (fd FD) Close() {
	if fd != None {
		unix.Close(int(fd))
	}
}

// closing bounds the descriptors that CloseSoon holds.
var closing = make(chan struct{}, 8)

// CloseSoon is Close for a file that has been removed, without waiting for its blocks to be freed.
func (fd FD) CloseSoon() {
	closing <- struct{}{}
	go func() {
		fd.Close()
		<-closing
	}()
}

// Dup returns another descriptor of the same open file.
func (fd FD) Dup() (FD, error) {
	n, err := unix.FcntlInt(uintptr(fd), unix.F_DUPFD_CLOEXEC, 0)
	return FD(n), err
}

// Hold returns an O_PATH descriptor of the same file.
func (fd FD) Hold() (FD, error) {
	if flags, err := unix.FcntlInt(uintptr(fd), unix.F_GETFL, 0); err != nil || flags&unix.O_PATH != 0 {
		return fd.Dup()
	}
	return open(unix.AT_FDCWD, fd.Proc(), unix.O_PATH, 0)
}

// Writable reports whether fd is open for writing.
func (fd FD) Writable() bool {
	flags, err := unix.FcntlInt(uintptr(fd), unix.F_GETFL, 0)
	return err == nil && flags&unix.O_ACCMODE != unix.O_RDONLY
}

// Proc is a path that leads to the file itself, even to a symbolic link.
func (fd FD) Proc() string { return "/proc/self/fd/" + strconv.Itoa(int(fd)) }

// Open opens a regular file or a folder. Opening anything else could block or
// act on a device, so it is refused.
func (fd FD) Open(flags int) (FD, error) {
	var st unix.Stat_t
	if err := unix.Fstat(int(fd), &st); err != nil {
		return None, err
	}
	switch st.Mode & unix.S_IFMT {
	case unix.S_IFREG, unix.S_IFDIR:
		return open(unix.AT_FDCWD, fd.Proc(), flags, 0)
	case unix.S_IFLNK:
		return None, unix.ELOOP
	default:
		return None, unix.ENXIO
	}
}

// Peek opens the file for reading, without moving its access time if it may.
func (fd FD) Peek() (FD, error) {
	r, err := fd.Open(unix.O_RDONLY | unix.O_NOATIME)
	if errors.Is(err, unix.EPERM) {
		return fd.Open(unix.O_RDONLY)
	}
	return r, err
}

// ReadAt implements io.ReaderAt.
func (fd FD) ReadAt(p []byte, off int64) (int, error) { return rawfd.ReadAt(int(fd), p, off) }

// Fill reads p at off, taking zeros for what lies past the end.
func Fill(r io.ReaderAt, p []byte, off int64) error {
	n, err := r.ReadAt(p, off)
	if errors.Is(err, io.EOF) {
		clear(p[n:])
		return nil
	}
	return err
}

// FillRanges is Fill of only those parts of p that are in a rising list.
func FillRanges(r io.ReaderAt, p []byte, off int64, list []record.Range) error {
	for _, part := range record.Overlap(record.Range{Off: off, Len: int64(len(p))}, list) {
		if err := Fill(r, part.In(p, off), part.Off); err != nil {
			return err
		}
	}
	return nil
}

// WriteAt implements io.WriterAt.
func (fd FD) WriteAt(p []byte, off int64) (int, error) { return rawfd.WriteAt(int(fd), p, off) }

// Append writes p at the file's end, wherever other writers have moved that to.
func (fd FD) Append(p []byte) error {
	_, err := fd.WriteAtEnd(p)
	return err
}

// WriteAtEnd is Append that also says how much it wrote.
func (fd FD) WriteAtEnd(p []byte) (done int, _ error) {
	for done < len(p) {
		n, err := unix.Pwritev2(int(fd), [][]byte{p[done:]}, 0, unix.RWF_APPEND)
		if err == nil {
			done += n
		} else if !errors.Is(err, unix.EINTR) {
			return done, err
		}
	}
	return done, nil
}

// Truncate sets the size of an open file.
func (fd FD) Truncate(size int64) error { return unix.Ftruncate(int(fd), size) }

// Sync makes an open file durable.
func (fd FD) Sync() error { return unix.Fsync(int(fd)) }

// StartSync has the disk begin on a range, so that a later Sync has less to wait for.
func (fd FD) StartSync(r record.Range) {
	_ = unix.SyncFileRange(int(fd), r.Off, r.Len, unix.SYNC_FILE_RANGE_WRITE) // Sync reports what fails
}

// SyncData makes an open file's bytes and size durable, but not its times.
func (fd FD) SyncData() error { return unix.Fdatasync(int(fd)) }

// SyncDir makes a folder's entries durable, if the server may open it.
func (fd FD) SyncDir() error {
	dir, err := fd.Open(unix.O_RDONLY)
	if errors.Is(err, unix.EACCES) {
		return nil
	} else if err != nil {
		return err
	}
	defer dir.Close()
	if err := dir.Sync(); !errors.Is(err, unix.EINVAL) { // some file systems cannot
		return err
	}
	return nil
}

// Usage returns a file's size and the space that it takes.
func (fd FD) Usage() (size, space int64, _ error) {
	var st unix.Stat_t
	err := unix.Fstat(int(fd), &st)
	return st.Size, st.Blocks * 512, err
}

// Zero makes a range within the file's size read as zeros, as a hole if it can.
func (fd FD) Zero(r record.Range) error {
	err := unix.Fallocate(int(fd), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, r.Off, r.Len)
	if !errors.Is(err, unix.EOPNOTSUPP) {
		return err
	}
	zeros := make([]byte, min(r.Len, record.PieceSize))
	for _, p := range record.Cut([]record.Range{r}, record.PieceSize) {
		if _, err := fd.WriteAt(zeros[:p.Len], p.Off); err != nil {
			return err
		}
	}
	return nil
}

// NextData returns where the first data at or after off is, or end if that comes first.
func (fd FD) NextData(off, end int64) int64 {
	data, err := unix.Seek(int(fd), off, unix.SEEK_DATA)
	switch {
	case errors.Is(err, unix.ENXIO):
		return end
	case err != nil:
		return off
	}
	return min(data, end)
}

// Extents returns the parts of an open file between off and end that are not holes.
func (fd FD) Extents(off, end int64) []record.Range { return slices.Collect(fd.EachExtent(off, end)) }

// EachExtent is Extents for a caller that may not need them all.
func (fd FD) EachExtent(start, end int64) iter.Seq[record.Range] {
	return func(yield func(record.Range) bool) {
		for off := fd.NextData(start, end); off < end; off = fd.NextData(off, end) {
			hole, err := unix.Seek(int(fd), off, unix.SEEK_HOLE)
			if err != nil || hole <= off || hole > end {
				hole = end
			}
			if !yield(record.Range{Off: off, Len: hole - off}) {
				return
			}
			off = hole
		}
	}
}

// CopyFrom makes an empty file a copy of the first size bytes of src, holes included.
func (fd FD) CopyFrom(src FD, size int64) error {
	buf := make([]byte, min(size, record.PieceSize))
	for _, p := range record.Cut(src.Extents(0, size), record.PieceSize) {
		if err := Fill(src, buf[:p.Len], p.Off); err != nil {
			return err
		}
		if _, err := fd.WriteAt(buf[:p.Len], p.Off); err != nil {
			return err
		}
	}
	return fd.Truncate(size)
}

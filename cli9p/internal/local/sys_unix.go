//go:build unix

package local

import (
	"errors"
	"io/fs"
	"os"
	"syscall"

	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// nonBlocking keeps an open from hanging on a FIFO that has taken a file's place.
const nonBlocking = unix.O_NONBLOCK

// tryLock reports whether nobody else holds f. Without locks, nobody does.
func tryLock(f *os.File) bool {
	return !errors.Is(unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK)
}

// isPrivate reports whether a file is this user's, and has one name.
func isPrivate(info fs.FileInfo) bool {
	st, ok := info.Sys().(*syscall.Stat_t)
	return ok && int(st.Uid) == os.Geteuid() && st.Nlink == 1
}

// SyncDir makes a folder's entries durable, where that can be done.
func SyncDir(dir Dir) error {
	f, err := dir.Open(".")
	if errors.Is(err, fs.ErrPermission) {
		return nil
	} else if err != nil {
		return err
	}
	defer f.Close()
	if err := f.Sync(); !errors.Is(err, unix.EINVAL) && !errors.Is(err, errors.ErrUnsupported) {
		return err
	}
	return nil
}

// describe adds to a what only this system knows of a file.
//
//nolint:unconvert // the fields' types differ between systems
func describe(a *record.Attr, info fs.FileInfo) {
	if st, ok := info.Sys().(*syscall.Stat_t); ok {
		a.ID = record.ID{Ino: uint64(st.Ino), Gen: uint32(st.Dev)}
		a.UID = p9.UID(st.Uid)
		a.GID = p9.GID(st.Gid)
		a.NLink = uint32(st.Nlink)
		a.RDev = uint64(st.Rdev)
	}
}

// withFD calls f with a descriptor of dir, which serves only to name its entries.
func withFD(dir Dir, f func(fd int) error) error {
	file, err := dir.OpenFile(".", unread, 0)
	if err != nil {
		return err
	}
	defer file.Close()
	return f(int(file.Fd()))
}

// setLinkTime sets the modification time of a symbolic link itself.
func setLinkTime(dir Dir, name string, mtime record.Time) error {
	ts, err := unix.TimeToTimespec(mtime.Time())
	if err != nil {
		return err
	}
	return withFD(dir, func(fd int) error {
		return unix.UtimesNanoAt(fd, name, []unix.Timespec{ts, ts}, unix.AT_SYMLINK_NOFOLLOW)
	})
}

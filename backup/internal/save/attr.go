//go:build linux

package save

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/backup/internal/tree"
)

func timeOf(t unix.Timespec) tree.Time {
	sec, nsec := t.Unix()
	return tree.Time{Sec: sec, Nsec: uint32(nsec)}
}

// describe returns what an entry takes from a stat.
func describe(stat *unix.Stat_t) tree.Entry {
	e := tree.Entry{Mode: stat.Mode, UID: stat.Uid, GID: stat.Gid, Modified: timeOf(stat.Mtim)}
	if e.Type() == tree.Folder {
		return e
	}
	e.Changed = timeOf(stat.Ctim)
	e.Inode = stat.Ino
	e.Rdev = stat.Rdev
	if stat.Nlink > 1 {
		e.Linked = true
		e.Device = stat.Dev
	}
	return e
}

// open opens a place for reading, and leaves its atime alone if it may.
func open(at *place, flags int) (int, error) {
	flags |= unix.O_RDONLY | unix.O_CLOEXEC | unix.O_NOATIME | at.noFollow(unix.O_NOFOLLOW)
	for {
		fd, err := unix.Openat(at.dir, at.name, flags, 0)
		switch {
		case errors.Is(err, unix.EPERM) && flags&unix.O_NOATIME != 0:
			flags &^= unix.O_NOATIME
		case !errors.Is(err, unix.EINTR):
			return fd, err
		}
	}
}

func readLink(at *place) (string, error) {
	target := make([]byte, unix.PathMax)
	n, err := unix.Readlinkat(at.dir, at.name, target)
	if err != nil {
		return "", err
	}
	return string(target[:n]), nil
}

func xattrsOf(fd int) ([]tree.Xattr, error) {
	return readXattrs(
		func(list []byte) (int, error) { return unix.Flistxattr(fd, list) },
		func(name string, value []byte) (int, error) { return unix.Fgetxattr(fd, name, value) })
}

// xattrsAt is for what cannot be opened, such as a link or a device.
func xattrsAt(at *place) ([]tree.Xattr, error) {
	path := at.path
	if len(path) >= unix.PathMax {
		path = fmt.Sprintf("/proc/self/fd/%d/%s", at.dir, at.name)
	}
	return readXattrs(
		func(list []byte) (int, error) { return unix.Llistxattr(path, list) },
		func(name string, value []byte) (int, error) { return unix.Lgetxattr(path, name, value) })
}

func readXattrs(list func([]byte) (int, error), get func(string, []byte) (int, error)) ([]tree.Xattr, error) {
	n, err := list(nil)
	if errors.Is(err, unix.ENOTSUP) || err == nil && n == 0 {
		return nil, nil
	}
	const kernelLimit = 64 << 10 // on the list, and on each value
	buf := make([]byte, kernelLimit)
	n, err = list(buf)
	if err != nil {
		return nil, fmt.Errorf("listing its extended attributes: %w", err)
	}
	names := strings.FieldsFunc(string(buf[:n]), func(r rune) bool { return r == 0 })
	slices.Sort(names)
	var xattrs []tree.Xattr
	for _, name := range names {
		n, err := get(name, buf)
		if errors.Is(err, unix.ENODATA) {
			continue
		} else if err != nil {
			return nil, fmt.Errorf("reading its attribute %q: %w", name, err)
		}
		xattrs = append(xattrs, tree.Xattr{Name: name, Value: string(buf[:n])})
	}
	return xattrs, nil
}

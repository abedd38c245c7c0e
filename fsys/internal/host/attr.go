//go:build linux

package host

import (
	"errors"
	"strings"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const setID = p9.Setuid | p9.Setgid

var errSpecial = &record.Error{
	Errno: linux.EPERM,
	Text:  "the server makes no device nodes, setuid files or file capabilities without --allow-special",
}

// CheckMode refuses a setuid or setgid mode for anything but a folder, unless those are allowed.
func (t *Tree) CheckMode(mode p9.FileMode) error {
	if !t.special && !mode.IsDir() && mode&setID != 0 {
		return errSpecial
	}
	return nil
}

// Disarm takes the setuid and setgid bits off a file that a client is about to
// write, unless such files are allowed. The kernel does not do it for root.
func (t *Tree) Disarm(fd FD, a *record.Attr) error {
	if t.CheckMode(a.Mode) == nil {
		return nil
	}
	a.Mode &^= setID
	if err := fd.Chmod(a.Mode); !errors.Is(err, unix.EPERM) { // then the write will do it
		return err
	}
	return nil
}

// Chmod sets the permissions of a file that is not a symbolic link.
func (fd FD) Chmod(mode p9.FileMode) error { return unix.Chmod(fd.Proc(), uint32(mode.Permissions())) }

func (fd FD) chown(s record.Set) error {
	uid, gid := -1, -1
	if s.HasUID {
		uid = int(s.UID)
	}
	if s.HasGID {
		gid = int(s.GID)
	}
	return unix.Fchownat(int(fd), "", uid, gid, unix.AT_EMPTY_PATH)
}

// Set changes the attributes of fd's file, whose mode is now mode.
func (t *Tree) Set(fd FD, mode p9.FileMode, s record.Set) error {
	if s.HasMode {
		if mode.IsSymlink() {
			return unix.EOPNOTSUPP
		}
		if err := t.CheckMode(mode.FileType() | s.Mode.Permissions()); err != nil {
			return err
		}
	}
	if s.HasUID || s.HasGID {
		if err := fd.chown(s); err != nil {
			return err
		}
	}
	if s.HasMode {
		if err := fd.Chmod(s.Mode); err != nil {
			return err
		}
	}
	if !s.HasATime && !s.HasMTime {
		return nil
	}
	spec := func(has bool, t record.Time) unix.Timespec {
		switch {
		case !has:
			return unix.Timespec{Nsec: unix.UTIME_OMIT}
		case s.Now:
			return unix.Timespec{Nsec: unix.UTIME_NOW}
		}
		return unix.Timespec{Sec: t.Sec, Nsec: int64(t.Nsec)}
	}
	return unix.UtimesNanoAt(unix.AT_FDCWD, fd.Proc(), []unix.Timespec{spec(s.HasATime, s.ATime), spec(s.HasMTime, s.MTime)}, 0)
}

// Readlink returns the target of the entry name of fd, or of fd itself if name is "".
func (fd FD) Readlink(name string) (string, error) {
	buf := make([]byte, unix.PathMax)
	n, err := unix.Readlinkat(int(fd), name, buf)
	if err != nil {
		if name == "" && errors.Is(err, unix.ENOENT) {
			err = unix.EINVAL
		}
		return "", err
	}
	return string(buf[:n]), nil
}

// Describe fills in the Target and HasXattrs of the entry name of fd, or of fd
// itself if name is "".
func (fd FD) Describe(name string, a *record.Attr) (err error) {
	var n int
	if name == "" {
		n, _ = unix.Listxattr(fd.Proc(), nil)
	} else {
		n, _ = unix.Llistxattr(fd.Proc()+"/"+name, nil)
	}
	if a.HasXattrs = n > 0; a.Mode.IsSymlink() {
		a.Target, err = fd.Readlink(name)
	}
	return err
}

// sized calls a function that fills a buffer, or gives the size for a nil one.
func sized(fill func([]byte) (int, error)) ([]byte, error) {
	for {
		n, err := fill(nil)
		if err != nil || n == 0 {
			return nil, err
		}
		buf := make([]byte, n)
		if n, err = fill(buf); err == nil {
			return buf[:n], nil
		} else if !errors.Is(err, unix.ERANGE) {
			return nil, err
		}
	}
}

// ListXattrs returns the names of a file's extended attributes.
func (fd FD) ListXattrs() ([]string, error) {
	b, err := sized(func(b []byte) (int, error) { return unix.Listxattr(fd.Proc(), b) })
	return strings.FieldsFunc(string(b), func(r rune) bool { return r == 0 }), err
}

// GetXattr returns the value of one.
func (fd FD) GetXattr(name string) ([]byte, error) {
	return sized(func(b []byte) (int, error) { return unix.Getxattr(fd.Proc(), name, b) })
}

// SetXattr sets one. The flags are setxattr's.
func (t *Tree) SetXattr(fd FD, name string, value []byte, flags int) error {
	if name == "security.capability" && !t.special {
		return errSpecial
	}
	return unix.Setxattr(fd.Proc(), name, value, flags)
}

// RemoveXattr removes one.
func (fd FD) RemoveXattr(name string) error { return unix.Removexattr(fd.Proc(), name) }

// StatFS describes the file system that holds fd's file.
func (fd FD) StatFS() (p9.FSStat, error) {
	var fs unix.Statfs_t
	err := unix.Fstatfs(int(fd), &fs)
	return p9.FSStat{
		Type: uint32(fs.Type), BlockSize: uint32(fs.Frsize), NameLength: uint32(fs.Namelen),
		Blocks: fs.Blocks, BlocksFree: fs.Bfree, BlocksAvailable: fs.Bavail, Files: fs.Files, FilesFree: fs.Ffree,
		FSID: uint64(uint32(fs.Fsid.Val[1]))<<32 | uint64(uint32(fs.Fsid.Val[0])),
	}, err
}

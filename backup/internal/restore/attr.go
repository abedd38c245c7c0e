//go:build linux

package restore

import (
	"errors"
	"fmt"
	"strings"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/backup/internal/tree"
)

// A subject is what attributes are set on.
type subject interface {
	chown(uid, gid int) error
	setXattr(name string, value []byte) error
	chmod(mode uint32) error
	setTimes(times *[2]unix.Timespec) error
}

// An openFile is a file or a folder.
type openFile int

func (fd openFile) chown(uid, gid int) error { return unix.Fchown(int(fd), uid, gid) }
func (fd openFile) chmod(mode uint32) error  { return unix.Fchmod(int(fd), mode) }

func (fd openFile) setXattr(name string, value []byte) error {
	return unix.Fsetxattr(int(fd), name, value, 0)
}

// setTimes is futimens(3), which package unix lacks.
func (fd openFile) setTimes(times *[2]unix.Timespec) error {
	_, _, errno := unix.Syscall6(unix.SYS_UTIMENSAT, uintptr(fd), 0, uintptr(unsafe.Pointer(times)), 0, 0, 0)
	if errno != 0 {
		return errno
	}
	return nil
}

// A pinnedNode is a link, a device or a FIFO, open with O_PATH. Its name under
// /proc leads to the node itself, whatever has become of its name in the target.
type pinnedNode int

func (fd pinnedNode) path() string { return fmt.Sprintf("/proc/self/fd/%d", fd) }

func (fd pinnedNode) chown(uid, gid int) error {
	return unix.Fchownat(int(fd), "", uid, gid, unix.AT_EMPTY_PATH)
}

func (fd pinnedNode) chmod(mode uint32) error { return unix.Chmod(fd.path(), mode) }

func (fd pinnedNode) setXattr(name string, value []byte) error {
	return unix.Setxattr(fd.path(), name, value, 0)
}

func (fd pinnedNode) setTimes(times *[2]unix.Timespec) error {
	return unix.UtimesNano(fd.path(), times[:])
}

// setAttributes sets all that it can. That only root may give files away, or
// set most kinds of attribute, is no error for other users.
func (t *restorer) setAttributes(s subject, e *tree.Entry) error {
	var errs []error
	mode := e.Permissions()
	// The owner comes first, since changing it clears set-ID bits and capabilities.
	if err := s.chown(int(e.UID), int(e.GID)); err != nil {
		if e.Type() != tree.Folder {
			mode &^= unix.S_ISUID | unix.S_ISGID // they would grant our own rights
		}
		if t.asRoot {
			errs = append(errs, fmt.Errorf("setting its owner: %w", err))
		}
		_ = s.chown(-1, int(e.GID)) // we may be in the group
	}
	// An ACL sets the mode too, and could take away the right to set the others.
	for _, acls := range []bool{false, true} {
		for _, xattr := range e.Xattrs {
			if strings.HasPrefix(xattr.Name, "system.") != acls {
				continue
			}
			err := s.setXattr(xattr.Name, []byte(xattr.Value))
			if err != nil && (t.asRoot || acls || strings.HasPrefix(xattr.Name, "user.")) {
				errs = append(errs, fmt.Errorf("setting its attribute %q: %w", xattr.Name, err))
			}
		}
	}
	if e.Type() != tree.Symlink {
		if err := s.chmod(mode); err != nil {
			errs = append(errs, fmt.Errorf("setting its mode: %w", err))
		}
	}
	if !e.Implied {
		modified, err := unix.TimeToTimespec(e.Modified.Time())
		if err == nil {
			err = s.setTimes(&[2]unix.Timespec{{Nsec: unix.UTIME_OMIT}, modified})
		}
		if err != nil {
			errs = append(errs, fmt.Errorf("setting its time: %w", err))
		}
	}
	return errors.Join(errs...)
}

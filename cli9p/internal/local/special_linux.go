package local

import (
	"errors"
	"fmt"
	"strings"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// hasDevices says that this system's device numbers mean the same to a server.
const hasDevices = true

// unread opens a folder that need not be readable.
const unread = unix.O_PATH

// mknod makes a named pipe, a socket or a device in dir. name is one element.
func mknod(dir Dir, name string, a *record.Attr) error {
	return withFD(dir, func(fd int) error { return unix.Mknodat(fd, name, uint32(a.Mode.FileType()|0o600), int(a.RDev)) })
}

// withPath calls f with a path that leads to an entry of dir, wherever that has moved.
func withPath(dir Dir, name string, f func(path string) error) error {
	return withFD(dir, func(fd int) error { return f(fmt.Sprintf("/proc/self/fd/%d/%s", fd, name)) })
}

// maxXattr is the kernel's limit for a value, and for the list of names.
const maxXattr = 64 << 10

func readXattrs(path string, follow bool) (all []record.Xattr, _ error) {
	list, get := unix.Llistxattr, unix.Lgetxattr
	if follow {
		list, get = unix.Listxattr, unix.Getxattr
	}
	n, err := list(path, nil)
	if errors.Is(err, unix.EOPNOTSUPP) || err == nil && n == 0 {
		return nil, nil
	}
	buf := make([]byte, maxXattr)
	if n, err = list(path, buf); err != nil {
		return nil, err
	}
	for name := range strings.FieldsFuncSeq(string(buf[:n]), func(r rune) bool { return r == 0 }) {
		n, err := get(path, name, buf)
		if errors.Is(err, unix.ENODATA) {
			continue
		} else if err != nil {
			return nil, err
		}
		all = append(all, record.Xattr{Name: name, Value: append([]byte{}, buf[:n]...)})
	}
	return all, nil
}

func writeXattr(path string, x record.Xattr, remove bool) error {
	if remove {
		return unix.Lremovexattr(path, x.Name)
	}
	return unix.Lsetxattr(path, x.Name, x.Value, 0)
}

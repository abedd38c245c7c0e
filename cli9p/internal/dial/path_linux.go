package dial

import (
	"fmt"

	"golang.org/x/sys/unix"
)

// shorten returns a name for a socket that fits in a socket address,
// and is good until release is called.
func shorten(path string) (short string, release func(), err error) {
	if len(path) < len(unix.RawSockaddrUnix{}.Path) {
		return path, func() {}, nil
	}
	fd, err := unix.Open(path, unix.O_PATH|unix.O_CLOEXEC, 0)
	if err != nil {
		return "", nil, err
	}
	return fmt.Sprintf("/proc/self/fd/%d", fd), func() { unix.Close(fd) }, nil
}

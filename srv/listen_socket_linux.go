package srv

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"syscall"
	"time"

	"golang.org/x/sys/unix"
)

const maxSocketPath = len(unix.RawSockaddrUnix{}.Path) - 1

// bindPrivate listens on a socket that only its owner can ever have used.
// Closing the listener leaves the file.
func bindPrivate(path string) (net.Listener, error) {
	defer lockFolder(filepath.Dir(path))()
	if socketIsStale(path) {
		if err := os.Remove(path); err != nil {
			return nil, err
		}
	}
	if len(path) <= maxSocketPath {
		return bindShort(path)
	}

	// Bind a short name through the folder's descriptor, then link it into place.
	dir, err := unix.Open(filepath.Dir(path), unix.O_PATH|unix.O_DIRECTORY|unix.O_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	defer unix.Close(dir)
	short := fmt.Sprintf("/proc/self/fd/%d/.lbfs-%s", dir, rand.Text())
	l, err := bindShort(short)
	if err != nil {
		return nil, err
	}
	defer os.Remove(short)
	if err := os.Link(short, path); err != nil {
		l.Close()
		if errors.Is(err, os.ErrExist) {
			return nil, syscall.EADDRINUSE
		}
		return nil, errors.Unwrap(err)
	}
	return l, nil
}

func bindShort(path string) (net.Listener, error) {
	// Linux gives the file the mode that the socket had before bind.
	config := net.ListenConfig{Control: func(_, _ string, raw syscall.RawConn) error {
		var chmodErr error
		err := raw.Control(func(fd uintptr) { chmodErr = unix.Fchmod(int(fd), 0o600) })
		return errors.Join(err, chmodErr)
	}}
	l, err := config.Listen(context.Background(), "unix", path)
	if err != nil {
		return nil, err
	}
	l.(*net.UnixListener).SetUnlinkOnClose(false)
	return l, nil
}

func socketIsStale(path string) bool {
	fd, err := unix.Open(path, unix.O_PATH|unix.O_NOFOLLOW|unix.O_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer unix.Close(fd)
	if len(path) > maxSocketPath {
		path = fmt.Sprintf("/proc/self/fd/%d", fd)
	}
	conn, err := net.Dial("unix", path)
	if err == nil {
		conn.Close()
	}
	return errors.Is(err, syscall.ECONNREFUSED)
}

// lockFolder keeps two servers from replacing one stale socket together.
// It gives up soon, since anyone can hold a lock on a folder such as /tmp.
func lockFolder(path string) (unlock func()) {
	dir, err := os.Open(path)
	if err != nil {
		return func() {}
	}
	for range 100 {
		if !errors.Is(unix.Flock(int(dir.Fd()), unix.LOCK_EX|unix.LOCK_NB), unix.EWOULDBLOCK) {
			break
		}
		time.Sleep(5 * time.Millisecond)
	}
	return func() { dir.Close() }
}

//go:build !linux

package srv

import (
	"errors"
	"net"
	"os"
	"path/filepath"
	"syscall"
)

// bindPrivate listens on a socket that only its owner can ever have used: it is
// made in a private folder and linked into place. Closing leaves the file.
func bindPrivate(path string) (net.Listener, error) {
	if conn, err := net.Dial("unix", path); err == nil {
		conn.Close()
		return nil, syscall.EADDRINUSE
	} else if errors.Is(err, syscall.ECONNREFUSED) {
		os.Remove(path)
	}
	dir, err := os.MkdirTemp(filepath.Dir(path), ".")
	if err != nil {
		return nil, err
	}
	defer os.RemoveAll(dir)
	hidden := filepath.Join(dir, "s")
	l, err := net.Listen("unix", hidden)
	if err != nil {
		return nil, err
	}
	if err = os.Chmod(hidden, 0o600); err == nil {
		err = os.Link(hidden, path)
	}
	if err != nil {
		l.Close()
		return nil, err
	}
	return l, nil
}

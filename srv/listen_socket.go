package srv

import (
	"errors"
	"net"
	"os"
	"path/filepath"
	"sync"

	"github.com/lbfs9p/lbfs/lbfsproto"
)

// A socketListener owns the file of a unix socket.
type socketListener struct {
	net.Listener
	path   string
	file   os.FileInfo
	remove sync.Once
}

func listenUnix(path string) (net.Listener, error) {
	path, err := filepath.Abs(path)
	if err != nil {
		return nil, err
	}
	if info, err := os.Lstat(path); err == nil && info.Mode()&os.ModeSocket == 0 {
		return nil, errors.New("something other than a socket has that name; move it, or choose another path")
	}
	l, err := bindPrivate(path)
	if err != nil {
		return nil, err
	}
	file, err := os.Lstat(path)
	if err != nil {
		l.Close()
		return nil, err
	}
	return &socketListener{Listener: l, path: path, file: file}, nil
}

func (l *socketListener) Addr() net.Addr { return listenAddr{Net: lbfsproto.NetUnix, Path: l.path} }

// Close removes the file while it still answers, so that no other server has
// taken it for stale and put its own there.
func (l *socketListener) Close() error {
	l.remove.Do(func() {
		if now, err := os.Lstat(l.path); err == nil && os.SameFile(now, l.file) {
			os.Remove(l.path)
		}
	})
	return l.Listener.Close()
}

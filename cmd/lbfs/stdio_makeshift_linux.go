package main

import (
	"cmp"
	"errors"
	"net"
	"os"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys"
	"github.com/lbfs9p/lbfs/srv"
)

// A makeshift serves one ssh session when the directory's own server cannot be
// started, as in a home that is full. It is good for reading, which needs no
// state that lasts.
type makeshift struct {
	*net.UnixConn
	state  string
	export *fsys.Export
	served chan struct{} // closed when the session has ended
}

// startMakeshift serves dir. Clients that want to change it are told the reason why not.
func startMakeshift(dir string, reason error) (m *makeshift, err error) {
	m = &makeshift{served: make(chan struct{})}
	// Memory comes first, since /tmp is often on the disk that is full.
	for _, place := range []string{cmp.Or(os.Getenv("XDG_RUNTIME_DIR"), "/dev/shm"), os.TempDir()} {
		if err = m.open(dir, place, reason); err == nil {
			break
		}
	}
	if err != nil {
		return nil, err
	}
	ends, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return nil, errors.Join(err, m.discard())
	}
	ours, its := os.NewFile(uintptr(ends[0]), "session"), os.NewFile(uintptr(ends[1]), "server")
	defer ours.Close()
	conn, err := net.FileConn(ours)
	if err != nil {
		return nil, errors.Join(err, its.Close(), m.discard())
	}
	m.UnixConn = conn.(*net.UnixConn)
	go func() {
		defer close(m.served)
		srv.New(m.export, srv.Options{}).ServeConn(its)
	}()
	return m, nil
}

func (m *makeshift) open(dir, place string, reason error) (err error) {
	if m.state, err = os.MkdirTemp(place, "lbfs-"); err != nil {
		return err
	}
	m.export, err = fsys.Open(dir, fsys.Options{State: m.state, OnDemand: true, Makeshift: reason.Error()})
	if err != nil {
		return errors.Join(err, os.RemoveAll(m.state))
	}
	return nil
}

func (m *makeshift) discard() error { return errors.Join(m.export.Close(), os.RemoveAll(m.state)) }

// Close ends the session, and leaves nothing behind.
func (m *makeshift) Close() error {
	err := m.UnixConn.Close()
	<-m.served
	return errors.Join(err, m.discard())
}

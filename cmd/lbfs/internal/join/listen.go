//go:build linux

// Package join lets every ssh session for one directory share one server.
//
// The server that holds a state folder listens on a socket in it, and greets
// each connection. A session that gets no greeting starts a server. The lock
// on the state folder picks one of several starters, and the others try again.
// An idle server stops greeting before it leaves, so a session that was greeted
// is never dropped for idleness.
package join

import (
	"net"
	"path/filepath"
	"sync"
	"time"

	"github.com/lbfs9p/lbfs/lbfsproto/hello"
	"github.com/lbfs9p/lbfs/srv"
)

const socketName = "join.sock"

type listener struct {
	net.Listener
	idle   time.Duration
	onIdle func()

	mu       sync.Mutex
	sessions int         // guarded by mu
	timer    *time.Timer // guarded by mu; set while the listener is idle
	leaving  bool        // guarded by mu
}

// Listen opens the socket of a state folder that the caller has locked. If idle
// is positive, onIdle is called once there has been no session for that long.
func Listen(state string, idle time.Duration, onIdle func()) (net.Listener, error) {
	socket, err := srv.Listen("unix!"+filepath.Join(state, socketName), srv.ListenOptions{})
	if err != nil {
		return nil, err
	}
	l := &listener{Listener: socket, idle: idle, onIdle: onIdle}
	l.count(0)
	return l, nil
}

func (l *listener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		if !l.count(+1) {
			conn.Close()
			continue
		}
		s := &session{conn.(*net.UnixConn), sync.OnceFunc(func() { l.count(-1) })}
		if hello.WriteGreeting(s) == nil {
			return s, nil
		}
		s.Close()
	}
}

// count adds to the sessions, unless the listener is leaving.
func (l *listener) count(delta int) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	// A timer that cannot be stopped has fired.
	if l.timer != nil && !l.timer.Stop() {
		l.leaving = true
	}
	l.timer = nil
	if l.leaving {
		return false
	}
	if l.sessions += delta; l.sessions == 0 && l.idle > 0 {
		l.timer = time.AfterFunc(l.idle, l.onIdle)
	}
	return true
}

type session struct {
	*net.UnixConn
	end func()
}

func (s *session) Close() error {
	s.end()
	return s.UnixConn.Close()
}

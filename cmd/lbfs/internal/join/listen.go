//go:build linux

// Package join lets every ssh session for one directory share one server.
//
// The server that holds a state folder listens on a socket in it, and greets
// each connection. A session that gets no greeting starts a server. The lock
// on the state folder picks one of several starters, and the others try again.
// An idle server stops greeting before it leaves, so a session that was greeted
// is never dropped for idleness. Nor does a server greet once its path names
// another directory: it makes way, and the session finds one for the new directory.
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

// Options say when a server takes no more sessions.
type Options struct {
	Idle     time.Duration // if positive, OnIdle is called once there has been no session for so long
	OnIdle   func()
	Outdated func() bool // asked before each greeting; may be nil
}

type listener struct {
	net.Listener
	opts Options

	mu       sync.Mutex
	sessions int         // guarded by mu
	timer    *time.Timer // guarded by mu; set while the listener is idle
	leaving  bool        // guarded by mu
}

// Listen opens the socket of a state folder that the caller has locked.
func Listen(state string, opts Options) (net.Listener, error) {
	socket, err := srv.Listen("unix!"+filepath.Join(state, socketName), srv.ListenOptions{})
	if err != nil {
		return nil, err
	}
	l := &listener{Listener: socket, opts: opts}
	l.count(0)
	return l, nil
}

func (l *listener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		if l.opts.Outdated != nil && l.opts.Outdated() || !l.count(+1) {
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
	l.sessions += delta
	if l.sessions == 0 && l.opts.Idle > 0 {
		l.timer = time.AfterFunc(l.opts.Idle, l.opts.OnIdle)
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

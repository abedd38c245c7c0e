//go:build linux

// Package join lets every ssh session for one directory share one server.
//
// The server that holds a state folder listens on a socket in it, and greets
// each connection. A session that gets no greeting starts a server. The lock
// on the state folder picks one of several starters, and the others try again.
// An idle server stops greeting before it leaves, so a session that was greeted
// is never dropped for idleness. Nor does a server greet once its path names
// another directory: it makes way, and the session finds one for the new directory.
//
// A server on demand leaves with its last session, unless a mount may come back.
// That session ends only when the directory has been let go, so whoever has run
// a copy can unmount its disk next.
package join

import (
	"net"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/lbfs9p/lbfs/lbfsproto/hello"
	"github.com/lbfs9p/lbfs/srv"
)

const socketName = "join.sock"

// Options say when a server takes no more sessions.
type Options struct {
	// If Idle is positive, OnIdle is called once there has been no session for so long.
	// If a session ends as the last, and Awaits says that no client will be back, it is called at once.
	Idle     time.Duration
	OnIdle   func()
	Awaits   func() bool
	Outdated func() bool // asked before each greeting; may be nil
}

// A Listener takes the sessions of one state folder.
type Listener struct {
	net.Listener
	opts Options

	mu       sync.Mutex
	sessions int         // guarded by mu
	timer    *time.Timer // guarded by mu; set while the listener is idle
	leaving  bool        // guarded by mu
	last     *os.File    // keeps the last session's connection open; guarded by mu
}

// Listen opens the socket of a state folder that the caller has locked.
func Listen(state string, opts Options) (*Listener, error) {
	socket, err := srv.Listen("unix!"+filepath.Join(state, socketName), srv.ListenOptions{})
	if err != nil {
		return nil, err
	}
	l := &Listener{Listener: socket, opts: opts}
	l.count(0)
	return l, nil
}

// Accept returns the next session, which has been greeted.
func (l *Listener) Accept() (net.Conn, error) {
	for {
		conn, err := l.Listener.Accept()
		if err != nil {
			return nil, err
		}
		if l.opts.Outdated != nil && l.opts.Outdated() || !l.count(+1) {
			conn.Close()
			continue
		}
		s := &session{UnixConn: conn.(*net.UnixConn)}
		s.end = sync.OnceFunc(func() { l.end(s) })
		if hello.WriteGreeting(s) == nil {
			return s, nil
		}
		s.Close()
	}
}

// end is called before a session's connection is closed.
func (l *Listener) end(s *session) {
	l.count(-1)
	if l.opts.Idle <= 0 || l.opts.Awaits() {
		return
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.sessions == 0 && !l.leaving {
		l.leaving = true
		l.last, _ = s.File() // without it, the client just does not wait
		l.opts.OnIdle()
	}
}

// Dismiss ends the last session. It is for when the directory has been let go.
func (l *Listener) Dismiss() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.last != nil {
		_ = l.last.Close() // nothing is written through it
	}
}

// count adds to the sessions, unless the listener is leaving.
func (l *Listener) count(delta int) bool {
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

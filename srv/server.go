package srv

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"maps"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto"
)

// maxRefusing bounds the connections that are kept only to be told of the limit.
const maxRefusing = 64

// A Server serves one tree on any number of connections.
type Server struct {
	root     p9.Attacher
	options  Options
	counters lbfsproto.Counters
	total    atomic.Int64 // connections
	refusals atomic.Int64
	closing  chan struct{} // closed, under mu, by Shutdown

	mu        sync.Mutex
	listeners map[*net.Listener]bool // guarded by mu
	conns     map[*conn]bool         // guarded by mu
	admitted  int                    // conns within the limit; guarded by mu
}

// New returns a server for the tree root.
func New(root p9.Attacher, o Options) *Server {
	if o.Logger == nil {
		o.Logger = slog.New(slog.DiscardHandler)
	}
	o.Limits = o.Limits.withDefaults()
	return &Server{
		root: root, options: o, closing: make(chan struct{}),
		listeners: map[*net.Listener]bool{}, conns: map[*conn]bool{},
	}
}

// Serve serves the connections that l accepts, and closes l when it returns.
// After Shutdown it returns nil.
func (s *Server) Serve(l net.Listener) error {
	defer l.Close()
	s.mu.Lock()
	s.listeners[&l] = true
	s.mu.Unlock()
	defer func() {
		s.mu.Lock()
		defer s.mu.Unlock()
		delete(s.listeners, &l)
	}()
	for pause := time.Duration(0); !s.isClosing(); {
		c, err := l.Accept()
		switch {
		case err == nil:
			pause = 0
			go s.ServeConn(c)
		case s.isClosing():
		case passes(err):
			pause = min(2*pause+5*time.Millisecond, time.Second)
			s.options.Logger.Warn("cannot accept a connection", "err", err, "retry", pause)
			select {
			case <-time.After(pause):
			case <-s.closing:
			}
		default:
			return fmt.Errorf("accept on %v: %w", l.Addr(), err)
		}
	}
	return nil
}

// passes reports whether an error of Accept says nothing about the next call.
func passes(err error) bool {
	return slices.Contains([]linux.Errno{
		linux.EMFILE, linux.ENFILE, linux.ENOBUFS, linux.ENOMEM, linux.ECONNABORTED, linux.ECONNRESET,
	}, lbfsproto.Errno(err))
}

// ServeConn serves one client, and returns when rwc and the client's fids are closed.
//
// If rwc has a method Authorize(context.Context) (Grant, error), that is called
// first, and must end with its context.
func (s *Server) ServeConn(rwc io.ReadWriteCloser) {
	s.mu.Lock()
	closing, admit := s.isClosing(), s.admitted < s.options.Limits.Conns
	if closing || !admit && len(s.conns)-s.admitted >= maxRefusing {
		s.mu.Unlock()
		if !closing {
			s.refusals.Add(1)
		}
		_ = rwc.Close()
		return
	}
	c := newConn(s, rwc)
	s.conns[c] = true
	if admit {
		s.admitted++
	}
	s.mu.Unlock()

	if admit {
		c.serve(rwc)
	} else {
		c.refuse(linux.EUSERS, fmt.Errorf("the limit of %d connections is reached", s.options.Limits.Conns))
	}
	_ = c.link.Close()

	s.mu.Lock()
	defer s.mu.Unlock()
	delete(s.conns, c)
	if admit {
		s.admitted--
	}
	close(c.gone)
}

var errShutdown = errors.New("the server is shutting down")

// Shutdown closes the listeners, lets the requests that have arrived finish,
// cancels blocked mailbox reads, and closes every connection and fid. Requests
// that arrive meanwhile get no answer, so that a client can repeat them on its
// next connection. If ctx ends first, Shutdown cancels the rest and returns.
func (s *Server) Shutdown(ctx context.Context) error {
	s.mu.Lock()
	if !s.isClosing() {
		close(s.closing)
	}
	listeners, conns := slices.Collect(maps.Keys(s.listeners)), slices.Collect(maps.Keys(s.conns))
	s.mu.Unlock()
	for _, l := range listeners {
		_ = (*l).Close()
	}
	for _, c := range conns {
		select {
		case <-c.gone:
		case <-ctx.Done():
			for _, c := range conns {
				c.link.Fail(errShutdown)
			}
			return ctx.Err()
		}
	}
	return nil
}

func (s *Server) isClosing() bool {
	select {
	case <-s.closing:
		return true
	default:
		return false
	}
}

// Stats returns the server's counts.
func (s *Server) Stats() Stats {
	s.mu.Lock()
	defer s.mu.Unlock()
	c := &s.counters
	return Stats{
		Conns: int64(s.admitted), TotalConns: s.total.Load(),
		Requests: c.MessagesReceived.Load(), Refusals: s.refusals.Load(),
		WireSent: c.WireSent.Load(), WireReceived: c.WireReceived.Load(),
		RawSent: c.RawSent.Load(), RawReceived: c.RawReceived.Load(),
	}
}

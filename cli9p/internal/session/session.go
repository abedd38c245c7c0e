// Package session keeps a client in touch with its server. It sends calls,
// reconnects, sends again what was not answered, and renews leases.
package session

import (
	"cmp"
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/cli9p/internal/conn"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// DefaultTimeout is how long calls wait for a server that is away.
const DefaultTimeout = 30 * time.Second

// ErrAway is wrapped by the error of a call that gave up on the server. A
// change that fails so may or may not have been made.
var ErrAway error = &record.Error{Errno: linux.EHOSTDOWN, Text: "the server is unreachable"}

// Options are cli9p.Options, which converts to this type.
type Options struct {
	Aname              string
	Compression        lbfsproto.Compression
	Timeout            time.Duration
	KeyFile, ServerKey string
	Stderr             io.Writer
	Trace              io.Writer
	Logger             *slog.Logger
}

// Config says how to reach a server, and as whom.
type Config struct {
	Addr string
	Options
	Identity Identity // nil for a client that is never heard of again
	Holder   Holder   // nil for a client that takes no leases

	// Delegating makes the holder take delegations, and trust its leases to the
	// end of their term when the connection is lost.
	Delegating bool

	Offline *Offline // nil for a holder that needs its server
}

// An Identity is a client ID that outlives the process.
type Identity interface {
	ID() record.ClientID
	NextSeq() (uint64, error) // never the same number twice
}

// A Holder caches under leases. Its methods are called one at a time.
type Holder interface {
	// Suspend says that the leases are in doubt. It returns once nothing is
	// being served that they cover.
	Suspend()
	// Reset says that a new session has begun, without the leases and locks of the last.
	Reset(record.HelloReply)
	// Revoke returns once nothing that the events take back can be served.
	// before is how many events the session has had so far.
	Revoke(events []record.Event, before uint64)
	// Connected says that calls can be made again.
	Connected()
}

// A Session is a client's standing with one server. It is safe for concurrent use.
type Session struct {
	Counters lbfsproto.Counters

	cfg    Config
	id     record.ClientID
	stop   context.CancelFunc
	done   chan struct{} // closed when run has returned
	leases leases

	isOffline atomic.Bool

	numbers numbers
	pace    pace

	mu       sync.Mutex // guards the rest
	link     *link      // nil while the server is away
	info     record.HelloReply
	limits   *record.LimitsReply
	revision int           // of the extension on the last link; zero if it had none
	away     time.Time     // since when
	cause    error         // of the last failure to connect
	final    bool          // there will be no more links
	changed  chan struct{} // closed and replaced when link or final changes
	unpin    []record.Pin  // to go with the next call
	lastPin  record.Pin
}

// Open connects. ctx bounds only this first attempt.
func Open(ctx context.Context, cfg Config) (*Session, error) {
	cfg.Timeout, cfg.Logger = cmp.Or(cfg.Timeout, DefaultTimeout), cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	s := &Session{cfg: cfg, done: make(chan struct{}), changed: make(chan struct{})}
	s.numbers.identity = cfg.Identity
	if cfg.Identity != nil {
		s.id = cfg.Identity.ID()
	} else {
		_, _ = rand.Read(s.id[:]) // it cannot fail
	}
	if cfg.Offline.StartsAlone() {
		return s, s.startAlone(ctx)
	}
	l, err := s.connect(ctx, 0)
	if err != nil {
		return nil, err
	}
	if l.plain != nil {
		cfg.Logger.Warn("this server speaks plain 9P2000.L: no chunks are reused, and saves are not atomic", "server", cfg.Addr)
	}
	ctx, s.stop = context.WithCancel(context.WithoutCancel(ctx))
	s.setLink(l)
	go s.run(ctx, l)
	return s, nil
}

// run owns the link, which may be nil: it tends it until it is lost, and then makes another.
func (s *Session) run(ctx context.Context, l *link) {
	defer close(s.done)
	defer s.update(func() { s.link, s.final, s.cause = nil, true, errors.New("the client is closed") })
	for l == nil || s.outlive(ctx, l) {
		if l = s.reconnect(ctx); l == nil {
			return
		}
		s.cfg.Logger.Info("reconnected")
		s.setLink(l)
		if s.cfg.Holder != nil {
			s.cfg.Holder.Connected()
		}
	}
}

// outlive tends a link until it is lost, and reports whether the session goes on.
func (s *Session) outlive(ctx context.Context, l *link) bool {
	s.tend(ctx, l)
	l.close()
	if ctx.Err() != nil {
		return false
	}
	if !s.cfg.Delegating {
		s.leases.suspend()
	}
	if s.leases.ended.Load() {
		<-ctx.Done()
		return false
	}
	s.update(func() {
		s.link = nil
		s.away = time.Now().Add(-l.quiet)
		s.cause = l.conn.Err()
		s.isOffline.Store(s.cfg.Offline != nil)
	})
	s.cfg.Logger.Warn("lost the server; reconnecting", "err", l.conn.Err())
	if s.cfg.Holder != nil && !s.cfg.Delegating {
		s.cfg.Holder.Suspend()
	}
	return true
}

func (s *Session) update(f func()) {
	s.mu.Lock()
	defer s.mu.Unlock()
	f()
	close(s.changed)
	s.changed = make(chan struct{})
}

func (s *Session) setLink(l *link) {
	s.update(func() {
		s.link = l
		s.isOffline.Store(false)
		s.info = l.info
		s.limits = l.limits
		s.revision = l.revision()
	})
}

// await returns a link other than failed, waiting for as long as the timeout allows.
func (s *Session) await(ctx context.Context, failed *link) (*link, error) {
	for {
		s.mu.Lock()
		l, changed, cause, final := s.link, s.changed, s.cause, s.final
		left := s.patience() - time.Since(s.away)
		s.mu.Unlock()
		var expired <-chan time.Time
		switch {
		case l != nil && l != failed:
			return l, nil
		case l != nil: // run has yet to notice
		case final || left <= 0:
			return nil, away(cause)
		default:
			expired = time.After(left)
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-changed:
		case <-expired:
		}
	}
}

// away keeps the cause's words but not its errno: a missing socket is not a missing file.
func away(cause error) error { return fmt.Errorf("%w: %s", ErrAway, cause.Error()) }

// Info returns what the server said of itself when it was last reached.
func (s *Session) Info() record.HelloReply {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.info
}

// Extended reports whether the server speaks the lbfs extension.
func (s *Session) Extended() bool { return s.Revision() > 0 }

// Revision returns that of the extension, or zero for a plain server.
func (s *Session) Revision() int {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.revision
}

// Limits returns what the file system of the export's root accepts. It is nil
// unless there is a Holder, and the server has said.
func (s *Session) Limits() *record.LimitsReply {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.limits
}

// Connected reports whether there is a connection.
func (s *Session) Connected() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.link != nil
}

// Problem returns why there is no connection, or nil if there is one.
func (s *Session) Problem() error {
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.link != nil {
		return nil
	}
	return s.cause
}

// Close says goodbye if the server is there, and fails all calls.
func (s *Session) Close() {
	s.mu.Lock()
	l := s.link
	s.mu.Unlock()
	s.leases.end()
	if l != nil && l.plain == nil && (s.cfg.Holder != nil || s.numbers.used()) {
		s.sayBye(l)
	}
	if l != nil && l.plain != nil {
		s.drain(l)
	}
	s.stop()
	<-s.done
}

// sayBye waits a moment for the answer, or without leases only until the call has
// left. The call ends with the link: to give it up sooner would take it back.
func (s *Session) sayBye(l *link) {
	waiting, done := context.WithTimeout(context.Background(), 2*time.Second)
	defer done()
	ctx := context.Background()
	if s.cfg.Holder == nil {
		ctx = conn.WhenSent(ctx, done)
	}
	go func() {
		defer done()
		_ = l.call(ctx, lbfsproto.Urgent, &record.Bye{Forget: s.Settled()}) // without it, the leases run out
	}()
	<-waiting.Done()
}

// drain waits a moment for the answers that nobody else waits for, such as
// those to clunks. diod dies of SIGPIPE if it answers on a closed connection.
func (s *Session) drain(l *link) {
	ctx, cancel := context.WithTimeout(context.Background(), 2*time.Second)
	defer cancel()
	_, err := l.conn.Do(ctx, lbfsproto.Urgent, &lbfsproto.Tflush{OldTag: lbfsproto.NoTag}) // it is sent after all that is queued
	for n := &s.Counters; err == nil && n.MessagesReceived.Load() < n.MessagesSent.Load(); err = ctx.Err() {
		time.Sleep(time.Millisecond)
	}
}

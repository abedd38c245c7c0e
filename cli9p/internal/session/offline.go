package session

// A holder that works offline starts without its server, and does not wait for it.

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	offlineSilence = 3 * time.Second // after which a link is taken for dead
	offlineTimeout = 3 * time.Second // since the server was last heard, after which calls fail
	startPatience  = 700 * time.Millisecond
)

// ErrUnfit is wrapped by the reason why a server that can be reached is not to be used.
var ErrUnfit = errors.New("working offline, and sending nothing")

var errNotYet = errors.New("it has not answered yet")

// A Caller sends one call.
type Caller func(ctx context.Context, records ...record.Record) error

// Offline says how a holder works while the server is away.
type Offline struct {
	// What the server last said of itself. If Hello has no root, the first connection is waited for.
	Hello    record.HelloReply
	Limits   *record.LimitsReply
	Revision int

	// Inspect looks at a server that has come back, before anything else is sent to
	// it. If that fails, the link is not used.
	Inspect func(context.Context, Caller) error
}

// StartsAlone reports whether Open returns without the server. o may be nil.
func (o *Offline) StartsAlone() bool { return o != nil && o.Hello.Root.ID != record.ID{} }

// startAlone begins with no link, and looks for the server in the background.
func (s *Session) startAlone(ctx context.Context) error {
	if _, err := s.newSearch(); err != nil {
		return err
	}
	s.info = s.cfg.Offline.Hello
	s.limits = s.cfg.Offline.Limits
	s.revision = s.cfg.Offline.Revision
	s.away = time.Now()
	s.cause = errNotYet
	s.isOffline.Store(true)
	ctx, s.stop = context.WithCancel(context.WithoutCancel(ctx))
	go s.run(ctx, nil)
	return nil
}

// AwaitStart gives a session that has started alone a moment to find its server.
func (s *Session) AwaitStart(ctx context.Context) {
	ctx, cancel := context.WithTimeout(ctx, startPatience)
	defer cancel()
	_, _ = s.await(ctx, nil) // Problem says what is wrong
}

// IsOffline reports whether the server is away, and the holder goes on without it. It does not block.
func (s *Session) IsOffline() bool { return s.isOffline.Load() }

// patience is how long after the server was last heard calls wait for it. It needs s.mu.
func (s *Session) patience() time.Duration {
	switch {
	case s.cfg.Offline == nil:
		return s.cfg.Timeout
	case s.info.Session == 0 && !errors.Is(s.cause, errNotYet): // it was not there at the start
		return 0
	}
	return min(s.cfg.Timeout, offlineTimeout)
}

func (s *Session) maxSilence() time.Duration {
	if s.cfg.Offline != nil {
		return offlineSilence
	}
	return maxSilence
}

// inspect has the holder look at a server that has come back.
func (s *Session) inspect(ctx context.Context, l *link) error {
	if !s.IsOffline() || l.plain != nil {
		return nil
	}
	return s.cfg.Offline.Inspect(ctx, func(ctx context.Context, records ...record.Record) error {
		return l.call(ctx, lbfsproto.Urgent, records...)
	})
}

// otherExport is the error for a server whose root is not the one that the session began with.
func (s *Session) otherExport() error {
	if s.cfg.Offline != nil {
		return fmt.Errorf("%w: the server now exports another folder; put the old one back, or mount once without --offline to use the new one", ErrUnfit)
	}
	return fmt.Errorf("%w; put the old one back, or unmount and mount again to use the new one", errOtherExport)
}

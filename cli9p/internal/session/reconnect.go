package session

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/cli9p/internal/conn"
	"github.com/lbfs9p/lbfs/cli9p/internal/dial"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// connect makes the first link. Zero patience means the session's timeout.
func (s *Session) connect(ctx context.Context, patience time.Duration) (*link, error) {
	return s.attempt(ctx, cmp.Or(patience, s.cfg.Timeout), nil)
}

// attempt makes a link and greets the server, which may take patience to
// answer once it has been reached. redial is nil for the first link.
func (s *Session) attempt(ctx context.Context, patience time.Duration, redial *dial.Redial) (*link, error) {
	o := conn.Options{Compression: s.cfg.Compression, Trace: s.cfg.Trace, Counters: &s.Counters}
	l, err := s.connectWith(ctx, o, patience, redial)
	// A relay hangs up too when the server behind it is down, so a server once
	// known to have the extension is not taken for a plain one.
	if errors.Is(err, conn.ErrRetryPlain) && (redial == nil || !s.Extended()) {
		o.Plain = true
		l, err = s.connectWith(ctx, o, patience, redial)
	}
	return l, err
}

func (s *Session) connectWith(ctx context.Context, o conn.Options, patience time.Duration, redial *dial.Redial) (*link, error) {
	stream, err := dial.Dial(ctx, s.cfg.Addr, dial.Options{
		KeyFile: s.cfg.KeyFile, ServerKey: s.cfg.ServerKey, Stderr: s.cfg.Stderr, Lasting: s.cfg.Holder != nil, Redial: redial,
		Opening: string(o.Opening()),
	})
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	l := &link{room: [2]chan struct{}{make(chan struct{}, record.Slots/2), make(chan struct{}, record.Slots/2)}}
	if l.conn, err = conn.New(ctx, stream, o); err == nil {
		if err = s.greet(ctx, l); err != nil {
			l.close()
		}
	}
	switch {
	case errors.Is(err, context.DeadlineExceeded):
		return nil, fmt.Errorf("%s did not answer within %v: %w", s.cfg.Addr, patience, linux.ETIMEDOUT)
	case errors.Is(err, errOtherExport):
		return nil, fmt.Errorf("%w; put the old one back, or unmount and mount again to use the new one", err)
	case err != nil:
		return nil, err
	}
	return l, nil
}

// reconnect returns a new link, or nil once ctx has ended.
func (s *Session) reconnect(ctx context.Context) *link {
	// An attempt on a silent link must not outlast the silence by much, but one over ssh may need long.
	patience := 2 * time.Second
	lost := time.Now()
	var redial dial.Redial
	for pause := 10 * time.Millisecond; ; pause = min(2*pause, s.longestPause(time.Since(lost))) {
		began := time.Now()
		redial.Limit = 4 * patience
		l, err := s.attempt(ctx, patience, &redial)
		if err == nil {
			return l
		}
		s.update(func() {
			if (dial.Permanent(err) || errors.Is(err, errOtherExport)) && err.Error() != s.cause.Error() {
				s.cfg.Logger.Error("cannot reconnect", "err", err)
			}
			s.cause = err
		})
		if time.Since(began) >= patience {
			patience = min(patience+time.Second, 8*time.Second)
		}
		wait := pause
		if dial.Permanent(err) { // a key or a binary may yet be put in place
			wait = 10 * time.Second
		}
		select {
		case <-ctx.Done():
			return nil
		case <-time.After(wait):
		}
	}
}

// longestPause bounds the time between attempts, for a server that has been
// away so long. Firewalls commonly shut out an address for as long as it makes
// six connections to ssh's port in 30 s, so there the attempts thin out.
func (s *Session) longestPause(away time.Duration) time.Duration {
	if a, err := lbfsproto.ParseAddr(s.cfg.Addr); err == nil && a.Net == lbfsproto.NetSSH {
		return min(max(time.Second, away/10), 8*time.Second)
	}
	return time.Second
}

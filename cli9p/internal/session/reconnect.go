package session

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/cli9p/internal/conn"
	"github.com/lbfs9p/lbfs/cli9p/internal/dial"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A search looks for the server at all of the session's addresses at once.
type search struct {
	s      *Session
	addrs  []string
	causes []error // of the last failure at each address; guarded by s.mu

	// turn is taken by the attempt that says Hello, which changes the session.
	// One that succeeds keeps it, so that there is never a second link.
	turn chan struct{}
}

func (s *Session) newSearch() (*search, error) {
	addrs, err := dial.Split(s.cfg.Addr)
	return &search{s: s, addrs: addrs, causes: make([]error, len(addrs)), turn: make(chan struct{}, 1)}, err
}

// connect makes the first link. Zero patience means the session's timeout.
func (s *Session) connect(ctx context.Context, patience time.Duration) (*link, error) {
	h, err := s.newSearch()
	if err != nil {
		return nil, err
	}
	return dial.Race(ctx, h.addrs, func(ctx context.Context, addr string) (*link, error) {
		return h.attempt(ctx, addr, cmp.Or(patience, s.cfg.Timeout), nil)
	}, (*link).close)
}

// reconnect returns a new link, or nil once ctx has ended.
func (s *Session) reconnect(ctx context.Context) *link {
	h, _ := s.newSearch() // connect has checked the addresses
	l, _ := dial.Race(ctx, h.addrs, h.persist, (*link).close)
	return l
}

// persist tries one address until it has a link, or ctx ends.
func (h *search) persist(ctx context.Context, addr string) (*link, error) {
	// An attempt on a silent link must not outlast the silence by much, but one over ssh may need long.
	patience := 2 * time.Second
	lost := time.Now()
	var redial dial.Redial
	for pause := 10 * time.Millisecond; ; pause = min(2*pause, longestPause(addr, time.Since(lost))) {
		began := time.Now()
		redial.Limit = 4 * patience
		l, err := h.attempt(ctx, addr, patience, &redial)
		if err == nil || ctx.Err() != nil {
			return l, err
		}
		h.noteFailure(addr, err)
		if time.Since(began) >= patience {
			patience = min(patience+time.Second, 8*time.Second)
		}
		wait := pause
		if dial.Permanent(err) { // a key or a binary may yet be put in place
			wait = 10 * time.Second
		}
		select {
		case <-ctx.Done():
			return nil, ctx.Err()
		case <-time.After(wait):
		}
	}
}

// noteFailure updates the session's cause, and logs once what only a person can mend.
func (h *search) noteFailure(addr string, err error) {
	h.s.update(func() {
		i := slices.Index(h.addrs, addr)
		isNews := h.causes[i] == nil || h.causes[i].Error() != err.Error()
		if isNews && (dial.Permanent(err) || isUnfit(err)) {
			h.s.cfg.Logger.Error("cannot reconnect", "server", addr, "err", err)
		}
		h.causes[i] = err
		h.s.cause = dial.Join(h.causes)
	})
}

// longestPause bounds the time between attempts, for a server that has been
// away so long. Firewalls commonly shut out an address for as long as it makes
// six connections to ssh's port in 30 s, so there the attempts thin out.
func longestPause(addr string, away time.Duration) time.Duration {
	if a, err := lbfsproto.ParseAddr(addr); err == nil && a.Net == lbfsproto.NetSSH {
		return min(max(time.Second, away/10), 8*time.Second)
	}
	return time.Second
}

// attempt makes a link and greets the server, which may take patience to
// answer once it has been reached. redial is nil for the first link.
func (h *search) attempt(ctx context.Context, addr string, patience time.Duration, redial *dial.Redial) (*link, error) {
	s := h.s
	o := conn.Options{Compression: s.cfg.Compression, Trace: s.cfg.Trace, Counters: &s.Counters}
	l, err := h.attemptWith(ctx, addr, o, patience, redial)
	// A relay hangs up too when the server behind it is down, so a server once
	// known to have the extension is not taken for a plain one.
	if errors.Is(err, conn.ErrRetryPlain) && (redial == nil || !s.Extended()) {
		o.Plain = true
		l, err = h.attemptWith(ctx, addr, o, patience, redial)
	}
	return l, err
}

func (h *search) attemptWith(ctx context.Context, addr string, o conn.Options, patience time.Duration, redial *dial.Redial) (*link, error) {
	cfg := &h.s.cfg
	stream, err := dial.Dial(ctx, addr, dial.Options{
		KeyFile: cfg.KeyFile, ServerKey: cfg.ServerKey, Stderr: cfg.Stderr, Lasting: cfg.Holder != nil, Redial: redial,
		Opening: string(o.Opening()),
	})
	if err != nil {
		return nil, err
	}
	ctx, cancel := context.WithTimeout(ctx, patience)
	defer cancel()
	l := &link{room: [2]chan struct{}{make(chan struct{}, record.Slots/2), make(chan struct{}, record.Slots/2)}}
	if l.conn, err = conn.New(ctx, stream, o); err == nil {
		if err = h.greet(ctx, l); err != nil {
			l.close()
		}
	}
	switch {
	case errors.Is(err, context.DeadlineExceeded):
		return nil, fmt.Errorf("%s did not answer within %v: %w", addr, patience, linux.ETIMEDOUT)
	case err != nil:
		return nil, err
	}
	return l, nil
}

// greet is Session.greet, in turn.
func (h *search) greet(ctx context.Context, l *link) error {
	select {
	case h.turn <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	}
	err := h.s.greet(ctx, l)
	if err != nil {
		<-h.turn
	}
	return err
}

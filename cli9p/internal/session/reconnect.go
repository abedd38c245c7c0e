package session

import (
	"context"
	"errors"
	"fmt"
	"time"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/cli9p/internal/conn"
	"github.com/lbfs9p/lbfs/cli9p/internal/dial"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// connect makes a link and greets the server. Unless patience is zero, it is
// how long the server may take to answer once it has been reached.
func (s *Session) connect(ctx context.Context, patience time.Duration) (*link, error) {
	o := conn.Options{Compression: s.cfg.Compression, Trace: s.cfg.Trace, Counters: &s.Counters}
	l, err := s.connectWith(ctx, o, patience)
	// A relay hangs up too when the server behind it is down, so a server once
	// known to have the extension is not taken for a plain one.
	if errors.Is(err, conn.ErrRetryPlain) && (patience == 0 || !s.Extended()) {
		o.Plain = true
		l, err = s.connectWith(ctx, o, patience)
	}
	return l, err
}

func (s *Session) connectWith(ctx context.Context, o conn.Options, patience time.Duration) (*link, error) {
	dialing := ctx
	if patience > 0 {
		var cancel context.CancelFunc
		dialing, cancel = context.WithTimeout(ctx, 4*patience)
		defer cancel()
	} else { // ssh may be asking for a password
		patience = s.cfg.Timeout
	}
	stream, err := dial.Dial(dialing, s.cfg.Addr, dial.Options{KeyFile: s.cfg.KeyFile, ServerKey: s.cfg.ServerKey, Stderr: s.cfg.Stderr})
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
	if errors.Is(err, context.DeadlineExceeded) {
		return nil, fmt.Errorf("%s did not answer within %v: %w", s.cfg.Addr, patience, linux.ETIMEDOUT)
	} else if err != nil {
		return nil, err
	}
	return l, nil
}

func (s *Session) reconnect(ctx context.Context) *link {
	// An attempt on a silent link must not outlast the silence by much, but one over ssh may need long.
	patience := 2 * time.Second
	for pause := 10 * time.Millisecond; ; pause = min(2*pause, time.Second) {
		began := time.Now()
		l, err := s.connect(ctx, patience)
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

package session

// The client's half of the leases. The holder may trust its cache while the
// term lasts. The term is counted from when a renewal was sent, so it ends here
// before it ends on the server, and on a clock that runs while the machine sleeps.

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	heartbeat  = 2 * time.Second
	maxSilence = 7 * time.Second
	skew       = 50 // the two clocks may differ in rate by one part in this many
)

type leases struct {
	until atomic.Int64  // by now()
	acked atomic.Uint64 // events of this session that the holder has acted on
	ended atomic.Bool
}

func (t *leases) begin(sent, term time.Duration) {
	t.acked.Store(0)
	t.extend(sent, term)
}

func (t *leases) extend(sent, term time.Duration) { t.until.Store(int64(sent + term - term/skew)) }

// suspend distrusts the leases until a renewal shows that the session still stands.
func (t *leases) suspend() { t.until.Store(0) }

func (t *leases) end() { t.ended.Store(true) }

// Lease returns how much longer the leases hold; zero if they do not.
func (s *Session) Lease() time.Duration {
	if s.leases.ended.Load() {
		return 0
	}
	return max(0, time.Duration(s.leases.until.Load())-now())
}

// tend keeps a link alive, and returns when it is lost or ctx ends.
func (s *Session) tend(ctx context.Context, l *link) {
	var wg sync.WaitGroup
	defer wg.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	beat := min(heartbeat, s.cfg.Timeout/4)
	if l.info.TermMS > 0 {
		acks := make(chan struct{}, 1)
		wg.Go(func() { s.listen(ctx, l, acks) })
		wg.Go(func() { s.renew(ctx, l, beat, acks) })
	} else {
		wg.Go(func() { s.ping(ctx, l, beat) })
	}
	watch := time.NewTicker(beat / 4)
	defer watch.Stop()
	for {
		select {
		case <-ctx.Done():
			return
		case <-l.conn.Done():
			return
		case <-watch.C:
			// A plain server may be slow to answer even a ping.
			if quiet := l.silence(); quiet > s.cfg.Timeout || quiet > s.maxSilence() && l.plain == nil {
				l.quiet = quiet
				return
			}
		}
	}
}

// listen hands events to the holder, and has them acknowledged.
func (s *Session) listen(ctx context.Context, l *link, acks chan<- struct{}) {
	for {
		replies, err := l.conn.Do(ctx, lbfsproto.Urgent, &lbfsproto.Tread{Fid: l.events, Offset: s.leases.acked.Load(), Count: 1 << 20})
		var events []record.Event
		if err == nil {
			events, err = record.DecodeEvents(replies[0].(*lbfsproto.Rread).Data)
		}
		if err != nil {
			s.giveUp(ctx, l)
			return
		}
		s.cfg.Holder.Revoke(events, s.leases.acked.Load())
		s.leases.acked.Add(uint64(len(events)))
		select {
		case acks <- struct{}{}:
		default:
		}
	}
}

func (s *Session) renew(ctx context.Context, l *link, every time.Duration, acks <-chan struct{}) {
	for first := true; ; first = false {
		sent := now()
		if !first || s.Lease() == 0 {
			r := &record.Renew{Acked: s.leases.acked.Load()}
			if s.send(ctx, l, lbfsproto.Urgent, nil, []record.Record{r}) != nil {
				s.giveUp(ctx, l)
				return
			}
			s.leases.extend(sent, time.Duration(r.Reply.ValidMS)*time.Millisecond)
		}
		select {
		case <-ctx.Done():
			return
		case <-acks:
		case <-time.After(sent + every - now()):
		}
	}
}

// giveUp drops a link whose session the server has ended, unless that was asked for.
func (s *Session) giveUp(ctx context.Context, l *link) {
	if ctx.Err() == nil && !s.leases.ended.Load() {
		_ = l.conn.Close() // tend sees it
	}
}

// ping makes a slow server speak, so that it is not taken for a silent one.
func (s *Session) ping(ctx context.Context, l *link, every time.Duration) {
	for {
		select {
		case <-ctx.Done():
			return
		case <-time.After(every):
		}
		if l.silence() > every/2 {
			_ = l.call(ctx, lbfsproto.Urgent, &record.Stat{}) // any answer will do
		}
	}
}

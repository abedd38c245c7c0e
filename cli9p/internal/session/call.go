package session

import (
	"context"
	"errors"
	"slices"
	"sync"
	"time"

	"github.com/lbfs9p/lbfs/cli9p/internal/conn"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// Call sends records, and fills in their replies. If the connection is lost,
// it sends them again on the next; a change among them still takes effect once.
// A change whose Seq is zero is numbered for this call alone.
//
// The server's refusal is a *record.Error.
func (s *Session) Call(ctx context.Context, lane lbfsproto.Lane, records ...record.Record) error {
	return s.Lend(ctx, lane, nil, records...)
}

// Lend is Call for replies that are large. Unless it fails, it calls use, after
// which the bytes in the replies are gone. With a nil use they stay.
func (s *Session) Lend(ctx context.Context, lane lbfsproto.Lane, use func(), records ...record.Record) error {
	changes := false
	for _, r := range records {
		if n, ok := r.(record.Numbered); ok {
			changes = true
			o := n.Number()
			if o.Seq == 0 {
				seq, err := s.Reserve()
				if err != nil {
					return err
				}
				o.Seq = seq
				defer func() {
					s.Settle(seq)
					o.Seq = 0
				}()
			}
			o.Floor = s.numbers.floor()
		}
	}
	var failed *link
	began := time.Now()
	for tries := 1; ; tries++ {
		l, err := s.await(ctx, failed)
		if err != nil {
			return err
		}
		err = s.send(ctx, l, lane, use, records)
		switch {
		case !errors.Is(err, conn.ErrLost):
			return err
		case changes && l.plain != nil: // that server cannot tell a repeat
			return away(err)
		case tries >= 10 && time.Since(began) > s.cfg.Timeout:
			return away(err)
		}
		failed = l
	}
}

// send makes one attempt, and takes along the pins that are to be dropped.
func (s *Session) send(ctx context.Context, l *link, lane lbfsproto.Lane, use func(), records []record.Record) error {
	var pins []record.Pin
	if len(records) < record.MaxRecords {
		s.mu.Lock()
		n := min(len(s.unpin), 4096)
		pins, s.unpin = s.unpin[:n:n], s.unpin[n:]
		s.mu.Unlock()
	}
	if len(pins) == 0 {
		return l.callAfter(ctx, lane, nil, use, records...)
	}
	err := l.callAfter(ctx, lane, nil, use, slices.Insert(slices.Clone(records), 0, record.Record(&record.Unpin{Pins: pins}))...)
	if errors.Is(err, conn.ErrLost) || ctx.Err() != nil {
		s.Unpin(pins...)
	}
	return err
}

// NewPin returns a pin that has not been used.
func (s *Session) NewPin() record.Pin {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.lastPin = max(1, s.lastPin+1)
	return s.lastPin
}

// Unpin drops pins, with the next call.
func (s *Session) Unpin(pins ...record.Pin) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.unpin = append(s.unpin, pins...)
}

// numbers are those of the changes that may still be sent.
type numbers struct {
	mu       sync.Mutex
	identity Identity
	last     uint64   // guarded by mu
	open     []uint64 // rising; guarded by mu
}

// Reopen says that an earlier process has sent changes with these numbers, whose
// outcome is not known. It must come before any Reserve.
func (s *Session) Reopen(seqs []uint64) {
	n := &s.numbers
	n.mu.Lock()
	defer n.mu.Unlock()
	n.open = slices.Sorted(slices.Values(seqs))
}

// Reserve returns a number for a change that may be sent in more than one
// Call, or by a later process, until Settle.
func (s *Session) Reserve() (seq uint64, err error) {
	n := &s.numbers
	n.mu.Lock()
	defer n.mu.Unlock()
	if seq = n.last + 1; n.identity != nil {
		if seq, err = n.identity.NextSeq(); err != nil {
			return 0, err
		}
	}
	n.last, n.open = seq, append(n.open, seq)
	return seq, nil
}

// Settle lets the server forget a change, which will not be sent again.
func (s *Session) Settle(seq uint64) {
	n := &s.numbers
	n.mu.Lock()
	defer n.mu.Unlock()
	if i, ok := slices.BinarySearch(n.open, seq); ok {
		n.open = slices.Delete(n.open, i, i+1)
	}
}

func (n *numbers) floor() uint64 {
	n.mu.Lock()
	defer n.mu.Unlock()
	if len(n.open) == 0 {
		return 0
	}
	return n.open[0]
}

// Settled reports whether no change will be sent again.
func (s *Session) Settled() bool { return s.numbers.floor() == 0 }

func (n *numbers) used() bool {
	n.mu.Lock()
	defer n.mu.Unlock()
	return n.last > 0
}

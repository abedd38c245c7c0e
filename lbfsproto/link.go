package lbfsproto

import (
	"bufio"
	"context"
	"errors"
	"io"
	"net"
	"slices"
	"sync"
	"sync/atomic"
	"time"
)

// ErrStalled ends a link whose peer takes nothing for LinkOptions.Stall.
var ErrStalled = errors.New("the peer has stopped reading")

// LinkOptions configure a Link. The zero value is ready for use.
type LinkOptions struct {
	Counters    *Counters
	Trace       io.Writer // gets a line per message
	TracePrefix string
	Stall       time.Duration // how long output may make no progress; zero is for ever
	Pool        bool          // receive into Buffers, which the caller frees
}

// A Link carries messages over a byte stream, for either end. It starts as
// plain 9P with MinMSize. One goroutine at a time may call Receive, SetMSize
// and Extend; the other methods are for any.
type Link struct {
	rwc      io.ReadWriteCloser
	options  LinkOptions
	born     time.Time
	heard    atomic.Int64 // when a byte last arrived, as a duration since born
	msize    atomic.Uint32
	extended atomic.Bool
	kick     chan struct{} // wakes the writing goroutine
	done     chan struct{} // closed when err is set
	closed   chan struct{} // closed when rwc is
	seat     seat

	in       *bufio.Reader // owned by the caller of Receive
	unframer unframer      // likewise
	out      batch         // owned by whoever set writing
	framer   framer        // likewise

	mu       sync.Mutex
	err      error            // guarded by mu
	queues   [lanes][]*Packet // guarded by mu
	turn     int              // frames given to Bulk or Ahead; guarded by mu
	writing  bool             // a goroutine is in Flush; guarded by mu
	drained  chan struct{}    // if not nil, is closed when all is written; guarded by mu
	window   window           // guarded by mu
	unacked  int              // bytes received and not yet acknowledged; guarded by mu
	arrived  stamp            // when the last of them came; guarded by mu
	watchdog watchdog         // guarded by mu
	notices  bool             // the peer knows of them; guarded by mu
}

// NewLink takes over rwc, whose Close should interrupt its Read and Write.
func NewLink(rwc io.ReadWriteCloser, o LinkOptions) *Link {
	if o.Counters == nil {
		o.Counters = new(Counters)
	}
	l := &Link{
		rwc: rwc, options: o, born: time.Now(), window: newWindow(),
		kick: make(chan struct{}, 1), done: make(chan struct{}), closed: make(chan struct{}),
	}
	l.seat.bench = theBench
	l.msize.Store(MinMSize)
	l.in = bufio.NewReaderSize(meter{l}, 16<<10)
	go func() {
		for {
			select {
			case <-l.kick:
				l.Flush()
			case <-l.done:
				return
			}
		}
	}()
	return l
}

// SetMSize sets the size of the longest message in either direction, within MinMSize and MaxMSize.
func (l *Link) SetMSize(msize uint32) { l.msize.Store(min(max(msize, MinMSize), MaxMSize)) }

// Extend waits until what is queued has been written, and then switches both
// directions to frames. Nothing may be packed or queued meanwhile.
func (l *Link) Extend(ctx context.Context, t Terms) error {
	if err := l.Drain(ctx); err != nil {
		return err
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.framer.wish = t.Compression
	l.notices = t.Revision >= 2
	l.extended.Store(true)
	if l.err == nil {
		l.seat.bench.claim(l, time.Time{})
	}
	if !l.seat.held.Load() {
		l.Kick() // the peer should hear of it before it begins a stream
	}
	return nil
}

// Extended reports whether the link carries frames.
func (l *Link) Extended() bool { return l.extended.Load() }

// LastHeard returns when a byte last arrived, or else when the link was made.
func (l *Link) LastHeard() time.Time { return l.born.Add(time.Duration(l.heard.Load())) }

// Pack encodes a message for Queue. The packet refers to the Data of an Rread
// until it is done, and has a copy of all else.
func (l *Link) Pack(tag Tag, m Message) (*Packet, error) {
	p, err := encode(tag, m, l.Extended(), l.msize.Load())
	if err == nil {
		l.trace("->", tag, m, nil)
	}
	return p, err
}

// Queue puts packets at the end of a lane. It never blocks; Flush or Kick sends them.
func (l *Link) Queue(lane Lane, packets ...*Packet) {
	l.mu.Lock()
	dead := l.err != nil
	if !dead {
		for _, p := range packets {
			p.lane = lane
		}
		l.queues[lane] = append(l.queues[lane], packets...)
	}
	l.mu.Unlock()
	if dead {
		finishAll(packets)
	}
}

// Kick has what is queued sent in the background.
func (l *Link) Kick() {
	select {
	case l.kick <- struct{}{}:
	default:
	}
}

// Withdraw takes back a queued packet, and reports false if some of it has been sent.
func (l *Link) Withdraw(p *Packet) bool {
	l.mu.Lock()
	i := -1
	if !p.started {
		i = slices.Index(l.queues[p.lane], p)
	}
	if i >= 0 {
		l.queues[p.lane] = slices.Delete(l.queues[p.lane], i, i+1)
	}
	l.mu.Unlock()
	if i >= 0 {
		p.finish()
	}
	return i >= 0
}

// Backlog counts the queued packets. The peer cannot have received any of them.
func (l *Link) Backlog() int {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.backlog()
}

func (l *Link) backlog() int {
	return len(l.queues[Urgent]) + len(l.queues[Bulk]) + len(l.queues[Ahead])
}

// Drain waits until all that is queued has been written.
func (l *Link) Drain(ctx context.Context) error {
	l.mu.Lock()
	if l.drained == nil {
		l.drained = make(chan struct{})
	}
	drained := l.drained
	l.mu.Unlock()
	l.Kick()
	select {
	case <-drained:
		return nil
	case <-l.done:
		return l.Err()
	case <-ctx.Done():
		return ctx.Err()
	}
}

// Fail ends the link for a reason, unless it has ended, and does not wait.
func (l *Link) Fail(err error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.err != nil {
		return
	}
	l.err = err
	close(l.done)
	l.watchdog.stop()
	l.seat.bench.leave(l)
	go func() {
		defer close(l.closed)
		_ = l.rwc.Close() // nothing more can be lost
		l.Flush()         // finishes the packets that are left
	}()
}

// Close ends the link, and waits until its stream is closed.
func (l *Link) Close() error {
	l.Fail(net.ErrClosed)
	<-l.closed
	return nil
}

// Done is closed when the link has ended.
func (l *Link) Done() <-chan struct{} { return l.done }

// Err returns why the link ended, or nil.
func (l *Link) Err() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.err
}

func finishAll(packets []*Packet) {
	for _, p := range packets {
		p.finish()
	}
}

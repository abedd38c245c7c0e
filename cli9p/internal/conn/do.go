package conn

import (
	"context"
	"fmt"

	"github.com/lbfs9p/lbfs/lbfsproto"
)

// A lane has at most 32 MiB or 1,024 requests in flight, unless one flight is
// larger. That keeps the three within a server's default limits.
const (
	laneRoom  = 32 << 20
	minWeight = laneRoom / 1024
)

// Do sends requests together and waits for their replies. On a plain connection
// it sends each after the reply to the one before.
//
// The first Rlerror is returned as a linux.Errno, with the replies before it.
// A partial walk is no error. After an error, or when ctx ends, Do returns at
// once, and the requests that are left are dropped or flushed. They may still
// take effect, and a Tclunk always does.
//
// The requests are not used after Do returns. The replies belong to the caller.
func (c *Conn) Do(ctx context.Context, lane lbfsproto.Lane, flight ...lbfsproto.Message) ([]lbfsproto.Message, error) {
	replies, _, err := c.Lend(ctx, lane, flight...)
	return replies, err
}

// Lend is Do that also returns the memory of the last reply's data, for a
// caller that is soon done with it to free.
func (c *Conn) Lend(ctx context.Context, lane lbfsproto.Lane, flight ...lbfsproto.Message) (_ []lbfsproto.Message, last *lbfsproto.Buffer, _ error) {
	if lane > lbfsproto.Ahead {
		return nil, nil, fmt.Errorf("there is no lane %d", lane)
	}
	step := 1
	if c.Extended() {
		step = len(flight)
	}
	replies := make([]lbfsproto.Message, 0, len(flight))
	for len(flight) > 0 {
		calls, err := c.send(ctx, lane, flight[:step])
		if err == nil {
			flight = flight[step:]
			replies, err = c.await(ctx, calls, replies)
		}
		if err != nil {
			c.clunkLater(flight)
			return replies, nil, err
		}
		last = calls[step-1].buffer
	}
	return replies, last, nil
}

type sentKey struct{}

// WhenSent returns a context under which sent is called each time that a flight
// of requests has left its lane's queue. sent must not block.
func WhenSent(ctx context.Context, sent func()) context.Context {
	return context.WithValue(ctx, sentKey{}, sent)
}

func weight(m lbfsproto.Message) int64 {
	if w, ok := m.(*lbfsproto.Twrite); ok {
		return max(int64(len(w.Data)), minWeight)
	}
	return minWeight
}

// send queues all of a flight or none of it.
func (c *Conn) send(ctx context.Context, lane lbfsproto.Lane, flight []lbfsproto.Message) ([]*call, error) {
	if len(flight) > maxFlight {
		return nil, fmt.Errorf("a flight of %d requests is longer than the limit of %d", len(flight), maxFlight)
	}
	calls := make([]*call, len(flight))
	var total int64
	for i, m := range flight {
		calls[i] = newCall(lane, m)
		calls[i].weight = min(weight(m), laneRoom-total)
		total += calls[i].weight
	}
	if err := c.room[lane].Acquire(ctx, total); err != nil {
		return nil, err
	}
	c.mu.Lock()
	err := c.Err() // checked under mu, so that read's last sweep misses no call
	for _, k := range calls {
		c.register(k)
	}
	c.mu.Unlock()

	packets := make([]*lbfsproto.Packet, len(flight))
	for i := 0; i < len(flight) && err == nil; i++ {
		packets[i], err = c.link.Pack(calls[i].tag, c.shortest(flight[i]))
		calls[i].packet = packets[i]
	}
	if err != nil {
		c.mu.Lock()
		defer c.mu.Unlock()
		for _, k := range calls {
			c.release(k)
		}
		return nil, err
	}
	packets[len(packets)-1].Done, _ = ctx.Value(sentKey{}).(func())
	c.link.Queue(lane, packets...)
	c.link.Kick()
	return calls, nil
}

// shortest returns m, or a request that means the same in fewer bytes.
func (c *Conn) shortest(m lbfsproto.Message) lbfsproto.Message {
	if t, ok := m.(*lbfsproto.Tread); ok && t.Count >= c.msize-lbfsproto.IOHeader {
		most := *t
		if most.Count = c.msize - lbfsproto.IOHeader; c.Extended() {
			most.Count = 1 << 31 // the server cuts it down, and a power of two packs into a byte
		}
		return &most
	}
	return m
}

// await appends the replies to calls, up to the first error.
func (c *Conn) await(ctx context.Context, calls []*call, replies []lbfsproto.Message) ([]lbfsproto.Message, error) {
	for i, k := range calls {
		var err error
		select {
		case <-k.answered:
		case <-ctx.Done():
			err = ctx.Err()
		case <-c.Done():
			err = c.Err()
		}
		select {
		case <-k.answered: // a reply that is there beats the other two
			if err = nil; k.errno != 0 {
				err = k.errno
			}
		default:
		}
		if err != nil {
			c.abandon(calls[i:])
			return replies, err
		}
		replies = append(replies, k.reply)
	}
	return replies, nil
}

// abandon drops or flushes the calls that have no reply, other than clunks.
func (c *Conn) abandon(calls []*call) {
	c.mu.Lock()
	defer c.mu.Unlock()
	// The last first, so that no request is sent or run without one before it.
	for i := len(calls) - 1; i >= 0; i-- {
		k := calls[i]
		if _, clunk := k.request.(*lbfsproto.Tclunk); clunk || k.done || c.calls[k.tag] != k {
			continue
		}
		if c.link.Withdraw(k.packet) {
			c.release(k)
			continue
		}
		k.flushed = true
		flush := newCall(k.lane, &lbfsproto.Tflush{OldTag: k.tag})
		flush.flushes = k
		c.post(flush)
	}
}

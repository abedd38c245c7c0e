package wire

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/hello"
	"github.com/lbfs9p/lbfs/lbfsproto/keys"
)

const (
	// pieceSize is what one 9P message carries. Each is answered, so even a slow
	// link shows signs of life.
	pieceSize = 128 << 10
	// maxDialTime is short, since every command waits that long for a holder
	// whose packets vanish.
	maxDialTime = 5 * time.Second
)

// A conn is a 9P connection to a holder.
type conn struct {
	link *lbfsproto.Link

	mu        sync.Mutex
	pending   map[lbfsproto.Tag]chan<- lbfsproto.Message // guarded by mu
	lastTag   lbfsproto.Tag                              // guarded by mu
	lastFid   lbfsproto.Fid                              // guarded by mu
	busySince time.Time                                  // guarded by mu: when pending was last empty
}

func dial(ctx context.Context, member keys.Member, d *Dialer, counters *lbfsproto.Counters) (*conn, error) {
	addr, err := lbfsproto.ParseAddr(member.Addr)
	if err != nil {
		return nil, err
	}
	limit := min(d.timeout, maxDialTime)
	ctx, cancel := context.WithTimeoutCause(ctx, limit, fmt.Errorf("no answer within %v", limit))
	defer cancel()
	raw, err := new(net.Dialer).DialContext(ctx, "tcp", addr.HostPort())
	if op, ok := errors.AsType[*net.OpError](err); ok {
		return nil, op.Err
	} else if err != nil {
		return nil, err
	}
	stop := context.AfterFunc(ctx, func() { raw.Close() })
	link, err := greet(raw, member.Key, d.certificate, counters)
	if !stop() {
		err = context.Cause(ctx)
	}
	if err != nil {
		raw.Close()
		return nil, err
	}
	c := &conn{link: link, pending: map[lbfsproto.Tag]chan<- lbfsproto.Message{}}
	go c.receive()
	go c.watch(d.timeout)
	return c, nil
}

// abruptConn closes without TLS's farewell, which would wait on a silent link.
type abruptConn struct{ *tls.Conn }

func (c abruptConn) Close() error { return c.NetConn().Close() }

// greet shakes hands, and agrees on plain 9P: ciphertext does not compress.
func greet(raw net.Conn, holder keys.Public, own tls.Certificate, counters *lbfsproto.Counters) (*lbfsproto.Link, error) {
	secure := tls.Client(raw, &tls.Config{
		MinVersion:                  tls.VersionTLS13,
		Certificates:                []tls.Certificate{own},
		DynamicRecordSizingDisabled: true,
		// The hybrid exchange would add 2 KB for each holder, around packs that are sealed with X25519.
		CurvePreferences: []tls.CurveID{tls.X25519},
		// The key in the group file takes the place of certificate authorities.
		InsecureSkipVerify: true,
		VerifyConnection: func(state tls.ConnectionState) error {
			key, err := keys.Peer(state)
			if err == nil && key != holder {
				err = fmt.Errorf("the machine at that address has the key %s, not the one in the group file", key)
			}
			return err
		},
	})
	if err := secure.Handshake(); err != nil {
		return nil, err
	}
	err := hello.ReadVerdict(secure)
	if refusal, ok := errors.AsType[*hello.Refusal](err); ok && !refusal.Temporary {
		return nil, errors.New("it does not admit this key; add this machine's line to its group file")
	} else if err != nil {
		return nil, err
	}
	link := lbfsproto.NewLink(abruptConn{secure}, lbfsproto.LinkOptions{Counters: counters})
	if err := agree(link); err != nil {
		link.Close()
		return nil, err
	}
	return link, nil
}

func agree(link *lbfsproto.Link) error {
	const messageSize = pieceSize + lbfsproto.IOHeader
	packet, err := link.Pack(lbfsproto.NoTag, &lbfsproto.Tversion{MSize: messageSize, Version: lbfsproto.PlainVersion})
	if err != nil {
		return err
	}
	link.Queue(lbfsproto.Bulk, packet)
	link.Flush()
	arrival, err := link.Receive()
	if err != nil {
		return err
	}
	if version, ok := arrival.Message.(*lbfsproto.Rversion); !ok || version.MSize != messageSize {
		return errors.New("it takes no more connections")
	}
	link.SetMSize(messageSize)
	return nil
}

// An answer gets the reply to one message.
type answer <-chan lbfsproto.Message

// queue puts a message in line. It leaves at the next wait.
func (c *conn) queue(m lbfsproto.Message) answer {
	reply := make(chan lbfsproto.Message, 1)
	packet, err := c.link.Pack(c.newTag(reply), m)
	if err != nil {
		c.link.Fail(err)
		return reply
	}
	c.link.Queue(lbfsproto.Bulk, packet)
	return reply
}

func (c *conn) newTag(reply chan<- lbfsproto.Message) lbfsproto.Tag {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.pending) == 0 {
		c.busySince = time.Now()
	}
	const maxPending = 1 << 15
	if len(c.pending) >= maxPending {
		c.link.Fail(errors.New("it leaves too many requests unanswered"))
		clear(c.pending)
	}
	c.lastTag++
	for c.lastTag == lbfsproto.NoTag || c.pending[c.lastTag] != nil {
		c.lastTag++
	}
	c.pending[c.lastTag] = reply
	return c.lastTag
}

func (c *conn) newFid() lbfsproto.Fid {
	c.mu.Lock()
	defer c.mu.Unlock()
	c.lastFid = (c.lastFid + 1) % lbfsproto.NoFid
	return c.lastFid
}

// wait sends what is queued, and returns a reply.
func (c *conn) wait(ctx context.Context, a answer) (lbfsproto.Message, error) {
	c.link.Kick()
	select {
	case m := <-a:
		if failure, ok := m.(*lbfsproto.Rlerror); ok {
			return nil, failure.Errno
		}
		return m, nil
	case <-c.link.Done():
		return nil, fmt.Errorf("the connection was lost: %w", c.link.Err())
	case <-ctx.Done():
		return nil, context.Cause(ctx)
	}
}

func (c *conn) receive() {
	for {
		arrival, err := c.link.Receive()
		if err != nil {
			return
		}
		c.mu.Lock()
		reply := c.pending[arrival.Tag]
		delete(c.pending, arrival.Tag)
		c.mu.Unlock()
		if reply == nil || arrival.Err != nil {
			c.link.Fail(errors.New("it sent a reply that fits no request"))
			return
		}
		reply <- arrival.Message
	}
}

// watch ends the connection when the holder owes a reply and is silent for
// timeout. A holder that is only busy answers the pings.
func (c *conn) watch(timeout time.Duration) {
	tick := time.NewTicker(timeout / 4)
	defer tick.Stop()
	for {
		select {
		case <-c.link.Done():
			return
		case <-tick.C:
		}
		switch silence := c.silence(); {
		case silence > timeout:
			c.link.Fail(fmt.Errorf("no answer within %v", timeout))
		case silence > timeout/4:
			c.queue(&lbfsproto.Tflush{OldTag: lbfsproto.NoTag})
			c.link.Kick()
		}
	}
}

func (c *conn) silence() time.Duration {
	c.mu.Lock()
	defer c.mu.Unlock()
	if len(c.pending) == 0 {
		return 0
	}
	return min(time.Since(c.busySince), time.Since(c.link.LastHeard()))
}

package wire

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"net"
	"sync"
	"time"

	"github.com/lbfs9p/lbfs/backup/internal/codec"
	"github.com/lbfs9p/lbfs/backup/internal/pack"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/keys"
)

// A Dialer makes clients that show one key.
type Dialer struct {
	certificate tls.Certificate
	timeout     time.Duration
}

// NewDialer returns a Dialer whose clients give up on a holder that is silent for timeout.
func NewDialer(key keys.Private, timeout time.Duration) (*Dialer, error) {
	certificate, err := key.Certificate()
	return &Dialer{certificate: certificate, timeout: max(timeout, time.Second)}, err
}

// A Client calls one holder. It connects when it is first used, and again
// after a failure. It is safe for concurrent use.
type Client struct {
	keys.Member
	Counters lbfsproto.Counters

	dialer *Dialer
	closed context.Context
	close  context.CancelFunc

	mu      sync.Mutex
	attempt *attempt // guarded by mu: the latest, or nil
}

// An attempt is one try to connect. Its fields are set before done is closed.
type attempt struct {
	done    chan struct{}
	conn    *conn
	err     error
	retryAt time.Time
}

// Client returns a client for a member that has an address.
func (d *Dialer) Client(member keys.Member) *Client {
	c := &Client{Member: member, dialer: d}
	c.closed, c.close = context.WithCancel(context.Background())
	return c
}

// Close fails the calls that are under way, and all later ones.
func (c *Client) Close() { c.close() }

// spent reports whether it is time for another attempt.
func (a *attempt) spent() bool {
	select {
	case <-a.done:
		if a.err != nil {
			return time.Now().After(a.retryAt)
		}
		return a.conn.link.Err() != nil
	default:
		return false
	}
}

func (c *Client) currentAttempt() *attempt {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.attempt == nil || c.attempt.spent() {
		c.attempt = &attempt{done: make(chan struct{})}
		go c.connect(c.attempt)
	}
	return c.attempt
}

func (c *Client) connect(a *attempt) {
	began := time.Now()
	a.conn, a.err = dial(c.closed, c.Member, c.dialer, &c.Counters)
	// So at most a tenth of the time goes to waiting for a holder that is away.
	a.retryAt = time.Now().Add(10 * time.Since(began))
	close(a.done)
	if a.err == nil {
		select {
		case <-c.closed.Done():
			a.conn.link.Fail(net.ErrClosed)
		case <-a.conn.link.Done():
		}
	}
}

// Call sends a request, and decodes the answer into reply. A holder's own
// error is a *Refusal. Errors start with the holder's name.
func (c *Client) Call(ctx context.Context, request Request, reply codec.Value) error {
	return c.call(ctx, request, reply, call{})
}

func (c *Client) call(ctx context.Context, request Request, reply codec.Value, call call) (err error) {
	defer func() {
		if err != nil {
			err = fmt.Errorf("%s: %w", c.Name, err)
		}
	}()
	// A holder that answers pings but never finishes must not hold us for ever.
	ctx, cancel := context.WithTimeoutCause(ctx, 30*c.dialer.timeout, errors.New("the call takes too long"))
	defer cancel()
	a := c.currentAttempt()
	select {
	case <-a.done:
	case <-ctx.Done():
		return context.Cause(ctx)
	}
	if a.err != nil {
		return a.err
	}
	call.conn = a.conn
	call.fid = a.conn.newFid()
	body, refused, err := call.run(ctx, codec.Append(append(call.out[:0], request.op()), request))
	if err != nil {
		return err
	}
	if !refused {
		return codec.Decode(body, reply)
	}
	refusal := new(Refusal)
	if err := codec.Decode(body, refusal); err != nil {
		return err
	}
	return refusal
}

// Store gives the holder a pack. If that gets so far, it calls sent when the
// link is free for the next, which is before the holder has synced.
func (c *Client) Store(ctx context.Context, label pack.Label, sealed []byte, sent func()) error {
	buf := pack.GetBuffer()
	defer buf.Release()
	return c.call(ctx, &StoreRequest{Label: label, Sealed: sealed}, Done{}, call{out: buf[:], sent: sent})
}

// Accuse has the holder check its copy of a pack, after it has sent wrong bytes.
func (c *Client) Accuse(ctx context.Context, owner keys.Public, id pack.ID) {
	_ = c.Call(ctx, &ProveRequest{Owner: owner, ID: id}, new(Proof)) // it is for the holder's sake
}

// Read fetches parts of a pack, of which the first must start with its header.
// It checks that header against the owner's signature. The caller checks the
// rest, by the pack's hash or by decrypting it. The parts are in buf if they fit.
func (c *Client) Read(ctx context.Context, buf []byte, owner keys.Public, id pack.ID, spans []pack.Span) (pack.Parts, error) {
	length := pack.TotalLen(spans)
	var reply ReadReply
	err := c.call(ctx, &ReadRequest{Owner: owner, ID: id, Spans: spans}, &reply, call{in: buf, expect: int(length) + 256})
	if err != nil {
		return pack.Parts{}, err
	}
	if reply.Label.Owner != owner || reply.Label.ID != id || int64(len(reply.Data)) != length || reply.Label.CheckStart(reply.Data) != nil {
		return pack.Parts{}, fmt.Errorf("%s: %w", c.Name, pack.ErrWrongBytes)
	}
	return pack.Parts{Spans: spans, Data: reply.Data}, nil
}

package srv

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/lbfsproto"
)

// refusalTime is how long a client that is turned away has to ask and hear why.
const refusalTime = 2 * time.Second

var (
	errHandshake = errors.New("no Tversion within the handshake time")
	errHangup    = errors.New("the file system hung up")
	errTags      = errors.New("the client reuses a tag that has had no reply")
)

// A conn is one client's connection. It has a session from its first Tversion on.
type conn struct {
	server    *Server
	link      *lbfsproto.Link
	log       *slog.Logger
	grant     Grant       // set before the first read
	handshake *time.Timer // likewise
	gone      chan struct{}
	workers   workers
	relief    relief
	plan9     atomic.Bool // the last Tversion offered plain 9P2000; it changes only while there is no session

	mu      sync.Mutex // is held throughout a version reset
	session *session   // written under mu by the reader, which reads it without
	ended   bool       // no further session may start; guarded by mu
}

func newConn(s *Server, rwc io.ReadWriteCloser) *conn {
	id := s.total.Add(1)
	c := &conn{server: s, log: s.options.Logger.With("conn", id), gone: make(chan struct{})}
	if n, ok := rwc.(interface{ RemoteAddr() net.Addr }); ok {
		c.log = c.log.With("remote", n.RemoteAddr())
	}
	c.link = lbfsproto.NewLink(rwc, lbfsproto.LinkOptions{
		Counters: &s.counters, Stall: s.options.Limits.Stall, Pool: true,
		Trace: s.options.Trace, TracePrefix: fmt.Sprintf("[%d] ", id),
	})
	c.workers = workers{next: make(chan *request), stop: c.link.Done()}
	c.relief.read = c.read
	return c
}

// serve returns when the link has ended and the fids are closed.
func (c *conn) serve(rwc io.ReadWriteCloser) {
	c.handshake = time.AfterFunc(c.server.options.Limits.Handshake, func() { c.link.Fail(errHandshake) })
	defer c.handshake.Stop()
	// Only its owner reaches a unix socket, and QEMU connects long before its guest speaks.
	if n, ok := rwc.(interface{ LocalAddr() net.Addr }); ok && n.LocalAddr().Network() == "unix" {
		c.handshake.Stop()
	}
	if err := c.authorize(rwc); err != nil {
		c.refuse(linux.EACCES, err)
		return
	}
	go c.read()
	select {
	case <-c.link.Done():
	case <-c.server.closing:
	}
	c.mu.Lock()
	c.ended = true
	s := c.session
	c.mu.Unlock()
	if s != nil {
		s.drain()
		_ = c.link.Drain(context.Background()) // bounded by the stall limit
		c.link.Fail(errShutdown)
		s.end()
	}
	err, level := c.link.Err(), slog.LevelWarn
	if errors.Is(err, errHandshake) || errors.Is(err, lbfsproto.ErrStalled) {
		c.server.refusals.Add(1)
	} else if _, network := errors.AsType[*net.OpError](err); network || err == nil ||
		errors.Is(err, io.EOF) || errors.Is(err, errShutdown) || errors.Is(err, errHangup) {
		level = slog.LevelDebug
	}
	c.log.Log(context.Background(), level, "connection closed", "reason", err)
}

func (c *conn) authorize(rwc io.ReadWriteCloser) (err error) {
	a, ok := rwc.(interface {
		Authorize(context.Context) (Grant, error)
	})
	if !ok {
		return nil
	}
	ctx, cancel := context.WithCancel(context.Background())
	defer cancel()
	go func() {
		select {
		case <-c.link.Done():
		case <-c.server.closing:
		case <-ctx.Done():
		}
		cancel()
	}()
	defer c.survive(&err)
	if c.grant, err = a.Authorize(ctx); err == nil {
		c.log = c.log.With("client", c.grant.Name)
	}
	return err
}

// refuse answers the client's first message with errno.
func (c *conn) refuse(errno linux.Errno, reason error) {
	c.server.refusals.Add(1)
	c.log.Warn("connection refused", "reason", reason)
	defer time.AfterFunc(refusalTime, func() { c.link.Fail(errHandshake) }).Stop()
	if a, err := c.link.Receive(); err == nil {
		a.Buffer.Free()
		if t, ok := a.Message.(*lbfsproto.Tversion); ok {
			c.plan9.Store(offersPlan9(t.Version))
		}
		c.answer(a, &lbfsproto.Rlerror{Errno: errno})
		_ = c.link.Drain(context.Background()) // bounded by the timer
	}
}

// read is the connection's one reader, until the link ends or it is relieved.
func (c *conn) read() {
	for {
		a, err := c.link.Receive()
		if err != nil {
			return
		}
		if _, ok := a.Message.(*lbfsproto.Twrite); !ok {
			a.Buffer.Free()
			a.Buffer = nil
		}
		// Each queued reply stands for a tag that the client must think in use.
		if c.link.Backlog() > int(lbfsproto.NoTag) {
			c.link.Fail(errTags)
			return
		}
		if t, ok := a.Message.(*lbfsproto.Tversion); ok {
			c.version(a, t)
		} else if c.session == nil {
			c.answer(a, &lbfsproto.Rlerror{Errno: linux.EPROTO})
		} else if r := c.session.accept(a); r != nil && !c.relief.run(r) {
			return
		}
	}
}

// answer sends a short reply for the reader, which must not block.
func (c *conn) answer(a lbfsproto.Arrival, reply lbfsproto.Message) {
	c.queue(a.Lane, a.Tag, reply, nil)
	c.link.Kick()
}

// queue queues a reply, or an error if it cannot be encoded. Done is as in a Packet.
func (c *conn) queue(lane lbfsproto.Lane, tag lbfsproto.Tag, reply lbfsproto.Message, done func()) {
	if e, failed := reply.(*lbfsproto.Rlerror); failed && c.plan9.Load() {
		reply = plan9Error(e.Errno)
	}
	p, err := c.link.Pack(tag, reply)
	if err != nil {
		c.queue(lane, tag, &lbfsproto.Rlerror{Errno: lbfsproto.Errno(err)}, done)
		return
	}
	p.Done = done
	c.link.Queue(lane, p)
}

// version ends the session, and starts another if the offer is good.
func (c *conn) version(a lbfsproto.Arrival, t *lbfsproto.Tversion) {
	plan9 := offersPlan9(t.Version)
	if plan9 && !c.link.Extended() && t.MSize < lbfsproto.MinMSize {
		c.answer(a, plan9Error(linux.EINVAL))
		return
	}
	if c.link.Extended() || t.MSize < lbfsproto.MinMSize {
		c.answer(a, &lbfsproto.Rlerror{Errno: linux.EINVAL})
		return
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.ended {
		return
	}
	if c.session != nil {
		c.session.end()
		c.session = nil
	}
	c.plan9.Store(plan9)
	r := &lbfsproto.Rversion{MSize: min(t.MSize, lbfsproto.MaxMSize), Version: "unknown"}
	if !plan9 && !strings.HasPrefix(t.Version, lbfsproto.PlainVersion) {
		c.answer(a, r)
		return
	}
	c.handshake.Stop()
	c.link.SetMSize(r.MSize)
	c.session = newSession(c, r.MSize)
	terms, extended := lbfsproto.ParseTerms(t.Version)
	switch {
	case extended:
		terms = terms.Settle(c.server.options.Compression)
		r.Version = terms.String()
	case plan9:
		r.Version = plan9Version
	default:
		r.Version = lbfsproto.PlainVersion
	}
	c.answer(a, r)
	if extended {
		_ = c.link.Extend(context.Background(), terms) // fails only with the link
	}
}

package srv_test

import (
	"context"
	"io"
	"net"
	"testing"
	"time"

	"github.com/hugelgupf/p9/p9"

	. "github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/srv"
)

// startServer returns a server that must have closed every file by the end of the test.
func startServer(t testing.TB, fs *memFS, o srv.Options) *srv.Server {
	s := srv.New(fs, o)
	t.Cleanup(func() {
		ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
		defer cancel()
		if err := s.Shutdown(ctx); err != nil || fs.handles.Load() != 0 {
			t.Errorf("after Shutdown, %d files are open: %v", fs.handles.Load(), err)
		}
	})
	return s
}

type authorizing struct {
	net.Conn
	authorize func(context.Context) (srv.Grant, error)
}

func (a authorizing) Authorize(ctx context.Context) (srv.Grant, error) { return a.authorize(ctx) }

// A rawClient sends what it is told to, with the tags that it is given.
type rawClient struct {
	*Link
	t       testing.TB
	pipe    net.Conn
	replies chan Arrival
}

// pipeTo connects to s, which sees its end through wrap, if that is not nil.
func pipeTo(t testing.TB, s *srv.Server, wrap func(net.Conn) io.ReadWriteCloser) *rawClient {
	near, far := net.Pipe()
	if wrap == nil {
		go s.ServeConn(far)
	} else {
		go s.ServeConn(wrap(far))
	}
	c := &rawClient{Link: NewLink(near, LinkOptions{}), t: t, pipe: near, replies: make(chan Arrival, 1<<13)}
	t.Cleanup(func() { c.Close() })
	return c
}

// attachTo connects to s, and attaches fid 0.
func attachTo(t testing.TB, s *srv.Server, version string) *rawClient {
	c := pipeTo(t, s, nil)
	c.negotiate(version)
	c.must(&Tattach{Afid: NoFid})
	return c
}

func (c *rawClient) offer(version string) Message {
	c.send(Urgent, NoTag, &Tversion{MSize: MaxMSize, Version: version})
	a, err := c.Receive()
	if err != nil {
		c.t.Fatal(err)
	}
	c.SetMSize(MaxMSize)
	return a.Message
}

func (c *rawClient) negotiate(version string) {
	reply := c.offer(version)
	if r, ok := reply.(*Rversion); !ok || r.Version != version {
		c.t.Fatalf("offered %s, got %s", version, Format(reply))
	}
	if terms, ok := ParseTerms(version); ok {
		if err := c.Extend(context.Background(), terms); err != nil {
			c.t.Fatal(err)
		}
	}
	go c.listen()
}

func (c *rawClient) listen() {
	defer close(c.replies)
	for {
		a, err := c.Receive()
		if err != nil {
			return
		}
		c.replies <- a
	}
}

func (c *rawClient) send(lane Lane, tag Tag, m Message) {
	p, err := c.Pack(tag, m)
	if err != nil {
		c.t.Fatal(err)
	}
	c.Queue(lane, p)
	c.Kick()
}

func (c *rawClient) within(d time.Duration) (Arrival, bool) {
	select {
	case a, ok := <-c.replies:
		return a, ok
	case <-time.After(d):
		return Arrival{}, false
	}
}

func (c *rawClient) next() Arrival {
	c.t.Helper()
	a, ok := c.within(time.Minute)
	if !ok {
		c.t.Fatalf("no reply: %v", c.Err())
	}
	return a
}

func (c *rawClient) must(requests ...Message) {
	c.t.Helper()
	for _, m := range requests {
		c.send(Urgent, 0, m)
		if !Answers(m, c.next().Message) {
			c.t.Fatalf("%s failed", Format(m))
		}
	}
}

func (c *rawClient) open(fid Fid, name string) {
	c.t.Helper()
	c.must(&Twalk{NewFid: fid, Names: []string{name}}, &Tlopen{Fid: fid, Flags: p9.ReadWrite})
}

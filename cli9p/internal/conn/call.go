package conn

import (
	"fmt"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/lbfsproto"
)

// maxFlight keeps the tags in use, with a flush for each, well below NoTag.
const maxFlight = 4096

// A call is a request that holds a tag.
type call struct {
	request lbfsproto.Message // once Do has returned, only its type may be looked at
	effect  fidEffect
	count   int // the most bytes that the reply may carry or claim
	lane    lbfsproto.Lane
	tag     lbfsproto.Tag
	weight  int64
	packet  *lbfsproto.Packet
	flushes *call // for a Tflush, the call that it is about
	ours    bool  // it is a clunk that no caller waits for

	done     bool // it has had its reply; guarded by Conn.mu
	flushed  bool // the tag stays in use until Rflush; guarded by Conn.mu
	answered chan struct{}
	reply    lbfsproto.Message // set before answered is closed
	errno    linux.Errno       // likewise
	buffer   *lbfsproto.Buffer // likewise; has the reply's data
}

func newCall(lane lbfsproto.Lane, m lbfsproto.Message) *call {
	k := &call{request: m, effect: effectOf(m), lane: lane, answered: make(chan struct{})}
	switch t := m.(type) {
	case *lbfsproto.Tread:
		k.count = int(min(t.Count, lbfsproto.MaxMSize))
	case *lbfsproto.Twrite:
		k.count = len(t.Data)
	case *lbfsproto.Twalk:
		k.count = len(t.Names)
	}
	return k
}

// register gives k a tag. The caller holds c.mu, as for the next two.
func (c *Conn) register(k *call) {
	k.tag = lbfsproto.Tag(c.tags.take())
	c.calls[k.tag] = k
	c.pin(k.effect, 1)
}

// release frees what k holds, unless it has been freed.
func (c *Conn) release(k *call) {
	if c.calls[k.tag] != k {
		return
	}
	delete(c.calls, k.tag)
	c.tags.put(uint32(k.tag))
	c.room[k.lane].Release(k.weight)
	if k.ours {
		c.clunking--
	}
	c.pin(k.effect, -1)
	c.clunkUnwanted()
}

// post sends a short request of the connection's own.
func (c *Conn) post(k *call) {
	c.register(k)
	p, err := c.link.Pack(k.tag, k.request)
	if err != nil {
		c.link.Fail(err)
		return
	}
	c.link.Queue(k.lane, p)
	c.link.Kick()
}

// read hands out replies until the connection ends. It never waits for a caller.
func (c *Conn) read() {
	for {
		a, err := c.link.Receive()
		if err == nil {
			err = c.deliver(a)
		}
		if err != nil {
			c.link.Fail(err)
			break
		}
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, k := range c.calls {
		c.release(k) // lets in those who wait for room, to find the error
	}
}

func (c *Conn) deliver(a lbfsproto.Arrival) error {
	if a.Err != nil {
		return a.Err
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	k := c.calls[a.Tag]
	if k == nil || k.done {
		return fmt.Errorf("the server sent %s with tag %d, which no request has", lbfsproto.Format(a.Message), a.Tag)
	}
	if e, ok := a.Message.(*lbfsproto.Rlerror); ok {
		if k.errno = e.Errno; e.Errno == 0 {
			k.errno = linux.EIO
		}
	} else if !lbfsproto.Answers(k.request, a.Message) || countOf(a.Message) > k.count {
		return fmt.Errorf("the server answered a %T with %s", k.request, lbfsproto.Format(a.Message))
	}
	k.reply, k.done = a.Message, true
	if _, hasData := a.Message.(*lbfsproto.Rread); hasData {
		k.buffer = a.Buffer
	} else {
		a.Buffer.Free()
	}
	_, walk := a.Message.(*lbfsproto.Rwalk)
	c.apply(k.effect, k.errno == 0 && (!walk || countOf(a.Message) == k.count))
	if !k.flushed {
		c.release(k)
	}
	if k.flushes != nil {
		c.release(k.flushes)
	}
	close(k.answered)
	return nil
}

func countOf(reply lbfsproto.Message) int {
	switch r := reply.(type) {
	case *lbfsproto.Rread:
		return len(r.Data)
	case *lbfsproto.Rwrite:
		return int(min(r.Count, 1<<31-1))
	case *lbfsproto.Rwalk:
		return len(r.QIDs)
	}
	return 0
}

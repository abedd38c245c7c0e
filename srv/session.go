package srv

import (
	"context"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/lbfsproto"
)

// sessionIDs is shared by all servers, since several may serve one tree.
var sessionIDs atomic.Uint64

// A session is the tags and fids of a connection between two Tversions.
type session struct {
	*conn
	id       uint64
	msize    uint32
	limits   Limits
	replies  replyBudget
	accounts accounts
	active   sync.WaitGroup // counts requests; added to under mu, while state is serving

	mu       sync.Mutex
	state    sessionState               // guarded by mu
	tags     map[lbfsproto.Tag]*request // guarded by mu
	fids     map[lbfsproto.Fid]*fid     // guarded by mu
	lines    map[lbfsproto.Fid]*line    // for the fids that requests name; guarded by mu
	held     int                        // bytes of requests and of xattr values; guarded by mu
	requests int                        // in tags, other than flushes; guarded by mu
	takes    int                        // of those, running mailbox reads; guarded by mu
	drained  chan struct{}              // closed when draining and no request is left; guarded by mu
	warned   bool                       // a refusal has been logged; guarded by mu
}

type sessionState int

const (
	serving  sessionState = iota
	draining              // new requests are ignored
	over                  // and old ones get no reply
)

// A request is a message that has had no reply.
type request struct {
	lbfsproto.Arrival
	session *session
	ctx     context.Context // ends at a flush or with the session
	cancel  context.CancelFunc
	done    func() // set by the handler; frees what the reply holds

	place              // guarded by session.mu
	flushes []*request // the Tflushes that wait for it; guarded by session.mu
	// backstop sends the reply of a post that waits to leave with this one's; guarded by session.mu
	backstop *time.Timer
}

func newSession(c *conn, msize uint32) *session {
	return &session{
		conn: c, id: sessionIDs.Add(1), msize: msize, limits: c.server.options.Limits,
		tags: map[lbfsproto.Tag]*request{}, fids: map[lbfsproto.Fid]*fid{}, lines: map[lbfsproto.Fid]*line{},
		replies: replyBudget{lanes: newLaneBudgets()},
	}
}

// accept takes in a message. It returns a request if the reader should run it.
func (s *session) accept(a lbfsproto.Arrival) *request {
	r := &request{Arrival: a, session: s}
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.tags[a.Tag] != nil {
		s.link.Fail(errTags)
		return nil
	}
	if t, ok := a.Message.(*lbfsproto.Tflush); ok && s.state != over {
		s.flush(r, t.OldTag)
		return nil
	}
	if s.state != serving {
		a.Buffer.Free()
		return nil
	}
	if err := s.admit(r); err != nil {
		a.Buffer.Free()
		s.answer(a, &lbfsproto.Rlerror{Errno: lbfsproto.Errno(err)})
		return nil
	}
	r.ctx, r.cancel = context.WithCancel(context.Background())
	s.tags[a.Tag] = r
	s.requests++
	s.held += a.Size
	s.active.Add(1)
	if !s.enter(r) {
		return nil
	}
	if s.requests == 1 && !r.isMail() && !s.link.Extended() && !s.link.Buffered() {
		return r
	}
	s.workers.start(r)
	return nil
}

// admit checks r against the limits. The caller holds s.mu.
func (s *session) admit(r *request) error {
	switch {
	case r.Err != nil:
		s.log.Debug("bad request", "err", r.Err)
		return r.Err
	case r.freesFid(): // the client will forget the fid whatever the answer
		return nil
	case s.requests+s.link.Backlog() >= s.limits.Requests:
		return s.refusal(linux.EAGAIN, "requests in flight", s.limits.Requests)
	case s.held+r.Size > s.limits.RequestBytes:
		return s.refusal(linux.ENOBUFS, "bytes of requests", s.limits.RequestBytes)
	}
	return nil
}

// refusal counts a refusal, and logs a session's first. The caller holds s.mu.
func (s *session) refusal(errno linux.Errno, what string, limit int) error {
	s.server.refusals.Add(1)
	if !s.warned {
		s.warned = true
		s.log.Warn("request refused: too many "+what, "limit", limit)
	}
	return errno
}

func (r *request) freesFid() bool {
	switch r.Message.(type) {
	case *lbfsproto.Tclunk, *lbfsproto.Tremove:
		return true
	}
	return false
}

// flush handles the Tflush r. The caller holds s.mu.
func (s *session) flush(r *request, oldTag lbfsproto.Tag) {
	old := s.tags[oldTag]
	if old == nil {
		s.answer(r.Arrival, &lbfsproto.Rflush{})
		return
	}
	r.Lane = old.Lane // or the Rflush could overtake the reply
	s.tags[r.Tag] = r
	old.flushes = append(old.flushes, r)
	if old.cancel != nil { // a Tflush has none
		s.abort(old)
		s.link.Kick()
	}
}

// abort cancels r, and drops it unless it runs or frees a fid. The caller holds s.mu.
func (s *session) abort(r *request) {
	r.cancel()
	if !r.started && !r.freesFid() {
		s.retire(r, nil)
	}
}

// run handles r and sends its reply.
func (r *request) run() {
	s := r.session
	reply, err := r.handle()
	if err != nil {
		errno := lbfsproto.Errno(err)
		if errno == linux.EIO {
			s.log.Debug("request failed", "request", lbfsproto.Format(r.Message), "err", err)
		}
		reply = &lbfsproto.Rlerror{Errno: errno}
	}
	s.mu.Lock()
	if lbfsproto.Errno(err) == linux.EINTR && r.ctx.Err() != nil && !r.freesFid() &&
		(len(r.flushes) > 0 || s.state == draining) {
		reply = nil // as if it had never been sent
	}
	carrier := s.takeFor(r)
	carried := carrier != nil && err == nil
	if carried {
		carrier.backstop = time.AfterFunc(carryWait, s.link.Kick)
	}
	s.retire(r, reply)
	backstop := r.backstop
	s.mu.Unlock()
	if !carried {
		s.link.Flush()
	}
	if backstop != nil {
		backstop.Stop()
	}
}

// retire queues r's reply, if it has one, and then those of its flushes, and
// starts what waited for r. The caller holds s.mu.
func (s *session) retire(r *request, reply lbfsproto.Message) {
	if reply != nil && s.state != over {
		s.queue(r.Lane, r.Tag, reply, r.done)
	} else if r.done != nil {
		r.done()
	}
	delete(s.tags, r.Tag)
	for flushes := r.flushes; len(flushes) > 0; {
		f := flushes[0]
		flushes = append(flushes[1:], f.flushes...)
		delete(s.tags, f.Tag)
		if s.state != over {
			s.queue(f.Lane, f.Tag, &lbfsproto.Rflush{}, nil)
		}
	}
	r.Buffer.Free()
	s.held -= r.Size
	s.requests--
	s.leave(r)
	s.checkDrained()
	s.active.Done()
}

// drain waits until the requests are answered or the link has ended.
func (s *session) drain() {
	drained := make(chan struct{})
	s.mu.Lock()
	s.state, s.drained = draining, drained
	s.checkDrained()
	s.mu.Unlock()
	select {
	case <-drained:
	case <-s.link.Done():
	}
}

// checkDrained dismisses mailbox reads last, since one may be about to get the
// result of another request. The caller holds s.mu.
func (s *session) checkDrained() {
	switch {
	case s.state != draining:
	case s.requests == 0 && s.drained != nil:
		close(s.drained)
		s.drained = nil
	case s.requests == s.takes:
		for _, l := range s.lines {
			l.dismissTakes()
		}
	}
}

// end cancels the requests, waits for them, and closes the fids.
func (s *session) end() {
	s.mu.Lock()
	s.state = over
	for _, r := range s.tags {
		if r.cancel != nil {
			r.cancel() // all of them before any leaves its line and lets another start
		}
	}
	s.mu.Unlock()
	s.active.Wait()
	for _, f := range s.fids {
		if err := s.removeIfAsked(f); err != nil {
			s.log.Warn("cannot remove a file that was opened with ORCLOSE", "err", err)
		}
		s.discard(f.file)
	}
	clear(s.fids)
}

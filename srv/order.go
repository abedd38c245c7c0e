package srv

import (
	"slices"
	"time"

	"github.com/lbfs9p/lbfs/lbfsproto"
)

// A use is how a request uses a fid, which decides what it may run beside.
type use uint8

const (
	useLook   use = iota // runs beside other looks
	useChange            // changes the file; runs beside mail alone
	useBind              // changes what the fid is; runs alone
	usePost              // mail: runs beside all but a bind
	useTake
	uses
)

// takeGrace is how long a mailbox read runs before it counts as blocked. A read
// that a clunk follows in the same flight must get to return what is there.
const takeGrace = 100 * time.Millisecond

// carryWait is how long the reply to a post may wait for that of the read in the
// same slot, so that the two leave in one packet.
const carryWait = 2 * time.Millisecond

// A claim is a request's use of one fid.
type claim struct {
	request *request
	fid     lbfsproto.Fid
	use     use
	granted bool
}

// A place is where a request stands in the lines of its fids.
type place struct {
	claims  []claim
	room    [2]claim // for claims
	started bool
}

// A line is the requests that name one fid number. Claims are granted in the
// order of arrival, and a request joins both its lines at once, so no two
// requests can wait for each other.
type line struct {
	waiting []*claim
	holders [uses]int
	binds   int                    // waiting or holding
	takes   map[*request]time.Time // when each that is not yet dismissed began
}

// claimsOf appends the fids that m names.
func claimsOf(m lbfsproto.Message, claims []claim) []claim {
	var first, second claim
	first.fid, second.fid = lbfsproto.Fids(m)
	switch m.(type) {
	case *lbfsproto.Twalk, *lbfsproto.Txattrwalk:
		first.use, second.use = useLook, useBind
	case *lbfsproto.Tattach, *lbfsproto.Tlopen, *lbfsproto.Tlcreate, *lbfsproto.Txattrcreate,
		*lbfsproto.Tclunk, *lbfsproto.Tremove, *lbfsproto.Topen, *lbfsproto.Tcreate:
		first.use = useBind
	case *lbfsproto.Tread, *lbfsproto.Treaddir, *lbfsproto.Treadlink, *lbfsproto.Tgetattr,
		*lbfsproto.Tgetlock, *lbfsproto.Tstatfs, *lbfsproto.Tfsync, *lbfsproto.Tstat:
		first.use = useLook
	default:
		first.use, second.use = useChange, useChange
	}
	if first.fid == second.fid {
		first.use, second.fid = max(first.use, second.use), lbfsproto.NoFid
	}
	for _, c := range [...]claim{first, second} {
		if c.fid != lbfsproto.NoFid {
			claims = append(claims, c)
		}
	}
	return claims
}

func (r *request) isMail() bool { return len(r.claims) == 1 && r.claims[0].use >= usePost }

// takeFor returns the running mailbox read that the post r is likely to answer, or nil.
func (s *session) takeFor(r *request) *request {
	if post, ok := r.Message.(*lbfsproto.Twrite); ok && r.isMail() {
		for take := range s.lines[post.Fid].takes {
			if take.Message.(*lbfsproto.Tread).Offset == post.Offset {
				return take
			}
		}
	}
	return nil
}

// enter puts r in its lines, and reports whether it may start at once. The
// caller holds s.mu, as for all of this file.
func (s *session) enter(r *request) bool {
	r.claims = claimsOf(r.Message, r.room[:0])
	for i := range r.claims {
		c := &r.claims[i]
		c.request = r
		l := s.lines[c.fid]
		if l == nil {
			l = new(line)
			s.lines[c.fid] = l
		}
		first := len(l.waiting) == 0
		s.classify(l, c)
		if (first || r.isMail() && l.binds == 0) && l.allows(c.use) {
			s.award(l, c)
		} else {
			l.waiting = append(l.waiting, c)
		}
		if c.use == useBind {
			l.binds++
		}
		l.hurry()
	}
	return r.ready()
}

// classify finds out whether c is mail, which only shows once the binds before it are done.
func (s *session) classify(l *line, c *claim) {
	if c.use == useBind || l.holders[useBind] > 0 {
		return
	}
	f := s.fids[c.fid]
	mail := f != nil && f.mailbox != nil
	switch c.request.Message.(type) {
	case *lbfsproto.Tread:
		if c.use = useLook; mail {
			c.use = useTake
		}
	case *lbfsproto.Twrite:
		if c.use = useChange; mail {
			c.use = usePost
		}
	}
}

func (l *line) allows(u use) bool {
	h := &l.holders
	switch u {
	case useBind:
		return *h == [uses]int{}
	case useChange:
		return h[useBind]+h[useChange]+h[useLook] == 0
	case useLook:
		return h[useBind]+h[useChange] == 0
	}
	return h[useBind] == 0
}

func (s *session) award(l *line, c *claim) {
	c.granted = true
	l.holders[c.use]++
	if c.use == useTake {
		if l.takes == nil {
			l.takes = map[*request]time.Time{}
		}
		l.takes[c.request] = time.Now()
		s.takes++
	}
}

// ready marks r as started if it has all its claims.
func (r *request) ready() bool {
	r.started = !slices.ContainsFunc(r.claims, func(c claim) bool { return !c.granted })
	return r.started
}

// leave takes r out of its lines, and starts the requests that waited for it.
func (s *session) leave(r *request) {
	for i := range r.claims {
		c := &r.claims[i]
		l := s.lines[c.fid]
		if c.use == useBind {
			l.binds--
		}
		if !c.granted {
			l.waiting = slices.DeleteFunc(l.waiting, func(w *claim) bool { return w == c })
		} else if l.holders[c.use]--; c.use == useTake {
			delete(l.takes, r)
			s.takes--
		}
		s.advance(l)
		if len(l.waiting) == 0 && l.holders == [uses]int{} {
			delete(s.lines, c.fid)
		}
	}
}

func (s *session) advance(l *line) {
	for len(l.waiting) > 0 {
		c := l.waiting[0]
		s.classify(l, c)
		if !l.allows(c.use) {
			break
		}
		l.waiting[0], l.waiting = nil, l.waiting[1:]
		s.award(l, c)
		if c.request.ready() {
			s.workers.start(c.request)
		}
	}
	l.hurry()
}

// hurry dismisses the mailbox reads if they alone hold up a clunk.
func (l *line) hurry() {
	if len(l.waiting) > 0 && l.waiting[0].request.freesFid() && l.holders == [uses]int{useTake: l.holders[useTake]} {
		l.dismissTakes()
	}
}

func (l *line) dismissTakes() {
	for r, began := range l.takes {
		time.AfterFunc(takeGrace-time.Since(began), r.cancel)
	}
	clear(l.takes)
}

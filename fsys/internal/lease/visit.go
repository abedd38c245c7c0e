//go:build linux

package lease

import (
	"slices"
	"sync/atomic"
	"time"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	inUse   = 5 * time.Second // how long a client counts as using a folder after a request there
	minUses = 1024            // places that are remembered before old ones are swept out
)

// A Client is one who makes requests: a session, or a plain connection.
type Client struct {
	m    *Manager
	id   record.ClientID // zero for a plain connection
	away atomic.Bool
}

// NewClient returns a client that is connected. A plain connection has the zero ID.
func (m *Manager) NewClient(id record.ClientID) *Client { return &Client{m: m, id: id} }

// SetConnected says whether the client is there. One that is not uses only the
// folders in which it has locks.
func (c *Client) SetConnected(connected bool) { c.away.Store(!connected) }

// A place is a folder, by its inode number or else by its path from the export's root.
type place struct {
	ino  uint64
	path string
}

// A use is what one client has done in one place. It is guarded by Manager.mu.
type use struct {
	client *Client
	visits int       // that are there now
	last   time.Time // when one left
}

func (u *use) counts() bool {
	return u.visits > 0 || !u.client.away.Load() && time.Since(u.last) < inUse
}

// A Visit is one request, or one lock. No other client is given a delegation on
// a folder that it has entered, until it ends. Its fields are guarded by Manager.mu.
type Visit struct {
	client  *Client
	holder  *Holder // the client's, or nil
	isBatch bool

	uses    []*use
	entered map[uint64]bool // by Admit
	flushes map[uint64]*gate
	waiting []*gate
}

// Begin starts a visit, which counts as progress by the client. End must follow.
func (c *Client) Begin() *Visit { return c.begin(false) }

// BeginBatch is Begin for a request that others may be waiting for, and that is
// safe even where it does not wait for them.
func (c *Client) BeginBatch() *Visit { return c.begin(true) }

func (c *Client) begin(isBatch bool) *Visit {
	v := &Visit{client: c, isBatch: isBatch}
	if c.id == (record.ClientID{}) {
		return v
	}
	c.m.mu.Lock()
	defer c.m.mu.Unlock()
	v.holder = c.m.holders[c.id]
	if v.holder != nil {
		v.holder.visits[v] = struct{}{}
	}
	return v
}

// End ends the visit.
func (v *Visit) End() {
	m := v.client.m
	m.mu.Lock()
	defer m.mu.Unlock()
	now := time.Now()
	for _, u := range v.uses {
		u.visits--
		u.last = now
	}
	if v.holder != nil {
		v.holder.progressed = now
		delete(v.holder.visits, v)
	}
}

// Guess is the short way in, for when no other client holds anything back. It
// notes the use of the folders with those inode numbers and paths, which the
// caller need not have checked. If it returns false, it has done nothing, and
// the caller must use Admit.
func (v *Visit) Guess(inos []uint64, paths []string) bool {
	m := v.client.m
	m.mu.Lock()
	defer m.mu.Unlock()
	for h := range m.keepers {
		if h.id != v.client.id && (len(h.delegations) > 0 || h.backlog != nil) {
			return false
		}
	}
	for _, ino := range inos {
		if ino != 0 {
			v.use(place{ino: ino})
		}
	}
	for _, path := range paths {
		v.use(place{path: path})
	}
	return true
}

// use notes that the visit is in a place. The caller holds Manager.mu.
func (v *Visit) use(p place) {
	m := v.client.m
	i := slices.IndexFunc(m.uses[p], func(u *use) bool { return u.client == v.client })
	if i < 0 {
		m.sweepUses()
		others := slices.DeleteFunc(m.uses[p], func(u *use) bool { return !u.counts() })
		i = len(others)
		m.uses[p] = append(others, &use{client: v.client})
	}
	u := m.uses[p][i]
	u.visits++
	v.uses = append(v.uses, u)
}

// sweepUses forgets the places that nobody is using, each time that their number
// has doubled. The caller holds m.mu.
func (m *Manager) sweepUses() {
	if len(m.uses) < m.sweepAt {
		return
	}
	for p, uses := range m.uses {
		if !slices.ContainsFunc(uses, (*use).counts) {
			delete(m.uses, p)
		}
	}
	m.sweepAt = 2*len(m.uses) + minUses
}

// usedByOthers reports whether any client but h's is using a folder. The caller holds Manager.mu.
func (h *Holder) usedByOthers(w *watch) bool {
	foreign := func(u *use) bool { return u.client.id != h.id && u.counts() }
	return slices.ContainsFunc(h.m.uses[place{ino: w.id.Ino}], foreign) ||
		slices.ContainsFunc(h.m.uses[place{path: w.path}], foreign)
}

// Lock keeps the client in the folders that Admit has entered, and in any other
// where the file ino is seen, until unlock is called.
func (v *Visit) Lock(ino uint64) (unlock func()) {
	m := v.client.m
	m.mu.Lock()
	defer m.mu.Unlock()
	lock := &Visit{client: v.client}
	for folder := range v.entered {
		lock.enter(folder)
	}
	m.locks[ino] = append(m.locks[ino], lock)
	return func() {
		m.mu.Lock()
		m.locks[ino] = slices.DeleteFunc(m.locks[ino], func(l *Visit) bool { return l == lock })
		if len(m.locks[ino]) == 0 {
			delete(m.locks, ino)
		}
		m.mu.Unlock()
		lock.End()
	}
}

// enter is use of a folder that is known for sure. It reports whether the visit
// is new there. The caller holds Manager.mu.
func (v *Visit) enter(ino uint64) bool {
	if v.entered[ino] {
		return false
	}
	if v.entered == nil {
		v.entered = map[uint64]bool{}
	}
	v.entered[ino] = true
	v.use(place{ino: ino})
	return true
}

//go:build linux

package fsys

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"

	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/calls"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// maxUnread is the most bytes of answers that a connection may leave uncollected, in all its ctl files.
const maxUnread = 64 << 20

var connFiles = []string{record.CtlFile, record.EventsFile, record.StatsFile}

// A connDir is the root of the attach name "#lbfs".
type connDir struct {
	synthetic
	conn *calls.Conn
}

func newConnDir(a *attach, hangup func()) *connDir {
	conn := a.export.calls.Connect(a.Scope, &a.peer.quota, hangup)
	a.onEnd = conn.Close
	return (&connDir{synthetic{a: a}, conn}).copy()
}

func (d *connDir) copy() *connDir {
	c := &connDir{conn: d.conn}
	c.init(d.a, 0, record.Aname, p9.ModeDirectory|0o500, func() (p9.File, error) { return c.copy(), nil })
	return c
}

func (d *connDir) child(name string) (p9.File, *synthetic) {
	clone := func() (p9.File, error) {
		f, _ := d.child(name)
		return f, nil
	}
	switch name {
	case ".", "..":
		f := d.copy()
		return f, &f.synthetic
	case record.CtlFile:
		f := &connCtl{conn: d.conn, slots: map[uint64]*slot{}}
		f.init(d.a, 0, name, p9.ModeRegular|0o600, clone)
		return f, &f.synthetic
	case record.EventsFile:
		f := &eventsFile{conn: d.conn}
		f.init(d.a, 0, name, p9.ModeRegular|0o400, clone)
		return f, &f.synthetic
	case record.StatsFile:
		f := &statsFile{}
		f.init(d.a, 0, name, p9.ModeRegular|0o400, clone)
		return f, &f.synthetic
	}
	return nil, nil
}

func (d *connDir) Walk(names []string) ([]p9.QID, p9.File, error) {
	if len(names) == 0 {
		return d.synthetic.Walk(nil)
	} else if len(names) > 1 {
		return walkEach(d, names)
	}
	f, s := d.child(names[0])
	if f == nil {
		return nil, nil, unix.ENOENT
	}
	return []p9.QID{s.qid}, f, nil
}

func (d *connDir) Readdir(offset uint64, _ uint32) (entries p9.Dirents, _ error) {
	for i := offset; i < uint64(len(connFiles)); i++ {
		f, s := d.child(connFiles[i])
		entries = append(entries, p9.Dirent{QID: s.qid, Offset: i + 1, Type: unix.DT_REG, Name: connFiles[i]})
		_ = f.Close() // it was never opened
	}
	return entries, nil
}

// A connCtl takes calls about any file. The client writes one at an offset of
// its choice, the slot, and reads the reply from the same offset. It may send
// both at once, and use many slots at a time. A slot displaces a lower one with
// the same remainder by record.Slots, which is how a flushed call is cleared away.
type connCtl struct {
	synthetic
	conn *calls.Conn

	mu    sync.Mutex
	slots map[uint64]*slot // by remainder; guarded by mu
}

// slotCost is about the memory that a slot takes beside its reply.
const slotCost = 256

type slot struct {
	n             uint64
	posted, taken bool // guarded by connCtl.mu
	done          chan struct{}
	cost          int64 // what it adds to peer.unread; guarded by connCtl.mu
	reply         []byte
	err           error
}

// claim returns a slot for a write, or for a read, of which it may have one each.
func (c *connCtl) claim(n uint64, post bool) (*slot, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	s := c.slots[n%record.Slots]
	if s != nil && s.n > n {
		return nil, unix.ECANCELED
	}
	if s == nil || s.n < n {
		if s != nil {
			c.free(s)
		}
		if c.a.peer.unread.Load() > maxUnread {
			return nil, unix.ENOBUFS
		}
		s = &slot{n: n, done: make(chan struct{}), cost: slotCost}
		c.a.peer.unread.Add(slotCost)
		c.slots[n%record.Slots] = s
	}
	side := &s.taken
	if post {
		side = &s.posted
	}
	if *side {
		return nil, unix.EBUSY
	}
	*side = true
	return s, nil
}

// Post implements srv.Mailbox.
func (c *connCtl) Post(ctx context.Context, n uint64, call []byte) error {
	s, err := c.claim(n, true)
	if err != nil {
		return err
	}
	reply, err := c.conn.Call(ctx, call)
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.slots[s.n%record.Slots] == s {
		s.reply, s.cost = reply, s.cost+int64(len(reply))
		c.a.peer.unread.Add(int64(len(reply)))
	}
	s.err = err
	close(s.done)
	if err != nil {
		c.free(s)
	}
	return err
}

// Take implements srv.Mailbox.
func (c *connCtl) Take(ctx context.Context, n uint64, limit int) ([]byte, error) {
	s, err := c.claim(n, false)
	if err != nil {
		return nil, err
	}
	select {
	case <-s.done:
	case <-ctx.Done():
	}
	c.mu.Lock()
	defer c.mu.Unlock()
	c.free(s)
	switch {
	case ctx.Err() != nil:
		return nil, ctx.Err()
	case len(s.reply) > limit:
		return nil, unix.EMSGSIZE
	}
	return s.reply, s.err
}

// Recycle implements srv.Recycler.
func (*connCtl) Recycle(reply []byte) { calls.Recycle(reply) }

func (c *connCtl) free(s *slot) {
	if c.slots[s.n%record.Slots] == s {
		delete(c.slots, s.n%record.Slots)
		c.a.peer.unread.Add(-s.cost)
	}
}

func (c *connCtl) Close() error {
	return c.close(func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		for _, s := range c.slots {
			c.free(s)
		}
	})
}

// An eventsFile blocks a read until there are lease events after as many as its offset says.
type eventsFile struct {
	synthetic
	conn *calls.Conn
}

// Post implements srv.Mailbox.
func (*eventsFile) Post(context.Context, uint64, []byte) error { return unix.EBADF }

// Take implements srv.Mailbox.
func (e *eventsFile) Take(ctx context.Context, seen uint64, limit int) ([]byte, error) {
	b, err := e.conn.Events(ctx, seen)
	if len(b) > limit {
		return nil, unix.EMSGSIZE
	}
	return b, err
}

// A statsFile has a line with a name and a number for each figure, as of when it was opened.
type statsFile struct {
	synthetic
	text []byte
}

func (s *statsFile) Open(mode p9.OpenFlags) (p9.QID, uint32, error) {
	// The figures for reuse and the trash would tell a confined client about others' files.
	if s.a.Confined {
		return p9.QID{}, 0, unix.EACCES
	}
	stats := s.a.export.allStats()
	for _, name := range slices.Sorted(maps.Keys(stats)) {
		s.text = fmt.Appendf(s.text, "%s %d\n", name, stats[name])
	}
	return s.synthetic.Open(mode)
}

func (s *statsFile) ReadAt(p []byte, off int64) (int, error) { return readText(s.text, p, off) }

//go:build linux

package tree

import (
	"context"
	"errors"
	"slices"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/cli9p/internal/session"
)

// A change is anything that the cache sends to alter the server's tree.
type change struct {
	keys  []key                           // what it alters
	send  func(ctx context.Context) error // runs without the lock
	apply func(ticket)                    // takes in the reply, under the lock; or nil

	done chan struct{}
	err  error
}

// submit is the one path that changes take. Those that have a key in common
// are sent in the order in which they came, one at a time.
//
// If ctx ends while the server is away, the change is not made. If it ends
// later, the change goes on, since only its reply can say how things stand.
func (t *Tree) submit(ctx context.Context, c *change) error {
	if _, err := t.session.Conn(ctx); err != nil {
		return err
	}
	c.done = make(chan struct{})
	t.mu.Lock()
	if t.info.ReadOnly {
		t.mu.Unlock()
		return linux.EROFS
	}
	var earlier []*change
	for _, e := range t.changes {
		if slices.ContainsFunc(e.keys, func(k key) bool { return slices.Contains(c.keys, k) }) {
			earlier = append(earlier, e)
		}
	}
	if !t.spawn(func() { t.run(c, earlier) }) {
		t.mu.Unlock()
		return session.ErrAway
	}
	t.changes = append(t.changes, c)
	t.mu.Unlock()
	if err := wait(ctx, c.done); err != nil {
		return err
	}
	return c.err
}

func (t *Tree) run(c *change, earlier []*change) {
	for _, e := range earlier {
		<-e.done
	}
	t.mu.Lock()
	for _, k := range c.keys {
		t.busy[k] = true
		t.distrust(k)
	}
	tk := t.takeTicket()
	t.mu.Unlock()

	c.err = c.send(t.ctx)

	t.mu.Lock()
	defer t.mu.Unlock()
	for _, k := range c.keys {
		delete(t.busy, k)
	}
	if c.err == nil && c.apply != nil {
		c.apply(tk)
	}
	for _, k := range c.keys {
		t.overtake(k)
		// A name that the server's file system cannot hold would fail each lookup that it went along with.
		if n := t.node(k.ino); n != nil && n.dir != nil && errors.Is(c.err, linux.ENAMETOOLONG) {
			n.dir.leased = 0
		}
	}
	t.returnTicket()
	t.changes = slices.DeleteFunc(t.changes, func(e *change) bool { return e == c })
	close(c.done)
}

// keys returns what a change of n itself alters.
func (n *Node) keys() []key {
	keys := []key{{n.id.Ino, ownAttrs}}
	if l := n.link(); l.parent != nil {
		keys = append(keys, key{l.parent.id.Ino, l.name})
	}
	return keys
}

// entryKeys returns what a change of an entry of n alters.
func (n *Node) entryKeys(name string) []key { return []key{{n.id.Ino, ownAttrs}, {n.id.Ino, name}} }

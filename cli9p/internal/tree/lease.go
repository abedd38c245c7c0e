//go:build linux

package tree

// What the cache knows is trusted while the session's term lasts, and until an
// event calls it back. A reply can be overtaken by the event that takes it
// back, so each request holds a ticket, and what has been called back since the
// ticket was taken is used once but not trusted.

import (
	"time"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A key is an entry of a folder, or with one of these names, something else about a file.
type key struct {
	ino  uint64
	name string
}

const (
	ownAttrs    = ""
	wholeFolder = "/"

	maxRevoked = 1 << 16
)

// A tick is a point in the order of what happens in the tree.
type tick uint64

type leases struct {
	gen     uint64 // of the leases that stand; those of earlier generations are void
	clock   tick
	tickets int          // that are out
	revoked map[key]tick // while any are
	floor   tick         // tickets from before this are void
	busy    map[key]bool // being changed by this client, which hears no events about them meanwhile
}

type ticket struct {
	gen uint64
	at  tick
}

func (l *leases) now() tick {
	l.clock++
	return l.clock
}

func (l *leases) takeTicket() ticket {
	l.tickets++
	return ticket{l.gen, l.now()}
}

func (l *leases) returnTicket() {
	if l.tickets--; l.tickets == 0 {
		clear(l.revoked)
	}
}

func (l *leases) isIntact(tk ticket, k key) bool {
	return tk.gen == l.gen && tk.at > l.floor && !l.busy[k] && l.revoked[k] < tk.at && l.revoked[key{k.ino, wholeFolder}] < tk.at
}

// overtake makes the replies that are on their way about k untrusted.
func (l *leases) overtake(k key) {
	if len(l.revoked) >= maxRevoked {
		clear(l.revoked)
		l.floor = l.now()
	}
	if l.tickets > 0 {
		l.revoked[k] = l.now()
	}
}

// distrust marks what is known about k as stale, and returns the node whose attributes that includes.
func (t *Tree) distrust(k key) *Node {
	n := t.node(k.ino)
	if n != nil && k.name != ownAttrs {
		if n.dir == nil {
			return nil
		}
		if k.name == wholeFolder {
			n.dir.leased = 0
		} else if n = n.dir.distrust(k.name, t); n != nil {
			t.overtake(key{n.id.Ino, ownAttrs})
		}
	}
	if n != nil {
		n.leased = 0
	}
	return n
}

// isTrusted reports whether n's attributes can be used without asking.
func (n *Node) isTrusted() bool {
	if n.leased != n.t.gen || n.t.session.Lease() == 0 {
		return false
	}
	// A file's are covered by the lease on its entry.
	l := n.link()
	return n.dir != nil || l.parent != nil && l.parent.dir.trusted(l.name, n.t) == n
}

// A Stale is something that must no longer be served from a cache in front of the tree.
type Stale struct {
	Dir  *Node // with Name, an entry; or nil
	Name string
	Node *Node // whose attributes; or nil
}

// A Watcher is a cache in front of the tree. Its methods are called without any lock.
type Watcher interface {
	// Drop returns once the watcher no longer serves these.
	Drop([]Stale)
	// DropAll returns once the watcher serves nothing that it has been given so far.
	DropAll()
}

type nobody struct{}

func (nobody) Drop([]Stale) {}
func (nobody) DropAll()     {}

// Watch sets the watcher.
func (t *Tree) Watch(w Watcher) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.watcher = w
}

func (t *Tree) watching() Watcher {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.watcher
}

// Trust returns how long a watcher may serve n's attributes, unless it is told to drop them.
func (n *Node) Trust() time.Duration {
	n.t.mu.Lock()
	defer n.t.mu.Unlock()
	if n.isTrusted() || n.standsAlone() {
		return n.t.session.Lease()
	}
	return 0
}

// TrustEntry is Trust for the fact that name leads to child, or if that is nil, to nothing.
func (n *Node) TrustEntry(name string, child *Node) time.Duration {
	n.t.mu.Lock()
	defer n.t.mu.Unlock()
	// A file can retire through another of its names, with no event about this one.
	if got, ok := n.dir.cached(name, n.t); !ok || got != child || child != nil && child.dir == nil && child.attr.NLink > 1 {
		return 0
	}
	return n.t.session.Lease()
}

// holder is the tree as a session.Holder.
type holder struct {
	t     *Tree
	begun bool // the first session has
}

func (h *holder) Revoke(events []record.Event) {
	t := h.t
	var stale []Stale
	all := false
	t.mu.Lock()
	for _, e := range events {
		k, s := key{e.Ino, ownAttrs}, Stale{}
		switch e.Kind {
		case record.EventAll:
			t.gen++
			all = true
		case record.EventFolder:
			// A folder that has been removed is the usual case, and has nothing to drop.
			if n := t.node(e.Ino); n == nil || n.dir != nil {
				k.name, all = wholeFolder, all || n != nil && !n.removed
			}
		case record.EventEntry:
			if k.name, s.Name, s.Dir = e.Name, e.Name, t.node(e.Ino); s.Dir == nil || s.Dir.dir == nil {
				s.Dir = nil
			}
		}
		t.overtake(k)
		if s.Node = t.distrust(k); s.Node != nil && e.Written {
			s.Node.written = true
		}
		if s.Dir != nil {
			s.Dir.dir.calledBack(e.Name, t.now())
		}
		stale = append(stale, s)
	}
	watcher := t.watcher
	t.mu.Unlock()
	if all {
		watcher.DropAll()
	} else {
		watcher.Drop(stale)
	}
}

func (h *holder) Suspend() { h.t.watching().DropAll() }

func (h *holder) Reset(info record.HelloReply) {
	if !h.begun { // Open has the lock, and does this itself
		h.begun = true
		return
	}
	t := h.t
	t.mu.Lock()
	defer t.mu.Unlock()
	t.gen++
	t.info = info
	for f := range t.files {
		f.loseLocks()
	}
}

func (h *holder) Connected() { h.t.retryNow() }

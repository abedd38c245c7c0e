//go:build linux

package tree

import (
	"time"

	"github.com/lbfs9p/lbfs/cli9p/internal/access"
	"github.com/lbfs9p/lbfs/cli9p/internal/known"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A Stale is something that must no longer be served from a cache in front of the tree.
type Stale struct {
	Dir  *Node // with Name, an entry; or nil
	Name string
	Node *Node // whose attributes; or nil

	AllNames bool // Node is a folder that may no longer be searchable
}

// A Watcher is a cache in front of the tree. Its methods are called without Tree.mu.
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

// watching takes t.mu.
func (t *Tree) watching() Watcher {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.watcher
}

// A Look is a node as it is at one moment.
type Look struct {
	Attr    record.Attr
	Version uint64
	Trust   time.Duration // how long a watcher may serve Attr, unless it is told to drop it
}

// Look returns n as it is known, without asking the server.
func (n *Node) Look() Look {
	n.t.mu.Lock()
	defer n.t.mu.Unlock()
	var trust time.Duration
	if n.observe() || n.standsAlone() {
		trust = n.t.trust()
	}
	return Look{n.view(), n.version, trust}
}

// TrustEntry returns how long a watcher may serve the fact that name leads to child, or if that is nil, to nothing.
func (n *Node) TrustEntry(name string, child *Node) time.Duration {
	n.t.mu.Lock()
	defer n.t.mu.Unlock()
	got, trusted := n.entry(name)
	if !trusted || got != child || child != nil && child.mayRetireUnheard() || !n.may(access.Exec) {
		return 0
	}
	return n.t.trust()
}

// mayRetireUnheard reports whether n can be saved over with no event about a
// name of it: through another name, or because the server cannot watch it.
func (n *Node) mayRetireUnheard() bool {
	return n.dir == nil && (n.base.NLink > 1 || n.server != nil && !n.base.Leased)
}

// holder is the tree as a session.Holder.
type holder struct {
	t     *Tree
	begun bool // the first session has
}

func (h *holder) Revoke(events []record.Event, before uint64) {
	t := h.t
	t.mu.Lock()
	revoked, all := t.known.Revoke(events)
	stale := staleNodes(revoked)
	t.keeper.changes.Add(1)
	for i, e := range events {
		if e.Kind == record.EventRecall || e.Kind == record.EventFlush {
			t.recall(e, before+uint64(i)+1)
		}
	}
	watcher := t.watcher
	t.mu.Unlock()
	if all {
		watcher.DropAll()
	} else {
		watcher.Drop(stale)
	}
}

func viewOf(f *known.File) *Node {
	if f == nil {
		return nil
	}
	n, _ := f.View.(*Node)
	return n
}

func staleNodes(revoked []known.Stale) (stale []Stale) {
	hasNewEntry := map[*known.File]bool{} // which is then what its attributes were called back for
	for _, r := range revoked {
		hasNewEntry[r.Entry.Dir] = true
	}
	for _, r := range revoked {
		s := Stale{Dir: viewOf(r.Entry.Dir), Name: r.Entry.Name, Node: viewOf(r.File)}
		s.AllNames = s.Node != nil && s.Node.dir != nil && !hasNewEntry[r.File]
		stale = append(stale, s)
	}
	return stale
}

func (h *holder) Suspend() { h.t.watching().DropAll() }

func (h *holder) Reset(hello record.HelloReply) {
	if !h.begun { // Open has the lock, and does this itself
		h.begun = true
		return
	}
	t := h.t
	t.mu.Lock()
	defer t.mu.Unlock()
	t.setServer(hello)
	t.known.Reset(hello)
	clear(t.volumes)
	for f := range t.open {
		f.endSession()
	}
	t.catchUp()
}

func (h *holder) Connected() {
	t := h.t
	if t.cfg.Offline {
		t.watching().DropAll() // it was given what no lease covers
	}
	t.keeper.changes.Add(1)
	t.mu.Lock()
	defer t.mu.Unlock()
	t.replayer.Reconnected()
	t.spawn(t.saveServer)
	if t.cfg.Offline {
		t.reunite()
	}
}

//go:build linux

package tree

import (
	"cmp"
	"context"
	"errors"
	"maps"
	"slices"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/cli9p/internal/access"
	"github.com/lbfs9p/lbfs/cli9p/internal/known"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A Child is an entry of a listing.
type Child struct {
	Name string
	Node *Node
}

// checkEntry fails unless name could be an entry of n.
func (n *Node) checkEntry(name string) error {
	if n.dir == nil {
		return linux.ENOTDIR
	}
	return known.CheckName(name)
}

// noEntry is for an error about an entry: a folder that is gone has none.
func noEntry(err error) error {
	if errors.Is(err, linux.ESTALE) {
		return linux.ENOENT
	}
	return err
}

// entry returns what a name in the folder n leads to, or last did, and whether that can be trusted.
func (n *Node) entry(name string) (_ *Node, trusted bool) {
	if b, ok := n.dir.names[name]; ok {
		if b.node != nil {
			b.node = b.node.current()
		}
		return b.node, n.t.trust() > 0
	}
	if n.server == nil || n.removed {
		return nil, true
	}
	f, trusted := n.server.Entry(name)
	return n.t.nodeOf(f), trusted
}

// Lookup returns the entry name of the folder n.
func (n *Node) Lookup(ctx context.Context, name string) (*Node, error) {
	if err := n.checkEntry(name); err != nil {
		return nil, err
	}
	child, err := n.lookupToOpen(ctx, name)
	if err == nil && child == nil {
		return nil, linux.ENOENT
	}
	return child, noEntry(err)
}

// lookup returns nil for a name that is absent.
func (n *Node) lookup(ctx context.Context, name string) (*Node, error) {
	t := n.t
	t.mu.Lock()
	child, trusted := n.entry(name)
	_, unsent := n.dir.names[name]
	server := n.server
	answered := unsent || trusted && (child == nil || child.dir != nil || child.standsAlone() || child.observe())
	t.mu.Unlock()
	if server != nil {
		t.ahead.lookingUp(server, !answered && server.LacksListing())
	}
	if answered { // otherwise the server says whether the folder can be searched
		if err := n.Access(ctx, access.Exec); err != nil {
			return nil, err
		}
		return child, nil
	}
	f, err := server.Lookup(ctx, name)
	if err != nil {
		return nil, err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if b, ok := n.dir.names[name]; ok {
		return b.node, nil
	}
	if f == nil {
		n.noteMiss()
	}
	return t.nodeOf(f), nil
}

// noteMiss lists a large folder once that costs less than the round trips for
// absent names have, since each new file in it would otherwise wait for one.
func (n *Node) noteMiss() {
	const bytesPerMiss = 32 << 10 // of a folder's size, which is about a page of its listing
	const maxSize = 4 << 20
	t, server := n.t, n.server
	if !t.cfg.WriteBehind || !server.IsLarge() || !n.hasChanges() {
		return
	}
	n.dir.misses++
	if int64(n.dir.misses) > n.base.Size/bytesPerMiss && n.base.Size < maxSize {
		n.dir.misses = -16 // that many may be asked while it is on its way
		t.spawn(func() { _, _ = server.List(t.ctx, lbfsproto.Bulk) })
	}
}

// List returns the entries of the folder n, by name.
func (n *Node) List(ctx context.Context) ([]Child, error) {
	if n.dir == nil {
		return nil, linux.ENOTDIR
	}
	n.t.mu.Lock()
	server := n.server
	n.t.mu.Unlock()
	if server != nil {
		n.t.ahead.listing(server)
		defer n.t.ahead.listed(server)
	}
	children, err := n.list(ctx)
	if errors.Is(err, linux.EACCES) && n.t.session.Revision() >= 2 {
		return n.listNames(ctx)
	}
	return children, err
}

// listNames lists a folder that can be read but not searched. Its nodes have only a type and a number.
func (n *Node) listNames(ctx context.Context) (children []Child, _ error) {
	r := &record.Names{}
	for more := true; more; more = r.Reply.Next != 0 {
		err := n.ask(ctx, func(ref record.Ref) record.Record {
			r = &record.Names{Dir: ref, Cookie: r.Reply.Next}
			return r
		})
		if err != nil {
			return nil, err
		}
		for _, e := range r.Reply.Entries {
			if err := known.CheckName(e.Name); err != nil {
				return nil, err
			}
			children = append(children, Child{e.Name, &Node{t: n.t, ino: e.Ino, base: record.Attr{Mode: e.Type.FileType()}}})
		}
	}
	slices.SortFunc(children, byName)
	return children, nil
}

func byName(a, b Child) int { return cmp.Compare(a.Name, b.Name) }

func (n *Node) list(ctx context.Context) ([]Child, error) {
	t := n.t
	// Names may leave the log meanwhile that the server's listing does not have yet.
	t.mu.Lock()
	server := n.server
	unsent := maps.Clone(n.dir.names)
	removed := n.removed
	t.mu.Unlock()
	var listing []known.Child
	var err error
	if server != nil && !removed {
		listing, err = server.List(ctx, lbfsproto.Urgent)
	}
	if err != nil && !errors.Is(err, linux.ESTALE) {
		return nil, err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.overlayListing(listing, unsent), nil
}

func (t *Tree) overlayListing(listing []known.Child, unsent map[string]binding) []Child {
	children := make([]Child, 0, len(listing)+len(unsent))
	for _, c := range listing {
		if _, changed := unsent[c.Name]; !changed {
			children = append(children, Child{c.Name, t.nodeOf(c.File)})
		}
	}
	for name, b := range unsent {
		if b.node != nil {
			children = append(children, Child{name, b.node.current()})
		}
	}
	if len(unsent) > 0 {
		slices.SortFunc(children, byName)
	}
	return children
}

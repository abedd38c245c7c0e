//go:build linux

package tree

import (
	"context"
	"errors"
	"slices"
	"strings"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// maxAlong is how many called-back names are looked up in one call.
const maxAlong = 32

var errLargeFolder = errors.New("the folder is too large to be listed ahead")

// ask sends what build returns, and then calls apply unless that failed. Both
// run under t.mu. If n has moved, ask finds it and tries again.
func (n *Node) ask(ctx context.Context, lane lbfsproto.Lane, build func() []record.Record, apply func(ticket)) error {
	t := n.t
	return n.wherever(ctx, func() error {
		t.mu.Lock()
		tk, call := t.takeTicket(), build()
		t.mu.Unlock()
		err := t.session.Call(ctx, lane, call...)
		t.mu.Lock()
		defer t.mu.Unlock()
		defer t.returnTicket()
		if err == nil {
			apply(tk)
		}
		return err
	})
}

// wherever runs f, and runs it again if it fails because a folder above n has been renamed.
func (n *Node) wherever(ctx context.Context, f func() error) error {
	err := f()
	if errors.Is(err, linux.ESTALE) && n.relocate(ctx) {
		return f()
	}
	return err
}

// relocate reports whether it has found a new path for n's folder.
func (n *Node) relocate(ctx context.Context) bool {
	t := n.t
	parent, _ := n.Place()
	if parent == nil || parent == t.Root {
		return false
	}
	r := &record.Locate{ID: parent.id}
	if t.session.Call(ctx, lbfsproto.Urgent, r) != nil {
		return false
	}
	t.mu.Lock()
	moved := r.Reply.Path != parent.path()
	t.mu.Unlock()
	at := t.Root
	for name := range strings.SplitSeq(r.Reply.Path, "/") {
		if !moved || at == nil || at.dir == nil {
			return false
		}
		at, _ = at.Lookup(ctx, name)
	}
	return at == parent
}

func checkName(name string) error {
	switch {
	case name == "" || name == "." || name == ".." || strings.ContainsAny(name, "/\x00"):
		return linux.EINVAL
	case len(name) > 255:
		return linux.ENAMETOOLONG
	}
	return nil
}

// Lookup returns the entry name of the folder n.
func (n *Node) Lookup(ctx context.Context, name string) (*Node, error) {
	if n.dir == nil {
		return nil, linux.ENOTDIR
	} else if err := checkName(name); err != nil {
		return nil, err
	}
	child, err := n.lookupToOpen(ctx, name)
	if errors.Is(err, linux.ESTALE) || err == nil && child == nil { // a folder that is gone has no entries
		return nil, linux.ENOENT
	}
	return child, err
}

func (n *Node) lookup(ctx context.Context, name string) (child *Node, err error) {
	t, d := n.t, n.dir
	t.mu.Lock()
	if err := d.awaitListing(ctx, t, name); err != nil {
		t.mu.Unlock()
		return nil, err
	}
	child, ok := d.cached(name, t)
	if d.used = t.now(); ok && child != nil {
		child.seenAt(link{n, name})
		ok = child.dir != nil || child.isTrusted() || child.standsAlone()
	}
	gone, whole := n.gone, !d.large && (!d.complete || d.leased != t.gen) && t.info.TermMS > 0
	if d.guessed || whole && !ok && !gone {
		d.guessed = false
		t.visited(n)
	}
	if t.mu.Unlock(); ok || gone {
		return child, nil
	}
	var old []record.Entry
	if whole {
		old = n.oldListing()
	}
	var asked []*record.Lookup
	var listing []record.Entry
	err = n.ask(ctx, lbfsproto.Urgent, func() []record.Record {
		asked = []*record.Lookup{{Dir: n.ref(), Name: name, Listing: whole, Have: digest(old)}}
		if !whole {
			asked = append(asked, n.staleLookups(name)...)
		}
		return records(asked)
	}, func(tk ticket) {
		if r := asked[0]; r.Reply.Page != nil {
			listing = r.Reply.Page.Entries
			if r.Reply.Page.Same {
				n.fill(tk, &r.Reply.Dir, old)
			} else {
				n.fill(tk, &r.Reply.Dir, listing)
			}
			child = d.entries[name].node
			return
		}
		d.large = d.large || whole
		child = n.bindAll(tk, asked)
	})
	if listing != nil {
		t.store.SaveListing(n.id, listing)
	}
	return child, err
}

// awaitListing waits for a listing that is on its way, if it could answer for name. t.mu is held before and after.
func (d *dir) awaitListing(ctx context.Context, t *Tree, name string) error {
	loading := d.loading
	if _, ok := d.cached(name, t); loading == nil || ok && name != "" || d.large && name != "" {
		return nil
	}
	t.mu.Unlock()
	defer t.mu.Lock()
	return wait(ctx, loading)
}

func wait(ctx context.Context, done <-chan struct{}) error {
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// staleLookups asks about some of the names that have been called back, since a program that wants one will want more.
func (n *Node) staleLookups(except string) (asked []*record.Lookup) {
	for name := range n.dir.stale {
		if len(asked) == maxAlong || !n.dir.complete {
			break
		}
		if name != except && !n.t.busy[key{n.id.Ino, name}] {
			asked = append(asked, &record.Lookup{Dir: n.ref(), Name: name})
		}
	}
	return asked
}

// bindAll takes in the replies, and returns what the first name leads to.
func (n *Node) bindAll(tk ticket, asked []*record.Lookup) (first *Node) {
	for _, r := range slices.Backward(asked) {
		first = n.bind(tk, r.Name, r.Reply.File, n.renew(tk, &r.Reply.Dir))
	}
	n.t.prune(n)
	return first
}

func records[R record.Record](list []R) []record.Record {
	call := make([]record.Record, len(list))
	for i, r := range list {
		call[i] = r
	}
	return call
}

// oldListing returns entries for the server to confirm, or nil.
func (n *Node) oldListing() []record.Entry {
	n.t.mu.Lock()
	listing := n.dir.remembered()
	complete := n.dir.complete
	if n.t.mu.Unlock(); complete {
		return listing
	}
	return n.t.store.Listing(n.id)
}

func digest(listing []record.Entry) record.Stamp {
	if listing == nil {
		return 0
	}
	return record.Digest(listing)
}

// List returns the entries of the folder n, by name.
func (n *Node) List(ctx context.Context) ([]Child, error) {
	if n.dir == nil {
		return nil, linux.ENOTDIR
	}
	n.t.listing(n)
	children, err := n.list(ctx, lbfsproto.Urgent)
	if errors.Is(err, linux.ESTALE) {
		return nil, nil
	} else if err == nil {
		n.t.listed(n, children)
	}
	return children, err
}

func (n *Node) list(ctx context.Context, lane lbfsproto.Lane) (children []Child, err error) {
	t, d := n.t, n.dir
	t.mu.Lock()
	defer t.mu.Unlock()
	if err := d.awaitListing(ctx, t, ""); err != nil || n.gone {
		return nil, err
	}
	if d.used = t.now(); !d.complete || !d.isLeased(t) || len(d.stale) > maxAlong {
		loading := make(chan struct{})
		d.loading = loading
		t.mu.Unlock()
		err = n.wherever(ctx, func() (err error) {
			children, err = n.fetchListing(ctx, lane)
			return err
		})
		t.mu.Lock()
		if close(loading); d.loading == loading {
			d.loading = nil
		}
		return children, err
	}
	if len(d.stale) == 0 {
		return d.children(), nil
	}
	children = d.children()
	var asked []*record.Lookup
	for name := range d.stale {
		asked = append(asked, &record.Lookup{Dir: n.ref(), Name: name})
	}
	t.mu.Unlock()
	defer t.mu.Lock()
	err = n.ask(ctx, lane, func() []record.Record { return records(asked) }, func(tk ticket) {
		for _, r := range asked {
			children = slices.DeleteFunc(children, func(c Child) bool { return c.Name == r.Name })
			if child := n.bindAll(tk, []*record.Lookup{r}); child != nil {
				children = append(children, Child{r.Name, child})
			}
		}
	})
	return sorted(children), err
}

func (n *Node) fetchListing(ctx context.Context, lane lbfsproto.Lane) ([]Child, error) {
	t := n.t
	old := n.oldListing()
	t.mu.Lock()
	tk, r := t.takeTicket(), &record.List{Dir: n.ref(), Have: digest(old)}
	t.mu.Unlock()
	defer func() {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.returnTicket()
	}()
	var listing []record.Entry
	for leased := true; ; r = (&record.List{Dir: r.Dir, Cookie: r.Reply.Next}) {
		if err := t.session.Call(ctx, lane, r); err != nil {
			return nil, err
		}
		leased = leased && r.Reply.Dir.Leased
		if listing = append(listing, r.Reply.Entries...); r.Reply.Next == 0 {
			r.Reply.Dir.Leased = leased
			break
		} else if lane == lbfsproto.Ahead { // a guess does not pay for more, and lookups must not wait for it
			t.mu.Lock()
			defer t.mu.Unlock()
			n.dir.large = true
			return nil, errLargeFolder
		}
	}
	if r.Reply.Same {
		listing = old
	} else if r.Reply.Dir.Leased {
		t.store.SaveListing(n.id, listing)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	n.dir.large = len(listing) > record.MaxEntries/2
	return n.fill(tk, &r.Reply.Dir, listing), nil
}

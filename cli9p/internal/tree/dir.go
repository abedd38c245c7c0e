//go:build linux

package tree

import (
	"cmp"
	"maps"
	"slices"
	"time"
	"weak"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// maxEntries bounds the memory for listings. Past it, half of them are forgotten.
const maxEntries = 1 << 18

// A dir is what is known of a folder's entries.
type dir struct {
	leased   uint64 // the generation of the lease on them, or zero
	epoch    uint64 // counts those leases
	complete bool   // a name that is not in entries is absent
	large    bool   // too large to be listed for the sake of one name
	entries  map[string]entry
	stale    map[string]struct{} // entries that have been called back
	loading  chan struct{}       // closed when the listing on its way has come
	used     tick

	listed  time.Time // when a program last read the listing, or one just below it
	guessed bool      // the listing was fetched ahead, and no program has looked into it yet
}

type entry struct {
	node    *Node  // nil for a name that is absent
	foreign tick   // when someone else last changed it
	epoch   uint64 // of the lease under which it was learned
}

func (d *dir) isLeased(t *Tree) bool { return d.leased == t.gen && t.session.Lease() > 0 }

// cached returns what a name leads to, if that can be trusted.
func (d *dir) cached(name string, t *Tree) (_ *Node, ok bool) {
	e, known := d.entries[name]
	if _, stale := d.stale[name]; stale || !d.isLeased(t) || known && e.epoch != d.epoch || e.node != nil && (e.node.retired || e.node.gone) {
		return nil, false
	}
	return e.node, known || d.complete
}

func (d *dir) trusted(name string, t *Tree) *Node {
	n, _ := d.cached(name, t)
	return n
}

func (d *dir) distrust(name string, t *Tree) *Node {
	if len(d.stale) > 1024 { // the server gives up on single names long before
		d.leased = 0
	}
	if d.leased == t.gen {
		if d.stale == nil {
			d.stale = map[string]struct{}{}
		}
		d.stale[name] = struct{}{}
	}
	return d.entries[name].node
}

func (d *dir) calledBack(name string, at tick) {
	if e, ok := d.entries[name]; ok {
		e.foreign = at
		d.entries[name] = e
	}
}

// renew starts a new lease on the folder n, if it has none. What it knew is
// then kept only to be compared.
func (n *Node) renew(tk ticket, a *record.Attr) (leased bool) {
	t, d := n.t, n.dir
	leased = a.Leased && t.isIntact(tk, key{n.id.Ino, wholeFolder})
	if leased && d.leased != t.gen {
		d.leased, d.epoch, d.complete, d.stale = t.gen, d.epoch+1, false, nil
	}
	if a.ID == n.id {
		t.learn(tk, a, true)
	}
	return leased
}

// bind takes in what a reply says of one name, and returns what that leads to.
func (n *Node) bind(tk ticket, name string, a *record.Attr, leased bool) (child *Node) {
	t, d, l := n.t, n.dir, link{n, name}
	intact := t.isIntact(tk, key{n.id.Ino, name})
	if newer, ok := d.cached(name, t); ok && !intact {
		return newer
	}
	if a != nil {
		child = t.learn(tk, a, leased && intact)
	}
	e, known := d.entries[name]
	if e.node != nil && e.node != child {
		e.node.lost(l)
	}
	if known {
		t.entries--
	}
	// An absent name is kept where it says something, or remembers a callback.
	if e.node, e.epoch = child, d.epoch; child != nil || leased && !d.complete || e.foreign != 0 && leased {
		if d.entries == nil {
			d.entries = map[string]entry{}
		}
		d.entries[name] = e
		t.entries++
	} else {
		delete(d.entries, name)
	}
	if child != nil && (intact || len(child.links) == 0) {
		child.seenAt(l)
	}
	if leased && intact {
		delete(d.stale, name)
	} else {
		d.distrust(name, t)
	}
	return child
}

// A Child is an entry of a listing.
type Child struct {
	Name string
	Node *Node
}

// Dots returns the entries "." and ".." of the folder n.
func (n *Node) Dots() []Child {
	parent, _ := n.Place()
	return []Child{{".", n}, {"..", cmp.Or(parent, n)}}
}

// fill takes in a whole listing, and returns it by name.
func (n *Node) fill(tk ticket, a *record.Attr, listing []record.Entry) []Child {
	t, d := n.t, n.dir
	leased := n.renew(tk, a)
	present := make(map[string]*record.Attr, len(listing))
	for i, e := range listing {
		if checkName(e.Name) == nil { // a server must not be able to make a name that is a path
			present[e.Name] = &listing[i].Attr
		}
	}
	children := make([]Child, 0, len(present))
	for name, a := range present {
		if child := n.bind(tk, name, a, leased); child != nil {
			children = append(children, Child{name, child})
		}
	}
	// Not before, or a name whose entry has been overtaken would be taken to be absent.
	d.complete, d.used = leased, t.now()
	for _, name := range slices.Concat(slices.Collect(maps.Keys(d.entries)), slices.Collect(maps.Keys(d.stale))) {
		if present[name] == nil {
			n.bind(tk, name, nil, leased)
		}
	}
	// A name may have come since the listing was made.
	unsure := func(k key) {
		if _, ok := d.entries[k.name]; k.ino == n.id.Ino && k.name != ownAttrs && !ok && !t.isIntact(tk, k) {
			d.distrust(k.name, t)
		}
	}
	for k := range t.revoked {
		unsure(k)
	}
	for k := range t.busy {
		unsure(k)
	}
	t.prune(n)
	return sorted(children)
}

func sorted(children []Child) []Child {
	slices.SortFunc(children, func(a, b Child) int { return cmp.Compare(a.Name, b.Name) })
	return children
}

func (d *dir) children() []Child {
	children := make([]Child, 0, len(d.entries))
	for name, e := range d.entries {
		if e.node != nil {
			children = append(children, Child{name, e.node})
		}
	}
	return sorted(children)
}

// remembered returns the listing as the server last gave it, if it fits in a page.
func (d *dir) remembered() (listing []record.Entry) {
	if len(d.entries) > record.MaxEntries {
		return nil
	}
	for _, c := range d.children() {
		listing = append(listing, record.Entry{Name: c.Name, Attr: c.Node.attr})
	}
	return listing
}

func (t *Tree) folders() (folders []*Node) {
	maps.DeleteFunc(t.nodes, func(_ uint64, p weak.Pointer[Node]) bool {
		n := p.Value()
		if n != nil && n.dir != nil && len(n.dir.entries) > 0 {
			folders = append(folders, n)
		}
		return n == nil
	})
	return folders
}

// prune forgets the listings that were used longest ago, if there are too many, but not keep's.
func (t *Tree) prune(keep *Node) {
	if t.entries-len(keep.dir.entries) <= maxEntries && len(t.nodes) <= max(t.sweepAt, maxEntries) {
		return
	}
	folders := t.folders()
	if t.sweepAt = 2 * len(t.nodes); t.entries-len(keep.dir.entries) <= maxEntries {
		return
	}
	slices.SortFunc(folders, func(a, b *Node) int { return cmp.Compare(b.dir.used, a.dir.used) })
	t.entries = 0
	for _, n := range folders {
		if d := n.dir; n == keep || t.entries+len(d.entries) <= maxEntries/2 {
			t.entries += len(d.entries)
		} else {
			d.entries, d.stale, d.complete = nil, nil, false // events still come, and reach the watcher by name
		}
	}
}

// saveListings keeps the listings for the next process, with this one's changes.
func (t *Tree) saveListings() {
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, n := range t.folders() {
		if listing := n.dir.remembered(); n.dir.complete && listing != nil {
			t.store.SaveListing(n.id, listing)
		}
	}
}

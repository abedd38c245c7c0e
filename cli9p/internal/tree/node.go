//go:build linux

package tree

import (
	"slices"
	"strings"
	"time"
	"weak"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A Node is a file or a folder. If another client commits over a file that is
// open here, the node retires: it goes on showing what was opened, and the
// file's name gets a new node.
type Node struct {
	t  *Tree
	id record.ID

	attr    record.Attr // as the server gave them
	learned tick        // when
	run     uint32      // and from which run of the server
	leased  uint64      // the generation of the lease that covers attr, or zero
	written bool        // the contents may have changed, even if the stamp has not
	version uint64      // counts the changes of contents that were not made through this node
	retired bool
	gone    bool // it has no name left
	removed bool // and this client took the last, so nothing written to it need be kept
	created tick // when this client made it, or zero

	// By the server's clock: when this client made it, and the mtime that this client's last change left.
	born, ownTime record.Time

	reserved time.Time // unless zero, it is kept open until then; see contest.go

	links    []link // where it has been seen, the latest first; none for the root
	lastPath string // of a file that is known only from an unsent save

	dir  *dir  // of a folder
	file *file // of a regular file, while it is open or has unsent changes

	xattrs  []record.Xattr
	xattrOf record.Stamp // the state that has those
}

type link struct {
	parent *Node
	name   string
}

func (t *Tree) newNode(a *record.Attr) *Node {
	n := &Node{t: t, id: a.ID, attr: *a, run: t.info.Run}
	if a.Mode.IsDir() {
		n.dir = &dir{}
	}
	t.nodes[a.ID.Ino] = weak.Make(n)
	return n
}

func (t *Tree) node(ino uint64) *Node { return t.nodes[ino].Value() }

// Ino returns the file's inode number.
func (n *Node) Ino() uint64 { return n.id.Ino }

// IsDir reports whether n is a folder.
func (n *Node) IsDir() bool { return n.dir != nil }

// Version changes when the contents do, other than by writes through n.
func (n *Node) Version() uint64 {
	n.t.mu.Lock()
	defer n.t.mu.Unlock()
	return n.version
}

// Current returns the node that has taken n's place, or n.
func (n *Node) Current() *Node {
	n.t.mu.Lock()
	defer n.t.mu.Unlock()
	if next := n.t.node(n.id.Ino); n.retired && next != nil && next.id == n.id {
		return next
	}
	return n
}

// Place returns the folder and the name where n was last seen. The root has none.
func (n *Node) Place() (parent *Node, name string) {
	n.t.mu.Lock()
	defer n.t.mu.Unlock()
	l := n.link()
	return l.parent, l.name
}

func (n *Node) link() link {
	if len(n.links) == 0 {
		return link{}
	}
	return n.links[0]
}

// seenAt notes a name of n's.
func (n *Node) seenAt(l link) {
	if n.link() == l || n == n.t.Root {
		return
	}
	if n.dir != nil {
		// Replies from before and after others' renames could tie a loop.
		for p := l.parent; p != nil; p = p.link().parent {
			if p == n {
				return
			}
		}
		n.links = nil
	}
	n.links = slices.Insert(slices.DeleteFunc(n.links, func(k link) bool { return k == l || k.parent.dir.entries[k.name].node != n }), 0, l)
}

// lost notes that a name is no longer n's. Its last is kept, for want of a better.
func (n *Node) lost(l link) {
	if len(n.links) > 1 {
		n.links = slices.DeleteFunc(n.links, func(k link) bool { return k == l })
	}
}

func (n *Node) path() string {
	var names []string
	for p := n; p != n.t.Root; p = p.links[0].parent {
		if len(p.links) == 0 {
			names = append(names, p.lastPath)
			break
		}
		names = append(names, p.links[0].name)
	}
	slices.Reverse(names)
	return strings.Join(names, "/")
}

func (n *Node) ref() record.Ref {
	if n == n.t.Root {
		return record.Ref{}
	}
	ref := record.Ref{Path: n.path(), ID: n.id}
	if n.file != nil {
		ref.Pin = n.file.pin
	}
	return ref
}

// learn takes in attributes from a reply, and returns the node that has them.
// leased says that a lease covers them and has not been called back.
func (t *Tree) learn(tk ticket, a *record.Attr, leased bool) *Node {
	n := t.node(a.ID.Ino)
	switch {
	case n == nil || n.id != a.ID || n.attr.Mode.FileType() != a.Mode.FileType() || n.gone && n.learned <= tk.at:
		n = t.newNode(a)
	case n.gone || n.learned > tk.at && a.CTime.Time().Before(n.attr.CTime.Time()): // a later reply has overtaken this one
		return n
	case n.file != nil && n.file.isDirty(): // the drafts keep their base
		if n.attr.Stamp() != a.Stamp() {
			n.leased = 0
			return n
		}
	case n.file != nil && !n.file.follows() && n.isRewrittenIn(a):
		n.retired, n.leased = true, 0
		old := n
		n = t.newNode(a)
		n.links = slices.Clone(old.links)
	default:
		n.follow(a)
	}
	if n.learned, n.leased = t.now(), 0; leased && a.Leased && t.isIntact(tk, key{a.ID.Ino, ""}) {
		n.leased = t.gen
	}
	return n
}

// isRewrittenIn reports whether a is a version that a commit has put in place
// of n's. A server that has restarted no longer knows.
func (n *Node) isRewrittenIn(a *record.Attr) bool {
	if n.run != n.t.info.Run {
		return !looksSame(&n.attr, a)
	}
	return a.Rewrite != n.attr.Rewrite && a.Stamp() != n.attr.Stamp()
}

// looksSame reports whether two states of a file seem to differ in attributes only.
func looksSame(a, b *record.Attr) bool {
	return a.ID == b.ID && a.Size == b.Size && a.MTime == b.MTime && (a.Rewrite == b.Rewrite || b.Rewrite == 0)
}

// follow moves n on to the state a.
func (n *Node) follow(a *record.Attr) {
	if same := a.Stamp() == n.attr.Stamp(); a.Mode.IsRegular() && (!same || n.written) {
		if same {
			n.t.store.Distrust(a.Stamp())
		}
		n.version++
	}
	n.attr, n.run, n.written = *a, n.t.info.Run, false
}

// carry moves n on to the state a, which has the contents that n had in the state before.
func (n *Node) carry(before record.Stamp, a *record.Attr) {
	if before == 0 || a == nil || a.ID != n.id {
		return
	}
	n.t.store.Carry(before, a.Stamp(), n.path())
	if f := n.file; f != nil && f.origin.Stamp() == before {
		f.origin = *a
	}
	if n.attr.Stamp() == before {
		n.attr, n.ownTime = *a, a.MTime
	}
}

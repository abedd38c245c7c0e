//go:build linux

package tree

import (
	"cmp"
	"path"
	"time"

	"github.com/lbfs9p/lbfs/cli9p/internal/changelog"
	"github.com/lbfs9p/lbfs/cli9p/internal/known"
	"github.com/lbfs9p/lbfs/cli9p/internal/replay"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A Node is a file or a folder. If another client commits over a file that is
// open here, the node retires: it goes on showing what was opened, and the
// file's name gets a new node.
type Node struct {
	// These do not change once a program can have the node.
	t      *Tree
	ino    uint64 // as programs see it
	dir    *dir   // nil unless it is a folder
	volume volume

	retired bool
	gone    bool // it has no name left
	removed bool // and this client took the last, so nothing written to it need be kept
	wasRead bool // a program here has opened it for reading
	unnamed bool // it has yet to get its first

	knowsXattrs bool
	xattrs      []record.Xattr

	server *known.File // nil until the server has made it

	// base is the server's version that the node shows, or that it is expected to make.
	base    record.Attr
	learned known.Tick // of the last state of server's that was looked at
	run     uint32     // of the server that gave base
	edition uint32     // as in known.State
	version uint64     // counts the changes of contents that were not made through this node

	logged  *changelog.File // nil unless it is a folder that has had changes, or it has some
	pending *pending        // what unsent changes do to its attributes; or nil
	times   *aliasTimes     // that programs have seen in place of the server's; or nil
	own     *ownFile        // if this client has made or changed it
	file    *file           // of a regular file, while it is open or has drafts
}

// dir is what only a folder's Node has.
type dir struct {
	names      map[string]binding // that unsent changes have made or removed
	defaultACL []byte
	knowsACL   bool
	misses     int // lookups that had to ask since it was last listed for that reason
}

// ownFile is what tells this client's saves from others'; see Tree.guard.
type ownFile struct {
	created known.Tick  // or zero
	born    record.Time // when it was, by the server's clock once that is known
	mtime   record.Time // that this client's last change left on the server
}

// A volume is one of the server's file systems, told by the top of its inode numbers.
type volume uint16

func volumeOf(id record.ID) volume { return volume(id.Ino >> 48) }

// A place is an entry of a folder.
type place struct {
	dir  *Node
	name string
}

// nodeOf returns the node that shows a file's present version, or nil for nil.
func (t *Tree) nodeOf(f *known.File) *Node {
	if f == nil {
		return nil
	}
	n, _ := f.View.(*Node)
	if n == nil || n.removed && !n.hasChanges() && !f.State().Gone { // then the removal has come to nothing
		return t.newNode(f, f.State())
	}
	n.observe()
	return f.View.(*Node)
}

func (t *Tree) newNode(f *known.File, s known.State) *Node {
	n := &Node{t: t, server: f, volume: volumeOf(f.ID()), base: s.Attr, learned: s.Learned, run: s.Run, edition: s.Edition}
	if f.IsDir() {
		n.dir = &dir{}
	}
	n.ino, n.times = t.aliases.of(f.ID())
	f.View = n
	return n
}

// observe brings n up to date with what is known of its file, and reports whether that can be trusted.
func (n *Node) observe() (trusted bool) {
	if n.server == nil || n.removed || n.retired && !n.follows() {
		return false
	}
	s := n.server.State()
	switch {
	case s.Gone:
		n.gone = true
		return false
	case s.Learned == n.learned:
	case n.isDirty(): // the drafts keep their base
		return s.Trusted && s.Attr.Stamp() == n.base.Stamp()
	case !s.Trusted && s.Attr.CTime.Time().Before(n.base.CTime.Time()) && n.file != nil: // a lock has brought later news
	case n.file != nil && !n.follows() && n.isRewrittenIn(&s.Attr, s.Run):
		n.retired = true
		n.t.newNode(n.server, s)
		return false
	default:
		n.follow(&s.Attr, s.Run, s.Edition != n.edition)
		n.learned = s.Learned
		n.edition = s.Edition
	}
	return s.Trusted
}

// follows reports whether n moves on when another client commits.
func (n *Node) follows() bool {
	if n.file == nil {
		return !n.retired
	}
	return n.file.shared || n.file.watchers == 0 && !n.retired
}

// isRewrittenIn reports whether a is a version that a commit has put in place
// of n's. A server that has restarted no longer knows.
func (n *Node) isRewrittenIn(a *record.Attr, run uint32) bool {
	if n.run != run {
		return !replay.LooksSame(&n.base, a)
	}
	return a.Rewrite != n.base.Rewrite && a.Stamp() != n.base.Stamp()
}

// follow moves n on to a state that somebody else may have brought about.
// written says that the contents have changed, whatever the stamp.
func (n *Node) follow(a *record.Attr, run uint32, written bool) {
	changed := a.Stamp() != n.base.Stamp()
	if a.Mode.IsRegular() && (changed || written) {
		n.version++
	}
	if n.file != nil && (written || !replay.LooksSame(&n.base, a)) {
		n.file.loseUnheardLocks()
	}
	if changed {
		n.forgetXattrs()
	}
	if n.file != nil && n.isRewrittenIn(a, run) {
		n.file.timesRewritten++
	}
	n.setBase(a, run)
}

// setBase needs the file's io too, if it changes the size under a draft that is being written.
func (n *Node) setBase(a *record.Attr, run uint32) {
	resized := a.Size != n.base.Size
	n.base = *a
	n.run = run
	if n.file != nil && resized {
		n.file.measure()
	}
}

// current returns the node that has taken n's place, or n.
func (n *Node) current() *Node {
	n.observe()
	if n.retired && !n.gone && n.server != nil {
		return n.t.nodeOf(n.server)
	}
	return n
}

// Current returns the node that has taken n's place, or n.
func (n *Node) Current() *Node {
	n.t.mu.Lock()
	defer n.t.mu.Unlock()
	return n.current()
}

// Ino returns the file's inode number.
func (n *Node) Ino() uint64 { return n.ino }

// IsDir reports whether n is a folder.
func (n *Node) IsDir() bool { return n.dir != nil }

// Version changes when the contents do, other than by writes through n.
func (n *Node) Version() uint64 {
	n.t.mu.Lock()
	defer n.t.mu.Unlock()
	n.observe()
	return n.version
}

// Place returns the folder and the name where n was last seen. The root has none.
func (n *Node) Place() (parent *Node, name string) {
	n.t.mu.Lock()
	defer n.t.mu.Unlock()
	p := n.place()
	return p.dir, p.name
}

func (n *Node) place() place {
	if p := n.pending; p != nil && p.moved && len(p.places) > 0 {
		return p.places[len(p.places)-1]
	}
	if n.server == nil {
		return place{}
	}
	p := n.server.Place()
	return place{n.t.nodeOf(p.Dir), p.Name}
}

// places returns the names that n is sure to have.
func (n *Node) places() (all []place) {
	if p := n.pending; p != nil && p.moved {
		return p.places
	}
	if n.server != nil {
		for _, p := range n.server.Places() {
			all = append(all, place{n.t.nodeOf(p.Dir), p.Name})
		}
	}
	return all
}

// path returns where the server has n, or will.
func (n *Node) path() string {
	if n.server != nil {
		return n.server.Ref().Path
	}
	if p := n.place(); p.dir != nil {
		return path.Join(p.dir.path(), p.name)
	}
	return ""
}

// ref returns how a record names n, which the server has made.
func (n *Node) ref() record.Ref {
	ref := n.server.Ref()
	if n.file != nil {
		ref.Pin = n.file.pin
	}
	return ref
}

// Dots returns the entries "." and ".." of the folder n.
func (n *Node) Dots() []Child {
	parent, _ := n.Place()
	return []Child{{".", n}, {"..", cmp.Or(parent, n)}}
}

// now returns the present, as a file's time.
func now() record.Time { return record.TimeOf(time.Now()) }

//go:build linux

package fusefs

// The kernel caches pages, attributes and names. On a callback it is told to
// drop attributes, which takes no lock, and with them go the pages.
//
// Names are given to it only briefly, and a callback waits them out. Telling it
// to drop one needs the folder's lock, which a call of ours may hold while it
// waits for the server: two clients would deadlock, and kill -9 could not end
// this process. It would also break getcwd in the folder that was dropped.

import (
	"maps"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/lbfs9p/lbfs/cli9p/internal/notify"
	"github.com/lbfs9p/lbfs/cli9p/internal/tree"
)

const (
	attrTrust = time.Second
	nameTrust = 200 * time.Millisecond
	latency   = 50 * time.Millisecond // allowed for a reply to reach the kernel
	unrest    = time.Minute           // a folder that has had a callback caches no names for this long
)

type name struct {
	dir  uint64
	name string
}

// grants are the names that the kernel may be trusting, and until when.
type grants struct {
	until map[name]instant
	swept instant
}

func (g *grants) add(n name, until instant) {
	now := after(0)
	if time.Duration(now-g.swept) > 4*nameTrust || g.until == nil {
		g.swept = now
		maps.DeleteFunc(g.until, func(_ name, t instant) bool { return t < now })
		if len(g.until) == 0 {
			g.until = map[name]instant{}
		}
	}
	if until > now {
		g.until[n] = until
	}
}

// swapGrants notes that the kernel is moving its trust in each of two names to the other.
func (m *Mount) swapGrants(a, b name) {
	m.mu.Lock()
	defer m.mu.Unlock()
	until := max(m.granted.until[a], m.granted.until[b])
	m.granted.add(a, until)
	m.granted.add(b, until)
}

// fillEntry describes what a name leads to, which is nothing if child is nil.
// A file without a name has an empty one.
// The kernel's trust is decided under m.mu, so Drop either sees it or comes first.
func (m *Mount) fillEntry(parent uint64, entry string, child *tree.Node, out *fuse.EntryOut) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if dir := m.inodes[parent]; !dir.calmAt.isAhead() && entry != "" {
		if trust := min(nameTrust, dir.node.TrustEntry(entry, child)); trust > 0 {
			if !m.isWatchable(dir.node, child) {
				trust = min(trust, notify.Glance)
			}
			out.SetEntryTimeout(trust)
			m.granted.add(name{parent, entry}, after(trust+latency))
			dir.namesUntil = after(nameTrust + latency)
		}
	}
	if child == nil {
		return
	}
	look := child.Look()
	in, fresh := m.inodeOf(child, &look)
	in.lookups++
	out.NodeId = in.id
	trust := m.describe(in, look, &out.Attr)
	if fresh { // until the kernel has made the inode, it cannot be told to drop anything of it
		trust = min(trust, out.EntryTimeout())
	}
	out.SetAttrTimeout(trust)
}

// fillAttr reports whether the size is news to the kernel.
func (m *Mount) fillAttr(in *inode, out *fuse.AttrOut) (resized bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	size := in.size
	out.SetTimeout(m.describe(in, in.node.Look(), &out.Attr))
	return in.size != size
}

// describe returns how long the kernel may trust what it writes to out. m.mu is held.
func (m *Mount) describe(in *inode, look tree.Look, out *fuse.Attr) time.Duration {
	in = m.current(in)
	trust := min(attrTrust, look.Trust)
	if m.byNode[in.node] != in { // no callback would reach it
		trust = 0
	}
	m.ids.toKernel(look.Attr, out)
	// The kernel ignores a reply that crosses an invalidation, and would then
	// end a read at the old size. What it does not trust needs no invalidation.
	if in.size != out.Size {
		trust = 0
	}
	in.size = out.Size
	if trust > 0 {
		in.attrUntil = after(attrTrust + latency)
	}
	return trust
}

// isTrusted reports whether the kernel may be trusting in's attributes. m.mu is held.
func (in *inode) isTrusted() bool { return in.attrUntil.isAhead() }

// Drop implements tree.Watcher.
func (m *Mount) Drop(stale []tree.Stale) {
	var until instant
	var inodes []*inode
	m.mu.Lock()
	for _, s := range stale {
		if dir := m.byNode[s.Dir]; dir != nil {
			until = max(until, m.granted.until[name{dir.id, s.Name}])
			dir.calmAt = after(unrest)
		}
		if in := m.byNode[s.Node]; in != nil {
			inodes = append(inodes, in)
			if s.AllNames {
				until = max(until, in.namesUntil)
			}
		}
	}
	m.mu.Unlock()
	m.drop(inodes, until)
}

// outwaitEntries returns once the kernel trusts none of these, and will not for a while.
func (m *Mount) outwaitEntries(entries []notify.Place) {
	var until instant
	m.mu.Lock()
	for _, e := range entries {
		if dir := m.byNode[e.Dir]; dir != nil {
			until = max(until, m.granted.until[name{dir.id, e.Name}])
			dir.calmAt = after(unrest)
		}
	}
	m.mu.Unlock()
	until.await()
}

// outwaitNames returns once the kernel trusts no entry of a folder that it has been given so far.
func (m *Mount) outwaitNames(dir *inode) {
	m.mu.Lock()
	until := dir.namesUntil
	m.mu.Unlock()
	until.await()
}

// DropAll implements tree.Watcher.
func (m *Mount) DropAll() {
	var until instant
	var inodes []*inode
	m.mu.Lock()
	for _, t := range m.granted.until {
		until = max(until, t)
	}
	for _, in := range m.inodes {
		if in.isTrusted() {
			inodes = append(inodes, in)
		}
	}
	m.mu.Unlock()
	m.drop(inodes, until)
}

func (m *Mount) drop(inodes []*inode, until instant) {
	if m.follower != nil {
		m.follower.Wake()
	}
	for _, in := range inodes {
		m.dropAttr(in)
	}
	until.await()
}

// dropAttr returns once the kernel no longer trusts the attributes that it has.
func (m *Mount) dropAttr(in *inode) {
	in.dropping.Lock() // so that a second caller does not return before the first has told the kernel
	defer in.dropping.Unlock()
	m.mu.Lock()
	trusted := in.isTrusted()
	in.attrUntil = 0
	m.mu.Unlock()
	if trusted {
		m.server.InodeNotify(in.id, -1, 0)
	}
}

// freshenPages returns once the kernel has no pages of an earlier version of the file.
func (m *Mount) freshenPages(in *inode) {
	version := in.node.Version()
	if in.pages.Load() != version {
		m.server.InodeNotify(in.id, 0, 0)
		in.pages.Store(version)
	}
}

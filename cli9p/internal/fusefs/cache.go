//go:build linux

package fusefs

// The kernel caches names and attributes, and is told to drop them when their
// lease is called back.
//
// Dropping a name needs its folder's lock, which a call of ours may hold while
// it waits for another client, who may be waiting for us in the same way. So
// nothing is given to the kernel for more than maxTrust, and Drop waits for the
// kernel or for that time, whichever comes first.

import (
	"maps"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/lbfs9p/lbfs/cli9p/internal/tree"
)

const (
	maxTrust = time.Second
	latency  = 50 * time.Millisecond // allowed for a reply to reach the kernel
	unrest   = time.Minute           // a folder whose lock was contended caches no names for this long
)

type name struct {
	dir  uint64
	name string
}

// grants are the names that the kernel may be trusting, and until when.
type grants struct {
	until map[name]time.Time
	swept time.Time
}

func (g *grants) add(n name, until time.Time) {
	if now := time.Now(); now.Sub(g.swept) > 2*maxTrust {
		g.swept = now
		if maps.DeleteFunc(g.until, func(_ name, t time.Time) bool { return t.Before(now) }); len(g.until) == 0 {
			g.until = map[name]time.Time{}
		}
	}
	if until.After(g.until[n]) {
		g.until[n] = until
	}
}

// fillEntry describes what a name leads to, which is nothing if child is nil.
// The kernel's trust is decided under m.mu, so Drop either sees it or comes first.
func (m *Mount) fillEntry(parent uint64, entry string, child *tree.Node, out *fuse.EntryOut) {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := time.Now()
	if dir := m.inodes[parent]; now.After(dir.calmAt) {
		if trust := min(maxTrust, dir.node.TrustEntry(entry, child)); trust > 0 {
			out.SetEntryTimeout(trust)
			m.granted.add(name{parent, entry}, now.Add(trust+latency))
		}
	}
	if child == nil {
		return
	}
	in := m.byNode[child]
	if in == nil {
		m.last++
		in = &inode{id: m.last, node: child}
		in.pages.Store(child.Version())
		m.inodes[in.id], m.byNode[child] = in, in
	}
	in.lookups++
	out.NodeId = in.id
	out.SetAttrTimeout(m.describe(in, &out.Attr))
}

func (m *Mount) fillAttr(in *inode, out *fuse.AttrOut) {
	m.mu.Lock()
	defer m.mu.Unlock()
	out.SetTimeout(m.describe(in, &out.Attr))
}

// describe returns how long the kernel may trust what it writes to out. m.mu is held.
func (m *Mount) describe(in *inode, out *fuse.Attr) time.Duration {
	trust := min(maxTrust, in.node.Trust())
	if trust > 0 {
		in.attrUntil = time.Now().Add(maxTrust + latency)
	}
	m.ids.toKernel(in.node.KnownAttr(), out)
	return trust
}

// Drop implements tree.Watcher.
func (m *Mount) Drop(stale []tree.Stale) {
	names := map[name]time.Time{}
	var inodes []*inode
	m.mu.Lock()
	for _, s := range stale {
		if dir := m.byNode[s.Dir]; dir != nil {
			n := name{dir.id, s.Name}
			names[n] = m.granted.until[n]
		}
		if in := m.byNode[s.Node]; in != nil && time.Now().Before(in.attrUntil) {
			inodes = append(inodes, in)
		}
	}
	m.mu.Unlock()
	m.drop(names, inodes)
}

// DropAll implements tree.Watcher.
func (m *Mount) DropAll() {
	var inodes []*inode
	m.mu.Lock()
	names, now := maps.Clone(m.granted.until), time.Now()
	for _, in := range m.inodes {
		if now.Before(in.attrUntil) {
			inodes = append(inodes, in)
		}
	}
	m.mu.Unlock()
	m.drop(names, inodes)
}

func (m *Mount) drop(names map[name]time.Time, inodes []*inode) {
	byDir := map[uint64][]string{}
	var last time.Time
	for n, until := range names {
		if time.Now().Before(until) {
			if byDir[n.dir] = append(byDir[n.dir], n.name); until.After(last) {
				last = until
			}
		}
	}
	if len(byDir) > 0 {
		m.dropNames(byDir, last)
	}
	// After the names, so that a lookup that was under way has made its inode.
	for _, in := range inodes {
		m.server.InodeNotify(in.id, -1, 0)
	}
}

func (m *Mount) dropNames(byDir map[uint64][]string, deadline time.Time) {
	var wg sync.WaitGroup
	for dir, names := range byDir {
		wg.Go(func() {
			slow := time.AfterFunc(maxTrust/2, func() {
				m.mu.Lock()
				defer m.mu.Unlock()
				if in := m.inodes[dir]; in != nil {
					in.calmAt = time.Now().Add(unrest)
				}
			})
			defer slow.Stop()
			for _, name := range names {
				if time.Now().Before(deadline) {
					m.server.EntryNotify(dir, name)
				}
			}
		})
	}
	done := make(chan struct{})
	go func() {
		wg.Wait()
		close(done)
	}()
	select {
	case <-done:
	case <-time.After(time.Until(deadline)):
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

// swapGrants notes that the kernel has moved its trust in each of two names to the other.
func (m *Mount) swapGrants(a, b name) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.granted.add(a, m.granted.until[b])
	m.granted.add(b, m.granted.until[a])
}

//go:build linux

package fusefs

// The kernel caches names and attributes, and is told to drop them when their
// lease is called back.
//
// Dropping a name needs its folder's lock, which a call of ours may hold while
// it waits for another client, who may be waiting for us in the same way. So
// nothing is given to the kernel for more than maxTrust, and Drop waits for the
// kernel or for that time, whichever comes first.
//
// The name of a folder is never dropped, only waited out: that would break
// getcwd in the folder, and take away whatever is mounted below it.

import (
	"maps"
	"sync"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/lbfs9p/lbfs/cli9p/internal/tree"
)

const (
	maxTrust    = time.Second
	folderTrust = 200 * time.Millisecond
	latency     = 50 * time.Millisecond // allowed for a reply to reach the kernel
	unrest      = time.Minute           // a folder that made a callback wait caches no names for this long
)

type name struct {
	dir  uint64
	name string
}

// A grant is a name that the kernel may be trusting.
type grant struct {
	until  time.Time
	folder bool // it may lead to one
}

type grants struct {
	names map[name]grant
	swept time.Time
}

func (g *grants) add(n name, more grant) {
	now := time.Now()
	if now.Sub(g.swept) > 2*maxTrust {
		g.swept = now
		if maps.DeleteFunc(g.names, func(_ name, k grant) bool { return k.until.Before(now) }); len(g.names) == 0 {
			g.names = map[name]grant{}
		}
	}
	if more.until.After(now) {
		g.names[n] = more
	}
}

// fillEntry describes what a name leads to, which is nothing if child is nil.
// The kernel's trust is decided under m.mu, so Drop either sees it or comes first.
func (m *Mount) fillEntry(parent uint64, entry string, child *tree.Node, out *fuse.EntryOut) {
	m.mu.Lock()
	defer m.mu.Unlock()
	now := time.Now()
	if dir := m.inodes[parent]; now.After(dir.calmAt) {
		trust, folder := min(maxTrust, dir.node.TrustEntry(entry, child)), child != nil && child.IsDir()
		if folder {
			trust = min(trust, folderTrust)
		}
		if trust > 0 {
			out.SetEntryTimeout(trust)
			m.granted.add(name{parent, entry}, grant{now.Add(trust + latency), folder})
		}
	}
	if child == nil {
		return
	}
	in := m.byNode[child]
	if in == nil {
		m.last++
		in = &inode{id: m.last, node: child, size: uint64(child.KnownAttr().Size)}
		in.pages.Store(child.Version())
		m.inodes[in.id], m.byNode[child] = in, in
	}
	in.lookups++
	out.NodeId = in.id
	out.SetAttrTimeout(m.describe(in, &out.Attr))
}

// fillAttr reports whether the size is news to the kernel.
func (m *Mount) fillAttr(in *inode, out *fuse.AttrOut) (resized bool) {
	m.mu.Lock()
	defer m.mu.Unlock()
	size := in.size
	out.SetTimeout(m.describe(in, &out.Attr))
	return in.size != size
}

// describe returns how long the kernel may trust what it writes to out. m.mu is held.
func (m *Mount) describe(in *inode, out *fuse.Attr) time.Duration {
	trust := min(maxTrust, in.node.Trust())
	m.ids.toKernel(in.node.KnownAttr(), out)
	// The kernel ignores a reply that crosses an invalidation, and would then
	// end a read at the old size. What it does not trust needs no invalidation.
	if in.size != out.Size {
		trust = 0
	}
	if in.size = out.Size; trust > 0 {
		in.attrUntil = time.Now().Add(maxTrust + latency)
	}
	return trust
}

// isTrusted reports whether the kernel may be trusting in's attributes. m.mu is held.
func (in *inode) isTrusted() bool { return time.Now().Before(in.attrUntil) }

// Drop implements tree.Watcher.
func (m *Mount) Drop(stale []tree.Stale) {
	names := map[name]grant{}
	var inodes []*inode
	m.mu.Lock()
	for _, s := range stale {
		if dir := m.byNode[s.Dir]; dir != nil {
			n := name{dir.id, s.Name}
			names[n] = m.granted.names[n]
		}
		if in := m.byNode[s.Node]; in != nil {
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
	names := maps.Clone(m.granted.names)
	for _, in := range m.inodes {
		if in.isTrusted() {
			inodes = append(inodes, in)
		}
	}
	m.mu.Unlock()
	m.drop(names, inodes)
}

func (m *Mount) drop(names map[name]grant, inodes []*inode) {
	byDir := map[uint64]map[string]grant{}
	for n, k := range names {
		if time.Now().Before(k.until) {
			if byDir[n.dir] == nil {
				byDir[n.dir] = map[string]grant{}
			}
			byDir[n.dir][n.name] = k
		}
	}
	var wg sync.WaitGroup
	for dir, names := range byDir {
		wg.Go(func() { m.dropIn(dir, names) })
	}
	wg.Wait()
	// After the names, so that a lookup that was under way has made its inode.
	for _, in := range inodes {
		m.dropAttr(in)
	}
}

// dropAttr returns once the kernel no longer trusts the attributes that it has.
func (m *Mount) dropAttr(in *inode) {
	in.dropping.Lock() // so that a second caller does not return before the first has told the kernel
	defer in.dropping.Unlock()
	m.mu.Lock()
	trusted := in.isTrusted()
	in.attrUntil = time.Time{}
	if m.mu.Unlock(); trusted {
		m.server.InodeNotify(in.id, -1, 0)
	}
}

// dropIn returns once the kernel trusts none of these names in a folder.
func (m *Mount) dropIn(dir uint64, names map[string]grant) {
	var last, lastFolder time.Time
	for _, k := range names {
		if k.until.After(last) {
			last = k.until
		}
		if k.folder && k.until.After(lastFolder) {
			lastFolder = k.until
		}
	}
	done := make(chan struct{})
	go func() {
		defer close(done)
		for name, k := range names {
			if !k.folder && time.Now().Before(k.until) {
				m.server.EntryNotify(dir, name)
			}
		}
	}()
	calm := lastFolder.IsZero()
	select {
	case <-done:
	case <-time.After(time.Until(last)):
		calm = false
	}
	m.mu.Lock()
	if in := m.inodes[dir]; in != nil && !calm {
		in.calmAt = time.Now().Add(unrest)
	}
	m.mu.Unlock()
	time.Sleep(time.Until(lastFolder))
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
	either, other := m.granted.names[a], m.granted.names[b]
	if either.folder = either.folder || other.folder; other.until.After(either.until) {
		either.until = other.until
	}
	m.granted.add(a, either)
	m.granted.add(b, either)
}

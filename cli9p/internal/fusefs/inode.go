//go:build linux

package fusefs

// The kernel keeps an inode for as long as it has memory, and each keeps a node
// alive here. So when there are many, those of idle files are put to sleep: only
// their number stays. The kernel looks a name up again before it uses its inode,
// which wakes that. An inode's number is its file's where it can be, so that the
// lookup finds it.

import (
	"math"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/lbfs9p/lbfs/cli9p/internal/tree"
)

const (
	maxAwake = 1 << 16

	// manyInodes is how many the kernel may have before listings stop giving it more.
	manyInodes = 1 << 18

	firstSpareID = 1 << 62 // for the inodes whose file's number is taken
)

// An instant is a time since the process began, which takes a third of the room of a time.Time.
type instant time.Duration

var processStart = time.Now()

func after(d time.Duration) instant { return instant(time.Since(processStart) + d) }

func (t instant) isAhead() bool { return t > after(0) }

func (t instant) await() { time.Sleep(time.Duration(t - after(0))) }

// An inode is a node that the kernel knows. Mount.mu guards what is not said to be otherwise.
type inode struct {
	id    uint64        // never changes
	node  *tree.Node    // likewise
	pages atomic.Uint64 // the node's version that the page cache is of

	dropping sync.Mutex // taken before Mount.mu

	lookups    uint64
	size       uint64  // as last given to the kernel
	attrUntil  instant // the kernel trusts its attributes until then
	calmAt     instant // of a folder: until then its entries are not cached in the kernel
	namesUntil instant // of a folder: the kernel may trust some of its entries until then
	tail       *tail   // nil until someone may be following it
	opens      int32
	refused    uint32 // the thread whose open was last sent back to look the name up again
}

// A sleeper is what stays of an inode that is asleep.
type sleeper struct {
	dir     *tree.Node
	gen     uint32
	lookups uint32
}

// inodeTable has the inodes that the kernel knows. It is guarded by Mount.mu.
type inodeTable struct {
	inodes   map[uint64]*inode
	byNode   map[*tree.Node]*inode
	sleepers map[uint64]sleeper
	watched  map[uint64]*inode // by their files' numbers: those that were last seen to have inotify watches
	spareID  uint64            // the last that was given
	sleepAt  int               // with this many awake, the idle ones are put to sleep
}

func newInodeTable(root *tree.Node) inodeTable {
	t := inodeTable{
		inodes: map[uint64]*inode{}, byNode: map[*tree.Node]*inode{}, sleepers: map[uint64]sleeper{},
		spareID: firstSpareID, sleepAt: maxAwake,
	}
	t.enter(&inode{id: fuse.FUSE_ROOT_ID, node: root, lookups: 1})
	return t
}

func (t *inodeTable) enter(in *inode) {
	t.inodes[in.id] = in
	if t.byNode[in.node] == nil {
		t.byNode[in.node] = in
	}
}

func (t *inodeTable) isTaken(id uint64) bool {
	_, asleep := t.sleepers[id]
	return asleep || t.inodes[id] != nil || id == 0
}

// takeSpareID returns a number that no inode has.
func (t *inodeTable) takeSpareID() uint64 {
	t.spareID++
	for t.isTaken(t.spareID) {
		t.spareID++
	}
	return t.spareID
}

// inodeOf returns a node's inode, and whether the kernel has yet to get it.
func (t *inodeTable) inodeOf(n *tree.Node, look *tree.Look) (in *inode, isNew bool) {
	if in = t.byNode[n]; in != nil {
		return in, false
	}
	if len(t.inodes) >= t.sleepAt {
		t.putToSleep()
	}
	id := n.Ino()
	if s, ok := t.sleepers[id]; ok && s.gen == look.Attr.ID.Gen && look.Attr.Mode.IsRegular() {
		return t.wake(id, n, look), false
	}
	if t.isTaken(id) {
		id = t.takeSpareID()
	}
	in = &inode{id: id, node: n, size: uint64(look.Attr.Size)}
	in.pages.Store(look.Version)
	t.enter(in)
	return in, true
}

func (t *inodeTable) putToSleep() {
	awake := make(map[uint64]*inode, len(t.inodes)/2) // a map keeps its memory
	byNode := make(map[*tree.Node]*inode, len(t.inodes)/2)
	for id, in := range t.inodes {
		isIdle := id == in.node.Ino() && in.opens == 0 && t.watched[id] == nil && !in.attrUntil.isAhead() && in.lookups <= math.MaxUint32
		if dir, gen := in.node.Dispensable(); isIdle && dir != nil {
			t.sleepers[id] = sleeper{dir, gen, uint32(in.lookups)}
			continue
		}
		awake[id] = in
		if t.byNode[in.node] == in {
			byNode[in.node] = in
		}
	}
	t.inodes = awake
	t.byNode = byNode
	t.sleepAt = len(awake) + max(maxAwake/2, len(awake)/4)
}

func (t *inodeTable) wake(id uint64, n *tree.Node, look *tree.Look) *inode {
	in := &inode{id: id, node: n, size: uint64(look.Attr.Size), lookups: uint64(t.sleepers[id].lookups)}
	in.pages.Store(math.MaxUint64) // of no version that the node will have
	delete(t.sleepers, id)
	t.enter(in)
	return in
}

// find returns the inode with that number, which the kernel has. One that is asleep is
// asked for only by what holds it without having opened it, as O_PATH does.
func (t *inodeTable) find(id uint64) *inode {
	s, asleep := t.sleepers[id]
	if !asleep {
		return t.inodes[id]
	}
	n := s.dir.Recover(id, s.gen)
	look := n.Look()
	return t.wake(id, n, &look)
}

// current returns in, or what has taken its place if it was put to sleep during a request.
func (t *inodeTable) current(in *inode) *inode {
	if _, asleep := t.sleepers[in.id]; asleep {
		look := in.node.Look()
		return t.wake(in.id, in.node, &look)
	}
	if now := t.inodes[in.id]; now != nil {
		return now
	}
	return in
}

// noteWatched takes in which files' numbers have watches, and returns their inodes.
func (t *inodeTable) noteWatched(inos map[uint64]bool) map[uint64]*inode {
	t.watched = make(map[uint64]*inode, len(inos))
	if len(inos) == 0 {
		return nil
	}
	for ino := range inos {
		if _, asleep := t.sleepers[ino]; asleep {
			t.find(ino)
		}
	}
	for _, in := range t.inodes {
		// Of two with one number, the later is the one that has a name.
		if ino := in.node.Ino(); inos[ino] && t.byNode[in.node] == in && (t.watched[ino] == nil || t.watched[ino].id < in.id) {
			t.watched[ino] = in
		}
	}
	return t.watched
}

func (t *inodeTable) forget(id, lookups uint64) {
	if s, asleep := t.sleepers[id]; asleep {
		s.lookups -= uint32(lookups)
		t.sleepers[id] = s
		if s.lookups == 0 {
			delete(t.sleepers, id)
		}
		return
	}
	in := t.inodes[id]
	if in == nil || id == fuse.FUSE_ROOT_ID {
		return
	}
	in.lookups -= lookups
	if in.lookups > 0 {
		return
	}
	delete(t.inodes, id)
	if t.byNode[in.node] == in {
		delete(t.byNode, in.node)
	}
}

func (m *Mount) inode(id uint64) *inode {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.find(id)
}

func (m *Mount) node(id uint64) *tree.Node { return m.inode(id).node }

// Forget implements fuse.RawFileSystem.
func (m *Mount) Forget(id, lookups uint64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.forget(id, lookups)
}

// isCrowded reports whether the kernel has so many inodes that it should get no more unasked.
func (m *Mount) isCrowded() bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	return len(m.inodes)+len(m.sleepers) > manyInodes
}

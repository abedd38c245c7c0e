//go:build linux

package tree

// Fetching ahead of a program that walks a tree. Listings are fetched once it
// has gone from a folder into one below, or has looked up names in a few
// neighbouring folders. Small files are fetched once it has
// opened a few that the cache lacked, on credit that only its own opens earn,
// so a wrong guess costs a bounded multiple of what was really read. Once it
// reads large files through, the starts of the next ones are fetched.

import (
	"path"
	"slices"
	"time"

	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	walkPause    = 3 * time.Second // a walk that stops for this long is over
	listedLately = time.Minute
	aheadSize    = 1 << 20 // the largest file that is fetched ahead
	aheadMisses  = 3       // in one walk, before any file is
	maxWorkers   = 48
	maxFlying    = 8 << 20
	maxCredit    = 32 << 20
	maxQueue     = 1 << 14

	entriesPerFolder = 2048 // earned by each listing that is read
	entriesPerVisit  = 256  // and by each folder in which a name is looked up

	enoughFiles = 256 // to go on with, before looking further up the tree
	nextLarge   = 2   // files whose start is fetched ahead
)

type ahead struct {
	active  time.Time // when the walk was last seen
	workers int

	folderQueue []*Node
	entryCredit int
	visits      map[*Node]int // by folder: how many of those in it had to be listed for a lookup

	fileQueue  []*Node
	streams    int   // large files that have been read through
	headSize   int64 // how much of a large one is fetched
	fileCredit int64
	flying     int64
	misses     int
	kind       string // the extension of all that has been opened, unless mixed
	mixed      bool
	queued     map[*Node]bool // in this walk
}

// step notes that a program has listed a folder or opened a file.
func (a *ahead) step() {
	if now := time.Now(); now.Sub(a.active) > walkPause {
		*a = ahead{active: now, workers: a.workers, flying: a.flying, queued: map[*Node]bool{}, visits: map[*Node]int{}}
	} else {
		a.active = now
	}
}

func (a *ahead) enqueue(queue *[]*Node, nodes []*Node, first bool) {
	nodes = slices.DeleteFunc(nodes, func(n *Node) bool { return a.queued[n] && !first || len(a.queued) > 16*maxQueue })
	for _, n := range nodes {
		a.queued[n] = true
	}
	if first {
		*queue = append(nodes, *queue...)
	} else {
		*queue = append(*queue, nodes...)
	}
	*queue = (*queue)[:min(len(*queue), maxQueue)]
}

func subfolders(children []Child) (folders []*Node) {
	for _, c := range children {
		if c.Node.dir != nil {
			folders = append(folders, c.Node)
		}
	}
	return folders
}

// listing notes that a program is about to read n's listing.
func (t *Tree) listing(n *Node) {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.step()
	t.entryCredit = min(t.entryCredit+entriesPerFolder, maxEntries/8)
	if parent := n.link().parent; t.walks(n) && !t.queued[n] {
		t.queued[n] = true
		t.enqueue(&t.folderQueue, subfolders(parent.dir.children()), false)
	}
	t.work()
}

// visited notes that a program is looking up a name in n, whose listing is either lacking or was fetched ahead. t.mu is held.
func (t *Tree) visited(n *Node) {
	parent := n.link().parent
	if t.step(); parent == nil || len(t.visits) > maxQueue {
		return
	}
	t.entryCredit = min(t.entryCredit+entriesPerVisit, maxEntries/8)
	if !t.queued[n] {
		t.queued[n] = true
		if t.visits[parent]++; t.visits[parent] == aheadMisses {
			t.enqueue(&t.folderQueue, subfolders(parent.dir.children()), false)
		}
	}
	t.work()
}

// walks reports whether n was reached from a listing that a program has just read.
func (t *Tree) walks(n *Node) bool {
	parent := n.link().parent
	return parent != nil && time.Since(parent.dir.listed) < walkPause && t.info.TermMS > 0
}

// listed notes that a program has read n's listing.
func (t *Tree) listed(n *Node, children []Child) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.step(); t.walks(n) {
		t.enqueue(&t.folderQueue, subfolders(children), false)
		n.link().parent.dir.listed = time.Now()
		t.work()
	}
	n.dir.listed = time.Now()
}

func fileCost(size int64) int64 { return max(size, 4096) }

// opened notes that a program has opened a file for reading.
func (t *Tree) opened(h *Handle, a *record.Attr, cached bool) {
	t.mu.Lock()
	defer t.mu.Unlock()
	n := h.f.Node
	l := n.link()
	if t.step(); l.parent == nil || cached && !t.queued[n] || t.info.TermMS == 0 {
		return
	} else if h.streams = a.Size > aheadSize; h.streams {
		return
	}
	if t.misses == 0 {
		t.kind = path.Ext(l.name)
	}
	t.mixed = t.mixed || path.Ext(l.name) != t.kind
	t.fileCredit = min(t.fileCredit+4*fileCost(a.Size)+32<<10, maxCredit)
	if !t.queued[n] {
		t.queued[n] = true
		if t.misses++; t.misses >= aheadMisses {
			t.enqueue(&t.fileQueue, t.filesAround(l), true)
		}
	}
	t.work()
}

// streamed notes that a program has read so many bytes in a row of a large file,
// and reports whether that is most of it. t.mu is held.
func (t *Tree) streamed(n *Node, run int64) bool {
	l := n.link()
	if t.step(); 2*run < n.attr.Size || l.parent == nil {
		return false
	}
	if t.streams++; t.streams >= 2 {
		children := l.parent.dir.children()
		var next []*Node
		for _, c := range children[slices.IndexFunc(children, l.names)+1:] {
			if a := &c.Node.attr; len(next) < nextLarge && a.Mode.IsRegular() && a.Size > aheadSize {
				next = append(next, c.Node)
			}
		}
		t.headSize = min(n.attr.Size, transfer.SegmentSize)
		t.fileCredit = min(t.fileCredit+nextLarge*t.headSize, maxCredit)
		t.enqueue(&t.fileQueue, next, true)
		t.work()
	}
	return true
}

func (l link) names(c Child) bool { return c.Name == l.name }

// filesAround returns the files that are likely to be opened after the one at l:
// those after it by name, through the folders that have been listed, then those
// before, and if they are few, likewise in the listed folders above. A program
// that has opened only one kind of file is taken to want no other.
func (t *Tree) filesAround(l link) (files []*Node) {
	var add func(children []Child, depth int)
	add = func(children []Child, depth int) {
		for _, c := range children {
			switch n := c.Node; {
			case len(files) >= maxQueue:
				return
			case depth == 0 && l.names(c):
			case n.dir != nil && depth < 64 && !l.parent.dir.listed.IsZero() && (t.queued[n] || !n.dir.listed.IsZero()):
				add(n.dir.children(), depth+1)
			case !t.mixed && path.Ext(c.Name) != t.kind:
			case n.attr.Mode.IsRegular() && n.attr.Size > 0 && n.attr.Size <= aheadSize && !t.queued[n]:
				files = append(files, n)
			}
		}
	}
	for range 64 {
		children := l.parent.dir.children()
		i := max(0, slices.IndexFunc(children, l.names))
		add(children[i:], 0)
		add(children[:i], 0)
		if l = l.parent.link(); len(files) >= enoughFiles || l.parent == nil || time.Since(l.parent.dir.listed) > listedLately {
			break
		}
	}
	return files
}

// work starts as many fetches as credit allows. t.mu is held.
func (t *Tree) work() {
	for t.workers < maxWorkers && time.Since(t.active) < walkPause {
		var job func()
		switch {
		case len(t.folderQueue) > 0 && t.entryCredit > 0:
			job, t.folderQueue = t.folderJob(t.folderQueue[0]), t.folderQueue[1:]
		case len(t.fileQueue) > 0 && t.fileCredit > 0 && t.flying < maxFlying:
			job, t.fileQueue = t.fileJob(t.fileQueue[0]), t.fileQueue[1:]
		default:
			return
		}
		if job == nil {
			continue
		}
		t.workers++
		t.spawn(func() {
			job()
			t.mu.Lock()
			defer t.mu.Unlock()
			t.workers--
			t.work()
		})
	}
}

func (t *Tree) folderJob(n *Node) func() {
	const guess = 16 // entries, until it is known
	t.entryCredit -= guess
	return func() {
		children, _ := n.list(t.ctx, lbfsproto.Ahead) // the program will meet any error itself
		t.mu.Lock()
		defer t.mu.Unlock()
		t.entryCredit -= len(children)
		n.dir.guessed = true
		t.enqueue(&t.folderQueue, subfolders(children), false)
	}
}

func (t *Tree) fileJob(n *Node) func() {
	a, size := n.attr, n.attr.Size
	if size > aheadSize {
		size = min(size, t.headSize)
	}
	_, _, room := t.store.Usage()
	if n.file != nil || !n.isTrusted() || size > room/64 || !t.may(&a, MayRead) || t.store.Has(&a) {
		return nil
	}
	t.fileCredit -= fileCost(size)
	t.flying += size
	f := n.ensureFile()
	f.jobs++
	return func() {
		_ = lens{file: f}.ensure(t.ctx, lbfsproto.Ahead, record.Range{Len: size}, record.Range{}) // likewise
		t.mu.Lock()
		defer t.mu.Unlock()
		t.flying -= size
		f.jobs--
		f.releaseIfIdle()
	}
}

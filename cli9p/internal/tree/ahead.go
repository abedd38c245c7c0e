//go:build linux

package tree

// Fetching ahead of a program that walks a tree, on credit that only its own
// steps earn, so a wrong guess costs a bounded multiple of what was really read.
// ahead_folders.go guesses at listings, and ahead_files.go at contents.

import (
	"slices"
	"time"
)

const (
	walkPause    = 3 * time.Second // a walk that stops for this long is over
	listedLately = time.Minute
	aheadSize    = 1 << 20 // the largest file that is fetched ahead whole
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

// step notes that a program goes on with its walk, or after a pause begins a new one.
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

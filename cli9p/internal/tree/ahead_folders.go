//go:build linux

package tree

// Listings are fetched ahead once a program has gone from a folder into one
// below, or has looked up names in a few neighbouring folders.

import (
	"errors"
	"time"

	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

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

func (t *Tree) folderJob(n *Node) func() {
	// A folder's size says roughly how many entries it has, on most file systems.
	guess := int(min(max(16, (n.attr.Size-4096)/32), maxEntries))
	if n.dir.large || guess > max(16, t.entryCredit) {
		return nil
	}
	t.entryCredit -= guess
	return func() {
		children, err := n.list(t.ctx, lbfsproto.Ahead) // the program will meet any error itself
		t.mu.Lock()
		defer t.mu.Unlock()
		if t.entryCredit -= max(0, len(children)-guess); errors.Is(err, errLargeFolder) {
			t.entryCredit -= record.MaxEntries
		}
		n.dir.guessed = true
		t.enqueue(&t.folderQueue, subfolders(children), false)
	}
}

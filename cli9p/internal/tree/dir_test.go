//go:build linux

package tree

import (
	"strconv"
	"testing"
	"weak"

	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

func emptyTree() *Tree {
	t := &Tree{nodes: map[uint64]weak.Pointer[Node]{}, leases: leases{gen: 1}}
	t.Root = t.newNode(&record.Attr{ID: record.ID{Ino: 1}, Mode: p9.ModeDirectory, Leased: true})
	return t
}

func TestANewLeaseOnALargeFolderTouchesNoEntry(t *testing.T) {
	tree := emptyTree()
	root := tree.Root
	root.dir.entries = map[string]entry{}
	for i := range 5000 {
		root.dir.entries[strconv.Itoa(i)] = entry{}
	}
	root.renew(tree.takeTicket(), &root.attr)
	tree.distrust(key{1, "changed"})
	if d := root.dir; d.leased != tree.gen || len(d.stale) != 1 {
		t.Errorf("after one change the lease is %d, with %d names stale", d.leased, len(d.stale))
	}
}

// A kernel keeps nodes alive that no listing has.
func TestManyLiveNodesAreNotSweptAtEachLookup(t *testing.T) {
	tree := emptyTree()
	for ino := range uint64(maxEntries + 10) {
		tree.nodes[ino+1] = weak.Make(tree.Root)
	}
	tree.prune(tree.Root)
	const dead = 1 << 40
	tree.nodes[dead] = weak.Pointer[Node]{}
	tree.prune(tree.Root)
	if _, ok := tree.nodes[dead]; !ok {
		t.Error("all nodes were swept again for the sake of one")
	}
}

//go:build linux

package tree

import (
	"slices"
	"strconv"
	"testing"
	"time"

	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// plant adds an entry to a folder, which a program has just listed.
func plant(folder *Node, name string, mode p9.FileMode) *Node {
	t := folder.t
	n := t.newNode(&record.Attr{ID: record.ID{Ino: uint64(len(t.nodes) + 1)}, Mode: mode, Size: 1})
	if folder.dir.listed = time.Now(); folder.dir.entries == nil {
		folder.dir.entries = map[string]entry{}
	}
	folder.dir.entries[name] = entry{node: n}
	n.seenAt(link{folder, name})
	return n
}

func TestStaleEntriesDoNotLeadAGuessInCircles(t *testing.T) {
	tree := emptyTree()
	outer := plant(tree.Root, "outer", p9.ModeDirectory)
	inner := plant(outer, "inner", p9.ModeDirectory)
	next := plant(inner, "next", p9.ModeRegular)
	inner.dir.entries["moved"] = entry{node: outer}
	opened := plant(plant(tree.Root, "here", p9.ModeDirectory), "opened", p9.ModeRegular)
	if got := tree.filesAround(opened.link()); !slices.Equal(got, []*Node{next}) {
		t.Errorf("guessed at %d files", len(got))
	}
}

func TestAGuessLooksAtOnlySoManyEntries(t *testing.T) {
	tree := emptyTree()
	objects := plant(tree.Root, "objects", p9.ModeDirectory)
	for i := range maxQueue {
		plant(objects, strconv.Itoa(i)+".o", p9.ModeRegular)
	}
	plant(objects, "too far", p9.ModeRegular)
	opened := plant(plant(tree.Root, "here", p9.ModeDirectory), "opened", p9.ModeRegular)
	if got := tree.filesAround(opened.link()); len(got) > 0 {
		t.Errorf("guessed at %d files", len(got))
	}
}

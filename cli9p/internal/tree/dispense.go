//go:build linux

package tree

// A node that has nothing of its own can be let go of, and made again from what is known.

import (
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// Dispensable returns what Recover needs besides the inode number, if n is a
// regular file with nothing of its own. Otherwise dir is nil.
func (n *Node) Dispensable() (dir *Node, gen uint32) {
	n.t.mu.Lock()
	defer n.t.mu.Unlock()
	isBusy := n.server == nil || n.file != nil || n.logged != nil || n.pending != nil
	if isBusy || n.retired || n.gone || !n.base.Mode.IsRegular() || n.base.NLink > 1 {
		return nil, 0
	}
	return viewOf(n.server.Place().Dir), n.base.ID.Gen
}

// Recover returns the file with that inode number in the folder n, as far as is
// known. If there is none, it returns one that is gone.
func (n *Node) Recover(ino uint64, gen uint32) *Node {
	t := n.t
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, c := range n.server.Children() {
		if child := t.nodeOf(c.File); child.ino == ino && c.File.ID().Gen == gen && child.base.Mode.IsRegular() {
			return child
		}
	}
	return &Node{t: t, ino: ino, base: record.Attr{Mode: p9.ModeRegular}, gone: true, retired: true}
}

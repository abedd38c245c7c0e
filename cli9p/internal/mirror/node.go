package mirror

import "path"

// A Node says what belongs under one name of the destination. Several operands
// can meet in a folder, and an operand can lie deep in folders of which nothing
// else is copied.
type Node struct {
	// File is the source. A folder without one only holds what is put in it: it
	// must exist, and keeps its own attributes.
	File

	// Fill has the source's folders whose entries all belong in this one.
	// Without any, nothing is deleted there.
	Fill []string

	named map[string]*Node
}

// Put makes f the source of the name that elements give below n, and returns its
// Node. Of two sources for one name the first wins, unless only the second is a folder.
func (n *Node) Put(elements []string, f File) *Node {
	for _, name := range elements {
		if n.named == nil {
			n.named = map[string]*Node{}
		}
		if n.named[name] == nil {
			n.named[name] = new(Node)
		}
		n = n.named[name]
	}
	if !n.Exists() || f.Mode.IsDir() && !n.Mode.IsDir() {
		n.File = f
	}
	return n
}

// Filled returns the outermost names at or below n that get the contents of a folder.
func (n *Node) Filled() (names []string) {
	if len(n.Fill) > 0 {
		return []string{""}
	}
	for name, child := range n.named {
		for _, below := range child.Filled() {
			names = append(names, path.Join(name, below))
		}
	}
	return names
}

func (n *Node) isFolder() bool { return !n.Exists() || n.Mode.IsDir() }

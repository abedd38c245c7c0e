package prefetch

import (
	"slices"
	"strconv"
	"testing"
)

// A fake is a file of a fakeTree.
type fake struct {
	dir      *fake
	name     string
	info     Info
	children []Child[*fake]
}

type fakeTree struct{}

func (fakeTree) Place(f *fake) (*fake, string)     { return f.dir, f.name }
func (fakeTree) Children(dir *fake) []Child[*fake] { return dir.children }
func (fakeTree) Describe(f *fake) Info             { return f.info }
func (fakeTree) Wanted(*fake, int64) bool          { return true }

var (
	folder    = Info{IsDir: true}
	smallFile = Info{IsRegular: true, Size: 1}
)

// plant adds an entry to a folder, which a program has just listed.
func plant(g *Guesser[*fake], dir *fake, name string, info Info) *fake {
	f := &fake{dir: dir, name: name, info: info}
	dir.children = append(dir.children, Child[*fake]{name, f})
	g.listed[dir] = g.now()
	return f
}

func TestStaleEntriesDoNotLeadAGuessInCircles(t *testing.T) {
	g := New[*fake](fakeTree{})
	root := &fake{info: folder}
	outer := plant(g, root, "outer", folder)
	inner := plant(g, outer, "inner", folder)
	next := plant(g, inner, "next", smallFile)
	inner.children = append(inner.children, Child[*fake]{"moved", outer})
	opened := plant(g, plant(g, root, "here", folder), "opened", smallFile)
	if got := g.filesAround(opened.dir, opened.name); !slices.Equal(got, []*fake{next}) {
		t.Errorf("guessed at %d files", len(got))
	}
}

func TestAGuessLooksAtOnlySoManyEntries(t *testing.T) {
	g := New[*fake](fakeTree{})
	root := &fake{info: folder}
	objects := plant(g, root, "objects", folder)
	for i := range maxQueue {
		plant(g, objects, strconv.Itoa(i)+".o", smallFile)
	}
	plant(g, objects, "too far", smallFile)
	opened := plant(g, plant(g, root, "here", folder), "opened", smallFile)
	if got := g.filesAround(opened.dir, opened.name); len(got) > 0 {
		t.Errorf("guessed at %d files", len(got))
	}
}

package prefetch

// Small files are fetched ahead once a program has opened a few that the cache
// lacked. Once it reads large files through, the starts of the next ones are.

import (
	"path"
	"slices"
)

const (
	maxFileCredit = 32 << 20
	enoughFiles   = 256 // to go on with, before looking further up the tree
	nextLarge     = 2   // files whose start is fetched ahead
	maxHead       = 4 << 20
)

func fileCost(size int64) int64 { return max(size, 4096) }

// Opened notes that a program has opened a file for reading. It reports whether
// the file is a large one, about which Streamed wants to hear.
func (g *Guesser[F]) Opened(f F, cached bool) (large bool) {
	g.step()
	w := &g.walk
	var none F
	dir, name := g.tree.Place(f)
	if dir == none || cached && !w.queued[f] {
		return false
	}
	size := g.tree.Describe(f).Size
	if size > SmallFile {
		return true
	}
	if w.misses == 0 {
		w.kind = path.Ext(name)
	}
	w.mixed = w.mixed || path.Ext(name) != w.kind
	w.fileCredit = min(w.fileCredit+4*fileCost(size)+32<<10, maxFileCredit)
	if !w.queued[f] {
		w.queued[f] = true
		w.misses++
		if w.misses >= missesFirst {
			w.enqueue(&w.files, g.filesAround(dir, name), true)
		}
	}
	return false
}

// Streamed notes that a program has read so many bytes in a row of a large file,
// and reports whether that is most of it.
func (g *Guesser[F]) Streamed(f F, run int64) bool {
	g.step()
	w := &g.walk
	var none F
	dir, name := g.tree.Place(f)
	size := g.tree.Describe(f).Size
	if 2*run < size || dir == none {
		return false
	}
	w.streams++
	if w.streams < missesFirst {
		return true
	}
	children := g.tree.Children(dir)
	var next []F
	for _, c := range children[indexOf(children, name)+1:] {
		if info := g.tree.Describe(c.File); len(next) < nextLarge && info.IsRegular && info.Size > SmallFile {
			next = append(next, c.File)
		}
	}
	w.headSize = min(size, maxHead)
	w.fileCredit = min(w.fileCredit+nextLarge*w.headSize, maxFileCredit)
	w.enqueue(&w.files, next, true)
	return true
}

func indexOf[F comparable](children []Child[F], name string) int {
	return slices.IndexFunc(children, func(c Child[F]) bool { return c.Name == name })
}

// filesAround returns the files that are likely to be opened after an entry of
// dir: those after it by name, through the folders that have been listed, then
// those before, and if they are few, likewise in the listed folders above.
func (g *Guesser[F]) filesAround(dir F, name string) []F {
	s := search[F]{Guesser: g, budget: maxQueue}
	for {
		s.fromDir = dir
		s.fromName = name
		children := g.tree.Children(dir)
		i := max(0, indexOf(children, name))
		s.add(dir, children[i:])
		s.add(dir, children[:i])
		dir, name = g.tree.Place(dir)
		if len(s.found) >= enoughFiles || s.budget <= 0 || g.now().Sub(g.listed[dir]) > listedLately {
			return s.found
		}
	}
}

// A search collects the files around an entry.
type search[F comparable] struct {
	*Guesser[F]
	fromDir  F
	fromName string
	budget   int // entries left to look at
	found    []F
}

func (s *search[F]) add(dir F, children []Child[F]) {
	for _, c := range children {
		if s.budget <= 0 {
			return
		}
		s.budget--
		info := s.tree.Describe(c.File)
		switch {
		case dir == s.fromDir && c.Name == s.fromName:
		case info.IsDir:
			if s.descends(dir, c) {
				s.add(c.File, s.tree.Children(c.File))
			}
		case !s.walk.mixed && path.Ext(c.Name) != s.walk.kind: // a program that has opened one kind wants no other
		case info.IsRegular && info.Size > 0 && info.Size <= SmallFile && !s.walk.queued[c.File]:
			s.found = append(s.found, c.File)
		}
	}
}

// descends reports whether the program is likely to go into the subfolder c of dir.
func (s *search[F]) descends(dir F, c Child[F]) bool {
	// Stale entries can lead in a circle, but a folder's own place cannot.
	if parent, name := s.tree.Place(c.File); parent != dir || name != c.Name {
		return false
	}
	_, walking := s.listed[s.fromDir]
	_, listed := s.listed[c.File]
	return walking && (listed || s.walk.queued[c.File])
}

func (g *Guesser[F]) fileJob(f F) (_ Job[F], ok bool) {
	bytes := g.tree.Describe(f).Size
	if bytes > SmallFile {
		bytes = min(bytes, g.walk.headSize)
	}
	if !g.tree.Wanted(f, bytes) {
		return Job[F]{}, false
	}
	g.walk.fileCredit -= fileCost(bytes)
	return Job[F]{File: f, Bytes: bytes}, true
}

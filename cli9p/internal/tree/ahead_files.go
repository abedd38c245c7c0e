//go:build linux

package tree

// Small files are fetched ahead once a program has opened a few that the cache
// lacked. Once it reads large files through, the starts of the next ones are.

import (
	"path"
	"slices"
	"time"

	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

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
	if t.streams++; t.streams >= aheadMisses {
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
	left := maxQueue // entries to look at, since t.mu is held
	var add func(folder *Node, children []Child)
	add = func(folder *Node, children []Child) {
		for _, c := range children {
			switch n, at := c.Node, (link{folder, c.Name}); {
			case left <= 0:
				return
			case at == l:
			case n.dir != nil:
				// Stale entries can lead in a circle, but a folder's own link cannot.
				if n.link() == at && !l.parent.dir.listed.IsZero() && (t.queued[n] || !n.dir.listed.IsZero()) {
					add(n, n.dir.children())
				}
			case !t.mixed && path.Ext(c.Name) != t.kind:
			case n.attr.Mode.IsRegular() && n.attr.Size > 0 && n.attr.Size <= aheadSize && !t.queued[n]:
				files = append(files, n)
			}
			left--
		}
	}
	for {
		children := l.parent.dir.children()
		i := max(0, slices.IndexFunc(children, l.names))
		add(l.parent, children[i:])
		add(l.parent, children[:i])
		if l = l.parent.link(); len(files) >= enoughFiles || left <= 0 || l.parent == nil || time.Since(l.parent.dir.listed) > listedLately {
			return files
		}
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

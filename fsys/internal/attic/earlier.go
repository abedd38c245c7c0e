//go:build linux

package attic

// Finding the version that a client has, so that the next can be sent as a difference from it.

import (
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	maxGuesses = 3
	maxLayers  = 16
	copyShare  = 8 // a copy takes at most one part in this many of the trash
)

// Guesses returns the items from below the folder prefix that may be an earlier
// version, the likeliest first. A rename gives a file another stamp, so those
// of the same size count too.
func (t *Trash) Guesses(old record.Earlier, prefix string) (guesses []Item) {
	t.mu.Lock()
	defer t.mu.Unlock()
	add := func(it *Item) {
		if _, ok := host.Within(prefix, it.Path); ok && len(guesses) < maxGuesses && !slices.Contains(guesses, *it) {
			guesses = append(guesses, *it)
		}
	}
	if e := t.items[old.Stamp]; e != nil {
		add(e.Value.(*Item))
	}
	sameSize := t.bySize[old.Size]
	for _, it := range slices.Backward(sameSize[max(0, len(sameSize)-8*maxGuesses):]) {
		add(it)
	}
	return guesses
}

// Layers returns the items that make up a version, each lying over the next. If
// the last is not whole, it lies over the file that is now at its path.
func (t *Trash) Layers(first Item) []Item {
	t.mu.Lock()
	defer t.mu.Unlock()
	var layers []Item
	for e := t.items[first.Stamp]; e != nil && len(layers) < maxLayers; e = e.Next() {
		if it := e.Value.(*Item); it.Path == first.Path {
			layers = append(layers, *it)
			if it.Whole {
				break
			}
		}
	}
	return layers
}

// KeepCopy copies a file that stays in the tree, unless the trash has that
// version or it is too large. isSame reports whether it is still in the state a.
func (t *Trash) KeepCopy(src host.FD, a *record.Attr, path string, isSame func() bool) {
	it := Item{Stamp: a.Stamp(), Path: path, Whole: true, Copied: true, size: a.Size, space: a.Blocks * 512}
	t.mu.Lock()
	wanted := t.items[it.Stamp] == nil && t.wants(min(it.size, it.space)) && it.space <= t.allowance()/copyShare && t.trim(it.space)
	t.mu.Unlock()
	// Under this name a second copy is refused, and the next start removes one that was cut short.
	unfinished := filepath.Join(t.dir, it.name()+".new")
	if !wanted || !copyTo(unfinished, src, a.Size) {
		return
	}
	if !isSame() || unix.Rename(unfinished, filepath.Join(t.dir, it.name())) != nil {
		_ = os.Remove(unfinished)
		return
	}
	t.add(it)
}

// takeOverCopy reports whether a version that a client is replacing is here already, as a copy.
func (t *Trash) takeOverCopy(stamp record.Stamp) bool {
	t.mu.Lock()
	defer t.mu.Unlock()
	e := t.items[stamp]
	if e == nil || !e.Value.(*Item).Copied {
		return false
	}
	e.Value.(*Item).Copied = false
	t.order.MoveToBack(e)
	return true
}

// unlist takes an item out of t.bySize. The caller holds t.mu.
func (t *Trash) unlist(it *Item) {
	list := t.bySize[it.size]
	switch i := slices.Index(list, it); {
	case len(list) == 1:
		delete(t.bySize, it.size)
	case i == 0: // as most are, and the list may be long
		t.bySize[it.size] = list[1:]
	default:
		t.bySize[it.size] = slices.Delete(list, i, i+1)
	}
}

//go:build linux

package tree

import (
	"context"
	"slices"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A victim is the file that is taken to be losing a name. What is written to
// one that has lost its last is thrown away, so that must be certain.
type victim struct {
	*Node              // nil if none is known
	check *record.Stat // goes after the change, if the file is being written
}

// victim returns what a name leads to, made ready to lose it.
func (n *Node) victim(ctx context.Context, name string) (_ *victim, err error) {
	if n.dir == nil {
		return nil, linux.ENOTDIR
	}
	t := n.t
	t.mu.Lock()
	v := &victim{Node: n.dir.entries[name].node}
	_, sure := n.dir.cached(name, t)
	if v.Node == nil && !sure { // the listing may have been forgotten
		for f := range t.files {
			if f.link() == (link{n, name}) && !f.gone && !f.retired {
				v.Node = f.Node
			}
		}
	}
	sure = sure || v.Node == nil || t.info.TermMS == 0 && v.file == nil
	if t.mu.Unlock(); !sure {
		if v.Node, err = n.lookup(ctx, name); err != nil {
			return nil, noEntry(err)
		}
	}
	if v.Node == nil {
		return v, nil
	}
	t.mu.Lock()
	f, linked := v.file, v.attr.NLink > 1
	if t.mu.Unlock(); f == nil {
		return v, nil
	}
	if err := f.secure(ctx); err != nil || !linked {
		return v, err
	}
	return v, f.flush(ctx)
}

// otherName reports whether v is a regular file that has a name besides l, and returns one if it is known.
func (v *victim) otherName(l link) (other link, ok bool) {
	t := l.parent.t
	t.mu.Lock()
	defer t.mu.Unlock()
	if v.Node == nil || !v.attr.Mode.IsRegular() || v.attr.NLink < 2 || t.info.TermMS == 0 {
		return link{}, false
	}
	if i := slices.IndexFunc(v.links, func(k link) bool { return k != l }); i >= 0 {
		other = v.links[i]
	}
	return other, true
}

// after returns the call for a change that takes v's name. t.mu is held.
func (v *victim) after(r record.Record) []record.Record {
	if v.Node == nil || v.file == nil || v.file.writers == 0 && !v.file.isDirty() || v.t.info.TermMS == 0 {
		return []record.Record{r}
	}
	v.check = &record.Stat{File: v.ref()}
	return []record.Record{r, v.check}
}

// unlinked notes that the change has been made. t.mu is held.
func (v *victim) unlinked() {
	n := v.Node
	if n == nil {
		return
	}
	n.leased = 0
	switch {
	case v.check != nil && v.check.Reply.NLink > 0: // another client may have linked or moved it
		n.attr.NLink = v.check.Reply.NLink
	case n.dir == nil && n.attr.NLink > 1:
		n.attr.NLink--
	default:
		n.gone, n.removed, n.learned = true, true, n.t.now()
		if f := n.file; f != nil {
			n.t.spawn(f.abandon)
		}
	}
}

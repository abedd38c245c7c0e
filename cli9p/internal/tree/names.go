//go:build linux

package tree

import (
	"context"
	"errors"
	"path"
	"slices"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// call returns a change's send, for records that build makes under the lock.
func (n *Node) call(build func() []record.Record) func(context.Context) error {
	return n.callFirst(&record.Changed{}, build)
}

// callFirst is call for a change that is followed by records which may fail.
func (n *Node) callFirst(reply *record.Changed, build func() []record.Record) func(context.Context) error {
	return func(ctx context.Context) error {
		return n.wherever(ctx, func() error {
			n.t.mu.Lock()
			call := build()
			n.t.mu.Unlock()
			if err := n.t.session.Call(ctx, lbfsproto.Urgent, call...); len(reply.Dirs) == 0 {
				return err
			}
			return nil
		})
	}
}

// changeEntry submits a change of an entry of n.
func (n *Node) changeEntry(ctx context.Context, name string, c *change) error {
	if n.dir == nil {
		return linux.ENOTDIR
	} else if err := checkName(name); err != nil {
		return err
	}
	c.keys = append(c.keys, n.entryKeys(name)...)
	return noEntry(n.t.submit(ctx, c))
}

// noEntry is for an error about an entry: a folder that is gone has none.
func noEntry(err error) error {
	if errors.Is(err, linux.ESTALE) {
		return linux.ENOENT
	}
	return err
}

// settle takes in how a change has left an entry of n.
func (n *Node) settle(tk ticket, name string, a *record.Attr, reply *record.Changed) *Node {
	i := slices.IndexFunc(reply.Dirs, func(d record.Attr) bool { return d.ID == n.id })
	return n.bind(tk, name, a, i >= 0 && n.renew(tk, &reply.Dirs[i]))
}

// A Spec describes a file to be made.
type Spec struct {
	Mode   p9.FileMode
	Target string
	RDev   uint64
	Owner  record.Set
}

// Make creates an entry of the folder n.
func (n *Node) Make(ctx context.Context, name string, s Spec) (*Node, error) {
	return n.make(ctx, name, s, 0)
}

func (n *Node) make(ctx context.Context, name string, s Spec, pin record.Pin) (*Node, error) {
	r := &record.Make{Name: name, Mode: s.Mode, Target: s.Target, RDev: s.RDev, Owner: s.Owner, Pin: pin}
	list := &record.List{} // a new folder is about to be filled, and its lease saves a lookup for each name
	send := n.callFirst(&r.Reply, func() []record.Record {
		r.Dir = n.ref()
		if list.Dir.Path = path.Join(r.Dir.Path, name); s.Mode.IsDir() && n.t.info.TermMS > 0 {
			return []record.Record{r, list}
		}
		return []record.Record{r}
	})
	var made *Node
	err := n.changeEntry(ctx, name, &change{
		send: send,
		apply: func(tk ticket) {
			if made = n.settle(tk, name, r.Reply.File, &r.Reply); made == nil {
				return
			}
			made.created, made.born, made.ownTime = n.t.now(), made.attr.CTime, made.attr.MTime
			if made.dir != nil && list.Reply.Dir.ID == made.id && list.Reply.Next == 0 {
				made.fill(tk, &list.Reply.Dir, list.Reply.Entries)
			}
		},
	})
	switch {
	case err != nil:
		return nil, err
	case made != nil && made.KnownAttr().Mode.FileType() == s.Mode.FileType():
		return made, nil
	case pin != 0: // it is about to be written, so the caller must start again
		return nil, linux.ESTALE
	}
	// Another has removed it already. After an error, a kernel would make it a second time.
	ghost := &Node{t: n.t, attr: record.Attr{Mode: s.Mode, Target: s.Target, RDev: s.RDev}, gone: true, removed: true, links: []link{{n, name}}}
	if s.Mode.IsDir() {
		ghost.dir = &dir{}
	}
	return ghost, nil
}

// Link gives file another name in the folder n.
func (n *Node) Link(ctx context.Context, file *Node, name string) error {
	r := &record.Link{Name: name}
	if f := file.state(); f != nil {
		if err := f.flush(ctx); err != nil { // whoever finds the new name expects the contents
			return err
		}
	}
	return n.changeEntry(ctx, name, &change{
		keys: []key{{file.id.Ino, ownAttrs}},
		send: file.call(func() []record.Record {
			r.File, r.Dir = file.ref(), n.ref()
			return []record.Record{r}
		}),
		apply: func(tk ticket) {
			file.carry(r.Reply.Before, r.Reply.File)
			n.settle(tk, name, r.Reply.File, &r.Reply)
		},
	})
}

// state returns n's file, or nil.
func (n *Node) state() *file {
	n.t.mu.Lock()
	defer n.t.mu.Unlock()
	return n.file
}

// Remove removes an entry of the folder n.
func (n *Node) Remove(ctx context.Context, name string, isDir bool) error {
	victim, err := n.victim(ctx, name)
	if err != nil {
		return err
	}
	r := &record.Remove{Name: name, IsDir: isDir}
	// A file with another name stays in the cache: git makes each of its objects by a link and an unlink.
	var keys []key
	other, stays := victim.otherName(link{n, name})
	if stays {
		r.Linked, keys = victim.id, []key{{victim.id.Ino, ownAttrs}}
	}
	look := &record.Lookup{Name: other.name}
	return n.changeEntry(ctx, name, &change{
		keys: keys,
		send: n.callFirst(&r.Reply, func() []record.Record {
			if r.Dir = n.ref(); other.parent == nil {
				return victim.after(r)
			}
			look.Dir = other.parent.ref()
			return append(victim.after(r), look)
		}),
		apply: func(tk ticket) {
			victim.unlinked()
			if n.settle(tk, name, r.Reply.File, &r.Reply); stays {
				victim.carry(r.Reply.Before, r.Reply.Old)
			}
			if other.parent != nil && look.Reply.Dir.ID == other.parent.id {
				other.parent.bindAll(tk, []*record.Lookup{look})
			}
		},
	})
}

// RenameFlags are those of renameat2.
type RenameFlags struct{ NoReplace, Exchange bool }

// Rename moves an entry of the folder n.
func (n *Node) Rename(ctx context.Context, name string, to *Node, newName string, flags RenameFlags) error {
	t := n.t
	moved, err := n.Lookup(ctx, name)
	if err := errors.Join(err, checkName(newName)); err != nil {
		return err
	}
	victim, err := to.victim(ctx, newName)
	if err != nil {
		return err
	}
	// A save through a temporary name must not put an empty file in place of the old one.
	if f := moved.state(); f != nil {
		if err := f.flush(ctx); err != nil && (victim.Node != nil || ctx.Err() != nil) {
			return err
		}
	}
	r := &record.Rename{Name: name, NewName: newName, NoReplace: flags.NoReplace, Exchange: flags.Exchange}
	err = n.changeEntry(ctx, name, &change{
		keys: append(to.entryKeys(newName), key{moved.id.Ino, ownAttrs}),
		send: n.callFirst(&r.Reply, func() []record.Record {
			r.Dir, r.NewDir = n.ref(), to.ref()
			r.Guard, r.Seen = t.guard(moved, to.dir.entries[newName])
			return victim.after(r)
		}),
		apply: func(tk ticket) {
			if victim.Node != nil && victim.id != moved.id && !flags.Exchange {
				victim.unlinked()
			}
			if r.Reply.File != nil && r.Reply.File.ID == moved.id {
				moved.seenAt(link{to, newName})
			}
			moved.carry(r.Reply.Before, r.Reply.File)
			n.settle(tk, name, r.Reply.Old, &r.Reply)
			to.settle(tk, newName, r.Reply.File, &r.Reply)
			t.noteConflict(r.Reply.Conflict, path.Join(r.NewDir.Path, newName), "another client's version")
		},
	})
	if err == nil {
		t.rerecord()
	}
	return err
}

// guard says which version a rename may replace without a conflict. A file that
// this client made and now renames is a save, and what another client saved
// under the new name since then, unread here, must not vanish.
func (t *Tree) guard(moved *Node, target entry) (guarded bool, seen record.Stamp) {
	if moved.created == 0 || !moved.attr.Mode.IsRegular() || t.info.TermMS == 0 {
		return false, 0
	}
	if target.node == nil {
		return true, 0
	}
	// No event names an entry that was not known, or that changed while the lease was lost.
	a, born := &target.node.attr, moved.born.Time()
	foreign := target.foreign > moved.created || a.MTime != target.node.ownTime && a.MTime.Time().After(born) && a.CTime.Time().After(born)
	if !foreign || t.store.Seen(a.Stamp()) {
		seen = a.Stamp()
	}
	return true, seen
}

func (t *Tree) noteConflict(id, path, whose string) {
	if id != "" {
		t.conflicts++
		t.log.Warn("conflict: "+whose+" lost, and is kept on the server; see lbfs conflicts", "path", "/"+path, "id", id)
	}
}

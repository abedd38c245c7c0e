//go:build linux

package tree

import (
	"cmp"
	"context"
	"errors"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/cli9p/internal/access"
	"github.com/lbfs9p/lbfs/cli9p/internal/changelog"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// maxRaces is how often a removal or a rename starts again because another client has just replaced its file.
const maxRaces = 32

// Link gives file another name in the folder n.
func (n *Node) Link(ctx context.Context, file *Node, name string) error {
	t := n.t
	if err := n.prepareEntry(ctx, name); err != nil {
		return err
	}
	t.mu.Lock()
	f, unnamed := file.file, file.unnamed && !file.removed
	t.mu.Unlock()
	if unnamed && f != nil {
		return n.name(ctx, f, name)
	}
	if err := file.prepareMove(ctx, n); err != nil { // whoever finds the new name expects the contents
		return err
	}
	return noEntry(n.changeEntry(ctx, func(c *changelog.Change) (bool, error) {
		free, err := n.checkFree(name)
		if err != nil {
			return false, err
		} else if file.isNameless() {
			return false, linux.ENOENT
		}
		c.Kind = record.StepLink
		c.File = file.inLog()
		c.Dir = n.inLog()
		c.Name = name
		const sureLinks = 30_000
		a := file.view()
		return free && n.acceptsEntry(name) && n.limits().Unix && file.isCovered() && file.dir == nil &&
			file.volume == n.volume && t.user().Owns(&a) && a.NLink < sureLinks, nil
	}))
}

// prepareMove readies n for getting a name in the folder to.
func (n *Node) prepareMove(ctx context.Context, to *Node) error {
	f := n.openFile()
	if f == nil {
		return nil
	}
	n.t.mu.Lock()
	exposed := !to.isCovered()
	n.t.mu.Unlock()
	if exposed {
		f.publishLocks(ctx)
	}
	return f.commit(ctx)
}

// victim returns what a name in the folder n leads to, made ready to lose it; or nil.
func (n *Node) victim(ctx context.Context, name string) (*Node, error) {
	t := n.t
	t.mu.Lock()
	v, trusted := n.entry(name)
	// Without leases, the kernel's lookup just now is as good as another.
	trusted = trusted || v != nil && v.file == nil && !t.server.Load().hasLeases()
	t.mu.Unlock()
	if !trusted || t.cfg.WriteBehind {
		var err error
		if v, err = n.lookup(ctx, name); err != nil {
			return nil, noEntry(err)
		}
	}
	if v == nil {
		return nil, nil
	}
	f := v.openFile()
	if f == nil {
		return v, nil
	}
	if err := f.secure(ctx); err != nil || v.KnownAttr().NLink <= 1 {
		return v, err
	}
	return v, f.commit(ctx)
}

// checkEmpty fails if the folder n is sure to have entries, and reports whether it is sure not to.
func (n *Node) checkEmpty(ctx context.Context) (sure bool, _ error) {
	t := n.t
	t.mu.Lock()
	hasUnsent := n.hasUnsentEntries()
	t.mu.Unlock()
	if hasUnsent {
		return false, linux.ENOTEMPTY
	} else if !t.cfg.WriteBehind {
		return false, nil
	}
	children, err := n.list(ctx)
	t.mu.Lock()
	defer t.mu.Unlock()
	switch {
	case err != nil || !n.isCovered(): // the server will say
		return false, nil
	case len(children) > 0:
		return false, linux.ENOTEMPTY
	}
	return true, nil
}

func (n *Node) hasUnsentEntries() bool {
	if n.dir == nil {
		return false
	}
	for _, b := range n.dir.names {
		if b.node != nil {
			return true
		}
	}
	return false
}

// checkUnlink fails if the server is sure not to take a name in the folder n from v, which may be nil. It takes t.mu.
func (n *Node) checkUnlink(v *Node) error {
	n.t.mu.Lock()
	defer n.t.mu.Unlock()
	if err := n.checkWritable(); err != nil || v == nil {
		return err
	}
	if dir, file := n.view(), v.view(); n.isCovered() && !n.t.user().MayUnlink(&dir, &file) {
		return linux.EPERM
	}
	return nil
}

// acceptsUnlink reports whether the server is sure to take a name in the folder n from v, and a delegation covers that.
func (n *Node) acceptsUnlink(name string, v *Node) bool {
	dir, file := n.view(), v.view()
	there, trusted := n.entry(name)
	return trusted && there == v && n.acceptsEntry(name) && n.t.user().MayUnlink(&dir, &file) &&
		v.volume == n.volume && (v.dir == nil || v.isCovered())
}

func (n *Node) isLastName() bool { return n.dir != nil || n.view().NLink <= 1 }

// racing runs change again while it fails because a file that it names has been replaced meanwhile.
func racing(change func() error) error {
	err := change()
	for try := 0; try < maxRaces && errors.Is(err, linux.ESTALE); try++ {
		err = change()
	}
	return noEntry(err)
}

// Remove removes an entry of the folder n.
func (n *Node) Remove(ctx context.Context, name string, isDir bool) error {
	if err := n.prepareEntry(ctx, name); err != nil {
		return err
	}
	return racing(func() error { return n.remove(ctx, name, isDir) })
}

func (n *Node) remove(ctx context.Context, name string, isDir bool) error {
	v, err := n.victim(ctx, name)
	switch {
	case err != nil:
		return err
	case v == nil:
		return linux.ENOENT
	case isDir && v.dir == nil:
		return linux.ENOTDIR
	case !isDir && v.dir != nil:
		return linux.EISDIR
	}
	if err := n.checkUnlink(v); err != nil {
		return err
	}
	sure := true
	if isDir {
		if sure, err = v.checkEmpty(ctx); err != nil {
			return err
		}
	}
	return n.changeEntry(ctx, func(c *changelog.Change) (bool, error) {
		if err := n.checkStill(name, v); err != nil {
			return false, err
		}
		if v.hasUnsentEntries() {
			return false, linux.ENOTEMPTY
		}
		c.Kind = record.StepRemove
		c.File = v.inLog()
		c.Dir = n.inLog()
		c.Name = name
		c.LastName = v.isLastName()
		c.WasRead = v.wasRead && c.LastName
		return sure && n.acceptsUnlink(name, v), nil
	})
}

// checkStill fails with ESTALE if another call has changed what a name in the folder n leads to, which was v.
func (n *Node) checkStill(name string, v *Node) error {
	b, unsent := n.dir.names[name]
	if unsent && b.node != v && (b.node == nil || b.node.current() != v) || v != nil && v.removed {
		return linux.ESTALE
	}
	return nil
}

// RenameFlags are those of renameat2.
type RenameFlags struct{ NoReplace, Exchange bool }

// A move is a rename that is being worked out.
type move struct {
	RenameFlags
	from, to      place
	moved, victim *Node
}

// Rename moves an entry of the folder n.
func (n *Node) Rename(ctx context.Context, name string, to *Node, newName string, flags RenameFlags) error {
	if err := cmp.Or(n.prepareEntry(ctx, name), to.prepareEntry(ctx, newName)); err != nil {
		return err
	}
	return racing(func() error {
		m := &move{RenameFlags: flags, from: place{n, name}, to: place{to, newName}}
		return m.run(ctx)
	})
}

func (m *move) run(ctx context.Context) (err error) {
	if m.moved, err = m.from.dir.Lookup(ctx, m.from.name); err != nil {
		return err
	}
	if m.victim, err = m.to.dir.victim(ctx, m.to.name); err != nil {
		return err
	}
	sure, err := m.check(ctx)
	if err != nil || m.moved == m.victim {
		return err
	}
	// A save through a temporary name must not put an empty file in place of the old one.
	if err := m.moved.prepareMove(ctx, m.to.dir); err != nil && (m.victim != nil || ctx.Err() != nil) {
		return err
	}
	if m.Exchange {
		if err := m.victim.prepareMove(ctx, m.from.dir); err != nil {
			return err
		}
	}
	return m.from.dir.changeEntry(ctx, func(c *changelog.Change) (bool, error) {
		if err := m.build(c); err != nil {
			return false, err
		}
		sure := sure && m.isAccepted()
		c.Guard, c.Unseen = m.guard()
		c.Yield = c.Guard || m.moved.server == nil && m.moved.base.Mode.IsRegular()
		c.Guard = c.Guard || sure && m.moved.t.cfg.WriteBehind
		return sure, nil
	})
}

// check fails for what rename(2) refuses whatever the permissions, and reports whether nothing else of that kind can be wrong.
func (m *move) check(ctx context.Context) (sure bool, _ error) {
	switch {
	case m.victim == nil && m.Exchange:
		return false, linux.ENOENT
	case m.victim != nil && m.NoReplace:
		return false, linux.EEXIST
	case m.victim == m.moved:
		return true, nil
	}
	if err := cmp.Or(m.from.dir.checkUnlink(m.moved), m.to.dir.checkUnlink(m.victim)); err != nil {
		return false, err
	}
	switch {
	case m.victim == nil || m.Exchange:
		return true, nil
	case m.moved.dir == nil && m.victim.dir != nil:
		return false, linux.EISDIR
	case m.moved.dir != nil && m.victim.dir == nil:
		return false, linux.ENOTDIR
	case m.victim.dir != nil:
		return m.victim.checkEmpty(ctx)
	}
	return true, nil
}

func (m *move) build(c *changelog.Change) error {
	if err := cmp.Or(m.from.dir.checkStill(m.from.name, m.moved), m.to.dir.checkStill(m.to.name, m.victim)); err != nil {
		return err
	}
	if m.to.dir.removed {
		return linux.ENOENT
	}
	if m.victim != nil && !m.Exchange && m.victim.hasUnsentEntries() {
		return linux.ENOTEMPTY
	}
	c.Kind = record.StepRename
	c.File = m.moved.inLog()
	c.Dir = m.from.dir.inLog()
	c.Name = m.from.name
	c.NewDir = m.to.dir.inLog()
	c.NewName = m.to.name
	c.NoReplace = m.NoReplace
	c.Exchange = m.Exchange
	if m.victim != nil {
		c.Victim = m.victim.inLog()
		c.LastName = !m.Exchange && m.victim.isLastName()
	}
	return nil
}

// isAccepted reports whether the server is sure to make the rename, and delegations cover it.
func (m *move) isAccepted() bool {
	if m.Exchange { // NFS, GlusterFS and others refuse it, and programs then find another way
		return false
	}
	from, to := m.from.dir, m.to.dir
	if !from.acceptsUnlink(m.from.name, m.moved) || !to.acceptsEntry(m.to.name) || from.volume != to.volume || !m.moved.canMoveTo(from, to) {
		return false
	}
	if m.victim == nil {
		there, trusted := to.entry(m.to.name)
		return trusted && there == nil
	}
	return to.acceptsUnlink(m.to.name, m.victim)
}

// canMoveTo reports whether nothing about n itself keeps it from going from one folder to another.
func (n *Node) canMoveTo(from, to *Node) bool {
	if n.dir == nil || from == to {
		return true
	}
	above := to
	for depth := 0; above != nil && above != n && above != n.t.Root && depth < maxDepth; depth++ {
		above = above.place().dir
	}
	return above == n.t.Root && n.may(access.Write)
}

// guard says whether the rename is a save: a file that this client made, put in
// place of another. What another client has saved under the new name since that
// was made, unread here, must then not vanish, and unseen says that the victim is such.
func (m *move) guard() (isSave, unseen bool) {
	t, own := m.moved.t, m.moved.own
	if own == nil || own.created == 0 || !m.moved.base.Mode.IsRegular() || !t.server.Load().hasLeases() {
		return false, false
	}
	v := m.victim
	if v == nil || v.server == nil || m.to.dir.server == nil {
		return true, false
	}
	// No event names an entry that was not known, or that changed while the lease was lost.
	a, born := &v.base, own.born.Time()
	isOwn := v.own != nil && v.own.mtime == a.MTime
	foreign := m.to.dir.server.CalledBack(m.to.name) > own.created || !isOwn && a.MTime.Time().After(born) && a.CTime.Time().After(born)
	return true, foreign && !t.store.Seen(a.Stamp())
}

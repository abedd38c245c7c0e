//go:build linux

package tree

import (
	"context"
	"errors"
	"strings"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p/internal/access"
	"github.com/lbfs9p/lbfs/cli9p/internal/changelog"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A Spec describes a file to be made.
type Spec struct {
	Mode   p9.FileMode
	Umask  p9.FileMode // applies unless the folder has a default ACL
	Target string
	RDev   uint64
	Owner  record.Set
}

// maxTarget is the longest symbolic link that every common file system takes.
const maxTarget = 1023

// expect returns a node for a file that is to be made in the folder n, with the attributes that the server will give it.
func (n *Node) expect(ctx context.Context, s Spec) (*Node, error) {
	t := n.t
	n.learnLimits(ctx)
	acl, err := n.defaultACL(ctx)
	if err != nil {
		return nil, noEntry(err)
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	user, parent, when := t.user(), n.view(), now()
	a := record.Attr{Mode: s.Mode, UID: user.UID, NLink: 1, Target: s.Target, RDev: s.RDev, MTime: when, CTime: when, ATime: when}
	if len(user.Groups) > 0 {
		a.GID = user.Groups[0]
	}
	if parent.Mode&p9.Setgid != 0 {
		a.GID = parent.GID
	}
	made := &Node{t: t, volume: n.volume, own: &ownFile{created: t.known.Now(), born: when}}
	switch {
	case s.Mode.IsSymlink():
		a.Size = int64(len(s.Target))
	case s.Mode.IsDir():
		a.Mode = access.NewMode(s.Mode, s.Umask, acl) | parent.Mode&p9.Setgid
		a.NLink = min(max(parent.NLink, 1), 2)
		a.Size = 4096
		made.dir = &dir{defaultACL: acl, knowsACL: true}
	default:
		a.Mode = access.NewMode(s.Mode, s.Umask, acl)
	}
	made.base = a
	return made, nil
}

// acceptsEntry reports whether the server is sure to let the folder n have a new name, and a delegation covers that.
func (n *Node) acceptsEntry(name string) bool {
	limits := n.limits()
	return n.isCovered() && n.may(access.Write|access.Exec) && limits != nil && !limits.ReadOnly &&
		len(name) <= limits.MaxName && !strings.HasPrefix(name, record.ReservedPrefix)
}

// checkFree fails if the folder n is sure to have an entry name, and reports whether it is sure not to.
func (n *Node) checkFree(name string) (sure bool, _ error) {
	if n.removed {
		return false, linux.ENOENT
	}
	there, trusted := n.entry(name)
	_, unsent := n.dir.names[name]
	if there != nil && (unsent || trusted && n.isCovered()) {
		return false, linux.EEXIST
	}
	if trusted && there == nil {
		return true, n.checkWritable()
	}
	return false, nil
}

// checkWritable fails if the server is sure to refuse any change of the entries of the folder n, and a delegation covers that.
func (n *Node) checkWritable() error {
	a := n.view()
	if n.isCovered() && (n.knowsXattrs || !n.t.user().NeedsACL(&a)) && !n.may(access.Write|access.Exec) {
		return linux.EACCES
	}
	return nil
}

// prepareEntry learns what it takes to decide about a change of a name without the server, if that may be done.
func (n *Node) prepareEntry(ctx context.Context, name string) error {
	if err := n.checkEntry(name); err != nil || !n.t.cfg.WriteBehind {
		return err
	}
	_, err := n.lookup(ctx, name)
	if err == nil {
		err = n.Access(ctx, access.Exec)
	}
	return noEntry(err)
}

// buildMake fills in the change that gives made its first name, in the folder n.
func (n *Node) buildMake(c *changelog.Change, made *Node, name string, owner record.Set) (sure bool, _ error) {
	t := n.t
	free, err := n.checkFree(name)
	if err != nil {
		return false, err
	}
	a := made.view()
	c.Kind = record.StepMake
	c.Dir = n.inLog()
	c.Name = name
	c.Mode = a.Mode
	c.Set = changelog.Overlay(owner, record.Set{HasATime: true, ATime: a.ATime, HasMTime: true, MTime: a.MTime})
	if a.Target != "" || a.RDev != 0 {
		c.Extra = &changelog.Extra{Target: a.Target, RDev: a.RDev}
	}
	sure = free && n.acceptsEntry(name) && n.limits().Unix && made.accepts(owner)
	switch a.Mode.FileType() {
	case p9.ModeDirectory:
	case p9.ModeSymlink:
		sure = sure && a.Target != "" && len(a.Target) <= maxTarget
	case p9.ModeRegular, p9.ModeNamedPipe, p9.ModeSocket:
		sure = sure && a.Mode&setID == 0
	default:
		sure = false
	}
	if sure && t.cfg.WriteBehind && made.ino == 0 {
		made.ino = t.aliases.newIno()
	}
	unmade := made.base
	unmade.ID = record.ID{}
	made.setLogged(t.log.NewFile(c.Dir, name, unmade, made.ino))
	c.File = made.logged
	return sure, nil
}

// changeEntry is submit for a change of an entry of the folder n.
func (n *Node) changeEntry(ctx context.Context, build builder) error {
	err := n.t.submit(ctx, build)
	if errors.Is(err, linux.ESTALE) { // a folder above may have been renamed
		err = n.wherever(ctx, func(record.Ref) error { return n.t.submit(ctx, build) })
	}
	return err
}

// Make creates an entry of the folder n.
func (n *Node) Make(ctx context.Context, name string, s Spec) (*Node, error) {
	if err := n.prepareEntry(ctx, name); err != nil {
		return nil, err
	}
	made, err := n.expect(ctx, s)
	if err != nil {
		return nil, err
	}
	err = n.changeEntry(ctx, func(c *changelog.Change) (bool, error) { return n.buildMake(c, made, name, s.Owner) })
	if err != nil {
		return nil, noEntry(err)
	}
	// If another has removed it already, it is returned all the same: after an error, a kernel would make it again.
	return made, nil
}

// Create makes a regular file in the folder n, and opens it.
func (n *Node) Create(ctx context.Context, name string, s Spec, m Mode) (*Handle, error) {
	if err := n.prepareEntry(ctx, name); err != nil {
		return nil, err
	}
	h, err := n.openNew(ctx, s, m)
	if err != nil {
		return nil, err
	}
	f := h.f
	err = n.changeEntry(ctx, func(c *changelog.Change) (bool, error) {
		sure, err := n.buildMake(c, f.Node, name, s.Owner)
		if err == nil && (!sure || !n.t.cfg.WriteBehind) {
			f.takePin()
		}
		return sure, err
	})
	err = noEntry(err)
	n.t.mu.Lock()
	f.pinned = err == nil && f.pin != 0
	f.unsure = ctx.Err() != nil
	if err == nil && f.gone && f.server == nil && !f.hasChanges() { // it is about to be written, so the caller must start again
		err = linux.ESTALE
	}
	n.t.mu.Unlock()
	if err != nil {
		h.Release()
		return nil, err
	}
	return h, nil
}

func (n *Node) openNew(ctx context.Context, s Spec, m Mode) (*Handle, error) {
	s.Mode = p9.ModeRegular | s.Mode.Permissions()
	made, err := n.expect(ctx, s)
	if err != nil {
		return nil, err
	}
	n.t.mu.Lock()
	defer n.t.mu.Unlock()
	h := made.newHandle(m)
	h.f.isNew = m.Write
	return h, nil
}

// CreateUnnamed opens a regular file that has no name, as O_TMPFILE does. The
// server hears of it only if it is linkable, and Link gives it one.
func (n *Node) CreateUnnamed(ctx context.Context, s Spec, m Mode, linkable bool) (*Handle, error) {
	if n.dir == nil {
		return nil, linux.ENOTDIR
	}
	if err := n.Access(ctx, access.Write|access.Exec); err != nil {
		return nil, err
	}
	h, err := n.openNew(ctx, s, m)
	if err != nil {
		return nil, err
	}
	n.t.mu.Lock()
	defer n.t.mu.Unlock()
	h.f.unnamed = true
	h.f.removed = !linkable
	h.f.ino = n.t.aliases.newIno()
	h.f.alter(s.Owner, h.f.base.CTime)
	return h, nil
}

// name gives an unnamed file its first name, in the folder n, together with its bytes.
func (n *Node) name(ctx context.Context, f *file, name string) error {
	t := n.t
	if err := f.flatten(); err != nil {
		return err
	}
	var xattrs []*changelog.Extra
	err := n.changeEntry(ctx, func(c *changelog.Change) (bool, error) {
		if f.volume != n.volume {
			return false, linux.EXDEV
		}
		xattrs = f.pending.xattrs
		set := f.pending.set
		sure, err := n.buildMake(c, f.Node, name, record.Set{HasUID: set.HasUID, UID: set.UID, HasGID: set.HasGID, GID: set.GID})
		if len(f.drafts) > 0 && (f.writing == nil || f.writing.Draft != f.drafts[0]) {
			c.Draft = f.drafts[0]
		}
		return sure, err
	})
	for _, x := range xattrs {
		if err == nil {
			err = t.submit(ctx, func(c *changelog.Change) (bool, error) {
				c.Kind = record.StepSetXattr
				c.File = f.inLog()
				c.Dir = f.folderInLog()
				c.Extra = x
				return f.isCovered(), nil
			})
		}
	}
	return noEntry(err)
}

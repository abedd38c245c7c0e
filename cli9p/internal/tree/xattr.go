//go:build linux

package tree

import (
	"context"
	"slices"
	"strings"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/cli9p/internal/access"
	"github.com/lbfs9p/lbfs/cli9p/internal/changelog"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// sureXattrs is how many bytes of extended attributes any file system that has them takes for one file.
const sureXattrs = 2048

func indexOf(list []record.Xattr, name string) int {
	return slices.IndexFunc(list, func(x record.Xattr) bool { return x.Name == name })
}

func valueOf(list []record.Xattr, name string) []byte {
	if i := indexOf(list, name); i >= 0 {
		return list[i].Value
	}
	return nil
}

func (n *Node) forgetXattrs() {
	n.xattrs = nil
	n.knowsXattrs = false
	if n.dir != nil {
		n.dir.knowsACL = false
	}
}

// cachedXattrs returns n's extended attributes with the unsent changes, if the server need not be asked.
func (n *Node) cachedXattrs() (list []record.Xattr, ok bool) {
	return n.overlayXattrs(n.xattrs), n.knowsXattrs || n.server == nil || !n.base.HasXattrs
}

func (n *Node) overlayXattrs(list []record.Xattr) []record.Xattr {
	if n.pending == nil {
		return list
	}
	for _, change := range n.pending.xattrs {
		list = slices.DeleteFunc(slices.Clone(list), func(x record.Xattr) bool { return x.Name == change.Xattr.Name })
		if !change.Remove {
			list = append(list, change.Xattr)
		}
	}
	return list
}

// XattrsWouldStallAWriter reports whether n is open for writing, and Xattrs would have to ask the server.
func (n *Node) XattrsWouldStallAWriter() bool {
	n.t.mu.Lock()
	defer n.t.mu.Unlock()
	_, cached := n.cachedXattrs()
	return n.file != nil && n.file.writers > 0 && !cached
}

// Xattrs returns n's extended attributes. The caller must not change them.
func (n *Node) Xattrs(ctx context.Context) ([]record.Xattr, error) {
	if err := n.refresh(ctx); err != nil {
		return nil, err
	}
	t := n.t
	t.mu.Lock()
	list, ok := n.cachedXattrs()
	stamp, unsent := n.base.Stamp(), n.pending
	t.mu.Unlock()
	if ok {
		return list, nil
	}
	r := &record.Xattrs{}
	err := n.ask(ctx, func(ref record.Ref) record.Record {
		r.File = ref
		return r
	})
	if err != nil {
		return nil, err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if unsent != nil && unsent != n.pending && len(unsent.xattrs) > 0 { // they may have been made after the server answered
		return (&Node{pending: unsent}).overlayXattrs(r.Reply), nil
	}
	if n.base.Stamp() == stamp {
		n.xattrs = r.Reply
		n.knowsXattrs = true
	}
	return n.overlayXattrs(r.Reply), nil
}

// aclsAmongXattrs is Xattrs for the sake of permissions. Offline, the mode has to do if they are not known.
func (n *Node) aclsAmongXattrs(ctx context.Context) ([]record.Xattr, error) {
	list, err := n.Xattrs(ctx)
	if err != nil && n.t.session.IsOffline() {
		return nil, nil
	}
	return list, err
}

// defaultACL returns the list that new files in the folder n inherit, or nil.
func (n *Node) defaultACL(ctx context.Context) ([]byte, error) {
	t := n.t
	if !t.session.Extended() { // a plain server does not say which files have any
		return nil, nil
	}
	t.mu.Lock()
	acl, isKnown := n.dir.defaultACL, n.dir.knowsACL
	hasNone := !n.base.HasXattrs && !isKnown
	t.mu.Unlock()
	if hasNone {
		return nil, nil
	} else if isKnown {
		return acl, nil
	}
	list, err := n.aclsAmongXattrs(ctx)
	if err != nil || t.session.IsOffline() {
		return valueOf(list, access.DefaultACL), err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	n.dir.defaultACL = valueOf(list, access.DefaultACL)
	n.dir.knowsACL = true
	return n.dir.defaultACL, nil
}

// An XattrChange sets or removes an extended attribute.
type XattrChange struct {
	record.Xattr
	Create, Replace, Remove bool
}

// SetXattr makes such a change.
func (n *Node) SetXattr(ctx context.Context, x XattrChange) error {
	t := n.t
	if t.cfg.WriteBehind {
		if _, err := n.Xattrs(ctx); err != nil {
			return err
		}
	}
	extra := &changelog.Extra{Xattr: x.Xattr, Create: x.Create, Replace: x.Replace, Remove: x.Remove}
	return n.change(ctx, func(c *changelog.Change) (sure bool, _ error) {
		c.Kind = record.StepSetXattr
		c.Extra = extra
		list, isKnown := n.cachedXattrs()
		exists := indexOf(list, x.Name) >= 0
		switch {
		case !isKnown || !n.acceptsXattr(list, x.Xattr):
			return false, nil
		case !n.isCovered() && !n.isNameless():
			return false, nil
		case x.Create && exists:
			return false, linux.EEXIST
		case (x.Replace || x.Remove) && !exists:
			return false, linux.ENODATA
		}
		return true, nil
	})
}

// acceptsXattr reports whether the server is sure to let n have x beside those in list.
func (n *Node) acceptsXattr(list []record.Xattr, x record.Xattr) bool {
	const overhead = 32
	size := len(x.Name) + len(x.Value)
	for _, other := range list {
		size += len(other.Name) + len(other.Value) + overhead
	}
	a, limits := n.view(), n.limits()
	name, isUsers := strings.CutPrefix(x.Name, "user.")
	return isUsers && name != "" && len(x.Name) <= 255 && size <= sureXattrs && limits != nil && limits.Xattrs &&
		(a.Mode.IsRegular() || a.Mode.IsDir()) && n.t.user().Owns(&a) && n.may(access.Write)
}

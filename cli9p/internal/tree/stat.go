//go:build linux

package tree

import (
	"context"
	"errors"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// standsAlone reports whether n's attributes are its own, whatever the server has.
func (n *Node) standsAlone() bool {
	return n.retired || n.removed || n.gone && n.file == nil || n.file != nil && n.file.isDirty()
}

// refresh makes n's attributes current, or retires it.
func (n *Node) refresh(ctx context.Context) error {
	t := n.t
	t.mu.Lock()
	done, l, gone := n.isTrusted() || n.standsAlone(), n.link(), n.gone
	if t.mu.Unlock(); done {
		return nil
	}
	var err error
	if n.dir != nil {
		err = n.refreshFolder(ctx, true)
	} else {
		var now *Node
		if l.parent != nil && !gone {
			now, err = l.parent.lookup(ctx, l.name)
		}
		if err == nil && (now == nil || now.id != n.id) || errors.Is(err, linux.ESTALE) {
			err = n.restat(ctx)
		}
	}
	if !errors.Is(err, linux.ESTALE) {
		return err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	n.gone, n.retired, n.learned = true, n.dir == nil, t.now()
	return nil
}

// refreshFolder may take along the entries that have been called back: a path
// that leads through a changed folder is likely to end at one of them.
func (n *Node) refreshFolder(ctx context.Context, withEntries bool) error {
	var own *record.Lookup
	var entries []*record.Lookup
	err := n.ask(ctx, lbfsproto.Urgent, func() []record.Record {
		if own = (&record.Lookup{Dir: n.ref()}); withEntries && n.dir.isLeased(n.t) {
			entries = n.staleLookups("")
		}
		return append([]record.Record{own}, records(entries)...)
	}, func(tk ticket) {
		n.renew(tk, &own.Reply.Dir)
		n.bindAll(tk, entries)
	})
	if _, refused := errors.AsType[*record.Error](err); refused && len(entries) > 0 && own.Reply.Dir.ID == n.id {
		return n.refreshFolder(ctx, false) // as when the folder can no longer be searched
	}
	return err
}

// restat asks about a file that is not where it was, without a lease.
func (n *Node) restat(ctx context.Context) error {
	var r *record.Stat
	return n.ask(ctx, lbfsproto.Urgent, func() []record.Record {
		r = &record.Stat{File: n.ref(), Latest: n.file != nil && n.file.follows()}
		return []record.Record{r}
	}, func(tk ticket) {
		if n.gone = r.Reply.NLink == 0; !n.gone {
			n.t.learn(tk, &r.Reply, false)
		} else if !n.standsAlone() {
			n.follow(&r.Reply)
		}
	})
}

// Attr returns n's attributes, with the changes that have not been sent.
func (n *Node) Attr(ctx context.Context) (record.Attr, error) {
	if err := n.refresh(ctx); err != nil {
		return record.Attr{}, err
	}
	return n.KnownAttr(), nil
}

// KnownAttr is Attr without asking the server.
func (n *Node) KnownAttr() record.Attr {
	n.t.mu.Lock()
	defer n.t.mu.Unlock()
	return n.view()
}

func (n *Node) view() record.Attr {
	a := n.attr
	if n.gone {
		a.NLink = 0
	}
	if n.file != nil {
		n.file.overlayAttr(&a)
	}
	return a
}

// Access fails unless the server's user has those permissions on n.
func (n *Node) Access(ctx context.Context, want p9.FileMode) error {
	a, err := n.Attr(ctx)
	if err != nil {
		return err
	}
	t := n.t
	t.mu.Lock()
	may, readOnly := t.may(&a, want), t.info.ReadOnly
	t.mu.Unlock()
	switch {
	case want&MayWrite != 0 && readOnly:
		return linux.EROFS
	case may:
		return nil
	case want&MayExec != 0 || !a.HasXattrs: // only an ACL could allow it
		return linux.EACCES
	}
	return n.ask(ctx, lbfsproto.Urgent, func() []record.Record {
		return []record.Record{&record.Stat{File: n.ref(), Read: want&MayRead != 0, Write: want&MayWrite != 0}}
	}, func(ticket) {})
}

// StatFS describes the server's file system.
func (n *Node) StatFS(ctx context.Context) (p9.FSStat, error) {
	r := &record.StatFS{}
	err := n.ask(ctx, lbfsproto.Urgent, func() []record.Record {
		if !n.gone {
			r.File = n.ref()
		}
		return []record.Record{r}
	}, func(ticket) {})
	return r.Reply, err
}

// XattrsWouldStallAWriter reports whether n is open for writing, and Xattrs would have to ask the server.
func (n *Node) XattrsWouldStallAWriter() bool {
	n.t.mu.Lock()
	defer n.t.mu.Unlock()
	return n.file != nil && n.file.writers > 0 && n.xattrOf != n.attr.Stamp()
}

// Xattrs returns n's extended attributes. The caller must not change them.
func (n *Node) Xattrs(ctx context.Context) ([]record.Xattr, error) {
	if err := n.refresh(ctx); err != nil {
		return nil, err
	}
	n.t.mu.Lock()
	list, stamp := n.xattrs, n.attr.Stamp()
	known, none := n.xattrOf == stamp, !n.attr.HasXattrs
	if n.t.mu.Unlock(); none {
		return nil, nil
	} else if known {
		return list, nil
	}
	r := &record.Xattrs{}
	err := n.ask(ctx, lbfsproto.Urgent, func() []record.Record {
		r.File = n.ref()
		return []record.Record{r}
	}, func(ticket) { n.xattrs, n.xattrOf = r.Reply, stamp })
	return r.Reply, err
}

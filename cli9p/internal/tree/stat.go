//go:build linux

package tree

import (
	"context"
	"errors"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p/internal/access"
	"github.com/lbfs9p/lbfs/cli9p/internal/changelog"
	"github.com/lbfs9p/lbfs/cli9p/internal/known"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// standsAlone reports whether n's attributes are its own, whatever the server has.
func (n *Node) standsAlone() bool {
	return n.server == nil || n.removed || n.isDirty() || n.retired && (n.gone || !n.follows()) || n.gone && n.file == nil
}

// ask sends the record that build, which runs under t.mu, makes for n as the server has it.
// If n has moved, ask finds it and tries again.
func (n *Node) ask(ctx context.Context, build func(record.Ref) record.Record) error {
	return n.wherever(ctx, func(ref record.Ref) error {
		n.t.mu.Lock()
		r := build(ref)
		n.t.mu.Unlock()
		return n.t.session.Call(ctx, lbfsproto.Urgent, r)
	})
}

// wherever calls try with how a record names n, and again if that fails because
// n has been moved meanwhile, by this client or another.
func (n *Node) wherever(ctx context.Context, try func(record.Ref) error) error {
	t := n.t
	t.mu.Lock()
	server := n.server
	t.mu.Unlock()
	if server == nil {
		return linux.ESTALE
	}
	var tried record.Ref
	once := func() error {
		t.mu.Lock()
		tried = n.ref()
		t.mu.Unlock()
		return try(tried)
	}
	return server.Wherever(ctx, func() error {
		err := once()
		if !errors.Is(err, linux.ESTALE) {
			return err
		}
		if _, err := t.log.AwaitLanding(ctx, func(c *changelog.Change) bool { return c.Name != "" && c.Behind }); err != nil {
			return err
		}
		if server.Ref().Path == tried.Path {
			return err
		}
		return once()
	})
}

// refresh makes n's attributes current, or retires it.
func (n *Node) refresh(ctx context.Context) error {
	t := n.t
	t.mu.Lock()
	done := n.observe() || n.standsAlone()
	server := n.server
	t.mu.Unlock()
	if done {
		return nil
	}
	err := server.Refresh(ctx)
	if n.dir == nil && (errors.Is(err, known.ErrMoved) || errors.Is(err, linux.ESTALE)) {
		err = n.restat(ctx)
	} else if errors.Is(err, linux.ESTALE) { // perhaps for a rename of this client's
		err = n.wherever(ctx, func(record.Ref) error { return server.Refresh(ctx) })
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	if errors.Is(err, linux.ESTALE) {
		server.MarkGone()
		n.gone = true
		n.retired = n.dir == nil
		return nil
	}
	n.observe()
	return err
}

// restat asks about a file that is not where it was, without a lease.
func (n *Node) restat(ctx context.Context) error {
	var r *record.Stat
	err := n.ask(ctx, func(ref record.Ref) record.Record {
		r = &record.Stat{File: ref, Latest: n.file != nil && n.follows()}
		return r
	})
	if err != nil {
		return err
	}
	t := n.t
	t.mu.Lock()
	defer t.mu.Unlock()
	run := t.server.Load().Run
	if !n.standsAlone() && (n.follows() || !n.isRewrittenIn(&r.Reply, run)) {
		n.follow(&r.Reply, run, false)
	}
	if r.Reply.NLink == 0 {
		n.server.MarkGone()
		n.gone = true
	}
	return nil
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
	n.observe()
	return n.view()
}

// Access fails unless the server's user has those permissions on n.
func (n *Node) Access(ctx context.Context, want p9.FileMode) error {
	a, err := n.Attr(ctx)
	if err != nil {
		return err
	}
	if want&access.Write != 0 && n.isReadOnly(ctx) {
		return linux.EROFS
	}
	user := n.t.user()
	allowed := user.May(&a, nil, want)
	if user.NeedsACL(&a) {
		list, err := n.aclsAmongXattrs(ctx)
		if err != nil {
			return err
		}
		allowed = user.May(&a, valueOf(list, access.AccessACL), want)
	}
	if !allowed {
		return linux.EACCES
	}
	return nil
}

// checkOpen is Access, but spends no round trip on a list that might forbid the
// reading of a file whose mode allows it. That is rare, and the server looks when the file is read.
func (n *Node) checkOpen(ctx context.Context, want p9.FileMode) error {
	a, err := n.Attr(ctx)
	if err != nil || want == access.Read && n.dir == nil && n.t.user().May(&a, nil, want) {
		return err
	}
	return n.Access(ctx, want)
}

// may is Access from what is known. In doubt, the answer is no.
func (n *Node) may(want p9.FileMode) bool {
	a := n.view()
	user := n.t.user()
	return (n.knowsXattrs || !user.NeedsACL(&a) || n.t.session.IsOffline()) && user.May(&a, valueOf(n.xattrs, access.AccessACL), want)
}

// IsSearchable reports whether the folder n is known to let the server's user look names up.
func (n *Node) IsSearchable() bool {
	n.t.mu.Lock()
	defer n.t.mu.Unlock()
	return n.may(access.Exec)
}

func (n *Node) isReadOnly(ctx context.Context) bool {
	limits := n.learnLimits(ctx)
	return n.t.server.Load().ReadOnly || limits != nil && limits.ReadOnly
}

// limits returns what n's file system accepts, or nil if that is not known.
func (n *Node) limits() *record.LimitsReply {
	if own := n.t.volumes[n.volume]; own != nil || n.volume != n.t.Root.volume && !n.t.session.IsOffline() {
		return own
	}
	return n.t.session.Limits()
}

// learnLimits is limits, but asks about a file system that is mounted inside the export.
func (n *Node) learnLimits(ctx context.Context) *record.LimitsReply {
	t := n.t
	t.mu.Lock()
	limits := n.limits()
	t.mu.Unlock()
	if limits != nil || n.volume == t.Root.volume || t.session.Revision() < 2 {
		return limits
	}
	r := &record.Limits{}
	err := n.ask(ctx, func(ref record.Ref) record.Record {
		r.File = ref
		return r
	})
	if err != nil { // then the server decides about each change
		return nil
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.volumes[n.volume] = &r.Reply
	return &r.Reply
}

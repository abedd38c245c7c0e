//go:build linux

package tree

import (
	"context"
	"io"

	"github.com/lbfs9p/lbfs/cli9p/internal/changelog"
	"github.com/lbfs9p/lbfs/cli9p/internal/known"
	"github.com/lbfs9p/lbfs/cli9p/internal/replay"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// owner is the tree as a replay.Owner. Its methods take Tree.mu.
type owner struct{ t *Tree }

func (o owner) Departing(flight *changelog.Flight) func(*replay.Outcome) {
	t := o.t
	t.mu.Lock()
	defer t.mu.Unlock()
	var files []*known.File
	var entries []known.Place
	seen := map[*changelog.File]bool{}
	exposed := false
	for _, g := range flight.Groups {
		e := g[0]
		exposed = exposed || !g[len(g)-1].Behind
		for _, f := range e.Files() {
			if server := nodeIn(f).server; server != nil && !seen[f] {
				files = append(files, server)
			}
			seen[f] = true
		}
		for _, at := range namesOf(&e.Change) {
			if at.dir.server != nil {
				entries = append(entries, known.Place{Dir: at.dir.server, Name: at.name})
			}
		}
	}
	change := t.known.Begin(files, entries, exposed)
	return func(outcome *replay.Outcome) {
		if outcome == nil {
			change.End(func(*known.Answer) {})
			return
		}
		l := &landing{t: t, flight: flight, Outcome: outcome}
		l.run(change)
	}
}

// namesOf returns the entries that a change makes, removes or moves.
func namesOf(c *changelog.Change) []place {
	switch {
	case c.NewDir != nil:
		return []place{{nodeIn(c.Dir), c.Name}, {nodeIn(c.NewDir), c.NewName}}
	case c.Name != "":
		return []place{{nodeIn(c.Dir), c.Name}}
	}
	return nil
}

func (o owner) Resembles(f *changelog.File) []record.Stamp {
	o.t.mu.Lock()
	defer o.t.mu.Unlock()
	if file := nodeIn(f).file; file != nil {
		return file.resembles
	}
	return nil
}

func (o owner) CanRemake(f *changelog.File) bool {
	o.t.mu.Lock()
	n := nodeIn(f)
	o.t.mu.Unlock()
	return n.isAtHand()
}

func (o owner) WasWritten(f *changelog.File) bool {
	o.t.mu.Lock()
	defer o.t.mu.Unlock()
	return nodeIn(f).wasWritten()
}

// wasWritten reports whether another's write to n has been heard of, but not yet taken in.
func (n *Node) wasWritten() bool {
	if n.server == nil {
		return false
	}
	s := n.server.State()
	return s.Written || s.Edition != n.edition
}

func (o owner) Version(ctx context.Context, g changelog.Group) (_ io.ReaderAt, size int64, replaced bool) {
	t := o.t
	t.mu.Lock()
	f := nodeIn(g[0].File).file
	base, isMade := f.base, f.server != nil
	t.mu.Unlock()
	atHand := t.store.Has(&base)
	if !atHand && isMade {
		atHand, replaced = f.checkBase(ctx)
	}
	if !atHand {
		return nil, 0, replaced
	}
	v := versionReader{f, g[len(g)-1].Draft}
	f.io.RLock()
	defer f.io.RUnlock()
	t.mu.Lock()
	defer t.mu.Unlock()
	return v.bind(ctx), v.layers().SizeOver(f.base.Size), false
}

// checkBase reports whether the server can still give f's base, and if not, whether a commit has replaced that.
func (f *file) checkBase(ctx context.Context) (atHand, replaced bool) {
	t := f.t
	t.mu.Lock()
	r := &record.Stat{File: f.ref()}
	t.mu.Unlock()
	if t.session.Call(ctx, lbfsproto.Urgent, r) != nil {
		return false, true
	}
	f.io.Lock()
	defer f.io.Unlock()
	t.mu.Lock()
	defer t.mu.Unlock()
	if r.Reply.NLink == 0 && replay.LooksSame(&f.base, &r.Reply) && !f.wasWritten() { // removal changed its stamp
		t.store.Carry(f.base.Stamp(), r.Reply.Stamp(), f.path())
		f.setBase(&r.Reply, f.run)
	}
	return r.Reply.Stamp() == f.base.Stamp(), f.isRewrittenIn(&r.Reply, t.server.Load().Run)
}

//go:build linux

package tree

// Copies that the server makes. Their bytes are not here, so the log could not
// keep them: each waits for the changes before it, and is then a commit of its own.

import (
	"context"
	"errors"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/cli9p/internal/draft"
	"github.com/lbfs9p/lbfs/cli9p/internal/known"
	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// minServerCopy is how much the cache must lack of a source for its round trips to pay.
const minServerCopy = 256 << 10

// ErrCopyByHand means that nothing has been copied, and that reads and writes should do it.
var ErrCopyByHand error = linux.EOPNOTSUPP

// A serverCopy is one call of CopyFrom.
type serverCopy struct {
	to, from *Handle
	source   record.Range
	off      int64 // in the destination
}

// CopyFrom has the server copy a range of another file to off, and returns how many bytes that was.
func (h *Handle) CopyFrom(ctx context.Context, from *Handle, source record.Range, off int64) (int64, error) {
	t := h.f.t
	source = source.Clip(record.Range{Len: from.f.KnownAttr().Size})
	c := &serverCopy{h, from, source, off}
	if _, ok := c.planSource(); !ok || !c.suitsDestination() {
		return 0, ErrCopyByHand
	}
	if !c.isOnlyTruncated() {
		if err := h.f.commit(ctx); err != nil {
			return 0, err
		}
	}
	if err := t.drain(ctx, t.checkAway); err != nil {
		return 0, err
	}
	seq, err := t.session.Reserve()
	if err != nil {
		return 0, err
	}
	t.session.Settle(seq)
	err = c.run(ctx, record.Tmp(seq))
	switch {
	case err == nil:
		return source.Len, nil
	case errors.Is(err, session.ErrAway):
		return 0, err
	}
	_ = t.session.Call(t.ctx, lbfsproto.Urgent, &record.DropTmp{Tmp: record.Tmp(seq)}) // else it expires
	if _, refused := errors.AsType[*record.Error](err); refused {                      // a write knows what to do about that
		err = ErrCopyByHand
	}
	return 0, err
}

// planSource returns the source's version, if the server has it and the cache lacks much of it. It takes t.mu.
func (c *serverCopy) planSource() (_ transfer.Fetch, ok bool) {
	f, t := c.from.f, c.from.f.t
	t.mu.Lock()
	fetch := transfer.Fetch{Session: t.session, Stamp: f.base.Stamp(), Size: f.base.Size}
	if c.source.Len < minServerCopy || f.server == nil || f.isDirty() || f == c.to.f || c.source.End() > f.base.Size {
		t.mu.Unlock()
		return fetch, false
	}
	blob := f.holdBlob()
	t.mu.Unlock()
	defer blob.Release()
	return fetch, fetch.CanCopy() && record.Total(blob.Missing(c.source)) >= minServerCopy
}

// suitsDestination reports whether a commit of the copy alone leaves a version
// that the program could have meant: the file only grows, or it has been
// emptied and becomes all of the source. It takes f.io and t.mu.
func (c *serverCopy) suitsDestination() bool {
	f, t := c.to.f, c.to.f.t
	f.io.RLock()
	defer f.io.RUnlock()
	t.mu.Lock()
	defer t.mu.Unlock()
	if f.isNameless() || f.retired || f.locking != nil || f.view().Mode&setID != 0 || c.off > f.maxSize()-c.source.Len {
		return false
	}
	w := f.writing
	if w == nil {
		return c.off >= f.size
	}
	below := f.sizeBelow()
	if w.KeepOf(below) == below {
		return c.off >= below && (w.Append || len(w.Extents) == 0 || w.Extents[0].Off >= below)
	}
	isAll := c.off == 0 && c.source == record.Range{Len: c.from.f.base.Size}
	return isAll && w.IsWhole() && w.isOnlyTruncation() && w.Size <= c.source.Len
}

// isOnlyTruncation reports whether the copy's commit can stand for w. It needs f.io too.
func (w *writing) isOnlyTruncation() bool {
	return len(w.Extents) == 0 && !w.hasRiders && w.failure == nil
}

// isOnlyTruncated takes f.io and t.mu.
func (c *serverCopy) isOnlyTruncated() bool {
	f := c.to.f
	f.io.RLock()
	defer f.io.RUnlock()
	f.t.mu.Lock()
	defer f.t.mu.Unlock()
	return f.writing == nil || f.writing.isOnlyTruncation()
}

// run copies to a temporary file, and commits that.
func (c *serverCopy) run(ctx context.Context, tmp record.Tmp) error {
	fetch, ok := c.planSource() // the changes before may have given it another stamp
	if !ok {
		return errCopyOvertaken
	}
	r := &record.CommitTmp{Tmp: tmp, Extents: []record.Range{{Off: c.off, Len: c.source.Len}}}
	err := c.from.f.wherever(ctx, func(ref record.Ref) (err error) {
		fetch.File = ref
		r.Sum, err = fetch.CopyTo(ctx, tmp, []record.Range{c.source}, c.off-c.source.Off)
		return err
	})
	if err != nil {
		return err
	}
	stale, err := c.commit(r)
	c.to.f.t.watching().Drop(stale)
	return err
}

var errCopyOvertaken error = &record.Error{Errno: linux.ESTALE, Text: "a file of the copy has changed meanwhile"}

// commit completes r and sends it, while nothing else is written to the file. It takes f.io and t.mu.
func (c *serverCopy) commit(r *record.CommitTmp) (stale []Stale, _ error) {
	f, t := c.to.f, c.to.f.t
	f.io.Lock()
	defer f.io.Unlock()
	w, err := c.to.draftFor(false) // with a draft, the node keeps its base whatever is learned meanwhile
	if err != nil {
		return nil, err
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	committed := false
	defer func() {
		if committed || w.IsEmpty() && w.set == (record.Set{}) {
			f.takeOff(func(d *draft.Draft) bool { return d == w.Draft })
			f.rest()
		}
	}()
	if f.server == nil || f.isNameless() || f.hasChanges() || len(f.drafts) > 1 || !w.isOnlyTruncation() {
		return nil, errCopyOvertaken
	}
	r.File = f.ref()
	r.Base = f.base.Stamp()
	r.Keep = w.KeepOf(f.base.Size)
	r.Size = max(f.size, r.Extents[0].End())
	r.Override = f.base.Mode&0o200 == 0
	change := t.known.Begin([]*known.File{f.server}, nil, true)

	t.mu.Unlock()
	err = t.session.Call(t.ctx, lbfsproto.Urgent, r) // no signal may leave its outcome in doubt
	t.mu.Lock()

	committed = err == nil
	now := &r.Reply.File
	change.End(func(answer *known.Answer) {
		if committed && now.ID == f.base.ID {
			answer.File(now)
		}
	})
	if !committed {
		return nil, err
	}
	f.concede() // the time of the truncation is not that of the copy
	f.dropBase()
	if now.ID == f.base.ID {
		f.advance(now)
	}
	if r.Reply.Before == r.Base && f.server.State().Trusted {
		return nil, nil
	}
	f.version++
	return f.affected(), nil
}

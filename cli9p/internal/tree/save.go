//go:build linux

package tree

// Saving. A commit puts the draft that is being written into the log.

import (
	"context"
	"slices"
	"time"

	"github.com/lbfs9p/lbfs/cli9p/internal/changelog"
	"github.com/lbfs9p/lbfs/cli9p/internal/draft"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// Flush commits what has been written to the file, if h can write. If that
// fails, the changes stay in the cache and are sent when they can be.
func (h *Handle) Flush(ctx context.Context) error {
	if !h.mode.Write {
		return nil
	}
	if err := h.f.commit(ctx); err != nil {
		return err
	}
	return h.checkSetAside()
}

// Sync is Flush for any handle, and returns when the changes would survive a power cut.
func (h *Handle) Sync(ctx context.Context) error {
	f, t := h.f, h.f.t
	if err := f.commit(ctx); err != nil {
		return err
	}
	t.mu.Lock()
	logged := f.logged
	t.mu.Unlock()
	if logged != nil {
		t.log.Order(logged)
	}
	if err := t.SyncLog(ctx); err != nil {
		return err
	}
	if logged != nil {
		if err := logged.Refusal(); err != nil {
			return err
		}
	}
	return h.checkSetAside()
}

// SyncLog returns when all changes whose calls have returned would survive a power cut.
func (t *Tree) SyncLog(ctx context.Context) error {
	if !t.cfg.WriteBehind || t.log.Sync() == nil {
		return nil
	}
	return t.drain(ctx, t.checkAway) // the server's disk will have to do
}

// checkSetAside takes t.mu.
func (h *Handle) checkSetAside() error {
	h.f.t.mu.Lock()
	defer h.f.t.mu.Unlock()
	if h.mode.Write && h.timesSetAside != h.f.timesSetAside {
		return errSetAside
	}
	return nil
}

// NoteClose says that h may have been closed for the last time, with its Release
// yet to come. Until the file is written again, no change waits for a commit.
func (h *Handle) NoteClose() {
	h.f.t.mu.Lock()
	defer h.f.t.mu.Unlock()
	h.f.closing = true
}

// IsDirty reports whether a Flush would have writes to commit, or to wait for.
func (h *Handle) IsDirty() bool { return h.f.unloggedDraft() != nil || h.f.lastAwaitedWrite() != nil }

// commit logs what has been written so far, and waits for the server unless that can stay behind.
func (f *file) commit(ctx context.Context) error {
	t := f.t
	if f.unloggedDraft() != nil {
		if err := t.throttle(ctx); err != nil {
			return err
		}
	}
	awaited, err := f.logDraft()
	switch {
	case err != nil:
		return err
	case awaited != nil:
		err = t.log.Await(ctx, awaited)
	default: // an earlier commit may have failed, or still be on its way
		if last := f.lastAwaitedWrite(); last != nil {
			err = t.log.Push(ctx, last)
		}
	}
	if err != nil && ctx.Err() == nil && !t.Connected() {
		t.mu.Lock()
		defer t.mu.Unlock()
		t.logger.Error("cannot save; the changes are kept in the cache, and will be sent when they can be", "path", "/"+f.path(), "err", err)
	}
	return err
}

// lastAwaitedWrite takes t.mu.
func (f *file) lastAwaitedWrite() *changelog.Entry {
	f.t.mu.Lock()
	defer f.t.mu.Unlock()
	if f.logged == nil || f.isNameless() {
		return nil
	}
	if last := f.logged.LastWrite(); last != nil && !last.Behind {
		return last
	}
	return nil
}

// push is commit, but also waits for the changes of the file that have stayed behind.
func (f *file) push(ctx context.Context) error {
	t := f.t
	if err := f.commit(ctx); err != nil {
		return err
	}
	t.mu.Lock()
	logged := f.logged
	t.mu.Unlock()
	if logged == nil || !logged.HasChanges() {
		return nil
	}
	return t.whileServerIsThere(ctx, t.checkAway, func(ctx context.Context) error {
		return t.log.Drain(ctx, func(c *changelog.Change) bool { return c.File == logged && c.Behind })
	})
}

// logDraft puts the draft that is being written into the log, and returns its
// entry if a call has to wait for that. It takes f.io and t.mu.
func (f *file) logDraft() (awaited *changelog.Entry, _ error) {
	f.io.Lock()
	defer f.io.Unlock()
	f.t.mu.Lock()
	w, nameless := f.writing, f.isNameless()
	f.t.mu.Unlock()
	if w == nil || nameless {
		return nil, nil
	}
	return f.logSealed(w)
}

// logSealed seals w, and does the rest of logDraft. It needs f.io, and takes t.mu.
func (f *file) logSealed(w *writing) (awaited *changelog.Entry, _ error) {
	t := f.t
	if err := f.dropIfTorn(w); err != nil {
		return nil, err
	}
	w.Seal()
	t.mu.Lock()
	defer t.mu.Unlock()
	if f.writing != w {
		return nil, nil
	}
	f.writing = nil
	if f.isNameless() {
		return nil, nil
	}
	defer f.rest()
	if w.IsEmpty() {
		defer f.takeOff(func(d *draft.Draft) bool { return d == w.Draft })
	}
	return t.append(func(c *changelog.Change) (sure bool, _ error) { return f.buildWrite(c, w), nil })
}

// dropIfTorn discards a draft that has cut the file short, and then lost a write
// for want of room in the cache: the old version is worth more than a part of
// the new one. It needs f.io, and takes t.mu.
func (f *file) dropIfTorn(w *writing) error {
	t := f.t
	t.mu.Lock()
	torn := w.failure != nil && f.writing == w && !f.isNameless() && w.KeepOf(f.sizeBelow()) < f.sizeBelow()
	if !torn {
		t.mu.Unlock()
		return nil
	}
	t.logger.Error("a write failed, so the file keeps its old contents", "path", "/"+f.path(), "err", w.failure)
	f.takeOff(func(d *draft.Draft) bool { return d == w.Draft })
	f.version++
	f.timesReplaced++
	f.pending = nil
	stale := append(t.rebuild(nil), Stale{Node: f.Node})
	f.rest()
	watcher := t.watcher
	t.mu.Unlock()
	watcher.Drop(stale)
	return w.failure
}

func (f *file) buildWrite(c *changelog.Change, w *writing) (sure bool) {
	a := f.view()
	c.Set = w.set
	if !f.t.user().Owns(&a) { // the server sets the time of a write itself
		c.Set = record.Set{}
	}
	switch {
	case !w.IsEmpty():
		c.Kind = record.StepWrite
		c.Draft = w.Draft
		c.Locked = w.locked
		c.Suspect = w.stranded && w.IsPatch() || w.locked == 0 && f.hasLostLock()
		c.Override = a.Mode&0o200 == 0 || f.base.Mode&0o200 == 0 // it was made so, or changed while it was open
		f.noteResemblances()
	case c.Set != record.Set{}:
		c.Kind = record.StepSetAttr
	default:
		return false
	}
	c.Time = w.ctime
	c.File = f.inLog()
	c.Dir = f.folderInLog()
	// While the server is short of room, a program must hear of that before it removes its old copy.
	mayFail := len(f.t.roomless) > 0 || f.base.Mode&setID != 0
	return f.isCovered() && w.locked == 0 && (!mayFail || w.IsEmpty())
}

// dropSuperseded takes off the drafts that a new one has made pointless. It needs f.io too.
func (f *file) dropSuperseded(effect changelog.Effect) {
	doomed := effect.Obsolete
	for _, e := range effect.Gone {
		doomed = append(doomed, e.Draft)
	}
	if len(doomed) > 0 {
		f.takeOff(func(d *draft.Draft) bool { return slices.Contains(doomed, d) })
	}
}

// noteResemblances notes the versions that were at hand when the file was
// written, since editors and linkers write under a new name.
func (f *file) noteResemblances() {
	t := f.t
	f.resembles = nil
	for _, r := range t.recent {
		if len(f.resembles) < 3 && r.size <= 2*f.size+4096 && f.size <= 2*r.size+4096 {
			f.resembles = append(f.resembles, r.stamp)
		}
	}
	// A journal holds old pieces of a file that is being changed.
	for other := range t.open {
		if other != f && other.writers > 0 && !other.isNew && other.base.Size > f.size && len(f.resembles) < 5 {
			f.resembles = append(f.resembles, other.base.Stamp())
		}
	}
}

// hidesOthersAppends reports whether the file has appends that others' may come before. It takes f.io and t.mu.
func (f *file) hidesOthersAppends() bool {
	f.io.RLock()
	defer f.io.RUnlock()
	f.t.mu.Lock()
	defer f.t.mu.Unlock()
	if !f.isDirty() || !f.drafts[len(f.drafts)-1].Append || f.isNameless() {
		return false
	}
	return !f.isCovered() && f.logged.Refusal() == nil
}

// logOpenDrafts commits all that is being written, without waiting. It takes t.mu.
func (t *Tree) logOpenDrafts() {
	for _, f := range t.openFiles(func(f *file) bool { return f.writing != nil }) {
		_, _ = f.logDraft() // a failure has been logged
	}
}

// tendFiles commits the open files that are due.
func (t *Tree) tendFiles() {
	t.every(250*time.Millisecond, func() {
		if !t.Connected() && !t.cfg.Offline {
			return
		}
		for _, f := range t.openFiles(func(f *file) bool { return f.writing != nil }) {
			if f.isDue(time.Now()) {
				_, _ = f.logDraft() // a failure has been logged
			}
		}
	})
}

// isDue reports whether the draft should be committed though the file is still
// open. A log should reach the server; half of an overwrite should not. It takes f.io and t.mu.
func (f *file) isDue(now time.Time) bool {
	f.io.RLock()
	defer f.io.RUnlock()
	f.t.mu.Lock()
	defer f.t.mu.Unlock()
	w := f.writing
	if w == nil || f.isNameless() || w.failure != nil || len(f.drafts) > 1 && !f.isCovered() {
		return false
	}
	age, quiet := now.Sub(w.begun), now.Sub(w.written)
	below := f.sizeBelow()
	kept := w.KeepOf(below)
	switch {
	case w.Append:
		// The kernel splits a write at the end of a page, and the halves must go together.
		return age > time.Second && (quiet > 100*time.Millisecond || f.size%4096 != 0)
	case f.locking != nil && len(f.locking.holdings) > 0:
		return false
	case w.lingers || w.written.IsZero():
		return min(age, quiet) > 2*time.Second
	case len(w.Extents) == 0 || w.Extents[0].Off < kept:
		return false
	case kept < below && !w.endsLine: // only whole lines make it a log that has been begun again
		return false
	}
	const trickle = 64 << 10 // bytes a second
	return age > 2*time.Second && (quiet > 2*time.Second || float64(w.Bytes()) < trickle*age.Seconds())
}

//go:build linux

package tree

// One attempt to commit one draft, and what happens if the file has changed since it was opened:
//
//	appended, or written under a lock   merged into the file as it now is
//	only its attributes changed         committed all the same
//	closed just now                     this version wins; the server keeps the other
//	closed earlier, and held            the other stays; the server keeps this one
//	removed, or its lock lost           the server keeps this one
//	a patch to a version that lost      the server keeps this one

import (
	"context"
	"errors"
	"io"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/cli9p/internal/store"
	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// never is a stamp that no file has, since theirs are odd.
const never record.Stamp = 2

type attempt struct {
	*file
	d      *draft
	shelf  *store.Shelf
	upload transfer.Upload
	commit record.CommitTmp

	under    record.Attr  // the version that the draft lay over
	expected record.Stamp // the state of the server's that has those contents
	whole    bool         // the commit takes nothing from the server's version
	failed   bool         // if the draft is set aside, that is an error for its writer
}

// send commits the first draft.
func (f *file) send(d *draft) error {
	d.recording.Lock()
	err := f.number(d)
	if d.recording.Unlock(); err == nil && d.tried { // otherwise whoever closed it sees to the record
		err = f.record(d, false)
	}
	if err != nil {
		return err
	}
	err = f.attempt(d)
	if errors.Is(err, linux.EALREADY) && d.tried { // the server no longer knows whether it has had it
		d.suspect()
		if err = f.renumber(d); err == nil {
			err = f.attempt(d)
		}
	}
	d.tried = true
	return err
}

func (f *file) attempt(d *draft) error {
	t := f.t
	a := &attempt{file: f, d: d, shelf: t.store.Shelf()}
	t.mu.Lock()
	keys := f.keys()
	t.mu.Unlock()
	return t.submit(t.ctx, &change{keys: keys, send: a.try, apply: a.apply})
}

func (a *attempt) try(ctx context.Context) error {
	defer a.shelf.Close()
	if !a.plan() {
		return ErrSuperseded
	}
	earlier, err := a.inquire(ctx, a.d)
	if err == nil {
		a.commit.Reply = earlier.Reply
	} else if errors.Is(err, errNotMade) {
		err = a.transmit(ctx)
	}
	if err == nil {
		a.land()
	}
	return err
}

func (a *attempt) transmit(ctx context.Context) error {
	var err error = linux.ENOLCK
	if !a.d.Suspect {
		send := a.upload.Run
		err = a.wherever(ctx, func() error {
			a.t.mu.Lock()
			a.commit.File = a.ref()
			a.t.mu.Unlock()
			defer func() { send = a.upload.Recommit }()
			return send(ctx)
		})
	}
	if errors.Is(err, linux.EDEADLK) && a.rebase(ctx) {
		err = a.upload.Recommit(ctx)
	}
	if errors.Is(err, linux.EDEADLK) || errors.Is(err, linux.ESTALE) || errors.Is(err, linux.ENOLCK) {
		err = a.contend(ctx, err)
	}
	return err
}

// plan reports false if this client has removed the file while the commit waited its turn.
func (a *attempt) plan() bool {
	t, d := a.t, a.d
	t.mu.Lock()
	defer t.mu.Unlock()
	a.under, a.expected, a.failed = a.attr, a.attr.Stamp(), d.late
	c := &a.commit
	*c = record.CommitTmp{
		Once: record.Once{Seq: d.Seq}, Tmp: record.Tmp(d.Seq), File: a.ref(), Base: a.origin.Stamp(),
		Keep: d.keepOf(a.attr.Size), Size: d.sizeOver(a.attr.Size), Extents: d.Extents, Resized: d.Resized, Set: d.Set,
		Override: a.attr.Mode&0o200 == 0, // it was made so, or changed while it was open
	}
	switch {
	case d.Append:
		c.Policy, c.Keep, c.Size = record.Append, 0, d.Size
	case d.Locked != 0 && !d.late || d.written.IsZero() && !d.late:
		c.Policy = record.Merge
	}
	if t.info.TermMS > 0 && (c.Policy == record.Merge || c.Policy == record.Append && !d.late) {
		c.Locked = d.Locked
	}
	if d.written.IsZero() && !c.Set.HasMTime { // a commit would set it
		c.Set.HasMTime, c.Set.MTime = true, a.attr.MTime
	}
	a.whole = c.Keep == 0 && (c.Policy == record.Insist || d.isWhole())
	a.upload = transfer.Upload{Session: t.session, Commit: c, Data: d, Like: a.likes(), Have: a.shelf}
	return !a.removed
}

// likes returns the versions that the draft may resemble: the one that it
// replaces, the last that had its name, and those that were read lately, since
// editors and linkers write under a new name.
func (a *attempt) likes() (likes []*transfer.Version) {
	add := func(v *transfer.Version) {
		for _, have := range likes {
			if have == v {
				return
			}
		}
		if v != nil && v.Size > 0 {
			likes = append(likes, v)
		}
	}
	if a.d.Append {
		return nil
	}
	path, size := a.commit.File.Path, a.commit.Size
	own := a.shelf.Version(a.expected)
	if own == nil && a.under.Size > 0 && a.commit.Keep == 0 {
		own = &transfer.Version{Source: record.Source{Stamp: a.expected}, Size: a.under.Size}
	}
	if own != nil {
		own.Source.Path = path
	}
	if add(own); a.commit.Keep > 0 {
		return likes
	}
	add(a.shelf.At(path))
	for _, stamp := range a.t.recent {
		if v := a.shelf.Version(stamp); v != nil && len(likes) < 4 && v.Size <= 2*size+4096 && size <= 2*v.Size+4096 {
			add(v)
		}
	}
	// A journal holds old pieces of a file that is being changed.
	for other := range a.t.files {
		if other != a.file && other.writers > 0 && !other.isNew && other.attr.Size > size && len(likes) < 6 {
			add(a.shelf.Version(other.attr.Stamp()))
		}
	}
	return likes
}

// rebase reports whether the file has changed in its attributes only, and if so, aims the commit at that.
func (a *attempt) rebase(ctx context.Context) bool {
	r := &record.Stat{File: record.Ref{Path: a.commit.File.Path, ID: a.id}}
	if a.t.session.Call(ctx, lbfsproto.Urgent, r) != nil {
		return false
	}
	a.t.mu.Lock()
	defer a.t.mu.Unlock()
	if a.written && !a.d.late || !looksSame(&a.origin, &r.Reply) {
		return false
	}
	if a.commit.Base = r.Reply.Stamp(); a.origin.Stamp() == a.expected {
		a.expected = a.commit.Base
	}
	return true
}

// contend sends the draft as one side of a conflict.
func (a *attempt) contend(ctx context.Context, cause error) error {
	c, d := &a.commit, a.d
	if c.Policy = record.Win; d.late || d.Suspect || d.Append || d.Locked != 0 {
		c.Policy, a.failed = record.Yield, !d.Append || d.late || errors.Is(cause, linux.ENOLCK)
	}
	if c.Locked = 0; !errors.Is(cause, linux.EDEADLK) {
		c.Base = never
	}
	resend := a.upload.Recommit
	if !a.whole && !d.Append {
		// The version that is meant is the old one with the draft over it, not a mix with the other's.
		switch had, rewritten := a.baseIsAtHand(ctx); {
		case had:
			c.Keep, c.Extents, a.whole = 0, record.Extend(nil, record.Range{Len: c.Size}), true
			a.upload.Data, resend = sentReader{ctx, lens{a.file, true}}, a.upload.Run
		case rewritten:
			c.Policy, a.failed = record.Yield, true
		}
	}
	err := cause
	if !errors.Is(cause, linux.ESTALE) {
		err = resend(ctx)
	}
	if errors.Is(err, linux.ESTALE) { // the file has no name left, so the contest is for the name that it had
		c.File, c.Base = record.Ref{Path: c.File.Path}, never
		if !a.whole {
			c.Policy = record.Yield
		}
		err = resend(ctx)
	}
	return err
}

// baseIsAtHand reports whether all of the base can be read, and if not, whether a commit has replaced it.
func (a *attempt) baseIsAtHand(ctx context.Context) (had, rewritten bool) {
	if a.t.store.Has(&a.under) {
		return true, false
	}
	r := &record.Stat{File: a.commit.File}
	if a.t.session.Call(ctx, lbfsproto.Urgent, r) != nil {
		return false, true
	}
	a.t.mu.Lock()
	defer a.t.mu.Unlock()
	if r.Reply.Stamp() != a.under.Stamp() && looksSame(&a.under, &r.Reply) && !a.written && r.Reply.NLink == 0 { // removal changed its stamp
		a.t.store.Carry(a.under.Stamp(), r.Reply.Stamp(), a.path())
		a.attr, a.under = r.Reply, r.Reply
	}
	return r.Reply.Stamp() == a.under.Stamp(), a.isRewrittenIn(&r.Reply)
}

// A sentReader reads the version that is being sent.
type sentReader struct {
	ctx context.Context
	lens
}

func (r sentReader) ReadAt(p []byte, off int64) (int, error) {
	n, err := r.read(r.ctx, p, off, record.Range{})
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

//go:build linux

package replay

// A change of a mount that works offline may meet a tree that has changed for
// weeks. So it looks further for its file, and where settle.go would keep it as
// a conflict for want of a place, it is refused for the Owner to mend:
//
//	a write finds its file moved                    it follows
//	a write finds no regular file at the name       ErrOrphaned
//	a new name is taken by something of other type  ErrClash
//	a save by rename finds the old file gone        ErrVictimGone
//	a link finds its file removed                   nothing is linked
//	a rename would make a cycle                     nothing moves

import (
	"context"
	"errors"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/cli9p/internal/changelog"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// Refusals that the Owner is to mend.
var (
	ErrOrphaned   error = &record.Error{Errno: linux.ESTALE, Text: "the file has been removed on the server"}
	ErrClash      error = &record.Error{Errno: linux.EEXIST, Text: "the name has been taken on the server"}
	ErrVictimGone error = &record.Error{Errno: linux.ESTALE, Text: "the file that it replaces has been moved or removed on the server"}
)

// NeedsMending reports whether err is one of those.
func NeedsMending(err error) bool {
	return errors.Is(err, ErrOrphaned) || errors.Is(err, ErrClash) || errors.Is(err, ErrVictimGone)
}

var errNothingToLink = &record.Error{Errno: linux.ESTALE, Text: "not linked, since the file has been removed on the server"}

var errCycle = &record.Error{Errno: linux.EINVAL, Text: "not renamed, since the new place has been moved into it on the server"}

// judgeOffline decides about such a change, unless it is to be judged as any other.
func (a *attempt) judgeOffline(ctx context.Context, e *changelog.Entry, errno linux.Errno) (_ changelog.Verdict, ok bool) {
	again := changelog.Verdict{Fate: changelog.Again}
	missing := errno == linux.ESTALE || errno == linux.ENOENT
	writes := e.Kind == record.StepWrite && !a.layout.isDisplaced(e)
	switch {
	case missing && e.Name == "" && !a.layout.isDisplaced(e) && a.follow(ctx, e.File):
		return again, true
	case writes && errno == linux.EDEADLK && !e.File.WasFollowed(): // the server may have found it unasked
		a.follow(ctx, e.File)
	case writes && missing && !e.Suspect && !e.File.HasNameChanges() && a.owner.CanRemake(e.File):
		if there, err := a.occupant(ctx, e); err == nil && !there.Mode.IsRegular() {
			return a.refusal(e, ErrOrphaned), true
		}
	case missing && e.Kind == record.StepLink && a.layout.describe(e.File).Attr.ID != record.ID{}:
		if a.follow(ctx, e.File) {
			return again, true
		}
		if a.isGone(ctx, e.File) {
			return changelog.Verdict{Fate: changelog.Void, Err: errNothingToLink}, true
		}
	case errno == linux.EEXIST && e.Name != "":
		return a.judgeTakenName(ctx, e)
	case errno == linux.ENOLINK && e.Kind == record.StepRename:
		return a.refusal(e, ErrVictimGone), true
	case errno == linux.EINVAL && e.Kind == record.StepRename && a.layout.describe(e.File).Attr.Mode.IsDir():
		return changelog.Verdict{Fate: changelog.Void, Err: errCycle}, true
	}
	return changelog.Verdict{}, false
}

func (a *attempt) judgeTakenName(ctx context.Context, e *changelog.Entry) (_ changelog.Verdict, ok bool) {
	there, err := a.occupant(ctx, e)
	switch {
	case err != nil || e.Mode.IsRegular() && there.Mode.IsRegular():
		return changelog.Verdict{}, false
	case e.Mode.IsSymlink() && there.Mode.IsSymlink() && e.Extra.Target == there.Target:
		return changelog.Verdict{Fate: changelog.Void, Lost: true}, true
	}
	return a.refusal(e, ErrClash), true
}

// occupant returns what the server has at e's path, which is zero if there is nothing.
func (a *attempt) occupant(ctx context.Context, e *changelog.Entry) (record.Attr, error) {
	r := &record.Stat{File: record.Ref{Path: e.Path()}}
	err := a.session.Call(ctx, lbfsproto.Urgent, r)
	if errors.Is(err, linux.ENOENT) || errors.Is(err, linux.ENOTDIR) {
		return record.Attr{}, nil
	}
	return r.Reply, err
}

// isGone reports whether the server says that it no longer has f.
func (a *attempt) isGone(ctx context.Context, f *changelog.File) bool {
	r := &record.Stat{File: record.Ref{Path: f.Path(), ID: f.Describe().Attr.ID}}
	return errors.Is(a.session.Call(ctx, lbfsproto.Urgent, r), linux.ESTALE)
}

// follow reports whether it has found f at another path.
func (a *attempt) follow(ctx context.Context, f *changelog.File) bool {
	r := &record.Locate{ID: f.Describe().Attr.ID, Thorough: true}
	if r.ID == (record.ID{}) || a.session.Call(ctx, lbfsproto.Urgent, r) != nil || r.Reply.Path == "" || r.Reply.Path == f.Path() {
		return false
	}
	f.Follow(r.Reply.Path)
	return true
}

// Package remote is a server's side of a copy: its files as a source and as a destination.
package remote

import (
	"cmp"
	"context"
	"errors"
	"time"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p/internal/files"
	"github.com/lbfs9p/lbfs/cli9p/internal/gather"
	"github.com/lbfs9p/lbfs/cli9p/internal/mirror"
	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// ErrNoSetuid is the flaw of a file that was refused mirror.SetID. A server gives
// those bits only to folders, unless it allows special files.
var ErrNoSetuid error = &record.Error{
	Errno: linux.EPERM, Text: "copied without its setuid and setgid bits; the server needs --allow-special for them",
}

var errNoDevices error = &record.Error{Errno: linux.EPERM, Text: "the server makes devices only with --allow-special, and as root"}

// A Tree is what a session is attached to. It is a mirror.Dest.
type Tree struct {
	Session *session.Session
	prefix  string
	changes gather.Queue[*change]
	ahead   ahead
}

// NewTree returns the tree of s. In messages, prefix goes before its paths.
func NewTree(s *session.Session, prefix string) *Tree {
	t := &Tree{Session: s, prefix: prefix}
	t.changes.MaxItems = MaxChanges
	t.changes.MaxWeight = 256 << 10 // bytes of names
	t.changes.Send = t.sendChanges
	return t
}

func (t *Tree) call(ctx context.Context, records ...record.Record) error {
	return t.Session.Call(ctx, lbfsproto.Urgent, records...)
}

// entry returns the folder that holds a path, and the name there.
func entry(path string) (record.Ref, string) {
	dir, name := files.Split(path)
	return record.Ref{Path: dir}, name
}

// Stat implements mirror.Source. It always follows the links on the way.
func (t *Tree) Stat(ctx context.Context, path string, follow bool) (files.File, error) {
	f, err := files.Resolve(ctx, t.Session, path, follow)
	if err != nil {
		f = files.File{Path: cmp.Or(f.Path, path)}
	}
	return f, err
}

// List implements mirror.Source.
func (t *Tree) List(ctx context.Context, dir string, like []record.Entry) ([]record.Entry, error) {
	if first, ok := t.ahead.take(dir); ok {
		return files.ListRest(ctx, t.Session, dir, first)
	}
	return files.ListLike(ctx, t.Session, dir, like)
}

// Thorough implements mirror.Source. A plain server is always asked for all.
func (t *Tree) Thorough() bool { return t.Session.Revision() != 1 }

// Xattrs implements mirror.Source.
func (t *Tree) Xattrs(ctx context.Context, f files.File) ([]record.Xattr, error) {
	if !f.HasXattrs && t.Session.Extended() {
		return nil, nil
	}
	r := &record.Xattrs{File: record.Ref{Path: f.Path}}
	err := t.call(ctx, r)
	return r.Reply, err
}

// Volume implements mirror.Source.
func (t *Tree) Volume(ctx context.Context, dir string) (uint64, error) {
	r := &record.StatFS{File: record.Ref{Path: dir}}
	err := t.call(ctx, r)
	return r.Reply.FSID ^ uint64(r.Reply.Type), err
}

// Far implements mirror.Source.
func (*Tree) Far() bool { return true }

// Show implements mirror.Source.
func (t *Tree) Show(path string) string { return t.prefix + path }

// User implements mirror.Dest.
func (t *Tree) User() (p9.UID, []p9.GID) {
	info := t.Session.Info()
	return info.UID, info.Groups
}

// Make implements mirror.Dest.
func (t *Tree) Make(ctx context.Context, f files.File, set record.Set, replace bool) error {
	if f.Mode.IsDir() && set == (record.Set{}) && !replace {
		if err := t.together(ctx, f.Path, record.Step{Kind: record.StepMake, Mode: f.Mode}); !errors.Is(err, ErrAlone) {
			return err
		}
	}
	err := t.place(ctx, f.Path, replace, func(dir record.Ref, name string) []record.Record {
		call := []record.Record{&record.Make{Dir: dir, Name: name, Mode: f.Mode, Target: f.Target, RDev: f.RDev}}
		if set != (record.Set{}) {
			call = append(call, &record.SetAttr{File: dir.Child(name, record.ID{}), Set: set})
		}
		return call
	})
	if errors.Is(err, linux.EPERM) && (f.Mode.IsBlockDevice() || f.Mode.IsCharacterDevice()) {
		return errNoDevices
	}
	return err
}

// MakeEarly implements mirror.EarlyMaker.
func (t *Tree) MakeEarly(ctx context.Context, f files.File) bool {
	return t.together(ctx, f.Path, record.Step{Kind: record.StepMake, Mode: f.Mode}) == nil
}

// Link implements mirror.Dest.
func (t *Tree) Link(ctx context.Context, old, path string, replace bool) error {
	return t.place(ctx, path, replace, func(dir record.Ref, name string) []record.Record {
		return []record.Record{&record.Link{File: record.Ref{Path: old}, Dir: dir, Name: name}}
	})
}

// place sends the records that make a file under the name at path, or under another that then replaces it.
func (t *Tree) place(ctx context.Context, path string, replace bool, make func(dir record.Ref, name string) []record.Record) error {
	dir, name := entry(path)
	if !replace {
		return t.call(ctx, make(dir, name)...)
	}
	temp := files.TempName()
	return t.Replace(ctx, path, temp, func(rename *record.Rename) error {
		return t.call(context.WithoutCancel(ctx), append(make(dir, temp), rename)...)
	})
}

// Replace gives path to a new file. send must make that beside it under the
// name temp, and then send rename. After a failure, Replace removes temp.
func (t *Tree) Replace(ctx context.Context, path, temp string, send func(rename *record.Rename) error) error {
	dir, name := entry(path)
	rename := &record.Rename{Dir: dir, Name: temp, NewDir: dir, NewName: name}
	err := send(rename)
	bothNamesStay := rename.Reply.Old != nil // they were names of one file
	if (err == nil || errors.Is(err, session.ErrAway)) && !bothNamesStay {
		return err
	}
	if ctx.Err() != nil { // an interrupt must not leave temp behind, nor wait long for a silent server
		var cancel context.CancelFunc
		ctx, cancel = context.WithTimeout(context.WithoutCancel(ctx), 2*time.Second)
		defer cancel()
	}
	_ = t.call(ctx, &record.Remove{Dir: dir, Name: temp}) // it may never have been made
	return err
}

// Move implements mirror.Dest.
func (t *Tree) Move(ctx context.Context, old, path string) error {
	r := &record.Rename{NoReplace: true}
	r.Dir, r.Name = entry(old)
	r.NewDir, r.NewName = entry(path)
	return t.call(ctx, r)
}

// Remove implements mirror.Dest.
func (t *Tree) Remove(ctx context.Context, f files.File) error {
	if err := t.together(ctx, f.Path, record.Step{Kind: record.StepRemove, IsDir: f.Mode.IsDir()}); !errors.Is(err, ErrAlone) {
		return err
	}
	dir, name := entry(f.Path)
	return t.call(ctx, &record.Remove{Dir: dir, Name: name, IsDir: f.Mode.IsDir()})
}

// Set implements mirror.Dest.
func (t *Tree) Set(ctx context.Context, f files.File, set record.Set) error {
	err := t.together(ctx, f.Path, record.Step{Kind: record.StepSetAttr, Set: set})
	if errors.Is(err, ErrAlone) {
		err = t.call(ctx, &record.SetAttr{File: record.Ref{Path: f.Path}, Set: set})
	}
	if errors.Is(err, linux.EPERM) && set.Mode&mirror.SetID != 0 && !f.Mode.IsDir() {
		set.Mode &^= mirror.SetID
		return cmp.Or(t.Set(ctx, f, set), ErrNoSetuid)
	}
	return err
}

// SetXattr implements mirror.Dest.
func (t *Tree) SetXattr(ctx context.Context, f files.File, x record.Xattr, remove bool) error {
	return t.call(ctx, &record.SetXattr{File: record.Ref{Path: f.Path}, Xattr: x, Remove: remove})
}

// Sync implements mirror.Dest. A server has synced each change that it has answered.
func (*Tree) Sync(context.Context, string) error { return nil }

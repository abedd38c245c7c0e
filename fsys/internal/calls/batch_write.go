//go:build linux

package calls

import (
	"errors"
	"io"
	"os"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/attic"
	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/fsys/internal/journal"
	"github.com/lbfs9p/lbfs/fsys/internal/view"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// maxTries is how often a write is planned again for a file that never rests.
const maxTries = 2

var (
	errChanged  = &record.Error{Errno: linux.EDEADLK, Text: "the file has changed since it was read"}
	errUnlocked = &record.Error{Errno: linux.ENOLCK, Text: "the lock that covered these writes was lost with its lease"}
)

// inPlace is what a task has that writes a file which has a name.
type inPlace struct {
	file    host.FD         // open for reading and writing, or None
	change  *journal.Change // nil if the bytes are to be set aside
	upsets  int             // of the file, when the change was prepared
	applied bool
}

// checkWrite refuses a write for what it asks, whatever its file.
func (r *round) checkWrite(s *record.Step) error {
	switch {
	case s.Policy == record.Append && record.Total(s.Extents) != s.Size:
		return &record.Error{Errno: linux.EINVAL, Text: "the extents of an append must be all of its size"}
	case s.Locked && (r.request.Session != r.s.id || r.s.holder != nil && r.s.holder.Ended()):
		return errUnlocked
	case s.Set.HasMode:
		return r.Tree.CheckMode(s.Set.Mode.Permissions())
	}
	return nil
}

// content fits a write to a file that is now size bytes long.
func (r *round) content(t *task, size int64) journal.Content {
	c := journal.Content{Keep: t.Keep, Size: t.Size, Extents: t.Extents, Data: io.NewSectionReader(r.upload, r.offsets[t.index], t.Span())}
	switch {
	case t.Policy == record.Append:
		c.Keep = size
		c.Shift = size
		c.Size = size + t.Size
	case t.Policy == record.Merge && !t.Resized:
		c.Keep = size
		c.Size = max(size, t.Span())
	}
	return c
}

// isSetAside reports whether a write that has that obstacle is kept as a conflict.
// Someone has removed its file. It stays removed, and the new version is not lost.
func (r *round) isSetAside(s *record.Step, obstacle error) bool {
	absent := errors.Is(obstacle, unix.ENOENT) || errors.Is(obstacle, unix.ENOTDIR)
	return absent && r.operands[s.File].unexpected && (s.Policy == record.Win || s.Policy == record.Yield)
}

// setAside keeps a write's version as a conflict. old is the file that it partly consists of, or None.
func (r *round) setAside(t *task, path string, content journal.Content, old host.FD) error {
	if err := r.checkWrite(t.Step); err != nil {
		return err
	}
	id, err := r.keepConflict(path, min(content.Size, content.Keep+record.Total(content.Extents)), func(fd host.FD) error { return content.WriteTo(fd, old) })
	if err != nil {
		return err
	}
	r.note(record.Outcome{Step: t.index, Conflict: id, SetAside: true})
	r.amended = true
	r.server.Commits.Add(1)
	return nil
}

// prepareWrite opens the file, and saves the bytes that the write replaces.
func (r *round) prepareWrite(t *task, step *journal.Step) (err error) {
	f, maker := r.operands[t.File], r.makers[r.operands[t.File].subject]
	t.err = r.checkWrite(t.Step)
	if t.err != nil || f.missing != nil {
		return nil
	}
	if r.writers[f.subject] || maker != nil && (maker.staged == host.None || maker.contents != nil) {
		return errNextRound
	}
	var old record.Attr
	if maker != nil {
		old, _ = r.Tree.Stat(maker.staged) // it cannot fail on a file that is open
		t.file, err = maker.staged.Dup()
	} else {
		t.err, err = r.open(t, f)
		old = f.attr
	}
	if err != nil || t.err != nil || t.file == host.None {
		return err
	}
	t.upsets = f.upsets
	r.writers[f.subject] = true
	err = r.MakeRoom(func() error {
		t.change = &journal.Change{File: t.file, Old: old, Content: r.content(t, old.Size), Append: t.Policy == record.Append}
		err := r.Journal.Prepare(t.change)
		if err != nil {
			t.change = nil
		}
		return err
	})
	step.Idle = err == nil && t.Policy == record.Yield && f.unexpected && t.change.Differs()
	return err
}

// open opens the file that t writes, unless its bytes can only be set aside.
// A refusal is certain; any other error may be the doing of the steps before.
func (r *round) open(t *task, f *operand) (refusal, err error) {
	r.observe(f.subject)
	switch {
	case f.attr.Mode.IsDir():
		return unix.EISDIR, nil
	case !f.attr.Mode.IsRegular():
		return &record.Error{Errno: linux.EINVAL, Text: "not a regular file"}, nil
	case f.gone || f.attr.NLink == 0:
		return unix.ESTALE, nil
	case f.unexpected && t.Policy == record.Insist:
		return errChanged, nil
	}
	t.file, err = f.fd.Open(unix.O_RDWR)
	// A file that can be written but not read needs the same help.
	mayOverride := t.Override || f.made || f.attr.Mode&0o200 != 0
	if errors.Is(err, unix.EACCES) && f.attr.UID == p9.UID(os.Geteuid()) && mayOverride {
		r.hushFile(f.subject)
		t.file, err = r.Journal.OpenOwned(f.fd, f.path, &f.attr)
		r.carry(f.subject, false)
	}
	if err != nil && f.unexpected && t.Policy == record.Yield {
		return nil, nil
	}
	return nil, err
}

// write makes a write in place, while no other client reads or writes the file.
func (r *round) write(t *task) error {
	f := r.operands[t.File]
	if t.change == nil {
		return r.setAside(t, f.path, r.content(t, 0), host.None)
	}
	if err := r.checkWrite(t.Step); err != nil {
		return err
	}
	v := f.held.view
	if v == nil {
		v = r.Views.Open(f.attr.ID.Ino)
		defer v.Close()
	}
	r.hushFile(f.subject)
	if f.made {
		r.reopen(t, f)
	}
	return v.Commit(func() (*view.Undo, error) {
		r.observe(f.subject)
		isStale := f.upsets != t.upsets
		switch {
		case f.gone || f.attr.NLink == 0:
			return nil, unix.ESTALE
		case isStale && r.tries < maxTries:
			return nil, errNextRound
		case f.unexpected && t.Policy == record.Insist:
			return nil, errChanged
		case f.unexpected && t.Policy == record.Yield && (isStale || t.change.Differs()):
			return nil, r.setAside(t, f.path, t.change.Content, t.file)
		case f.unexpected && t.Policy == record.Win && (isStale || t.change.Differs()):
			if err := r.keepReplaced(t, f); err != nil {
				return nil, err
			}
		}
		if err := r.syncAmendments(); err != nil {
			return nil, err
		}
		return r.apply(t, f)
	})
}

// reopen opens a new file by its name if it can, so that its folder hears of the write.
func (r *round) reopen(t *task, f *operand) {
	if named, err := f.fd.Open(unix.O_RDWR); err == nil {
		t.file.Close()
		t.file = named
		t.change.File = named
	}
}

// keepReplaced keeps a file's present version as a conflict, unless it is empty.
func (r *round) keepReplaced(t *task, f *operand) error {
	size := f.attr.Size
	if size == 0 {
		return nil
	}
	id, err := r.keepConflict(f.path, min(size, f.attr.Blocks*512), func(fd host.FD) error { return fd.CopyFrom(t.file, size) })
	if err != nil {
		return err
	}
	r.note(record.Outcome{Step: t.index, Conflict: id})
	r.amended = true
	return nil
}

func (r *round) apply(t *task, f *operand) (undo *view.Undo, err error) {
	defer r.Touched(t.file, r.s.holder)
	t.change.Old = f.attr
	if err := r.complete(t.file, "", &t.change.Old); err != nil {
		return nil, err
	}
	disarmed := f.attr
	err = r.MakeRoom(func() (err error) {
		disarmed = t.change.Old
		if err := r.Tree.Disarm(t.file, &disarmed); err != nil {
			return err
		}
		undo, err = t.change.Apply()
		if err != nil && r.undo(t) != nil {
			r.syncErr = err
			r.irreversible = true
			return errNotDurable
		}
		return err
	})
	if err != nil {
		return nil, err
	}
	// The bytes may be the same as before, and the kernel may have cleared setuid. Neither is fatal.
	// A client of revision 1 sends a chmod ahead of the writes that came before it, so its bit is put back.
	isSpecial := disarmed.Mode&(p9.Setuid|p9.Setgid) != 0 && r.single != nil
	_ = r.Tree.Set(t.file, f.attr.Mode, record.Set{HasMTime: !t.change.Differs(), Now: true, HasMode: isSpecial, Mode: disarmed.Mode})
	r.setOrWarn(t.file, f.attr.Mode, t.Set, f.path)
	r.Editions.Wrote(t.file, &t.change.Old, f.path)
	t.applied = true
	r.dirty.Wrote(t.file, record.Total(t.change.Dirty()))
	r.server.Commits.Add(1)

	f.written = true
	f.attr.Size = t.change.Size
	if t.Policy == record.Win || t.Policy == record.Yield {
		f.unexpected = false
	}
	r.carry(f.subject, true)
	r.Indexer.Carry(t.change.Old.Stamp(), &f.attr, f.path, t.change.Dirty())
	return undo, nil
}

// undo puts back the version that t has replaced, or begun to.
func (r *round) undo(t *task) error {
	f := r.operands[t.File]
	t.applied = false
	if err := t.change.RollBack(&t.change.Old); err != nil {
		r.Log.Error("cannot undo a failed commit; the next start will", "path", f.path, "err", err)
		return err
	}
	f.attr.Size = t.change.Old.Size
	r.carry(f.subject, true)
	return nil
}

// closeWrite closes t's file. The bytes that it replaced go to the trash once nothing can need them.
func (r *round) closeWrite(t *task, settled bool) {
	defer t.file.Close()
	change := t.change
	switch {
	case change == nil:
	case !settled:
		change.Abandon()
	case !t.applied:
		r.retiring = append(r.retiring, func() { change.Close(nil) })
	default:
		change.Complete()
		item := attic.Item{Stamp: change.Old.Stamp(), Path: r.operands[t.File].path}
		r.retiring = append(r.retiring, func() {
			change.Close(func(name string, whole bool) {
				item.Whole = whole
				r.Trash.Adopt(name, item)
			})
		})
	}
}

//go:build linux

package calls

import (
	"errors"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/fsys/internal/lease"
	"github.com/lbfs9p/lbfs/fsys/internal/view"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

var errOtherFile = &record.Error{Errno: linux.EDEADLK, Text: "the name leads to another file than it did"}

// occupant returns what has a name, or zero if nothing does.
func (b *batch) occupant(e entry) (record.Attr, error) {
	a, err := b.Tree.Restat(e.dir.fd, e.name)
	if errors.Is(err, unix.ENOENT) {
		return record.Attr{}, nil
	}
	return a, err
}

// inspect is occupant right before a step changes the name. It also returns the
// batch's subject for that file, if it has one, and hushes the events of both.
func (r *round) inspect(e entry) (record.Attr, *subject, error) {
	r.hushEntry(e)
	a, err := r.occupant(e)
	r.touched[e] = a.ID
	s := r.subjects[a.ID]
	if s != nil {
		r.hush.Add(s.key())
		s.check(&a)
	}
	return a, s, err
}

func (r *round) hushEntry(e entry) { r.hush.Add(e.dir.key(), e.key()) }

// hushFile hushes the events about a file, under the names that it is known to have.
func (r *round) hushFile(s *subject) {
	r.hush.Add(s.key())
	for _, e := range s.homes {
		r.hush.Add(e.key())
		r.touched[e] = s.attr.ID
		if host.SameVolume(e.dir.attr.ID, s.attr.ID) {
			r.dirty.Near(e.dir.fd)
		}
	}
}

// changed notes that a step has changed the entries of folders.
func (r *round) changed(entries ...entry) {
	fds := make([]host.FD, len(entries))
	for i, e := range entries {
		fds[i] = e.dir.fd
		r.Leases.Did(lease.Renamed, e.key())
	}
	r.dirty.Near(fds[0])
	r.dirty.Changed(fds...)
}

func (r *round) link(t *task) error {
	f, e := r.operands[t.File], r.entriesOf(t.Step)[0]
	r.hushFile(f.subject)
	if _, _, err := r.inspect(e); err != nil {
		return err
	}
	r.observe(f.subject)
	if f.gone {
		return unix.ENOENT
	}
	if err := r.syncAmendments(); err != nil {
		return err
	}
	r.s.holder.GrantAttr(f.fd, &f.attr, f.path) // so that it is not told of its own link as of anyone's
	if err := r.MakeRoom(func() error { return f.fd.Link(e.dir.fd, e.name) }); err != nil {
		return err
	}
	r.changed(e)
	r.linked(f.fd)
	r.touched[e] = f.attr.ID
	f.arrive(e)
	r.carryIndexed(f.subject, false)
	r.Leases.Linked(f.attr.ID, r.s.holder)
	return nil
}

// linked notes that a file's count of links has grown, which some file systems keep apart from the folder.
func (r *round) linked(fd host.FD) {
	if !r.dirty.Ordered() {
		r.dirty.Changed(fd)
	}
}

// carryIndexed is carry, and tells the index.
func (r *round) carryIndexed(s *subject, newMTime bool) {
	before, upsets := s.attr.Stamp(), s.upsets
	r.carry(s, newMTime)
	if s.attr.Mode.IsRegular() && s.upsets == upsets && !s.made {
		r.Indexer.Carry(before, &s.attr, s.path, nil)
	}
}

func (r *round) remove(t *task) error {
	f, e := r.operands[t.File], r.entriesOf(t.Step)[0]
	a, there, err := r.inspect(e)
	switch {
	case err != nil:
		return err
	case a.ID == record.ID{}:
		return unix.ENOENT
	case t.Exact && there != f.subject:
		return errOtherFile
	case t.Exact && f.unexpected && !a.Mode.IsDir():
		return errChanged
	}
	if err := r.syncAmendments(); err != nil {
		return err
	}
	if err := r.Remove(e.core(), t.IsDir); err != nil {
		r.carry(there, false) // a link to the trash may have come and gone
		return err
	}
	r.changed(e)
	r.touched[e] = record.ID{}
	r.displaced(there, e)
	if there != f.subject {
		r.note(record.Outcome{Step: t.index, Astray: true})
	}
	return nil
}

// displaced notes that a file has lost a name. s may be nil.
func (r *round) displaced(s *subject, e entry) {
	if s == nil {
		return
	}
	s.leave(e)
	s.gone = s.attr.Mode.IsDir() || s.attr.NLink <= 1
	if s.attr.Mode.IsDir() {
		r.hush.Removed(s.attr.ID)
	} else if !s.gone {
		s.lostName = true
		r.carry(s, false)
	}
}

func (r *round) rename(t *task) error {
	f, entries := r.operands[t.File], r.entriesOf(t.Step)
	from, to := entries[0], entries[1]
	moved, mover, err := r.inspect(from)
	switch {
	case err != nil:
		return err
	case moved.ID == record.ID{}:
		return unix.ENOENT
	case t.Exact && mover != f.subject:
		return errOtherFile
	}
	replaced, loser, err := r.inspect(to)
	if err != nil {
		return err
	}
	victim := r.operands[t.Victim]
	isStranger := replaced.ID != record.ID{} && (victim == nil || victim.subject != loser)
	outcome := record.Outcome{Step: t.index, Astray: mover != f.subject || isStranger}
	isAltered := !isStranger && loser != nil && victim.unexpected && !t.Exchange && !replaced.Mode.IsDir()
	switch {
	case t.Yield && victim != nil && replaced.ID == record.ID{}:
		return errVictimGone
	case !isStranger && !isAltered || replaced.ID == moved.ID || t.NoReplace:
	case t.Yield && !t.Exchange && moved.Mode.IsRegular() && replaced.Mode.IsRegular():
		if settled, err := r.yield(t, mover, from, to); settled || err != nil {
			return err
		}
	default:
		outcome.Conflict, err = r.spare(t, to, &moved, &replaced)
		if err != nil {
			return err
		}
	}
	if outcome.Conflict != "" {
		r.note(outcome)
		r.amended = true
	}
	if err := r.syncAmendments(); err != nil {
		return err
	}
	err = r.Rename(from.core(), to.core(), renameFlags(t.Step))
	if err != nil {
		r.carry(loser, false) // a link to the trash may have come and gone
		if t.Exact && isStranger && errors.Is(err, unix.ENOTEMPTY) {
			return unix.EEXIST
		}
		return err
	}
	if outcome.Astray {
		r.note(outcome)
	}
	if replaced.ID != moved.ID {
		r.moved(t, mover, loser, &moved, &replaced)
	}
	return nil
}

func renameFlags(s *record.Step) (flags uint) {
	if s.NoReplace {
		flags |= unix.RENAME_NOREPLACE
	}
	if s.Exchange {
		flags |= unix.RENAME_EXCHANGE
	}
	return flags
}

// spare deals with an occupant of a rename's new name that the client does not
// expect. It keeps it as a conflict, refuses the step, or lets it go.
func (r *round) spare(t *task, to entry, moved, replaced *record.Attr) (conflict string, err error) {
	if t.Guard && !t.Exchange && replaced.Mode.IsRegular() && !moved.Mode.IsDir() {
		conflict, err = r.keepLoser(to)
		if !errors.Is(err, unix.EACCES) { // if it is, no client could have fetched it
			return conflict, err
		}
	}
	// The kernel refuses to replace a folder that is not empty.
	if t.Exact && (t.Exchange || !replaced.Mode.IsDir() || !moved.Mode.IsDir()) {
		return "", unix.EEXIST
	}
	return "", nil
}

// keepLoser keeps the regular file that has a name as a conflict, unless it is empty.
func (r *round) keepLoser(e entry) (conflict string, err error) {
	fd, a, err := r.findEntry(e)
	if err != nil { // it has gone, or the rename will say what is wrong
		return "", nil
	}
	h := hold(r.Core, fd, &a, false)
	defer h.release()
	if !h.readable {
		return "", unix.EACCES
	}
	err = h.view.Hold(func(view.Version) error {
		size, space, err := h.fd.Usage()
		if err == nil && size > 0 {
			conflict, err = r.keepConflict(e.core().Path, min(size, space), func(fd host.FD) error { return fd.CopyFrom(h.fd, size) })
		}
		return err
	})
	return conflict, err
}

// moved brings the batch up to date with a rename. mover and loser may be nil.
func (r *round) moved(t *task, mover, loser *subject, moved, replaced *record.Attr) {
	entries := r.entriesOf(t.Step)
	from, to := entries[0], entries[1]
	r.changed(from, to)
	r.touched[from] = record.ID{}
	r.touched[to] = moved.ID
	folders := map[string]string{}
	if moved.Mode.IsDir() {
		folders[from.core().Path] = to.core().Path
	}
	if t.Exchange && replaced.Mode.IsDir() {
		folders[to.core().Path] = from.core().Path
	}
	if len(folders) > 0 {
		r.folderMoved(folders)
	}
	if mover != nil {
		mover.leave(from)
		mover.arrive(to)
		r.carry(mover, false)
	}
	if !t.Exchange {
		r.displaced(loser, to)
		return
	}
	r.touched[from] = replaced.ID
	if loser != nil {
		loser.leave(to)
		loser.arrive(from)
		r.carry(loser, false)
	}
}

// alter makes a StepSetAttr or a StepSetXattr.
func (r *round) alter(t *task) error {
	f := r.operands[t.File]
	if err := r.syncAmendments(); err != nil {
		return err
	}
	r.hushFile(f.subject)
	r.observe(f.subject)
	before := f.attr
	err := r.MakeRoom(func() error { return r.setAttributes(t.Step, f.fd, f.attr.Mode) })
	r.Touched(f.fd, r.s.holder)
	r.carryIndexed(f.subject, t.Set.HasMTime)
	if f.attr.Mode.IsDir() {
		r.dirty.Near(f.fd)
	}
	if f.attr.CTime != before.CTime {
		r.dirty.Changed(f.fd)
	} else if err == nil {
		r.dirty.MayHaveChanged(f.fd)
	}
	return err
}

func (r *round) setAttributes(s *record.Step, fd host.FD, mode p9.FileMode) error {
	switch {
	case s.Kind == record.StepSetAttr:
		return r.Tree.Set(fd, mode, s.Set)
	case s.Remove:
		return fd.RemoveXattr(s.Xattr.Name)
	}
	flags := 0
	if s.Create {
		flags |= unix.XATTR_CREATE
	}
	if s.Replace {
		flags |= unix.XATTR_REPLACE
	}
	return r.Tree.SetXattr(fd, s.Xattr.Name, s.Xattr.Value, flags)
}

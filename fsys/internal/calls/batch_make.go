//go:build linux

package calls

import (
	"errors"
	"slices"

	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/fsys/internal/journal"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

func (r *round) specOf(s *record.Step) host.Spec {
	return host.Spec{Mode: s.Mode, Target: s.Target, RDev: s.RDev, Owner: s.Set, Final: r.single == nil}
}

// timesOf returns the part of a StepMake's Set that making the file does not apply.
func timesOf(set record.Set) record.Set {
	return record.Set{HasATime: set.HasATime, HasMTime: set.HasMTime, Now: set.Now, ATime: set.ATime, MTime: set.MTime}
}

// prepareMake stages a regular file: makes it without a name, in the nearest folder that exists.
func (r *round) prepareMake(t *task, step *journal.Step) error {
	f := r.operands[t.File]
	near := r.anchor(r.operands[t.Dir].subject)
	described := &r.plan.Files[t.File-1]
	described.Type = t.Mode.FileType()
	step.Set.HasMode = !t.Mode.IsSymlink()
	step.Set.Mode = t.Mode.Permissions()
	if t.Mode.IsDir() {
		inherited := record.Set{HasMode: true, Mode: t.Mode | near.attr.Mode, HasGID: t.Set.HasGID, GID: t.Set.GID}
		isThere := r.plan.Names[step.Name].Was != record.ID{}
		r.closed = r.altersGroup(near, inherited) || t.Adopt && isThere
	}
	if t.Mode.IsRegular() {
		err := r.stage(t, near)
		if errors.Is(err, errors.ErrUnsupported) { // then it is made empty, and written like any other
			step.Bare = t.Whole
			r.closed = true
		} else if err != nil {
			return err
		}
	}
	if t.staged != host.None {
		a, err := r.Tree.Stat(t.staged)
		if err != nil {
			return err
		}
		*described = journal.File{ID: a.ID, Named: true, Size: a.Size, MTime: a.MTime}
		step.Set = record.Set{}
	}
	r.makers[f.subject] = t
	r.anchors[f.subject] = near
	return nil
}

// stage also gives the file the contents of the next step, if that writes it.
func (r *round) stage(t *task, dir *subject) error {
	var next *task
	if i := t.index + 1; i < r.limit && r.request.Steps[i].Kind == record.StepWrite && r.request.Steps[i].File == t.File {
		next = &task{Step: &r.request.Steps[i], index: i}
	}
	err := r.stageWith(t, dir, next)
	if err != nil && next != nil && !t.Whole { // the write will fail by itself
		err = r.stageWith(t, dir, nil)
	}
	if err != nil && t.Whole && !errors.Is(err, errors.ErrUnsupported) {
		t.err = err
	}
	return err
}

func (r *round) stageWith(t *task, dir *subject, write *task) error {
	if write != nil {
		if err := r.checkWrite(write.Step); err != nil {
			return err
		}
	}
	return r.MakeRoom(func() error {
		fd, err := r.Tree.MakeUnnamed(dir.fd, r.specOf(t.Step), func(alias string) { r.hushAlias(entry{dir, alias}) })
		if err != nil {
			return err
		}
		if write == nil {
			r.setOrWarn(fd, t.Mode, timesOf(t.Set), t.Name)
			t.staged = fd
			return nil
		}
		content := r.content(write, 0)
		if err := content.WriteTo(fd, host.None); err != nil {
			fd.Close()
			return err
		}
		set := write.Set
		if !set.HasATime && t.Set.HasATime && set.Now == t.Set.Now {
			set.HasATime = true
			set.ATime = t.Set.ATime
		}
		r.setOrWarn(fd, t.Mode, set, t.Name)
		t.staged = fd
		t.contents = write
		return nil
	})
}

// hushAlias keeps the events of a staged file from all holders, until the round ends.
func (r *round) hushAlias(e entry) {
	end := r.Leases.Unnamed(e.key())
	r.closers = append(r.closers, func() {
		end(func() bool {
			_, err := r.Tree.StatAt(e.dir.fd, e.name)
			return err == nil
		})
	})
}

// setOrWarn sets the attributes that ride on another change. They must not cost
// the data, so a refusal is logged, and the reply shows what holds.
func (r *round) setOrWarn(fd host.FD, mode p9.FileMode, set record.Set, name string) {
	if err := r.Tree.Set(fd, mode, set); err != nil {
		r.Log.Warn("committed a file without its new attributes", "name", name, "err", err)
	}
}

func (r *round) make(t *task) error {
	f, e := r.operands[t.File], r.entriesOf(t.Step)[0]
	if r.amended && !t.Adopt { // a run of steps that fail shares one sync
		if a, _ := r.occupant(e); a.ID != (record.ID{}) {
			return unix.EEXIST
		}
	}
	if err := r.syncAmendments(); err != nil {
		return err
	}
	r.hushEntry(e)
	var fd host.FD
	err := r.MakeRoom(func() (err error) {
		fd, err = r.create(t, e)
		return err
	})
	if errors.Is(err, unix.EEXIST) && t.Adopt && t.Mode.IsDir() {
		return r.adopt(t, e)
	} else if err != nil {
		return err
	}
	a, _ := r.Tree.Stat(fd) // it cannot fail on a file that is held
	r.settleIn(f, r.holdMade(t, fd, &a), &a, e)
	r.changed(e)
	switch {
	case t.staged != host.None:
		r.linked(t.staged)
	case t.Mode.IsDir() || t.Mode.IsRegular() || r.dirty.Ordered() && t.Set != record.Set{}:
		r.dirty.Changed(f.fd)
	}
	if t.Mode.IsDir() {
		_, listing, err := r.page(f.folder(), 0, 0, 1, true)
		f.unlisted = err != nil || len(listing.Entries) > 0 || listing.Next != 0
	}
	if t.contents != nil {
		f.written = true
		r.server.Commits.Add(1)
		r.Indexer.Changed(f.path)
	}
	return nil
}

// create gives a new file its name, and holds it.
func (r *round) create(t *task, e entry) (host.FD, error) {
	if t.staged == host.None {
		fd, err := r.Tree.Make(e.dir.fd, e.name, r.specOf(t.Step))
		if err == nil {
			r.setOrWarn(fd, t.Mode, timesOf(t.Set), e.name)
		}
		return fd, err
	}
	r.Editions.Wrote(t.staged, &record.Attr{}, e.core().Path) // a file that had its number may have been saved in this second
	if err := t.staged.Link(e.dir.fd, e.name); err != nil {
		return host.None, err
	}
	// What is done through a descriptor that never had a name raises no event in any folder.
	fd, _, err := r.Tree.Find(e.dir.fd, e.name, r.plan.Files[t.File-1].ID)
	if err != nil {
		return t.staged.Hold()
	}
	return fd, nil
}

// holdMade takes over fd, and pins the file if the step asks for that.
func (r *round) holdMade(t *task, fd host.FD, a *record.Attr) *held {
	if t.Pin == 0 {
		return r.holdFor(fd, a, false)
	}
	h := hold(r.Core, fd, a, t.Mode.IsRegular() && t.staged == host.None)
	if !h.readable && t.staged != host.None { // its maker may read it, whatever its mode
		if open, err := t.staged.Dup(); err == nil {
			h.release()
			h = hold(r.Core, open, a, true)
		}
	}
	_ = r.s.pins.put(t.Pin, h) // the file is made, and its path will do
	return h
}

// settleIn binds a slot to the file that its step has made. It takes over h.
func (r *round) settleIn(f *operand, h *held, a *record.Attr, e entry) {
	r.holds = append(r.holds, h)
	f.held = h
	if known := r.subjects[a.ID]; known != nil {
		f.subject = known
		known.operands = append(known.operands, f)
		if known.slot == 0 {
			known.slot = record.Slot(slices.Index(r.operands, f))
		}
	} else {
		f.fd = h.fd
		f.attr = *a
		r.subjects[a.ID] = f.subject
	}
	f.arrive(e)
	r.touched[e] = a.ID
	r.hush.Add(f.key())
}

// adopt takes the folder that has a name for the one that a step was to make. The
// steps after it were planned for an empty folder, so it ends the round.
func (r *round) adopt(t *task, e entry) error {
	fd, a, err := r.findEntry(e)
	if err != nil || !a.Mode.IsDir() {
		fd.Close()
		return unix.EEXIST
	}
	r.settleIn(r.operands[t.File], r.holdFor(fd, &a, false), &a, e)
	r.note(record.Outcome{Step: t.index, Astray: true})
	r.closed = true
	return nil
}

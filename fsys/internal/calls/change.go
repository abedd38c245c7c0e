//go:build linux

package calls

// Changes to names and attributes. Each takes effect once: a note is made
// before the system call and another after it, and if a restart finds only the
// first, the file system shows whether the call was made.

import (
	"errors"

	"github.com/cespare/xxhash/v2"
	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/attic"
	"github.com/lbfs9p/lbfs/fsys/internal/core"
	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/fsys/internal/lease"
	"github.com/lbfs9p/lbfs/fsys/internal/once"
	"github.com/lbfs9p/lbfs/fsys/internal/view"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A slot is a name that a change is about.
type slot struct {
	folder
	name string
	was  record.Attr // what had the name before the change; zero if nothing
}

func (c *call) slot(dir record.Ref, name string) (*slot, error) {
	if err := host.CheckName(name); err != nil {
		return nil, err
	}
	d, err := c.folder(dir)
	if err != nil {
		return nil, err
	}
	was, err := c.Tree.StatAt(d.fd, name)
	if err != nil && !errors.Is(err, unix.ENOENT) {
		d.fd.Close()
		return nil, err
	}
	return &slot{d, name, was}, nil
}

func (s *slot) taken() bool { return s.was.ID != record.ID{} }

// keys are what the client knows to be changing when it changes the slot.
func (s *slot) keys() []lease.Key {
	return []lease.Key{{Ino: s.id.Ino}, {Ino: s.id.Ino, Name: s.name}}
}

// doOnce runs act, which is about the file id, unless it has taken effect
// already. happened says whether things look as act would leave them.
func (c *call) doOnce(keys []lease.Key, id record.ID, happened bool, act func(*once.Outcome) error) error {
	if c.turn.Phase == once.Begun && happened {
		c.turn.Note(once.Outcome{Phase: once.Done})
	}
	if c.turn.Phase == once.Done {
		return nil
	}
	c.turn.Note(once.Outcome{Phase: once.Begun, File: once.MarkOf(id)})
	outcome := once.Outcome{Phase: once.Done}
	err := c.s.holder.Quietly(keys, func() error { return act(&outcome) })
	if err != nil {
		outcome = once.Outcome{}
	}
	c.turn.Note(outcome)
	return err
}

// report makes the change to a slot durable, and says how the slot now stands.
func (c *call) report(s *slot, reply *record.Changed) (*record.Attr, error) {
	dir, file, err := c.look(s.folder, s.name)
	if len(reply.Dirs) == 0 || reply.Dirs[0].ID != dir.ID {
		reply.Dirs = append(reply.Dirs, dir)
		err = errors.Join(err, s.fd.SyncDir())
	}
	return file, err
}

// carried returns the state whose contents a file still has, or zero.
func (c *call) carried(now *record.Attr) record.Stamp {
	if now == nil || now.Stamp() != c.turn.After {
		return 0
	}
	return c.turn.Before
}

// carry notes that a change left the contents of fd's file as they were before.
func (c *call) carry(o *once.Outcome, before record.Attr, fd host.FD, at string, newMTime bool) {
	now, err := c.Tree.Stat(fd)
	o.Before = before.Stamp()
	if newMTime {
		before.MTime = now.MTime
	}
	if err == nil && core.SameContents(&before, &now) {
		o.After = now.Stamp()
		c.Indexer.Carry(o.Before, &now, at, host.None, nil)
	}
}

// carryStamp notes both stamps of a file that lost or changed a name, if its contents are as they were.
func carryStamp(o *once.Outcome, before, now *record.Attr) {
	if core.SameContents(before, now) {
		o.Before, o.After = before.Stamp(), now.Stamp()
	}
}

func (c *call) make(r *record.Make) error {
	s, err := c.slot(r.Dir, r.Name)
	if err != nil {
		return err
	}
	defer s.fd.Close()
	if s.taken() && c.turn.Phase == once.Unseen {
		return unix.EEXIST
	}
	err = c.doOnce(s.keys(), record.ID{}, s.taken(), func(*once.Outcome) error {
		fd, err := c.Tree.Make(s.fd, r.Name, host.Spec{Mode: r.Mode, Target: r.Target, RDev: r.RDev, Owner: r.Owner})
		if err != nil {
			return err
		}
		a, _ := c.Tree.Stat(fd)
		h := hold(c.Core, fd, &a, r.Mode.IsRegular())
		defer h.release()
		_ = c.s.pins.put(r.Pin, h) // the file is made, and its path will do
		return nil
	})
	if err == nil {
		r.Reply.File, err = c.report(s, &r.Reply)
	}
	return err
}

func (c *call) link(r *record.Link) error {
	s, err := c.slot(r.Dir, r.Name)
	if err != nil {
		return err
	}
	defer s.fd.Close()
	if c.turn.Phase != once.Done {
		if s.taken() && c.turn.Phase == once.Unseen {
			return unix.EEXIST
		}
		h, err := c.file(&r.File)
		if err != nil {
			return err
		}
		defer h.release()
		err = c.doOnce(append(s.keys(), lease.Key{Ino: h.id.Ino}), h.id, s.was.ID == h.id, func(o *once.Outcome) error {
			before, _ := c.Tree.Stat(h.fd)
			err := h.fd.Link(s.fd, r.Name)
			c.carry(o, before, h.fd, s.entry(r.Name).Path, false)
			return err
		})
		if err != nil {
			return err
		}
		c.Leases.Linked(h.id, c.s.holder)
	}
	r.Reply.File, err = c.report(s, &r.Reply)
	r.Reply.Before = c.carried(r.Reply.File)
	return err
}

func (c *call) remove(r *record.Remove) error {
	s, err := c.slot(r.Dir, r.Name)
	if err != nil {
		return err
	}
	defer s.fd.Close()
	if !s.taken() && c.turn.Phase == once.Unseen {
		return unix.ENOENT
	}
	keys, survivor := s.keys(), host.None
	if r.Linked == s.was.ID && s.was.Mode.IsRegular() && s.was.NLink > 1 {
		survivor, _, _ = c.Tree.Find(s.fd, r.Name, r.Linked) // None on failure
		defer survivor.Close()
		keys = append(keys, lease.Key{Ino: r.Linked.Ino})
	}
	err = c.doOnce(keys, s.was.ID, once.MarkOf(s.was.ID) != c.turn.File, func(o *once.Outcome) error {
		err := c.Remove(s.entry(r.Name), r.IsDir)
		if survivor != host.None {
			if now, err := c.Tree.Stat(survivor); err == nil {
				carryStamp(o, &s.was, &now)
			}
		}
		return err
	})
	if err != nil {
		return err
	}
	if survivor != host.None {
		if now, err := c.attr(survivor); err == nil {
			r.Reply.Old, r.Reply.Before = &now, c.carried(&now)
		}
	}
	r.Reply.File, err = c.report(s, &r.Reply)
	return err
}

func (c *call) rename(r *record.Rename) error {
	from, err := c.slot(r.Dir, r.Name)
	if err != nil {
		return err
	}
	defer from.fd.Close()
	to, err := c.slot(r.NewDir, r.NewName)
	if err != nil {
		return err
	}
	defer to.fd.Close()
	if !from.taken() && c.turn.Phase == once.Unseen {
		return unix.ENOENT
	}
	var flags uint
	if r.NoReplace {
		flags |= unix.RENAME_NOREPLACE
	}
	if r.Exchange {
		flags |= unix.RENAME_EXCHANGE
	}
	keys := append(append(from.keys(), to.keys()...), lease.Key{Ino: from.was.ID.Ino})
	err = c.doOnce(keys, from.was.ID, once.MarkOf(from.was.ID) != c.turn.File, func(o *once.Outcome) error {
		if r.Guard && flags == 0 && !from.was.Mode.IsDir() {
			// Of two clients that save at once, the second must see the file of the first.
			guard := &c.server.guards[(to.id.Ino^xxhash.Sum64String(to.name))%uint64(len(c.server.guards))]
			guard.Lock()
			defer guard.Unlock()
			if err := c.keepLoser(o, to, r.Seen, from.was.ID); err != nil {
				return err
			}
		}
		if err := c.Rename(from.entry(r.Name), to.entry(r.NewName), flags); err != nil {
			return err
		}
		if now, err := c.Tree.StatAt(to.fd, r.NewName); err == nil {
			carryStamp(o, &from.was, &now)
		}
		return nil
	})
	if err == nil {
		r.Reply.Old, err = c.report(from, &r.Reply)
	}
	if err == nil {
		r.Reply.File, err = c.report(to, &r.Reply)
	}
	r.Reply.Before, r.Reply.Conflict = c.carried(r.Reply.File), attic.ConflictID(c.turn.Conflict).String()
	return err
}

// keepLoser keeps the file that winner is about to replace as a conflict, unless it is in the state seen.
func (c *call) keepLoser(o *once.Outcome, s *slot, seen record.Stamp, winner record.ID) error {
	fd, a, err := c.Tree.Find(s.fd, s.name, record.ID{})
	if err != nil { // there is none, or the rename will say what is wrong
		return nil
	}
	h := hold(c.Core, fd, &a, false)
	defer h.release()
	if !h.readable || a.ID == winner { // no client could have fetched it, or nothing is lost
		return nil
	}
	return h.view.Hold(func(view.Version) error {
		a, err := c.Tree.Stat(h.fd)
		if err != nil || a.Size == 0 || a.Stamp() == seen {
			return err
		}
		id, err := c.keepConflict(s.entry(s.name).Path, func(fd host.FD) error { return fd.CopyFrom(h.fd, a.Size) })
		o.Conflict = uint64(id)
		return err
	})
}

func (c *call) setAttr(r *record.SetAttr) error {
	return c.alter(&r.File, &r.Reply, r.Set.HasMTime, func(fd host.FD, mode p9.FileMode) error { return c.Tree.Set(fd, mode, r.Set) })
}

func (c *call) setXattr(r *record.SetXattr) error {
	flags := 0
	if r.Create {
		flags |= unix.XATTR_CREATE
	}
	if r.Replace {
		flags |= unix.XATTR_REPLACE
	}
	repeated := c.turn.Phase == once.Begun
	return c.alter(&r.File, &r.Reply, false, func(fd host.FD, _ p9.FileMode) (err error) {
		if r.Remove {
			err = fd.RemoveXattr(r.Name)
		} else {
			err = c.Tree.SetXattr(fd, r.Name, r.Value, flags)
		}
		if repeated && (errors.Is(err, unix.EEXIST) || r.Remove && errors.Is(err, unix.ENODATA)) {
			return nil
		}
		return err
	})
}

// alter changes a file, but not its contents.
func (c *call) alter(ref *record.Ref, reply *record.Changed, newMTime bool, act func(host.FD, p9.FileMode) error) error {
	h, err := c.file(ref)
	if err != nil {
		return err
	}
	defer h.release()
	err = c.doOnce(c.keysOf(h, ref.Path), h.id, false, func(o *once.Outcome) error {
		before, err := c.Tree.Stat(h.fd)
		if err == nil {
			err = act(h.fd, before.Mode)
		}
		c.Touched(h.fd, c.s.holder)
		c.carry(o, before, h.fd, c.pathOf(h, ref.Path), newMTime)
		return err
	})
	if err == nil {
		reply.File = c.review(h, ref.Path)
		reply.Before = c.carried(reply.File)
	}
	return err
}

// keysOf returns what the client knows to be changing when it changes the file at a path.
func (c *call) keysOf(h *held, at string) []lease.Key {
	keys := []lease.Key{{Ino: h.id.Ino}}
	if c.s.holder == nil || at == "" {
		return keys
	}
	dir, name := host.Split(at)
	if s, err := c.slot(record.Ref{Path: dir}, name); err == nil {
		if s.fd.Close(); s.was.ID == h.id {
			keys = append(keys, lease.Key{Ino: s.id.Ino, Name: name})
		}
	}
	return keys
}

// review returns a file's attributes after a change, leased if it is still at its path.
func (c *call) review(h *held, at string) *record.Attr {
	dir, name := host.Split(at)
	if c.s.holder != nil {
		if d, err := c.folder(record.Ref{Path: dir}); err == nil {
			defer d.fd.Close()
			self, file, err := c.look(d, name)
			if name == "" {
				file = &self
			}
			if err == nil && file != nil && file.ID == h.id {
				return file
			}
		}
	}
	if a, err := c.attr(h.fd); err == nil {
		return &a
	}
	return nil
}

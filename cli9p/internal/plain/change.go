package plain

import (
	"context"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// slot reaches the folder in which a name is to change.
func (r *Remote) slot(ctx context.Context, dir record.Ref, name string) (node, error) {
	if err := checkName(name); err != nil {
		return node{}, err
	}
	return r.folder(ctx, dir)
}

// report adds a folder to a reply, and returns what is now under one of its names.
func (r *Remote) report(ctx context.Context, dir node, name string, reply *record.Changed) (*record.Attr, error) {
	if len(reply.Dirs) == 0 || reply.Dirs[0].ID != dir.ID {
		a, err := r.attr(ctx, dir.fid)
		if err != nil {
			return nil, err
		}
		reply.Dirs = append(reply.Dirs, a)
	}
	return r.entry(ctx, dir.fid, name)
}

// carried returns the state before, if now seems to have the same contents.
func carried(before, now *record.Attr) record.Stamp {
	if before == nil || now == nil || now.ID != before.ID || now.Size != before.Size || now.MTime != before.MTime {
		return 0
	}
	return before.Stamp()
}

func (r *Remote) make(ctx context.Context, m *record.Make) error {
	dir, err := r.slot(ctx, m.Dir, m.Name)
	if err != nil {
		return err
	}
	defer r.free(dir.fid)
	opened := lbfsproto.NoFid
	switch m.Mode.FileType() {
	case p9.ModeRegular:
		opened, err = r.create(ctx, dir.fid, m.Name, m.Mode)
	case p9.ModeDirectory:
		err = r.send(ctx, &lbfsproto.Tmkdir{Fid: dir.fid, Name: m.Name, Mode: m.Mode.Permissions(), GID: r.gid})
	case p9.ModeSymlink:
		err = r.send(ctx, &lbfsproto.Tsymlink{Fid: dir.fid, Name: m.Name, Target: m.Target, GID: r.gid})
	default: // RDev is a Linux dev_t
		major, minor := uint32(m.RDev>>8&0xfff|m.RDev>>32&^0xfff), uint32(m.RDev&0xff|m.RDev>>12&0xffffff00)
		err = r.send(ctx, &lbfsproto.Tmknod{Fid: dir.fid, Name: m.Name, Mode: m.Mode, Major: major, Minor: minor, GID: r.gid})
	}
	if err != nil {
		return err
	}
	n, err := r.reach(ctx, dir.fid, m.Name)
	if err == nil {
		f := newFile(n, opened)
		defer r.release(f)
		r.pin(m.Pin, f)
		err = r.adjust(ctx, n, m)
	} else {
		r.free(opened)
	}
	if err = optional(err); err == nil { // the file is made, whatever has become of it
		m.Reply = record.Changed{}
		m.Reply.File, err = r.report(ctx, dir, m.Name, &m.Reply)
	}
	return err
}

// adjust gives a new file its owner, and the permissions that the server's umask took.
func (r *Remote) adjust(ctx context.Context, n node, m *record.Make) error {
	if n.Mode.IsSymlink() { // diod would follow it
		return nil
	}
	err := r.set(ctx, n.fid, record.Set{
		HasUID: m.Owner.HasUID && m.Owner.UID != n.UID, UID: m.Owner.UID,
		HasGID: m.Owner.HasGID && m.Owner.GID != n.GID, GID: m.Owner.GID,
	})
	if err = optional(err); err == nil && m.Mode&0o777&^n.Mode != 0 {
		err = r.set(ctx, n.fid, record.Set{HasMode: true, Mode: n.Mode | m.Mode&0o777})
	}
	return err
}

func (r *Remote) link(ctx context.Context, l *record.Link) error {
	dir, err := r.slot(ctx, l.Dir, l.Name)
	if err != nil {
		return err
	}
	defer r.free(dir.fid)
	n, err := r.resolve(ctx, l.File)
	if err != nil {
		return err
	}
	defer r.free(n.fid)
	if err := r.send(ctx, &lbfsproto.Tlink{Dir: dir.fid, Fid: n.fid, Name: l.Name}); err != nil {
		return err
	}
	l.Reply = record.Changed{}
	l.Reply.File, err = r.report(ctx, dir, l.Name, &l.Reply)
	l.Reply.Before = carried(&n.Attr, l.Reply.File)
	return err
}

func (r *Remote) remove(ctx context.Context, m *record.Remove) error {
	dir, err := r.slot(ctx, m.Dir, m.Name)
	if err != nil {
		return err
	}
	defer r.free(dir.fid)
	if err := r.unlink(ctx, dir.fid, m.Name, m.IsDir); err != nil {
		return err
	}
	m.Reply = record.Changed{}
	m.Reply.File, err = r.report(ctx, dir, m.Name, &m.Reply)
	return err
}

func (r *Remote) unlink(ctx context.Context, dir lbfsproto.Fid, name string, isDir bool) error {
	if !r.noUnlinkat.Load() {
		t := &lbfsproto.Tunlinkat{Fid: dir, Name: name}
		if isDir {
			t.Flags = atRemoveDir
		}
		if err := r.send(ctx, t); !unsupported(err) {
			return err
		}
		r.noUnlinkat.Store(true)
	}
	n, err := r.reach(ctx, dir, name)
	if err != nil {
		return err
	}
	defer r.free(n.fid)
	if isDir && !n.Mode.IsDir() {
		return linux.ENOTDIR
	} else if !isDir && n.Mode.IsDir() {
		return linux.EISDIR
	}
	return r.send(ctx, &lbfsproto.Tremove{Fid: n.fid})
}

func (r *Remote) rename(ctx context.Context, m *record.Rename) error {
	if m.Exchange { // the errno of renameat2, on which programs fall back
		return &record.Error{Errno: linux.EINVAL, Text: "a plain 9P server cannot exchange two names"}
	}
	from, err := r.slot(ctx, m.Dir, m.Name)
	if err != nil {
		return err
	}
	defer r.free(from.fid)
	to, err := r.slot(ctx, m.NewDir, m.NewName)
	if err != nil {
		return err
	}
	defer r.free(to.fid)
	was, err := r.entry(ctx, from.fid, m.Name)
	if err != nil {
		return err
	} else if was == nil {
		return linux.ENOENT
	}
	if m.NoReplace {
		if there, err := r.entry(ctx, to.fid, m.NewName); err != nil {
			return err
		} else if there != nil {
			return linux.EEXIST
		}
	}
	if err := r.move(ctx, from.fid, m.Name, to.fid, m.NewName); err != nil {
		return err
	}
	m.Reply = record.Changed{}
	if m.Reply.Old, err = r.report(ctx, from, m.Name, &m.Reply); err == nil {
		m.Reply.File, err = r.report(ctx, to, m.NewName, &m.Reply)
	}
	m.Reply.Before = carried(was, m.Reply.File)
	return err
}

func (r *Remote) move(ctx context.Context, dir lbfsproto.Fid, name string, newDir lbfsproto.Fid, newName string) error {
	if !r.noRenameat.Load() {
		if err := r.send(ctx, &lbfsproto.Trenameat{OldDir: dir, OldName: name, NewDir: newDir, NewName: newName}); !unsupported(err) {
			return err
		}
		r.noRenameat.Store(true)
	}
	fid, err := r.walk(ctx, dir, name)
	if err != nil {
		return err
	}
	defer r.free(fid)
	return r.send(ctx, &lbfsproto.Trename{Fid: fid, Dir: newDir, Name: newName})
}

func (r *Remote) setAttr(ctx context.Context, s *record.SetAttr) error {
	return r.alter(ctx, s.File, &s.Reply, s.Set.HasMTime, func(n node) error {
		if n.Mode.IsSymlink() { // diod would change the file that it points to
			if s.Set.HasMode {
				return linux.EOPNOTSUPP
			}
			return nil
		}
		return r.set(ctx, n.fid, s.Set)
	})
}

// alter changes a file, but not its contents.
func (r *Remote) alter(ctx context.Context, ref record.Ref, reply *record.Changed, newMTime bool, act func(node) error) error {
	n, err := r.resolve(ctx, ref)
	if err != nil {
		return err
	}
	defer r.free(n.fid)
	if err := act(n); err != nil {
		return err
	}
	*reply = record.Changed{}
	now, err := r.attr(ctx, n.fid)
	if err == nil && now.ID == n.ID {
		reply.File = &now
		if now.Size == n.Size && (newMTime || now.MTime == n.MTime) {
			reply.Before = n.Stamp()
		}
	}
	return optional(err)
}

package srv

import (
	"errors"
	"io"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto"
)

// Linux's values.
const (
	atRemoveDir = 0x200

	dtUnknown = 0
	dtDir     = 4
	dtRegular = 8
	dtLink    = 10
	dtMax     = 14
)

func (r *request) readdir(t *lbfsproto.Treaddir) (lbfsproto.Message, error) {
	f, err := r.fid(t.Fid)
	if err != nil || !f.open {
		return nil, linux.EBADF
	}
	room := r.clamp(t.Count)
	if r.done, err = r.reserve(room); err != nil {
		return nil, err
	}
	entries, err := r.view(f.file).Readdir(t.Offset, uint32(room))
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err
	}
	reply := &lbfsproto.Rreaddir{Entries: make(p9.Dirents, 0, min(len(entries), room/lbfsproto.DirentSize("")))}
	for _, e := range entries {
		if room -= lbfsproto.DirentSize(e.Name); room < 0 {
			break
		}
		e.Type = direntType(e, f.tree.confined)
		reply.Entries = append(reply.Entries, e)
	}
	if len(entries) > 0 && len(reply.Entries) == 0 {
		return nil, linux.EINVAL // an empty reply would mean the end
	}
	return reply, nil
}

// direntType returns the DT_* value for an entry that has one or a QID type.
// Zero is both DT_UNKNOWN and the QID type of a regular file; it is taken for
// the second if the attacher is foreign, that is, written for p9.Server.
func direntType(e p9.Dirent, foreign bool) p9.QIDType {
	switch {
	case e.Type&p9.TypeDir != 0, e.Type == 0 && e.QID.Type&p9.TypeDir != 0:
		return dtDir
	case e.QID.Type&p9.TypeSymlink != 0: // as a DT_* value it would be a device
		return dtLink
	case e.Type > dtMax:
		return dtUnknown
	case e.Type == p9.TypeRegular && e.QID.Type == p9.TypeRegular && foreign:
		return dtRegular
	}
	return e.Type
}

func (r *request) mkdir(t *lbfsproto.Tmkdir) (lbfsproto.Message, error) {
	dir, err := r.folder(t.Fid, t.Name)
	if err != nil {
		return nil, err
	}
	qid, err := r.view(dir.file).Mkdir(t.Name, t.Mode.Permissions(), dir.tree.peer.UID, t.GID)
	return &lbfsproto.Rmkdir{QID: qid}, err
}

func (r *request) mknod(t *lbfsproto.Tmknod) (lbfsproto.Message, error) {
	dir, err := r.folder(t.Fid, t.Name)
	if err != nil {
		return nil, err
	}
	qid, err := r.view(dir.file).Mknod(t.Name, t.Mode, t.Major, t.Minor, dir.tree.peer.UID, t.GID)
	return &lbfsproto.Rmknod{QID: qid}, err
}

func (r *request) symlink(t *lbfsproto.Tsymlink) (lbfsproto.Message, error) {
	dir, err := r.folder(t.Fid, t.Name)
	if err != nil {
		return nil, err
	}
	qid, err := r.view(dir.file).Symlink(t.Target, t.Name, dir.tree.peer.UID, t.GID)
	return &lbfsproto.Rsymlink{QID: qid}, err
}

func (r *request) link(t *lbfsproto.Tlink) (lbfsproto.Message, error) {
	dir, err := r.folder(t.Dir, t.Name)
	if err != nil {
		return nil, err
	}
	f, err := r.writable(t.Fid)
	if err != nil {
		return nil, err
	}
	return &lbfsproto.Rlink{}, r.view(dir.file).Link(f.file, t.Name)
}

func (r *request) rename(t *lbfsproto.Trename) (lbfsproto.Message, error) {
	dir, err := r.folder(t.Dir, t.Name)
	if err != nil {
		return nil, err
	}
	f, err := r.writable(t.Fid)
	if err != nil {
		return nil, err
	}
	if f.trail == nil && f.tree.confined {
		return nil, linux.EBUSY
	}
	err = r.view(f.file).Rename(dir.file, t.Name)
	if lbfsproto.Errno(err) == linux.ENOSYS { // p9.Server never calls Rename
		var old p9.File
		if old, err = r.parent(f); err != nil {
			return nil, err
		}
		defer r.session.discard(old)
		if err = r.view(old).RenameAt(f.trail.name, dir.file, t.Name); err == nil {
			f.file.Renamed(dir.file, t.Name)
		}
	}
	if err == nil {
		f.tree, f.trail = dir.tree, dir.trail.follow(t.Name)
	}
	return &lbfsproto.Rrename{}, err
}

func (r *request) renameat(t *lbfsproto.Trenameat) (lbfsproto.Message, error) {
	from, err := r.folder(t.OldDir, t.OldName)
	if err != nil {
		return nil, err
	}
	to, err := r.folder(t.NewDir, t.NewName)
	if err != nil {
		return nil, err
	}
	return &lbfsproto.Rrenameat{}, r.view(from.file).RenameAt(t.OldName, to.file, t.NewName)
}

func (r *request) unlinkat(t *lbfsproto.Tunlinkat) (lbfsproto.Message, error) {
	dir, err := r.folder(t.Fid, t.Name)
	if err != nil {
		return nil, err
	}
	return &lbfsproto.Runlinkat{}, r.view(dir.file).UnlinkAt(t.Name, t.Flags)
}

// unlink removes the file of a Tremove.
func (r *request) unlink(f *fid) error {
	switch {
	case r.ctx.Err() != nil:
		return r.ctx.Err()
	case f.tree.readOnly:
		return linux.EROFS
	case f.trail == nil && f.tree.confined:
		return linux.EBUSY
	}
	if remover, ok := optional[Remover](r, f.file); ok {
		if err := remover.Remove(); lbfsproto.Errno(err) != linux.ENOSYS { // what templatefs gives
			return err
		}
	}
	dir, err := r.parent(f)
	if err != nil {
		return err
	}
	defer r.session.discard(dir)
	var flags uint32
	if f.isDir() {
		flags = atRemoveDir
	}
	return r.view(dir).UnlinkAt(r.session.nameOf(f), flags)
}

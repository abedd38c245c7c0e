//go:build linux

package fusefs

import (
	"slices"
	"strings"

	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/cli9p/internal/access"
	"github.com/lbfs9p/lbfs/cli9p/internal/tree"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

func (m idMap) toKernel(a record.Attr, out *fuse.Attr) {
	*out = fuse.Attr{
		Ino: a.ID.Ino, Size: uint64(a.Size), Blocks: uint64(a.Blocks), Blksize: 128 << 10,
		Mode: uint32(a.Mode), Nlink: a.NLink, Rdev: uint32(a.RDev),
		Owner: fuse.Owner{Uid: uint32(a.UID), Gid: uint32(a.GID)},
		Atime: uint64(a.ATime.Sec), Mtime: uint64(a.MTime.Sec), Ctime: uint64(a.CTime.Sec),
		Atimensec: a.ATime.Nsec, Mtimensec: a.MTime.Nsec, Ctimensec: a.CTime.Nsec,
	}
	m.show(out)
}

// GetAttr implements fuse.RawFileSystem.
func (m *Mount) GetAttr(cancel <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	ctx, ino := newRequest(cancel, in.Pid), m.inode(in.NodeId)
	defer ctx.finish()
	// Reads of what is cached go on while the server is away, and so must
	// unmounting and lbfs status, which look at the root.
	if m.tree.Connected() || in.Flags()&fuse.FUSE_GETATTR_FH == 0 && in.NodeId != fuse.FUSE_ROOT_ID {
		if _, err := ino.node.Attr(ctx); err != nil {
			return status(err)
		}
	}
	if m.followTail(ino, in.Pid, out) {
		return fuse.OK
	}
	// On a new size the kernel drops its pages by itself.
	if !m.fillAttr(ino, out) && ino.pages.Load() != ino.node.Version() && m.isOpen(ino) {
		go m.freshenPages(ino) // the caller may hold a page's lock
	}
	return fuse.OK
}

// SetAttr implements fuse.RawFileSystem.
func (m *Mount) SetAttr(cancel <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	ctx, ino := newRequest(cancel, in.Pid), m.inode(in.NodeId)
	defer ctx.finish()
	has := func(bit uint32) bool { return in.Valid&bit != 0 }
	given, now := record.SetsOf(p9.SetAttrMask{
		Permissions: has(fuse.FATTR_MODE), UID: has(fuse.FATTR_UID), GID: has(fuse.FATTR_GID),
		ATime: has(fuse.FATTR_ATIME), ATimeNotSystemTime: !has(fuse.FATTR_ATIME_NOW),
		MTime: has(fuse.FATTR_MTIME), MTimeNotSystemTime: !has(fuse.FATTR_MTIME_NOW),
	}, p9.SetAttr{
		Permissions: p9.FileMode(in.Mode), UID: p9.UID(m.ids.uid(in.Uid)), GID: p9.GID(m.ids.gid(in.Gid)),
		ATimeSeconds: in.Atime, ATimeNanoSeconds: uint64(in.Atimensec), MTimeSeconds: in.Mtime, MTimeNanoSeconds: uint64(in.Mtimensec),
	})
	if given.HasMode && ino.node.DisarmsTo(given.Mode, has(fuse.FATTR_SIZE)) { // the server's own write does that
		given.HasMode = false
		given.Mode = 0
	}
	var err error
	if has(fuse.FATTR_SIZE) {
		now = record.Set{} // the truncation sees to that
		if h := m.handle(in.Fh); has(fuse.FATTR_FH) && h != nil && h.file != nil {
			err = h.file.Truncate(int64(in.Size))
		} else if err = ino.node.Access(ctx, access.Write); err == nil {
			err = ino.node.Truncate(ctx, int64(in.Size))
		}
	}
	for _, s := range []record.Set{given, now} {
		if err == nil {
			err = ino.node.SetAttr(ctx, s)
		}
	}
	if ino.node.IsDir() && (given.HasMode || given.HasUID || given.HasGID) && !ino.node.IsSearchable() {
		m.outwaitNames(ino) // the kernel checks no permission on its way through a name that it has
	}
	m.fillAttr(ino, out)
	return status(err)
}

// Access implements fuse.RawFileSystem.
func (m *Mount) Access(cancel <-chan struct{}, in *fuse.AccessIn) fuse.Status {
	ctx := newRequest(cancel, in.Pid)
	defer ctx.finish()
	return status(m.node(in.NodeId).Access(ctx, p9.FileMode(in.Mask&7)))
}

// Readlink implements fuse.RawFileSystem. A link's target never changes.
func (m *Mount) Readlink(_ <-chan struct{}, in *fuse.InHeader) ([]byte, fuse.Status) {
	return []byte(m.node(in.NodeId).KnownAttr().Target), fuse.OK
}

// StatFs implements fuse.RawFileSystem.
func (m *Mount) StatFs(cancel <-chan struct{}, in *fuse.InHeader, out *fuse.StatfsOut) fuse.Status {
	ctx := newRequest(cancel, in.Pid)
	defer ctx.finish()
	if !m.tree.Connected() && !m.tree.WorksOffline() { // umount and df ask, and must not hang
		return fuse.Status(unix.EHOSTDOWN)
	}
	s, err := m.node(in.NodeId).StatFS(ctx)
	*out = fuse.StatfsOut{
		Blocks: s.Blocks, Bfree: s.BlocksFree, Bavail: s.BlocksAvailable, Files: s.Files, Ffree: s.FilesFree,
		Bsize: s.BlockSize, Frsize: s.BlockSize, NameLen: s.NameLength,
	}
	return status(err)
}

// The root's attributes that are the mount's own.
const (
	statusXattr  = "system.lbfs.status"
	syncXattr    = "system.lbfs.sync"
	discardXattr = "system.lbfs.discard"
)

// isServed reports whether an extended attribute is passed to the server. ACLs
// are not, since they hold the other machine's user numbers.
func isServed(name string) bool { return !strings.HasPrefix(name, "system.") }

func (m *Mount) isOwner(in *fuse.InHeader) bool {
	return in.NodeId == fuse.FUSE_ROOT_ID && (in.Uid == m.ids.localUID || in.Uid == 0)
}

func fit(dest, value []byte) (uint32, fuse.Status) {
	if copy(dest, value) < len(value) {
		return uint32(len(value)), fuse.ERANGE
	}
	return uint32(len(value)), fuse.OK
}

// GetXAttr implements fuse.RawFileSystem.
func (m *Mount) GetXAttr(cancel <-chan struct{}, in *fuse.InHeader, name string, dest []byte) (uint32, fuse.Status) {
	ctx, n := newRequest(cancel, in.Pid), m.node(in.NodeId)
	defer ctx.finish()
	switch {
	case name == statusXattr && m.isOwner(in):
		return fit(dest, m.opts.Status())
	case name == syncXattr && m.isOwner(in):
		return fit(dest, m.opts.Sync(ctx))
	case m.isPinRequest(in, name):
		return m.servePin(ctx, n, name, dest)
	case !isServed(name):
		return 0, fuse.ENOTSUP
	}
	// The kernel asks before each write, which must not wait for the server. That drops a capability by itself.
	if name == "security.capability" && (!n.KnownAttr().HasXattrs || n.XattrsWouldStallAWriter() || !m.tree.Connected()) {
		return 0, fuse.ENOATTR
	}
	if strings.HasPrefix(name, "user.") {
		if err := n.Access(ctx, access.Read); err != nil {
			return 0, status(err)
		}
	}
	list, err := n.Xattrs(ctx)
	if i := slices.IndexFunc(list, func(x record.Xattr) bool { return x.Name == name }); i >= 0 {
		return fit(dest, list[i].Value)
	} else if err == nil {
		return 0, fuse.ENOATTR
	}
	return 0, status(err)
}

// ListXAttr implements fuse.RawFileSystem.
func (m *Mount) ListXAttr(cancel <-chan struct{}, in *fuse.InHeader, dest []byte) (uint32, fuse.Status) {
	ctx := newRequest(cancel, in.Pid)
	defer ctx.finish()
	list, err := m.node(in.NodeId).Xattrs(ctx)
	if err != nil {
		return 0, status(err)
	}
	var names []byte
	for _, x := range list {
		if isServed(x.Name) {
			names = append(append(names, x.Name...), 0)
		}
	}
	return fit(dest, names)
}

// SetXAttr implements fuse.RawFileSystem.
func (m *Mount) SetXAttr(cancel <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	if name == discardXattr && m.isOwner(&in.InHeader) {
		return status(m.opts.Discard(string(value)))
	}
	return m.setXattr(cancel, &in.InHeader, tree.XattrChange{
		Xattr:  record.Xattr{Name: name, Value: slices.Clone(value)},
		Create: in.Flags&unix.XATTR_CREATE != 0, Replace: in.Flags&unix.XATTR_REPLACE != 0,
	})
}

// RemoveXAttr implements fuse.RawFileSystem.
func (m *Mount) RemoveXAttr(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return m.setXattr(cancel, in, tree.XattrChange{Xattr: record.Xattr{Name: name}, Remove: true})
}

func (m *Mount) setXattr(cancel <-chan struct{}, in *fuse.InHeader, r tree.XattrChange) fuse.Status {
	if !isServed(r.Name) {
		return fuse.ENOTSUP
	}
	ctx := newRequest(cancel, in.Pid)
	defer ctx.finish()
	return status(m.node(in.NodeId).SetXattr(ctx, r))
}

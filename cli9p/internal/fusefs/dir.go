//go:build linux

package fusefs

import (
	"errors"

	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/cli9p/internal/access"
	"github.com/lbfs9p/lbfs/cli9p/internal/tree"
)

// Lookup implements fuse.RawFileSystem.
func (m *Mount) Lookup(cancel <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	if len(name) > unix.NAME_MAX {
		return fuse.Status(unix.ENAMETOOLONG)
	}
	ctx := newRequest(cancel, in.Pid)
	defer ctx.finish()
	child, err := m.node(in.NodeId).Lookup(ctx, name)
	if err == nil && child.IsDir() { // a name's lease does not cover a folder's attributes
		_, err = child.Attr(ctx)
	}
	if err != nil && !errors.Is(err, linux.ENOENT) {
		return status(err)
	}
	m.fillEntry(in.NodeId, name, child, out)
	return fuse.OK
}

func (m *Mount) spec(in *fuse.InHeader, mode p9.FileMode, umask uint32) tree.Spec {
	return tree.Spec{Mode: mode, Umask: p9.FileMode(umask), Owner: m.ids.owner(in.Caller, m.node(in.NodeId).KnownAttr().Mode)}
}

func (m *Mount) make(cancel <-chan struct{}, in *fuse.InHeader, name string, s tree.Spec, out *fuse.EntryOut) fuse.Status {
	ctx := newRequest(cancel, in.Pid)
	defer ctx.finish()
	made, err := m.node(in.NodeId).Make(ctx, name, s)
	if err == nil {
		m.fillEntry(in.NodeId, name, made, out)
	}
	return status(err)
}

// Mkdir implements fuse.RawFileSystem.
func (m *Mount) Mkdir(cancel <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return m.make(cancel, &in.InHeader, name, m.spec(&in.InHeader, p9.ModeDirectory|p9.FileMode(in.Mode).Permissions(), in.Umask), out)
}

// Mknod implements fuse.RawFileSystem.
func (m *Mount) Mknod(cancel <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	s := m.spec(&in.InHeader, p9.FileMode(in.Mode), in.Umask)
	s.RDev = uint64(in.Rdev)
	return m.make(cancel, &in.InHeader, name, s, out)
}

// Symlink implements fuse.RawFileSystem.
func (m *Mount) Symlink(cancel <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	s := m.spec(in, p9.ModeSymlink|0o777, 0)
	s.Target = target
	return m.make(cancel, in, name, s, out)
}

// Link implements fuse.RawFileSystem.
func (m *Mount) Link(cancel <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	ctx, file := newRequest(cancel, in.Pid), m.node(in.Oldnodeid)
	defer ctx.finish()
	err := m.node(in.NodeId).Link(ctx, file, name)
	if err == nil {
		m.fillEntry(in.NodeId, name, file, out)
	}
	return status(err)
}

func (m *Mount) remove(cancel <-chan struct{}, in *fuse.InHeader, name string, isDir bool) fuse.Status {
	ctx := newRequest(cancel, in.Pid)
	defer ctx.finish()
	return status(m.node(in.NodeId).Remove(ctx, name, isDir))
}

// Unlink implements fuse.RawFileSystem.
func (m *Mount) Unlink(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return m.remove(cancel, in, name, false)
}

// Rmdir implements fuse.RawFileSystem.
func (m *Mount) Rmdir(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return m.remove(cancel, in, name, true)
}

// Rename implements fuse.RawFileSystem.
func (m *Mount) Rename(cancel <-chan struct{}, in *fuse.RenameIn, old, newName string) fuse.Status {
	if in.Flags&^(unix.RENAME_NOREPLACE|unix.RENAME_EXCHANGE) != 0 {
		return fuse.EINVAL
	}
	ctx := newRequest(cancel, in.Pid)
	defer ctx.finish()
	flags := tree.RenameFlags{NoReplace: in.Flags&unix.RENAME_NOREPLACE != 0, Exchange: in.Flags&unix.RENAME_EXCHANGE != 0}
	m.swapGrants(name{in.NodeId, old}, name{in.Newdir, newName})
	return status(m.node(in.NodeId).Rename(ctx, old, m.node(in.Newdir), newName, flags))
}

// OpenDir implements fuse.RawFileSystem.
func (m *Mount) OpenDir(cancel <-chan struct{}, in *fuse.OpenIn, out *fuse.OpenOut) fuse.Status {
	ctx := newRequest(cancel, in.Pid)
	defer ctx.finish()
	if err := m.node(in.NodeId).Access(ctx, access.Read); err != nil {
		return status(err)
	}
	out.Fh = m.addHandle(&handle{})
	return fuse.OK
}

// ReleaseDir implements fuse.RawFileSystem.
func (m *Mount) ReleaseDir(in *fuse.ReleaseIn) { m.takeHandle(in.Fh) }

// FsyncDir implements fuse.RawFileSystem.
func (m *Mount) FsyncDir(cancel <-chan struct{}, in *fuse.FsyncIn) fuse.Status {
	ctx := newRequest(cancel, in.Pid)
	defer ctx.finish()
	return status(m.tree.SyncLog(ctx))
}

// readDir calls add for the entries from the offset on, until that returns false.
func (m *Mount) readDir(cancel <-chan struct{}, in *fuse.ReadIn, add func(fuse.DirEntry, *tree.Node) bool) fuse.Status {
	ctx, h, dir := newRequest(cancel, in.Pid), m.handle(in.Fh), m.node(in.NodeId)
	defer ctx.finish()
	h.mu.Lock()
	defer h.mu.Unlock()
	if in.Offset == 0 || h.listing == nil {
		children, err := dir.List(ctx)
		if err != nil {
			return status(err)
		}
		h.listing = append(dir.Dots(), children...)
	}
	isCrowded := m.isCrowded()
	for i := in.Offset; i < uint64(len(h.listing)); i++ {
		c := h.listing[i]
		// An entry's attributes go along only if it is still there, and they can be trusted.
		known, look := c.Node, c.Node.Look()
		if i < 2 || isCrowded || look.Trust == 0 || dir.TrustEntry(c.Name, c.Node) == 0 {
			known = nil
		}
		if !add(fuse.DirEntry{Name: c.Name, Ino: c.Node.Ino(), Mode: uint32(look.Attr.Mode), Off: i + 1}, known) {
			break
		}
	}
	return fuse.OK
}

// ReadDir implements fuse.RawFileSystem.
func (m *Mount) ReadDir(cancel <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return m.readDir(cancel, in, func(e fuse.DirEntry, _ *tree.Node) bool { return out.AddDirEntry(e) })
}

// ReadDirPlus implements fuse.RawFileSystem.
func (m *Mount) ReadDirPlus(cancel <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return m.readDir(cancel, in, func(e fuse.DirEntry, n *tree.Node) bool {
		entry := out.AddDirLookupEntry(e)
		if entry != nil && n != nil {
			m.fillEntry(in.NodeId, e.Name, n, entry)
		}
		return entry != nil
	})
}

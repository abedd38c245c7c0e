//go:build linux

package fusefs

// With Options.Notify, programs' requests pass through here. They show which
// folders may be about to be watched, and which changes are this client's own.

import (
	"github.com/hanwen/go-fuse/v2/fuse"

	"github.com/lbfs9p/lbfs/cli9p/internal/notify"
	"github.com/lbfs9p/lbfs/cli9p/internal/tree"
)

// noting tells a Follower what programs do.
type noting struct {
	fuse.RawFileSystem
	m        *Mount
	follower *notify.Follower
}

// Lookup implements fuse.RawFileSystem. Adding a watch causes no other request.
func (n noting) Lookup(cancel <-chan struct{}, in *fuse.InHeader, name string, out *fuse.EntryOut) fuse.Status {
	code := n.RawFileSystem.Lookup(cancel, in, name, out)
	if !code.Ok() || out.NodeId == 0 {
		return code
	}
	dir := n.m.node(out.NodeId)
	if !dir.IsDir() {
		dir = n.m.node(in.NodeId)
	}
	wait := n.follower.Use(dir, in.Pid)
	if wait == nil {
		return code
	}
	// The answer would be too old by then.
	n.RawFileSystem.Forget(out.NodeId, 1)
	*out = fuse.EntryOut{}
	wait()
	return n.RawFileSystem.Lookup(cancel, in, name, out)
}

// GetAttr implements fuse.RawFileSystem. A watch on "." needs no lookup, but most programs ask this first.
func (n noting) GetAttr(cancel <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	if dir := n.m.node(in.NodeId); dir.IsDir() {
		if wait := n.follower.Use(dir, in.Pid); wait != nil {
			wait()
		}
	}
	return n.RawFileSystem.GetAttr(cancel, in, out)
}

// onEntry runs a request that changes an entry.
func (n noting) onEntry(dir uint64, name string, change func() fuse.Status) fuse.Status {
	done := n.follower.Changing(n.m.node(dir), name)
	code := change()
	done(code.Ok())
	return code
}

// onFile runs a request that changes a file.
func (n noting) onFile(id uint64, change func() fuse.Status) fuse.Status {
	done := n.follower.Changing(n.m.node(id).Place())
	code := change()
	done(code.Ok())
	return code
}

func (n noting) Mknod(cancel <-chan struct{}, in *fuse.MknodIn, name string, out *fuse.EntryOut) fuse.Status {
	return n.onEntry(in.NodeId, name, func() fuse.Status { return n.RawFileSystem.Mknod(cancel, in, name, out) })
}

func (n noting) Mkdir(cancel <-chan struct{}, in *fuse.MkdirIn, name string, out *fuse.EntryOut) fuse.Status {
	return n.onEntry(in.NodeId, name, func() fuse.Status { return n.RawFileSystem.Mkdir(cancel, in, name, out) })
}

func (n noting) Symlink(cancel <-chan struct{}, in *fuse.InHeader, target, name string, out *fuse.EntryOut) fuse.Status {
	return n.onEntry(in.NodeId, name, func() fuse.Status { return n.RawFileSystem.Symlink(cancel, in, target, name, out) })
}

func (n noting) Link(cancel <-chan struct{}, in *fuse.LinkIn, name string, out *fuse.EntryOut) fuse.Status {
	return n.onEntry(in.NodeId, name, func() fuse.Status { return n.RawFileSystem.Link(cancel, in, name, out) })
}

func (n noting) Create(cancel <-chan struct{}, in *fuse.CreateIn, name string, out *fuse.CreateOut) fuse.Status {
	return n.onEntry(in.NodeId, name, func() fuse.Status { return n.RawFileSystem.Create(cancel, in, name, out) })
}

func (n noting) Unlink(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return n.onEntry(in.NodeId, name, func() fuse.Status { return n.RawFileSystem.Unlink(cancel, in, name) })
}

func (n noting) Rmdir(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return n.onEntry(in.NodeId, name, func() fuse.Status { return n.RawFileSystem.Rmdir(cancel, in, name) })
}

func (n noting) Rename(cancel <-chan struct{}, in *fuse.RenameIn, old, newName string) fuse.Status {
	return n.onEntry(in.NodeId, old, func() fuse.Status {
		return n.onEntry(in.Newdir, newName, func() fuse.Status { return n.RawFileSystem.Rename(cancel, in, old, newName) })
	})
}

func (n noting) SetAttr(cancel <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	return n.onFile(in.NodeId, func() fuse.Status { return n.RawFileSystem.SetAttr(cancel, in, out) })
}

func (n noting) SetXAttr(cancel <-chan struct{}, in *fuse.SetXAttrIn, name string, value []byte) fuse.Status {
	return n.onFile(in.NodeId, func() fuse.Status { return n.RawFileSystem.SetXAttr(cancel, in, name, value) })
}

func (n noting) RemoveXAttr(cancel <-chan struct{}, in *fuse.InHeader, name string) fuse.Status {
	return n.onFile(in.NodeId, func() fuse.Status { return n.RawFileSystem.RemoveXAttr(cancel, in, name) })
}

func (n noting) Fallocate(cancel <-chan struct{}, in *fuse.FallocateIn) fuse.Status {
	return n.onFile(in.NodeId, func() fuse.Status { return n.RawFileSystem.Fallocate(cancel, in) })
}

func (n noting) Write(cancel <-chan struct{}, in *fuse.WriteIn, data []byte) (written uint32, code fuse.Status) {
	done := n.follower.Changing(n.m.node(in.NodeId).Place())
	written, code = n.RawFileSystem.Write(cancel, in, data)
	done(code.Ok())
	return written, code
}

func (n noting) CopyFileRange(cancel <-chan struct{}, in *fuse.CopyFileRangeIn) (written uint32, code fuse.Status) {
	done := n.follower.Changing(n.m.node(in.NodeIdOut).Place())
	written, code = n.RawFileSystem.CopyFileRange(cancel, in)
	done(code.Ok())
	return written, code
}

// isWatchable reports whether a watch on child, which is in the folder dir and may be nil, would get events from the start.
func (m *Mount) isWatchable(dir, child *tree.Node) bool {
	switch {
	case m.follower == nil || child == nil:
		return true
	case child.IsDir():
		return m.follower.Follows(child)
	}
	return m.follower.Follows(dir)
}

//go:build linux

package fusefs

import (
	"errors"
	"math"

	"github.com/hanwen/go-fuse/v2/fuse"
	"github.com/hugelgupf/p9/linux"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/cli9p/internal/tree"
)

// following is a Mount that shows a symbolic link as what it leads to.
//
// A file then has one more name, as by a hard link. But the kernel allows a
// folder only one, and would move it to wherever it was last looked up, with
// the programs that work in it. So a folder that is reached through a link, and
// each one below it, gets an inode of its own: an alias. Callbacks do not find
// aliases, so the kernel may cache neither their attributes nor their names.
type following struct {
	*Mount

	aliases map[aliasKey]*inode // guarded by Mount.mu
	keys    map[uint64]aliasKey // by inode; guarded by Mount.mu
}

type aliasKey struct {
	name
	folder *tree.Node
}

func (f *following) isAlias(id uint64) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	_, ok := f.keys[id]
	return ok
}

// Lookup implements fuse.RawFileSystem. A link that leads to nothing in the mount stays a link.
func (f *following) Lookup(cancel <-chan struct{}, in *fuse.InHeader, entry string, out *fuse.EntryOut) fuse.Status {
	code := f.Mount.Lookup(cancel, in, entry, out)
	if !code.Ok() || out.NodeId == 0 {
		return code
	}
	found := f.node(out.NodeId)
	target := found
	var err error
	if isLink(found) {
		out.SetEntryTimeout(0) // what it leads to may come or go
		ctx := newRequest(cancel, in.Pid)
		defer ctx.finish()
		target, err = f.resolve(ctx, f.node(in.NodeId), found)
		if err == nil {
			_, err = target.Attr(ctx)
		}
	}
	switch {
	case errors.Is(err, linux.ENOENT), errors.Is(err, linux.ENOTDIR), errors.Is(err, linux.ELOOP), errors.Is(err, linux.EACCES):
		return fuse.OK
	case target == found && (!found.IsDir() || !f.isAlias(in.NodeId)):
		return fuse.OK
	}
	f.Mount.Forget(out.NodeId, 1)
	*out = fuse.EntryOut{}
	switch {
	case err != nil:
		return status(err)
	case target.IsDir():
		f.fillAlias(aliasKey{name{in.NodeId, entry}, target}, out)
	default:
		f.fillEntry(in.NodeId, entry, target, out)
		out.SetEntryTimeout(0)
		out.SetAttrTimeout(0)
	}
	return fuse.OK
}

func (f *following) fillAlias(key aliasKey, out *fuse.EntryOut) {
	f.mu.Lock()
	defer f.mu.Unlock()
	alias := f.aliases[key]
	if alias == nil {
		alias = &inode{id: f.takeSpareID(), node: key.folder, calmAt: math.MaxInt64}
		f.inodes[alias.id] = alias
		f.aliases[key] = alias
		f.keys[alias.id] = key
	}
	alias.lookups++
	out.NodeId = alias.id
	f.describe(alias, alias.node.Look(), &out.Attr)
}

// Forget implements fuse.RawFileSystem.
func (f *following) Forget(id, lookups uint64) {
	if !f.isAlias(id) {
		f.Mount.Forget(id, lookups)
		return
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	alias := f.inodes[id]
	alias.lookups -= lookups
	if alias.lookups == 0 {
		delete(f.inodes, id)
		delete(f.aliases, f.keys[id])
		delete(f.keys, id)
	}
}

// GetAttr implements fuse.RawFileSystem.
func (f *following) GetAttr(cancel <-chan struct{}, in *fuse.GetAttrIn, out *fuse.AttrOut) fuse.Status {
	defer f.distrustAlias(in.NodeId, out)
	return f.Mount.GetAttr(cancel, in, out)
}

// SetAttr implements fuse.RawFileSystem.
func (f *following) SetAttr(cancel <-chan struct{}, in *fuse.SetAttrIn, out *fuse.AttrOut) fuse.Status {
	defer f.distrustAlias(in.NodeId, out)
	return f.Mount.SetAttr(cancel, in, out)
}

func (f *following) distrustAlias(id uint64, out *fuse.AttrOut) {
	if f.isAlias(id) {
		out.SetTimeout(0)
	}
}

// withoutLinkType leaves it to a lookup to say what a link is.
func withoutLinkType(e fuse.DirEntry) fuse.DirEntry {
	if e.Mode&unix.S_IFMT == unix.S_IFLNK {
		e.Mode = 0
	}
	return e
}

// ReadDir implements fuse.RawFileSystem.
func (f *following) ReadDir(cancel <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	return f.readDir(cancel, in, func(e fuse.DirEntry, _ *tree.Node) bool { return out.AddDirEntry(withoutLinkType(e)) })
}

// ReadDirPlus implements fuse.RawFileSystem.
func (f *following) ReadDirPlus(cancel <-chan struct{}, in *fuse.ReadIn, out *fuse.DirEntryList) fuse.Status {
	inAlias := f.isAlias(in.NodeId)
	return f.readDir(cancel, in, func(e fuse.DirEntry, n *tree.Node) bool {
		entry := out.AddDirLookupEntry(withoutLinkType(e))
		if entry != nil && n != nil && !inAlias && !isLink(n) {
			f.fillEntry(in.NodeId, e.Name, n, entry)
		}
		return entry != nil
	})
}

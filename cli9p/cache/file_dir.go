//go:build linux

package cache

import (
	"context"
	"errors"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/cli9p/internal/tree"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// Readdir lists the folder as it was at the last read from offset zero.
func (f *file) Readdir(offset uint64, count uint32) (entries p9.Dirents, _ error) {
	dir := f.current()
	f.mu.Lock()
	listing := f.listing
	f.mu.Unlock()
	if offset == 0 || listing == nil {
		children, err := dir.List(f.ctx)
		if err != nil {
			return nil, err
		}
		listing = append(dir.Dots(), children...)
		if listing[1].Node, err = f.parent(dir); err != nil {
			listing[1].Node = dir
		}
		f.mu.Lock()
		f.listing = listing
		f.mu.Unlock()
	}
	const direntSize = 24 // without its name
	for i, size := offset, 0; i < uint64(len(listing)) && size < max(int(count), 4096); i++ {
		c := listing[i]
		a := c.Node.KnownAttr()
		entries = append(entries, p9.Dirent{QID: a.QID(), Offset: i + 1, Type: p9.QIDType(a.Mode >> 12), Name: c.Name})
		size += direntSize + len(c.Name)
	}
	return entries, nil
}

// spec asks for the client's user to own the file. The server does so if it may.
func spec(mode p9.FileMode, uid p9.UID, gid p9.GID) tree.Spec {
	return tree.Spec{Mode: mode, Owner: record.Set{HasUID: uid.Ok() && uid != 0, UID: uid, HasGID: gid.Ok() && gid != 0, GID: gid}}
}

func (f *file) Create(name string, flags p9.OpenFlags, perm p9.FileMode, uid p9.UID, gid p9.GID) (p9.File, p9.QID, uint32, error) {
	dir, err := f.changeable()
	if err != nil {
		return nil, p9.QID{}, 0, err
	}
	h, err := dir.Create(f.ctx, name, spec(perm, uid, gid), modeOf(flags))
	created := err == nil
	// The client found the name free, and another has taken it since.
	if errors.Is(err, linux.EEXIST) && flags&(lbfsproto.OpenCreate|lbfsproto.OpenExclusive) == lbfsproto.OpenCreate {
		var n *tree.Node
		if n, err = dir.Lookup(f.ctx, name); err == nil {
			h, err = f.openFile(n, flags)
		}
	}
	if err != nil {
		return nil, p9.QID{}, 0, err
	}
	made := f.file(h.Node())
	return made, made.becomeOpen(h, created), 0, nil
}

func (f *file) make(name string, s tree.Spec) (p9.QID, error) {
	n, err := f.changeable()
	if err == nil {
		n, err = n.Make(f.ctx, name, s)
	}
	if err != nil {
		return p9.QID{}, err
	}
	return qidOf(n), nil
}

func (f *file) Mkdir(name string, perm p9.FileMode, uid p9.UID, gid p9.GID) (p9.QID, error) {
	return f.make(name, spec(p9.ModeDirectory|perm.Permissions(), uid, gid))
}

func (f *file) Symlink(target, name string, uid p9.UID, gid p9.GID) (p9.QID, error) {
	s := spec(p9.ModeSymlink|0o777, uid, gid)
	s.Target = target
	return f.make(name, s)
}

func (f *file) Mknod(name string, mode p9.FileMode, major, minor uint32, uid p9.UID, gid p9.GID) (p9.QID, error) {
	switch mode.FileType() {
	case 0:
		mode |= p9.ModeRegular
	case p9.ModeDirectory:
		return p9.QID{}, linux.EPERM
	case p9.ModeSymlink:
		return p9.QID{}, linux.EINVAL
	}
	s := spec(mode, uid, gid)
	s.RDev = unix.Mkdev(major, minor)
	return f.make(name, s)
}

// changeableWith returns the node of a second file that a change names, which must be of the same subtree.
func (f *file) changeableWith(other p9.File) (*tree.Node, error) {
	if g, ok := other.(*file); ok && g.root.Ino() == f.root.Ino() && g.readOnly == f.readOnly {
		return g.changeable()
	}
	return nil, linux.EXDEV
}

func (f *file) Link(target p9.File, name string) error {
	n, err := f.changeableWith(target)
	if err != nil {
		return err
	}
	return f.current().Link(f.ctx, n, name)
}

func (f *file) UnlinkAt(name string, flags uint32) error {
	if flags&^unix.AT_REMOVEDIR != 0 {
		return linux.EINVAL
	}
	dir, err := f.changeable()
	if err != nil {
		return err
	}
	return dir.Remove(f.ctx, name, flags != 0)
}

func (f *file) RenameAt(name string, newDir p9.File, newName string) error {
	to, err := f.changeableWith(newDir)
	if err != nil {
		return err
	}
	return f.current().Rename(f.ctx, name, to, newName, tree.RenameFlags{})
}

// place returns the entry that the file now has, in order to change it.
func (f *file) place() (dir *tree.Node, name string, _ error) {
	n, err := f.changeable()
	if err != nil {
		return nil, "", err
	} else if n.Ino() == f.root.Ino() {
		return nil, "", linux.EBUSY
	} else if _, err = f.parent(n); err != nil {
		return nil, "", err
	}
	return entryOf(f.ctx, n)
}

// entryOf returns where n was last seen, provided that it is still there.
func entryOf(ctx context.Context, n *tree.Node) (dir *tree.Node, name string, _ error) {
	dir, name = n.Place()
	if dir == nil {
		return nil, "", linux.ENOENT
	}
	now, err := dir.Lookup(ctx, name)
	if err == nil && now.Ino() != n.Ino() {
		err = linux.ENOENT
	}
	return dir, name, err
}

func (f *file) Rename(newDir p9.File, newName string) error {
	dir, name, err := f.place()
	if err != nil {
		return err
	}
	return f.file(dir).WithContext(f.ctx).RenameAt(name, newDir, newName)
}

// Remove implements srv.Remover.
func (f *file) Remove() error {
	dir, name, err := f.place()
	if err != nil {
		return err
	}
	return dir.Remove(f.ctx, name, f.current().IsDir())
}

func (*file) Renamed(p9.File, string) {}

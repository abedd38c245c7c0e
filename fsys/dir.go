//go:build linux

package fsys

import (
	"errors"
	"os"
	"path"

	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/core"
	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// Readdir returns at least count bytes of entries if there are that many. Its
// offsets are the file system's own cookies, and its types DT_ values.
func (f *file) Readdir(offset uint64, count uint32) (p9.Dirents, error) {
	o := f.opened.Load()
	if !f.kind.IsDir() {
		return nil, unix.ENOTDIR
	} else if o == nil {
		return nil, unix.EBADF
	}
	v, err := f.visit(need{fid: f.fid})
	if err != nil {
		return nil, err
	}
	defer v.End()
	o.listing.Lock()
	defer o.listing.Unlock()
	for {
		raw, err := o.fd.ReadDir(offset, int(min(max(count, 4096), 1<<20)))
		entries := make(p9.Dirents, 0, len(raw))
		for _, e := range raw {
			if ino, mode, ok := f.identify(o.fd, e); ok {
				entries = append(entries, p9.Dirent{QID: qidOf(ino, mode), Offset: e.Next, Type: p9.QIDType(mode >> 12), Name: e.Name})
			}
			offset = e.Next
		}
		if len(entries) > 0 || len(raw) == 0 {
			return entries, err
		}
	}
}

// identify returns an entry's QID path and type. A folder may be a mount point
// or the state folder, so it is looked at.
func (f *file) identify(dir host.FD, e host.Dirent) (ino uint64, mode p9.FileMode, listed bool) {
	ino, near := f.a.Tree.InoNear(f.id, e)
	mode = p9.FileMode(e.Type) << 12
	switch {
	case e.Name == "." || e.Name == ".." && f.id == f.a.RootID:
		return f.id.Ino, p9.ModeDirectory, true
	case e.Name == "..":
		if fd, err := f.a.Tree.Parent(dir, f.a.RootID); err == nil {
			a, _ := f.a.Tree.Stat(fd)
			fd.Close()
			ino = a.ID.Ino
		}
		return ino, p9.ModeDirectory, true
	case !near || e.Type == unix.DT_DIR || e.Type == unix.DT_UNKNOWN:
		if a, err := f.a.Tree.StatAt(dir, e.Name); err == nil {
			return a.ID.Ino, a.Mode.FileType(), true
		} else if errors.Is(err, unix.ENOENT) {
			return 0, 0, false
		}
	}
	return ino, mode, true
}

// owner is who gets a new file. A server that is root gives it to the client's user.
func owner(uid p9.UID, gid p9.GID) record.Set {
	root := os.Geteuid() == 0
	return record.Set{HasUID: root && uid.Ok() && uid != 0, UID: uid, HasGID: gid.Ok() && int(gid) != os.Getegid(), GID: gid}
}

func (f *file) Create(name string, flags p9.OpenFlags, perm p9.FileMode, uid p9.UID, gid p9.GID) (p9.File, p9.QID, uint32, error) {
	var made *file
	err := f.change(func(dir host.FD) error {
		// Whatever its mode, this descriptor can serve any other fid: see reopen.
		how := hostFlags(flags)&^(unix.O_ACCMODE|unix.O_APPEND) | unix.O_RDWR
		fd, err := f.a.Tree.Make(dir, name, host.Spec{Mode: p9.ModeRegular | perm.Permissions(), Owner: owner(uid, gid), Flags: how})
		if err != nil {
			return err
		}
		f.a.Named(dir, name)
		attr, _ := f.a.Tree.Stat(fd) // it cannot fail on a file that is open
		made = f.a.newFile(&attr)
		made.home = f.id.Ino
		if err = made.becomeOpen(&opened{fd: fd, mode: flags, created: true}); err != nil {
			_ = made.Close()
		}
		return err
	})
	// The client found the name free, and another has taken it since.
	if errors.Is(err, unix.EEXIST) && flags&(lbfsproto.OpenCreate|lbfsproto.OpenExclusive) == lbfsproto.OpenCreate {
		_, existing, err := f.Walk([]string{name})
		if err != nil {
			return nil, p9.QID{}, 0, err
		}
		qid, _, err := existing.(*file).WithContext(f.ctx).Open(flags)
		if err != nil {
			_ = existing.Close()
			return nil, p9.QID{}, 0, err
		}
		return existing, qid, 0, nil
	}
	if err != nil {
		return nil, p9.QID{}, 0, err
	}
	return made, made.qid(), 0, nil
}

func (f *file) make(name string, spec host.Spec) (qid p9.QID, err error) {
	err = f.change(func(dir host.FD) error {
		fd, err := f.a.Tree.Make(dir, name, spec)
		if err != nil {
			return err
		}
		defer fd.Close()
		f.a.Named(dir, name)
		a, err := f.a.Tree.Stat(fd)
		qid = qidOf(a.ID.Ino, a.Mode)
		return err
	})
	return qid, err
}

func (f *file) Mkdir(name string, perm p9.FileMode, uid p9.UID, gid p9.GID) (p9.QID, error) {
	return f.make(name, host.Spec{Mode: p9.ModeDirectory | perm.Permissions(), Owner: owner(uid, gid)})
}

func (f *file) Symlink(target, name string, uid p9.UID, gid p9.GID) (p9.QID, error) {
	return f.make(name, host.Spec{Mode: p9.ModeSymlink | 0o777, Target: target, Owner: owner(uid, gid)})
}

func (f *file) Mknod(name string, mode p9.FileMode, major, minor uint32, uid p9.UID, gid p9.GID) (p9.QID, error) {
	switch mode.FileType() {
	case 0:
		mode |= p9.ModeRegular
	case p9.ModeDirectory:
		return p9.QID{}, unix.EPERM
	case p9.ModeSymlink:
		return p9.QID{}, unix.EINVAL
	}
	return f.make(name, host.Spec{Mode: mode, RDev: unix.Mkdev(major, minor), Owner: owner(uid, gid)})
}

// changeWith is change for an op on two files, which must be of one subtree.
// Each need says what is done with one of them.
func (f *file) changeWith(own need, other p9.File, others need, op func(own, other host.FD) error) error {
	g, ok := other.(*file)
	if !ok || g.a.RootID != f.a.RootID {
		return unix.EXDEV
	}
	own.fid = f.fid
	others.fid = g.fid
	return f.changeAll(func(ownFD host.FD) error {
		return g.use(func(fd host.FD) error { return op(ownFD, fd) })
	}, own, others)
}

func (f *file) Link(target p9.File, name string) error {
	return f.changeWith(need{}, target, need{}, func(dir, fd host.FD) error {
		err := fd.Link(dir, name)
		if err == nil {
			f.a.Named(dir, name)
			f.a.Leases.Linked(target.(*file).id, nil)
		}
		return err
	})
}

func (f *file) entry(dir host.FD, name string) core.Entry {
	at, err := host.PathOf(f.a.Tree.Root, dir)
	if err != nil { // then no confined client gets at its chunks in the trash
		return core.Entry{Dir: dir, Name: name}
	}
	return core.Entry{Dir: dir, Name: name, Path: path.Join(at, name)}
}

func (f *file) UnlinkAt(name string, flags uint32) error {
	if flags&^unix.AT_REMOVEDIR != 0 {
		return unix.EINVAL
	}
	remove := func(dir host.FD) error { return f.a.Remove(f.entry(dir, name), flags != 0) }
	return f.changeAll(remove, need{fid: f.fid, entry: name})
}

func (f *file) RenameAt(name string, newDir p9.File, newName string) error {
	return f.changeWith(need{entry: name}, newDir, need{entry: newName}, func(dir, to host.FD) error {
		return f.a.Rename(f.entry(dir, name), f.entry(to, newName), 0)
	})
}

// withName calls op with the entry that the file now has.
func (f *file) withName(fd host.FD, op func(core.Entry) error) error {
	if f.id == f.a.RootID {
		return unix.EBUSY
	}
	at, err := host.PathOf(f.a.Root, fd)
	if err != nil {
		return err
	}
	dirPath, name := host.Split(at)
	dir, err := f.a.Tree.Resolve(f.a.Root, dirPath)
	if err != nil {
		return err
	}
	defer dir.Close()
	if a, err := f.a.Tree.StatAt(dir, name); err != nil || a.ID != f.id {
		return unix.ENOENT
	}
	return op(f.entry(dir, name))
}

func (f *file) Rename(newDir p9.File, newName string) error {
	return f.changeWith(need{name: true}, newDir, need{entry: newName}, func(fd, to host.FD) error {
		return f.withName(fd, func(from core.Entry) error { return f.a.Rename(from, f.entry(to, newName), 0) })
	})
}

// Remove implements srv.Remover.
func (f *file) Remove() error {
	return f.changeAll(func(fd host.FD) error {
		return f.withName(fd, func(e core.Entry) error { return f.a.Remove(e, f.kind.IsDir()) })
	}, need{fid: f.fid, name: true})
}

func (*file) Renamed(p9.File, string) {}

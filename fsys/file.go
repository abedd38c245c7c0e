//go:build linux

package fsys

import (
	"context"
	"errors"
	"sync/atomic"

	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A file is a file of the export as one request sees it. It holds the file
// itself, not a path to it.
type file struct {
	*fid
	ctx context.Context
}

type fid struct {
	a      *attach
	id     record.ID
	kind   p9.FileMode
	home   uint64       // the folder that it was found in, which it may have left
	handle *host.Handle // nil for a file that was made open; closed once it is open
	opened atomic.Pointer[opened]
	closed atomic.Bool
	locked atomic.Bool // a lock has been taken through it
}

func qidOf(ino uint64, mode p9.FileMode) p9.QID {
	return (&record.Attr{ID: record.ID{Ino: ino}, Mode: mode}).QID()
}

func (f *fid) qid() p9.QID { return qidOf(f.id.Ino, f.kind) }

func (a *attach) newFile(attr *record.Attr) *file {
	return &file{&fid{a: a.share(), id: attr.ID, kind: attr.Mode.FileType()}, context.Background()}
}

// adopt takes over fd.
func (a *attach) adopt(fd host.FD) (*file, record.Attr, error) {
	attr, err := a.Tree.Stat(fd)
	if err != nil {
		fd.Close()
		return nil, attr, err
	}
	f := a.newFile(&attr)
	f.handle = a.Pool.Hold(fd, attr.ID)
	return f, attr, nil
}

// WithContext implements srv.Binder.
func (f *file) WithContext(ctx context.Context) p9.File { return &file{f.fid, ctx} }

// use calls op with a descriptor of the file.
func (f *fid) use(op func(host.FD) error) error {
	if f.closed.Load() {
		return unix.EBADF
	}
	if o := f.opened.Load(); o != nil {
		return op(o.fd)
	}
	fd, err := f.handle.Get()
	if err != nil {
		return err
	}
	defer f.handle.Put()
	return op(fd)
}

// get is use for an op with a result.
func get[T any](f *file, op func(host.FD) (T, error)) (v T, err error) {
	err = f.use(func(fd host.FD) error {
		v, err = op(fd)
		return err
	})
	return v, err
}

// change is use for an op that changes the tree. It returns when no caching
// client can still trust what was there before.
func (f *file) change(op func(host.FD) error) error { return f.changeAll(op, need{fid: f.fid}) }

// changeAll is change for an op that needs more than the file.
func (f *file) changeAll(op func(host.FD) error, needs ...need) error {
	if err := f.a.Writable(); err != nil {
		return err
	}
	v, err := f.visit(needs...)
	if err != nil {
		return err
	}
	defer v.End()
	if err := f.use(op); err != nil {
		return err
	}
	f.announce()
	return nil
}

// announce waits for the caching clients. The change has been made even if the
// wait is cancelled, so that is no error.
func (f *file) announce() {
	if f.a.Leases.Holders() > 0 && (!f.kind.IsDir() || f.a.Leases.HasUnheard()) {
		_ = f.use(func(fd host.FD) error { f.a.Touched(fd, nil); return nil })
	}
	_ = f.a.Leases.Sync(f.ctx, nil)
}

func (f *file) Walk(names []string) ([]p9.QID, p9.File, error) {
	if len(names) > 1 {
		return walkEach(f, names)
	}
	name := "."
	if len(names) == 1 {
		name = names[0]
		if f.kind.IsRegular() && (name == record.CtlFile || name == record.HashesFile) {
			return f.walkBelow(name)
		} else if !f.kind.IsDir() {
			return nil, nil, unix.ENOTDIR
		}
	}
	var fd host.FD
	var home uint64
	var err error
	switch name {
	case ".":
		fd, err = get(f, host.FD.Hold)
		home = f.home
	case "..":
		fd, err = read(f, func(dir host.FD) (host.FD, error) { return f.a.Tree.Parent(dir, f.a.RootID) })
	default:
		fd, err = read(f, func(dir host.FD) (host.FD, error) { return f.a.Tree.Child(dir, name) })
		home = f.id.Ino
	}
	if err != nil {
		return nil, nil, err
	}
	next, _, err := f.a.adopt(fd)
	if err != nil {
		return nil, nil, err
	}
	next.home = home
	return []p9.QID{next.qid()}[:len(names)], next, nil
}

// walkEach walks from f one name at a time.
func walkEach(f p9.File, names []string) (qids []p9.QID, _ p9.File, _ error) {
	for i := range names {
		q, next, err := f.Walk(names[i : i+1])
		if i > 0 {
			_ = f.Close() // it was never opened
		}
		if err != nil {
			return qids, nil, err
		}
		qids, f = append(qids, q...), next
	}
	return qids, f, nil
}

func (*file) WalkGetAttr([]string) ([]p9.QID, p9.File, p9.AttrMask, p9.Attr, error) {
	return p9.DefaultWalkGetAttr{}.WalkGetAttr(nil)
}

func (f *file) Close() error {
	if f.closed.Swap(true) {
		return errors.New("the file is closed already")
	}
	if f.locked.Load() {
		f.a.peer.locks.Release(f.fid)
	}
	f.closeOpened()
	if f.handle != nil {
		f.handle.Close()
	}
	f.a.release()
	return nil
}

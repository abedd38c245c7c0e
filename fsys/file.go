//go:build linux

package fsys

import (
	"context"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/fsys/internal/view"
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
	handle *host.Handle // nil for a file that was made open
	opened atomic.Pointer[opened]
	closed atomic.Bool
	locked atomic.Bool // a lock has been taken through it
}

type opened struct {
	fd      host.FD
	flags   int
	view    *view.View // of a regular file
	written atomic.Bool
	listing sync.Mutex // held while a folder is read
}

func qidOf(ino uint64, mode p9.FileMode) p9.QID {
	// Linux caches no file of version zero, and takes another version for another file.
	q := p9.QID{Version: 1, Path: ino}
	switch mode.FileType() {
	case p9.ModeDirectory:
		q.Type = p9.TypeDir
	case p9.ModeSymlink:
		q.Type = p9.TypeSymlink
	}
	return q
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
func (f *file) change(op func(host.FD) error) error {
	if err := f.a.Writable(); err != nil {
		return err
	}
	if err := f.use(op); err != nil {
		return err
	}
	f.announce()
	return nil
}

// announce waits for the caching clients. The change has been made even if the
// wait is cancelled, so that is no error.
func (f *file) announce() { _ = f.a.Leases.Sync(f.ctx, nil) }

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
	fd, err := get(f, func(fd host.FD) (host.FD, error) {
		switch name {
		case ".":
			return fd.Hold()
		case "..":
			return f.a.Tree.Parent(fd, f.a.RootID)
		}
		return f.a.Tree.Child(fd, name)
	})
	if err != nil {
		return nil, nil, err
	}
	next, _, err := f.a.adopt(fd)
	if err != nil {
		return nil, nil, err
	}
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

// The open flags of 9P2000.L are those of Linux on x86, whatever the server runs on.
const (
	lCreate    = 0o100
	lExcl      = 0o200
	lTrunc     = 0o1000
	lAppend    = 0o2000
	lDSync     = 0o10000
	lDirectory = 0o200000
	lSync      = 0o4000000
)

func hostFlags(mode p9.OpenFlags) int {
	flags := int(mode.Mode())
	for wire, flag := range map[p9.OpenFlags]int{lAppend: unix.O_APPEND, lDSync: unix.O_DSYNC, lDirectory: unix.O_DIRECTORY, lSync: unix.O_SYNC} {
		if mode&wire != 0 {
			flags |= flag
		}
	}
	return flags
}

func (f *file) Open(mode p9.OpenFlags) (p9.QID, uint32, error) {
	if f.opened.Load() != nil {
		return p9.QID{}, 0, unix.EBADF
	}
	writes := mode.Mode() != p9.ReadOnly || mode&lTrunc != 0
	if writes && f.kind.IsDir() {
		return p9.QID{}, 0, unix.EISDIR
	} else if writes && f.a.ReadOnly {
		return p9.QID{}, 0, unix.EROFS
	}
	fd, err := get(f, func(fd host.FD) (host.FD, error) { return fd.Open(hostFlags(mode)) })
	if err == nil {
		err = f.becomeOpen(fd, mode)
	}
	if err == nil && mode&lTrunc != 0 {
		if err = f.SetAttr(p9.SetAttrMask{Size: true}, p9.SetAttr{}); err != nil {
			f.closeOpened()
		}
	}
	return f.qid(), 0, err
}

// becomeOpen takes over fd.
func (f *file) becomeOpen(fd host.FD, mode p9.OpenFlags) error {
	if err := f.a.Take(&f.a.peer.quota); err != nil {
		fd.Close()
		return err
	}
	o := &opened{fd: fd, flags: hostFlags(mode)}
	if f.kind.IsRegular() {
		o.view = f.a.Views.Open(f.id.Ino)
	}
	if p := f.a.peer; mode.Mode() != p9.ReadOnly {
		p.mu.Lock()
		p.writers[o] = f.id
		p.mu.Unlock()
	}
	f.opened.Store(o)
	return nil
}

func (f *file) data() (*opened, error) {
	switch o := f.opened.Load(); {
	case o == nil:
		return nil, unix.EBADF
	case o.view == nil:
		return nil, unix.EISDIR
	default:
		return o, nil
	}
}

// ReadAt reads the version that was opened, even if a commit has replaced it,
// until the fid writes or locks.
func (f *file) ReadAt(p []byte, off int64) (n int, err error) {
	o, err := f.data()
	if err != nil {
		return 0, err
	}
	err = o.view.Hold(func(v view.Version) error {
		n, err = v.ReadAt(o.fd, p, off)
		return err
	})
	return n, err
}

func (f *file) WriteAt(p []byte, off int64) (n int, err error) {
	o, err := f.data()
	if err != nil {
		return 0, err
	}
	if o.flags&unix.O_ACCMODE == unix.O_RDONLY {
		return 0, unix.EBADF
	}
	if !o.written.Swap(true) {
		if err := f.disarm(o.fd); err != nil {
			o.written.Store(false)
			return 0, err
		}
	}
	o.view.CatchUp()
	err = o.view.Hold(func(view.Version) error {
		return f.a.MakeRoom(func() error {
			done, err := o.fd.WriteAt(p[n:], off+int64(n))
			n += done
			return err
		})
	})
	if n > 0 { // a short write is not an error
		err = nil
		f.announce()
	}
	return n, err
}

func (f *file) disarm(fd host.FD) error {
	attr, err := f.a.Tree.Stat(fd)
	if err != nil {
		return err
	}
	return f.a.Tree.Disarm(fd, &attr)
}

func (f *file) FSync() error { return f.sync(unix.Fsync) }

// DataSync implements srv.DataSyncer.
func (f *file) DataSync() error { return f.sync(unix.Fdatasync) }

func (f *file) sync(call func(int) error) error {
	if o := f.opened.Load(); o != nil {
		return call(int(o.fd))
	}
	return unix.EBADF
}

func (f *fid) closeOpened() {
	o := f.opened.Swap(nil)
	if o == nil {
		return
	}
	f.a.peer.mu.Lock()
	delete(f.a.peer.writers, o)
	f.a.peer.mu.Unlock()
	if o.written.Load() { // its folder may not be watched
		if path, err := host.PathOf(f.a.Tree.Root, o.fd); err == nil {
			f.a.Indexer.Changed(path)
		}
	}
	if o.fd.Close(); o.view != nil {
		o.view.Close()
	}
	f.a.Give(&f.a.peer.quota)
}

func (f *file) Close() error {
	if f.closed.Swap(true) {
		return errors.New("the file is closed already")
	}
	if f.locked.Load() {
		f.a.peer.locks.Release(f.fid)
	}
	if f.closeOpened(); f.handle != nil {
		f.handle.Close()
	}
	f.a.release()
	return nil
}

package srv_test

import (
	"context"
	"io"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/hugelgupf/p9/fsimpl/templatefs"
	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/srv"
)

// A memFS is a small tree in memory, with no notion of confinement:
//
//	hello  sub/inner  link  mail (a mailbox)  broken (walking to it gives EIO)
//	slow (reads wait for their context)  gate (reads wait for the gate alone)
//	panic (reads panic)  full (Close gives ENOSPC)
type memFS struct {
	handles atomic.Int64 // not yet closed
	gate    chan struct{}
	slots   [4]chan []byte

	mu    sync.Mutex // guards paths and the nodes
	paths uint64
	root  *memNode
}

type memNode struct {
	name     string
	qid      p9.QID
	mode     p9.FileMode
	uid      p9.UID
	parent   *memNode
	children map[string]*memNode
	xattrs   map[string][]byte
	data     []byte
}

func newMemFS() *memFS {
	fs := &memFS{gate: make(chan struct{})}
	for i := range fs.slots {
		fs.slots[i] = make(chan []byte, 1)
	}
	fs.root = fs.add(&memNode{children: map[string]*memNode{}}, "/", p9.ModeDirectory, "")
	fs.root.parent = fs.root
	fs.add(fs.root, "hello", p9.ModeRegular, "hello, world")
	fs.add(fs.add(fs.root, "sub", p9.ModeDirectory, ""), "inner", p9.ModeRegular, "inside")
	fs.add(fs.root, "link", p9.ModeSymlink, "sub")
	for _, name := range []string{"mail", "slow", "gate", "panic", "full"} {
		fs.add(fs.root, name, p9.ModeRegular, name)
	}
	return fs
}

func (fs *memFS) add(dir *memNode, name string, mode p9.FileMode, data string) *memNode {
	fs.paths++
	n := &memNode{
		name: name, qid: p9.QID{Type: mode.QIDType(), Path: fs.paths}, mode: mode, parent: dir,
		children: map[string]*memNode{}, xattrs: map[string][]byte{}, data: []byte(data),
	}
	dir.children[name] = n
	return n
}

func (fs *memFS) Attach() (p9.File, error) { return fs.handle(fs.root), nil }

func (fs *memFS) handle(n *memNode) p9.File {
	fs.handles.Add(1)
	f := memFile{fs: fs, memNode: n, ctx: context.Background()}
	if n.name == "mail" {
		return memMailbox{f}
	}
	return f
}

func (fs *memFS) lock() func() {
	fs.mu.Lock()
	return fs.mu.Unlock
}

type memFile struct {
	templatefs.NoopFile
	p9.DefaultWalkGetAttr
	*memNode
	fs  *memFS
	ctx context.Context
}

func (f memFile) WithContext(ctx context.Context) p9.File {
	f.ctx = ctx
	return f
}

func (f memFile) Walk(names []string) ([]p9.QID, p9.File, error) {
	defer f.fs.lock()()
	if len(names) == 0 {
		return nil, f.fs.handle(f.memNode), nil
	}
	n := f.children[names[0]]
	switch names[0] {
	case ".", "ctl":
		n = f.memNode
	case "..":
		n = f.parent
	case "broken":
		return nil, nil, linux.EIO
	}
	if n == nil {
		return nil, nil, linux.ENOENT
	}
	return []p9.QID{n.qid}, f.fs.handle(n), nil
}

func (f memFile) Close() error {
	f.fs.handles.Add(-1)
	if f.name == "full" {
		return linux.ENOSPC
	}
	return f.ctx.Err()
}

func (f memFile) GetAttr(want p9.AttrMask) (p9.QID, p9.AttrMask, p9.Attr, error) {
	defer f.fs.lock()()
	return f.qid, want, p9.Attr{Mode: f.mode, UID: f.uid, Size: uint64(len(f.data))}, nil
}

func (f memFile) SetAttr(valid p9.SetAttrMask, attr p9.SetAttr) error {
	defer f.fs.lock()()
	if valid.Permissions {
		f.mode = f.mode.FileType() | attr.Permissions
	}
	return nil
}

func (f memFile) Open(flags p9.OpenFlags) (p9.QID, uint32, error) {
	defer f.fs.lock()()
	if flags&0o1000 != 0 {
		f.data = nil
	}
	return f.qid, 0, nil
}

func (f memFile) ReadAt(p []byte, offset int64) (int, error) {
	switch f.name {
	case "slow":
		<-f.ctx.Done()
		return 0, f.ctx.Err()
	case "gate":
		<-f.fs.gate
	case "panic":
		panic("as asked")
	}
	defer f.fs.lock()()
	return copy(p, f.data[min(offset, int64(len(f.data))):]), io.EOF
}

func (f memFile) WriteAt(p []byte, offset int64) (int, error) {
	defer f.fs.lock()()
	f.data = append(f.data, make([]byte, max(0, int(offset)+len(p)-len(f.data)))...)
	return copy(f.data[offset:], p), nil
}

func (f memFile) make(name string, mode p9.FileMode, uid p9.UID, data string) *memNode {
	defer f.fs.lock()()
	n := f.fs.add(f.memNode, name, mode, data)
	n.uid = uid
	return n
}

func (f memFile) Create(name string, _ p9.OpenFlags, mode p9.FileMode, uid p9.UID, _ p9.GID) (p9.File, p9.QID, uint32, error) {
	n := f.make(name, p9.ModeRegular|mode, uid, "")
	return f.fs.handle(n), n.qid, 0, nil
}

func (f memFile) Mkdir(name string, mode p9.FileMode, uid p9.UID, _ p9.GID) (p9.QID, error) {
	return f.make(name, p9.ModeDirectory|mode, uid, "").qid, nil
}

func (f memFile) Mknod(name string, mode p9.FileMode, _, _ uint32, uid p9.UID, _ p9.GID) (p9.QID, error) {
	return f.make(name, mode, uid, "").qid, nil
}

func (f memFile) Symlink(target, name string, uid p9.UID, _ p9.GID) (p9.QID, error) {
	return f.make(name, p9.ModeSymlink, uid, target).qid, nil
}

func (f memFile) Readlink() (string, error) { return string(f.data), nil }

func (f memFile) Link(target p9.File, name string) error {
	defer f.fs.lock()()
	f.children[name] = target.(memFile).memNode
	return nil
}

func (f memFile) RenameAt(old string, dir p9.File, name string) error {
	defer f.fs.lock()()
	n, to := f.children[old], dir.(memFile).memNode
	delete(f.children, old)
	to.children[name], n.parent = n, to
	return nil
}

func (f memFile) UnlinkAt(name string, flags uint32) error {
	defer f.fs.lock()()
	if f.children[name].mode.IsDir() && flags != 0x200 {
		return linux.EISDIR
	}
	delete(f.children, name)
	return nil
}

func (f memFile) Readdir(offset uint64, _ uint32) (entries p9.Dirents, _ error) {
	defer f.fs.lock()()
	for i, name := range slices.Sorted(maps.Keys(f.children)) {
		if qid := f.children[name].qid; uint64(i) >= offset {
			entries = append(entries, p9.Dirent{QID: qid, Offset: uint64(i + 1), Type: qid.Type, Name: name})
		}
	}
	return entries, nil
}

func (f memFile) SetXattr(name string, value []byte, _ p9.XattrFlags) error {
	defer f.fs.lock()()
	f.xattrs[name] = value
	return nil
}

func (f memFile) GetXattr(name string) ([]byte, error) {
	defer f.fs.lock()()
	if value, ok := f.xattrs[name]; ok {
		return value, nil
	}
	return nil, linux.ENODATA
}

func (f memFile) ListXattrs() ([]string, error) {
	defer f.fs.lock()()
	return slices.Sorted(maps.Keys(f.xattrs)), nil
}

func (f memFile) RemoveXattr(name string) error {
	defer f.fs.lock()()
	delete(f.xattrs, name)
	return nil
}

// The two syncs fail differently, which shows who was called.
func (memFile) FSync() error    { return linux.ENOSPC }
func (memFile) DataSync() error { return linux.EDQUOT }

func (memFile) StatFS() (p9.FSStat, error) { return p9.FSStat{Blocks: 7, NameLength: 255}, nil }

func (memFile) Lock(int, p9.LockType, p9.LockFlags, uint64, uint64, string) (p9.LockStatus, error) {
	return p9.LockStatusBlocked, nil
}

func (memFile) GetLock(l srv.Lock) (srv.Lock, error) {
	l.PID++
	return l, nil
}

type memMailbox struct{ memFile }

func (m memMailbox) Post(ctx context.Context, slot uint64, data []byte) error {
	select {
	case m.fs.slots[slot] <- slices.Clone(data):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func (m memMailbox) Take(ctx context.Context, slot uint64, _ int) ([]byte, error) {
	select {
	case data := <-m.fs.slots[slot]:
		return data, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

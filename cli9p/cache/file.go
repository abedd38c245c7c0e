//go:build linux

package cache

import (
	"context"
	"io"
	"sync"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p/internal/tree"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// The open flags of 9P2000.L that tree.ModeOf does not cover.
const (
	lCreate    = 0o100
	lExcl      = 0o200
	lTrunc     = 0o1000
	lDirectory = 0o200000
)

// A file is a node of the cache as one request sees it.
type file struct {
	*fid
	ctx context.Context
}

type fid struct {
	client *client

	mu      sync.Mutex // guards the rest
	node    *tree.Node
	handle  *tree.Handle // of a regular file that is open
	isOpen  bool
	listing []tree.Child // of a folder, as of the last read from its start
}

// A client is what the fids of one attach share.
type client struct {
	id uint64 // keeps its lock owners apart from others'
}

// Attach returns the root of the export.
func (c *Cache) Attach() (p9.File, error) {
	return (&client{c.attaches.Add(1)}).file(c.tree.Root), nil
}

func (c *client) file(n *tree.Node) *file {
	return &file{&fid{client: c, node: n}, context.Background()}
}

// WithContext implements srv.Binder.
func (f *file) WithContext(ctx context.Context) p9.File { return &file{f.fid, ctx} }

// current returns the version that the fid has open, or else the file's latest.
func (f *fid) current() *tree.Node {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.handle == nil {
		f.node = f.node.Current()
	}
	return f.node
}

func (f *fid) opened() (*tree.Handle, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case f.handle != nil:
		return f.handle, nil
	case f.isOpen:
		return nil, linux.EISDIR
	}
	return nil, linux.EBADF
}

func qidOf(n *tree.Node) p9.QID {
	a := n.KnownAttr()
	return a.QID()
}

func (f *file) Walk(names []string) (qids []p9.QID, _ p9.File, err error) {
	n := f.current()
	for _, name := range names {
		switch parent, _ := n.Place(); {
		case !n.IsDir():
			err = linux.ENOTDIR
		case name == ".." && parent != nil:
			n = parent
		case name != "." && name != "..":
			n, err = n.Lookup(f.ctx, name)
		}
		if err != nil {
			return qids, nil, err
		}
		qids = append(qids, qidOf(n))
	}
	return qids, f.client.file(n), nil
}

func (*file) WalkGetAttr([]string) ([]p9.QID, p9.File, p9.AttrMask, p9.Attr, error) {
	return p9.DefaultWalkGetAttr{}.WalkGetAttr(nil)
}

func (f *file) Open(flags p9.OpenFlags) (p9.QID, uint32, error) {
	n, mode := f.current(), modeOf(flags)
	var h *tree.Handle
	var err error
	switch {
	case n.IsDir() && (mode.Write || flags&lTrunc != 0):
		err = linux.EISDIR
	case n.IsDir():
		err = n.Access(f.ctx, tree.MayRead)
	case flags&lDirectory != 0:
		err = linux.ENOTDIR
	default:
		h, err = f.openFile(n, mode, flags&lTrunc != 0)
	}
	if err != nil {
		return p9.QID{}, 0, err
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.isOpen, f.handle = true, h; h != nil {
		f.node = h.Node()
	}
	return qidOf(f.node), 0, nil
}

// modeOf allows for Linux, which writes cached pages back through a fid that it keeps open.
func modeOf(flags p9.OpenFlags) tree.Mode {
	m := tree.ModeOf(uint32(flags))
	m.Lingers = true
	return m
}

func (f *file) openFile(n *tree.Node, mode tree.Mode, truncate bool) (*tree.Handle, error) {
	if _, err := n.Attr(f.ctx); err != nil { // which may retire it
		return nil, err
	}
	h, err := n.Current().Open(f.ctx, mode, true)
	if err == nil && truncate {
		if err = h.Node().Truncate(f.ctx, 0); err != nil {
			h.Release()
			return nil, err
		}
	}
	return h, err
}

func (f *file) ReadAt(p []byte, off int64) (int, error) {
	h, err := f.opened()
	if err != nil {
		return 0, err
	} else if !h.Mode().Read {
		return 0, linux.EBADF
	}
	n, err := h.ReadAt(f.ctx, p, off)
	if err == nil && n < len(p) { // the file may have grown
		if a, _ := h.Node().Attr(f.ctx); a.Size > off+int64(n) {
			n, err = h.ReadAt(f.ctx, p, off)
		}
	}
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

func (f *file) WriteAt(p []byte, off int64) (int, error) {
	h, err := f.opened()
	if err != nil {
		return 0, err
	}
	return h.WriteAt(f.ctx, p, off, h.Mode().Append)
}

func (f *file) FSync() error {
	h, err := f.opened()
	if h == nil && f.current().IsDir() { // a change of names is durable before it is answered
		return nil
	} else if err != nil {
		return err
	}
	return h.Sync(f.ctx)
}

// Close commits. If that fails, the save is held in the cache, logged and tried
// again, since Linux does not look at the answer to a clunk.
func (f *file) Close() error {
	h, _ := f.opened()
	if h == nil {
		return nil
	}
	defer h.Release()
	return h.Flush(f.ctx)
}

func (f *file) GetAttr(p9.AttrMask) (p9.QID, p9.AttrMask, p9.Attr, error) {
	_, err := f.current().Attr(f.ctx)
	a := f.current().KnownAttr()
	mask, attr := a.P9()
	return a.QID(), mask, attr, err
}

func (f *file) SetAttr(valid p9.SetAttrMask, attr p9.SetAttr) error {
	n := f.current()
	given, now := record.SetsOf(valid, attr)
	if valid.Size {
		now = record.Set{} // the truncation sees to that
		if err := n.Truncate(f.ctx, int64(attr.Size)); err != nil {
			return err
		}
	}
	if err := n.SetAttr(f.ctx, given); err != nil {
		return err
	}
	return n.SetAttr(f.ctx, now)
}

func (f *file) StatFS() (p9.FSStat, error) { return f.current().StatFS(f.ctx) }

func (f *file) Readlink() (string, error) {
	a := f.current().KnownAttr()
	if !a.Mode.IsSymlink() {
		return "", linux.EINVAL
	}
	return a.Target, nil
}

func (f *file) ListXattrs() (names []string, _ error) {
	list, err := f.current().Xattrs(f.ctx)
	for _, x := range list {
		names = append(names, x.Name)
	}
	return names, err
}

func (f *file) GetXattr(name string) ([]byte, error) {
	list, err := f.current().Xattrs(f.ctx)
	if err != nil {
		return nil, err
	}
	for _, x := range list {
		if x.Name == name {
			return x.Value, nil
		}
	}
	return nil, linux.ENODATA
}

func (f *file) SetXattr(name string, value []byte, flags p9.XattrFlags) error {
	return f.current().SetXattr(f.ctx, &record.SetXattr{
		Xattr: record.Xattr{Name: name, Value: value}, Create: flags&p9.XattrCreate != 0, Replace: flags&p9.XattrReplace != 0,
	})
}

func (f *file) RemoveXattr(name string) error {
	return f.current().SetXattr(f.ctx, &record.SetXattr{Xattr: record.Xattr{Name: name}, Remove: true})
}

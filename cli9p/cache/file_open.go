//go:build linux

package cache

import (
	"errors"
	"io"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p/internal/access"
	"github.com/lbfs9p/lbfs/cli9p/internal/tree"
	"github.com/lbfs9p/lbfs/lbfsproto"
)

// An opened is what the fid of a regular file has once it is open.
type opened struct {
	*tree.Handle
	created bool
	end     atomic.Int64 // where a client that appends takes the file to end
}

func (f *fid) opened() (*opened, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	switch {
	case f.open != nil:
		return f.open, nil
	case f.isOpen:
		return nil, linux.EISDIR
	}
	return nil, linux.EBADF
}

// modeOf allows for Linux, which writes cached pages back through a fid that it keeps open.
func modeOf(flags p9.OpenFlags) tree.Mode {
	m := tree.ModeOf(uint32(flags))
	m.Lingers = true
	return m
}

func changes(flags p9.OpenFlags) bool {
	return flags.Mode() != p9.ReadOnly || flags&lbfsproto.OpenTruncate != 0
}

func (f *file) Open(flags p9.OpenFlags) (p9.QID, uint32, error) {
	n := f.current()
	if n.IsDir() && !changes(flags) {
		err := n.Access(f.ctx, access.Read)
		f.mu.Lock()
		defer f.mu.Unlock()
		f.isOpen = err == nil
		return qidOf(n), 0, err
	}
	h, err := f.openFile(n, flags)
	if err != nil {
		return p9.QID{}, 0, err
	}
	return f.becomeOpen(h, false), 0, nil
}

func (f *file) openFile(n *tree.Node, flags p9.OpenFlags) (*tree.Handle, error) {
	a, err := n.Attr(f.ctx) // which may retire it
	switch {
	case err != nil:
		return nil, err
	case n.IsDir():
		return nil, linux.EISDIR
	case flags&lbfsproto.OpenDirectory != 0:
		return nil, linux.ENOTDIR
	case a.Mode.IsSymlink():
		return nil, linux.ELOOP
	case f.readOnly && changes(flags):
		return nil, linux.EROFS
	}
	h, err := n.Current().Open(f.ctx, modeOf(flags), true)
	// Having created a file, a caching Linux 6.1 opens it again to write pages back through, whatever its mode.
	if errors.Is(err, linux.EACCES) && flags == p9.ReadWrite {
		f.cache.writers.with(f.keyOf(n), func(o *opened) bool { return o.created }, func(o *opened) { h, err = o.Reopen(modeOf(flags)), nil })
	}
	if err == nil && flags&lbfsproto.OpenTruncate != 0 {
		if err = h.Node().Truncate(f.ctx, 0); err != nil {
			h.Release()
			return nil, err
		}
	}
	return h, err
}

// becomeOpen takes over h, and returns the QID that answers the open.
func (f *fid) becomeOpen(h *tree.Handle, created bool) p9.QID {
	o, a := &opened{Handle: h, created: created}, h.Node().KnownAttr()
	o.end.Store(a.Size)
	if h.Mode().Write {
		f.cache.writers.add(f.keyOf(h.Node()), o)
	}
	f.mu.Lock()
	defer f.mu.Unlock()
	f.isOpen, f.open, f.node = true, o, h.Node()
	return a.QID()
}

func (f *file) ReadAt(p []byte, off int64) (int, error) {
	o, err := f.opened()
	if err != nil {
		return 0, err
	} else if !o.Mode().Read {
		return 0, linux.EBADF
	}
	n, err := o.ReadAt(f.ctx, p, off)
	if err == nil && n < len(p) { // the file may have grown
		if a, _ := o.Node().Attr(f.ctx); a.Size > off+int64(n) {
			n, err = o.ReadAt(f.ctx, p, off)
		}
	}
	if err == nil && n < len(p) {
		err = io.EOF
	}
	return n, err
}

// WriteAt writes at off, or at the file's end if the fid appends.
//
// Linux 6.4 and later write a file's cached pages back through any fid that is
// open for both reading and writing. So while the connection has one that does
// not append, an offset counts unless it is where this fid left off.
func (f *file) WriteAt(p []byte, off int64) (int, error) {
	o, err := f.opened()
	if err != nil {
		return 0, err
	}
	appends, end := o.Mode().Append, o.end.Load()
	if appends && o.Mode().Read {
		f.cache.writers.with(f.keyOf(o.Node()), func(w *opened) bool { return w.Mode().Read && !w.Mode().Append }, func(*opened) {
			appends = off == end && off <= o.Node().KnownAttr().Size
		})
	}
	n, err := o.WriteAt(f.ctx, p, off, appends)
	o.end.Store(max(end, off+int64(n)))
	return n, err
}

func (f *file) FSync() error {
	o, err := f.opened()
	if errors.Is(err, linux.EISDIR) {
		return f.cache.tree.SyncLog(f.ctx)
	} else if err != nil {
		return err
	}
	return o.Sync(f.ctx)
}

// Close commits. If that fails, the save is held in the cache, logged and tried
// again, since Linux does not look at the answer to a clunk.
func (f *file) Close() error {
	o, _ := f.opened()
	if o == nil {
		return nil
	}
	if o.Mode().Write {
		f.cache.writers.remove(f.keyOf(o.Node()), o)
	}
	defer o.Release()
	return o.Flush(f.ctx)
}

// Writers are the fids that are open for writing. Linux does not always send a
// request on the fid that has the right to it.
type writers struct {
	mu    sync.Mutex
	byKey map[writerKey][]*opened // guarded by mu
}

type writerKey struct{ conn, ino uint64 }

func (a *attach) keyOf(n *tree.Node) writerKey { return writerKey{a.conn, n.Ino()} }

func (w *writers) add(k writerKey, o *opened) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.byKey == nil {
		w.byKey = map[writerKey][]*opened{}
	}
	w.byKey[k] = append(w.byKey[k], o)
}

func (w *writers) remove(k writerKey, o *opened) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.byKey[k] = slices.DeleteFunc(w.byKey[k], func(x *opened) bool { return x == o }); len(w.byKey[k]) == 0 {
		delete(w.byKey, k)
	}
}

// with calls use with a writer that fits, if there is one. That stays open meanwhile.
func (w *writers) with(k writerKey, fits func(*opened) bool, use func(*opened)) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if i := slices.IndexFunc(w.byKey[k], fits); i >= 0 {
		use(w.byKey[k][i])
	}
}

//go:build linux

package fsys

import (
	"errors"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/fsys/internal/view"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// An opened is what a fid has once it is open.
type opened struct {
	fd      host.FD
	mode    p9.OpenFlags
	created bool       // fd comes from the file's creation, and can read and write
	view    *view.View // of a regular file
	written atomic.Bool
	end     atomic.Int64 // where a client that appends takes the file to end
	listing sync.Mutex   // held while a folder is read
}

func (o *opened) writes() bool { return o.mode.Mode() == p9.WriteOnly || o.mode.Mode() == p9.ReadWrite }

func hostFlags(mode p9.OpenFlags) int {
	flags := int(mode.Mode())
	for _, f := range [...]struct {
		wire p9.OpenFlags
		host int
	}{{lbfsproto.OpenAppend, unix.O_APPEND}, {lbfsproto.OpenDataSync, unix.O_DSYNC}, {lbfsproto.OpenDirectory, unix.O_DIRECTORY}, {lbfsproto.OpenSync, unix.O_SYNC}} {
		if mode&f.wire != 0 {
			flags |= f.host
		}
	}
	return flags
}

func (f *file) Open(mode p9.OpenFlags) (p9.QID, uint32, error) {
	if f.opened.Load() != nil {
		return p9.QID{}, 0, unix.EBADF
	}
	writes := mode.Mode() != p9.ReadOnly || mode&lbfsproto.OpenTruncate != 0
	if writes && f.kind.IsDir() {
		return p9.QID{}, 0, unix.EISDIR
	} else if writes && f.a.ReadOnly {
		return p9.QID{}, 0, unix.EROFS
	}
	v, err := f.visit(need{fid: f.fid})
	if err != nil {
		return p9.QID{}, 0, err
	}
	defer v.End()
	o, err := get(f, func(fd host.FD) (*opened, error) { return f.reopen(fd, mode) })
	if err == nil {
		err = f.becomeOpen(o)
	}
	if err == nil && mode&lbfsproto.OpenTruncate != 0 {
		if err = f.SetAttr(p9.SetAttrMask{Size: true}, p9.SetAttr{}); err != nil {
			f.closeOpened()
		}
	}
	if err != nil {
		return p9.QID{}, 0, err
	}
	f.handle.Close() // one descriptor is enough
	return f.qid(), 0, nil
}

// reopen opens the file that fd holds. Having created a file, a caching Linux
// 6.1 opens it again to write pages back through, whatever its mode.
func (f *file) reopen(fd host.FD, mode p9.OpenFlags) (*opened, error) {
	fd, err := fd.Open(hostFlags(mode))
	if errors.Is(err, unix.EACCES) && mode == p9.ReadWrite {
		if lent, ok := f.a.peer.writers.borrow(f.id, func(w *opened) bool { return w.created }); ok {
			fd, err = lent, nil
		}
	}
	return &opened{fd: fd, mode: mode}, err
}

// becomeOpen takes over o's descriptor.
func (f *file) becomeOpen(o *opened) error {
	if err := f.a.Take(&f.a.peer.quota); err != nil {
		o.fd.Close()
		return err
	}
	if f.kind.IsRegular() {
		o.view = f.a.Views.Open(f.id.Ino)
	}
	if o.mode&(lbfsproto.OpenAppend|lbfsproto.OpenTruncate) == lbfsproto.OpenAppend {
		size, _, _ := o.fd.Usage() // it cannot fail on a file that is open
		o.end.Store(size)
	}
	if o.writes() {
		f.a.peer.writers.add(f.id, o)
	}
	f.opened.Store(o)
	return nil
}

func (f *fid) closeOpened() {
	o := f.opened.Swap(nil)
	if o == nil {
		return
	}
	if o.writes() {
		f.a.peer.writers.remove(f.id, o)
	}
	if o.written.Load() { // its folder may not be watched
		if path, err := host.PathOf(f.a.Tree.Root, o.fd); err == nil {
			f.a.Indexer.Changed(path)
		}
	}
	o.fd.Close()
	if o.view != nil {
		o.view.Close()
	}
	f.a.Give(&f.a.peer.quota)
}

// Writers are the fids of a connection that are open for writing. Linux does
// not always send a request on the fid that has the right to it.
type writers struct {
	mu     sync.Mutex
	byFile map[record.ID][]*opened // guarded by mu
}

func (w *writers) add(id record.ID, o *opened) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.byFile == nil {
		w.byFile = map[record.ID][]*opened{}
	}
	w.byFile[id] = append(w.byFile[id], o)
}

func (w *writers) remove(id record.ID, o *opened) {
	w.mu.Lock()
	defer w.mu.Unlock()
	if w.byFile[id] = slices.DeleteFunc(w.byFile[id], func(x *opened) bool { return x == o }); len(w.byFile[id]) == 0 {
		delete(w.byFile, id)
	}
}

// borrow returns a duplicate of the descriptor of a writer that fits.
func (w *writers) borrow(id record.ID, fits func(*opened) bool) (host.FD, bool) {
	w.mu.Lock()
	defer w.mu.Unlock()
	i := slices.IndexFunc(w.byFile[id], fits)
	if i < 0 {
		return host.None, false
	}
	fd, err := w.byFile[id][i].fd.Dup()
	return fd, err == nil
}

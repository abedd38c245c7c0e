//go:build linux

package fsys

import (
	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/fsys/internal/view"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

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
	} else if o.mode.Mode() == p9.WriteOnly {
		return 0, unix.EBADF
	}
	v, err := f.visit(need{fid: f.fid})
	if err != nil {
		return 0, err
	}
	defer v.End()
	err = o.view.Hold(func(version view.Version) error {
		n, err = version.ReadAt(o.fd, p, off)
		return err
	})
	return n, err
}

func (f *file) WriteAt(p []byte, off int64) (n int, err error) {
	o, err := f.data()
	if err != nil {
		return 0, err
	} else if !o.writes() {
		return 0, unix.EBADF
	}
	v, err := f.visit(need{fid: f.fid})
	if err != nil {
		return 0, err
	}
	defer v.End()
	if !o.written.Swap(true) {
		if err := f.beginWriting(o.fd); err != nil {
			o.written.Store(false)
			return 0, err
		}
	}
	o.view.CatchUp()
	err = o.view.Hold(func(view.Version) error {
		return f.a.MakeRoom(func() error {
			done, err := f.write(o, p[n:], off+int64(n))
			n += done
			return err
		})
	})
	if n > 0 { // a short write is not an error
		err = nil
		f.a.Indexer.Wrote(f.id, record.Range{Off: off, Len: int64(n)})
		f.announce()
	}
	return n, err
}

// write writes at off, or at the file's end if the fid appends.
//
// Linux 6.4 and later write a file's cached pages back through any fid that is
// open for both reading and writing. So while the connection has one that does
// not append, an offset counts unless it is where this fid left off.
func (f *file) write(o *opened, p []byte, off int64) (n int, err error) {
	if o.mode&lbfsproto.OpenAppend == 0 {
		return o.fd.WriteAt(p, off)
	}
	end := o.end.Load()
	defer func() { o.end.Store(max(end, off+int64(n))) }()
	if o.mode.Mode() == p9.ReadWrite {
		if fd, ok := f.a.peer.writers.borrow(f.id, func(w *opened) bool { return w.mode&lbfsproto.OpenAppend == 0 && w.mode.Mode() == p9.ReadWrite }); ok {
			defer fd.Close()
			if size, _, _ := fd.Usage(); off != end || off > size {
				return fd.WriteAt(p, off)
			}
		}
	}
	return o.fd.WriteAtEnd(p)
}

// beginWriting comes before the first change to a file's bytes through a fid.
func (f *file) beginWriting(fd host.FD) error {
	attr, err := f.a.Tree.Stat(fd)
	if err != nil {
		return err
	}
	f.a.Indexer.Writing(&attr)
	return f.a.Tree.Disarm(fd, &attr)
}

func (f *file) FSync() error { return f.sync(unix.Fsync) }

// DataSync implements srv.DataSyncer.
func (f *file) DataSync() error { return f.sync(unix.Fdatasync) }

func (f *file) sync(call func(int) error) error {
	o := f.opened.Load()
	if o == nil {
		return unix.EBADF
	}
	v, err := f.visit(need{fid: f.fid})
	if err != nil {
		return err
	}
	defer v.End()
	return call(int(o.fd))
}

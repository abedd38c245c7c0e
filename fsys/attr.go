//go:build linux

package fsys

import (
	"errors"
	"math"

	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/fsys/internal/view"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

func (f *file) GetAttr(p9.AttrMask) (p9.QID, p9.AttrMask, p9.Attr, error) {
	v, err := f.visit(need{fid: f.fid, onlyAttributes: true})
	if err != nil {
		return p9.QID{}, p9.AttrMask{}, p9.Attr{}, err
	}
	defer v.End()
	a, err := get(f, f.a.Tree.Stat)
	mask, attr := a.P9()
	return f.qid(), mask, attr, err
}

func (f *file) SetAttr(valid p9.SetAttrMask, attr p9.SetAttr) error {
	return f.change(func(fd host.FD) error {
		first, then := record.SetsOf(valid, attr)
		if valid.Size {
			if err := f.truncate(fd, attr.Size); err != nil {
				return err
			}
			// Linux adds "mtime is now" to a truncation, which does that itself and needs fewer rights.
			then.HasMTime = false
		}
		if !valid.Size && first == (record.Set{}) && then == (record.Set{}) && valid.CTime {
			return unix.Fchownat(int(fd), "", -1, -1, unix.AT_EMPTY_PATH)
		}
		if err := f.a.Tree.Set(fd, f.kind, first); err != nil {
			return err
		}
		return f.a.Tree.Set(fd, f.kind, then)
	})
}

func (f *file) truncate(fd host.FD, size uint64) error {
	switch {
	case f.kind.IsDir():
		return unix.EISDIR
	case !f.kind.IsRegular() || size > math.MaxInt64:
		return unix.EINVAL
	}
	o := f.opened.Load()
	if o != nil {
		o.view.CatchUp()
	}
	v := f.a.Views.Open(f.id.Ino)
	defer v.Close()
	return v.Hold(func(view.Version) error {
		if o == nil || !o.writes() {
			w, err := fd.Open(unix.O_WRONLY)
			// Linux sends ftruncate on any fid. The mode does not bind one who has the file open.
			if errors.Is(err, unix.EACCES) {
				if lent, ok := f.a.peer.writers.borrow(f.id, func(*opened) bool { return true }); ok {
					w, err = lent, nil
				}
			}
			if err != nil {
				return err
			}
			defer w.Close()
			fd = w
		}
		if err := f.beginWriting(fd); err != nil {
			return err
		}
		return fd.Truncate(int64(size))
	})
}

func (f *file) StatFS() (p9.FSStat, error) { return get(f, host.FD.StatFS) }

func (f *file) Readlink() (string, error) {
	return read(f, func(fd host.FD) (string, error) { return fd.Readlink("") })
}

func (f *file) ListXattrs() ([]string, error) { return read(f, host.FD.ListXattrs) }

func (f *file) GetXattr(name string) ([]byte, error) {
	return read(f, func(fd host.FD) ([]byte, error) { return fd.GetXattr(name) })
}

func (f *file) SetXattr(name string, value []byte, flags p9.XattrFlags) error {
	return f.change(func(fd host.FD) error { return f.a.Tree.SetXattr(fd, name, value, int(flags)) })
}

func (f *file) RemoveXattr(name string) error {
	return f.change(func(fd host.FD) error { return fd.RemoveXattr(name) })
}

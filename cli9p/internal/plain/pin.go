package plain

// On some servers, diod among them, a fid is a path: after a rename it names
// nothing, or another file, and only reads and writes of an open one keep to
// the file. So a pin holds an open fid, and all else checks what it has reached.

import (
	"context"
	"errors"
	"sync/atomic"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A file is one that a record or a pin is using.
type file struct {
	node
	reader lbfsproto.Fid // open for reading, or NoFid
	last   atomic.Pointer[record.Attr]
	refs   atomic.Int32
}

func newFile(n node, reader lbfsproto.Fid) *file {
	f := &file{node: n, reader: reader}
	f.last.Store(&n.Attr)
	f.refs.Store(1)
	return f
}

func (r *Remote) release(f *file) {
	if f.refs.Add(-1) == 0 {
		r.free(f.fid)
		r.free(f.reader)
	}
}

// pinOf returns the file that ref's pin holds, to be released, or nil.
func (r *Remote) pinOf(ref record.Ref) (*file, error) {
	r.mu.Lock()
	defer r.mu.Unlock()
	f := r.pins[ref.Pin]
	if f == nil {
		return nil, nil
	} else if ref.ID != (record.ID{}) && ref.ID != f.ID {
		return nil, linux.EBADF
	}
	f.refs.Add(1)
	return f, nil
}

func (r *Remote) pin(pin record.Pin, f *file) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if pin != 0 && r.pins[pin] == nil {
		f.refs.Add(1)
		r.pins[pin] = f
		r.pinned[f.ID]++
	}
}

func (r *Remote) unpin(pins []record.Pin) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, pin := range pins {
		if f := r.pins[pin]; f != nil {
			delete(r.pins, pin)
			if r.pinned[f.ID]--; r.pinned[f.ID] == 0 {
				delete(r.pinned, f.ID)
			}
			r.release(f)
		}
	}
}

func (r *Remote) isPinned(id record.ID) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.pinned[id] > 0
}

// hold returns the file that ref names, to be released. It makes ref's pin.
func (r *Remote) hold(ctx context.Context, ref record.Ref) (*file, error) {
	if f, err := r.pinOf(ref); f != nil || err != nil {
		return f, err
	}
	n, err := r.find(ctx, ref)
	if err != nil {
		return nil, err
	}
	f := newFile(n, lbfsproto.NoFid)
	if ref.Pin != 0 && n.Mode.IsRegular() {
		if f.reader, err = r.open(ctx, n, p9.ReadOnly); err != nil && !errors.Is(err, linux.EACCES) {
			r.release(f)
			return nil, err
		}
	}
	r.pin(ref.Pin, f)
	return f, nil
}

// resolve returns a new fid for the file that ref names, as it now is. It makes ref's pin.
func (r *Remote) resolve(ctx context.Context, ref record.Ref) (node, error) {
	if ref.Pin == 0 {
		return r.find(ctx, ref)
	}
	f, err := r.hold(ctx, ref)
	if err != nil {
		return node{}, err
	}
	defer r.release(f)
	return r.refind(ctx, f, ref.Path)
}

// refind reaches a held file by its fid, or else by a path that it may have moved to.
func (r *Remote) refind(ctx context.Context, f *file, path string) (node, error) {
	n, err := r.reach(ctx, f.fid)
	if err == nil && n.ID != f.ID {
		r.free(n.fid)
		err = linux.ESTALE
	}
	if absent(err) || errors.Is(err, linux.ESTALE) {
		return r.find(ctx, record.Ref{Path: path, ID: f.ID})
	}
	return n, err
}

// present returns the attributes of a held file. If the server can no longer
// say, they are the last that it gave, with no links.
func (r *Remote) present(ctx context.Context, f *file, path string) (record.Attr, error) {
	fid := f.reader
	if fid == lbfsproto.NoFid {
		fid = f.fid
	}
	a, err := r.attr(ctx, fid)
	if absent(err) || err == nil && a.ID != f.ID {
		var n node
		if n, err = r.find(ctx, record.Ref{Path: path, ID: f.ID}); err == nil {
			r.free(n.fid)
		} else if errors.Is(err, linux.ESTALE) && f.reader != lbfsproto.NoFid {
			n.Attr, err = *f.last.Load(), nil
			n.NLink = 0
		}
		a = n.Attr
	}
	if err == nil {
		f.last.Store(&a)
	}
	return a, err
}

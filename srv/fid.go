package srv

import (
	"slices"
	"strings"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto"
)

// A fid is a client's handle on a file. Its line guards its fields: they change
// only under a claim that keeps out whoever reads them.
type fid struct {
	file    p9.File // nil for one that reads an xattr
	tree    *tree
	qid     p9.QID
	trail   *trail
	open    bool
	mode    p9.OpenFlags // the access mode, if open
	appends bool         // it was opened with O_APPEND
	mailbox Mailbox      // set if file is one, and open
	xattr   *xattr

	// Of 9P2000.
	listing       *listing // set if file is a folder, and open
	removeAtClunk bool
}

func (f *fid) isDir() bool { return f.qid.Type&p9.TypeDir != 0 }

// A trail is the names that led from the root of a tree to a file. Nil is the root.
type trail struct {
	parent *trail
	name   string // guarded by session.mu in 9P2000, where a Twstat changes it
}

// names returns them from the root on.
func (t *trail) names() (names []string) {
	for ; t != nil; t = t.parent {
		names = append(names, t.name)
	}
	slices.Reverse(names)
	return names
}

func (t *trail) follow(name string) *trail {
	switch {
	case name == "." || name == ".." && t == nil:
		return t
	case name == "..":
		return t.parent
	}
	return &trail{t, name}
}

// fid looks up a fid that has a file.
func (r *request) fid(n lbfsproto.Fid) (*fid, error) {
	f, err := r.anyFid(n)
	if err == nil && f.file == nil {
		return nil, linux.EBADF
	}
	return f, err
}

func (r *request) anyFid(n lbfsproto.Fid) (*fid, error) {
	s := r.session
	s.mu.Lock()
	defer s.mu.Unlock()
	if f := s.fids[n]; f != nil {
		return f, nil
	}
	return nil, linux.EBADF
}

// writable looks up a fid whose file is to be changed.
func (r *request) writable(n lbfsproto.Fid) (*fid, error) {
	f, err := r.fid(n)
	if err == nil && f.tree.readOnly {
		return nil, linux.EROFS
	}
	return f, err
}

// folder looks up a fid in which name is to be made or removed.
func (r *request) folder(n lbfsproto.Fid, name string) (*fid, error) {
	if !validName(name) || name == "." || name == ".." {
		return nil, linux.EINVAL
	}
	f, err := r.fid(n)
	switch {
	case err != nil:
		return nil, err
	case f.tree.readOnly:
		return nil, linux.EROFS
	case f.unfollowable():
		return nil, linux.ENOTDIR
	}
	return f, nil
}

// unfollowable reports whether f is a symbolic link that its file might follow out of the tree.
func (f *fid) unfollowable() bool { return f.tree.confined && f.qid.Type&p9.TypeSymlink != 0 }

func validName(name string) bool { return name != "" && !strings.ContainsAny(name, "/\x00") }

// vacant checks that the request may make the fid n.
func (r *request) vacant(n lbfsproto.Fid) error {
	s := r.session
	s.mu.Lock()
	defer s.mu.Unlock()
	if n == lbfsproto.NoFid || s.fids[n] != nil {
		return linux.EBADF
	}
	return s.roomForFid()
}

func (s *session) roomForFid() error {
	if len(s.fids) >= s.limits.Fids {
		return s.refusal(linux.EMFILE, "fids", s.limits.Fids)
	}
	return nil
}

// bind makes f the fid n, and closes the file that n had. If there is no room, it closes f's.
func (r *request) bind(n lbfsproto.Fid, f *fid) (err error) {
	s := r.session
	s.mu.Lock()
	old := s.fids[n]
	if old == nil {
		err = s.roomForFid()
	}
	if err == nil {
		s.fids[n] = f
	} else {
		old = f
	}
	s.forget(old)
	s.mu.Unlock()
	if old != nil {
		s.discard(old.file)
	}
	return err
}

// unbind takes the fid n out of the table.
func (r *request) unbind(n lbfsproto.Fid) (*fid, error) {
	s := r.session
	s.mu.Lock()
	defer s.mu.Unlock()
	f := s.fids[n]
	if f == nil {
		return nil, linux.EBADF
	}
	delete(s.fids, n)
	s.forget(f)
	return f, nil
}

// forget stops counting what f, which may be nil, holds. The caller holds s.mu.
func (s *session) forget(f *fid) {
	if f != nil && f.xattr != nil {
		s.held -= f.xattr.size
	}
}

// discard closes a file, which may be nil, whose error no reply can carry.
func (s *session) discard(file p9.File) {
	if file == nil {
		return
	}
	var err error
	defer s.survive(&err)
	if err = file.Close(); err != nil {
		s.log.Warn("cannot close a file", "err", err)
	}
}

// view returns file as bound to the request's context, if it can be.
func (r *request) view(file p9.File) p9.File {
	if b, ok := file.(Binder); ok {
		return b.WithContext(r.ctx)
	}
	return file
}

// optional finds the interface T on the request's view of file, or else on file.
func optional[T any](r *request, file p9.File) (T, bool) {
	if t, ok := r.view(file).(T); ok {
		return t, true
	}
	t, ok := file.(T)
	return t, ok
}

package srv

import (
	"errors"
	"fmt"
	"path"
	"slices"
	"strings"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto"
)

// A tree is what the fids that stem from one attach share.
type tree struct {
	peer     Peer
	root     p9.QID
	confined bool // the attacher knows nothing of the peer, so the server keeps it inside
	readOnly bool // and keeps it from writing
}

var errNoFile = errors.New("the file system returned neither a file and its QID nor an error")

func (r *request) attach(t *lbfsproto.Tattach) (lbfsproto.Message, error) {
	s := r.session
	if t.Afid != lbfsproto.NoFid {
		return nil, linux.EBADF
	}
	if strings.Contains(t.Aname, "\x00") {
		return nil, linux.EINVAL
	}
	if err := r.vacant(t.Fid); err != nil {
		return nil, err
	}
	link := s.link
	f, err := r.root(Peer{Aname: t.Aname, UID: t.UID, Grant: s.grant, Conn: s.id, Hangup: func() { link.Fail(errHangup) }})
	if err != nil {
		return nil, err
	}
	return &lbfsproto.Rattach{QID: f.qid}, r.bind(t.Fid, f)
}

// root returns a new fid for the root of the peer's tree.
func (r *request) root(peer Peer) (*fid, error) {
	t := &tree{peer: peer}
	top := &fid{tree: t}
	var err error
	if a, ok := r.session.server.root.(PeerAttacher); ok {
		top.file, err = a.AttachTo(r.ctx, peer)
	} else {
		t.confined, t.readOnly = true, peer.Grant.ReadOnly
		top.file, err = r.session.server.root.Attach()
	}
	if err != nil {
		return nil, err
	}
	defer func() { r.session.discard(top.file) }() // unless it is handed on
	if top.qid, _, _, err = r.view(top.file).GetAttr(p9.AttrMask{Mode: true, INo: true}); err != nil {
		return nil, err
	}
	// Each is cleaned alone, so that ".." in the aname cannot leave the subtree.
	below := path.Join(path.Clean("/"+peer.Grant.Subtree), path.Clean("/"+peer.Aname))
	if !t.confined || below == "/" {
		f := *top
		t.root, top.file = f.qid, nil
		return &f, nil
	}
	f, _, err := r.follow(top, strings.Split(below[1:], "/"))
	if err != nil {
		return nil, fmt.Errorf("attach to %q: %w", peer.Aname, err)
	}
	if f.unfollowable() {
		r.session.discard(f.file)
		return nil, linux.ENOTDIR
	}
	t.root, f.trail = f.qid, nil
	return f, nil
}

func (r *request) walk(t *lbfsproto.Twalk) (lbfsproto.Message, error) {
	from, err := r.fid(t.Fid)
	if err == nil && t.NewFid != t.Fid {
		err = r.vacant(t.NewFid)
	}
	if err != nil {
		return nil, err
	}
	if slices.ContainsFunc(t.Names, func(name string) bool { return !validName(name) }) {
		return nil, linux.EINVAL
	}
	if t.NewFid == t.Fid && len(t.Names) == 0 {
		return &lbfsproto.Rwalk{}, nil
	}
	f, qids, err := r.follow(from, t.Names)
	if err == nil {
		return &lbfsproto.Rwalk{QIDs: qids}, r.bind(t.NewFid, f)
	}
	// A client reads a partial walk as "no such file", which must not be said of
	// a file that could not be looked for.
	if errno := lbfsproto.Errno(err); len(qids) > 0 && (errno == linux.ENOENT || errno == linux.ENOTDIR || errno == linux.EACCES) {
		return &lbfsproto.Rwalk{QIDs: qids}, nil
	}
	return nil, err
}

// follow returns a new fid for the file that names lead to, and the QIDs on the
// way, which after an error are those that were reached.
func (r *request) follow(from *fid, names []string) (*fid, []p9.QID, error) {
	if len(names) == 0 {
		f, err := r.step(from, nil)
		return f, nil, err
	}
	qids := make([]p9.QID, 0, len(names))
	at := from
	for i := range names {
		next, err := r.step(at, names[i:i+1:i+1])
		if at != from {
			r.session.discard(at.file)
		}
		if err != nil {
			return nil, qids, err
		}
		at, qids = next, append(qids, next.qid)
	}
	return at, qids, nil
}

// step walks one name or none.
func (r *request) step(from *fid, name []string) (_ *fid, err error) {
	defer r.session.survive(&err) // so that follow closes what it holds
	t := from.tree
	if len(name) > 0 && from.unfollowable() {
		return nil, linux.ENOTDIR
	}
	// A folder that was moved up reaches the root before its trail does.
	if len(name) > 0 && name[0] == ".." && t.confined && (from.trail == nil || from.qid.Path == t.root.Path) {
		name = nil
	}
	qids, file, err := r.view(from.file).Walk(name)
	if err != nil {
		return nil, err
	}
	if file == nil || len(qids) < len(name) {
		r.session.discard(file)
		return nil, errNoFile
	}
	f := &fid{file: file, tree: t, qid: from.qid, trail: from.trail}
	if len(name) > 0 {
		f.qid, f.trail = qids[0], from.trail.follow(name[0])
	}
	return f, nil
}

// parent finds the folder that holds f by walking f's trail again, which costs
// less than keeping every folder open. If the trail now leads to another file,
// the error is ESTALE. The caller closes the folder.
func (r *request) parent(f *fid) (p9.File, error) {
	if f.trail == nil {
		return nil, linux.EBUSY
	}
	r.session.mu.Lock()
	names := f.trail.names()
	r.session.mu.Unlock()
	last := len(names) - 1
	root, err := r.root(f.tree.peer)
	if err != nil {
		return nil, err
	}
	defer r.session.discard(root.file)
	dir, _, err := r.follow(root, names[:last])
	if err != nil {
		return nil, err
	}
	found, err := r.step(dir, names[last:])
	if err == nil {
		r.session.discard(found.file)
		if found.qid.Path == f.qid.Path {
			return dir.file, nil
		}
		err = linux.ESTALE
	}
	r.session.discard(dir.file)
	return nil, err
}

func (r *request) clunk(t *lbfsproto.Tclunk) (lbfsproto.Message, error) {
	f, err := r.unbind(t.Fid)
	if err != nil || f.file == nil {
		return &lbfsproto.Rclunk{}, err
	}
	return &lbfsproto.Rclunk{}, r.closeAfter(f, r.commitXattr)
}

func (r *request) remove(t *lbfsproto.Tremove) (lbfsproto.Message, error) {
	f, err := r.unbind(t.Fid)
	if err != nil || f.file == nil {
		return nil, linux.EBADF
	}
	return &lbfsproto.Rremove{}, r.closeAfter(f, r.unlink)
}

// closeAfter closes f's file whatever becomes of last, and returns the first error.
func (r *request) closeAfter(f *fid, last func(*fid) error) (err error) {
	defer func() {
		file := f.file
		if r.ctx.Err() == nil {
			file = r.view(file)
		}
		if closeErr := file.Close(); err == nil {
			err = closeErr
		}
	}()
	return last(f)
}

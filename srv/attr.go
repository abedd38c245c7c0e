package srv

import (
	"strings"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto"
)

func (r *request) statfs(t *lbfsproto.Tstatfs) (lbfsproto.Message, error) {
	f, err := r.fid(t.Fid)
	if err != nil {
		return nil, err
	}
	stat, err := r.view(f.file).StatFS()
	return &lbfsproto.Rstatfs{Stat: stat}, err
}

func (r *request) getattr(t *lbfsproto.Tgetattr) (lbfsproto.Message, error) {
	f, err := r.fid(t.Fid)
	if err != nil {
		return nil, err
	}
	qid, valid, attr, err := r.view(f.file).GetAttr(t.Mask)
	return &lbfsproto.Rgetattr{Valid: valid, QID: qid, Attr: attr}, err
}

func (r *request) setattr(t *lbfsproto.Tsetattr) (lbfsproto.Message, error) {
	f, err := r.writable(t.Fid)
	if err != nil {
		return nil, err
	}
	if f.unfollowable() && (t.Valid.Size || t.Valid.Permissions) {
		return nil, linux.EOPNOTSUPP // a link has neither, so they could only reach its target
	}
	t.Attr.Permissions = t.Attr.Permissions.Permissions() // Linux sends the file's type too
	err = r.view(f.file).SetAttr(t.Valid, t.Attr)
	if err == nil && t.Valid.Size && !t.Valid.Permissions {
		r.disarm(f)
	}
	return &lbfsproto.Rsetattr{}, err
}

// disarm takes the setuid and setgid bits off a file that any user but root
// writes. Linux's client leaves that to the server, and a file system that runs
// as root would keep them. One that may not change the mode loses them by the write.
func (r *request) disarm(f *fid) {
	const setID = p9.Setuid | p9.Setgid
	if f.tree.peer.UID == 0 {
		return
	}
	file := r.view(f.file)
	_, _, attr, err := file.GetAttr(p9.AttrMask{Mode: true})
	if err == nil && attr.Mode.IsRegular() && attr.Mode&setID != 0 {
		_ = file.SetAttr(p9.SetAttrMask{Permissions: true}, p9.SetAttr{Permissions: attr.Mode.Permissions() &^ setID})
	}
}

func (r *request) readlink(t *lbfsproto.Treadlink) (lbfsproto.Message, error) {
	f, err := r.fid(t.Fid)
	if err != nil {
		return nil, err
	}
	target, err := r.view(f.file).Readlink()
	return &lbfsproto.Rreadlink{Target: target}, err
}

const maxXattr = 64 << 10 // Linux's XATTR_SIZE_MAX

// An xattr is the value that a fid reads, or collects for its clunk to set.
type xattr struct {
	name  string // empty if the value is for reading
	flags p9.XattrFlags
	size  int
	value []byte
}

// hold counts the value of x among the bytes that the session holds.
func (r *request) hold(x *xattr) error {
	s := r.session
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.held+x.size > s.limits.RequestBytes {
		return s.refusal(linux.ENOBUFS, "bytes of requests", s.limits.RequestBytes)
	}
	s.held += x.size
	return nil
}

func (r *request) xattrwalk(t *lbfsproto.Txattrwalk) (lbfsproto.Message, error) {
	f, err := r.fid(t.Fid)
	if err == nil && t.NewFid != t.Fid {
		err = r.vacant(t.NewFid)
	}
	if err != nil {
		return nil, err
	}
	x := new(xattr)
	if t.Name == "" {
		var names []string
		names, err = r.view(f.file).ListXattrs()
		for _, name := range names {
			x.value = append(append(x.value, name...), 0)
		}
	} else if strings.Contains(t.Name, "\x00") {
		err = linux.EINVAL
	} else {
		x.value, err = r.view(f.file).GetXattr(t.Name)
	}
	if x.size = len(x.value); err == nil {
		err = r.hold(x)
	}
	if err != nil {
		return nil, err
	}
	return &lbfsproto.Rxattrwalk{Size: uint64(x.size)}, r.bind(t.NewFid, &fid{tree: f.tree, xattr: x})
}

func (r *request) xattrcreate(t *lbfsproto.Txattrcreate) (lbfsproto.Message, error) {
	f, err := r.writable(t.Fid)
	switch {
	case err != nil:
		return nil, err
	case f.open || f.xattr != nil:
		return nil, linux.EBADF
	case t.Name == "" || strings.Contains(t.Name, "\x00"):
		return nil, linux.EINVAL
	case t.Size > maxXattr:
		return nil, linux.E2BIG
	}
	x := &xattr{name: t.Name, flags: t.Flags, size: int(t.Size)}
	if err := r.hold(x); err != nil {
		return nil, err
	}
	f.xattr = x
	return &lbfsproto.Rxattrcreate{}, nil
}

func (x *xattr) read(offset uint64, count int) (lbfsproto.Message, error) {
	if x.name != "" {
		return nil, linux.EBADF
	}
	rest := x.value[min(offset, uint64(len(x.value))):]
	return &lbfsproto.Rread{Data: rest[:min(count, len(rest))]}, nil
}

func (x *xattr) write(offset uint64, data []byte) error {
	if offset != uint64(len(x.value)) || len(x.value)+len(data) > x.size {
		return linux.EINVAL
	}
	x.value = append(x.value, data...)
	return nil
}

// commitXattr sets the value that f has collected, if it is such a fid.
func (r *request) commitXattr(f *fid) error {
	switch x := f.xattr; {
	case x == nil:
		return nil
	case len(x.value) < x.size:
		return linux.EINVAL
	case x.size == 0 && x.flags == p9.XattrReplace: // how Linux sends removexattr
		return r.view(f.file).RemoveXattr(x.name)
	default:
		return r.view(f.file).SetXattr(x.name, x.value, x.flags)
	}
}

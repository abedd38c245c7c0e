package srv

import (
	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/lbfsproto"
)

// handle does what r asks for. The reply counts only without an error.
func (r *request) handle() (reply lbfsproto.Message, err error) {
	defer r.session.survive(&err)
	// A mailbox gets even a post that is cancelled, such as a last word before the client hangs up.
	isPost := r.isMail() && r.claims[0].use == usePost
	if err := r.ctx.Err(); err != nil && !r.freesFid() && !isPost {
		return nil, err
	}
	if r.session.plan9.Load() {
		return r.handlePlan9()
	}
	switch t := r.Message.(type) {
	case *lbfsproto.Tauth:
		return nil, linux.ENOENT // what diod's tools take for "none is needed"
	case *lbfsproto.Tattach:
		return r.attach(t)
	case *lbfsproto.Twalk:
		return r.walk(t)
	case *lbfsproto.Tclunk:
		return r.clunk(t)
	case *lbfsproto.Tremove:
		return r.remove(t)
	case *lbfsproto.Tlopen:
		return r.lopen(t)
	case *lbfsproto.Tlcreate:
		return r.lcreate(t)
	case *lbfsproto.Tread:
		return r.read(t)
	case *lbfsproto.Twrite:
		return r.write(t)
	case *lbfsproto.Treaddir:
		return r.readdir(t)
	case *lbfsproto.Tfsync:
		return r.fsync(t)
	case *lbfsproto.Tlock:
		return r.lock(t)
	case *lbfsproto.Tgetlock:
		return r.getlock(t)
	case *lbfsproto.Tstatfs:
		return r.statfs(t)
	case *lbfsproto.Tgetattr:
		return r.getattr(t)
	case *lbfsproto.Tsetattr:
		return r.setattr(t)
	case *lbfsproto.Treadlink:
		return r.readlink(t)
	case *lbfsproto.Txattrwalk:
		return r.xattrwalk(t)
	case *lbfsproto.Txattrcreate:
		return r.xattrcreate(t)
	case *lbfsproto.Tmkdir:
		return r.mkdir(t)
	case *lbfsproto.Tmknod:
		return r.mknod(t)
	case *lbfsproto.Tsymlink:
		return r.symlink(t)
	case *lbfsproto.Tlink:
		return r.link(t)
	case *lbfsproto.Trename:
		return r.rename(t)
	case *lbfsproto.Trenameat:
		return r.renameat(t)
	case *lbfsproto.Tunlinkat:
		return r.unlinkat(t)
	}
	return nil, linux.EOPNOTSUPP
}

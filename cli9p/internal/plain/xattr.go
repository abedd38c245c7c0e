package plain

import (
	"context"
	"errors"
	"strings"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// maxXattr is Linux's limit on a value, and on a list of names.
const maxXattr = 64 << 10

func (r *Remote) xattrs(ctx context.Context, x *record.Xattrs) error {
	n, err := r.resolve(ctx, x.File)
	if err != nil {
		return err
	}
	defer r.free(n.fid)
	x.Reply, err = r.allXattrs(ctx, n.fid)
	return err
}

func (r *Remote) allXattrs(ctx context.Context, fid lbfsproto.Fid) (all []record.Xattr, err error) {
	names, err := r.getXattr(ctx, fid, "")
	if unsupported(err) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	for name := range strings.SplitSeq(string(names), "\x00") {
		if name == "" {
			continue
		}
		value, err := r.getXattr(ctx, fid, name)
		if errors.Is(err, linux.ENODATA) {
			continue
		} else if err != nil {
			return nil, err
		}
		all = append(all, record.Xattr{Name: name, Value: value})
	}
	return all, nil
}

// getXattr returns a value, or the list of names if name is empty.
func (r *Remote) getXattr(ctx context.Context, of lbfsproto.Fid, name string) ([]byte, error) {
	fid := r.conn.NewFid()
	defer r.free(fid)
	reply, err := ask[*lbfsproto.Rxattrwalk](ctx, r, &lbfsproto.Txattrwalk{Fid: of, NewFid: fid, Name: name})
	if err != nil {
		return nil, err
	} else if reply.Size > maxXattr {
		return nil, linux.E2BIG
	}
	value := make([]byte, reply.Size)
	n, err := r.readAt(ctx, fid, value, 0)
	return value[:n], err
}

func (r *Remote) setXattr(ctx context.Context, s *record.SetXattr) error {
	return r.alter(ctx, s.File, &s.Reply, false, func(n node) error {
		var flags p9.XattrFlags
		if s.Create {
			flags |= p9.XattrCreate
		}
		if s.Replace {
			flags |= p9.XattrReplace
		}
		if s.Remove { // as Linux sends it
			return r.putXattr(ctx, n.fid, record.Xattr{Name: s.Name}, p9.XattrReplace)
		}
		return r.putXattr(ctx, n.fid, s.Xattr, flags)
	})
}

func (r *Remote) putXattr(ctx context.Context, of lbfsproto.Fid, x record.Xattr, flags p9.XattrFlags) error {
	fid, err := r.walk(ctx, of)
	if err != nil {
		return err
	}
	defer r.free(fid)
	if err := r.send(ctx, &lbfsproto.Txattrcreate{Fid: fid, Name: x.Name, Size: uint64(len(x.Value)), Flags: flags}); err != nil {
		return err
	}
	if err := r.writeAt(ctx, fid, x.Value, 0); err != nil {
		return err
	}
	return r.send(ctx, &lbfsproto.Tclunk{Fid: fid}) // this is what sets it
}

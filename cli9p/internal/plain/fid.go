package plain

import (
	"context"
	"errors"
	"math"
	"strings"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const atRemoveDir = 0x200 // of Tunlinkat

// A node is an unopened fid, with the attributes that its file had when it was walked to.
type node struct {
	fid lbfsproto.Fid
	record.Attr
}

func (r *Remote) free(fid lbfsproto.Fid) { r.conn.FreeFid(fid) }

func checkName(name string) error {
	if name == "" || name == "." || name == ".." || strings.ContainsAny(name, "/\x00") {
		return linux.EINVAL
	}
	return nil
}

// split returns the folder and the last name of a path.
func split(path string) (dir, name string) {
	i := strings.LastIndexByte(path, '/')
	return path[:max(i, 0)], path[i+1:]
}

// walk returns a new fid for what names lead to. It follows no symbolic link.
func (r *Remote) walk(ctx context.Context, from lbfsproto.Fid, names ...string) (lbfsproto.Fid, error) {
	for _, name := range names {
		if err := checkName(name); err != nil {
			return lbfsproto.NoFid, err
		}
	}
	for step := min(len(names), lbfsproto.MaxWalk); ; {
		fid := r.conn.NewFid()
		reply, err := ask[*lbfsproto.Rwalk](ctx, r, &lbfsproto.Twalk{Fid: from, NewFid: fid, Names: names[:step]})
		if err == nil {
			err = checkWalk(reply.QIDs, len(names))
		}
		switch {
		case err != nil:
			r.free(fid)
			return lbfsproto.NoFid, err
		case len(reply.QIDs) == len(names):
			return fid, nil
		case len(reply.QIDs) == step:
			defer r.free(fid)
			return r.walk(ctx, fid, names[step:]...)
		}
		// A partial walk does not say what stopped it. A walk that starts there does.
		r.free(fid)
		step = len(reply.QIDs)
	}
}

// checkWalk judges the first QIDs of a walk of n names.
func checkWalk(qids []p9.QID, n int) error {
	if len(qids) == 0 && n > 0 {
		return linux.ENOENT
	}
	for i, q := range qids {
		if i < n-1 && q.Type&p9.TypeDir == 0 {
			return linux.ENOTDIR
		}
	}
	return nil
}

func (r *Remote) attr(ctx context.Context, fid lbfsproto.Fid) (record.Attr, error) {
	reply, err := ask[*lbfsproto.Rgetattr](ctx, r, &lbfsproto.Tgetattr{Fid: fid, Mask: p9.AttrMaskAll})
	if err != nil {
		return record.Attr{}, err
	}
	s := &reply.Attr
	if s.Size > math.MaxInt64/4 || s.Blocks > math.MaxInt64/4 {
		return record.Attr{}, linux.EOVERFLOW
	}
	at := func(sec, nsec uint64) record.Time { return record.Time{Sec: int64(sec), Nsec: uint32(nsec % 1e9)} }
	a := record.Attr{
		ID: record.ID{Ino: reply.QID.Path}, Mode: s.Mode, UID: s.UID, GID: s.GID, NLink: uint32(s.NLink),
		Size: int64(s.Size), Blocks: int64(s.Blocks), HasXattrs: true,
		MTime: at(s.MTimeSeconds, s.MTimeNanoSeconds), CTime: at(s.CTimeSeconds, s.CTimeNanoSeconds), ATime: at(s.ATimeSeconds, s.ATimeNanoSeconds),
	}
	if reply.Valid.Gen {
		a.ID.Gen = uint32(s.Gen)
	}
	switch a.Mode.FileType() {
	case p9.ModeBlockDevice, p9.ModeCharacterDevice:
		a.RDev = uint64(s.RDev)
	case p9.ModeSymlink:
		link, err := ask[*lbfsproto.Rreadlink](ctx, r, &lbfsproto.Treadlink{Fid: fid})
		if err != nil {
			return a, err
		}
		a.Target = link.Target
	}
	return a, nil
}

// reach walks and fetches the attributes.
func (r *Remote) reach(ctx context.Context, from lbfsproto.Fid, names ...string) (n node, err error) {
	if n.fid, err = r.walk(ctx, from, names...); err != nil {
		return n, err
	}
	if n.Attr, err = r.attr(ctx, n.fid); err != nil {
		r.free(n.fid)
	}
	return n, err
}

// find reaches the file at ref's path.
func (r *Remote) find(ctx context.Context, ref record.Ref) (node, error) {
	var names []string
	if ref.Path != "" {
		names = strings.Split(ref.Path, "/")
	}
	n, err := r.reach(ctx, r.root, names...)
	switch {
	case ref.ID == record.ID{}:
	case absent(err):
		err = linux.ESTALE
	case err == nil && n.ID != ref.ID:
		r.free(n.fid)
		err = linux.ESTALE
	}
	return n, err
}

func (r *Remote) folder(ctx context.Context, ref record.Ref) (node, error) {
	n, err := r.find(ctx, ref)
	if err == nil && !n.Mode.IsDir() {
		r.free(n.fid)
		err = linux.ENOTDIR
	}
	return n, err
}

// entry returns the attributes of a name in a folder, or nil if it is absent.
func (r *Remote) entry(ctx context.Context, dir lbfsproto.Fid, name string) (*record.Attr, error) {
	n, err := r.reach(ctx, dir, name)
	if errors.Is(err, linux.ENOENT) {
		return nil, nil
	} else if err != nil {
		return nil, err
	}
	r.free(n.fid)
	return &n.Attr, nil
}

// open returns a new fid on which n's file is open.
func (r *Remote) open(ctx context.Context, n node, flags p9.OpenFlags) (lbfsproto.Fid, error) {
	fid, err := r.walk(ctx, n.fid)
	if err != nil {
		return fid, err
	}
	reply, err := ask[*lbfsproto.Rlopen](ctx, r, &lbfsproto.Tlopen{Fid: fid, Flags: flags})
	if err == nil && reply.QID.Path != n.ID.Ino { // where a fid is a path, another file may have come to it
		err = linux.ESTALE
	}
	if err != nil {
		r.free(fid)
		return lbfsproto.NoFid, err
	}
	return fid, nil
}

// create makes a regular file, and returns a fid on which it is open for reading and writing.
func (r *Remote) create(ctx context.Context, dir lbfsproto.Fid, name string, mode p9.FileMode) (lbfsproto.Fid, error) {
	fid, err := r.walk(ctx, dir)
	if err != nil {
		return fid, err
	}
	t := &lbfsproto.Tlcreate{Fid: fid, Name: name, Flags: p9.ReadWrite | lbfsproto.OpenCreate | lbfsproto.OpenExclusive, Mode: mode.Permissions(), GID: r.gid}
	if err := r.send(ctx, t); err != nil {
		r.free(fid)
		return lbfsproto.NoFid, err
	}
	return fid, nil
}

func (r *Remote) set(ctx context.Context, fid lbfsproto.Fid, s record.Set) error {
	t := &lbfsproto.Tsetattr{
		Fid: fid,
		Valid: p9.SetAttrMask{
			UID: s.HasUID, GID: s.HasGID, Permissions: s.HasMode, ATime: s.HasATime, MTime: s.HasMTime,
			ATimeNotSystemTime: s.HasATime && !s.Now, MTimeNotSystemTime: s.HasMTime && !s.Now,
		},
		Attr: p9.SetAttr{
			UID: s.UID, GID: s.GID, Permissions: s.Mode.Permissions(),
			ATimeSeconds: uint64(s.ATime.Sec), ATimeNanoSeconds: uint64(s.ATime.Nsec),
			MTimeSeconds: uint64(s.MTime.Sec), MTimeNanoSeconds: uint64(s.MTime.Nsec),
		},
	}
	if t.Valid == (p9.SetAttrMask{}) {
		return nil
	}
	return r.send(ctx, t)
}

// syncFolder makes a change of names durable, where the server can.
func (r *Remote) syncFolder(ctx context.Context, dir node) error {
	fid, err := r.open(ctx, dir, p9.ReadOnly)
	if err == nil {
		defer r.free(fid)
		err = r.send(ctx, &lbfsproto.Tfsync{Fid: fid})
	}
	if errors.Is(err, linux.EIO) {
		return err
	}
	return optional(err)
}

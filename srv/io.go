package srv

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"math"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto"
)

const pageSize = 4096 // Linux's

func (r *request) lopen(t *lbfsproto.Tlopen) (lbfsproto.Message, error) {
	f, err := r.fid(t.Fid)
	switch {
	case err != nil || f.open || f.xattr != nil:
		return nil, linux.EBADF
	case f.tree.readOnly && (t.Flags.Mode() != p9.ReadOnly || t.Flags&lbfsproto.OpenTruncate != 0):
		return nil, linux.EROFS
	case f.unfollowable():
		return nil, linux.ELOOP
	}
	qid, unit, err := r.view(f.file).Open(t.Flags)
	if err != nil {
		return nil, err
	}
	if t.Flags&lbfsproto.OpenTruncate != 0 {
		r.disarm(f)
	}
	f.opened(t.Flags)
	return &lbfsproto.Rlopen{QID: qid, IOUnit: uint32(r.clamp(unit))}, nil
}

func (r *request) lcreate(t *lbfsproto.Tlcreate) (lbfsproto.Message, error) {
	dir, err := r.folder(t.Fid, t.Name)
	if err != nil {
		return nil, err
	}
	file, qid, unit, err := r.view(dir.file).Create(t.Name, t.Flags, t.Mode.Permissions(), dir.tree.peer.UID, t.GID)
	if err != nil {
		return nil, err
	}
	if file == nil {
		return nil, errNoFile
	}
	f := &fid{file: file, tree: dir.tree, qid: qid, trail: dir.trail.follow(t.Name)}
	f.opened(t.Flags)
	return &lbfsproto.Rlcreate{QID: qid, IOUnit: uint32(r.clamp(unit))}, r.bind(t.Fid, f)
}

func (f *fid) opened(flags p9.OpenFlags) {
	f.open, f.mode, f.appends = true, flags.Mode(), flags&lbfsproto.OpenAppend != 0
	f.mailbox, _ = f.file.(Mailbox)
}

// clamp cuts a count down to what a reply can carry.
func (r *request) clamp(count uint32) int {
	return int(min(count, r.session.msize-lbfsproto.IOHeader))
}

func (r *request) read(t *lbfsproto.Tread) (lbfsproto.Message, error) {
	f, err := r.anyFid(t.Fid)
	count := r.clamp(t.Count)
	switch {
	case err != nil:
		return nil, err
	case f.xattr != nil:
		return f.xattr.read(t.Offset, count)
	case f.mailbox != nil:
		return r.take(f.mailbox, t.Offset, count)
	case !f.open || f.mode == p9.WriteOnly:
		return nil, linux.EBADF
	case t.Offset > math.MaxInt64:
		return nil, linux.EINVAL
	}
	release, err := r.reserve(count)
	if err != nil {
		return nil, err
	}
	b := lbfsproto.NewBuffer(count)
	r.done = func() {
		b.Free()
		release()
	}
	n, err := r.view(f.file).ReadAt(b.Bytes, int64(t.Offset))
	if err != nil && !errors.Is(err, io.EOF) {
		return nil, err // even after some bytes, which could be taken for the end of the file
	}
	return &lbfsproto.Rread{Data: b.Bytes[:n:count]}, nil
}

func (r *request) take(box Mailbox, slot uint64, count int) (lbfsproto.Message, error) {
	// Wait for the client to catch up, but hold nothing while Take blocks.
	release, err := r.reserve(count)
	if err != nil {
		return nil, err
	}
	release()
	data, err := box.Take(r.ctx, slot, count)
	if err != nil {
		return nil, err
	}
	if len(data) > count {
		return nil, fmt.Errorf("a mailbox returned %d bytes for a read of %d", len(data), count)
	}
	r.done, err = r.charge(len(data))
	if recycler, ok := box.(Recycler); ok && err == nil {
		uncharge := r.done
		r.done = func() {
			uncharge()
			recycler.Recycle(data)
		}
	}
	return &lbfsproto.Rread{Data: data}, err
}

func (r *request) write(t *lbfsproto.Twrite) (lbfsproto.Message, error) {
	f, err := r.fid(t.Fid)
	whole := &lbfsproto.Rwrite{Count: uint32(len(t.Data))}
	switch {
	case err != nil:
		return nil, err
	case f.xattr != nil:
		return whole, f.xattr.write(t.Offset, t.Data)
	case f.mailbox != nil && !r.session.postsForbidden():
		return whole, f.mailbox.Post(r.ctx, t.Offset, t.Data)
	case !f.open || f.mode == p9.ReadOnly:
		return nil, linux.EBADF
	case t.Offset > math.MaxInt64:
		return nil, linux.EINVAL
	}
	r.disarm(f)
	old := r.repeated(f, t)
	n, err := r.view(f.file).WriteAt(t.Data[old:], int64(t.Offset)+int64(old))
	if n > 0 {
		err = nil // the client meets it again with the rest
	}
	return &lbfsproto.Rwrite{Count: uint32(old + n)}, err
}

// repeated returns how much of an append is in the file already. A caching Linux
// sends the whole of the last page again, on a fid that it can also read.
func (r *request) repeated(f *fid, t *lbfsproto.Twrite) int {
	if !f.appends || f.mode != p9.ReadWrite || t.Offset%pageSize != 0 {
		return 0
	}
	tail := make([]byte, min(len(t.Data), pageSize))
	n, err := r.view(f.file).ReadAt(tail, int64(t.Offset))
	if err != nil && !errors.Is(err, io.EOF) || n == len(tail) || !bytes.HasPrefix(t.Data, tail[:n]) {
		return 0
	}
	return n
}

// postsForbidden reports whether the server enforces a read-only grant. It does
// not ask a fid's tree, which a Trename may be changing beside the mail.
func (s *session) postsForbidden() bool {
	_, enforces := s.server.root.(PeerAttacher)
	return s.grant.ReadOnly && !enforces
}

func (r *request) fsync(t *lbfsproto.Tfsync) (lbfsproto.Message, error) {
	f, err := r.fid(t.Fid)
	if err != nil {
		return nil, err
	}
	if t.DataSync {
		if syncer, ok := optional[DataSyncer](r, f.file); ok {
			return &lbfsproto.Rfsync{}, syncer.DataSync()
		}
	}
	return &lbfsproto.Rfsync{}, r.view(f.file).FSync()
}

func (r *request) lock(t *lbfsproto.Tlock) (lbfsproto.Message, error) {
	f, err := r.fid(t.Fid)
	switch {
	case err != nil:
		return nil, err
	case t.Type > p9.Unlock:
		return nil, linux.EINVAL
	case t.Type == p9.WriteLock && f.tree.readOnly:
		return nil, linux.EROFS
	}
	status, err := r.view(f.file).Lock(int(t.PID), t.Type, t.Flags, t.Start, t.Length, t.Client)
	return &lbfsproto.Rlock{Status: status}, err
}

func (r *request) getlock(t *lbfsproto.Tgetlock) (lbfsproto.Message, error) {
	f, err := r.fid(t.Fid)
	if err != nil {
		return nil, err
	}
	if t.Type > p9.Unlock {
		return nil, linux.EINVAL
	} else if t.Type == p9.Unlock { // what Linux sends, whichever type the program asked about
		t.Type = p9.WriteLock
	}
	getter, ok := optional[LockGetter](r, f.file)
	if !ok {
		return nil, linux.EOPNOTSUPP
	}
	l, err := getter.GetLock(Lock{Type: t.Type, Start: t.Start, Length: t.Length, PID: int(t.PID), Client: t.Client})
	return &lbfsproto.Rgetlock{Type: l.Type, Start: l.Start, Length: l.Length, PID: uint32(l.PID), Client: l.Client}, err
}

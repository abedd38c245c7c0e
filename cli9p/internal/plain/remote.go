// Package plain carries out records with plain 9P2000.L, for servers without
// the extension.
//
// There are no leases, no reuse of chunks and no record of which changes were
// made. A check and the change that rests on it are separate requests, so
// another client can come between them.
package plain

import (
	"context"
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p/internal/conn"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// width is how many requests one record keeps in flight.
const width = 32

// A Remote is one attach to a plain server. It is safe for concurrent use.
type Remote struct {
	conn *conn.Conn
	root lbfsproto.Fid
	uid  p9.UID
	gid  p9.GID

	noRenameat, noUnlinkat atomic.Bool

	commits turns // by file, so that two of ours do not mix
	locks   locks

	mu     sync.Mutex
	pins   map[record.Pin]*file  // guarded by mu
	pinned map[record.ID]int     // how many pins each file has; guarded by mu
	spools map[record.Tmp]*spool // nil once closed; guarded by mu
}

// Attach attaches to aname, as the local user.
func Attach(ctx context.Context, c *conn.Conn, aname string) (*Remote, error) {
	r := &Remote{
		conn: c, root: c.NewFid(), uid: p9.UID(os.Getuid()), gid: p9.GID(os.Getgid()), // -1, where there are none, is NoUID
		pins: map[record.Pin]*file{}, pinned: map[record.ID]int{}, spools: map[record.Tmp]*spool{},
	}
	t := &lbfsproto.Tattach{Fid: r.root, Afid: lbfsproto.NoFid, Aname: aname, UID: r.uid}
	if r.uid == p9.NoUID {
		t.Uname = os.Getenv("USERNAME")
	}
	if err := r.send(ctx, t); err != nil {
		c.FreeFid(r.root)
		return nil, refusal(err)
	}
	return r, nil
}

// Close frees what is held on this side. The server's side goes with the connection.
func (r *Remote) Close() {
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, s := range r.spools {
		s.close()
	}
	r.spools = nil
}

// Do carries out a call. A refusal is a *record.Error.
func (r *Remote) Do(ctx context.Context, call ...record.Record) error {
	for _, rec := range call {
		if err := r.do(ctx, rec); err != nil {
			if lost := r.conn.Err(); lost != nil {
				return lost
			}
			return refusal(err)
		}
	}
	return nil
}

func refusal(err error) error {
	if e, ok := errors.AsType[*record.Error](err); ok {
		return e
	}
	if errno, ok := errors.AsType[linux.Errno](err); ok {
		return &record.Error{Errno: errno}
	}
	return err
}

// refused reports whether err is an answer, and not the lack of one.
func refused(err error) bool {
	_, ok := errors.AsType[linux.Errno](err)
	return ok
}

// optional drops a refusal.
func optional(err error) error {
	if refused(err) {
		return nil
	}
	return err
}

func unsupported(err error) bool {
	return errors.Is(err, linux.EOPNOTSUPP) || errors.Is(err, linux.ENOSYS)
}

func absent(err error) bool { return errors.Is(err, linux.ENOENT) || errors.Is(err, linux.ENOTDIR) }

func needsExtension(what string) error {
	return &record.Error{Errno: linux.EOPNOTSUPP, Text: "a plain 9P server " + what}
}

func (r *Remote) do(ctx context.Context, rec record.Record) error {
	switch rec := rec.(type) {
	case *record.Hello:
		return r.hello(ctx, rec)
	case *record.Lookup:
		return r.lookup(ctx, rec)
	case *record.List:
		return r.list(ctx, rec)
	case *record.Stat:
		return r.stat(ctx, rec)
	case *record.Unpin:
		r.unpin(rec.Pins)
		return nil
	case *record.Locate:
		return linux.ESTALE
	case *record.StatFS:
		return r.statFS(ctx, rec)
	case *record.Read:
		return r.read(ctx, rec)
	case *record.MkTmp: // the first write makes the spool
		return nil
	case *record.TmpWrite:
		return r.tmpWrite(rec)
	case *record.CommitTmp:
		return r.commitTmp(ctx, rec)
	case *record.DropTmp:
		r.dropTmp(rec.Tmp)
		return nil
	case *record.Make:
		return r.make(ctx, rec)
	case *record.Link:
		return r.link(ctx, rec)
	case *record.Remove:
		return r.remove(ctx, rec)
	case *record.Rename:
		return r.rename(ctx, rec)
	case *record.SetAttr:
		return r.setAttr(ctx, rec)
	case *record.Xattrs:
		return r.xattrs(ctx, rec)
	case *record.SetXattr:
		return r.setXattr(ctx, rec)
	case *record.Lock:
		return r.lock(ctx, rec)
	case *record.Hashes, *record.Outline, *record.CondWrite:
		return needsExtension("knows nothing of chunks")
	case *record.Conflicts, *record.ReadConflict, *record.DropConflict:
		return needsExtension("keeps no conflicts: a version that lost lies beside its file, as NAME.conflict-TIME")
	case *record.EmptyTrash:
		return needsExtension("has no trash")
	}
	return needsExtension("has no sessions")
}

func (r *Remote) hello(ctx context.Context, h *record.Hello) (err error) {
	h.Reply = record.HelloReply{UID: r.uid, Groups: []p9.GID{r.gid}}
	groups, _ := os.Getgroups() // some systems have none
	for _, g := range groups {
		if p9.GID(g) != r.gid {
			h.Reply.Groups = append(h.Reply.Groups, p9.GID(g))
		}
	}
	h.Reply.Root, err = r.attr(ctx, r.root)
	return err
}

// ask sends one request and returns its reply.
func ask[R lbfsproto.Message](ctx context.Context, r *Remote, t lbfsproto.Message) (reply R, err error) {
	lane := lbfsproto.Urgent
	if _, write := t.(*lbfsproto.Twrite); write {
		lane = lbfsproto.Bulk
	}
	replies, err := r.conn.Do(ctx, lane, t)
	if err != nil {
		return reply, err
	}
	reply, ok := replies[0].(R)
	if !ok {
		return reply, fmt.Errorf("the server answered a %T with a %T", t, replies[0])
	}
	return reply, nil
}

func (r *Remote) send(ctx context.Context, t lbfsproto.Message) error {
	_, err := ask[lbfsproto.Message](ctx, r, t)
	return err
}

// turns lets one goroutine at a time work on each file.
type turns struct {
	mu   sync.Mutex
	busy map[record.ID]chan struct{} // guarded by mu
}

// take waits for id, and returns the function that passes it on.
func (t *turns) take(ctx context.Context, id record.ID) (func(), error) {
	for {
		t.mu.Lock()
		over := t.busy[id]
		if over == nil {
			if t.busy == nil {
				t.busy = map[record.ID]chan struct{}{}
			}
			over = make(chan struct{})
			t.busy[id] = over
			t.mu.Unlock()
			return func() {
				t.mu.Lock()
				defer t.mu.Unlock()
				delete(t.busy, id)
				close(over)
			}, nil
		}
		t.mu.Unlock()
		select {
		case <-over:
		case <-ctx.Done():
			return nil, ctx.Err()
		}
	}
}

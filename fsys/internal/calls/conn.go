//go:build linux

// Package calls carries out LBFS records.
//
// read.go is the read protocol, write.go the write protocol, lookup.go grants
// leases, and batch.go makes every change to the export.
package calls

import (
	"context"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"sync"
	"sync/atomic"

	"github.com/hugelgupf/p9/linux"
	"golang.org/x/sync/semaphore"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/core"
	"github.com/lbfs9p/lbfs/fsys/internal/once"
	"github.com/lbfs9p/lbfs/fsys/internal/temp"
	"github.com/lbfs9p/lbfs/internal/deflated"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	maxReply   = 1 << 20
	maxWorkers = 256      // records that use the disk at once; each may hold a thread
	maxBuffers = 32 << 20 // bytes of large buffers in use at once
)

// Counters count what the records have done.
type Counters struct {
	Commits, Conflicts, Reused, Received, Sent atomic.Int64
}

// A Server holds what all connections to an export share.
type Server struct {
	Counters
	core    *core.Core
	run     uint32
	workers *semaphore.Weighted
	buffers *semaphore.Weighted

	memoryUploads *semaphore.Weighted // bytes
	descriptors   *semaphore.Weighted // that batches hold
	inflating     *semaphore.Weighted // bytes of forms
	keeping       *semaphore.Weighted // files that are being copied to the trash
	forms         recentForms
	claims        claims

	mu       sync.Mutex
	sessions map[record.ClientID]*session // guarded by mu
}

// NewServer returns a server of records for c.
func NewServer(c *core.Core) *Server {
	return &Server{
		core: c, run: rand.Uint32(), workers: semaphore.NewWeighted(maxWorkers), buffers: semaphore.NewWeighted(maxBuffers),
		memoryUploads: semaphore.NewWeighted(maxMemoryUploads), descriptors: semaphore.NewWeighted(c.Spare()),
		inflating: semaphore.NewWeighted(2 * deflated.MaxForm), keeping: semaphore.NewWeighted(maxKeeping),
		sessions: map[record.ClientID]*session{},
	}
}

// A Conn carries out the calls that come through one attach, or one file's ctl.
type Conn struct {
	*core.Scope
	server *Server
	hangup func()
	bound  *held // the file of a file's ctl

	census  census
	session atomic.Pointer[session] // a nameless one until Hello

	mu    sync.Mutex
	keyed map[record.Tmp]temp.Name // guarded by mu
}

// Connect returns a connection, which uses scope until Close.
func (sv *Server) Connect(scope *core.Scope, quota *core.Quota, hangup func()) *Conn {
	c := &Conn{Scope: scope, server: sv, hangup: hangup, keyed: map[record.Tmp]temp.Name{}}
	c.session.Store(sv.nameless(quota))
	return c
}

// Call carries out an encoded call, and returns the encoded reply.
func (c *Conn) Call(ctx context.Context, b []byte) ([]byte, error) {
	records, err := record.DecodeCall(b)
	if err != nil {
		return record.AppendReply(nil, nil, &record.Error{Errno: linux.EPROTO, Text: "malformed call: " + err.Error()})
	}
	var out []byte
	small := c.memoryUploadOf(records)
	if small != nil {
		defer c.endMemoryUpload(small)
	}
	for i, r := range records {
		done := len(out)
		if err = c.run(ctx, r, small); err == nil {
			out, err = appendReply(out, records[i:i+1])
		}
		if err == nil && len(out) > maxReply {
			err = &record.Error{Errno: linux.EMSGSIZE, Text: fmt.Sprintf("the reply is longer than the limit of %d bytes", maxReply)}
		}
		if ctx.Err() != nil {
			return nil, ctx.Err()
		}
		if err != nil {
			return record.AppendReply(out[:done], nil, c.failure(err))
		}
	}
	return out, nil
}

func appendReply(out []byte, one []record.Record) ([]byte, error) {
	if r, ok := one[0].(*record.Read); ok {
		defer Recycle(r.Reply.Data)
		if out == nil && len(r.Reply.Data) > maxSmallBuffer {
			out = newPage(len(r.Reply.Data) + bufferMargin/2)[:0]
		}
	}
	return record.AppendReply(out, one, nil)
}

// failure tells the client only what was worded for it, and no path of the server's.
func (c *Conn) failure(err error) *record.Error {
	if e, ok := errors.AsType[*record.Error](err); ok {
		return e
	}
	errno := lbfsproto.Errno(err)
	if _, own := errors.AsType[*os.PathError](err); own || errno == linux.EIO || errno == linux.ENOSPC {
		c.Log.Warn("a request failed", "err", err)
	}
	return &record.Error{Errno: errno}
}

// Do carries out one record. A change is answered only when no other client
// can still trust what it replaced.
func (c *Conn) Do(ctx context.Context, r record.Record) error { return c.run(ctx, r, nil) }

func (c *Conn) run(ctx context.Context, r record.Record, small *memoryUpload) error {
	s := c.session.Load()
	k := &call{Conn: c, ctx: ctx, s: s}
	if small.has(r) {
		k.memory = small
	}
	if c.bound != nil && !isTransfer(r) {
		return &record.Error{Errno: linux.EINVAL, Text: "a file's ctl takes only the records that read and write that file"}
	}
	leave, err := k.admit(r)
	if err != nil {
		return err
	}
	defer leave()
	switch r := r.(type) {
	case *record.Hello:
		return c.hello(r)
	case *record.Delegate:
		return k.delegate(r)
	case *record.Release:
		s.release(r)
		return nil
	case *record.Renew:
		return s.renew(r)
	case *record.Bye:
		c.server.bye(s, r.Forget)
		return nil
	case *record.ListTree:
		return c.listTree(ctx, r)
	case *record.Where:
		return c.where(r)
	case *record.Unpin:
		s.pins.drop(r.Pins...)
		return nil
	case *record.CondWrite, *record.Locate:
		c.CatchUp(ctx)
	case record.Numbered:
		if err := k.change(r); err != nil {
			return err
		}
		return c.Leases.Sync(ctx, s.holder)
	}
	return c.work(ctx, func() error { return k.do(r) })
}

func isTransfer(r record.Record) bool {
	switch r.(type) {
	case *record.Hashes, *record.Read, *record.Stat, *record.Outline,
		*record.MkTmp, *record.CondWrite, *record.TmpWrite, *record.CommitTmp, *record.DropTmp:
		return true
	}
	return false
}

func (c *call) change(r record.Numbered) (err error) {
	if err := c.Writable(); err != nil {
		return err
	}
	if c.turn, err = c.Once.Begin(c.ctx, c.s.client, *r.Number()); err != nil {
		return err
	}
	defer c.turn.End()
	switch c.turn.Phase {
	case once.Fenced:
		if err := c.turn.Sync(); err != nil {
			return err
		}
		return errNeverCame
	case once.Begun:
		c.settleBegun(r)
	}
	return c.work(c.ctx, func() error { return c.do(r) })
}

func (c *Conn) work(ctx context.Context, f func() error) error {
	if err := c.server.workers.Acquire(ctx, 1); err != nil {
		return err
	}
	defer c.server.workers.Release(1)
	return f()
}

// A call is one record that is being carried out.
type call struct {
	*Conn
	ctx    context.Context
	s      *session
	turn   *once.Turn    // if the record is a change
	memory *memoryUpload // if the record is part of one

	admission // set by admit
}

func (c *call) do(r record.Record) error {
	switch r := r.(type) {
	case *record.Lookup:
		return c.lookup(r)
	case *record.List:
		return c.list(r)
	case *record.Relist:
		return c.relist(r)
	case *record.Compare:
		return c.compare(r)
	case *record.Stat:
		return c.stat(r)
	case *record.Locate:
		return c.locate(r)
	case *record.Xattrs:
		return c.xattrs(r)
	case *record.StatFS:
		return c.statFS(r)
	case *record.Hashes:
		return c.hashes(r)
	case *record.Read:
		return c.read(r)
	case *record.Outline:
		return c.outline(r)
	case *record.Extents:
		return c.extents(r)
	case *record.Recall:
		c.recall(r)
		return nil
	case *record.Keep:
		c.keep(r)
		return nil
	case *record.Diff:
		return c.diff(r)
	case *record.Streams:
		return c.streams(r)
	case *record.Resemble:
		c.resemble(r)
		return nil
	case *record.SignStreams:
		return c.signStreams(r)
	case *record.ReadStreams:
		return c.readStreams(r)
	case *record.WriteStreams:
		return c.writeStreams(r)
	case *record.TmpCopy:
		return c.tmpCopy(r)
	case *record.MkTmp:
		return c.mkTmp(r)
	case *record.CondWrite:
		return c.condWrite(r)
	case *record.TmpWrite:
		return c.tmpWrite(r)
	case *record.CommitTmp:
		return c.commitTmp(r)
	case *record.DropTmp:
		c.dropTmp(r.Tmp)
		return nil
	case *record.Batch:
		return c.batch(r)
	case *record.Names:
		return c.names(r)
	case *record.Limits:
		return c.limits(r)
	case *record.Room:
		return c.room(r)
	case *record.Make:
		return c.make(r)
	case *record.Link:
		return c.link(r)
	case *record.Remove:
		return c.remove(r)
	case *record.Rename:
		return c.rename(r)
	case *record.SetAttr:
		return c.setAttr(r)
	case *record.SetXattr:
		return c.setXattr(r)
	case *record.Lock:
		return c.lock(r)
	case *record.Conflicts:
		return c.conflicts(r)
	case *record.ReadConflict:
		return c.readConflict(r)
	case *record.DropConflict:
		return c.dropConflict(r)
	case *record.EmptyTrash:
		return c.emptyTrash()
	}
	return unix.ENOSYS
}

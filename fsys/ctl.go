//go:build linux

package fsys

import (
	"context"
	"io"
	"sync"

	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/calls"
	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A ctlFile is a regular file's own ctl. A write is a call, or lines of text;
// a read takes the answers so far. Offsets are ignored.
type ctlFile struct {
	synthetic
	of *file

	mu      sync.Mutex // guards the rest
	script  *calls.Script
	conn    *calls.Conn
	answers []byte
}

func (c *ctlFile) Open(p9.OpenFlags) (p9.QID, uint32, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	if c.conn != nil {
		return p9.QID{}, 0, unix.EBADF
	}
	if err := c.a.Take(&c.a.peer.quota); err != nil {
		return p9.QID{}, 0, err
	}
	fd, err := get(c.of, host.FD.Hold)
	if err != nil {
		c.a.Give(&c.a.peer.quota)
		return p9.QID{}, 0, err
	}
	c.conn = c.a.export.calls.Connect(c.a.Scope, &c.a.peer.quota, func() {})
	c.conn.Bind(fd, &record.Attr{ID: c.of.id, Mode: c.of.kind})
	c.script = calls.NewScript(c.conn)
	return c.qid, 0, nil
}

// A boundCtl is a ctlFile as one request sees it.
type boundCtl struct {
	*ctlFile
	ctx context.Context
}

// WithContext implements srv.Binder.
func (c *ctlFile) WithContext(ctx context.Context) p9.File { return boundCtl{c, ctx} }

func (c boundCtl) WriteAt(p []byte, _ int64) (int, error) { return c.write(c.ctx, p) }

func (c *ctlFile) WriteAt(p []byte, _ int64) (int, error) { return c.write(context.Background(), p) }

func (c *ctlFile) write(ctx context.Context, p []byte) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	var answer []byte
	var err error
	switch {
	case c.conn == nil:
		return 0, unix.EBADF
	case c.a.peer.unread.Load() > maxUnread:
		return 0, unix.ENOBUFS
	case c.script.Takes(p):
		answer, err = c.script.Write(ctx, p)
	default:
		answer, err = c.conn.Call(ctx, p)
	}
	c.a.peer.unread.Add(int64(len(answer)))
	if c.answers = append(c.answers, answer...); err != nil {
		return 0, err
	}
	return len(p), nil
}

func (c *ctlFile) ReadAt(p []byte, _ int64) (int, error) {
	c.mu.Lock()
	defer c.mu.Unlock()
	n := copy(p, c.answers)
	c.a.peer.unread.Add(-int64(n))
	if c.answers = c.answers[n:]; len(c.answers) == 0 {
		c.answers = nil
	}
	if n == 0 {
		return 0, io.EOF
	}
	return n, nil
}

func (c *ctlFile) Close() (err error) {
	if twice := c.close(func() {
		if c.conn != nil {
			err = c.script.Close()
			c.conn.Close()
			c.a.peer.unread.Add(-int64(len(c.answers)))
			c.a.Give(&c.a.peer.quota)
		}
		_ = c.of.Close() // it was never opened
	}); twice != nil {
		return twice
	}
	return err
}

package rsync

import (
	"context"
	"fmt"
	"io"
	"net"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/lbfs9p/lbfs/cli9p/internal/dial"
	"github.com/lbfs9p/lbfs/cli9p/internal/session"
)

// A pacer holds its callers to a number of bytes a second.
type pacer struct {
	rate float64

	mu   sync.Mutex
	free time.Time // when the bytes so far have had their time; guarded by mu
}

// wait returns when n more bytes may pass.
func (p *pacer) wait(ctx context.Context, n int) error {
	const slack = 50 * time.Millisecond // a late waker may make up for so much
	p.mu.Lock()
	if earliest := time.Now().Add(-slack); p.free.Before(earliest) {
		p.free = earliest
	}
	p.free = p.free.Add(time.Duration(float64(n) / p.rate * float64(time.Second)))
	delay := time.Until(p.free)
	p.mu.Unlock()
	select {
	case <-time.After(delay):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

// A throttle is a private socket that leads to a server at a limited rate each
// way. So the limit is on what crosses the link, after reuse and compression.
type throttle struct {
	addr     string
	rate     float64
	dir      string
	listener net.Listener
	stop     context.CancelFunc
	running  sync.WaitGroup
}

// startThrottle makes the first connection at once, so that its failure is the caller's.
func startThrottle(ctx context.Context, cfg session.Config, rate float64) (*throttle, error) {
	connect := func(ctx context.Context) (io.ReadWriteCloser, error) {
		return dial.Dial(ctx, cfg.Addr, dial.Options{KeyFile: cfg.KeyFile, ServerKey: cfg.ServerKey, Stderr: cfg.Stderr})
	}
	first, err := connect(ctx)
	if err != nil {
		return nil, err
	}
	t := &throttle{rate: rate}
	if err := t.listen(); err != nil {
		_ = first.Close() // nothing was sent
		return nil, fmt.Errorf("--bwlimit needs a socket in %s: %w", os.TempDir(), err)
	}
	ctx, t.stop = context.WithCancel(context.WithoutCancel(ctx))
	t.running.Go(func() { t.serve(ctx, first, connect) })
	return t, nil
}

func (t *throttle) listen() (err error) {
	if t.dir, err = os.MkdirTemp("", "lbfs-"); err != nil {
		return err
	}
	path := filepath.Join(t.dir, "s")
	t.addr = "unix!" + path
	if t.listener, err = net.Listen("unix", path); err != nil {
		_ = os.Remove(t.dir) // it is empty
	}
	return err
}

// serve carries one connection after another, as a session makes them.
func (t *throttle) serve(ctx context.Context, server io.ReadWriteCloser, connect func(context.Context) (io.ReadWriteCloser, error)) {
	for ; ; server = nil {
		client, err := t.listener.Accept()
		if err != nil {
			if server != nil {
				_ = server.Close() // nothing was sent
			}
			return
		}
		if server == nil {
			if server, err = connect(ctx); err != nil {
				_ = client.Close() // the session tries again
				continue
			}
		}
		t.join(ctx, client, server)
	}
}

// join carries both ways until either end leaves.
func (t *throttle) join(ctx context.Context, client, server io.ReadWriteCloser) {
	ctx, leave := context.WithCancel(ctx)
	defer leave()
	var ways sync.WaitGroup
	defer ways.Wait()
	for _, way := range [][2]io.ReadWriter{{client, server}, {server, client}} {
		ways.Go(func() {
			defer leave()
			t.carry(ctx, way[0], way[1])
		})
	}
	<-ctx.Done()
	_ = client.Close() // the session sees the end
	_ = server.Close()
}

func (t *throttle) carry(ctx context.Context, to io.Writer, from io.Reader) {
	pace := pacer{rate: t.rate}
	buf := make([]byte, int(min(t.rate/10, 256<<10)))
	for {
		n, err := from.Read(buf)
		if err != nil || pace.wait(ctx, n) != nil {
			return
		}
		if _, err := to.Write(buf[:n]); err != nil {
			return
		}
	}
}

func (t *throttle) close() {
	t.stop()
	_ = t.listener.Close() // which removes the socket
	t.running.Wait()
	_ = os.Remove(t.dir) // it is empty
}

//go:build linux

package tree_test

import (
	"context"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"maps"
	"net"
	"os"
	"path"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/lbfs9p/lbfs/cli9p/internal/tree"
	"github.com/lbfs9p/lbfs/fsys"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
	"github.com/lbfs9p/lbfs/srv"
)

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A site is a server in this process. It is also that server's listener.
type site struct {
	net.Listener
	t    *testing.T
	dir  string
	gate sync.RWMutex // while it is locked, no request reaches the server
}

// newSite also lets the test run beside others.
func newSite(t *testing.T) *site {
	t.Parallel()
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	s := &site{Listener: listener, t: t, dir: t.TempDir()}
	export, err := fsys.Open(s.dir, fsys.Options{State: t.TempDir()})
	must(t, err)
	server := srv.New(export, srv.Options{})
	go func() { _ = server.Serve(s) }()
	t.Cleanup(func() {
		_ = server.Shutdown(t.Context()) // which has ended, so it does not wait
		export.Close()
	})
	return s
}

func (s *site) Accept() (net.Conn, error) {
	conn, err := s.Listener.Accept()
	return gatedConn{conn, &s.gate}, err
}

type gatedConn struct {
	net.Conn
	gate *sync.RWMutex
}

func (c gatedConn) Read(p []byte) (int, error) {
	n, err := c.Conn.Read(p)
	c.gate.RLock()
	defer c.gate.RUnlock()
	return n, err
}

// whileDeaf runs job while the server hears nothing. So its changes stay unsent, and a call that needs the server times out.
func (s *site) whileDeaf(job func()) {
	s.gate.Lock()
	defer s.gate.Unlock()
	job()
}

// A client is a tree, with calls that take paths.
type client struct {
	*tree.Tree
	t     *testing.T
	ctx   context.Context
	close func()
}

func (s *site) client(cacheDir string, writeBehind bool) *client {
	t := s.t
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	opened, err := tree.Open(ctx, tree.Config{Addr: s.Addr().String(), Dir: cacheDir, Size: 1 << 30, WriteBehind: writeBehind})
	must(t, err)
	c := &client{Tree: opened, t: t, ctx: ctx, close: sync.OnceFunc(func() { opened.Close() })}
	t.Cleanup(c.close)
	c.view() // which brings leases, and delegations with them
	return c
}

func (c *client) node(name string) *tree.Node {
	c.t.Helper()
	if name == "." {
		return c.Root
	}
	n, err := c.parent(name).Lookup(c.ctx, path.Base(name))
	must(c.t, err)
	return n
}

func (c *client) parent(name string) *tree.Node { return c.node(path.Dir(name)) }

func (c *client) open(name string, m tree.Mode) *tree.Handle {
	c.t.Helper()
	h, err := c.node(name).Open(c.ctx, m, false)
	must(c.t, err)
	return h
}

// save writes through h, and closes it.
func (c *client) save(h *tree.Handle, text string, off int64) error {
	defer h.Release()
	_, err := h.WriteAt(c.ctx, []byte(text), off, h.Mode().Append)
	return errors.Join(err, h.Flush(c.ctx))
}

func (c *client) create(name, text string) error {
	h, err := c.parent(name).Create(c.ctx, path.Base(name), tree.Spec{Mode: 0o600}, tree.Mode{Write: true})
	if err != nil {
		return err
	}
	return c.save(h, text, 0)
}

func (c *client) mkdir(name string) error {
	_, err := c.parent(name).Make(c.ctx, path.Base(name), tree.Spec{Mode: 0o40700})
	return err
}

func (c *client) rename(from, to string) error {
	return c.parent(from).Rename(c.ctx, path.Base(from), c.parent(to), path.Base(to), tree.RenameFlags{})
}

func (c *client) read(name string) string {
	c.t.Helper()
	h := c.open(name, tree.Mode{Read: true})
	defer h.Release()
	buf := make([]byte, 4096)
	n, err := h.ReadAt(c.ctx, buf, 0)
	if !errors.Is(err, io.EOF) {
		must(c.t, err)
	}
	return string(buf[:n])
}

func (c *client) sync() {
	c.t.Helper()
	troubles, _, err := c.Sync(c.ctx)
	if err != nil || len(troubles) > 0 {
		c.t.Fatalf("Sync returns %v, %v", troubles, err)
	}
}

// walk visits all that is in the folder dir and below it.
func (c *client) walk(dir string, visit func(name string, a record.Attr, n *tree.Node)) {
	children, err := c.node(dir).List(c.ctx)
	must(c.t, err)
	for _, child := range children {
		name := path.Join(dir, child.Name)
		a, err := child.Node.Attr(c.ctx)
		must(c.t, err)
		visit(name, a, child.Node)
		if a.Mode.IsDir() {
			c.walk(name, visit)
		}
	}
}

// A listing describes each file of a tree, by its path.
type listing map[string]string

func describeFile(mode fs.FileMode, size int64, text string) string {
	return fmt.Sprintf("%v %d %q", mode.Perm(), size, text)
}

// view lists modes, sizes and contents.
func (c *client) view() listing {
	l := listing{}
	c.walk(".", func(name string, a record.Attr, _ *tree.Node) {
		l[name] = "folder"
		if !a.Mode.IsDir() {
			l[name] = describeFile(a.Mode.OSMode(), a.Size, c.read(name))
		}
	})
	return l
}

// identities lists what programs go by to tell that a file is as they left it.
func (c *client) identities() listing {
	l := listing{}
	c.walk(".", func(name string, a record.Attr, n *tree.Node) {
		l[name] = fmt.Sprintf("inode %d, mtime %v, ctime %v", n.Ino(), a.MTime, a.CTime)
	})
	return l
}

// onDisk is view for a local folder.
func onDisk(t *testing.T, dir string) listing {
	l := listing{}
	must(t, fs.WalkDir(os.DirFS(dir), ".", func(name string, e fs.DirEntry, err error) error {
		must(t, err)
		l[name] = "folder"
		if !e.IsDir() {
			info, err := e.Info()
			must(t, err)
			text, err := os.ReadFile(path.Join(dir, name))
			must(t, err)
			l[name] = describeFile(info.Mode(), info.Size(), string(text))
		}
		return nil
	}))
	delete(l, ".")
	return l
}

func wantListing(t *testing.T, what string, got, want listing) {
	t.Helper()
	if maps.Equal(got, want) {
		return
	}
	var report strings.Builder
	all := maps.Clone(got)
	maps.Copy(all, want)
	for name := range all {
		if got[name] != want[name] {
			fmt.Fprintf(&report, "\n%s: [%s], want [%s]", name, got[name], want[name])
		}
	}
	t.Fatalf("%s differs:%s", what, &report)
}

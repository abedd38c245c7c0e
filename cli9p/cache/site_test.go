//go:build linux

package cache_test

import (
	"bytes"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/hugelgupf/p9/p9"
	"go.uber.org/goleak"

	"github.com/lbfs9p/lbfs/cli9p"
	"github.com/lbfs9p/lbfs/cli9p/cache"
	"github.com/lbfs9p/lbfs/fsys"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/srv"
)

func TestMain(m *testing.M) {
	// A closed LevelDB keeps this goroutine for a second.
	goleak.VerifyTestMain(m, goleak.IgnoreTopFunction("github.com/syndtr/goleveldb/leveldb.(*DB).mpoolDrain"))
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t *testing.T, what string, done func() bool) {
	t.Helper()
	for began := time.Now(); !done(); time.Sleep(5 * time.Millisecond) {
		if time.Since(began) > 30*time.Second {
			t.Fatalf("gave up waiting for %s", what)
		}
	}
}

// A site is a server in this process.
type site struct {
	t                *testing.T
	dir, state, addr string
}

func newSite(t *testing.T, o fsys.Options) *site {
	s := &site{t: t, dir: t.TempDir(), state: t.TempDir()}
	o.State = s.state
	export, err := fsys.Open(s.dir, o)
	must(t, err)
	l, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	server := srv.New(export, srv.Options{})
	go func() { _ = server.Serve(l) }()
	t.Cleanup(func() {
		_ = server.Shutdown(t.Context()) // which has ended, so it does not wait
		export.Close()
	})
	s.addr = l.Addr().String()
	return s
}

func (s *site) at(name string) string { return filepath.Join(s.dir, name) }

// put writes a file as a program on the server does.
func (s *site) put(name, text string) { must(s.t, os.WriteFile(s.at(name), []byte(text), 0o644)) }

func (s *site) get(name string) string {
	text, _ := os.ReadFile(s.at(name))
	return string(text)
}

// want checks a file, and the versions that the server has kept as conflicts, in any order.
func (s *site) want(name, text string, conflicts ...string) {
	s.t.Helper()
	var kept []string
	paths, _ := filepath.Glob(filepath.Join(s.state, "conflicts", "*.path"))
	for _, path := range paths {
		version, err := os.ReadFile(strings.TrimSuffix(path, ".path"))
		must(s.t, err)
		kept = append(kept, string(version))
	}
	slices.Sort(kept)
	slices.Sort(conflicts)
	if s.get(name) != text || !slices.Equal(kept, conflicts) {
		s.t.Errorf("%s holds %q with the conflicts %q, want %q and %q", name, s.get(name), kept, text, conflicts)
	}
}

// A link relays connections, and can fail at a chosen request.
type link struct {
	addr string

	mu         sync.Mutex // guards the rest
	conns      []net.Conn
	down, deaf bool
	marker     []byte
	trip       func() // runs before the marker is passed on
}

func newLink(t *testing.T, target string) *link {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	l := &link{addr: listener.Addr().String()}
	var wg sync.WaitGroup
	wg.Go(func() {
		for {
			near, err := listener.Accept()
			if err != nil {
				return
			}
			l.mu.Lock()
			if l.down {
				near.Close()
			} else if far, err := net.Dial("tcp", target); err == nil {
				l.conns = append(l.conns, near, far)
				wg.Go(func() { l.relay(far, near, true) })
				wg.Go(func() { l.relay(near, far, false) })
			}
			l.mu.Unlock()
		}
	})
	t.Cleanup(func() {
		listener.Close()
		l.setDown(true)
		wg.Wait()
	})
	return l
}

func (l *link) relay(to, from net.Conn, up bool) {
	defer to.Close()
	for buf := make([]byte, 1<<16); ; {
		n, err := from.Read(buf)
		if err != nil {
			return
		}
		trip := func() {}
		l.mu.Lock()
		if up && l.marker != nil && bytes.Contains(buf[:n], l.marker) {
			trip, l.marker = l.trip, nil
		}
		lost := l.deaf && !up
		l.mu.Unlock()
		trip()
		if !lost {
			_, _ = to.Write(buf[:n]) // the next read fails too
		}
	}
}

func (l *link) setDown(down bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.down, l.deaf = down, false; down {
		for _, c := range l.conns {
			c.Close()
		}
	}
}

// before runs trip ahead of the next request that has marker in it.
func (l *link) before(marker string, trip func()) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.marker, l.trip = []byte(marker), trip
}

func (l *link) deafen() {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.deaf = true
}

// A client is a cache with a link of its own.
type client struct {
	*cache.Cache
	*link
	t    *testing.T
	dir  string
	root p9.File
	stop func()

	size    int64
	timeout time.Duration
}

func (s *site) client() *client { return s.clientIn(s.t.TempDir()) }

func (s *site) clientIn(dir string) *client {
	c := &client{link: newLink(s.t, s.addr), t: s.t, dir: dir, timeout: 2 * time.Second}
	c.start()
	return c
}

func (c *client) start() {
	t := c.t
	c.setDown(false)
	opened, err := cache.Open(t.Context(), c.addr, cache.Options{
		Dir: c.dir, Size: c.size, Options: cli9p.Options{Compression: lbfsproto.CompressNone, Timeout: c.timeout},
	})
	must(t, err)
	c.Cache, c.stop = opened, sync.OnceFunc(func() { _ = opened.Close() })
	t.Cleanup(c.stop)
	c.root, err = c.Attach()
	must(t, err)
}

func (c *client) goAway() {
	c.setDown(true)
	eventually(c.t, "the cache to notice", func() bool { return !c.Status().Connected })
}

func (c *client) awaitSent() {
	c.t.Helper()
	c.setDown(false)
	eventually(c.t, "the unsent saves to go", func() bool { return c.Status().UnsentCount == 0 })
}

const (
	oTrunc  = 0o1000
	oAppend = 0o2000
)

func (c *client) walk(name string) p9.File {
	c.t.Helper()
	_, f, err := c.root.Walk(strings.Split(name, "/"))
	must(c.t, err)
	return f
}

func (c *client) open(name string, flags p9.OpenFlags) p9.File {
	c.t.Helper()
	f := c.walk(name)
	_, _, err := f.Open(flags)
	must(c.t, err)
	return f
}

func (c *client) write(f p9.File, off int64, text string) p9.File {
	c.t.Helper()
	_, err := f.WriteAt([]byte(text), off)
	must(c.t, err)
	return f
}

func (c *client) create(name, text string) {
	c.t.Helper()
	f, _, _, err := c.root.Create(name, p9.WriteOnly, 0o644, 0, 0)
	must(c.t, err)
	must(c.t, c.write(f, 0, text).Close())
}

func (c *client) read(name string) string {
	c.t.Helper()
	f, buf := c.open(name, p9.ReadOnly), make([]byte, 1<<10)
	defer f.Close()
	n, err := f.ReadAt(buf, 0)
	if !errors.Is(err, io.EOF) {
		must(c.t, err)
	}
	return string(buf[:n])
}

// rewrite replaces all that an open file holds.
func (c *client) rewrite(f p9.File, text string) p9.File {
	c.t.Helper()
	must(c.t, f.SetAttr(p9.SetAttrMask{Size: true}, p9.SetAttr{}))
	return c.write(f, 0, text)
}

// hold makes an fsync that fails.
func (c *client) hold(f p9.File) {
	c.t.Helper()
	if f.FSync() == nil {
		c.t.Fatal("an fsync succeeded that cannot have")
	}
}

// loseAnswer makes an fsync whose commit puts text in the file name, and leaves the link down.
func (c *client) loseAnswer(s *site, f p9.File, name, text string) {
	c.t.Helper()
	c.before(text, c.deafen)
	done := make(chan error, 1)
	go func() { done <- f.FSync() }()
	eventually(c.t, "the commit to be made", func() bool { return strings.Contains(s.get(name), text) })
	c.setDown(true)
	if <-done == nil {
		c.t.Fatal("an fsync succeeded without an answer")
	}
}

// snapshot copies what matters of the cache folder, as a crash would leave it.
func (c *client) snapshot(to string) error {
	id, err := os.ReadFile(filepath.Join(c.dir, "identity"))
	return errors.Join(err, os.WriteFile(filepath.Join(to, "identity"), id, 0o600),
		os.CopyFS(filepath.Join(to, "changes"), os.DirFS(filepath.Join(c.dir, "changes"))))
}

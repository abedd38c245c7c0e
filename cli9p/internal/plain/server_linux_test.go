package plain

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/hugelgupf/p9/linux"
	"go.uber.org/goleak"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/cli9p/internal/conn"
	"github.com/lbfs9p/lbfs/fsys"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
	"github.com/lbfs9p/lbfs/srv"
)

func TestMain(m *testing.M) {
	goleak.VerifyTestMain(m, goleak.IgnoreAnyFunction("github.com/syndtr/goleveldb/leveldb.(*DB).mpoolDrain"))
}

// A server serves dir on one end of a socket pair, and says which aname is its root.
type server func(t *testing.T, dir string, socket *os.File) (aname string)

func ours(t *testing.T, dir string, socket *os.File) string {
	export, err := fsys.Open(dir, fsys.Options{State: t.TempDir()})
	must(t, err)
	s, c := srv.New(export, srv.Options{}), connOf(t, socket)
	done := make(chan struct{})
	go func() {
		defer close(done)
		s.ServeConn(c)
	}()
	t.Cleanup(func() {
		<-done
		must(t, errors.Join(s.Shutdown(context.Background()), export.Close()))
	})
	return ""
}

func diod(t *testing.T, dir string, socket *os.File) string {
	defer socket.Close()
	path, err := exec.LookPath("diod")
	if err != nil {
		path, err = exec.LookPath("/usr/sbin/diod")
	}
	if err != nil && os.Getenv("LBFS_TEST_STRICT") == "" {
		t.Skip("diod is not installed")
	}
	must(t, err)
	cmd := exec.CommandContext(t.Context(), path, "-f", "-n", "-N", "-r", "3", "-w", "3", "-c", os.DevNull, "-L", "stderr", "-e", dir)
	cmd.ExtraFiles = []*os.File{socket}
	must(t, cmd.Start())
	t.Cleanup(func() { _ = cmd.Wait() })
	return dir
}

func connOf(t *testing.T, socket *os.File) net.Conn {
	defer socket.Close()
	c, err := net.FileConn(socket)
	must(t, err)
	return c
}

type rig struct {
	*testing.T
	*Remote
	dir string
}

// onEach runs a test against diod, and against our server without the extension.
func onEach(t *testing.T, test func(*rig)) {
	for name, serve := range map[string]server{"diod": diod, "lbfs": ours} {
		t.Run(name, func(t *testing.T) {
			dir := t.TempDir()
			pair, err := unix.Socketpair(unix.AF_UNIX, unix.SOCK_STREAM|unix.SOCK_CLOEXEC, 0)
			must(t, err)
			near := connOf(t, os.NewFile(uintptr(pair[0]), "client"))
			aname := serve(t, dir, os.NewFile(uintptr(pair[1]), "server"))
			t.Cleanup(func() { near.Close() })
			c, err := conn.New(t.Context(), near, conn.Options{Plain: true})
			must(t, err)
			t.Cleanup(func() { c.Close() })
			r, err := Attach(t.Context(), c, aname)
			must(t, err)
			defer r.Close()
			test(&rig{t, r, dir})
		})
	}
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func random(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(n)}).Read(b)
	return b
}

func (r *rig) path(name string) string { return filepath.Join(r.dir, name) }

func (r *rig) put(name string, data []byte) record.Attr {
	r.Helper()
	must(r, os.MkdirAll(filepath.Dir(r.path(name)), 0o755))
	must(r, os.WriteFile(r.path(name), data, 0o644))
	return r.attrOf(name)
}

func (r *rig) attrOf(name string) record.Attr {
	r.Helper()
	s := &record.Stat{File: record.Ref{Path: name}}
	r.ok(s)
	return s.Reply
}

func (r *rig) ok(call ...record.Record) {
	r.Helper()
	must(r, r.Do(r.Context(), call...))
}

func (r *rig) fails(want linux.Errno, call ...record.Record) {
	r.Helper()
	err := r.Do(r.Context(), call...)
	if e, ok := errors.AsType[*record.Error](err); !ok || e.Errno != want {
		r.Errorf("%T: got %#v, want the refusal %v", call[len(call)-1], err, want)
	}
}

func (r *rig) holds(name string, want []byte) {
	r.Helper()
	if got, err := os.ReadFile(r.path(name)); err != nil || !bytes.Equal(got, want) {
		r.Errorf("%s has %d bytes %.20q (%v), want %d bytes %.20q", name, len(got), got, err, len(want), want)
	}
}

func (r *rig) listed() (names []string) {
	entries, err := os.ReadDir(r.dir)
	must(r, err)
	for _, e := range entries {
		names = append(names, e.Name())
	}
	return names
}

// upload returns the call that sends data as c's one extent at off.
func upload(c *record.CommitTmp, off int64, data []byte) (call []record.Record) {
	c.Tmp, c.Extents = record.Tmp(rand.Uint64()), record.Extend(nil, record.Range{Off: off, Len: int64(len(data))})
	c.Size = max(c.Size, off+int64(len(data)))
	call = append(call, &record.MkTmp{Tmp: c.Tmp})
	for _, p := range record.Cut(c.Extents, record.MaxData) {
		w := &record.TmpWrite{Tmp: c.Tmp, Off: p.Off}
		w.AddLiteral(p.In(data, off))
		call = append(call, w)
	}
	var sums []record.Sum
	pieces := record.Cut(c.Extents, record.PieceSize)
	for _, p := range pieces {
		sums = append(sums, sha256.Sum256(p.In(data, off)))
	}
	c.Sum = record.SumPieces(pieces, sums)
	return append(call, c)
}

//go:build linux

package fsys_test

import (
	"bytes"
	"context"
	"crypto/sha1"
	"crypto/sha256"
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"
	"go.uber.org/goleak"

	"github.com/lbfs9p/lbfs/chunkdb"
	"github.com/lbfs9p/lbfs/fsys"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
	"github.com/lbfs9p/lbfs/srv"
)

// childVar names the job for which the test binary has been started by a test.
const childVar = "LBFS_FSYS_TEST_CHILD"

func TestMain(m *testing.M) {
	if os.Getenv(childVar) != "" {
		os.Exit(m.Run())
	}
	goleak.VerifyTestMain(m,
		goleak.IgnoreAnyFunction("github.com/syndtr/goleveldb/leveldb.(*DB).mpoolDrain"), // it lingers for a second
		goleak.IgnoreAnyFunction("os/signal.NotifyContext.func1"))                        // the fuzzing engine's
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func random(seed byte, n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b)
	return b
}

func eventually(t testing.TB, what string, ok func() bool) {
	t.Helper()
	for end := time.Now().Add(time.Minute); !ok(); time.Sleep(5 * time.Millisecond) {
		if time.Now().After(end) {
			t.Fatal("still waiting for " + what)
		}
	}
}

// shm returns a folder on tmpfs, which is seldom the file system of TempDir.
func shm(t testing.TB) string {
	dir, err := os.MkdirTemp("/dev/shm", "lbfs-test-")
	if err != nil {
		t.Skip("no /dev/shm:", err)
	}
	t.Cleanup(func() { os.RemoveAll(dir) })
	return dir
}

// A rig is an export. When it stops, it must have closed all that it opened.
type rig struct {
	testing.TB
	*fsys.Export
	dir     string
	options fsys.Options
	files   []p9.File
	conns   uint64
}

// prepare returns a rig that has yet to start.
func prepare(t testing.TB, o fsys.Options) *rig {
	r := &rig{TB: t, dir: t.TempDir(), options: o}
	if o.State == "" {
		r.options.State = t.TempDir()
	}
	t.Cleanup(r.stop)
	return r
}

func serve(t *testing.T, o fsys.Options) *rig {
	t.Parallel()
	return prepare(t, o).start()
}

func (r *rig) start() *rig {
	var err error
	r.Export, err = fsys.Open(r.dir, r.options)
	must(r, err)
	eventually(r, "the index", func() bool { return r.Stats()["index_ready"] == 1 })
	return r
}

func (r *rig) stop() {
	if r.Export == nil {
		return
	}
	for _, f := range r.files {
		_ = f.Close() // the test may have done it
	}
	must(r, r.Close())
	if n := r.Stats()["open_files"]; n != 0 {
		r.Errorf("%d files count as open", n)
	}
	r.files, r.Export = nil, nil
	fds, _ := filepath.Glob("/proc/self/fd/*")
	for _, fd := range fds {
		if to, _ := os.Readlink(fd); strings.HasPrefix(to+"/", r.dir+"/") || strings.HasPrefix(to+"/", r.options.State+"/") {
			r.Errorf("%s is still open", to)
		}
	}
}

func (r *rig) restart() {
	r.stop()
	r.start()
}

func (r *rig) path(name string) string { return filepath.Join(r.dir, name) }

// put writes a file as a program on the server would.
func (r *rig) put(name string, data []byte) {
	r.Helper()
	must(r, os.MkdirAll(filepath.Dir(r.path(name)), 0o755))
	must(r, os.WriteFile(r.path(name), data, 0o644))
}

func (r *rig) holds(name string, want []byte) {
	r.Helper()
	if got, err := os.ReadFile(r.path(name)); err != nil || !bytes.Equal(got, want) {
		r.Errorf("%s has %d bytes %.20q (%v), want %d bytes %.20q", name, len(got), got, err, len(want), want)
	}
}

func (r *rig) attach(p srv.Peer) p9.File {
	r.Helper()
	r.conns++
	if p.Conn, p.UID = r.conns, p9.NoUID; p.Hangup == nil {
		p.Hangup = func() {}
	}
	root, err := r.AttachTo(r.Context(), p)
	must(r, err)
	r.files = append(r.files, root)
	return root
}

func (r *rig) walk(from p9.File, path string) p9.File {
	r.Helper()
	_, f, err := from.Walk(strings.FieldsFunc(path, func(c rune) bool { return c == '/' }))
	must(r, err)
	r.files = append(r.files, f)
	return f
}

func (r *rig) open(from p9.File, path string, mode p9.OpenFlags) p9.File {
	r.Helper()
	f := r.walk(from, path)
	_, _, err := f.Open(mode)
	must(r, err)
	return f
}

// A client sends records through the connection's ctl.
type client struct {
	testing.TB
	root        p9.File
	ctl, events srv.Mailbox
	info        record.HelloReply
	hungUp      atomic.Bool
	seen        atomic.Uint64
	slots       chan uint64 // the free ones
}

// connect attaches, and says hello unless that is nil.
func (r *rig) connect(g srv.Grant, hello *record.Hello) *client {
	r.Helper()
	c := &client{TB: r.TB, slots: make(chan uint64, 16)}
	for i := range cap(c.slots) {
		c.slots <- uint64(100 + i)
	}
	c.root = r.attach(srv.Peer{Aname: record.Aname, Grant: g, Hangup: func() { c.hungUp.Store(true) }})
	c.ctl = r.open(c.root, record.CtlFile, p9.ReadWrite).(srv.Mailbox)
	c.events = r.open(c.root, record.EventsFile, p9.ReadOnly).(srv.Mailbox)
	if hello != nil {
		c.ok(hello)
		c.info = hello.Reply
	}
	return c
}

func (r *rig) client(id byte) *client {
	return r.connect(srv.Grant{}, &record.Hello{Client: record.ClientID{id}})
}

func (r *rig) holder(id byte) *client {
	return r.connect(srv.Grant{}, &record.Hello{Client: record.ClientID{id}, Leases: true})
}

func (c *client) exchange(ctx context.Context, call []byte) ([]byte, error) {
	slot := <-c.slots
	defer func() { c.slots <- slot }()
	if err := c.ctl.Post(ctx, slot, call); err != nil {
		return nil, err
	}
	return c.ctl.Take(ctx, slot, 2<<20)
}

func (c *client) call(ctx context.Context, records ...record.Record) error {
	b, err := record.EncodeCall(records...)
	if err == nil {
		b, err = c.exchange(ctx, b)
	}
	if err != nil {
		return err
	}
	return record.DecodeReply(b, records...)
}

func (c *client) ok(records ...record.Record) {
	c.Helper()
	must(c, c.call(c.Context(), records...))
}

func (c *client) fails(want linux.Errno, records ...record.Record) {
	c.Helper()
	err := c.call(c.Context(), records...)
	if e, ok := errors.AsType[*record.Error](err); !ok || e.Errno != want {
		c.Errorf("%.200s: got %v, want the refusal %q", fmt.Sprintf("%T%+[1]v", records[len(records)-1]), err, want)
	}
}

func wantErrno(t testing.TB, err error, want linux.Errno) {
	t.Helper()
	if lbfsproto.Errno(err) != want {
		t.Errorf("got %v, want %q", err, want)
	}
}

func at(path string) record.Ref { return record.Ref{Path: path} }

func (c *client) stat(path string) *record.Attr {
	c.Helper()
	s := &record.Stat{File: at(path)}
	c.ok(s)
	return &s.Reply
}

func (c *client) names(dir string) (names []string) {
	c.Helper()
	for l := (&record.List{Dir: at(dir)}); ; l.Cookie = l.Reply.Next {
		c.ok(l)
		for _, e := range l.Reply.Entries {
			names = append(names, e.Name)
		}
		if l.Reply.Next == 0 {
			return slices.Sorted(slices.Values(names))
		}
	}
}

// read returns a whole file, and whether it had left the state stamp.
func (c *client) read(ref record.Ref, stamp record.Stamp) (data []byte, changed bool, err error) {
	for {
		r := &record.Read{File: ref, Stamp: stamp, Ranges: []record.Range{{Off: int64(len(data)), Len: 100_000}}}
		err := c.call(c.Context(), r)
		if data, changed = append(data, r.Reply.Data...), changed || r.Reply.Changed; err != nil || len(r.Reply.Data) < 100_000 {
			return data, changed, err
		}
	}
}

// seal completes a commit whose one extent is data at off.
func seal(c *record.CommitTmp, off int64, data []byte) *record.CommitTmp {
	c.Extents, c.Size = record.Extend(nil, record.Range{Off: off, Len: int64(len(data))}), max(c.Size, off+int64(len(data)))
	var sums []record.Sum
	pieces := record.Cut(c.Extents, record.PieceSize)
	for _, p := range pieces {
		sums = append(sums, sha256.Sum256(p.In(data, off)))
	}
	c.Sum = record.SumPieces(pieces, sums)
	return c
}

// upload returns the call that sends data as c's one extent at off.
func upload(c *record.CommitTmp, off int64, data []byte) []record.Record {
	c.Tmp = record.Tmp(rand.Uint64())
	call := []record.Record{&record.MkTmp{Tmp: c.Tmp}}
	for _, p := range record.Cut(seal(c, off, data).Extents, record.MaxData) {
		w := &record.TmpWrite{Tmp: c.Tmp, Off: p.Off}
		w.AddLiteral(p.In(data, off))
		call = append(call, w)
	}
	return append(call, c)
}

func save(path string, data []byte) []record.Record {
	return upload(&record.CommitTmp{File: at(path), Create: 0o644}, 0, data)
}

func condWrite(tmp record.Tmp, data []byte) *record.CondWrite {
	w := &record.CondWrite{Tmp: tmp}
	for _, k := range chunkdb.Split(data, 0) {
		span := record.Range{Off: k.Off, Len: int64(k.Len)}
		w.Chunks = append(w.Chunks, record.Chunk{Range: span, Hash: k.Hash, SHA1: sha1.Sum(span.In(data, 0))})
	}
	return w
}

// lacks returns how many bytes of data the server does not find for this client.
func (c *client) lacks(data []byte) int {
	c.Helper()
	w := condWrite(record.Tmp(rand.Uint64()), data)
	c.ok(w, &record.DropTmp{Tmp: w.Tmp})
	return int(record.Total(w.Reply.Missing))
}

func (c *client) finds(data []byte) {
	c.Helper()
	eventually(c, "chunks to be found", func() bool { return c.lacks(data) == 0 })
}

func (c *client) conflicts() []record.Conflict {
	c.Helper()
	l := new(record.Conflicts)
	c.ok(l)
	return l.Reply
}

func (c *client) lost(id string) []byte {
	c.Helper()
	r := &record.ReadConflict{ID: id}
	c.ok(r)
	if r.Reply.Sum != sha256.Sum256(r.Reply.Data) {
		c.Error("a conflict came with the wrong sum")
	}
	return r.Reply.Data
}

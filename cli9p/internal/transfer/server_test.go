//go:build linux

package transfer_test

import (
	"bytes"
	"context"
	"math/rand/v2"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"

	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/chunkdb"
	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
	"github.com/lbfs9p/lbfs/fsys"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
	"github.com/lbfs9p/lbfs/srv"
)

// A bench is a real server and a session with it. Calls can be tampered with on their way.
type bench struct {
	*fsys.Export
	dir     string
	session *session.Session
	tamper  atomic.Pointer[func(record.Record)]
}

// fataler is what testing.T and rapid.T share.
type fataler interface {
	Helper()
	Fatalf(string, ...any)
}

func check(t fataler, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

func newBench(t *testing.T) *bench {
	t.Parallel()
	return newOtherBench(t)
}

// newOtherBench is for a test that has a bench already.
func newOtherBench(t *testing.T) *bench {
	b := &bench{dir: t.TempDir()}
	var err error
	b.Export, err = fsys.Open(b.dir, fsys.Options{State: t.TempDir(), TrashSize: 64 << 20})
	check(t, err)
	l, err := srv.Listen("127.0.0.1:0", srv.ListenOptions{})
	check(t, err)
	server := srv.New(b, srv.Options{})
	go func() { _ = server.Serve(l) }()
	t.Cleanup(func() {
		check(t, server.Shutdown(context.Background()))
		check(t, b.Close())
	})
	b.session, err = session.Open(t.Context(), session.Config{Addr: l.Addr().String(), Options: session.Options{Compression: lbfsproto.CompressNone}})
	check(t, err)
	t.Cleanup(b.session.Close)
	return b
}

func (b *bench) AttachTo(ctx context.Context, peer srv.Peer) (p9.File, error) {
	root, err := b.Export.AttachTo(ctx, peer)
	return relayRoot{root, b}, err
}

type relayRoot struct {
	p9.File
	bench *bench
}

func (r relayRoot) Walk(names []string) ([]p9.QID, p9.File, error) {
	qids, f, err := r.File.Walk(names)
	if box, ok := f.(srv.Mailbox); ok {
		f = relayCtl{f, box, r.bench}
	}
	return qids, f, err
}

type relayCtl struct {
	p9.File
	srv.Mailbox
	bench *bench
}

func (r relayCtl) Post(ctx context.Context, slot uint64, data []byte) error {
	if tamper := r.bench.tamper.Load(); tamper != nil {
		call, err := record.DecodeCall(data)
		if err != nil {
			return err
		}
		for _, rec := range call {
			(*tamper)(rec)
		}
		if data, err = record.EncodeCall(call...); err != nil {
			return err
		}
	}
	return r.Mailbox.Post(ctx, slot, data)
}

// cost returns the bytes that crossed the wire while f ran.
func (b *bench) cost(f func()) int64 {
	c := &b.session.Counters
	before := c.WireSent.Load() + c.WireReceived.Load()
	f()
	return c.WireSent.Load() + c.WireReceived.Load() - before
}

func (b *bench) upload(name string, data []byte, like ...*transfer.Version) *transfer.Upload {
	size := int64(len(data))
	return &transfer.Upload{Session: b.session, Data: bytes.NewReader(data), Like: like, Commit: &record.CommitTmp{
		File: record.Ref{Path: name}, Create: 0o644, Size: size, Extents: record.Extend(nil, record.Range{Len: size}),
	}}
}

// run runs u, checks that the file then holds want, and returns that version.
func (b *bench) run(t fataler, u *transfer.Upload, want []byte) *transfer.Version {
	t.Helper()
	check(t, u.Run(context.Background()))
	got, err := os.ReadFile(filepath.Join(b.dir, u.Commit.File.Path))
	check(t, err)
	if !bytes.Equal(got, want) {
		t.Fatalf("the server has %d bytes that are not the %d sent", len(got), len(want))
	}
	v := held(want)
	v.Source = record.Source{Path: u.Commit.File.Path, Stamp: u.Commit.Reply.File.Stamp()}
	return v
}

func (b *bench) save(t fataler, name string, data []byte, like ...*transfer.Version) *transfer.Version {
	t.Helper()
	return b.run(t, b.upload(name, data, like...), data)
}

// fetch reads all of v, which must be want.
func (b *bench) fetch(t fataler, v *transfer.Version, want []byte, old *transfer.Version, have transfer.Holdings) {
	t.Helper()
	f := &transfer.Fetch{Session: b.session, File: record.Ref{Path: v.Source.Path}, Stamp: v.Source.Stamp, Size: v.Size, Old: old, Have: have}
	f.Learned = new(transfer.Experience)
	got := bytes.Repeat([]byte{0xAA}, int(v.Size))
	for _, r := range record.Cut([]record.Range{{Len: v.Size}}, transfer.SegmentSize) {
		_, err := f.Range(context.Background(), lbfsproto.Bulk, r.In(got, 0), r.Off)
		check(t, err)
	}
	if !bytes.Equal(got, want) {
		t.Fatalf("fetched %d bytes that are not the file's %d", len(got), len(want))
	}
}

func held(data []byte) *transfer.Version {
	return &transfer.Version{Size: int64(len(data)), Data: bytes.NewReader(data)}
}

// notHeld is v to a client that has none of its bytes.
func notHeld(v *transfer.Version) *transfer.Version {
	return &transfer.Version{Source: v.Source, Size: v.Size}
}

func random(seed byte, n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{seed}).Read(b)
	return b
}

type finder func(chunkdb.Key, []byte) (*transfer.Version, int64, bool)

func (f finder) Find(key chunkdb.Key, buf []byte, _ bool) (*transfer.Version, int64, bool) {
	return f(key, buf)
}

// holdings finds the chunks of data, and says that they are in v.
func holdings(v *transfer.Version, data []byte) finder {
	at := map[chunkdb.Key]int64{}
	for _, k := range chunkdb.Split(data, 0) {
		at[k.Key] = k.Off
	}
	return func(key chunkdb.Key, buf []byte) (*transfer.Version, int64, bool) {
		off, ok := at[key]
		copy(buf[:key.Len], data[off:])
		return v, off, ok
	}
}

//go:build linux

package cli9p_test

import (
	"context"
	"crypto/sha256"
	"os"
	"path/filepath"
	"sync"
	"testing"

	"github.com/hugelgupf/p9/fsimpl/templatefs"
	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p"
	"github.com/lbfs9p/lbfs/fsys"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
	"github.com/lbfs9p/lbfs/srv"
)

func must[T any](v T, err error) T {
	if err != nil {
		panic(err)
	}
	return v
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func listen(tree p9.Attacher) (addr string, stop func()) {
	l, server := must(srv.Listen("127.0.0.1:0", srv.ListenOptions{})), srv.New(tree, srv.Options{})
	go func() { _ = server.Serve(l) }()
	return l.Addr().String(), func() { _ = server.Shutdown(context.Background()) }
}

func scratchServer() (addr string, stop func()) {
	dir := must(os.MkdirTemp("", "lbfs-example-"))
	export := must(fsys.Open(must(os.MkdirTemp(dir, "")), fsys.Options{State: filepath.Join(dir, "state")}))
	addr, shutdown := listen(export)
	return addr, func() {
		shutdown()
		_ = export.Close()
		_ = os.RemoveAll(dir)
	}
}

func connect(t *testing.T, tree p9.Attacher) *cli9p.Client {
	addr, stop := listen(tree)
	t.Cleanup(stop)
	c := must(cli9p.Dial(t.Context(), addr, cli9p.Options{}))
	t.Cleanup(func() { check(t, c.Close()) })
	return c
}

// realServer returns a client, and the folder that it is served.
func realServer(t *testing.T) (*cli9p.Client, string) {
	t.Parallel()
	dir := t.TempDir()
	export := must(fsys.Open(dir, fsys.Options{State: t.TempDir()}))
	t.Cleanup(func() { check(t, export.Close()) })
	return connect(t, export), dir
}

// A mock is a server that answers with whatever its test makes up. The root is
// a folder, and every other file holds "planted".
type mock struct {
	templatefs.NoopFile
	p9.DefaultWalkGetAttr
	list   func(r *record.List)
	onRead func(r *record.Read) // may spoil the reply
	slots  sync.Map             // of chan []byte
}

const planted = "planted"

func mockFile(name string) record.Entry {
	return record.Entry{Name: name, Attr: record.Attr{Mode: p9.ModeRegular | 0o666, Size: int64(len(planted))}}
}

func mockFolder(name string) record.Entry {
	return record.Entry{Name: name, Attr: record.Attr{Mode: p9.ModeDirectory | 0o777}}
}

func mockLink(name, target string) record.Entry {
	return record.Entry{Name: name, Attr: record.Attr{Mode: p9.ModeSymlink | 0o777, Target: target}}
}

func (m *mock) Attach() (p9.File, error)                            { return m, nil }
func (m *mock) AttachTo(context.Context, srv.Peer) (p9.File, error) { return m, nil }
func (m *mock) Walk(names []string) ([]p9.QID, p9.File, error) {
	return make([]p9.QID, len(names)), m, nil
}
func (m *mock) Open(p9.OpenFlags) (p9.QID, uint32, error) { return p9.QID{}, 0, nil }
func (m *mock) GetAttr(p9.AttrMask) (p9.QID, p9.AttrMask, p9.Attr, error) {
	return p9.QID{}, p9.AttrMaskAll, p9.Attr{Mode: p9.ModeRegular | 0o600}, nil
}

func (m *mock) slot(n uint64) chan []byte {
	c, _ := m.slots.LoadOrStore(n, make(chan []byte, 1))
	return c.(chan []byte)
}

func (m *mock) Post(_ context.Context, slot uint64, data []byte) error {
	call, err := record.DecodeCall(data)
	if err != nil {
		return lbfsproto.Errno(err)
	}
	for _, r := range call {
		switch r := r.(type) {
		case *record.Hello, *record.Unpin:
		case *record.Stat:
			if r.Reply = mockFile("").Attr; r.File.Path == "" {
				r.Reply = mockFolder("").Attr
			}
		case *record.List:
			m.list(r)
		case *record.ListTree:
			top := &record.List{Dir: r.Dir}
			m.list(top)
			r.Reply = []record.FolderPage{{Page: top.Reply.Page}}
		case *record.Compare:
			all := &record.List{Dir: r.Dir}
			m.list(all)
			for i := range r.Buckets {
				r.Reply.Differ = append(r.Reply.Differ, i)
			}
			r.Reply.Page = all.Reply.Page
		case *record.Read:
			r.Reply.AddLiteral([]byte(planted))
			if r.Reply.Sum = new(record.Sum(sha256.Sum256([]byte(planted)))); m.onRead != nil {
				m.onRead(r)
			}
		default:
			return linux.ENOSYS
		}
	}
	reply, err := record.AppendReply(nil, call, nil)
	m.slot(slot) <- reply
	return err
}

func (m *mock) Take(ctx context.Context, slot uint64, _ int) ([]byte, error) {
	select {
	case reply := <-m.slot(slot):
		return reply, nil
	case <-ctx.Done():
		return nil, ctx.Err()
	}
}

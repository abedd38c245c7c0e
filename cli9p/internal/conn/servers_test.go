package conn

import (
	"bytes"
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/hugelgupf/p9/fsimpl/localfs"
	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"
	"go.uber.org/goleak"

	. "github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/srv"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// A realServer serves dir on a loopback port, and says which aname is its root.
type realServer func(t testing.TB, dir string, l net.Listener) (aname string)

func serveEach(l net.Listener, serve func(net.Conn)) {
	for {
		c, err := l.Accept()
		if err != nil {
			return
		}
		go serve(c)
	}
}

func ourServer(_ testing.TB, dir string, l net.Listener) string {
	go func() { _ = srv.New(localfs.Attacher(dir), srv.Options{}).Serve(l) }()
	return ""
}

func libraryServer(_ testing.TB, dir string, l net.Listener) string {
	s := p9.NewServer(localfs.Attacher(dir))
	go serveEach(l, func(c net.Conn) { _ = s.Handle(c, io.WriteCloser(c)) })
	return ""
}

// diodServer runs a diod for each connection, on that connection's descriptor.
func diodServer(t testing.TB, dir string, l net.Listener) string {
	diod, err := exec.LookPath("diod")
	if err != nil {
		if diod, err = exec.LookPath("/usr/sbin/diod"); err != nil && os.Getenv("LBFS_TEST_STRICT") != "" {
			t.Fatal(err)
		} else if err != nil {
			t.Skip("diod is not installed")
		}
	}
	go serveEach(l, func(c net.Conn) {
		f, err := c.(*net.TCPConn).File()
		c.Close()
		if err != nil {
			return
		}
		defer f.Close()
		cmd := exec.CommandContext(t.Context(), diod, "-f", "-n", "-N", "-r", "3", "-w", "3", "-c", os.DevNull, "-L", "stderr", "-e", dir)
		cmd.ExtraFiles = []*os.File{f}
		f.Fd() // makes it blocking
		if cmd.Start() == nil {
			f.Close()
			_ = cmd.Wait()
		}
	})
	return dir
}

// attach connects to a server of dir, and attaches fid 0.
func attach(t testing.TB, serve realServer, dir string, o Options) *Conn {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	t.Cleanup(func() { l.Close() })
	aname := serve(t, dir, l)
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	defer cancel()
	for {
		socket, err := net.Dial("tcp", l.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		c, err := New(ctx, socket, o)
		if o.Plain = true; errors.Is(err, ErrRetryPlain) {
			continue
		} else if err != nil {
			t.Fatal(err)
		}
		t.Cleanup(func() { c.Close() })
		do(t, c, &Tattach{Fid: c.NewFid(), Afid: NoFid, Aname: aname, UID: p9.UID(os.Getuid())})
		return c
	}
}

func do(t testing.TB, c *Conn, flight ...Message) []Message {
	replies, err := c.Do(t.Context(), Bulk, flight...)
	if err != nil {
		t.Fatalf("%s: %v", Format(flight[len(replies)]), err)
	}
	return replies
}

func TestRealServersUnderstandUs(t *testing.T) {
	for name, serve := range map[string]realServer{"srv": ourServer, "p9": libraryServer, "diod": diodServer} {
		t.Run(name, func(t *testing.T) {
			dir, gid := t.TempDir(), p9.GID(os.Getgid())
			c := attach(t, serve, dir, Options{})
			if c.Extended() != (name == "srv") {
				t.Errorf("extended: %v", c.Extended())
			}
			data := make([]byte, c.MSize()-IOHeader)
			_, _ = rand.NewChaCha8([32]byte{}).Read(data)
			fid := c.NewFid()
			replies := do(t, c, &Tmkdir{Name: "d", Mode: 0o700, GID: gid}, &Twalk{NewFid: fid, Names: []string{"d"}},
				&Tlcreate{Fid: fid, Name: "f", Flags: p9.ReadWrite, Mode: 0o600, GID: gid}, &Twrite{Fid: fid, Data: data},
				&Tread{Fid: fid, Count: c.MSize()}, &Tgetattr{Fid: fid, Mask: p9.AttrMaskAll}, &Tclunk{Fid: fid})
			onDisk, err := os.ReadFile(filepath.Join(dir, "d", "f"))
			if err != nil || !bytes.Equal(onDisk, data) || !bytes.Equal(replies[4].(*Rread).Data, data) {
				t.Errorf("the data differs: %v", err)
			}
			if attr := replies[5].(*Rgetattr).Attr; attr.Size != uint64(len(data)) || attr.Mode != p9.ModeRegular|0o600 {
				t.Error(attr)
			}
			replies = do(t, c, &Twalk{NewFid: fid, Names: []string{"d"}}, &Tlopen{Fid: fid}, &Treaddir{Fid: fid, Count: 4000}, &Tclunk{Fid: fid})
			if !slices.ContainsFunc(replies[2].(*Rreaddir).Entries, func(d p9.Dirent) bool { return d.Name == "f" }) {
				t.Error(replies[2])
			}
			if _, err := c.Do(t.Context(), Urgent, &Twalk{NewFid: fid, Names: []string{"absent"}}); !errors.Is(err, linux.ENOENT) {
				t.Error(err)
			}
		})
	}
}

func TestCancelledFlightsLeaveTheFidsInStep(t *testing.T) {
	for _, plain := range []bool{false, true} {
		c := attach(t, ourServer, t.TempDir(), Options{Plain: plain})
		for i := range 2000 {
			ctx, cancel := context.WithTimeout(t.Context(), time.Duration(i%200)*time.Microsecond)
			fid := c.NewFid()
			flight := []Message{&Twalk{NewFid: fid}, &Tgetattr{Fid: fid}, &Tclunk{Fid: fid}}
			_, err := c.Do(ctx, Lane(i%3), flight[:2+i%2]...)
			cancel()
			if err != nil && !errors.Is(err, context.DeadlineExceeded) {
				t.Fatal(err)
			}
			c.FreeFid(fid)
		}
	}
}

// BenchmarkServers drives srv and diod with the same client, one request at a time.
func BenchmarkServers(b *testing.B) {
	const block = 64<<10 - IOHeader // diod's msize is 64 KiB
	for _, op := range []struct {
		name    string
		bytes   int64
		request Message
	}{
		{"getattr", 0, &Tgetattr{Fid: 1, Mask: p9.AttrMaskAll}},
		{"read", block, &Tread{Fid: 1, Count: block}},
		{"write", block, &Twrite{Fid: 1, Data: make([]byte, block)}},
	} {
		for i, serve := range []realServer{ourServer, diodServer} {
			b.Run(op.name+"/"+[]string{"srv", "diod"}[i], func(b *testing.B) {
				c := attach(b, serve, b.TempDir(), Options{Plain: true})
				do(b, c, &Twalk{NewFid: 1}, &Tlcreate{Fid: 1, Name: "f", Flags: p9.ReadWrite, Mode: 0o600, GID: p9.GID(os.Getgid())},
					&Twrite{Fid: 1, Data: make([]byte, block)})
				b.SetBytes(op.bytes)
				for b.Loop() {
					do(b, c, op.request)
				}
			})
		}
	}
}

package srv_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net"
	"reflect"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"
	"go.uber.org/goleak"
	"golang.org/x/sync/errgroup"

	. "github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/srv"
)

var bothVersions = []string{PlainVersion, Terms{Revision: Revision}.String()}

func wantMessage(t *testing.T, got, want Message) {
	t.Helper()
	if !reflect.DeepEqual(got, want) {
		t.Errorf("got %s, want %s", Format(got), Format(want))
	}
}

func TestDependentRequestsWorkInOneFlight(t *testing.T) {
	for _, version := range bothVersions {
		c := attachTo(t, startServer(t, newMemFS(), srv.Options{}), version)
		var flight []Message
		for i := range 600 {
			fid, text := Fid(1+i%7), fmt.Appendf(nil, "%04d", i)
			flight = append(flight, &Twalk{NewFid: fid, Names: []string{"hello"}}, &Tlopen{Fid: fid, Flags: p9.ReadWrite},
				&Twrite{Fid: fid, Offset: uint64(4 * i), Data: text}, &Tread{Fid: fid, Offset: uint64(4 * i), Count: 4}, &Tclunk{Fid: fid})
		}
		for tag, m := range flight {
			c.send(Bulk, Tag(tag), m)
		}
		for range flight {
			a := c.next()
			if !Answers(flight[a.Tag], a.Message) || c.Extended() && a.Lane != Bulk {
				t.Fatalf("%s got %s in lane %d", Format(flight[a.Tag]), Format(a.Message), a.Lane)
			}
			if r, ok := a.Message.(*Rread); ok {
				wantMessage(t, r, &Rread{Data: flight[a.Tag-1].(*Twrite).Data})
			}
		}
	}
}

func TestNoReplyFollowsItsFlush(t *testing.T) {
	for _, version := range bothVersions {
		c, r := attachTo(t, startServer(t, newMemFS(), srv.Options{}), version), rand.New(rand.NewPCG(1, 1))
		c.open(1, "hello")
		c.open(2, "slow")
		c.open(3, "mail")
		for range 100 {
			const n = 20
			for tag := range Tag(n) {
				lane, fid := Lane(r.IntN(3)), Fid(1+r.IntN(3))
				c.send(lane, tag, []Message{&Tread{Fid: fid, Count: 9}, &Twrite{Fid: fid, Data: []byte("x")}, &Tgetattr{Fid: fid}}[r.IntN(3)])
				c.send(lane, n+tag, &Tflush{OldTag: tag})
			}
			for flushed := map[Tag]bool{}; len(flushed) < n; {
				a := c.next()
				if _, failed := a.Message.(*Rlerror); failed || flushed[a.Tag] {
					t.Fatalf("tag %d got %s, with these flushed: %v", a.Tag, Format(a.Message), flushed)
				}
				if a.Tag >= n {
					flushed[a.Tag-n] = true
				}
			}
		}
	}
}

func TestMalformedMessageHarmsNobodyElse(t *testing.T) {
	s := startServer(t, newMemFS(), srv.Options{})
	bystander, c := attachTo(t, s, PlainVersion), attachTo(t, s, PlainVersion)
	for raw, errno := range map[string]linux.Errno{
		"\x08\x00\x00\x00\x78\x01\x00\x00":                 linux.EPROTO,     // a short Tclunk
		"\x0c\x00\x00\x00\x78\x01\x00\x00\x00\x00\x00\x00": linux.EPROTO,     // a long one
		"\x07\x00\x00\x00\xee\x01\x00":                     linux.EOPNOTSUPP, // no such type
		"\x07\x00\x00\x00\x79\x01\x00":                     linux.EOPNOTSUPP, // a reply
	} {
		_, _ = io.WriteString(c.pipe, raw)
		wantMessage(t, c.next().Message, &Rlerror{Errno: errno})
	}
	_, _ = io.WriteString(c.pipe, "\xff\xff\xff\x7f")
	<-c.Done()
	bystander.open(1, "hello")
}

func TestConnectionPastTheLimitIsToldSo(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := startServer(t, newMemFS(), srv.Options{Limits: srv.Limits{Conns: 1}})
		first := attachTo(t, s, PlainVersion)
		wantMessage(t, pipeTo(t, s, nil).offer(PlainVersion), &Rlerror{Errno: linux.EUSERS})
		first.Close()
		synctest.Wait()
		attachTo(t, s, PlainVersion)
		if got := s.Stats(); got.Conns != 1 || got.TotalConns != 3 || got.Refusals != 1 || got.Requests != 5 || got.WireSent == 0 {
			t.Errorf("%+v", got)
		}
	})
}

func TestHandshakeHasATimeLimit(t *testing.T) {
	for name, authorize := range map[string]func(context.Context) (srv.Grant, error){
		"silent client":  func(context.Context) (srv.Grant, error) { return srv.Grant{}, nil },
		"slow Authorize": func(ctx context.Context) (srv.Grant, error) { <-ctx.Done(); return srv.Grant{}, ctx.Err() },
	} {
		synctest.Test(t, func(t *testing.T) {
			s := startServer(t, newMemFS(), srv.Options{})
			quiet, start := attachTo(t, s, PlainVersion), time.Now()
			_, err := pipeTo(t, s, func(c net.Conn) io.ReadWriteCloser { return authorizing{c, authorize} }).Receive()
			if err == nil || time.Since(start) != 10*time.Second {
				t.Errorf("%s: %v after %v", name, err, time.Since(start))
			}
			time.Sleep(time.Hour)
			quiet.open(1, "hello")
		})
	}
}

func TestUnauthorizedClientIsToldSo(t *testing.T) {
	c := pipeTo(t, startServer(t, newMemFS(), srv.Options{}), func(c net.Conn) io.ReadWriteCloser {
		return authorizing{c, func(context.Context) (srv.Grant, error) { return srv.Grant{}, errors.New("unknown key") }}
	})
	wantMessage(t, c.offer(PlainVersion), &Rlerror{Errno: linux.EACCES})
	if _, err := c.Receive(); err == nil {
		t.Error("the connection stays open")
	}
}

// A countingFS serves one endless file, and counts its reads.
type countingFS struct {
	memFile
	reads chan bool
}

func (c countingFS) Attach() (p9.File, error)            { return c, nil }
func (c countingFS) WithContext(context.Context) p9.File { return c }
func (c countingFS) ReadAt(p []byte, _ int64) (int, error) {
	c.reads <- true
	return len(p), nil
}

func TestClientThatStopsReadingCostsLittleAndIsCutOff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		fs := newMemFS()
		root := countingFS{fs.handle(fs.root).(memFile), make(chan bool, 1000)}
		s := srv.New(root, srv.Options{})
		c := pipeTo(t, s, nil)
		c.offer(PlainVersion)
		c.send(Urgent, 0, &Tattach{Afid: NoFid})
		c.send(Urgent, 1, &Tlopen{})
		for tag := range Tag(1000) {
			c.send(Urgent, 2+tag, &Tread{Count: 1 << 20})
		}
		time.Sleep(9 * time.Second)
		if len(root.reads) != 16 || s.Stats().Conns != 1 {
			t.Errorf("%d MiB were read: %+v", len(root.reads), s.Stats())
		}
		time.Sleep(2 * time.Second)
		if got := s.Stats(); got.Conns != 0 || got.Refusals != 1 || fs.handles.Load() != 0 {
			t.Errorf("%d files are open: %+v", fs.handles.Load(), got)
		}
	})
}

func TestShutdownLetsRequestsFinish(t *testing.T) {
	for _, version := range bothVersions {
		synctest.Test(t, func(t *testing.T) {
			fs := newMemFS()
			s := startServer(t, fs, srv.Options{})
			c := attachTo(t, s, version)
			c.open(1, "gate")
			c.open(2, "mail")
			c.send(Urgent, 1, &Tread{Fid: 1, Count: 9})
			c.send(Urgent, 2, &Tread{Fid: 2, Count: 9})
			time.Sleep(time.Second)
			done := make(chan error)
			go func() { done <- s.Shutdown(context.Background()) }()
			time.Sleep(time.Second)
			c.send(Urgent, 3, &Tgetattr{})
			time.Sleep(time.Second)
			close(fs.gate)
			wantMessage(t, c.next().Message, &Rread{Data: []byte("gate")})
			if a, ok := c.within(time.Minute); ok || <-done != nil || fs.handles.Load() != 0 {
				t.Errorf("got %#v, and %d files are open", a.Message, fs.handles.Load())
			}
		})
	}
}

func TestShutdownCancelsWhenItsContextEnds(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := startServer(t, newMemFS(), srv.Options{})
		c := attachTo(t, s, PlainVersion)
		c.open(1, "slow")
		c.send(Urgent, 1, &Tread{Fid: 1, Count: 9})
		synctest.Wait()
		ctx, cancel := context.WithTimeout(context.Background(), time.Second)
		defer cancel()
		if err := s.Shutdown(ctx); !errors.Is(err, context.DeadlineExceeded) {
			t.Error(err)
		}
		<-c.Done()
	})
}

type peerFS struct {
	*memFS
	peers chan srv.Peer
}

func (p peerFS) AttachTo(_ context.Context, peer srv.Peer) (p9.File, error) {
	p.peers <- peer
	return p.Attach()
}

func TestPeerAttacherIsToldAndTrusted(t *testing.T) {
	fs, grant := peerFS{newMemFS(), make(chan srv.Peer, 2)}, srv.Grant{Name: "n", Subtree: "sub", ReadOnly: true}
	c := pipeTo(t, srv.New(fs, srv.Options{}), func(c net.Conn) io.ReadWriteCloser {
		return authorizing{c, func(context.Context) (srv.Grant, error) { return grant, nil }}
	})
	c.negotiate(PlainVersion)
	attach := &Tattach{Afid: NoFid, Aname: "#lbfs", UID: 7}
	c.must(attach, &Tversion{MSize: MinMSize, Version: PlainVersion}, attach)
	c.open(1, "hello")
	first, second := <-fs.peers, <-fs.peers
	if first.Aname != "#lbfs" || first.UID != 7 || first.Grant != grant || first.Conn == second.Conn {
		t.Errorf("%+v, then %+v", first, second)
	}
	second.Hangup()
	<-c.Done()
}

func TestManyClientsOfTheLibraryLeaveNothingBehind(t *testing.T) {
	defer goleak.VerifyNone(t, goleak.IgnoreCurrent())
	l, err := net.Listen("tcp", "127.0.0.1:0")
	if err != nil {
		t.Fatal(err)
	}
	s := startServer(t, newMemFS(), srv.Options{})
	var serving, clients errgroup.Group
	serving.Go(func() error { return s.Serve(l) })
	for i := range 200 {
		c, err := net.Dial("tcp", l.Addr().String())
		if err != nil {
			t.Fatal(err)
		}
		defer c.Close()
		clients.Go(func() error { return useLibraryClient(c, fmt.Sprint("file", i)) })
	}
	if err := clients.Wait(); err != nil || s.Stats().Conns != 200 {
		t.Errorf("%v: %+v", err, s.Stats())
	}
	if err := errors.Join(s.Shutdown(context.Background()), serving.Wait()); err != nil {
		t.Error(err)
	}
}

func useLibraryClient(c net.Conn, name string) error {
	client, err := p9.NewClient(c)
	if err != nil {
		return err
	}
	root, err := client.Attach("sub")
	if err != nil {
		return err
	}
	f, _, _, err := root.Create(name, p9.ReadWrite, 0o644, p9.NoUID, p9.NoGID)
	if err != nil {
		return err
	}
	want := bytes.Repeat([]byte(name), 20000)
	got := make([]byte, len(want))
	if _, err := f.WriteAt(want, 0); err != nil {
		return err
	}
	if _, err := f.ReadAt(got, 0); err != nil {
		return err
	}
	_, _, attr, err := f.GetAttr(p9.AttrMaskAll)
	if err == nil && (!bytes.Equal(got, want) || attr.Size != uint64(len(want))) {
		err = fmt.Errorf("%s came back different, with %v", name, attr)
	}
	return errors.Join(err, f.Close())
}

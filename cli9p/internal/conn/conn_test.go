package conn

import (
	"context"
	"errors"
	"io"
	"math/rand/v2"
	"net"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	. "github.com/lbfs9p/lbfs/lbfsproto"
)

func TestNegotiationFallsBackToPlain(t *testing.T) {
	plain := &Rversion{MSize: 8192, Version: PlainVersion}
	for name, answers := range map[string][]Message{
		"plain at once": {plain},
		"error":         {&Rlerror{Errno: linux.EIO}, plain},
		"unknown":       {&Rversion{Version: "unknown"}, plain},
	} {
		if c, _, err := dialScripted(t, Options{}, answers...); err != nil || c.Extended() || c.MSize() != 8192 {
			t.Errorf("%s: %v", name, err)
		}
	}
}

func TestFailedNegotiationNamesItsCause(t *testing.T) {
	for _, c := range []struct {
		plain   bool
		answers []Message
		want    error
	}{
		{false, nil, ErrRetryPlain},
		{false, []Message{&Rlerror{Errno: linux.EIO}}, ErrRetryPlain},
		{true, nil, ErrLost},
		{false, []Message{&Rlerror{Errno: linux.EUSERS}}, linux.EUSERS},
	} {
		_, _, err := dialScripted(t, Options{Plain: c.plain}, c.answers...)
		if !errors.Is(err, c.want) || errors.Is(err, ErrRetryPlain) != errors.Is(c.want, ErrRetryPlain) {
			t.Errorf("got %v, want %v", err, c.want)
		}
	}
}

func TestNegotiationQuotesWhatIsNot9P(t *testing.T) {
	near, far := net.Pipe()
	go func() { _, _ = io.WriteString(far, "Welcome!\n") }()
	if _, err := New(t.Context(), near, Options{}); err == nil || !strings.Contains(err.Error(), "Welcome!") {
		t.Error(err)
	}
}

func TestNegotiationEndsWithItsContext(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		near, _ := net.Pipe()
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if _, err := New(ctx, near, Options{}); !errors.Is(err, context.DeadlineExceeded) {
			t.Error(err)
		}
	})
}

func TestErrorFlushesTheRestButNotTheClunk(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, s := mustDialScripted(t, extendedVersion)
		done := start(t.Context(), c, Ahead, &Tlopen{}, &Twrite{}, &Tread{}, &Tclunk{})
		open, write, read, _ := s.expect(&Tlopen{}), s.expect(&Twrite{}), s.expect(&Tread{}), s.expect(&Tclunk{})
		s.reply(write, &Rlerror{Errno: linux.ENOSPC})
		s.reply(open, &Rlopen{})
		if got := <-done; len(got.replies) != 1 || !errors.Is(got.err, linux.ENOSPC) {
			t.Errorf("%+v", got)
		}
		flush := s.expect(&Tflush{OldTag: read.Tag})
		synctest.Wait()
		if flush.Lane != Ahead || len(s.requests) > 0 {
			t.Errorf("the flush is in lane %d, and %d requests follow", flush.Lane, len(s.requests))
		}
	})
}

func TestPlainFlightGoesOneByOneAndStillClunks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, s := mustDialScripted(t, PlainVersion)
		done := start(t.Context(), c, Bulk, &Twalk{NewFid: 1}, &Tlopen{Fid: 1}, &Tread{Fid: 1}, &Tclunk{Fid: 1})
		walk := s.expect(&Twalk{NewFid: 1})
		synctest.Wait()
		if len(s.requests) > 0 {
			t.Fatal("a request did not wait")
		}
		s.reply(walk, &Rwalk{})
		s.reply(s.expect(&Tlopen{Fid: 1}), &Rlerror{Errno: linux.EACCES})
		s.expect(&Tclunk{Fid: 1})
		if got := <-done; len(got.replies) != 1 || !errors.Is(got.err, linux.EACCES) {
			t.Errorf("%+v", got)
		}
	})
}

func TestCancelledWalkLeaksNoFidAndReusesNoTag(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, s := mustDialScripted(t, extendedVersion)
		ctx, cancel := context.WithCancel(t.Context())
		root, fid := c.NewFid(), c.NewFid()
		done := start(ctx, c, Urgent, &Twalk{Fid: root, NewFid: fid})
		walk := s.expect(&Twalk{NewFid: fid})
		cancel()
		if got := <-done; !errors.Is(got.err, context.Canceled) {
			t.Fatal(got.err)
		}
		c.FreeFid(fid)
		flush := s.expect(&Tflush{OldTag: walk.Tag})
		s.reply(walk, &Rwalk{}) // it completed all the same
		synctest.Wait()
		start(t.Context(), c, Urgent, &Tstatfs{})
		if s.expect(&Tstatfs{}).Tag == walk.Tag || c.NewFid() == fid {
			t.Error("reused before Rflush")
		}
		s.reply(flush, &Rflush{})
		s.reply(s.expect(&Tclunk{Fid: fid}), &Rclunk{})
		synctest.Wait()
		if c.NewFid() != fid {
			t.Error("the fid is not free after its clunk")
		}
	})
}

func TestCancelledRequestThatHasNotLeftIsDropped(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		near, far := net.Pipe()
		s := NewLink(far, LinkOptions{})
		defer s.Close()
		go func() {
			a, _ := s.Receive()
			(&scripted{Link: s, t: t}).reply(a, &Rversion{MSize: MaxMSize, Version: extendedVersion})
		}()
		c, err := New(t.Context(), near, Options{})
		if err != nil {
			t.Fatal(err)
		}
		big := &Twrite{Data: make([]byte, 1<<20)}
		_, _ = rand.NewChaCha8([32]byte{}).Read(big.Data)
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if _, err := c.Do(ctx, Bulk, big, &Tfsync{}); !errors.Is(err, context.DeadlineExceeded) {
			t.Fatal(err)
		}
		first := big.Data[1<<20-1]
		clear(big.Data) // it is the caller's again

		s.SetMSize(MaxMSize)
		_ = s.Extend(t.Context(), Terms{})
		write, _ := s.Receive()
		next, _ := s.Receive()
		if write.Message.(*Twrite).Data[1<<20-1] != first || Format(next.Message) != "Tflush OldTag=0" {
			t.Errorf("the write was changed, or %s follows it", Format(next.Message))
		}
	})
}

func TestWrongReplyEndsTheConnection(t *testing.T) {
	for _, c := range []struct {
		request, reply Message
		tag            Tag
	}{
		{&Tread{}, &Rwrite{}, 0},
		{&Tread{Count: 1}, &Rread{Data: []byte("ab")}, 0},
		{&Twrite{}, &Rwrite{Count: 1}, 0},
		{&Twalk{}, &Rwalk{QIDs: make([]p9.QID, 1)}, 0},
		{&Tread{}, &Rread{}, 9},
	} {
		synctest.Test(t, func(t *testing.T) {
			conn, s := mustDialScripted(t, PlainVersion)
			done := start(t.Context(), conn, Urgent, c.request)
			s.expect(c.request)
			s.reply(Arrival{Tag: c.tag}, c.reply)
			if got := <-done; !errors.Is(got.err, ErrLost) {
				t.Errorf("%s: %v", Format(c.reply), got.err)
			}
		})
	}
}

func TestCallsWaitForRoomAndAllLearnOfALoss(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, s := mustDialScripted(t, extendedVersion)
		var calls []<-chan outcome
		for range 3000 {
			calls = append(calls, start(t.Context(), c, Bulk, &Tstatfs{}))
		}
		calls = append(calls, start(t.Context(), c, Urgent, &Tstatfs{}))
		synctest.Wait()
		if len(s.requests) != 1024+1 {
			t.Errorf("%d requests are in flight", len(s.requests))
		}
		s.Close()
		for _, done := range calls {
			if err := (<-done).err; !errors.Is(err, ErrLost) || Errno(err) != linux.EIO {
				t.Fatal(err)
			}
		}
	})
}

func TestLastHeardCountsAcks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c, _ := mustDialScripted(t, extendedVersion+",compress=none")
		time.Sleep(time.Minute)
		start(t.Context(), c, Bulk, &Twrite{Data: make([]byte, 8000)})
		synctest.Wait()
		if time.Since(c.LastHeard()) != 0 {
			t.Errorf("last heard %v ago", time.Since(c.LastHeard()))
		}
	})
}

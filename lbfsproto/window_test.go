package lbfsproto

import (
	"errors"
	"fmt"
	"io"
	"net"
	"testing"
	"testing/synctest"
	"time"
)

// These tests run in virtual time, so their figures do not depend on the machine.

const ms = time.Millisecond

func (s *simLink) expect(d, maxWait time.Duration, minUsed float64) {
	s.t.Helper()
	if wait, used := s.watch(d); wait > maxWait || used < minUsed {
		s.t.Errorf("want a wait of at most %v and a link %.0f%% full", maxWait, 100*minUsed)
	}
}

func TestTransferFillsTheLinkAndKeepsTheQueueShort(t *testing.T) {
	for _, c := range []struct {
		mbits      float64
		rtt, start time.Duration // start is what the first window or the ramp may take
	}{{0.384, 30 * ms, 4 * time.Second}, {5, 40 * ms, 0}, {20, 40 * ms, 0}, {100, 100 * ms, 0}, {20, 600 * ms, 8 * time.Second}} {
		t.Run(fmt.Sprint(c.mbits, "at", c.rtt), func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				s := newSimLink(t, CompressNone, c.mbits, c.rtt)
				s.flood(s.a, Bulk, 200)
				time.Sleep(c.start)
				s.expect(5*time.Second, 300*ms, 0.90)
				s.expect(7*time.Second, 300*ms, 0.93)
			})
		})
	}
}

func TestWindowFollowsALinkThatChanges(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSimLink(t, CompressNone, 200, ms/10)
		s.flood(s.a, Bulk, 400)
		s.expect(500*ms, 200*ms, 0.96)
		for _, c := range []struct {
			mbits float64
			rtt   time.Duration
		}{{100, 100 * ms}, {20, 300 * ms}, {5, 40 * ms}, {50, 10 * ms}} {
			s.shape(c.mbits, c.rtt)
			time.Sleep(4 * time.Second)
			s.expect(3*time.Second, 200*ms, 0.95)
		}
	})
}

func TestWindowStartsAgainAfterAPause(t *testing.T) {
	for mbits, rtt := range map[float64]time.Duration{5: 40 * ms, 100: 100 * ms} {
		synctest.Test(t, func(t *testing.T) {
			s := newSimLink(t, CompressNone, 2000, ms/10)
			s.flood(s.a, Bulk, 30)
			time.Sleep(400 * ms)
			s.shape(mbits, rtt)
			s.flood(s.a, Bulk, 100)
			s.expect(5*time.Second, 300*ms, 0.90)
		})
	}
}

func TestTransfersBothWaysFillBoth(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSimLink(t, CompressNone, 5, 40*ms)
		s.flood(s.b, Bulk, 30)
		time.Sleep(time.Second)
		s.flood(s.a, Bulk, 30)
		s.expect(20*time.Second, 300*ms, 0.80)
		if got := s.a.options.Counters.WireReceived.Load(); got < 21*5e6/8*0.80 {
			t.Errorf("only %d bytes came the other way", got)
		}
	})
}

func TestBulkGetsSevenFramesOfEight(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSimLink(t, CompressNone, 50, 20*ms)
		s.flood(s.a, Ahead, 40)
		s.flood(s.a, Bulk, 40)
		var got [lanes]int
		for range 33 {
			got[(<-s.atB).Lane]++
		}
		if got[Ahead] < 3 || got[Ahead] > 5 {
			t.Errorf("messages by lane: %v", got)
		}
	})
}

func TestPeerThatTakesNothingIsCutOff(t *testing.T) {
	for name, peer := range map[string]func(net.Conn){
		"never reads":        func(net.Conn) {},
		"never acknowledges": func(c net.Conn) { _, _ = io.Copy(io.Discard, c) },
	} {
		synctest.Test(t, func(t *testing.T) {
			near, far := net.Pipe()
			go peer(far)
			l := extendedLink(t, near, CompressNone, LinkOptions{Stall: 10 * time.Second})
			start, freed := time.Now(), make(chan bool)
			p, _ := l.Pack(0, &Rread{Data: megabyteOfNoise})
			p.Done = func() { close(freed) }
			l.Queue(Bulk, p)
			l.Kick()
			<-freed
			if !errors.Is(l.Err(), ErrStalled) || time.Since(start) != 10*time.Second {
				t.Errorf("%s: %v after %v", name, l.Err(), time.Since(start))
			}
		})
	}
}

func TestSlowOrQuietPeerIsNotCutOff(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		s := newSimLink(t, CompressNone, 0.064, 200*ms)
		s.a.options.Stall = 10 * time.Second
		s.flood(s.a, Bulk, 1)
		time.Sleep(10 * time.Minute)
		if len(s.atB) != 1 || s.a.Err() != nil {
			t.Errorf("%d messages arrived: %v", len(s.atB), s.a.Err())
		}
	})
}

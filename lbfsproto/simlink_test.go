package lbfsproto

import (
	"bytes"
	"context"
	"io"
	"math/rand/v2"
	"sync"
	"testing"
	"time"
)

// A simWire is one direction of a link with endless buffers, for use under synctest.
type simWire struct {
	packets chan simPacket
	rest    []byte

	mu    sync.Mutex
	rate  float64       // bits per second; guarded by mu
	delay time.Duration // guarded by mu
	free  time.Time     // when all so far has been put on the wire; guarded by mu
}

type simPacket struct {
	bytes   []byte
	arrival time.Time
}

type simEnd struct {
	in, out *simWire
	ctx     context.Context
	hangUp  func()
}

func (e simEnd) Write(b []byte) (int, error) {
	w := e.out
	w.mu.Lock()
	defer w.mu.Unlock()
	if now := time.Now(); w.free.Before(now) {
		w.free = now
	}
	for rest := b; len(rest) > 0; {
		n := min(len(rest), max(1400, int(w.rate/8/5000)))
		w.free = w.free.Add(time.Duration(float64(n) * 8 / w.rate * 1e9))
		w.packets <- simPacket{bytes.Clone(rest[:n]), w.free.Add(w.delay)}
		rest = rest[n:]
	}
	return len(b), nil
}

func (e simEnd) Read(b []byte) (int, error) {
	if len(e.in.rest) == 0 {
		select {
		case p := <-e.in.packets:
			select {
			case <-time.After(time.Until(p.arrival)):
			case <-e.ctx.Done():
			}
			e.in.rest = p.bytes
		case <-e.ctx.Done():
			return 0, io.EOF
		}
	}
	n := copy(b, e.in.rest)
	e.in.rest = e.in.rest[n:]
	return n, nil
}

func (e simEnd) Close() error {
	e.hangUp()
	return nil
}

// A simLink is two extended Links, a and b, over simWires.
type simLink struct {
	t        *testing.T
	a, b     *Link
	up, down *simWire
	atB      chan Arrival
}

func newSimLink(t *testing.T, c Compression, mbits float64, rtt time.Duration) *simLink {
	s := &simLink{t: t, atB: make(chan Arrival, 1<<14)}
	s.up, s.down = &simWire{packets: make(chan simPacket, 1<<15)}, &simWire{packets: make(chan simPacket, 1<<15)}
	s.shape(mbits, rtt)
	ctx, hangUp := context.WithCancel(context.Background())
	s.a = extendedLink(t, simEnd{s.down, s.up, ctx, hangUp}, c, LinkOptions{})
	time.Sleep(40 * time.Second) // sets the two clocks apart
	s.b = extendedLink(t, simEnd{s.up, s.down, ctx, hangUp}, c, LinkOptions{})
	go receiveAll(s.a, func(Arrival) {})
	go receiveAll(s.b, func(a Arrival) { s.atB <- a })
	return s
}

func extendedLink(t testing.TB, rwc io.ReadWriteCloser, c Compression, o LinkOptions) *Link {
	l := NewLink(rwc, o)
	t.Cleanup(func() { l.Close() })
	l.SetMSize(MaxMSize)
	if err := l.Extend(context.Background(), Terms{Revision, c}); err != nil {
		t.Fatal(err)
	}
	return l
}

func receiveAll(l *Link, each func(Arrival)) {
	for {
		a, err := l.Receive()
		if err != nil {
			return
		}
		each(a)
	}
}

func (s *simLink) shape(mbits float64, rtt time.Duration) {
	for _, w := range []*simWire{s.up, s.down} {
		w.mu.Lock()
		w.rate, w.delay = mbits*1e6, rtt/2
		w.mu.Unlock()
	}
}

func sendAll(t testing.TB, l *Link, lane Lane, messages ...Message) {
	var packets []*Packet
	for i, m := range messages {
		p, err := l.Pack(Tag(i), m)
		if err != nil {
			t.Fatal(err)
		}
		packets = append(packets, p)
	}
	l.Queue(lane, packets...)
	l.Kick()
}

var megabyteOfNoise = noiseBytes(1 << 20)

func noiseBytes(n int) []byte {
	b := make([]byte, n)
	_, _ = rand.NewChaCha8([32]byte{byte(n)}).Read(b)
	return b
}

// textBytes returns words from a small vocabulary, which shrink about as source code does.
func textBytes(n int) []byte {
	r := rand.New(rand.NewPCG(5, 6))
	words := make([][]byte, 500)
	for i := range words {
		for range 2 + r.IntN(12) {
			words[i] = append(words[i], byte('a'+r.IntN(26)))
		}
	}
	var b []byte
	for len(b) < n {
		b = append(append(b, words[r.IntN(1+r.IntN(len(words)))]...), ' ')
	}
	return b[:n]
}

// flood queues megabytes on l.
func (s *simLink) flood(l *Link, lane Lane, megabytes int) {
	for range megabytes {
		sendAll(s.t, l, lane, &Rread{Data: megabyteOfNoise})
	}
}

// watch sends an urgent message from a again and again for a while. It returns
// the longest that one was queued, and the share of the link that was used.
func (s *simLink) watch(d time.Duration) (wait time.Duration, used float64) {
	start, before := time.Now(), s.b.options.Counters.WireReceived.Load()
	for time.Since(start) < d {
		sent := time.Now()
		sendAll(s.t, s.a, Urgent, &Tgetattr{})
		for a := range s.atB {
			if a.Lane == Urgent {
				break
			}
		}
		wait = max(wait, time.Since(sent)-s.up.delay)
	}
	used = float64(s.b.options.Counters.WireReceived.Load()-before) * 8 / time.Since(start).Seconds() / s.up.rate
	s.t.Logf("%g Mbit/s at %v: urgent waited %v at most, link %.1f%% full", s.up.rate/1e6, 2*s.up.delay, wait.Round(time.Millisecond), 100*used)
	return wait, used
}

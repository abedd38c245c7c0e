package lbfsproto

import (
	"bytes"
	"context"
	"math/rand/v2"
	"net"
	"testing"
	"testing/synctest"
	"time"
)

// A seatedPair is a connection whose server's end is on a bench of the test's.
type seatedPair struct {
	t              *testing.T
	client, server *Link
	arrivals       map[*Link]chan Arrival // by receiver
}

func newBench(size int) *bench { return &bench{size: size, seated: map[*Link]time.Time{}} }

func newSeatedPair(t *testing.T, b *bench, revision int) *seatedPair {
	p := &seatedPair{t: t, arrivals: map[*Link]chan Arrival{}}
	end := func(stream net.Conn, b *bench) *Link {
		l := NewLink(stream, LinkOptions{})
		t.Cleanup(func() { l.Close() })
		l.seat.bench = b
		l.SetMSize(MaxMSize)
		if err := l.Extend(context.Background(), Terms{revision, CompressZstd}); err != nil {
			t.Fatal(err)
		}
		arrivals := make(chan Arrival, 1)
		p.arrivals[l] = arrivals
		go receiveAll(l, func(a Arrival) { arrivals <- a })
		return l
	}
	near, far := net.Pipe()
	p.client = end(near, newBench(1))
	p.server = end(far, b)
	synctest.Wait()
	return p
}

// exchange sends data both ways, and returns the bytes that each took on the wire.
func (p *seatedPair) exchange(data []byte) (up, down int64) {
	p.t.Helper()
	send := func(from, to *Link) int64 {
		before := from.options.Counters.WireSent.Load()
		sendAll(p.t, from, Bulk, &Twrite{Data: data})
		select {
		case a := <-p.arrivals[to]:
			if !bytes.Equal(a.Message.(*Twrite).Data, data) {
				p.t.Fatal("other bytes have arrived")
			}
		case <-to.Done():
			p.t.Fatal(from.Err(), to.Err())
		}
		synctest.Wait()
		return from.options.Counters.WireSent.Load() - before
	}
	return send(p.client, p.server), send(p.server, p.client)
}

// hasHistory reports whether a repeat costs next to nothing, which must be so both ways or neither.
func (p *seatedPair) hasHistory() bool {
	p.t.Helper()
	text := textBytes(3000)
	p.exchange(text)
	p.exchange(text)
	up, down := p.exchange(text)
	if (up < 100) != (down < 100) || max(up, down) > 2500 {
		p.t.Fatalf("a repeat of %d bytes took %d up and %d down", len(text), up, down)
	}
	return up < 100
}

func (p *seatedPair) holdsMemory() bool {
	return p.server.framer.zstd != nil || p.server.unframer.zstd != nil || p.server.framer.raw != nil
}

func TestSeatGoesToTheBusyLink(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		b := newBench(1)
		first, second := newSeatedPair(t, b, Revision), newSeatedPair(t, b, Revision)
		if !first.hasHistory() || second.hasHistory() || second.holdsMemory() {
			t.Fatal("a link that is busy should keep its seat, and the other do without")
		}
		time.Sleep(2 * busyTime)
		second.exchange([]byte("a heartbeat"))
		if !first.holdsMemory() {
			t.Fatal("a heartbeat has taken a seat")
		}
		if !second.hasHistory() || first.holdsMemory() || first.hasHistory() {
			t.Fatal("a link that is idle should give up its seat and its memory")
		}
		second.client.Close()
		synctest.Wait()
		if !first.hasHistory() {
			t.Fatal("a link that has ended should give up its seat")
		}
	})
}

// A peer of revision 1 is not told where a stream ends.
func TestMessagesSurviveChangesOfSeat(t *testing.T) {
	sources := [][]byte{megabyteOfNoise, textBytes(1 << 20), make([]byte, 1<<20), bytes.Repeat([]byte("abcdefg"), 1<<18)}
	for revision := 1; revision <= Revision; revision++ {
		synctest.Test(t, func(t *testing.T) {
			b, r := newBench(1), rand.New(rand.NewPCG(1, 2))
			pairs := []*seatedPair{newSeatedPair(t, b, revision), newSeatedPair(t, b, revision)}
			for range 400 {
				data := sources[r.IntN(len(sources))][r.IntN(1<<12):]
				pairs[r.IntN(len(pairs))].exchange(data[:1+r.IntN(1<<(8+r.IntN(10)))])
				time.Sleep(time.Duration(r.IntN(4)) * time.Second)
			}
		})
	}
}

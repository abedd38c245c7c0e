package lbfsproto

import (
	"bytes"
	"io"
	"math/rand/v2"
	"net"
	"reflect"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/klauspost/compress/zstd"
	"github.com/pierrec/lz4/v4"
)

var allCompressions = []Compression{CompressAuto, CompressLZ4, CompressZstd, CompressNone}

func TestEachLaneDeliversInOrder(t *testing.T) {
	sources := [][]byte{megabyteOfNoise, textBytes(1 << 20), make([]byte, 1<<20), bytes.Repeat([]byte{1}, 1<<20)}
	for _, c := range allCompressions {
		synctest.Test(t, func(t *testing.T) {
			s, r := newSimLink(t, c, 100, 10*ms), rand.New(rand.NewPCG(7, uint64(c)))
			var want, got [lanes][]Message
			for range 200 {
				lane, n := Lane(r.IntN(int(lanes))), 1+r.IntN(1<<r.IntN(20))
				m := &Twrite{Offset: r.Uint64(), Data: sources[r.IntN(len(sources))][r.IntN(1<<19):][:n]}
				want[lane] = append(want[lane], m)
				sendAll(t, s.a, lane, m)
				time.Sleep(time.Duration(r.IntN(3)) * ms)
			}
			for range 200 {
				select {
				case a := <-s.atB:
					got[a.Lane] = append(got[a.Lane], a.Message)
				case <-s.b.Done():
					t.Fatal(s.a.Err(), s.b.Err())
				}
			}
			if !reflect.DeepEqual(got, want) {
				t.Errorf("%v: the messages differ", c)
			}
		})
	}
}

// cost sends a flight, waits for it, and returns its bytes on the wire.
func (s *simLink) cost(lane Lane, flight ...Message) int {
	before := s.a.options.Counters.WireSent.Load()
	sendAll(s.t, s.a, lane, flight...)
	for range flight {
		<-s.atB
	}
	return int(s.a.options.Counters.WireSent.Load() - before)
}

func TestSmallFlightHasLittleOverhead(t *testing.T) {
	for _, c := range allCompressions {
		synctest.Test(t, func(t *testing.T) {
			s := newSimLink(t, c, 5, 40*ms)
			for i := range 50 {
				data := megabyteOfNoise[100*i:]
				up := s.cost(Urgent, &Twrite{Fid: 1, Offset: 3, Data: data[:50]}, &Tread{Fid: 1, Offset: 3, Count: 1 << 31}) - 50
				down := s.cost(Urgent, &Rwrite{Count: 50}) + s.cost(Urgent, &Rread{Data: data[50:100]}) - 50
				if up > 11 || down > 8 {
					t.Fatalf("%v: %d bytes of overhead up and %d down", c, up, down)
				}
			}
		})
	}
}

func TestSmallMessagesShareOneHistory(t *testing.T) {
	text := textBytes(1 << 20)
	whole, _ := zstd.NewWriter(nil, zstd.WithEncoderLevel(zstd.SpeedBetterCompression), zstd.WithEncoderConcurrency(1))
	best := len(whole.EncodeAll(text, nil))
	synctest.Test(t, func(t *testing.T) {
		s, total := newSimLink(t, CompressAuto, 5, 40*ms), 0
		for file := range slices.Chunk(text, 4000) {
			total += s.cost(Bulk, &Twrite{Data: file})
		}
		t.Logf("%d bytes, against %d in one piece", total, best)
		if total > best*11/10 {
			t.Error("that is over 10% more")
		}
		if again := s.cost(Bulk, &Twrite{Data: text[:4000]}); again > 100 {
			t.Errorf("a repeat took %d bytes", again)
		}
	})
}

func TestNoiseBypassesTheCompressor(t *testing.T) {
	f, tried := framer{wish: CompressZstd}, 0
	kindOf := func(raw []byte) frameCodec {
		f.raw = raw
		b, err := f.appendFrame(nil, Bulk, false)
		if err != nil || len(b) > len(raw)+3 {
			t.Fatalf("%d bytes became %d: %v", len(raw), len(b), err)
		}
		h, _, _ := readFrameHeader(bytes.NewReader(b))
		return h.codec
	}
	for raw := range slices.Chunk(megabyteOfNoise, 8<<10) {
		if kindOf(raw) != codecRaw {
			tried++
		}
	}
	if tried > 5 {
		t.Errorf("%d of 128 frames went through zstd", tried)
	}
	if kind := kindOf(textBytes(8 << 10)); kind != codecZstd {
		t.Errorf("text after noise has codec %d", kind)
	}
}

func TestAutoFollowsTheBottleneck(t *testing.T) {
	var tu tuner
	now := time.Now()
	speed := map[Compression]float64{CompressZstd: 50e6, CompressLZ4: 400e6, CompressNone: 1e12}
	shrink := map[Compression]int{CompressZstd: 4, CompressLZ4: 2, CompressNone: 1}
	seconds := func(s float64) time.Duration { return time.Duration(s * 1e9) }
	// run sends for a while on a link with some bytes per second, and returns the method most used.
	run := func(d time.Duration, link float64, nearby bool) Compression {
		var used [4]int
		for end := now.Add(d); now.Before(end); {
			const raw = 64 << 10
			method := tu.choose(now)
			used[method]++
			busy, wire := seconds(raw/speed[method]), raw/shrink[method]
			tu.framed(now, now.Add(busy), method, raw, wire, nearby)
			now = now.Add(busy)
			if wait := seconds(float64(wire)/link) - busy; wait > 0 {
				tu.block(now)
				now = now.Add(wait)
			}
		}
		return Compression(slices.Index(used[:], slices.Max(used[:])))
	}
	for _, c := range []struct {
		link float64
		want Compression
	}{{0.6e6, CompressZstd}, {100e6, CompressLZ4}, {3e9, CompressNone}, {100e6, CompressLZ4}, {2e6, CompressZstd}, {15e6, CompressZstd}} {
		run(2*time.Second, c.link, true)
		if got := run(5*time.Second, c.link, true); got != c.want {
			t.Errorf("at %g bytes/s: %v, want %v", c.link, got, c.want)
		}
	}
	run(20*time.Second, 3e9, true)
	now = now.Add(time.Second)
	if got := run(150*ms, 3e9, true); got != CompressZstd {
		t.Errorf("a burst after a pause got %v", got)
	}
	now, shrink[CompressZstd] = now.Add(time.Second), 1000
	if got := run(5*time.Second, 0.6e6, false); got != CompressZstd {
		t.Errorf("zeros on a slow link got %v", got)
	}
}

// A recording is a stream that was written beforehand.
type recording struct{ io.Reader }

func (recording) Write(b []byte) (int, error) { return len(b), nil }
func (recording) Close() error                { return nil }

func frameBytes(codec frameCodec, payload ...byte) []byte {
	return append(frameHeader{len(payload), Bulk, codec}.append(nil), payload...)
}

func TestBadFrameEndsTheLink(t *testing.T) {
	bomb := make([]byte, 1<<20)
	n, _ := new(lz4.Compressor).CompressBlock(make([]byte, 1<<20), bomb)
	for _, c := range []struct {
		want   string
		stream []byte
	}{
		{"longer than 3 bytes", []byte{0x80, 0x80, 0x80, 1}},
		{"frame is empty", frameBytes(codecRaw)},
		{"in flight", appendAck(nil, 1, 0)},
		{"notice has a length", frameHeader{1, ackLane, noticeEnd}.append(nil)},
		{"message is empty", frameBytes(codecRaw, 0)},
		{"longer than", frameBytes(codecRaw, 0xff, 0xff, 0x7f)},
		{"longer than", frameBytes(codecRaw, 0x81, 0x80, 0x80, 0)},
		{"message header", frameBytes(codecRaw, 1, 0x80)},
		{"decompress", frameBytes(codecLZ4, bomb[:n]...)},
		{"decompress", frameBytes(codecZstd, 0xfd, 0xff, 0xff, 0, 0)},
		{"decompress", frameBytes(codecZstd, 1, 2, 3)},
	} {
		l := extendedLink(t, recording{bytes.NewReader(c.stream)}, CompressAuto, LinkOptions{})
		if _, err := l.Receive(); err == nil || !strings.Contains(err.Error(), c.want) || l.Err() == nil {
			t.Errorf("%.20x: got %v, want %q", c.stream, err, c.want)
		}
	}
}

func FuzzReceivedMessagesAreBounded(f *testing.F) {
	write := &Twrite{Data: textBytes(600)}
	f.Add(wireBytes(f, 1, write, false), false)
	for _, c := range allCompressions {
		fr := framer{wish: c, raw: wireBytes(f, 1, write, true)}
		b, _ := fr.appendFrame(nil, Bulk, false)
		b, _ = fr.appendFrame(b, Urgent, false)
		f.Add(b, true)
	}
	f.Fuzz(func(t *testing.T, stream []byte, extended bool) {
		l := NewLink(recording{bytes.NewReader(stream)}, LinkOptions{Pool: true})
		defer l.Close()
		l.extended.Store(extended)
		for range 1000 {
			a, err := l.Receive()
			if err != nil {
				return
			}
			if a.Size > sizeLimit(MinMSize, extended) || a.Lane >= lanes || (a.Message == nil) == (a.Err == nil) {
				t.Fatalf("received %+v", a)
			}
			a.Buffer.Free()
		}
	})
}

func BenchmarkLoopback(b *testing.B) {
	for name, data := range map[string][]byte{"text": textBytes(8 << 20), "noise": noiseBytes(8 << 20)} {
		for _, c := range allCompressions {
			b.Run(name+"/"+c.String(), func(b *testing.B) {
				listener, err := net.Listen("tcp", "127.0.0.1:0")
				if err != nil {
					b.Fatal(err)
				}
				defer listener.Close()
				near, err := net.Dial("tcp", listener.Addr().String())
				if err != nil {
					b.Fatal(err)
				}
				far, err := listener.Accept()
				if err != nil {
					b.Fatal(err)
				}
				from, to := extendedLink(b, near, c, LinkOptions{}), extendedLink(b, far, c, LinkOptions{Pool: true})
				room := make(chan bool, 8)
				go receiveAll(from, func(Arrival) {})
				go receiveAll(to, func(a Arrival) { a.Buffer.Free(); <-room })
				b.SetBytes(1 << 20)
				for i := 0; b.Loop(); i++ {
					room <- true
					sendAll(b, from, Bulk, &Rread{Data: data[i%8<<20:][:1<<20]})
				}
				n := from.options.Counters
				b.ReportMetric(float64(n.RawSent.Load())/float64(max(n.WireSent.Load(), 1)), "ratio")
			})
		}
	}
}

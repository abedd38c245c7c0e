package rig

import (
	"bytes"
	"context"
	"net"
	"sync"
	"time"
)

const (
	segment    = 1460
	maxPacket  = 64 << 10
	queueTime  = 10 * time.Millisecond // how far ahead of the wire the link reads
	maxPackets = 1024                  // in flight each way
)

// A flow is one connection through a link.
type flow struct {
	link *Link
	ctx  context.Context
	cut  context.CancelFunc
	// heard is the latest turn that has come through in each direction.
	heard [2]int // guarded by link.mu
}

// A packet without data is the end of the stream.
type packet struct {
	data    []byte
	arrival time.Time
	turn    int
}

func (l *Link) carry(client net.Conn) {
	defer client.Close()
	f := &flow{link: l}
	f.ctx, f.cut = context.WithCancel(context.Background())
	defer f.cut()
	if !l.admit(f) {
		_ = client.(*net.TCPConn).SetLinger(0)
		return
	}
	defer l.forget(f)
	server, err := (&net.Dialer{Control: likeEthernet}).DialContext(f.ctx, l.network, l.target)
	if err != nil {
		return
	}
	context.AfterFunc(f.ctx, func() {
		client.Close()
		server.Close()
	})
	up, down := make(chan packet, maxPackets), make(chan packet, maxPackets)
	var wg sync.WaitGroup
	wg.Go(func() { f.send(Up, client, up) })
	wg.Go(func() { f.deliver(Up, up, server) })
	wg.Go(func() { f.send(Down, server, down) })
	wg.Go(func() { f.deliver(Down, down, client) })
	wg.Wait()
}

func (l *Link) admit(f *flow) bool {
	l.mu.Lock()
	defer l.mu.Unlock()
	if !l.refusing {
		l.flows[f] = struct{}{}
		l.counts.Conns++
	}
	return !l.refusing
}

func (l *Link) forget(f *flow) {
	l.mu.Lock()
	defer l.mu.Unlock()
	delete(l.flows, f)
}

func (s Shape) rate(dir Direction) int64 { return [2]int64{s.Up, s.Down}[dir] }

// packetSize is about two milliseconds of the link.
func (l *Link) packetSize(dir Direction) int64 {
	l.mu.Lock()
	defer l.mu.Unlock()
	if rate := l.shape.rate(dir); rate > 0 {
		return min(max(rate/8/500, segment), maxPacket)
	}
	return maxPacket
}

// send reads no faster than the link can carry.
func (f *flow) send(dir Direction, from net.Conn, wire chan<- packet) {
	buf := make([]byte, maxPacket)
	for {
		n, _ := from.Read(buf[:f.link.packetSize(dir)])
		p, sent := f.schedule(dir, bytes.Clone(buf[:n]))
		select {
		case wire <- p:
		case <-f.ctx.Done():
			return
		}
		if n == 0 || !f.sleepUntil(sent.Add(-queueTime)) {
			return
		}
	}
}

// schedule books time on the wire, and returns when the last bit leaves.
func (f *flow) schedule(dir Direction, data []byte) (packet, time.Time) {
	l := f.link
	l.mu.Lock()
	defer l.mu.Unlock()
	if now := time.Now(); l.busy[dir].Before(now) {
		l.busy[dir] = now
	}
	if rate := l.shape.rate(dir); rate > 0 {
		l.busy[dir] = l.busy[dir].Add(time.Duration(int64(len(data)) * 8 * int64(time.Second) / rate))
	}
	turn := f.heard[Up]
	if dir == Up {
		turn = f.heard[Down] + 1
	}
	return packet{data, l.busy[dir].Add(l.shape.RTT / 2), turn}, l.busy[dir]
}

func (f *flow) deliver(dir Direction, wire <-chan packet, to net.Conn) {
	for {
		var p packet
		select {
		case p = <-wire:
		case <-f.ctx.Done():
			return
		}
		if !f.sleepUntil(p.arrival) || !f.outlastSilence() {
			return
		}
		if len(p.data) == 0 {
			_ = to.(interface{ CloseWrite() error }).CloseWrite()
			return
		}
		n := f.count(dir, p)
		if _, err := to.Write(p.data[:n]); n < len(p.data) {
			f.link.Cut()
		} else if err != nil {
			f.cut()
		}
	}
}

// count returns how much of p may pass. It comes before the write, so that
// whoever has read the bytes finds them counted.
func (f *flow) count(dir Direction, p packet) int {
	l := f.link
	l.mu.Lock()
	defer l.mu.Unlock()
	n := int64(len(p.data))
	if left := l.fuse[dir]; left >= 0 {
		l.fuse[dir] -= n
		n = min(n, left)
	}
	if dir == Up {
		l.counts.Up += n
	} else {
		l.counts.Down += n
		l.counts.RoundTrips += p.turn - f.heard[Down]
	}
	f.heard[dir] = p.turn
	return int(n)
}

func (f *flow) sleepUntil(when time.Time) bool {
	if wait := time.Until(when); wait > 0 {
		select {
		case <-time.After(wait):
		case <-f.ctx.Done():
		}
	}
	return f.ctx.Err() == nil
}

func (f *flow) outlastSilence() bool {
	f.link.mu.Lock()
	silence := f.link.silence
	f.link.mu.Unlock()
	if silence != nil {
		select {
		case <-silence:
		case <-f.ctx.Done():
		}
	}
	return f.ctx.Err() == nil
}

package rig

import (
	"context"
	"errors"
	"net"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/lbfs9p/lbfs/lbfsproto"
)

// A Shape is a link's speed. The zero Shape holds nothing back.
type Shape struct {
	Up, Down int64         // bits per second, shared by all connections; 0 is no limit
	RTT      time.Duration // half of it each way
}

// A home line, and the line of the LBFS paper.
var (
	Home  = Shape{Up: 5e6, Down: 20e6, RTT: 40 * time.Millisecond}
	Paper = Shape{Up: 384e3, Down: 1.5e6, RTT: 30 * time.Millisecond}
)

// A Direction is one way along a link.
type Direction int

// Up is from the client to the server.
const (
	Up Direction = iota
	Down
)

// Counts is what a link has delivered. Bytes are TCP's payload.
type Counts struct {
	Up, Down int64
	Conns    int
	// RoundTrips counts turns of direction as the client meets them: answers
	// to what it sent after it had the answer before. Requests sent together
	// count once, if the Shape's RTT is longer than it takes to send them.
	RoundTrips int
}

// Total returns the bytes in both directions.
func (c Counts) Total() int64 { return c.Up + c.Down }

// A Link is a loopback TCP relay that can be slowed, counted and broken.
type Link struct {
	Addr string // host:port, for clients

	network, target string

	mu       sync.Mutex
	shape    Shape              // guarded by mu
	counts   Counts             // guarded by mu
	busy     [2]time.Time       // guarded by mu: until when each direction is sending
	fuse     [2]int64           // guarded by mu: bytes until a cut; negative is never
	silence  chan struct{}      // guarded by mu: closed at its end; nil if there is none
	refusing bool               // guarded by mu
	flows    map[*flow]struct{} // guarded by mu
}

// NewLink starts a link to a tcp, tls or unix address.
func NewLink(t T, target string, shape Shape) *Link {
	t.Helper()
	a, err := lbfsproto.ParseAddr(target)
	check(t, err)
	l := &Link{network: "tcp", target: a.HostPort(), shape: shape, fuse: [2]int64{-1, -1}, flows: map[*flow]struct{}{}}
	if a.Net == lbfsproto.NetUnix {
		l.network, l.target = "unix", a.Path
	}
	listener, err := (&net.ListenConfig{Control: likeEthernet}).Listen(context.Background(), "tcp", "127.0.0.1:0")
	check(t, err)
	l.Addr = listener.Addr().String()
	var wg sync.WaitGroup
	wg.Go(func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			wg.Go(func() { l.carry(client) })
		}
	})
	t.Cleanup(func() {
		listener.Close()
		l.Refuse(true)
		l.Cut()
		wg.Wait()
	})
	return l
}

// likeEthernet gives a socket small segments and a small buffer. With
// loopback's own, a sender could write megabytes before it felt the link.
func likeEthernet(network, _ string, raw syscall.RawConn) error {
	if !strings.HasPrefix(network, "tcp") {
		return nil
	}
	var optErr error
	err := raw.Control(func(fd uintptr) {
		optErr = errors.Join(
			syscall.SetsockoptInt(int(fd), syscall.IPPROTO_TCP, syscall.TCP_MAXSEG, segment),
			syscall.SetsockoptInt(int(fd), syscall.SOL_SOCKET, syscall.SO_RCVBUF, 32<<10))
	})
	return errors.Join(err, optErr)
}

// SetShape changes the speed for all that has not yet entered the link.
func (l *Link) SetShape(shape Shape) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.shape = shape
}

// Counts returns the counts since the start, or the last Reset.
func (l *Link) Counts() Counts {
	l.mu.Lock()
	defer l.mu.Unlock()
	return l.counts
}

// Reset returns the counts and sets them to zero.
func (l *Link) Reset() Counts {
	l.mu.Lock()
	defer l.mu.Unlock()
	counts := l.counts
	l.counts = Counts{}
	return counts
}

// Cut closes every connection, and drops what is on its way. New ones may follow.
func (l *Link) Cut() {
	l.mu.Lock()
	defer l.mu.Unlock()
	for f := range l.flows {
		f.cut()
	}
}

// CutAfter delivers exactly n more bytes in one direction, and cuts once, in
// place of the next byte. A negative n takes that back.
func (l *Link) CutAfter(dir Direction, n int64) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.fuse[dir] = n
}

// Silence holds back all data and all closes, or lets them go on.
func (l *Link) Silence(on bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if on && l.silence == nil {
		l.silence = make(chan struct{})
	} else if !on && l.silence != nil {
		close(l.silence)
		l.silence = nil
	}
}

// Refuse makes the link reset new connections, or take them again.
func (l *Link) Refuse(on bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.refusing = on
}

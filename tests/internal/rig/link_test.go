package rig

import (
	"bytes"
	"errors"
	"io"
	"net"
	"os"
	"testing"
	"time"
)

func echoLink(t *testing.T, shape Shape) *Link {
	l, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	t.Cleanup(func() { l.Close() })
	go func() {
		for {
			conn, err := l.Accept()
			if err != nil {
				return
			}
			go func() {
				defer conn.Close()
				_, _ = io.Copy(conn, conn)
			}()
		}
	}()
	return NewLink(t, l.Addr().String(), shape)
}

func connect(t *testing.T, l *Link) net.Conn {
	conn, err := net.Dial("tcp", l.Addr)
	check(t, err)
	t.Cleanup(func() { conn.Close() })
	return conn
}

func echo(conn net.Conn, data []byte) ([]byte, error) {
	go conn.Write(data) //nolint:errcheck // the read tells
	back := make([]byte, len(data))
	n, err := io.ReadFull(conn, back)
	return back[:n], err
}

func TestLinkCountsBytesAndRoundTrips(t *testing.T) {
	link := echoLink(t, Shape{})
	conn := connect(t, link)
	for range 3 {
		_, err := echo(conn, []byte("ping"))
		check(t, err)
	}
	if got, want := link.Reset(), (Counts{Up: 12, Down: 12, Conns: 1, RoundTrips: 3}); got != want {
		t.Errorf("counts are %+v, want %+v", got, want)
	}
	if got := link.Counts(); got != (Counts{}) {
		t.Errorf("after Reset, counts are %+v", got)
	}
}

func TestLinkIsNeverFasterThanItsShape(t *testing.T) {
	link := echoLink(t, Shape{})
	conn := connect(t, link)
	link.SetShape(Shape{Up: 8e6, RTT: 100 * time.Millisecond})
	data, start := Random(1, 200e3), time.Now()
	if back, err := echo(conn, data); err != nil || !bytes.Equal(back, data) {
		t.Fatalf("the echo differs: %v", err)
	}
	if took := time.Since(start); took < 300*time.Millisecond {
		t.Errorf("200 ms of data and 100 ms of delay took %v", took)
	}
}

func TestLinkCutsAtTheExactByteAndOnlyOnce(t *testing.T) {
	link := echoLink(t, Shape{})
	link.CutAfter(Down, 7)
	if back, err := echo(connect(t, link), []byte("0123456789")); err == nil || string(back) != "0123456" {
		t.Errorf("got %q, %v; want seven bytes and an error", back, err)
	}
	if _, err := echo(connect(t, link), []byte("0123456789")); err != nil {
		t.Errorf("the next connection: %v", err)
	}
}

func TestSilentLinkLosesNothing(t *testing.T) {
	link := echoLink(t, Shape{})
	conn := connect(t, link)
	link.Silence(true)
	check(t, conn.SetReadDeadline(time.Now().Add(50*time.Millisecond)))
	if _, err := echo(conn, []byte("x")); !errors.Is(err, os.ErrDeadlineExceeded) {
		t.Fatalf("read on a silent link: %v", err)
	}
	link.Silence(false)
	check(t, conn.SetReadDeadline(time.Time{}))
	if back, err := io.ReadAll(io.LimitReader(conn, 1)); string(back) != "x" {
		t.Errorf("after the silence: %q, %v", back, err)
	}
}

func TestRefusingLinkKeepsOldConnectionsUntilCut(t *testing.T) {
	link := echoLink(t, Shape{})
	old := connect(t, link)
	_, err := echo(old, []byte("x"))
	check(t, err)
	link.Refuse(true)
	if conn, err := net.Dial("tcp", link.Addr); err == nil {
		defer conn.Close()
		if _, err := echo(conn, []byte("x")); err == nil {
			t.Error("a new connection works")
		}
	}
	_, err = echo(old, []byte("x"))
	check(t, err)
	link.Cut()
	if _, err := echo(old, []byte("x")); err == nil {
		t.Error("a cut connection works")
	}
}

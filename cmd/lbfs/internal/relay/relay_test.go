package relay

import (
	"bytes"
	"context"
	"log/slog"
	"net"
	"testing"
)

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func message(kind byte, tag uint16, body string) []byte {
	m := le.AppendUint32(nil, uint32(headerSize+len(body)))
	return append(le.AppendUint16(append(m, kind), tag), body...)
}

func versionBody(name string) string {
	return string(le.AppendUint16(le.AppendUint32(nil, 8192), uint16(len(name)))) + name
}

func send(t *testing.T, conn net.Conn, m []byte) {
	t.Helper()
	_, err := conn.Write(m)
	check(t, err)
}

func expect(t *testing.T, conn net.Conn, want []byte) {
	t.Helper()
	if got, err := readMessage(conn); !bytes.Equal(got, want) {
		t.Fatalf("got %q, %v; want %q", got, err, want)
	}
}

// answerVersion plays the server, which must be asked for plain 9P2000.L.
func answerVersion(t *testing.T, host net.Conn) []byte {
	t.Helper()
	m, err := readMessage(host)
	if err != nil || m[typeAt] != tversion || string(m[headerSize:]) != versionBody(plain) {
		t.Fatalf("got %q, %v; want a plain Tversion", m, err)
	}
	m[typeAt] = rversion
	return m
}

func TestNextClientSeesNothingOfTheLast(t *testing.T) {
	const tread, rread, noTag = 116, 117, 0xffff
	l, err := net.Listen("tcp", "127.0.0.1:0")
	check(t, err)
	port, host := net.Pipe()
	defer port.Close()
	ctx, cancel := context.WithCancel(t.Context())
	done := make(chan error)
	go func() { done <- Serve(ctx, port, l, slog.New(slog.DiscardHandler)) }()

	var late [][]byte // replies that the server has yet to send
	for _, offer := range []string{plain, plain + ".lbfs1", plain} {
		late = append(late, answerVersion(t, host)) // the relay's own reset
		client, err := net.Dial("tcp", l.Addr().String())
		check(t, err)
		send(t, client, message(tversion, noTag, versionBody(offer)))
		for _, m := range append(late, answerVersion(t, host)) {
			send(t, host, m)
		}
		expect(t, client, message(rversion, noTag, versionBody(plain)))

		send(t, client, message(tread, 1, "first"))
		expect(t, host, message(tread, 1, "first"))
		send(t, host, message(rread, 1, "data"))
		expect(t, client, message(rread, 1, "data"))

		send(t, client, message(tread, 1, "unanswered"))
		expect(t, host, message(tread, 1, "unanswered"))
		late = [][]byte{message(rread, 1, "too late")}
		send(t, client, message(tread, 2, "cut short")[:9])
		client.Close()
	}
	cancel()
	check(t, <-done)
}

func FuzzMessageIsWholeOrAnError(f *testing.F) {
	f.Add(message(tversion, 0, versionBody(plain)))
	f.Fuzz(func(t *testing.T, stream []byte) {
		m, err := readMessage(bytes.NewReader(stream))
		if err == nil && (len(m) < headerSize || !bytes.HasPrefix(stream, m)) {
			t.Errorf("read %q from %q", m, stream)
		}
	})
}

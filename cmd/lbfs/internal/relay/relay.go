// Package relay carries one 9P connection after another over a serial port.
//
// A port is one endless stream, so the server cannot see a client go. The relay
// passes only whole messages, ends each session with a Tversion, and keeps the
// late replies of one client from the next.
package relay

import (
	"bytes"
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"sync"
	"time"
)

const (
	tversion, rversion = 100, 101

	typeAt, tagAt, headerSize = 4, 5, 7
	versionAt                 = headerSize + 4 // after msize
	maxMessage                = 16 << 20
	plain                     = "9P2000.L"

	hostPoll = 100 * time.Millisecond
	turnWait = 2 * time.Second // for the last client's close, which can trail umount
)

var le = binary.LittleEndian

type relay struct {
	port io.ReadWriter
	log  *slog.Logger
	turn chan struct{} // holds a token while someone may write to the port

	mu        sync.Mutex
	client    net.Conn // guarded by mu; nil between clients
	serial    uint16   // guarded by mu: our tag on the latest Tversion
	clientTag uint16   // guarded by mu: the client's own tag on it
	synced    bool     // guarded by mu: it was answered, so replies are the client's
}

// Serve relays the connections of l until ctx ends, and closes l. The caller
// then closes the port. A read of the port gives io.EOF while the host is away.
func Serve(ctx context.Context, port io.ReadWriter, l net.Listener, log *slog.Logger) error {
	defer l.Close()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	r := &relay{port: port, log: log, turn: make(chan struct{}, 1)}
	defer r.setClient(nil)
	failed := make(chan error, 2)
	go func() { failed <- r.replies(ctx) }()
	go func() {
		r.reset()
		for {
			conn, err := l.Accept()
			if err != nil {
				failed <- err
				return
			}
			go r.serveClient(conn)
		}
	}()
	select {
	case <-ctx.Done():
		return nil
	case err := <-failed:
		return err
	}
}

func (r *relay) serveClient(conn net.Conn) {
	defer conn.Close()
	select {
	case r.turn <- struct{}{}:
		defer func() { <-r.turn }()
	case <-time.After(turnWait):
		r.log.Warn("refusing a second client: the port carries one mount at a time")
		return
	}
	r.setClient(conn)
	defer r.reset()
	defer r.setClient(nil)
	for first := true; ; first = false {
		m, err := readMessage(conn)
		if err != nil || first && m[typeAt] != tversion {
			return
		}
		if m[typeAt] == tversion {
			if len(m) < versionAt+2 {
				return
			}
			m = r.version(le.Uint16(m[tagAt:]), le.Uint32(m[headerSize:]), m[versionAt+2:])
		}
		if _, err := r.port.Write(m); err != nil {
			return
		}
	}
}

// setClient closes the client before.
func (r *relay) setClient(conn net.Conn) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.client != nil {
		r.client.Close()
	}
	r.client, r.synced = conn, false
	r.serial++
}

// reset makes the server free the last client's fids and locks.
func (r *relay) reset() {
	_, _ = r.port.Write(r.version(0, 8192, []byte(plain))) // replies reports a broken port
}

// version makes a Tversion whose answer can be told from those of earlier ones.
// It asks for no extension, since a compressed stream has no message boundaries.
func (r *relay) version(clientTag uint16, msize uint32, name []byte) []byte {
	r.mu.Lock()
	defer r.mu.Unlock()
	r.serial++
	r.clientTag, r.synced = clientTag, false
	if bytes.HasPrefix(name, []byte(plain)) {
		name = []byte(plain)
	}
	m := le.AppendUint32(nil, uint32(versionAt+2+len(name)))
	m = le.AppendUint16(append(m, tversion), r.serial)
	m = le.AppendUint16(le.AppendUint32(m, msize), uint16(len(name)))
	return append(m, name...)
}

func (r *relay) replies(ctx context.Context) error {
	for away := false; ctx.Err() == nil; {
		m, err := readMessage(r.port)
		switch {
		case errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF):
			if !away {
				r.log.Warn("the host has closed the port; waiting for it")
			}
			away = true
			r.setClient(nil)
			time.Sleep(hostPoll)
		case err != nil:
			return fmt.Errorf("reading the port: %w", err)
		default:
			away = false
			if client := r.recipient(m); client != nil {
				_, _ = client.Write(m) // serveClient sees a client go
			}
		}
	}
	return nil
}

// recipient returns the client that a reply is for, if it is still here.
func (r *relay) recipient(m []byte) net.Conn {
	r.mu.Lock()
	defer r.mu.Unlock()
	if !r.synced && m[typeAt] == rversion && le.Uint16(m[tagAt:]) == r.serial {
		r.synced = true
		le.PutUint16(m[tagAt:], r.clientTag)
	}
	if !r.synced {
		return nil
	}
	return r.client
}

func readMessage(r io.Reader) ([]byte, error) {
	var head [4]byte
	if _, err := io.ReadFull(r, head[:]); err != nil {
		return nil, err
	}
	size := le.Uint32(head[:])
	if size < headerSize || size > maxMessage {
		return nil, fmt.Errorf("a message of %d bytes is not 9P; check what the host has joined to the port", size)
	}
	m := make([]byte, size)
	copy(m, head[:])
	_, err := io.ReadFull(r, m[len(head):])
	return m, err
}

package lbfsproto

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"time"
)

// A meter reads a link's stream, and notes what arrives.
type meter struct{ link *Link }

func (m meter) Read(p []byte) (int, error) {
	l := m.link
	n, err := l.rwc.Read(p)
	if n > 0 {
		l.heard.Store(int64(time.Since(l.born)))
		l.options.Counters.WireReceived.Add(int64(n))
	}
	return n, err
}

// Receive waits for the next message. An error ends the link. Acks are handled
// only inside Receive, so an extended link needs a caller that soon comes back.
func (l *Link) Receive() (Arrival, error) {
	packed := l.Extended()
	next := l.nextPlain
	if packed {
		next = l.nextPacked
	}
	var a Arrival
	body, lane, err := next()
	if err == nil {
		a, err = decode(body.bytes, packed)
	}
	if err != nil {
		l.Fail(err)
		return Arrival{}, l.Err()
	}
	a.Lane, a.Buffer = lane, body.buffer
	l.options.Counters.MessagesReceived.Add(1)
	l.trace("<-", a.Tag, a.Message, a.Err)
	return a, nil
}

// Buffered reports whether a plain link has read past the last message. It is
// for the caller of Receive.
func (l *Link) Buffered() bool { return l.in.Buffered() > 0 }

// A body is the memory of a message, after its size field.
type body struct {
	bytes  []byte
	buffer *Buffer
}

func (l *Link) newBody(n int) body {
	if !l.options.Pool {
		return body{bytes: make([]byte, n)}
	}
	b := NewBuffer(n)
	return body{b.Bytes, b}
}

func (l *Link) nextPlain() (body, Lane, error) {
	field, err := l.in.Peek(sizeField)
	if err != nil {
		return body{}, 0, err
	}
	size, msize := binary.LittleEndian.Uint32(field), l.msize.Load()
	if size < plainHeader || size > msize {
		start, _ := l.in.Peek(min(l.in.Buffered(), 40))
		return body{}, 0, fmt.Errorf("not a 9P message of %d to %d bytes: it starts %q", plainHeader, msize, start)
	}
	_, _ = l.in.Discard(sizeField) // cannot fail after the Peek
	b := l.newBody(int(size) - sizeField)
	if _, err := io.ReadFull(l.in, b.bytes); err != nil {
		return body{}, 0, err
	}
	l.options.Counters.RawReceived.Add(int64(size))
	return b, Urgent, nil
}

// An assembly is the message that a lane is in the middle of.
type assembly struct {
	length, shift int // of the length, while it is being read
	body          body
	filled        int
}

func (l *Link) nextPacked() (body, Lane, error) {
	u := &l.unframer
	for {
		for len(u.rest) == 0 {
			if err := l.nextFrame(); err != nil {
				return body{}, 0, err
			}
		}
		a := &u.assemblies[u.lane]
		if a.body.bytes == nil {
			b := u.rest[0]
			u.rest = u.rest[1:]
			a.length |= int(b&0x7f) << a.shift
			a.shift += 7
			more := b >= 0x80
			if limit := sizeLimit(l.msize.Load(), true); a.length > limit || more && a.shift == 21 || !more && a.length == 0 {
				return body{}, 0, fmt.Errorf("a packed message is empty or longer than %d bytes", limit)
			}
			if !more {
				a.body = l.newBody(a.length)
			}
			continue
		}
		n := copy(a.body.bytes[a.filled:], u.rest)
		u.rest = u.rest[n:]
		if a.filled += n; a.filled == a.length {
			whole := a.body
			*a = assembly{}
			return whole, u.lane, nil
		}
	}
}

// nextFrame reads a frame, and acknowledges it or acts on its ack or notice.
func (l *Link) nextFrame() error {
	l.unframer.release()
	h, headerSize, err := readFrameHeader(l.in)
	switch {
	case err != nil:
		return err
	case h.lane != ackLane:
	case h.codec == 0:
		return l.acknowledged(h.length)
	case h.length != 0:
		return errors.New("a notice has a length")
	default:
		l.noticed(h.codec)
		return nil
	}
	if err := l.unframer.read(l.in, h); err != nil {
		return err
	}
	l.options.Counters.RawReceived.Add(int64(len(l.unframer.rest)))
	l.mu.Lock()
	l.unacked += headerSize + h.length
	l.arrived = stampOf(l.born, l.LastHeard())
	l.carry(l.LastHeard(), len(l.unframer.rest))
	due := l.unacked >= ackEvery
	l.mu.Unlock()
	if due {
		l.Kick()
	}
	return nil
}

// acknowledged reads the rest of an ack for n bytes.
func (l *Link) acknowledged(n int) error {
	field, err := l.in.Peek(2)
	if err != nil {
		return err
	}
	arrived := stamp(binary.LittleEndian.Uint16(field))
	_, _ = l.in.Discard(len(field)) // cannot fail after the Peek
	l.mu.Lock()
	defer l.mu.Unlock()
	if int64(n) > l.window.inFlight() {
		return fmt.Errorf("an ack for %d bytes, with %d in flight", n, l.window.inFlight())
	}
	if n == 0 {
		return nil
	}
	now := time.Now()
	l.window.ack(now, n, arrived)
	if l.watchdog.owed = now; l.window.inFlight() < ackEvery {
		l.watchdog.owed = time.Time{}
	}
	if l.backlog() > 0 {
		l.Kick()
	}
	return nil
}

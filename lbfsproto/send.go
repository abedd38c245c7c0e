package lbfsproto

import (
	"fmt"
	"net"
	"time"
)

const (
	// maxWrite bounds one Write, so that a slow peer is seen to make progress
	// and an urgent message gets its turn.
	maxWrite = 132 << 10
	// Plain data from this size on is written from where it lies.
	minUncopied = 8 << 10
	bulkShare   = 8 // Ahead gets one in so many frames while Bulk wants them all
)

// A batch is the bytes of one write.
type batch struct {
	bytes    []byte
	tail     []byte    // follows bytes, and belongs to a packet
	finished []*Packet // those whose last bytes are in the batch
	vector   [2][]byte
	buffers  net.Buffers
}

// Flush sends what is queued and the window allows, unless another goroutine
// is doing so. It may block as long as the stream does.
func (l *Link) Flush() {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.writing {
		return
	}
	l.writing = true
	for l.err == nil {
		if l.Extended() {
			l.gatherFrames()
		} else {
			l.gatherPlain()
		}
		if len(l.out.bytes)+len(l.out.tail) == 0 {
			break
		}
		l.write()
	}
	if l.err != nil {
		lost := l.queues
		l.queues = [lanes][]*Packet{}
		l.mu.Unlock()
		for _, queue := range lost {
			finishAll(queue)
		}
		l.mu.Lock()
	} else if l.drained != nil && l.backlog() == 0 {
		close(l.drained)
		l.drained = nil
	}
	if l.Extended() && !l.seat.held.Load() {
		l.out.bytes = nil
		l.framer.trim()
	}
	l.writing = false
}

// nextLane picks the lane to send from. The caller holds l.mu.
func (l *Link) nextLane() (lane Lane, ok bool) {
	bulk, ahead := len(l.queues[Bulk]) > 0, len(l.queues[Ahead]) > 0
	switch {
	case len(l.queues[Urgent]) > 0:
		return Urgent, true
	case ahead && (!bulk || l.turn%bulkShare == bulkShare-1):
		return Ahead, true
	}
	return Bulk, bulk
}

// take cuts at most n bytes from the first packet of a lane. The caller holds l.mu.
func (l *Link) take(lane Lane, n int) (head, data []byte) {
	p := l.queues[lane][0]
	p.started = true
	head = p.head[:min(n, len(p.head))]
	data = p.data[:min(n-len(head), len(p.data))]
	p.head, p.data = p.head[len(head):], p.data[len(data):]
	l.options.Counters.RawSent.Add(int64(len(head) + len(data)))
	if p.size() == 0 {
		queue := l.queues[lane]
		queue[0] = nil
		if l.queues[lane] = queue[1:]; len(queue) == 1 {
			l.queues[lane] = queue[:0] // keeps the array
		}
		l.out.finished = append(l.out.finished, p)
		l.options.Counters.MessagesSent.Add(1)
	}
	return head, data
}

// gatherPlain fills the batch with messages. The caller holds l.mu.
func (l *Link) gatherPlain() {
	out := &l.out
	for len(out.bytes) < maxWrite && out.tail == nil {
		lane, ok := l.nextLane()
		if !ok {
			return
		}
		for begun, queue := range l.queues {
			if len(queue) > 0 && queue[0].started {
				lane = Lane(begun) // without frames, nothing overtakes in mid-message
			}
		}
		if lane != Urgent && !l.queues[lane][0].started {
			l.turn++
		}
		head, data := l.take(lane, maxWrite-len(out.bytes))
		if len(data) == 0 {
			head, data = nil, head
		}
		out.bytes = append(out.bytes, head...)
		if len(data) >= minUncopied {
			out.tail = data
		} else {
			out.bytes = append(out.bytes, data...)
		}
	}
}

// gatherFrames fills the batch with an ack, notices and frames. The caller holds l.mu,
// which is released while a frame is compressed.
func (l *Link) gatherFrames() {
	out, f := &l.out, &l.framer
	if l.unacked >= ackEvery {
		out.bytes = appendAck(out.bytes, l.unacked, l.arrived)
		l.unacked = 0
	}
	l.heedSeat()
	// A compressed frame is small for the time that it takes, so the batch is
	// measured before compression.
	for gathered := 0; gathered < maxFrame/2 && l.err == nil; gathered += len(f.raw) {
		lane, ok := l.nextLane()
		if !ok {
			return
		}
		now := time.Now()
		if lane != Urgent {
			if !l.window.open(now) {
				f.tuner.block(now)
				return
			}
			l.turn++
		}
		f.raw = f.raw[:0]
		for size := f.rawSize(l.window.frameSize()); len(f.raw) < size && len(l.queues[lane]) > 0; {
			head, data := l.take(lane, size-len(f.raw))
			f.raw = append(append(f.raw, head...), data...)
		}
		nearby, before := l.window.nearby(), len(out.bytes)
		l.mu.Unlock()
		var err error
		if out.bytes, err = f.appendFrame(out.bytes, lane, nearby); err != nil {
			l.Fail(fmt.Errorf("compress: %w", err))
		}
		l.mu.Lock()
		now = time.Now()
		l.window.send(now, len(out.bytes)-before, lane)
		l.carry(now, len(f.raw))
		l.heedSeat()
		if l.window.inFlight() >= ackEvery && l.watchdog.owed.IsZero() {
			l.watchdog.owed = now
		}
	}
}

// write sends the batch. The caller holds l.mu, which is released meanwhile.
func (l *Link) write() {
	out, start := &l.out, time.Now()
	l.watchdog.writing = start
	l.watch()
	l.mu.Unlock()

	// Counted first, so that whoever has the reply finds its request counted.
	l.options.Counters.WireSent.Add(int64(len(out.bytes) + len(out.tail)))
	var err error
	switch {
	case out.tail == nil:
		_, err = l.rwc.Write(out.bytes)
	case len(out.bytes) == 0:
		_, err = l.rwc.Write(out.tail)
	default:
		out.buffers = append(out.vector[:0], out.bytes, out.tail)
		_, err = out.buffers.WriteTo(l.rwc)
	}
	if err != nil {
		l.Fail(err)
	}
	l.framer.tuner.wrote(time.Since(start))
	finishAll(out.finished)
	clear(out.finished)
	out.bytes, out.tail, out.finished = out.bytes[:0], nil, out.finished[:0]

	l.mu.Lock()
	l.watchdog.writing = time.Time{}
}

package lbfsproto

import "time"

const (
	queueTarget = 100 * time.Millisecond // of data in the buffers on the way, beyond the base round trip
	emptyQueue  = 15 * time.Millisecond  // with less, the link is not full yet
	idleAfter   = 200 * time.Millisecond
	probeEvery  = time.Second // or ten round trips, if that is longer

	minWindow   = 2 * ackEvery
	startWindow = 96 << 10
	maxWindow   = 32 << 20
	maxGain     = 4 // the window is at most so many times what was seen in flight
	minFrame    = 2 << 10
)

// A window bounds the unacknowledged bytes, so that the link is full while the
// buffers on the way, which an urgent frame cannot overtake, are nearly empty.
//
// If a frame left with f bytes in flight and its ack took rtt, the link carries
// f/rtt. The ack's stamp gives the frame's delay one way, and what that exceeds
// the lowest such delay by is the queue. The rest of rtt is the base, and the
// window should be the rate times (base + queueTarget). The round trip alone
// would not do: it cannot tell this queue from that of the other direction.
//
// So that the lowest delay can also rise, a probe now and then holds frames back
// until the queue should be gone, and takes the next delay for the lowest. That
// costs next to nothing if the old one was right.
type window struct {
	size        int64
	sent, acked int64         // bytes of frames
	frames      []sentFrame   // those not acknowledged
	born        time.Time     // the origin of stamps
	lowest      stamp         // delay one way, with the difference of the clocks in it
	base, rtt   time.Duration // by the last ack
	rate        float64       // bytes per second, by the last ack

	lastBulk    time.Time // when the last frame that was not urgent left
	lastBulkEnd int64     // what sent was then

	nextProbe  time.Time
	probeBelow int64 // if not zero, frames wait until less is in flight
	probeFrom  int64 // if not zero, the first ack to reach this byte sets lowest
}

type sentFrame struct {
	end    int64 // of the frame, among all bytes sent
	flight int64 // unacknowledged bytes, with it
	full   bool  // it used up the window
	at     time.Time
}

// A stamp is a clock's milliseconds, from any origin and wrapping around.
type stamp uint16

func stampOf(origin, t time.Time) stamp { return stamp(t.Sub(origin).Milliseconds()) }

func newWindow() window { return window{size: startWindow, born: time.Now(), probeFrom: 1} }

func (w *window) inFlight() int64 { return w.sent - w.acked }

// frameSize is the size on the wire for the next frame.
func (w *window) frameSize() int {
	if w.probeFrom > w.sent {
		return ackEvery // a long probe would take its own length for delay
	}
	return int(min(max(w.size/12, minFrame), maxFrame))
}

// nearby reports whether the peer is on this machine or its network.
func (w *window) nearby() bool { return w.rate > 0 && w.base < 10*time.Millisecond }

// open reports whether a frame that is not urgent may leave. It is false only
// while an ack is due.
func (w *window) open(now time.Time) bool {
	switch {
	case w.lastBulkEnd-w.acked < ackEvery && now.Sub(w.lastBulk) > w.rtt+idleAfter:
		w.size, w.probeBelow = min(w.size, startWindow), 0
		w.markProbe(now)
	case w.probeBelow == 0 && w.probeFrom == 0 && now.After(w.nextProbe):
		w.probeBelow = w.pipe(0.85)
	}
	if w.probeBelow != 0 {
		if w.inFlight() >= w.probeBelow {
			return false
		}
		w.probeBelow = 0
		w.markProbe(now)
	}
	return w.inFlight() < w.size
}

// pipe returns a share of the bytes that the link holds without a queue.
func (w *window) pipe(share float64) int64 {
	return max(int64(share*w.rate*w.base.Seconds()), ackEvery)
}

func (w *window) markProbe(now time.Time) {
	w.probeFrom = w.sent + 1
	w.nextProbe = now.Add(max(probeEvery, 10*w.base))
}

func (w *window) send(now time.Time, n int, lane Lane) {
	w.sent += int64(n)
	w.frames = append(w.frames, sentFrame{w.sent, w.inFlight(), w.inFlight() >= w.size, now})
	if lane != Urgent {
		w.lastBulk, w.lastBulkEnd = now, w.sent
	}
}

// ack takes note of an ack for n bytes, which are in flight and arrived at a stamp.
func (w *window) ack(now time.Time, n int, arrived stamp) {
	w.acked += int64(n)
	var f sentFrame
	for len(w.frames) > 0 && w.frames[0].end <= w.acked {
		f, w.frames = w.frames[0], w.frames[1:]
	}
	if f.end == 0 {
		return
	}
	queue := w.measure(now, f, arrived)
	allowed := queueTarget
	if f.full && queue < min(max(emptyQueue, w.base/8), queueTarget/2) {
		allowed = max(2*queueTarget, w.base/2) // a fast start
	}
	target := min(int64(w.rate*(w.base+allowed).Seconds()), maxGain*f.flight)
	if target > w.size {
		w.size = min(target, w.size+(maxGain-1)*int64(n), maxWindow)
	} else if queue > queueTarget {
		// With a shorter queue, a low target only shows that there was little to send.
		w.size = max(target, minWindow)
	}
}

// measure updates the estimates from the ack of f, and returns how long f was queued.
func (w *window) measure(now time.Time, f sentFrame, arrived stamp) time.Duration {
	first := w.rtt == 0
	w.rtt = max(now.Sub(f.at), time.Microsecond)
	w.rate = float64(f.flight) / w.rtt.Seconds()
	delay := arrived - stampOf(w.born, f.at)
	queue := time.Duration(int16(delay-w.lowest)) * time.Millisecond
	probed := w.probeFrom != 0 && f.end >= w.probeFrom
	if probed {
		// If the lowest delay was too high, it may still be.
		if w.probeFrom = 0; queue < -emptyQueue && f.flight > 3*ackEvery {
			w.probeBelow = w.pipe(0.5)
		}
	}
	if first || probed || queue < 0 {
		w.lowest, queue = delay, 0
	}
	queue = min(queue, w.rtt)
	w.base = w.rtt - queue
	return queue
}

package lbfsproto

// Compressing against all that a link has carried lately takes about 12 MB: a
// zstd encoder, the decoder's window, and buffers. A server with a thousand
// clients cannot give each that much, and few of them are busy at a time. So a
// process has a few seats, which go to the links that are busy. A link without
// one compresses each frame alone, with a borrowed encoder, and asks its peer to
// do likewise.

import (
	"sync"
	"sync/atomic"
	"time"
)

const (
	// A link is busy when it carries busyBytes within busyTime. Heartbeats are not
	// enough. It keeps its seat for at least busyTime after that.
	busyBytes = 4 << 10
	busyTime  = 5 * time.Second
)

// A bench is a number of seats.
type bench struct {
	size int

	mu     sync.Mutex
	seated map[*Link]time.Time // when each was last busy, or zero; guarded by mu
}

// theBench is the process's.
var theBench = &bench{size: 24, seated: map[*Link]time.Time{}}

// A seat is a link's standing on its bench.
type seat struct {
	bench *bench
	held  atomic.Bool // written under bench.mu

	peerAlone atomic.Bool // the peer has asked for frames that stand alone

	carried int       // bytes since the time below; guarded by Link.mu
	since   time.Time // guarded by Link.mu
}

// carry counts n bytes, sent or received, towards a seat. The caller holds l.mu.
func (l *Link) carry(now time.Time, n int) {
	s := &l.seat
	if now.Sub(s.since) > busyTime {
		s.carried = 0
		s.since = now
	}
	s.carried += n
	if s.carried >= busyBytes && l.err == nil {
		s.carried = 0
		s.bench.claim(l, now)
	}
}

// claim seats l if there is room. If l is busy, which is when now is not zero, it
// may also take the seat of the link that has been idle longest.
func (b *bench) claim(l *Link, now time.Time) {
	b.mu.Lock()
	defer b.mu.Unlock()
	if !l.seat.held.Load() && len(b.seated) >= b.size {
		idlest, lastBusy := b.idlest()
		if idlest == nil || now.Sub(lastBusy) < busyTime {
			return
		}
		delete(b.seated, idlest)
		idlest.seat.held.Store(false)
		idlest.Kick() // so that it lets go of its memory, and tells its peer
	}
	b.seated[l] = now
	if !l.seat.held.Swap(true) && !now.IsZero() {
		l.Kick()
	}
}

// idlest needs b.mu.
func (b *bench) idlest() (idlest *Link, lastBusy time.Time) {
	for l, at := range b.seated {
		if idlest == nil || at.Before(lastBusy) {
			idlest, lastBusy = l, at
		}
	}
	return idlest, lastBusy
}

func (b *bench) leave(l *Link) {
	b.mu.Lock()
	defer b.mu.Unlock()
	delete(b.seated, l)
	l.seat.held.Store(false)
}

// heedSeat brings the sending side into line with who has a seat, and adds the
// notices that follow from that to the batch. The caller is the link's writer.
func (l *Link) heedSeat() {
	f, held := &l.framer, l.seat.held.Load()
	if f.askedAlone == held {
		f.askedAlone = !held
		if held {
			l.notify(noticeResume)
		} else {
			l.notify(noticeAlone)
		}
	}
	f.alone = !held || l.seat.peerAlone.Load()
	if f.alone {
		f.zstd = nil
		if f.streaming {
			f.streaming = false
			l.notify(noticeEnd)
		}
	}
}

// notify adds a notice to the batch, if the peer knows of notices. One that does
// not decodes the frames of a new stream as part of the old, which does no harm:
// the encoder begins each stream without referring to anything before it.
func (l *Link) notify(notice frameCodec) {
	if l.notices {
		l.out.bytes = frameHeader{lane: ackLane, codec: notice}.append(l.out.bytes)
	}
}

// noticed acts on a notice from the peer. It is for the caller of Receive.
func (l *Link) noticed(notice frameCodec) {
	if notice == noticeEnd {
		l.unframer.endStream()
		return
	}
	l.seat.peerAlone.Store(notice == noticeAlone)
	l.Kick()
}

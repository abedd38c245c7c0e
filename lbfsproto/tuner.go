package lbfsproto

import "time"

// A tuner chooses the method for long frames under CompressAuto. It judges
// sustained traffic in epochs: it steps down the ladder when the sender is busy
// compressing and never waits for the link, and up when it waits for the link
// and the better method could keep pace.
type tuner struct {
	rung      int                  // index into ladder
	speed     [len(ladder)]float64 // raw bytes per second of compressing, when last on each rung
	strikes   int                  // epochs in a row that were bound by the CPU
	patience  int                  // strikes to add before a step down; grows with each step back up
	last      time.Time            // when the last long frame was made
	blockedAt time.Time            // since when the window is shut, or zero
	epoch     epoch
}

type epoch struct {
	start                 time.Time
	busy, blocked         time.Duration
	raw, compressed, wire int // compressed is the part of raw that took the busy time
}

var ladder = [...]Compression{CompressZstd, CompressLZ4, CompressNone}

const (
	epochLength = 100 * time.Millisecond
	minStrikes  = 2
	maxPatience = 100
	slowWrite   = 5 * time.Millisecond // a Write that takes longer waited for the link
	// A distant peer that gets fewer bytes per second may well be on a slow
	// link, which data that shrinks a lot does not fill.
	fastLink = 4 << 20
)

// block notes that the window is shut.
func (t *tuner) block(now time.Time) {
	if t.blockedAt.IsZero() {
		t.blockedAt = now
	}
}

func (t *tuner) wrote(took time.Duration) {
	if took > slowWrite {
		t.epoch.blocked += took
	}
}

// choose returns the method for a long frame. After a pause the link may be
// another, so it starts again from the top.
func (t *tuner) choose(now time.Time) Compression {
	if now.Sub(t.last) > idleAfter {
		*t = tuner{epoch: epoch{start: now}}
	}
	if !t.blockedAt.IsZero() {
		t.epoch.blocked += now.Sub(t.blockedAt)
		t.blockedAt = time.Time{}
	}
	return ladder[t.rung]
}

// framed notes that raw bytes became wire bytes by a method, between start and end.
func (t *tuner) framed(start, end time.Time, method Compression, raw, wire int, nearby bool) {
	e := &t.epoch
	t.last = end
	e.raw, e.wire = e.raw+raw, e.wire+wire
	if method != CompressNone {
		e.busy, e.compressed = e.busy+end.Sub(start), e.compressed+raw
	}
	length := end.Sub(e.start)
	if length < epochLength {
		return
	}
	if e.busy > 0 {
		t.speed[t.rung] = float64(e.compressed) / e.busy.Seconds()
	}
	fast := nearby || float64(e.wire)/length.Seconds() > fastLink
	switch {
	case fast && e.busy > length*2/5 && e.blocked < length/10:
		if t.strikes++; t.strikes >= minStrikes+t.patience {
			t.rung, t.strikes = min(t.rung+1, len(ladder)-1), 0
		}
	case t.rung > 0 && e.blocked > length/2 && float64(e.raw)/length.Seconds() < t.speed[t.rung-1]:
		t.rung, t.strikes, t.patience = t.rung-1, 0, min(2*t.patience+2, maxPatience)
	default:
		t.strikes = 0
	}
	*e = epoch{start: end}
}

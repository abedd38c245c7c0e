package session

import (
	"context"
	"sync"
	"time"

	"github.com/lbfs9p/lbfs/lbfsproto"
)

// A Direction is the way that bytes go.
type Direction int

// The directions.
const (
	Up Direction = iota
	Down
)

const (
	fastRate  = 10e6      // bytes a second
	minSample = 256 << 10 // fewer bytes say more about the server than about the link
	peakLife  = time.Minute

	nearTime = time.Millisecond       // a server that answers so soon is near
	farTime  = 5 * time.Millisecond   // and no longer is if an empty call takes this long
	nearLife = 100 * time.Millisecond // after which that is tried
)

// A speed is what calls have shown of one link.
type speed struct {
	probing sync.Mutex // held while an empty call settles a doubt

	mu     sync.Mutex // guards the rest
	nearAt time.Time  // when the server last was near; zero if it is not
	peaks  [2]peak    // by Direction
}

// A peak is the best rate of late. It is zero without a sample.
type peak struct {
	rate float64 // bytes a second
	at   time.Time
}

// watch returns a function to be called when a call that starts now has been answered.
func (s *speed) watch(c *lbfsproto.Counters) (answered func()) {
	traffic := func() [2]int64 { return [2]int64{Up: c.WireSent.Load(), Down: c.WireReceived.Load()} }
	began, before := time.Now(), traffic()
	return func() {
		now, after := time.Now(), traffic()
		s.note(now, now.Sub(began), [2]int64{Up: after[Up] - before[Up], Down: after[Down] - before[Down]})
	}
}

// note takes in a call that has just been answered, and all that the link has moved meanwhile.
func (s *speed) note(now time.Time, took time.Duration, moved [2]int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if took < nearTime {
		s.nearAt = now
	}
	for d, best := range s.peaks {
		rate := float64(moved[d]) / took.Seconds()
		if moved[d] >= minSample && (rate > best.rate || now.Sub(best.at) > peakLife) {
			s.peaks[d] = peak{rate, now}
		}
	}
}

// isInDoubt reports whether the server was near, but may no longer be. It then counts as near for another while.
func (s *speed) isInDoubt() bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	doubted := !s.nearAt.IsZero() && time.Since(s.nearAt) > nearLife
	if doubted {
		s.nearAt = time.Now()
	}
	return doubted
}

// forget is for a link that has become another.
func (s *speed) forget() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.nearAt = time.Time{}
	s.peaks = [2]peak{}
}

func (s *speed) isFast(d Direction) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.peaks[d].rate >= fastRate || s.peaks[d].rate == 0 && !s.nearAt.IsZero()
}

// IsFast reports whether the link has carried 80 Mbit/s in a direction. Until
// it has carried much, it counts as fast if the server is very near.
func (s *Session) IsFast(ctx context.Context, d Direction) bool {
	s.mu.Lock()
	l := s.link
	s.mu.Unlock()
	if l == nil {
		return false
	}
	l.speed.probing.Lock()
	defer l.speed.probing.Unlock()
	if l.speed.isInDoubt() {
		if began := time.Now(); l.call(ctx, lbfsproto.Urgent) != nil || time.Since(began) > farTime {
			l.speed.forget()
		}
	}
	return l.speed.isFast(d)
}

package session

import (
	"sync"
	"time"
)

const (
	paceSpan  = 100 * time.Millisecond
	briskRate = 50 << 20 // bytes a second
)

// A pace is the last measure of how fast bytes arrive.
type pace struct {
	mu    sync.Mutex // guards the rest
	at    time.Time
	bytes int64 // received by then
	brisk bool
}

// Brisk reports whether bytes are arriving so fast that the cost of a call
// matters more than what a cut link would waste of it.
func (s *Session) Brisk() bool {
	p := &s.pace
	p.mu.Lock()
	defer p.mu.Unlock()
	if span := time.Since(p.at); span > paceSpan {
		bytes := s.Counters.WireReceived.Load()
		p.at, p.bytes, p.brisk = time.Now(), bytes, float64(bytes-p.bytes) > briskRate*span.Seconds()
	}
	return p.brisk
}

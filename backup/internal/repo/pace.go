//go:build linux

package repo

import (
	"context"
	"time"

	"github.com/lbfs9p/lbfs/backup/internal/pack"
)

const (
	// A read is judged at each tick, after the first few. It is given up if
	// another holder has been fasterBy times as fast as all together are now.
	judgeTick  = time.Second
	graceTicks = 3
	fasterBy   = 4
	// assumedRate, in bytes a second, stands for a holder that has sent too little to tell.
	assumedRate = 256 << 10
)

// A pace is how fast a holder has sent packs, in the time in which it owed any.
type pace struct {
	owed    int64   // bytes that it has been asked for and has not finished
	sampled pack.ID // the last that it was asked for a sample of

	// These are as of the last change of owed.
	busy     time.Duration
	sent     int64 // while it was busy
	at       time.Time
	received int64 // its connection's count
}

// paceNow brings the figures up to date. It needs the repo's mu.
func (h *holder) paceNow() pace {
	p := h.pace
	p.at = time.Now()
	p.received = h.Counters.WireReceived.Load()
	if p.owed > 0 {
		p.busy += p.at.Sub(h.pace.at)
		p.sent += p.received - h.pace.received
	}
	return p
}

// rate is in bytes a second. It needs the repo's mu.
func (h *holder) rate() float64 {
	p := h.paceNow()
	// The assumption counts as a quarter of a second's evidence.
	return (float64(p.sent) + assumedRate/4) / (p.busy.Seconds() + 0.25)
}

// owe changes what a holder owes. It needs the repo's mu.
func (h *holder) owe(change int64) {
	h.pace = h.paceNow()
	h.pace.owed += change
}

// owe is the holder's, and takes mu.
func (r *Repo) owe(h *holder, change int64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	h.owe(change)
}

// awaitFaster runs beside a read of a pack. It returns true when one of the
// rivals would be far faster, and false when ctx ends.
//
// A rival has to beat all that arrives here, from any holder. Where our own link
// is the limit, none does, and asking it would only fetch the same bytes again.
func (r *Repo) awaitFaster(ctx context.Context, p pack.Copy, rivals []*holder) bool {
	_, before := r.Traffic()
	// Ticks count in place of the clock, so that a pause of this process is held against no holder.
	for ticks := 1; ; ticks++ {
		select {
		case <-time.After(judgeTick):
		case <-ctx.Done():
			return false
		}
		if ticks < graceTicks {
			continue
		}
		_, now := r.Traffic()
		arriving := float64(now-before) / (float64(ticks) * judgeTick.Seconds())
		for _, rival := range rivals {
			if r.outruns(ctx, rival, p, fasterBy*arriving) {
				return true
			}
		}
	}
}

// outruns reports whether a holder has shown more than a rate. One for which that
// is only assumed is asked for a sample, which a later call goes by.
func (r *Repo) outruns(ctx context.Context, h *holder, p pack.Copy, rate float64) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	sample := pack.Span{Len: min(p.Size, pack.FirstBlock)}
	if h.rate() <= rate {
		return false
	}
	if h.paceNow().sent >= sample.Len {
		return true
	}
	if h.pace.owed == 0 && h.pace.sampled != p.ID {
		h.pace.sampled = p.ID
		h.owe(sample.Len)
		go func() {
			defer r.owe(h, -sample.Len)
			// Only its pace matters, and later reads go by that too.
			_, _ = h.Read(context.WithoutCancel(ctx), nil, r.Keys.Owner, p.ID, []pack.Span{sample})
		}()
	}
	return false
}

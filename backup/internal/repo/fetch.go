//go:build linux

package repo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/lbfs9p/lbfs/backup/internal/pack"
	"github.com/lbfs9p/lbfs/backup/internal/wire"
)

const (
	// A fetch is judged at each tick. If another holder promises to be
	// hedgeFactor times as fast, that one is asked too.
	hedgeTick   = 1500 * time.Millisecond
	hedgeFactor = 4
	// assumedRate, in bytes a second, stands for a holder that has sent too little to tell.
	assumedRate = 256 << 10
)

// A pace is how fast a holder has been sending.
type pace struct {
	owed      int64         // bytes that it has been asked for and has not finished
	busySince time.Time     // while owed is above zero
	busy      time.Duration // before that
}

// rate is in bytes a second, over the time in which it owed any. It needs the repo's mu.
func (h *holder) rate() float64 {
	busy := h.pace.busy
	if h.pace.owed > 0 {
		busy += time.Since(h.pace.busySince)
	}
	// The assumption counts as a quarter of a second's evidence.
	return (float64(h.Counters.WireReceived.Load()) + assumedRate/4) / (busy.Seconds() + 0.25)
}

// owe changes what a holder owes. It needs the repo's mu.
func (h *holder) owe(change int64) {
	if h.pace.owed > 0 {
		h.pace.busy += time.Since(h.pace.busySince)
	}
	h.pace.busySince = time.Now()
	h.pace.owed += change
}

// An attempt is one holder's try at a fetch.
type attempt struct {
	holder   *holder
	size     int64 // of the pack, as the holder lists it
	received int64 // the holder's count at the last tick
	parts    pack.Parts
	err      error
}

// A fetching is the state of one call of fetch.
type fetching struct {
	repo     *Repo
	pack     pack.Copy
	spansFor func(size int64) []pack.Span
	untried  []*holder
	running  []*attempt
	ended    chan *attempt
}

// fetch gets parts of a pack from one holder and passes them to use, on the
// caller's goroutine. If the holder fails or is slow, or use finds the bytes
// wrong, it turns to another.
func (r *Repo) fetch(ctx context.Context, p pack.Copy, spansFor func(size int64) []pack.Span, use func(parts pack.Parts, size int64) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	f := &fetching{repo: r, pack: p, spansFor: spansFor, untried: r.holdersWhere(anyHolder), ended: make(chan *attempt, len(r.holders))}
	tick := time.NewTicker(hedgeTick)
	defer tick.Stop()
	var errs []error
	for {
		if len(f.running) == 0 {
			if !f.start(ctx, 0) {
				return fmt.Errorf("pack %.12s is not to be had: %w", p.ID, r.noCopy(errs))
			}
			tick.Reset(hedgeTick)
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-tick.C:
			f.start(ctx, hedgeFactor*f.bestRate())
		case a := <-f.ended:
			f.running = slices.DeleteFunc(f.running, func(other *attempt) bool { return other == a })
			if a.err == nil {
				if err := use(a.parts, a.size); err != nil {
					a.err = fmt.Errorf("%s: %w: %w", a.holder.Name, pack.ErrWrongBytes, err)
				}
			}
			if a.err == nil {
				return nil
			}
			if r.lists(a.holder, p.ID) {
				errs = append(errs, a.err)
				r.passOver(ctx, a.holder, p.ID, a.err)
			}
		}
	}
}

func (r *Repo) noCopy(errs []error) error {
	if len(errs) == 0 && len(r.holdersWhere(anyHolder)) == len(r.holders) {
		return errors.New("no holder has it")
	}
	return r.shortfall(errs)
}

func (r *Repo) lists(h *holder, id pack.ID) bool {
	r.mu.Lock()
	defer r.mu.Unlock()
	return h.account.Packs.Has(id) || h.account.Damaged.Has(id)
}

// passOver makes a holder that has failed the last choice from now on.
func (r *Repo) passOver(ctx context.Context, h *holder, id pack.ID, err error) {
	if ctx.Err() != nil {
		return
	}
	r.mu.Lock()
	first := !h.accused
	h.accused = true
	r.mu.Unlock()
	if first {
		r.Warn(fmt.Errorf("passing over the holder %w", err))
	}
	if wire.BlamesCopy(err) {
		ctx, cancel := context.WithTimeout(ctx, time.Second)
		defer cancel()
		h.Accuse(ctx, r.Keys.Owner, id)
	}
}

// bestRate returns the bytes a second of the fastest running attempt since the last tick.
func (f *fetching) bestRate() float64 {
	best := 1.0
	for _, a := range f.running {
		now := a.holder.Counters.WireReceived.Load()
		best = max(best, float64(now-a.received)/hedgeTick.Seconds())
		a.received = now
	}
	return best
}

// A tier orders the holders of a pack before their speed does.
type tier int

const (
	trusted  tier = iota
	doubted       // it has failed us before
	damaged       // a part of its copy may still be good
	unlisted      // the pack may have moved there since we asked
)

// tier needs the repo's mu.
func (h *holder) tier(id pack.ID) tier {
	switch {
	case h.account.Packs.Has(id) && !h.accused:
		return trusted
	case h.account.Packs.Has(id):
		return doubted
	case h.account.Damaged.Has(id):
		return damaged
	}
	return unlisted
}

// start asks the untried holder that should be done soonest. With minRate above
// zero, only one that has a good copy and is that fast will do.
func (f *fetching) start(ctx context.Context, minRate float64) bool {
	r := f.repo
	r.mu.Lock()
	defer r.mu.Unlock()
	candidates := slices.DeleteFunc(slices.Clone(f.untried), func(h *holder) bool {
		return minRate > 0 && (h.tier(f.pack.ID) > doubted || h.rate() < minRate)
	})
	if len(candidates) == 0 {
		return false
	}
	wait := func(h *holder) float64 { return float64(h.pace.owed+f.pack.Size) / h.rate() }
	h := slices.MinFunc(candidates, func(a, b *holder) int {
		return cmp.Or(cmp.Compare(a.tier(f.pack.ID), b.tier(f.pack.ID)), cmp.Compare(wait(a), wait(b)))
	})
	f.untried = slices.DeleteFunc(f.untried, func(other *holder) bool { return other == h })

	a := &attempt{holder: h, size: cmp.Or(h.account.Packs[f.pack.ID].Size, f.pack.Size), received: h.Counters.WireReceived.Load()}
	f.running = append(f.running, a)
	spans := f.spansFor(a.size)
	h.owe(pack.TotalLen(spans))
	go func() {
		a.parts, a.err = h.Read(ctx, r.Keys.Owner, f.pack.ID, spans)
		r.mu.Lock()
		h.owe(-pack.TotalLen(spans))
		r.mu.Unlock()
		f.ended <- a
	}()
	return true
}

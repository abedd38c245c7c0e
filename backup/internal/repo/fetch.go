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

// A fetching is the state of one call of fetch.
type fetching struct {
	repo     *Repo
	pack     pack.Copy
	spansFor func(size int64) []pack.Span
	untried  []*holder
	slow     []*holder // were given up for a faster one, and are the last resort
}

// errSlow ends a read that another holder should finish sooner.
var errSlow = errors.New("it is far slower than another")

// fetch gets parts of a pack from one holder and passes them to use, on the
// caller's goroutine. If the holder fails or is slow, or use finds the bytes
// wrong, it turns to another. It never has two send the same parts at once.
// The parts are in buf, if they fit.
func (r *Repo) fetch(ctx context.Context, p pack.Copy, buf []byte, spansFor func(size int64) []pack.Span, use func(parts pack.Parts, size int64) error) error {
	f := &fetching{repo: r, pack: p, spansFor: spansFor, untried: r.holdersWhere(anyHolder)}
	var errs []error
	for {
		h, size := f.next()
		if h == nil {
			return fmt.Errorf("pack %.12s is not to be had: %w", p.ID, r.noCopy(errs))
		}
		parts, err := f.read(ctx, h, buf, spansFor(size))
		if err == nil {
			err = use(parts, size)
			if err == nil {
				return nil
			}
			err = fmt.Errorf("%s: %w: %w", h.Name, pack.ErrWrongBytes, err)
		}
		switch {
		case ctx.Err() != nil:
			return ctx.Err()
		case errors.Is(err, errSlow):
			f.slow = append(f.slow, h)
		case r.lists(h, p.ID):
			errs = append(errs, err)
			r.passOver(ctx, h, p.ID, err)
		}
	}
}

// next picks the holder that should be done soonest, and returns the size of the
// pack as that one lists it. The holder then owes the parts, so that the next
// fetch turns to another; read settles that. next returns nil if none is left.
func (f *fetching) next() (h *holder, size int64) {
	f.repo.mu.Lock()
	defer f.repo.mu.Unlock()
	from := &f.untried
	if len(f.untried) == 0 {
		from = &f.slow
	}
	if len(*from) == 0 {
		return nil, 0
	}
	wait := func(h *holder) float64 { return float64(h.pace.owed+f.pack.Size) / h.rate() }
	h = slices.MinFunc(*from, func(a, b *holder) int {
		return cmp.Or(cmp.Compare(a.tier(f.pack.ID), b.tier(f.pack.ID)), cmp.Compare(wait(a), wait(b)))
	})
	*from = slices.DeleteFunc(*from, func(other *holder) bool { return other == h })
	size = cmp.Or(h.account.Packs[f.pack.ID].Size, f.pack.Size)
	h.owe(pack.TotalLen(f.spansFor(size)))
	return h, size
}

// read gets the spans that a holder owes. It fails with errSlow if another would do better.
func (f *fetching) read(ctx context.Context, h *holder, buf []byte, spans []pack.Span) (pack.Parts, error) {
	r := f.repo
	defer r.owe(h, -pack.TotalLen(spans))
	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	rivals := r.holdersWhere(func(other *holder) bool { return slices.Contains(f.untried, other) && other.tier(f.pack.ID) <= doubted })
	go func() {
		if r.awaitFaster(ctx, f.pack, rivals) {
			cancel(errSlow)
		}
	}()
	return h.Read(ctx, buf, r.Keys.Owner, f.pack.ID, spans)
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

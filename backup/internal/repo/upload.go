//go:build linux

package repo

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"sync"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/lbfs9p/lbfs/backup/internal/pack"
	"github.com/lbfs9p/lbfs/backup/internal/place"
	"github.com/lbfs9p/lbfs/backup/internal/wire"
	"github.com/lbfs9p/lbfs/lbfsproto/keys"
)

// fastRate, in bytes a second, is where a link outruns thorough compression.
const fastRate = 10 << 20

// A placing brings one pack to the degree on its label.
type placing struct {
	repo    *Repo
	label   pack.Label
	size    int64
	sealed  []byte        // nil unless the pack is new
	keepers []keys.Public // holders that are up and have confirmed it
	errs    []error
}

// run returns the number of copies, and the reason if they are too few.
func (p *placing) run(ctx context.Context) (copies int, err error) {
	r := p.repo
	for _, h := range r.keepers(p.label.ID) {
		if r.listedDegree(h, p.label.ID) >= p.label.Degree {
			p.keepers = append(p.keepers, h.Key)
		} else {
			p.give(ctx, h)
		}
	}
	away := 0
	if len(p.keepers) > 0 {
		away = r.awaitedCopies(p.label)
	}
	candidates := p.candidates()
	if len(p.keepers) > 0 || p.sealed != nil {
		missing := p.label.Degree - len(p.keepers) - away
		place.Spread(p.label.ID, slices.Collect(maps.Keys(candidates)), missing, func(to keys.Public) bool { return p.give(ctx, candidates[to]) })
	}
	copies = len(p.keepers) + away
	if copies < p.label.Degree {
		return copies, r.shortfall(p.errs)
	}
	return copies, nil
}

// candidates returns the holders that could take a copy, and notes those that lack the room.
func (p *placing) candidates() map[keys.Public]*holder {
	p.repo.mu.Lock()
	defer p.repo.mu.Unlock()
	candidates := map[keys.Public]*holder{}
	for _, h := range p.repo.holders {
		switch {
		case !h.up || h.account.Packs.Has(p.label.ID):
		case h.account.Room < p.size:
			p.errs = append(p.errs, fmt.Errorf("%s has no room: its offer, its disk or your quota there is used up", h.Name))
		default:
			candidates[h.Key] = h
		}
	}
	return candidates
}

func (r *Repo) listedDegree(h *holder, id pack.ID) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	return h.account.Packs[id].Degree
}

// awaitedCopies counts the holders that had a pack when we last heard them, and
// that the others have not given up on. A save does not replace their copies
// any sooner than the holders would.
func (r *Repo) awaitedCopies(label pack.Label) int {
	r.mu.Lock()
	defer r.mu.Unlock()
	copies := 0
	for _, away := range r.holders {
		expects := func(h *holder) bool { return h.up && slices.Contains(h.awaited, away.Key) }
		if !away.up && away.account.Packs.Has(label.ID) && slices.ContainsFunc(r.holders, expects) {
			copies++
		}
	}
	return copies
}

// give has a holder fetch the pack from those that have it. Only the first
// copy crosses our own link, unless the holders cannot reach each other.
func (p *placing) give(ctx context.Context, h *holder) bool {
	r := p.repo
	var err error
	send := p.sealed != nil
	if len(p.keepers) > 0 || !send {
		err = h.Call(ctx, &wire.PullRequest{Label: p.label, Size: p.size, From: p.keepers}, wire.Done{})
		send = send && wire.IsRefusal(err) && !wire.IsFull(err)
	}
	if send {
		err = r.send(ctx, h, p.label, p.sealed)
	}

	r.mu.Lock()
	defer r.mu.Unlock()
	if err != nil {
		p.errs = append(p.errs, err)
		if wire.IsFull(err) {
			h.account.Room = min(h.account.Room, p.size-1)
		}
		return false
	}
	p.keepers = append(p.keepers, h.Key)
	if !h.account.Packs.Has(p.label.ID) {
		h.account.Room -= p.size
	}
	h.account.Packs[p.label.ID] = pack.Copy{ID: p.label.ID, Size: p.size, Degree: p.label.Degree}
	return true
}

// send puts one pack on the link at a time, so that an interruption loses only that one.
func (r *Repo) send(ctx context.Context, h *holder, label pack.Label, sealed []byte) error {
	// If the link was idle, it is waiting for the compressors, however slow it is.
	starved := r.hasSent.Swap(true) && len(r.sending) == 0
	select {
	case r.sending <- struct{}{}:
	case <-ctx.Done():
		return ctx.Err()
	}
	release := sync.OnceFunc(func() { <-r.sending })
	defer release()
	began := time.Now()
	return h.Store(ctx, label, sealed, func() {
		if len(sealed) >= packSize/2 {
			r.fastLink.Store(starved || float64(len(sealed))/time.Since(began).Seconds() > fastRate)
		}
		release()
	})
}

// A Standing says how well some packs are held.
type Standing struct {
	Fewest int   // the copies of the pack that has the fewest, and at most the degree
	Short  int   // how many are below the degree
	Reason error // why one of those is
}

// Ensure brings packs that some holder has to at least a degree, as far as it
// can. Nothing but requests crosses our link.
func (r *Repo) Ensure(ctx context.Context, packs []*Pack, degree int) Standing {
	var mu sync.Mutex
	standing := Standing{Fewest: degree} // guarded by mu
	var placings errgroup.Group
	placings.SetLimit(uploads)
	for _, p := range packs {
		enough := r.holdersWhere(func(h *holder) bool { return h.account.Packs[p.ID].Degree >= degree })
		if len(enough) >= degree {
			continue
		}
		placings.Go(func() error {
			placing := placing{repo: r, label: pack.NewLabel(r.Keys.Private, p.ID, p.header, degree), size: p.Size}
			copies, err := placing.run(ctx)
			mu.Lock()
			defer mu.Unlock()
			if err != nil {
				standing = Standing{Fewest: min(standing.Fewest, copies), Short: standing.Short + 1, Reason: err}
			}
			return nil
		})
	}
	_ = placings.Wait() // none fails
	return standing
}

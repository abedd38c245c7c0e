package place

import (
	"context"
	"slices"

	"github.com/lbfs9p/lbfs/backup/internal/pack"
	"github.com/lbfs9p/lbfs/lbfsproto/keys"
)

// A Holder is another holder, as far as one owner's packs go.
type Holder struct {
	Key      keys.Public
	Away     bool // it is expected back, so its copies are not replaced; but they confirm nothing
	Shedding bool // it holds more than it offers
	Room     int64
	Packs    pack.Inventory
}

// Actions are what a holder can do about one of its copies.
type Actions interface {
	// Give has another holder fetch the pack, or take over its degree if it has
	// it. True means that it is on that holder's disk.
	Give(p pack.Copy, to keys.Public) bool

	// Drop deletes this holder's copy if p.Degree of the witnesses confirm theirs.
	// From before it asks them until it returns, it must itself confirm nothing
	// for that pack. Then two who drop at once cannot each count on the other.
	Drop(p pack.Copy, witnesses []keys.Public) bool
}

// A Round is one holder's look at its copies of one owner's packs.
type Round struct {
	Self    keys.Public
	Copies  []pack.Copy // as they were before Others were asked
	Others  []Holder    // without those that were given up on
	Actions Actions

	// Excess is how much more this holder has than it offers. Mend lowers it.
	Excess int64
	// Short is set by Mend to how many of Copies are left below their degree.
	Short int
}

// A census is who else has one pack.
type census struct {
	up     []keys.Public
	steady []keys.Public // those of up that are not shedding
	behind []keys.Public // those of up whose label has a lower degree than ours
	away   int
	degree int // the highest on any label
}

func (r *Round) census(p pack.Copy) census {
	c := census{degree: p.Degree}
	for _, other := range r.Others {
		theirs, has := other.Packs[p.ID]
		if !has {
			continue
		}
		c.degree = max(c.degree, theirs.Degree)
		if other.Away {
			c.away++
			continue
		}
		c.up = append(c.up, other.Key)
		if !other.Shedding {
			c.steady = append(c.steady, other.Key)
		}
		if theirs.Degree < p.Degree {
			c.behind = append(c.behind, other.Key)
		}
	}
	return c
}

// Mend brings each pack to its degree, as far as this holder can. It stops
// early when ctx ends.
//
// It keeps nothing from one round to the next, and every holder of a pack does
// the same. So a repair or a handover is finished by whoever is left.
func (r *Round) Mend(ctx context.Context) {
	wasShedding := r.Excess > 0
	var kept []pack.Copy
	for _, p := range r.Copies {
		if ctx.Err() != nil {
			return
		}
		// Surplus goes first, since it frees space without moving anything.
		if !r.dropSurplus(p, wasShedding) {
			kept = append(kept, p)
		}
	}
	for _, p := range kept {
		if ctx.Err() != nil {
			return
		}
		if r.Excess > 0 {
			r.handOver(p)
		} else {
			r.repair(p)
		}
	}
}

// dropSurplus drops a copy beyond the degree. That is the copy of a holder
// that is shedding, or else the one of worst rank.
func (r *Round) dropSurplus(p pack.Copy, shedding bool) bool {
	c := r.census(p)
	witnesses := c.up
	if !shedding {
		own := score(p.ID, r.Self)
		witnesses = slices.DeleteFunc(c.steady, func(other keys.Public) bool { return score(p.ID, other) < own })
	}
	return r.drop(p, c.degree, witnesses)
}

func (r *Round) drop(p pack.Copy, degree int, witnesses []keys.Public) bool {
	p.Degree = degree
	if len(witnesses) < degree || !r.Actions.Drop(p, witnesses) {
		return false
	}
	r.Excess -= p.Size
	return true
}

func (r *Round) handOver(p pack.Copy) {
	c := r.census(p)
	witnesses := append(c.up, r.spread(p, p.Degree-len(c.up))...)
	if !r.drop(p, c.degree, witnesses) && 1+len(witnesses)+c.away < p.Degree {
		r.Short++
	}
}

func (r *Round) repair(p pack.Copy) {
	c := r.census(p)
	for _, other := range c.behind {
		r.Actions.Give(p, other)
	}
	missing := p.Degree - 1 - len(c.up) - c.away
	if len(r.spread(p, missing)) < missing {
		r.Short++
	}
}

func (r *Round) spread(p pack.Copy, missing int) []keys.Public {
	if missing <= 0 {
		return nil
	}
	var candidates []keys.Public
	for _, other := range r.Others {
		if !other.Away && other.Room >= p.Size && !other.Packs.Has(p.ID) {
			candidates = append(candidates, other.Key)
		}
	}
	return Spread(p.ID, candidates, missing, func(to keys.Public) bool { return r.Actions.Give(p, to) })
}

//go:build linux

package holder

import (
	"errors"
	"time"

	"github.com/lbfs9p/lbfs/backup/internal/pack"
	"github.com/lbfs9p/lbfs/backup/internal/store"
	"github.com/lbfs9p/lbfs/lbfsproto/keys"
)

// scrub checks the packs that are due, until the holder stops. A pack that
// fails is no longer listed, so the others replace it like any missing copy.
func (h *Holder) scrub() {
	for {
		for _, owner := range h.store.Owners() {
			good, _ := h.store.Inventory(owner)
			for id := range good {
				if h.store.Due(owner, id, h.options.Scrub) && !h.check(owner, id) {
					return
				}
			}
		}
		if !sleep(h.ctx, min(h.options.Interval, h.options.Scrub)) {
			return
		}
	}
}

// check verifies a pack, and rests so that the disk is mostly free for others.
// It reports false if the holder stops.
func (h *Holder) check(owner keys.Public, id pack.ID) bool {
	began := time.Now()
	_, err := h.store.Verify(owner, id)
	h.counts.checked.Add(1)
	h.noteDamage(owner, id, err)
	return sleep(h.ctx, 3*time.Since(began))
}

func (h *Holder) noteDamage(owner keys.Public, id pack.ID, err error) {
	if errors.Is(err, store.ErrDamaged) {
		h.counts.damaged.Add(1)
		h.options.Log.Error("a pack is damaged or gone", "owner", h.members.current().Name(owner), "pack", id.String())
	}
}

//go:build linux

package repo

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"maps"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/lbfs9p/lbfs/backup/internal/ledger"
	"github.com/lbfs9p/lbfs/backup/internal/pack"
)

// A Pack is one that a holder lists or the cache remembers, and that is not dead.
type Pack struct {
	pack.Copy      // with the highest degree on any label
	Copies    int  // good ones, on holders that are up
	Condemned bool // by a tombstone that is suspended

	// Err says why its index could not be read. The fields below are then zero.
	Err    error
	Kind   pack.Kind
	Bytes  int64 // of its chunks, before compression
	header pack.HeaderSum
	runs   []pack.Span

	loading sync.Mutex // held while a Reader loads runs, which may be those that the next one wants
}

// Reliable reports whether a new snapshot may use the pack's chunks.
func (p *Pack) Reliable() bool { return p.Copies > 0 && !p.Condemned }

// An Index says where each chunk is. It never changes.
type Index struct {
	State  *ledger.State // on which it rests
	Packs  []*Pack       // best first
	chunks chunkTable
}

// loadIndex builds the index as of the last Sync, from the packs that the filter
// lets through. A chunk that is in several is taken from the best.
func (r *Repo) loadIndex(ctx context.Context, filter pack.Filter) (*Index, error) {
	x := &Index{State: r.Ledger.State()}
	r.cache.sweep(treeFolder, x.State.Dead)
	cached := r.cache.sweep(indexFolder, x.State.Dead)
	x.Packs = slices.DeleteFunc(r.listPacks(x.State, cached), func(p *Pack) bool { return !filter.Passes(p.ID) })

	var adding sync.Mutex
	var loads errgroup.Group
	loads.SetLimit(16)
	for i, p := range x.Packs {
		if ctx.Err() != nil {
			break
		}
		loads.Go(func() error {
			h := r.cache.head(p.ID)
			if h == nil {
				h, p.Err = r.fetchHead(ctx, p.Copy)
			}
			if p.Err == nil {
				p.describe(h, x.State)
				adding.Lock()
				defer adding.Unlock()
				x.chunks.add(i, &h.index)
			}
			return nil
		})
	}
	_ = loads.Wait() // each pack has its own error
	if ctx.Err() != nil {
		return nil, ctx.Err()
	}
	x.chunks.seal()
	return x, nil
}

func (r *Repo) listPacks(state *ledger.State, cached map[pack.ID]bool) []*Pack {
	packs := map[pack.ID]*Pack{}
	note := func(listed pack.Copy, copies int) {
		if state.Dead[listed.ID] {
			return
		}
		if packs[listed.ID] == nil {
			packs[listed.ID] = &Pack{Copy: listed, Condemned: state.Condemned[listed.ID]}
		}
		p := packs[listed.ID]
		p.Copies += copies
		p.Degree = max(p.Degree, listed.Degree)
	}
	r.mu.Lock()
	defer r.mu.Unlock()
	for _, h := range r.holders {
		if h.up {
			for _, listed := range h.account.Packs {
				note(listed, 1)
			}
			for _, listed := range h.account.Damaged {
				note(listed, 0)
			}
		}
	}
	for id := range cached {
		note(pack.Copy{ID: id}, 0)
	}
	return slices.SortedFunc(maps.Values(packs), func(a, b *Pack) int {
		return cmp.Or(b.standing()-a.standing(), b.Degree-a.Degree, a.ID.Compare(b.ID))
	})
}

// standing is higher for the better source of a chunk.
func (p *Pack) standing() int {
	switch {
	case p.Reliable():
		return 2
	case p.Copies > 0:
		return 1
	}
	return 0
}

// describe fills in what the pack's head says.
func (p *Pack) describe(h *head, state *ledger.State) {
	p.Size = h.copy.Size
	p.Degree = max(p.Degree, min(h.copy.Degree, state.MaxDegree))
	p.Kind = h.index.Kind
	p.header = h.header
	p.runs = h.index.RunSpans()
	for _, run := range h.index.Runs {
		p.Bytes += int64(run.Size())
	}
}

// fetchHead reads a pack's index from its start, and caches it.
func (r *Repo) fetchHead(ctx context.Context, listed pack.Copy) (*head, error) {
	var found *head
	length := int64(pack.FirstBlock)
	for found == nil {
		asked := length
		// Each holder is held to the size that it lists, so one that lies spoils only its own answer.
		spansFor := func(size int64) []pack.Span { return []pack.Span{{Len: min(size, asked)}} }
		err := r.fetch(ctx, listed, nil, spansFor, func(parts pack.Parts, size int64) error {
			index, err := pack.ReadIndex(r.Keys, parts.Data, size)
			if short, ok := errors.AsType[pack.ShortError](err); ok && short.Need > asked {
				length = short.Need
				return nil
			} else if err != nil {
				return err
			}
			found = &head{copy: listed, header: pack.HeaderSumOf(parts.Data), index: *index}
			found.copy.Size = index.SealedSize()
			return nil
		})
		if err != nil {
			return nil, fmt.Errorf("its index cannot be read: %w", err)
		}
	}
	r.cache.putHead(found)
	return found, nil
}

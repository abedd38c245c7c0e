// Package place decides which holders keep a pack. It knows neither disks nor
// the network, so owners, holders and the simulation all run the same code.
//
// A pack ranks the holders by rendezvous hashing, and a new copy goes to the
// first that has room. Everyone computes the same ranking, so two who mend the
// same pack at once choose the same holder, and nothing has to be agreed on.
// A copy that is in place stays there when a holder of better rank turns up.
package place

import (
	"cmp"
	"slices"

	"github.com/cespare/xxhash/v2"

	"github.com/lbfs9p/lbfs/backup/internal/pack"
	"github.com/lbfs9p/lbfs/lbfsproto/keys"
)

func score(id pack.ID, holder keys.Public) uint64 {
	var pair [len(id) + len(holder)]byte
	copy(pair[:], id[:])
	copy(pair[len(id):], holder[:])
	return xxhash.Sum64(pair[:])
}

// Rank returns holders in the order in which a pack prefers them.
func Rank(id pack.ID, holders []keys.Public) []keys.Public {
	scores := make(map[keys.Public]uint64, len(holders))
	for _, holder := range holders {
		scores[holder] = score(id, holder)
	}
	return slices.SortedFunc(slices.Values(holders), func(a, b keys.Public) int { return cmp.Compare(scores[b], scores[a]) })
}

// Spread offers a pack to one candidate after another, in order of rank, until
// missing of them have taken it. It returns those. It never asks two at once,
// so no more copies are made than are missing.
func Spread(id pack.ID, candidates []keys.Public, missing int, give func(to keys.Public) bool) []keys.Public {
	if missing <= 0 {
		return nil
	}
	var takers []keys.Public
	for _, candidate := range Rank(id, candidates) {
		if len(takers) < missing && give(candidate) {
			takers = append(takers, candidate)
		}
	}
	return takers
}

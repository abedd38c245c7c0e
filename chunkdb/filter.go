package chunkdb

import (
	"math/bits"
	"sync/atomic"
)

const (
	filterLayers = 4
	firstWords   = 1 << 15 // each further layer has four times as many: 21 MiB in all
	keysPerWord  = 4
)

// A filter is a Bloom filter of chunk hashes. LevelDB's own filters do not
// serve the prefix search that Find needs. It grows by layers; past 11 million
// hashes the last layer overfills, and more misses reach the database.
//
// has may run at any time, add on one goroutine at a time.
type filter struct {
	layers [filterLayers]atomic.Pointer[[]atomic.Uint64]
	used   int // layers in use
	room   int // hashes that the newest layer can still take
}

// probe returns the word of a layer that stands for hash, and its bits there.
func probe(layer []atomic.Uint64, hash uint64) (*atomic.Uint64, uint64) {
	word, _ := bits.Mul64(hash, uint64(len(layer)))
	set := uint64(1)<<(hash&63) | 1<<(hash>>6&63) | 1<<(hash>>12&63) | 1<<(hash>>18&63) | 1<<(hash>>24&63)
	return &layer[word], set
}

func (f *filter) has(hash uint64) bool {
	hash = scatter(hash)
	for i := range f.layers {
		layer := f.layers[i].Load()
		if layer == nil {
			break
		}
		if word, set := probe(*layer, hash); word.Load()&set == set {
			return true
		}
	}
	return false
}

func (f *filter) add(hash uint64) {
	if f.has(hash) {
		return
	}
	if f.room == 0 && f.used < filterLayers {
		layer := make([]atomic.Uint64, firstWords<<(2*f.used))
		f.layers[f.used].Store(&layer)
		f.used, f.room = f.used+1, len(layer)*keysPerWord
	}
	word, set := probe(*f.layers[f.used-1].Load(), scatter(hash))
	word.Or(set)
	f.room--
}

// scatter keeps hashes that are added in sorted order, as they come from the
// database, from crowding into one end of a layer.
func scatter(hash uint64) uint64 {
	return bits.RotateLeft64(hash, 32)
}

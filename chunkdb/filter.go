package chunkdb

import (
	"math/bits"
	"sync/atomic"
)

const (
	keysPerWord = 4
	minWords    = 1 << 16
	// A filter stops growing at this size, 16 MiB. Past 8 million hashes it
	// overfills, and more misses reach the database.
	maxWords  = 1 << 21
	maxLayers = 6 // enough to double from minWords to maxWords
)

// A filter is a Bloom filter of hashes. LevelDB's own filters do not serve the
// prefix search that Find needs. It grows by adding layers.
//
// has may run at any time, add on one goroutine at a time.
type filter struct {
	layers   [maxLayers]atomic.Pointer[[]atomic.Uint64]
	expected int // hashes that the first layer is made for
	used     int // layers in use
	words    int // their total length
	count    int // hashes added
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
	if f.count >= f.words*keysPerWord && f.words < maxWords {
		words := min(max(minWords, f.words, f.expected/keysPerWord), maxWords-f.words)
		layer := make([]atomic.Uint64, words)
		f.layers[f.used].Store(&layer)
		f.used, f.words = f.used+1, f.words+words
	}
	word, set := probe(*f.layers[f.used-1].Load(), scatter(hash))
	word.Or(set)
	f.count++
}

// scatter keeps hashes that are added in sorted order, as they come from the
// database, from crowding into one end of a layer.
func scatter(hash uint64) uint64 {
	return bits.RotateLeft64(hash, 32)
}

//go:build linux

package repo

import (
	"bytes"
	"cmp"
	"iter"
	"slices"

	"github.com/lbfs9p/lbfs/backup/internal/pack"
	"github.com/lbfs9p/lbfs/backup/internal/secret"
)

// A chunkTable has a row for each chunk of a backup, and so is most of an
// owner's memory. It is sorted rows in place of a map, which would take twice
// the room. They are split by the start of their names, so that the table can
// grow without being copied whole.
type chunkTable struct {
	buckets [chunkBuckets][]chunkRow
	before  [chunkBuckets + 1]int // how many rows the earlier buckets have; set by seal
}

const chunkBuckets = 1 << 12

func bucketOf(id secret.ChunkID) int { return int(id[0])<<4 | int(id[1])>>4 }

// A chunkRow takes 28 bytes, and has no pointer for the collector to follow.
type chunkRow struct {
	id   secret.ChunkID
	pack uint32 // its place in Index.Packs
	off  uint32
	last uint16 // the length less one, since a chunk has from 1 to 65,536 bytes
	run  uint16
}

func (row chunkRow) compareID(id secret.ChunkID) int { return bytes.Compare(row.id[:], id[:]) }

// add takes a pack's chunks. Packs may come in any order.
func (t *chunkTable) add(packNumber int, index *pack.Index) {
	for i, run := range index.Runs {
		off := 0
		for _, chunk := range run.Chunks {
			row := chunkRow{id: chunk.ID, pack: uint32(packNumber), off: uint32(off), last: uint16(chunk.Len - 1), run: uint16(i)}
			bucket := &t.buckets[bucketOf(chunk.ID)]
			*bucket = append(*bucket, row)
			off += chunk.Len
		}
	}
}

// seal comes after the last add. Of a chunk in several packs, it keeps the row of the first.
func (t *chunkTable) seal() {
	for i, rows := range t.buckets {
		slices.SortFunc(rows, func(a, b chunkRow) int { return cmp.Or(a.compareID(b.id), cmp.Compare(a.pack, b.pack)) })
		rows = slices.CompactFunc(rows, func(a, b chunkRow) bool { return a.id == b.id })
		t.buckets[i] = slices.Clone(rows) // without the room that append has left
		t.before[i+1] = t.before[i] + len(rows)
	}
}

// A Location is where a chunk is.
type Location struct {
	Pack     *Pack
	Off, Len uint32 // within the run
	Run      uint16
	// Number is below the index's Len, and no other chunk has it. So a set of chunks can be a slice.
	Number int
}

func (x *Index) location(bucket, i int) Location {
	row := &x.chunks.buckets[bucket][i]
	return Location{Pack: x.Packs[row.pack], Off: row.off, Len: uint32(row.last) + 1, Run: row.run, Number: x.chunks.before[bucket] + i}
}

// Find returns where a chunk is. The Pack is nil if it is in none.
func (x *Index) Find(id secret.ChunkID) Location {
	bucket := bucketOf(id)
	i, found := slices.BinarySearchFunc(x.chunks.buckets[bucket], id, chunkRow.compareID)
	if !found {
		return Location{}
	}
	return x.location(bucket, i)
}

// Len returns the number of chunks.
func (x *Index) Len() int { return x.chunks.before[chunkBuckets] }

// Chunks yields each chunk once, in order of name.
func (x *Index) Chunks() iter.Seq[Want] {
	return func(yield func(Want) bool) {
		for bucket, rows := range &x.chunks.buckets {
			for i := range rows {
				if !yield(Want{rows[i].id, x.location(bucket, i)}) {
					return
				}
			}
		}
	}
}

//go:build linux

package repo

import (
	"math/rand/v2"
	"runtime"
	"testing"

	"github.com/lbfs9p/lbfs/backup/internal/pack"
	"github.com/lbfs9p/lbfs/backup/internal/secret"
	"github.com/lbfs9p/lbfs/chunkdb"
)

func TestAChunkIsFoundInTheBestPack(t *testing.T) {
	shared, longest := pack.Chunk{ID: secret.ChunkID{1, 2, 3}, Len: 1}, pack.Chunk{ID: secret.ChunkID{255, 255}, Len: chunkdb.MaxSize}
	x := &Index{Packs: []*Pack{{}, {}}}
	x.chunks.add(1, &pack.Index{Runs: []pack.Run{{Chunks: []pack.Chunk{shared, longest}}}})
	x.chunks.add(0, &pack.Index{Runs: []pack.Run{{}, {Chunks: []pack.Chunk{shared}}}})
	x.chunks.seal()
	for id, want := range map[secret.ChunkID]Location{
		shared.ID:  {Pack: x.Packs[0], Run: 1, Len: 1},
		longest.ID: {Pack: x.Packs[1], Off: 1, Len: chunkdb.MaxSize, Number: 1},
		{1, 2, 4}:  {},
	} {
		if got := x.Find(id); got != want {
			t.Errorf("%x is at %+v, want %+v", id, got, want)
		}
	}
	if x.Len() != 2 {
		t.Errorf("there are %d chunks", x.Len())
	}
}

// BenchmarkChunkTable builds the table of a million chunks, which is about 10 GB of files.
func BenchmarkChunkTable(b *testing.B) {
	const packs, chunks = 2500, 400
	heap := func() float64 {
		var stats runtime.MemStats
		runtime.GC()
		runtime.ReadMemStats(&stats)
		return float64(stats.HeapAlloc)
	}
	random := rand.NewChaCha8([32]byte{})
	run := pack.Run{Chunks: make([]pack.Chunk, chunks)}
	var table *chunkTable
	before := heap()
	for b.Loop() {
		table = new(chunkTable)
		for number := range packs {
			for i := range run.Chunks {
				_, _ = random.Read(run.Chunks[i].ID[:])
			}
			table.add(number, &pack.Index{Runs: []pack.Run{run}})
		}
		table.seal()
	}
	b.ReportMetric((heap()-before)/(packs*chunks), "B/chunk")
	runtime.KeepAlive(table)
}

package chunkdb

import (
	"bytes"
	"encoding/binary"
	"fmt"
	"io"
	"os"
	"runtime/metrics"
	"testing"
	"time"
)

// madeUpChunks returns the chunks numbered from first. Each is its number's 8 bytes.
func madeUpChunks(first, n int) []Chunk {
	chunks := make([]Chunk, n)
	for i := range chunks {
		chunks[i].Key = KeyOf(binary.BigEndian.AppendUint64(nil, uint64(first+i)))
	}
	return chunks
}

func benchIndex(b *testing.B, dir string) *Index {
	ix, err := OpenIndex(dir, nil)
	if err != nil {
		b.Fatal(err)
	}
	b.Cleanup(func() { _ = ix.Close() })
	return ix
}

// BenchmarkIndex works on the 100,000 chunks of a file of 1 GiB.
func BenchmarkIndex(b *testing.B) {
	const n = 100_000
	ix := benchIndex(b, b.TempDir())
	present, absent := madeUpChunks(0, n), madeUpChunks(n, n)
	ix.Put(File{ID: 1}, present)
	find := func(chunks []Chunk, found bool) func(*testing.B) {
		return func(b *testing.B) {
			content, buf := make([]byte, 8), make([]byte, 8)
			r := bytes.NewReader(content)
			for i := 0; b.Loop(); i = (i + 1) % n {
				binary.BigEndian.PutUint64(content, uint64(i))
				if _, _, ok := ix.Find(Want{Key: chunks[i].Key}, buf, func(File) io.ReaderAt { return r }); ok != found {
					b.Fatalf("chunk %d: found %v", i, ok)
				}
			}
		}
	}
	b.Run("miss", find(absent, false))
	b.Run("hit", find(present, true))
	b.Run("add", func(b *testing.B) {
		for b.Loop() {
			b.StopTimer()
			ix := benchIndex(b, b.TempDir())
			b.StartTimer()
			for i := 0; i < n; i += 100 {
				ix.Put(File{ID: 1}, present[i:i+100])
			}
		}
		b.ReportMetric(float64(b.Elapsed())/float64(b.N*n), "ns/chunk")
	})
}

// BenchmarkManyFiles indexes files of two chunks as a first scan does, with
// IDs in no order. Run it with -benchtime 1x.
func BenchmarkManyFiles(b *testing.B) {
	for _, n := range []int{100_000, 300_000, 1_000_000} {
		b.Run(fmt.Sprint(n), func(b *testing.B) {
			for b.Loop() {
				indexManyFiles(b, n)
			}
		})
	}
}

func indexManyFiles(b *testing.B, n int) {
	dir := b.TempDir()
	ix := benchIndex(b, dir)
	timed := func(unit string, per int, work func()) {
		start := time.Now()
		work()
		b.ReportMetric(float64(time.Since(start).Nanoseconds())/1e3/float64(per), unit)
	}
	timed("µs/file", n, func() {
		for i := range n {
			chunks := madeUpChunks(2*i, 2)
			if _, ok := ix.File(chunks[0].Hash); !ok {
				ix.Put(File{ID: chunks[0].Hash, Path: fmt.Sprintf("src/project/folder%d/file%d.go", i/100, i)}, chunks)
			}
		}
	})
	const lookups = 20_000
	find := func(first int) func() {
		return func() {
			for _, c := range madeUpChunks(first, lookups) {
				ix.Find(Want{Key: c.Key}, make([]byte, 8), func(File) io.ReaderAt { return nil })
			}
		}
	}
	timed("µs/miss", lookups, find(2*n))
	timed("µs/hit", lookups, find(0))
	timed("µs/known", lookups, func() {
		for i := range lookups {
			ix.File(madeUpChunks(2*i, 1)[0].Hash)
		}
	})
	timed("s/sweep", 1e6, func() { ix.Sweep(b.Context()) })

	// Address space is never given back, so this is at least the peak.
	mapped := []metrics.Sample{{Name: "/memory/classes/total:bytes"}}
	metrics.Read(mapped)
	b.ReportMetric(float64(mapped[0].Value.Uint64())/1e6, "peak-MB")
	files, _ := os.ReadDir(dir)
	var size int64
	for _, f := range files {
		if info, err := f.Info(); err == nil {
			size += info.Size()
		}
	}
	b.ReportMetric(float64(size)/1e6, "disk-MB")
	_ = ix.Close()
}

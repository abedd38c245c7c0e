//go:build linux

package transfer_test

import (
	"bytes"
	"crypto/sha1"
	"errors"
	"flag"
	"io"
	"os"
	"path/filepath"
	"slices"
	"sync/atomic"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/lbfs9p/lbfs/chunkdb"
	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// The command line overrides these.
func init() {
	_ = flag.Set("rapid.seed", "1")
	_ = flag.Set("rapid.checks", "25")
}

// edit returns data after a random insertion, deletion, overwrite, move or cut.
func edit(t *rapid.T, data []byte) []byte {
	at := rapid.IntRange(0, len(data)).Draw(t, "at")
	n := rapid.IntRange(0, rapid.SampledFrom([]int{10, 5000, 300_000}).Draw(t, "scale")).Draw(t, "n")
	end := min(at+n, len(data))
	fresh := random(rapid.Byte().Draw(t, "seed"), n)
	switch rapid.IntRange(0, 2).Draw(t, "filling") {
	case 1:
		clear(fresh)
	case 2:
		fresh = bytes.Repeat([]byte("again "), n/6)
	}
	switch rapid.IntRange(0, 5).Draw(t, "kind") {
	case 0:
		return slices.Concat(data[:at], fresh, data[at:])
	case 1:
		return slices.Concat(data[:at], data[end:])
	case 2:
		return slices.Concat(data[:at], fresh, data[end:])
	case 3:
		return slices.Concat(data[at:], data[:at])
	case 4:
		return slices.Concat(data, data[at:end])
	}
	return data[:len(data)-(end-at)]
}

// patchy lacks every third block of 50,000 bytes, as a cache may.
type patchy struct{ io.ReaderAt }

func (p patchy) ReadAt(b []byte, off int64) (int, error) {
	for block := off / 50_000; block*50_000 < off+int64(len(b)); block++ {
		if block%3 == 1 {
			return 0, os.ErrNotExist
		}
	}
	return p.ReaderAt.ReadAt(b, off)
}

func TestAnyEditsComeBackByteForByte(t *testing.T) {
	b := newBench(t)
	rapid.Check(t, func(t *rapid.T) {
		size := rapid.SampledFrom([]int{0, 300, 20_000, 200_000, 1_200_000, transfer.SegmentSize + 100_000}).Draw(t, "size")
		data := random(rapid.Byte().Draw(t, "seed"), size)
		old := b.save(t, "f", data)
		for range rapid.IntRange(1, 3).Draw(t, "saves") {
			edited := data
			for range rapid.IntRange(1, 4).Draw(t, "edits") {
				edited = edit(t, edited)
			}
			like := rapid.SampledFrom([]*transfer.Version{
				old, notHeld(old), {Source: old.Source, Size: old.Size, Data: patchy{old.Data}}, held(data),
			}).Draw(t, "like")
			u := b.upload("f", edited, like)
			if rapid.Bool().Draw(t, "holdings") {
				u.Have = holdings(old, data)
			}
			now := b.run(t, u, edited)
			b.fetch(t, now, edited, like, u.Have)
			data, old = edited, now
		}
	})
}

func TestSizesAroundEachLimit(t *testing.T) {
	b := newBench(t)
	noise := random(1, record.MaxSpan+2)
	for _, limit := range []int{1, 256, 1024, chunkdb.MinSize, 8 << 10, 16 << 10, 32 << 10, chunkdb.MaxSize, 128 << 10, record.MaxData, record.PieceSize, transfer.SegmentSize, record.MaxSpan} {
		for size := limit - 1; size <= limit+1; size++ {
			data, shifted, zeros := noise[:size], noise[1:size+1], make([]byte, size)
			v := b.save(t, "f", data)
			b.fetch(t, v, data, nil, nil)
			v = b.save(t, "f", shifted, notHeld(v))
			b.fetch(t, v, shifted, held(data), nil)
			v = b.save(t, "f", zeros, v)
			b.fetch(t, v, zeros, held(data), nil)
		}
	}
}

func TestZerosCostAlmostNothing(t *testing.T) {
	b := newBench(t)
	zeros := make([]byte, 20<<20)
	if cost := b.cost(func() { b.fetch(t, b.save(t, "f", zeros), zeros, nil, nil) }); cost > 2000 {
		t.Errorf("20 MiB of zeros took %d bytes there and back", cost)
	}
}

// The cost is not to grow with each segment, wherever the edit falls.
func TestOneLineCostsLittleInALargeFile(t *testing.T) {
	b := newBench(t)
	data := random(2, 17<<20)
	old := b.save(t, "f", data)
	for i, at := range []int{0, 1_000_000, transfer.SegmentSize - 5, record.MaxSpan, 13_000_000, len(data)} {
		edited := slices.Insert(slices.Clone(data), at, []byte("one more line\n")...)
		like, limit := old, int64(1500)
		if i%2 == 1 {
			like, limit = notHeld(old), 8000
		}
		var now *transfer.Version
		if cost := b.cost(func() { now = b.save(t, "f", edited, like) }); cost > limit {
			t.Errorf("saving a line at %d took %d bytes; want at most %d", at, cost, limit)
		}
		if cost := b.cost(func() { b.fetch(t, now, edited, old, nil) }); cost > 4000 {
			t.Errorf("fetching a line at %d took %d bytes", at, cost)
		}
		data, old = edited, now
	}
}

func TestFetchSurvivesAnotherChunkWithTheSameKey(t *testing.T) {
	b := newBench(t)
	data := random(3, 300_000)
	var lies atomic.Int32
	liar := finder(func(key chunkdb.Key, buf []byte) (*transfer.Version, int64, bool) {
		lies.Add(1)
		copy(buf, random(4, int(key.Len)))
		return held(nil), 0, true
	})
	b.fetch(t, b.save(t, "f", data), data, nil, liar)
	if lies.Load() == 0 {
		t.Error("no chunk was looked for")
	}
}

func TestUploadSurvivesASourceWithOtherBytes(t *testing.T) {
	b := newBench(t)
	data := random(5, 300_000)
	u := b.upload("f", data)
	u.Have = holdings(b.save(t, "other", random(6, len(data))), data)
	b.run(t, u, data)
}

func TestUploadSurvivesAnotherChunkWithTheSameHashes(t *testing.T) {
	b := newBench(t)
	data, decoy := random(7, 300_000), random(8, chunkdb.MinSize)
	b.save(t, "decoy", decoy)
	for deadline := time.Now().Add(time.Minute); b.Stats()["indexed_bytes_total"] == 0; time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatal("the decoy was not indexed")
		}
	}
	// The first chunk that is asked about gets the decoy's name, and the rest of it is said to be there too.
	tamper := func(r record.Record) {
		if w, ok := r.(*record.CondWrite); ok {
			k := &w.Chunks[0]
			k.Len, k.Hash, k.SHA1 = int64(len(decoy)), chunkdb.KeyOf(decoy).Hash, sha1.Sum(decoy)
		}
	}
	b.tamper.Store(&tamper)
	b.save(t, "f", data)
	if b.Stats()["upload_reused_bytes_total"] != int64(len(decoy)) {
		t.Errorf("the server did not take the decoy: %v", b.Stats())
	}
}

func TestUploadSendsWhatAVanishedSourceHeld(t *testing.T) {
	b := newBench(t)
	data := random(9, transfer.SegmentSize+500_000)
	old := b.save(t, "old", data)
	check(t, os.Remove(filepath.Join(b.dir, "old")))
	b.save(t, "new", append([]byte("first\n"), data...), old)
}

func TestUploadOfExtentsKeepsTheRest(t *testing.T) {
	b := newBench(t)
	data, fresh := random(10, 6<<20), random(11, 6<<20)
	old := b.save(t, "f", data)
	extents := []record.Range{{Off: 10, Len: 1}, {Off: transfer.SegmentSize - 70_000, Len: 140_000}, {Off: 5 << 20, Len: 30_000}}
	want := slices.Clone(data)
	for _, e := range extents {
		copy(e.In(want, 0), e.In(fresh, 0))
	}
	u := b.upload("f", fresh, notHeld(old))
	u.Commit.Keep, u.Commit.Extents = old.Size, extents
	b.run(t, u, want)
}

func TestUploadOfAShrunkenFileCommitsNothing(t *testing.T) {
	b := newBench(t)
	b.save(t, "f", []byte("old"))
	u := b.upload("f", random(12, 6<<20))
	u.Data = bytes.NewReader(random(12, 5<<20))
	if err := u.Run(t.Context()); !errors.Is(err, transfer.ErrChanged) {
		t.Errorf("got %v", err)
	}
	if got, _ := os.ReadFile(filepath.Join(b.dir, "f")); string(got) != "old" {
		t.Errorf("the file has %d bytes", len(got))
	}
}

func TestFetchTellsOfAChangeUnlessPinned(t *testing.T) {
	b := newBench(t)
	data := random(13, 100_000)
	v := b.save(t, "f", data)
	loose := &transfer.Fetch{Session: b.session, File: record.Ref{Path: "f"}, Stamp: v.Source.Stamp, Size: v.Size}
	pinned := *loose
	pinned.File.Pin = b.session.NewPin()
	check(t, b.session.Call(t.Context(), lbfsproto.Urgent, &record.Stat{File: pinned.File}))
	b.save(t, "f", random(14, len(data)))
	buf := make([]byte, len(data))
	if _, err := loose.Range(t.Context(), lbfsproto.Bulk, buf, 0); !errors.Is(err, transfer.ErrChanged) {
		t.Errorf("without a pin: %v", err)
	}
	if _, err := pinned.Range(t.Context(), lbfsproto.Bulk, buf, 0); err != nil || !bytes.Equal(buf, data) {
		t.Errorf("the pinned version is not the first: %v", err)
	}
}

package transfer_test

import (
	"archive/zip"
	"bytes"
	"compress/gzip"
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// words returns n bytes of text that deflates to about a third.
func words(seed uint64, n int) (text []byte) {
	random := rand.New(rand.NewPCG(seed, 0))
	for len(text) < n {
		text = fmt.Appendf(text, "<w>%x</w> ", (seed+random.Uint64N(1+random.Uint64N(4000)))*0x9e3779b9)
	}
	return text[:n]
}

// zipped deflates its members. Writes to memory cannot fail.
func zipped(members ...[]byte) []byte {
	var b bytes.Buffer
	archive := zip.NewWriter(&b)
	for i, m := range members {
		w, _ := archive.Create(fmt.Sprint("member", i))
		_, _ = w.Write(m)
	}
	_ = archive.Close()
	return b.Bytes()
}

// document returns two versions of a file, in one of whose members a few bytes are inserted.
func document() (old, edited []byte) {
	text, picture := words(1, 600_000), random(1, 100_000)
	return zipped(words(2, 3000), text, picture), zipped(words(2, 3000), slices.Insert(text, 5000, []byte("twelve bytes")...), picture)
}

// place is a change by a program on the server. It returns the new version.
func (b *bench) place(t fataler, name string, data []byte) *transfer.Version {
	t.Helper()
	check(t, os.WriteFile(filepath.Join(b.dir, name), data, 0o644))
	return b.stat(t, name, data)
}

func (b *bench) within(t *testing.T, limit int64, what string, f func()) {
	t.Helper()
	if cost := b.cost(f); cost > limit {
		t.Errorf("%s cost %d bytes, above %d", what, cost, limit)
	}
}

func TestAnEditInADeflatedMemberCostsLittleWhoeverHasTheOldVersion(t *testing.T) {
	b := newBench(t)
	old, edited := document()
	before := b.save(t, "a", old)
	var after *transfer.Version
	b.within(t, 1500, "a write under another name", func() { after = b.save(t, "b", edited, before) })
	b.within(t, 2000, "a read with the old version still in the tree", func() { b.fetch(t, after, edited, before, nil) })

	b = newOtherBench(t)
	before = b.place(t, "a", old)
	b.within(t, 7000, "a write without the old version", func() { after = b.save(t, "a", edited, notHeld(before)) })
	b.within(t, 2000, "a read with the old version in the trash", func() { b.fetch(t, after, edited, held(old), nil) })

	b = newOtherBench(t)
	after = b.place(t, "a", edited)
	b.within(t, 7000, "a read of what a program on the server wrote", func() { b.fetch(t, after, edited, held(old), nil) })
	b.within(t, 7000, "a read of a new name", func() { b.fetch(t, after, edited, nil, holdings(held(old), old)) })
}

func TestTheRangesOfALongStreamShareOneDifference(t *testing.T) {
	b := newBench(t)
	gzipped := func(text []byte) []byte {
		var file bytes.Buffer
		z, _ := gzip.NewWriterLevel(&file, gzip.HuffmanOnly)
		_, _ = z.Write(text)
		check(t, z.Close())
		return file.Bytes()
	}
	text := random(2, 5<<20)
	for i := range text {
		text[i] &= 0x7f
	}
	old := gzipped(text)
	edited := gzipped(slices.Insert(text, 100, 1, 2, 3))
	before := b.save(t, "f", old)
	var after *transfer.Version
	b.within(t, 20_000, "the write", func() { after = b.save(t, "f", edited, before) })
	b.within(t, 25_000, "the read", func() { b.fetch(t, after, edited, before, nil) })
}

type library struct {
	finder
	versions []*transfer.Version
}

func (l library) About(int64) []*transfer.Version { return l.versions }

func TestTheOldVersionIsPickedOutFromFilesOfItsSize(t *testing.T) {
	b := newBench(t)
	text := words(3, 200_000)
	stranger, old := b.save(t, "stranger", zipped(words(4, 200_000))), b.save(t, "old", zipped(text))
	edited := zipped(text[10:])
	u := b.upload("new", edited)
	u.Have = library{holdings(nil, nil), []*transfer.Version{stranger, old}}
	b.within(t, 1500, "the write", func() { b.run(t, u, edited) })
}

func TestNothingIsInflatedForAFastLink(t *testing.T) {
	b := newBench(t)
	transfer.FastSessions.Store(b.session, true)
	b.tamper.Store(new(func(r record.Record) {
		switch r.(type) {
		case *record.Streams, *record.WriteStreams, *record.Recall, *record.Keep:
			t.Errorf("a %T was sent", r)
		}
	}))
	old, edited := document()
	before := b.save(t, "f", old)
	b.fetch(t, b.save(t, "f", edited, before), edited, before, nil)
}

func TestAnUnrelatedDeflatedFileCostsLittleMoreThanItsSize(t *testing.T) {
	b := newBench(t)
	old, other := zipped(words(5, 600_000)), zipped(words(1<<40, 600_000))
	limit := int64(len(other)) * 104 / 100
	after := b.place(t, "f", other)
	b.within(t, limit, "the read", func() { b.fetch(t, after, other, held(old), nil) })
	b = newOtherBench(t)
	before := b.place(t, "f", old)
	b.within(t, limit, "the write", func() { b.save(t, "f", other, notHeld(before)) })
}

func TestStreamsSurviveAnOldVersionThatIsGoneOrOther(t *testing.T) {
	b := newBench(t)
	old, edited := document()
	gone := b.place(t, "gone", old)
	check(t, os.Remove(filepath.Join(b.dir, "gone")))
	b.save(t, "a", edited, gone)

	// The server's bytes differ from those that the client takes for them, in a member of the same shape.
	text := words(6, 100_000)
	other := b.place(t, "other", zipped(bytes.ReplaceAll(text, []byte("w"), []byte("x"))))
	claimed := held(zipped(text))
	claimed.Source = other.Source
	b.save(t, "b", zipped(text[1:]), claimed)
}

func TestAnyEditsOfAnArchiveComeBackByteForByte(t *testing.T) {
	b := newBench(t)
	rapid.Check(t, func(t *rapid.T) {
		var members, edits [][]byte
		for range rapid.IntRange(1, 3).Draw(t, "members") {
			m := words(rapid.Uint64Range(1, 3).Draw(t, "seed"), rapid.IntRange(0, 40_000).Draw(t, "length"))
			members = append(members, m)
			at := rapid.IntRange(0, len(m)).Draw(t, "at")
			edits = append(edits, slices.Concat(m[:at], words(9, rapid.IntRange(0, 99).Draw(t, "added")), m[min(len(m), at+9):]))
		}
		old, edited := zipped(members...), zipped(edits...)
		for _, file := range [][]byte{old, edited} {
			if rapid.IntRange(0, 3).Draw(t, "damaged") == 0 {
				file[rapid.IntRange(0, len(file)-1).Draw(t, "byte")] ^= 0x10
			}
		}
		before := b.save(t, "f", old)
		like := rapid.SampledFrom([]*transfer.Version{before, notHeld(before)}).Draw(t, "like")
		after := b.save(t, "f", edited, like)
		if rapid.Bool().Draw(t, "forgotten") {
			b.emptyTrash(t)
		}
		b.fetch(t, after, edited, before, nil)
	})
}

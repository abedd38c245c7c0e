package transfer_test

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// labelled returns lines of noise, each with the label, so that no block of a signature survives a new one.
func labelled(label string) (text []byte) {
	for line := range slices.Chunk(random(3, 300_000), 100) {
		text = append(append(text, label...), line...)
	}
	return text
}

func (b *bench) call(t fataler, records ...record.Record) {
	t.Helper()
	check(t, b.session.Call(context.Background(), lbfsproto.Urgent, records...))
}

// stat returns the version at a name, which has data.
func (b *bench) stat(t fataler, name string, data []byte) *transfer.Version {
	r := &record.Stat{File: record.Ref{Path: name}}
	b.call(t, r)
	v := held(data)
	v.Source = record.Source{Path: name, Stamp: r.Reply.Stamp()}
	return v
}

func (b *bench) emptyTrash(t fataler) { b.call(t, &record.EmptyTrash{}) }

// awaitTrash returns once the trash has a version, which arrives in the background.
func (b *bench) awaitTrash(t *testing.T, v *transfer.Version) {
	r := &record.Recall{Old: record.Earlier{Source: record.Source{Stamp: v.Source.Stamp}}}
	for tries := 0; !r.Reply.Found; tries++ {
		if tries == 3000 {
			t.Fatal("the version has not reached the trash")
		}
		time.Sleep(10 * time.Millisecond)
		b.call(t, r)
	}
}

func TestAReadCostsWhatTheWriteDidIfAClientMadeTheChange(t *testing.T) {
	b := newBench(t)
	old, edited := labelled("INFO"), labelled("WARN")
	before := b.save(t, "f", old)
	var after *transfer.Version
	write := b.cost(func() { after = b.save(t, "f", edited, before) })
	b.awaitTrash(t, before)
	b.within(t, write*11/10, "a read that knows the old stamp", func() { b.fetch(t, after, edited, before, nil) })
	b.within(t, write*11/10, "a read that does not", func() { b.fetch(t, after, edited, held(old), nil) })
}

func TestTheOldVersionIsPutTogetherFromWhatSeveralCommitsReplaced(t *testing.T) {
	b := newBench(t)
	old := random(4, 3<<20)
	before := b.save(t, "f", old)
	data, after := slices.Clone(old), before
	for commit := range 3 {
		u := b.upload("f", data)
		u.Commit.Keep, u.Commit.Extents = u.Commit.Size, nil
		for off := int64(commit * 1000); off < u.Commit.Size; off += 100_000 {
			data[off]++
			u.Commit.Extents = append(u.Commit.Extents, record.Range{Off: off, Len: 1})
		}
		replaced := after
		after = b.run(t, u, data)
		b.awaitTrash(t, replaced)
	}
	b.within(t, 6000, "the read", func() { b.fetch(t, after, data, before, nil) })
}

func TestTheServerKeepsWhatAClientFetchesAgain(t *testing.T) {
	b := newBench(t)
	var last *transfer.Version
	for i := range 4 {
		data := labelled(fmt.Sprint("label", i))
		v := b.place(t, "f", data)
		cost := b.cost(func() { b.fetch(t, v, data, last, nil) })
		if cheap := cost < 30_000; cheap != (i >= 2) {
			t.Errorf("fetch %d cost %d bytes", i, cost)
		}
		if i > 0 {
			b.awaitTrash(t, v)
		}
		last = v
	}
}

func TestALogThatGrowsIsNotKept(t *testing.T) {
	b := newBench(t)
	b.tamper.Store(new(func(r record.Record) {
		if _, ok := r.(*record.Keep); ok {
			t.Error("the server was asked to keep it")
		}
	}))
	log := random(5, 400_000)
	b.fetch(t, b.place(t, "log", log), log, held(log[:300_000]), nil)
}

func TestAnotherVersionOfTheSameSizeIsNotTakenForTheOld(t *testing.T) {
	b := newBench(t)
	old, edited := labelled("INFO"), labelled("WARN")
	decoy := b.save(t, "f", bytes.Repeat([]byte("x"), len(old)))
	after := b.save(t, "f", edited)
	b.awaitTrash(t, decoy)
	b.fetch(t, after, edited, held(old), nil)
	b.awaitTrash(t, after) // or else the decoy would mislead each later fetch too
}

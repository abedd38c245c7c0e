package listdiff

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

func entryAt(r *rand.Rand, name string, second int64) record.Entry {
	when := record.Time{Sec: second, Nsec: r.Uint32N(1e9)}
	return record.Entry{Name: name, Attr: record.Attr{ID: record.ID{Ino: 1 + r.Uint64N(1e6)}, Mode: p9.ModeRegular, MTime: when, CTime: when, Leased: true}}
}

// changeSome returns entries after that many creations, changes and removals at a time.
func changeSome(r *rand.Rand, entries []record.Entry, changes int, second int64) []record.Entry {
	entries = slices.Clone(entries)
	for n := range changes {
		switch i := r.IntN(len(entries) + 1); {
		case i == len(entries) || r.IntN(3) == 0:
			entries = append(entries, entryAt(r, fmt.Sprint("new", n), second))
		case r.IntN(2) == 0:
			entries[i] = entryAt(r, entries[i].Name, second)
		default:
			entries = slices.Delete(entries, i, i+1)
		}
	}
	return entries
}

func sameEntries(a, b []record.Entry) bool {
	byName := func(a, b record.Entry) int { return cmp.Compare(a.Name, b.Name) }
	return slices.Equal(slices.SortedFunc(slices.Values(a), byName), slices.SortedFunc(slices.Values(b), byName))
}

func TestNewsGivesThePresentListingInFewBytes(t *testing.T) {
	const rounds = 400
	r := rand.New(rand.NewPCG(1, 1))
	dir := &record.Attr{ID: record.ID{Ino: 1}, Mode: p9.ModeDirectory}
	failures := 0
	for range rounds {
		var old []record.Entry
		for i := range r.IntN(1 << r.IntN(12)) {
			old = append(old, entryAt(r, fmt.Sprint(i), 100))
		}
		changes := r.IntN(1 << r.IntN(9))
		present := changeSome(r, old, changes, 200)
		asked := Describe("", dir, old, Newest(old))
		news := News(&asked, dir, present)
		got, ok := Apply(old, &news)
		if !ok {
			failures++
		} else if !sameEntries(got, present) {
			t.Fatalf("%d changes to %d entries give another listing", changes, len(old))
		}
		if len(news.Newer) > 2*changes+1 || len(news.Sketch) > 2*changes+4*rows {
			t.Errorf("%d changes to %d entries take %d entries and %d cells", changes, len(old), len(news.Newer), len(news.Sketch))
		}
	}
	if failures > rounds/50 {
		t.Errorf("%d of %d listings could not be told", failures, rounds)
	}
}

func TestAClockThatWentBackGivesNoWrongListing(t *testing.T) {
	r := rand.New(rand.NewPCG(2, 2))
	dir := &record.Attr{ID: record.ID{Ino: 1}, Mode: p9.ModeDirectory}
	old := changeSome(r, nil, 200, 100)
	for range 100 {
		present := slices.Clone(old)
		i := r.IntN(len(present))
		present[i] = entryAt(r, present[i].Name, 50)
		asked := Describe("", dir, old, Newest(old))
		news := News(&asked, dir, present)
		if got, ok := Apply(old, &news); ok && !sameEntries(got, present) {
			t.Fatal("the change was missed")
		}
	}
}

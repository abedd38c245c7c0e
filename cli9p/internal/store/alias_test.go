//go:build linux

package store

import (
	"os"
	"testing"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

func TestAliasesAreOnDiskOnceSaved(t *testing.T) {
	dir, afterKill := t.TempDir(), t.TempDir()
	s := open(t, dir, 1<<20)
	defer s.Close()
	kept, removed := record.ID{Ino: 1, Gen: 1}, record.ID{Ino: 1, Gen: 2}
	s.SaveAliases(map[record.ID]Alias{kept: sampleAlias, removed: {Ino: 500}}, nil)
	s.SaveAliases(nil, []record.ID{removed})
	s.listed.Store(1 << 30) // the next listing sweeps the others out
	s.SaveListing(record.ID{Ino: 1}, nil, 0)
	must(t, os.CopyFS(afterKill, os.DirFS(dir)))
	next := open(t, afterKill, 1<<20)
	defer next.Close()
	for _, s := range []*Store{s, next} {
		alias, _ := s.Alias(kept)
		_, stillThere := s.Alias(removed)
		if alias != sampleAlias || stillThere || s.LastAliasIno() != 500 {
			t.Errorf("got %+v, the removed one: %v, the last number: %d", alias, stillThere, s.LastAliasIno())
		}
	}
}

func BenchmarkAliasMissAmongAMillion(b *testing.B) {
	const count = 1_000_000
	s := open(b, b.TempDir(), 1<<30)
	defer s.Close()
	set := map[record.ID]Alias{}
	for n := range uint64(count) {
		set[record.ID{Ino: 2 * n}] = Alias{Ino: n}
		if len(set) == 1000 {
			s.SaveAliases(set, nil)
			clear(set)
		}
	}
	for n := uint64(0); b.Loop(); n += 7919 {
		if _, ok := s.Alias(record.ID{Ino: 2*(n%count) + 1}); ok {
			b.Fatal("found one that was never saved")
		}
	}
}

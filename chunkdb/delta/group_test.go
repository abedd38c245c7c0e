package delta

import (
	"fmt"
	"slices"
	"testing"

	"github.com/lbfs9p/lbfs/chunkdb"
)

func TestGroupHashIsThatOfTheProtocol(t *testing.T) {
	var data []byte
	for i := 1; i <= 20000; i++ {
		data = fmt.Appendln(data, i)
	}
	want := []Group{{Off: 9, Len: 108_894, Count: 11, Hash: 0x60228890eb7d8d4f}}
	if got := Groups(chunkdb.Split(data, 9)); !slices.Equal(got, want) {
		t.Errorf("%+v, want %+v", got, want)
	}
}

func TestGroupsEndAtAMarkTheLimitOrTheEnd(t *testing.T) {
	chunks := make([]chunkdb.Chunk, 60)
	for i := range chunks {
		chunks[i] = chunkdb.Chunk{Off: int64(10 * i), Key: chunkdb.Key{Hash: 0xf7, Len: 10}}
	}
	chunks[0].Hash, chunks[4].Hash = 0x0f, 0x2f
	got := Groups(chunks)
	for i := range got {
		got[i].Hash = 0
	}
	want := []Group{{0, 10, 0, 1, 0}, {10, 40, 1, 4, 0}, {50, 480, 5, 48, 0}, {530, 70, 53, 7, 0}}
	if !slices.Equal(got, want) {
		t.Errorf("%v, want %v", got, want)
	}
	if got := Groups(nil); got != nil {
		t.Errorf("no chunks give %v", got)
	}
}

func TestAnInsertionChangesOneGroup(t *testing.T) {
	old := random(1, 4<<20)
	had := map[uint64]bool{}
	for _, g := range Groups(chunkdb.Split(old, 0)) {
		had[g.Hash] = true
	}
	groups := Groups(chunkdb.Split(slices.Concat(old[:1<<20], []byte("new"), old[1<<20:]), 0))
	if fresh := slices.DeleteFunc(groups, func(g Group) bool { return had[g.Hash] }); len(fresh) != 1 {
		t.Errorf("new groups: %+v", fresh)
	}
}

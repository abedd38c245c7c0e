package ledger

import (
	"errors"
	"math/rand/v2"
	"testing"
	"time"

	"github.com/lbfs9p/lbfs/backup/internal/disk"
	"github.com/lbfs9p/lbfs/backup/internal/pack"
	"github.com/lbfs9p/lbfs/lbfsproto/keys"
)

func TestATombstoneDeletesOnlyWhatNobodyCanRelyOn(t *testing.T) {
	key := keys.Generate()
	doomed := pack.ID{1}
	spared := Record{Kind: Snapshot, Body: []byte("spared")}.Sign(key)
	tombstone := Record{Kind: Tombstone, Generation: 5, Packs: []pack.ID{doomed}, Spared: []ID{spared.ID}}.Sign(key)
	unaware := Record{Kind: Snapshot, Seen: 4}
	running := Record{Kind: Notice, Expires: time.Now().Unix() + 1000}
	for name, c := range map[string]struct {
		others []Record
		dead   bool
	}{
		"alone":                    {nil, true},
		"a later snapshot":         {[]Record{{Kind: Snapshot, Seen: 5}}, true},
		"an unaware snapshot":      {[]Record{unaware}, false},
		"that snapshot, forgotten": {[]Record{unaware, {Kind: Tombstone, Retires: []ID{unaware.Sign(key).ID}}}, true},
		"a running save":           {[]Record{running}, false},
		"a save that gave up":      {[]Record{running, {Kind: Release, Retires: []ID{running.Sign(key).ID}}}, true},
		"a save that died":         {[]Record{{Kind: Notice, Expires: 1}}, true},
		"an unaware forget":        {[]Record{{Kind: Tombstone, Generation: 6, Packs: []pack.ID{{2}}}}, false},
		"a later forget":           {[]Record{unaware, {Kind: Tombstone, Generation: 6, Seen: 5, Packs: []pack.ID{doomed}, Spared: []ID{spared.ID, unaware.Sign(key).ID}}}, true},
	} {
		raws := [][]byte{spared.Raw, tombstone.Raw}
		for _, other := range c.others {
			raws = append(raws, other.Sign(key).Raw)
		}
		digests := map[Digest]bool{}
		for seed := range uint64(6) {
			rand.New(rand.NewPCG(seed, 0)).Shuffle(len(raws), func(i, j int) { raws[i], raws[j] = raws[j], raws[i] })
			l, _ := Open(t.TempDir(), key.Public(), disk.WriteHint)
			if _, err := l.Add(raws...); err != nil || l.State().Dead[doomed] != c.dead || !l.State().Condemned[doomed] {
				t.Errorf("%s: dead is not %v (%v)", name, c.dead, err)
			}
			digests[l.State().Digest] = true
		}
		if len(digests) != 1 {
			t.Errorf("%s: the order of arrival matters", name)
		}
	}
}

func TestOnlyTheOwnerSigns(t *testing.T) {
	l, _ := Open(t.TempDir(), keys.Generate().Public(), disk.WriteHint)
	if _, err := l.Add(Record{Kind: Tombstone}.Sign(keys.Generate()).Raw); !errors.Is(err, ErrForged) {
		t.Errorf("got %v", err)
	}
}

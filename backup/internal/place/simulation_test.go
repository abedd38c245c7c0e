package place

import (
	"encoding/binary"
	"maps"
	"math/rand/v2"
	"slices"
	"testing"

	"github.com/lbfs9p/lbfs/backup/internal/pack"
	"github.com/lbfs9p/lbfs/lbfsproto/keys"
)

const (
	simHolders = 200
	simPacks   = 4000
	simDegree  = 3
)

// A world is holders that run the real rounds, with packs of size 1.
type world struct {
	t       *testing.T
	random  *rand.Rand
	nodes   []*node
	byKey   map[keys.Public]*node
	packs   []pack.ID
	moved   int
	failing float64 // the share of transfers that fail, as when a holder dies in one
}

type node struct {
	*world
	key     keys.Public
	offer   int64
	held    pack.Inventory
	down    bool
	awaited bool
}

func (w *world) name() (name [32]byte) {
	binary.LittleEndian.PutUint64(name[:], w.random.Uint64())
	return name
}

func (w *world) join() *node {
	n := &node{world: w, key: w.name(), offer: 1000, held: pack.Inventory{}}
	w.nodes = append(w.nodes, n)
	w.byKey[n.key] = n
	return n
}

func (w *world) give(p pack.Copy, to keys.Public) bool {
	n := w.byKey[to]
	if n.down || w.random.Float64() < w.failing {
		return false
	}
	if !n.held.Has(p.ID) && int64(len(n.held)) < n.offer {
		n.held[p.ID] = p
		w.moved++
	}
	return n.held.Has(p.ID)
}

func (n *node) Give(p pack.Copy, to keys.Public) bool { return n.give(p, to) }

func (n *node) Drop(p pack.Copy, witnesses []keys.Public) bool {
	confirmed := 0
	for _, key := range witnesses {
		if witness := n.byKey[key]; !witness.down && witness.held.Has(p.ID) {
			confirmed++
		}
	}
	if confirmed >= p.Degree {
		delete(n.held, p.ID)
	}
	return confirmed >= p.Degree
}

func (w *world) save(packs int) {
	holders := slices.Collect(maps.Keys(w.byKey))
	for range packs {
		p := pack.Copy{ID: w.name(), Size: 1, Degree: simDegree}
		Spread(p.ID, holders, simDegree, func(to keys.Public) bool { return w.give(p, to) })
		w.packs = append(w.packs, p.ID)
	}
}

// round has all holders look at once and then act, so each acts on a stale view.
func (w *world) round() {
	var view []Holder
	for _, n := range w.nodes {
		if room := n.offer - int64(len(n.held)); !n.down || n.awaited {
			view = append(view, Holder{Key: n.key, Away: n.down, Shedding: room < 0, Room: room, Packs: maps.Clone(n.held)})
		}
	}
	for _, i := range w.random.Perm(len(view)) {
		if own := view[i]; !own.Away {
			others := slices.Delete(slices.Clone(view), i, i+1)
			r := Round{Self: own.Key, Copies: own.Packs.Sorted(), Others: others, Actions: w.byKey[own.Key], Excess: -own.Room}
			r.Mend(w.t.Context())
		}
	}
}

func (w *world) settled() bool {
	copies := map[pack.ID]int{}
	for _, n := range w.nodes {
		if int64(len(n.held)) > n.offer && !n.down {
			return false
		}
		for id := range n.held {
			if !n.down || n.awaited {
				copies[id]++
			}
		}
	}
	return !slices.ContainsFunc(w.packs, func(id pack.ID) bool { return copies[id] != simDegree })
}

// settle runs rounds until each pack is at exactly its degree, and returns the copies that were made.
func (w *world) settle(what string) int {
	before := w.moved
	for range 8 {
		w.round()
		if w.settled() {
			return w.moved - before
		}
	}
	w.t.Fatalf("after %s, the packs do not come to their degree", what)
	return 0
}

func TestTwoHundredHoldersWithChurn(t *testing.T) {
	w := &world{t: t, random: rand.New(rand.NewPCG(1, 2)), byKey: map[keys.Public]*node{}}
	for range simHolders {
		w.join()
	}
	w.save(simPacks)
	expect := func(what string, want int) {
		moved := w.settle(what)
		t.Logf("%s: %d copies move, %.2f%% of all", what, moved, 100*float64(moved)/(simPacks*simDegree))
		if moved != want {
			t.Errorf("%s: want %d", what, want)
		}
	}
	w.join()
	expect("one joins", 0)
	away := w.nodes[0]
	away.down = true
	away.awaited = true
	expect("one is away for a while", 0)
	away.awaited = false
	expect("one leaves", len(away.held))
	away.down = false
	expect("it returns", 0)
	w.nodes[1].offer = 0
	expect("one reclaims all", len(w.nodes[1].held))

	displaced, moved := 0, 0
	for range 10 {
		w.join()
		w.save(50)
		for _, n := range w.nodes {
			n.down = n.down && w.random.IntN(3) > 0
		}
		for range simDegree - 1 {
			n := w.nodes[w.random.IntN(len(w.nodes))]
			n.down = true
			displaced += len(n.held)
		}
		shrinking := w.nodes[w.random.IntN(len(w.nodes))]
		shrinking.offer = int64(len(shrinking.held) / 2)
		displaced += len(shrinking.held) - int(shrinking.offer)
		w.failing = 0.05
		moved += w.settle("churn")
		w.failing = 0
	}
	t.Logf("churn, with 5%% of transfers failing: %d copies move for %d that were displaced", moved, displaced)
	if moved > displaced*3/2 {
		t.Error("that is too many")
	}
}

package pack

import (
	"maps"
	"slices"

	"github.com/lbfs9p/lbfs/backup/internal/codec"
)

// MaxCopies is the most packs that one holder keeps for one owner.
const MaxCopies = 1 << 20

// A Copy is a pack as one holder has it.
type Copy struct {
	ID     ID
	Size   int64
	Degree int // that its label asks for, capped by the owner's records
}

// Code implements codec.Value.
func (p *Copy) Code(c *codec.Coder) {
	p.ID.Code(c)
	codec.Uint(c, &p.Size, MaxSize)
	codec.Uint(c, &p.Degree, MaxDegree)
}

// An Inventory is the packs that one holder has of one owner.
type Inventory map[ID]Copy

// Has reports whether the pack is among them.
func (v Inventory) Has(id ID) bool {
	_, ok := v[id]
	return ok
}

// Sorted returns the copies in order of ID.
func (v Inventory) Sorted() []Copy {
	return slices.SortedFunc(maps.Values(v), func(a, b Copy) int { return a.ID.Compare(b.ID) })
}

// Code implements codec.Value.
func (v *Inventory) Code(c *codec.Coder) {
	copies := v.Sorted()
	codec.List(c, &copies, MaxCopies, (*Copy).Code)
	if c.Reading() {
		*v = make(Inventory, len(copies))
		for _, p := range copies {
			(*v)[p.ID] = p
		}
	}
}

//go:build linux

package journal

// Which steps of an interrupted plan took effect? They are a prefix, and nothing
// was logged as they were made, so only the file system can say. Programs on the
// server may have changed it since. Where that leaves a doubt, a step that
// brings something counts as not made, and one that takes something away as made.

import (
	"slices"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// An occupant is what a name leads to in a plan. The zero one is nothing.
type occupant struct {
	id    record.ID
	slot  record.Slot // of a file that had no ID when the plan was made
	fresh bool        // the plan has made or linked it
}

// evidence is what the file system shows.
type evidence interface {
	// leadsTo reports whether one of the plan's names leads to a file.
	leadsTo(name int, o occupant) bool
	// exists reports whether a file was found.
	exists(record.Slot) bool
	// wrote reports whether all that a step's write brings is in its file.
	wrote(step int) bool
	// holds reports whether a file has the attributes that a step sets.
	holds(step int) bool
}

// A move gives a name another occupant.
type move struct {
	name     int
	from, to occupant
}

// A history is a plan, played on paper.
type history struct {
	plan    *Plan
	moves   [][]move          // by step; it ends before one that cannot have been made
	dropped map[record.ID]int // the first step that takes a name from a file
	adopted map[int]bool      // the steps that find their folder there
}

func play(p *Plan) *history {
	h := &history{plan: p, dropped: map[record.ID]int{}, adopted: map[int]bool{}}
	names := p.occupants()
	for i := range p.Steps {
		moves, possible := h.movesOf(i, names)
		if !possible {
			break
		}
		for _, m := range moves {
			names[m.name] = m.to
		}
		h.moves = append(h.moves, moves)
	}
	return h
}

func (p *Plan) occupants() []occupant {
	names := make([]occupant, len(p.Names))
	for i, n := range p.Names {
		names[i].id = n.Was
	}
	return names
}

func (h *history) movesOf(i int, names []occupant) (moves []move, possible bool) {
	s := &h.plan.Steps[i]
	if s.Idle || s.Kind > record.StepRename {
		return nil, true
	}
	var nothing occupant
	there := names[s.Name]
	switch s.Kind {
	case record.StepMake, record.StepLink:
		if there != nothing {
			h.adopted[i] = s.Adopt
			return nil, s.Adopt
		}
		made := occupant{id: h.plan.file(s.File).ID, fresh: true}
		if made.id == (record.ID{}) {
			made.slot = s.File
		}
		return []move{{s.Name, nothing, made}}, true
	case record.StepRemove:
		h.drop(there, i)
		return []move{{s.Name, there, nothing}}, there != nothing
	}
	victim := names[s.NewName]
	switch {
	case there == nothing:
		return nil, false
	case there.id == victim.id && there.slot == victim.slot:
		return nil, true
	case s.Exchange:
		return []move{{s.Name, there, victim}, {s.NewName, victim, there}}, victim != nothing
	}
	h.drop(victim, i)
	return []move{{s.Name, there, nothing}, {s.NewName, victim, there}}, true
}

func (h *history) drop(o occupant, step int) {
	if _, earlier := h.dropped[o.id]; !earlier && o.id != (record.ID{}) {
		h.dropped[o.id] = step
	}
}

// made returns how many of the plan's steps took effect.
func (h *history) made(e evidence) int {
	proven := h.proven(e)
	n := h.shortest(e, proven, h.longest(e, proven))
	for ; n < len(h.moves); n++ {
		s := &h.plan.Steps[n]
		onlyAttributes := s.Kind > record.StepRename && s.Write == nil
		if !s.Idle && !h.adopted[n] && (!onlyAttributes || !e.holds(n)) {
			break
		}
	}
	return n
}

// proven returns the length of the prefix that ends with the last step that has
// put a file where it now is. Nobody else would have, and the steps before it
// reached the disk before it did.
func (h *history) proven(e evidence) (n int) {
	if !h.plan.Ordered {
		return 0
	}
	type placement struct {
		name int
		id   record.ID
	}
	seen := map[placement]bool{}
	for i, moves := range h.moves {
		for _, m := range moves {
			seen[placement{m.name, m.from.id}] = true
			if m.to.id != (record.ID{}) && !seen[placement{m.name, m.to.id}] && e.leadsTo(m.name, m.to) {
				n = i + 1
			}
		}
	}
	return n
}

// longest returns the length of the longest prefix that nothing contradicts, from proven on.
func (h *history) longest(e evidence, proven int) int {
	longest := proven
	passed := make([]bool, len(h.plan.Names)) // the name leads to an occupant that it has lost
	doubted := map[int]bool{}                 // names
	awaited := 0                              // a file that was written and is missing must have been removed by this many steps
	for i, moves := range h.moves {
		for _, m := range moves {
			passed[m.name] = passed[m.name] || e.leadsTo(m.name, m.from)
			if i >= proven && !e.leadsTo(m.name, m.to) && (m.to.fresh || passed[m.name]) {
				doubted[m.name] = true
			} else {
				delete(doubted, m.name)
			}
		}
		if i < proven {
			continue
		}
		if s := &h.plan.Steps[i]; !s.Idle && s.Write != nil && !e.wrote(i) {
			removal, removed := h.dropped[h.plan.file(s.File).ID]
			if e.exists(s.File) || !removed {
				break
			}
			awaited = max(awaited, removal+1)
		}
		if len(doubted) == 0 && i+1 >= awaited {
			longest = i + 1
		}
	}
	return longest
}

// shortest returns the length of the shortest prefix, from proven on, that leaves
// names and contents as the first n steps do. The steps between may not have been
// made, and it does no harm to make them again.
func (h *history) shortest(e evidence, proven, n int) int {
	names := h.plan.occupants()
	for _, moves := range h.moves[:n] {
		for _, m := range moves {
			names[m.name] = m.to
		}
	}
	final := slices.Clone(names)
	for i := n - 1; i >= proven; i-- {
		if s := &h.plan.Steps[i]; !s.Idle && s.Write != nil && e.exists(s.File) {
			break
		}
		for _, m := range h.moves[i] {
			names[m.name] = m.from
		}
		if slices.Equal(names, final) {
			n = i
		}
	}
	return n
}

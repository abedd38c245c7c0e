//go:build linux

package lease

import (
	"context"
	"maps"
	"slices"
	"time"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	patience = 30 * time.Second // how long a holder may keep others waiting while it sends nothing
	maxAsked = 1024             // events that one visit sends before it waits, so that they can be acknowledged within a term
)

// Needs are what a request is about, by inode number. A file that has several
// names stands for the folders in which holders have seen it.
type Needs struct {
	Use  []uint64 // to be taken from their holders
	Peek []uint64 // only their attributes are wanted
	All  bool     // it is about a file whose folder is not known
}

// A gate is an answer that a holder owes. It is guarded by Manager.mu.
type gate struct {
	holder *Holder
	event  uint64 // the number of the one that asked for it, if any
	opened chan struct{}
}

func newGate(h *Holder) *gate { return &gate{holder: h, opened: make(chan struct{})} }

func (g *gate) isOpen() bool {
	select {
	case <-g.opened:
		return true
	default:
		return false
	}
}

// Admit waits until no other client holds back changes in what survey says that
// the request needs. Those changes may alter the answer, so survey is called
// again after them. The caller must hold nothing that another's requests need.
func (v *Visit) Admit(ctx context.Context, survey func() (Needs, error)) error {
	return v.admit(ctx, survey, true)
}

// AdmitUnknown is Admit for a client that has yet to say who it is. It waits for
// no backlog, which may be its own.
func (v *Visit) AdmitUnknown(ctx context.Context, survey func() (Needs, error)) error {
	return v.admit(ctx, survey, false)
}

func (v *Visit) admit(ctx context.Context, survey func() (Needs, error), heedBacklogs bool) error {
	m := v.client.m
	for {
		before := m.answers.Load()
		needs, err := survey()
		if err != nil {
			return err
		}
		m.mu.Lock()
		gates, anyNew := v.ask(needs)
		if heedBacklogs {
			gates = append(gates, v.backlogs(needs)...)
		}
		gates = v.withoutCycles(gates)
		v.waiting = gates
		m.mu.Unlock()
		if len(gates) == 0 && (!anyNew || m.answers.Load() == before) {
			return nil
		}
		if err := v.wait(ctx, gates); err != nil {
			return err
		}
	}
}

func (v *Visit) wait(ctx context.Context, gates []*gate) error {
	defer func() {
		v.client.m.mu.Lock()
		defer v.client.m.mu.Unlock()
		v.waiting = nil
	}()
	for _, g := range gates {
		select {
		case <-g.opened:
		case <-ctx.Done():
			return ctx.Err()
		}
	}
	return nil
}

// ask enters the folders that are needed, and asks their holders for them. It
// returns what to wait for, and whether any need is new. The caller holds Manager.mu.
func (v *Visit) ask(needs Needs) (gates []*gate, anyNew bool) {
	m := v.client.m
	used := m.withHomes(needs.Use)
	if needs.All {
		for h := range m.keepers {
			used = slices.AppendSeq(used, maps.Keys(h.delegations))
		}
	}
	for _, ino := range used {
		if v.enter(ino) {
			anyNew = true
		}
		if d := m.foreignDelegation(ino, v.client.id); d != nil && len(gates) < maxAsked {
			gates = append(gates, d.recall())
		}
	}
	if v.flushes == nil {
		v.flushes = map[uint64]*gate{}
	}
	for _, ino := range m.withHomes(needs.Peek) {
		g, asked := v.flushes[ino]
		if !asked && len(gates) < maxAsked {
			if d := m.foreignDelegation(ino, v.client.id); d != nil {
				g = d.flush()
			}
			v.flushes[ino] = g
			anyNew = true
		}
		if g != nil && !g.isOpen() {
			gates = append(gates, g)
		}
	}
	return gates, anyNew
}

// backlogs returns the gates of the backlogs that may have changes in what is
// needed. The caller holds Manager.mu.
func (v *Visit) backlogs(needs Needs) (gates []*gate) {
	if v.isBatch && v.holder != nil && v.holder.backlog != nil {
		return nil
	}
	for h := range v.client.m.keepers {
		b := h.backlog
		if b == nil || h.id == v.client.id {
			continue
		}
		if needs.All || slices.ContainsFunc(needs.Use, b.covers) || slices.ContainsFunc(needs.Peek, b.covers) {
			gates = append(gates, b.gate)
		}
	}
	return gates
}

// withoutCycles drops the gates that cannot open before this visit ends: a holder
// answers only after its batches. The caller holds Manager.mu.
func (v *Visit) withoutCycles(gates []*gate) []*gate {
	if !v.isBatch || v.holder == nil {
		return gates
	}
	waitsForUs := map[*Holder]bool{}
	return slices.DeleteFunc(gates, func(g *gate) bool {
		if _, known := waitsForUs[g.holder]; !known {
			waitsForUs[g.holder] = g.holder.awaited(func(w *Visit) bool { return w.isBatch })[v.holder]
		}
		return waitsForUs[g.holder]
	})
}

// awaited returns h, and the holders that it waits for, directly or not, by the
// visits that count. The caller holds Manager.mu.
func (h *Holder) awaited(counts func(*Visit) bool) map[*Holder]bool {
	found := map[*Holder]bool{h: true}
	for todo := []*Holder{h}; len(todo) > 0; todo = todo[1:] {
		for v := range todo[0].visits {
			for _, g := range v.waiting {
				if counts(v) && !g.isOpen() && !found[g.holder] {
					found[g.holder] = true
					todo = append(todo, g.holder)
				}
			}
		}
	}
	return found
}

// lastProgress returns when a request of h's last ran. One that waits runs for
// as long as any of those whom it waits for does. The caller holds Manager.mu.
func (h *Holder) lastProgress() (last time.Time) {
	for other := range h.awaited(func(*Visit) bool { return true }) {
		for v := range other.visits {
			if !slices.ContainsFunc(v.waiting, func(g *gate) bool { return !g.isOpen() }) {
				return time.Now()
			}
		}
		if other.progressed.After(last) {
			last = other.progressed
		}
	}
	return last
}

// owe sends an event that h must answer with a Release. The caller holds Manager.mu.
func (h *Holder) owe(kind record.EventKind, ino uint64) *gate {
	if h.owed == 0 {
		h.owedSince = time.Now()
	}
	h.owed++
	h.enqueue(record.Event{Kind: kind, Ino: ino})
	g := newGate(h)
	g.event = h.sent()
	return g
}

// pay opens a gate that owe returned. The caller holds Manager.mu.
func (h *Holder) pay(g *gate) {
	h.owed--
	close(g.opened)
	h.m.answers.Add(1)
}

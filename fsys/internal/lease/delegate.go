//go:build linux

package lease

import (
	"context"
	"maps"
	"slices"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A delegation is a holder's sole right to a folder. It is guarded by Manager.mu.
//
// While it lasts, no other holder has a lease on the folder, on its attributes,
// or on a file that its holder has seen there.
type delegation struct {
	holder   *Holder
	watch    *watch  // which lasts as long, to tell of the folder's removal
	recalled *gate   // or nil
	flushes  []*gate // the oldest first; some may have been answered
}

// foreignDelegation returns the delegation on a folder, unless there is none or
// it is the client's own. The caller holds m.mu.
func (m *Manager) foreignDelegation(ino uint64, client record.ClientID) *delegation {
	if d := m.delegations[ino]; d != nil && d.holder.id != client {
		return d
	}
	return nil
}

// keptFrom reports whether another holder may have unsent changes to the
// attributes of a folder, or of a file with several names. The caller holds m.mu.
func (m *Manager) keptFrom(h *Holder, ino uint64) bool {
	for other := range m.keepers {
		if other == h {
			continue
		}
		if other.delegations[ino] != nil || other.backlog != nil && other.backlog.covers(ino) {
			return true
		}
		for folder := range other.links.folders[ino] {
			if other.delegations[folder] != nil {
				return true
			}
		}
	}
	return false
}

// OptIn lets the holder have delegations from now on.
func (h *Holder) OptIn() error {
	if h.optedIn.Load() {
		return nil
	}
	m := h.m
	m.marks.Lock()
	defer m.marks.Unlock()
	if h.Ended() { // the mark may be another session's
		return nil
	}
	if err := m.writeMark(h.id, true); err != nil {
		return err
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if h.ended {
		return nil
	}
	h.optedIn.Store(true)
	m.keepers[h] = struct{}{}
	for w := range h.holds {
		if !w.isDir { // it has several names, and Shown has yet to note where
			h.callBack(w, "", toldChanged)
		}
	}
	return nil
}

// Offer reports whether h has a delegation on a folder that it has just looked
// at, and grants one if nobody else is there. Before the client is told so,
// AwaitCallbacks must have returned. h may be nil.
func (h *Holder) Offer(ino uint64) bool {
	if h == nil || !h.optedIn.Load() {
		return false
	}
	h.m.mu.Lock()
	defer h.m.mu.Unlock()
	w := h.m.byIno[ino]
	if h.delegations[ino] == nil && h.mayHave(w) && !h.leasedByOthers(w) {
		h.delegate(w)
	}
	return h.isSole(ino)
}

// Delegate grants delegations on those of the folders that h has leases on and
// that nobody else is using. It returns when others' leases have been called back.
func (h *Holder) Delegate(ctx context.Context, folders []uint64) ([]uint64, error) {
	if !h.optedIn.Load() || len(folders) == 0 {
		return nil, nil
	}
	m := h.m
	m.mu.Lock()
	m.drain()
	for _, ino := range folders {
		if w := m.byIno[ino]; h.delegations[ino] == nil && h.mayHave(w) {
			h.delegate(w)
		}
	}
	m.mu.Unlock()

	if err := m.Sync(ctx, h); err != nil {
		return nil, err
	}

	m.mu.Lock()
	defer m.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(folders), func(ino uint64) bool { return !h.isSole(ino) }), nil
}

// isSole reports whether h has a delegation that it may keep. The caller holds Manager.mu.
func (h *Holder) isSole(ino uint64) bool {
	d := h.delegations[ino]
	return d != nil && d.recalled == nil
}

// mayHave reports whether a delegation on w, which may be nil, can be granted.
// The caller holds Manager.mu.
func (h *Holder) mayHave(w *watch) bool {
	if k := h.holds[w]; k == nil || !k.entries || h.usedByOthers(w) || h.m.keptFrom(h, w.id.Ino) {
		return false
	}
	for file := range h.links.files[w.id.Ino] {
		if h.m.keptFrom(h, file) {
			return false
		}
	}
	return true
}

// leasedByOthers reports whether another holder has a lease on a folder's
// entries, or has yet to acknowledge its end. The caller holds Manager.mu.
func (h *Holder) leasedByOthers(w *watch) bool {
	for other := range w.holders {
		if other != h && other.holds[w].entries {
			return true
		}
	}
	endsLease := func(q queued) bool {
		return q.Kind == record.EventAll || q.Kind == record.EventFolder && q.Ino == w.id.Ino
	}
	for _, other := range h.m.holders {
		if other != h && slices.ContainsFunc(other.queue, endsLease) {
			return true
		}
	}
	return false
}

// delegate grants a delegation. The caller holds Manager.mu.
func (h *Holder) delegate(w *watch) {
	d := &delegation{holder: h, watch: w}
	h.delegations[w.id.Ino] = d
	h.m.delegations[w.id.Ino] = d
	h.evictOthers(w)
	for file := range h.links.files[w.id.Ino] {
		h.evictOthers(h.m.byIno[file])
	}
}

// evictOthers calls back the others' leases on w, which may be nil. The caller holds Manager.mu.
func (h *Holder) evictOthers(w *watch) {
	if w == nil {
		return
	}
	for other := range w.holders {
		if other == h {
			continue
		}
		other.callBack(w, "", toldChanged)
		if k := other.holds[w]; k != nil && k.entries {
			h.m.unhold(w, other)
			other.send(record.Event{Kind: record.EventFolder, Ino: w.id.Ino})
		}
		if len(other.queue) > 0 {
			h.evicted[other] = other.sent()
		}
	}
}

// AwaitCallbacks waits until the leases that h's delegations have ended are known to have.
func (h *Holder) AwaitCallbacks(ctx context.Context) error {
	h.m.mu.Lock()
	defer h.m.mu.Unlock()
	maps.DeleteFunc(h.evicted, func(other *Holder, n uint64) bool { return other.ended || other.acked >= n })
	return awaitAcks(ctx, maps.Clone(h.evicted))
}

// recall asks for the delegation, once. The caller holds Manager.mu.
func (d *delegation) recall() *gate {
	if d.recalled == nil {
		d.recalled = d.holder.owe(record.EventRecall, d.watch.id.Ino)
		d.holder.m.recalls++
	}
	return d.recalled
}

// flush asks for the changes so far. An event that the holder has yet to read
// does for that too. The caller holds Manager.mu.
func (d *delegation) flush() *gate {
	h := d.holder
	if d.recalled != nil {
		return d.recalled
	}
	d.flushes = slices.DeleteFunc(d.flushes, (*gate).isOpen)
	if n := len(d.flushes); n > 0 && d.flushes[n-1].event > h.fetched {
		return d.flushes[n-1]
	}
	g := h.owe(record.EventFlush, d.watch.id.Ino)
	d.flushes = append(d.flushes, g)
	h.flushes[g.event] = g
	h.m.flushes++
	return g
}

// end gives the folder up, and lets all who wait for it go on. The caller holds Manager.mu.
func (d *delegation) end() {
	h, ino := d.holder, d.watch.id.Ino
	delete(h.delegations, ino)
	delete(h.m.delegations, ino)
	h.m.answers.Add(1)
	if d.recalled != nil {
		h.pay(d.recalled)
	}
	for _, g := range d.flushes {
		h.flushed(g.event)
	}
	h.forgetIfIdle(d.watch)
}

// flushed answers the EventFlush with that number, if it is outstanding. The caller holds Manager.mu.
func (h *Holder) flushed(event uint64) {
	if g := h.flushes[event]; g != nil {
		delete(h.flushes, event)
		h.pay(g)
	}
}

// Release answers an event, and gives up delegations. What is not outstanding is ignored.
func (h *Holder) Release(event uint64, folders []uint64) {
	h.m.mu.Lock()
	defer h.m.mu.Unlock()
	h.flushed(event)
	for _, ino := range folders {
		if d := h.delegations[ino]; d != nil {
			d.end()
		}
	}
}

// DelegationStats returns how many delegations there are, and how many recalls and flushes there have been.
func (m *Manager) DelegationStats() (delegations, recalls, flushes int64) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.drain()
	return int64(len(m.delegations)), m.recalls, m.flushes
}

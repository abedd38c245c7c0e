//go:build linux

package lease

import "github.com/lbfs9p/lbfs/lbfsproto/record"

// A Hush keeps back a holder's events about what one of its requests changes.
// After End, the request looks at those things afresh, and calls Tell for any
// that its reply does not describe. It is for use by one goroutine.
type Hush struct {
	holder *Holder      // may be nil
	missed map[Key]told // all keys; what was kept back is known after End
}

// Hush returns one that has no keys yet. h may be nil.
func (h *Holder) Hush() *Hush { return &Hush{holder: h, missed: map[Key]told{}} }

// Add keeps back the events about keys from now on.
func (q *Hush) Add(keys ...Key) {
	h := q.holder
	if h == nil {
		return
	}
	h.m.mu.Lock()
	defer h.m.mu.Unlock()
	h.m.drain()
	for _, k := range keys {
		q.add(k)
	}
}

// add is Add of one key. The caller holds Manager.mu.
func (q *Hush) add(k Key) {
	if _, known := q.missed[k]; known {
		return
	}
	q.missed[k] = toldNothing
	quiet := q.holder.quiet
	if quiet[k] == nil {
		quiet[k] = new(hush)
	}
	quiet[k].changes++
}

// End lets later events through.
func (q *Hush) End() {
	h := q.holder
	if h == nil {
		return
	}
	h.m.mu.Lock()
	defer h.m.mu.Unlock()
	h.m.drain()
	for k := range q.missed {
		shared := h.quiet[k]
		q.missed[k] = shared.missed
		shared.changes--
		if shared.changes == 0 {
			delete(h.quiet, k)
		}
	}
}

// Tell sends the events that were kept back about the keys that wanted reports true for.
func (q *Hush) Tell(wanted func(Key) bool) {
	h := q.holder
	if h == nil {
		return
	}
	h.m.mu.Lock()
	defer h.m.mu.Unlock()
	for k, news := range q.missed {
		if w := h.m.byIno[k.Ino]; news != toldNothing && h.holds[w] != nil && wanted(k) {
			h.callBack(w, k.Name, news)
		}
	}
}

// Removed ends, without an event, the lease on a folder that the holder has removed.
func (q *Hush) Removed(id record.ID) {
	h := q.holder
	if h == nil {
		return
	}
	h.m.mu.Lock()
	defer h.m.mu.Unlock()
	if w := h.m.byIno[id.Ino]; h.holds[w] != nil && w.id == id {
		h.m.unhold(w, h)
	}
}

// Unnamed keeps back all holders' events about a file that has no name yet. The
// kernel reports changes to its attributes under a name that it makes up. When
// the file is closed, end must be called, and told whether the folder has an
// entry that is really called so.
func (m *Manager) Unnamed(k Key) (end func(isEntry func() bool)) {
	var hushes []*Hush
	m.mu.Lock()
	if w := m.byIno[k.Ino]; w != nil {
		for h := range w.holders {
			q := h.Hush()
			q.add(k)
			hushes = append(hushes, q)
		}
	}
	m.mu.Unlock()
	return func(isEntry func() bool) {
		for _, q := range hushes {
			q.End()
		}
		if len(hushes) == 0 || !isEntry() {
			return
		}
		for _, q := range hushes {
			q.Tell(func(Key) bool { return true })
		}
	}
}

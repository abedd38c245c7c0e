//go:build linux

package lease

import "github.com/lbfs9p/lbfs/lbfsproto/record"

// A Key is an entry of a folder, or with an empty Name a file's own attributes.
type Key struct {
	Ino  uint64
	Name string
}

// A hush keeps back a holder's events about one key.
type hush struct {
	changes int  // of the holder's own, under way
	missed  told // what was kept back
}

// Quietly runs change, and sends h no events about keys for it. If it succeeds,
// the caller must look at those keys afresh and tell h. If it fails, h gets the
// events after all, since they may be for another client's change. h may be nil.
func (h *Holder) Quietly(keys []Key, change func() error) error {
	if h == nil {
		return change()
	}
	m := h.m
	m.mu.Lock()
	m.drain()
	for _, k := range keys {
		if h.quiet[k] == nil {
			h.quiet[k] = new(hush)
		}
		h.quiet[k].changes++
	}
	m.mu.Unlock()

	err := change()

	m.mu.Lock()
	defer m.mu.Unlock()
	m.drain()
	for _, k := range keys {
		q := h.quiet[k]
		if q.changes--; q.changes == 0 {
			delete(h.quiet, k)
		}
		if w := m.byIno[k.Ino]; err != nil && q.missed != toldNothing && h.holds[w] != nil {
			h.callBack(w, k.Name, q.missed)
		}
	}
	return err
}

// Linked calls back the attributes of a file that has gained a name, from all
// holders but self. inotify does not say which folders hold its other names.
func (m *Manager) Linked(id record.ID, self *Holder) {
	m.broadcast(record.Event{Kind: record.EventAttr, Ino: id.Ino}, self)
}

// Written is Linked for a change of contents that no folder has heard of.
func (m *Manager) Written(id record.ID, self *Holder) {
	m.broadcast(record.Event{Kind: record.EventAttr, Ino: id.Ino, Written: true}, self)
}

// broadcast passes over those who watch the file itself, since inotify tells them.
func (m *Manager) broadcast(e record.Event, self *Holder) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, h := range m.holders {
		if h != self && len(h.holds) > 0 && h.holds[m.byIno[e.Ino]] == nil {
			h.send(e)
		}
	}
}

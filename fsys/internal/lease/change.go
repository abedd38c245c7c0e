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
	w := m.byIno[e.Ino]
	for _, h := range m.holders {
		if h != self && len(h.holds) > 0 && (h.holds[w] == nil || w.wd == noWD) {
			h.send(e)
		}
	}
}

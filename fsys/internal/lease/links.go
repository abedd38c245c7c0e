//go:build linux

package lease

import "github.com/lbfs9p/lbfs/lbfsproto/record"

type inoSet map[uint64]struct{}

// links says where a holder has seen the files that have several names, since
// the file system cannot. It is guarded by Manager.mu.
type links struct {
	files   map[uint64]inoSet // by folder
	folders map[uint64]inoSet // by file
}

func (l *links) add(folder, file uint64) {
	if l.files == nil {
		l.files = map[uint64]inoSet{}
		l.folders = map[uint64]inoSet{}
	}
	if l.files[folder] == nil {
		l.files[folder] = inoSet{}
	}
	if l.folders[file] == nil {
		l.folders[file] = inoSet{}
	}
	l.files[folder][file] = struct{}{}
	l.folders[file][folder] = struct{}{}
}

func (l *links) forget(folder uint64) {
	for file := range l.files[folder] {
		delete(l.folders[file], folder)
		if len(l.folders[file]) == 0 {
			delete(l.folders, file)
		}
	}
	delete(l.files, folder)
}

// withHomes returns inos, and the folders in which holders have seen those that
// are files. The caller holds m.mu.
func (m *Manager) withHomes(inos []uint64) (all []uint64) {
	for _, ino := range inos {
		all = append(all, ino)
		for h := range m.keepers {
			for folder := range h.links.folders[ino] {
				all = append(all, folder)
			}
		}
	}
	return all
}

// Shown must follow the lease on a file in a folder. A delegation on that folder
// covers the file under all its names, which others may have leases or locks by.
// It reports whether the lease stands. h may be nil.
func (h *Holder) Shown(folder uint64, file *record.Attr) bool {
	if h == nil || !h.optedIn.Load() || file.Mode.IsDir() {
		return true
	}
	m, ino := h.m, file.ID.Ino
	m.mu.Lock()
	defer m.mu.Unlock()
	d := h.delegations[folder]
	for _, lock := range m.locks[ino] {
		if lock.client.id != h.id {
			lock.enter(folder)
			if d != nil {
				d.recall()
			}
		}
	}
	if file.NLink <= 1 {
		return true
	}
	if m.keptFrom(h, ino) || d == nil && h.holds[m.byIno[folder]] == nil {
		return false
	}
	h.links.add(folder, ino)
	if d != nil {
		h.evictOthers(m.byIno[ino])
	}
	return true
}

//go:build linux

package lease

// Changes through this server are called back before they are answered. Where a
// folder is only polled, inotify does not report them, so the server does.

import (
	"path"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A Deed is what the server has done to a file or a name.
type Deed uint32

// The deeds.
const (
	Renamed Deed = unix.IN_MOVED_TO // a name has come, gone or been given to another file
	Altered Deed = unix.IN_MODIFY   // a file's attributes or contents have changed
)

func (w *watch) isUnheard() bool { return w.polled != nil && w.wd == noWD }

// HasUnheard reports whether Did has any work to do.
func (m *Manager) HasUnheard() bool { return m.polling.unheard.Load() > 0 }

// Did reports a change that this server has made.
func (m *Manager) Did(deed Deed, k Key) {
	if !m.HasUnheard() {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	if w := m.byIno[k.Ino]; w != nil && w.isUnheard() {
		if k.Name == "" && w.isDir {
			deed = unix.IN_ATTRIB
		}
		m.report(w, uint32(deed), k.Name)
	}
}

// Removed says that this server has removed a folder.
func (m *Manager) Removed(id record.ID) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if w := m.byIno[id.Ino]; w != nil && w.id == id && (w.wd == noWD || w.polled != nil) {
		m.lose(w)
	}
}

// Moved says that this server has moved a folder, so that what is polled below it is found again.
func (m *Manager) Moved(from, to string) {
	if m.polling.count.Load() == 0 || from == "" {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	for w := range m.polling.watches {
		if rest, ok := host.Within(from, w.path); ok {
			w.path = path.Join(to, rest)
		}
	}
}

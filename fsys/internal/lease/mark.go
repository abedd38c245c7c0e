//go:build linux

package lease

// Each holder has a file, its mark, so that the next server can outwait it.

import (
	"encoding/hex"
	"os"
	"path/filepath"

	"github.com/lbfs9p/lbfs/fsys/internal/state"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// keeperMark is in the mark of a holder that may have unsent changes. Other marks are empty.
const keeperMark = "delegations\n"

func (m *Manager) mark(id record.ClientID) string {
	return filepath.Join(m.dir, hex.EncodeToString(id[:]))
}

// writeMark makes a holder's mark. The caller holds m.marks.
//
// After a restart all clients come back at once, and would queue here for a sync
// each. So a mark that is right already is left alone.
func (m *Manager) writeMark(id record.ClientID, keeps bool) error {
	if was, exists := m.marked[id]; exists && was == keeps {
		return nil
	}
	delete(m.marked, id)
	f, err := os.OpenFile(m.mark(id), os.O_WRONLY|os.O_CREATE, 0o600)
	if err != nil {
		return err
	}
	defer f.Close()
	if keeps {
		if _, err := f.WriteString(keeperMark); err != nil {
			return err
		}
		err = f.Sync()
	} else {
		err = f.Truncate(0)
	}
	if err == nil {
		err = state.Sync(m.dir)
	}
	if err == nil {
		m.marked[id] = keeps
	}
	return err
}

func (m *Manager) unmark(id record.ClientID) {
	m.marks.Lock()
	defer m.marks.Unlock()
	m.mu.Lock()
	needed := m.holders[id] != nil || m.closed
	m.mu.Unlock()
	if !needed {
		delete(m.marked, id)
		_ = os.Remove(m.mark(id)) // a mark that stays costs the next server one wait
	}
}

// inherit stands in for the holders of the previous server, which may still
// trust their leases. They never acknowledge, so changes wait for them to come
// back or to lapse. For one that may have unsent changes, all requests do.
func (m *Manager) inherit() error {
	marks, err := os.ReadDir(m.dir)
	durable := len(marks) == 0 || state.Sync(m.dir) == nil // the last server may have been killed before its own sync
	m.marks.Lock()
	defer m.marks.Unlock()
	m.marked = map[record.ClientID]bool{}
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, e := range marks {
		id, err := hex.DecodeString(e.Name())
		if err != nil || len(id) != len(record.ClientID{}) {
			continue
		}
		h := m.join(record.ClientID(id), func() {})
		h.send(record.Event{Kind: record.EventAll})
		info, err := e.Info()
		if err != nil || info.Size() > 0 {
			h.beginBacklog(true, inoSet{})
		}
		if err == nil && durable {
			m.marked[h.id] = info.Size() > 0
		}
	}
	return err
}

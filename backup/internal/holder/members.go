//go:build linux

package holder

import (
	"log/slog"
	"slices"
	"sync"
	"time"

	"github.com/lbfs9p/lbfs/backup/internal/group"
	"github.com/lbfs9p/lbfs/backup/internal/wire"
	"github.com/lbfs9p/lbfs/lbfsproto/keys"
)

// members follows the group file, and keeps a client for each holder in it.
type members struct {
	file   string
	dialer *wire.Dialer
	log    *slog.Logger

	reloading sync.Mutex // held throughout reload, and taken before mu
	problem   string     // guarded by reloading: the last that was logged

	mu      sync.Mutex
	group   group.Group                  // guarded by mu; replaced whole
	clients map[keys.Public]*wire.Client // guarded by mu
}

func loadMembers(file string, dialer *wire.Dialer, log *slog.Logger) (*members, error) {
	g, err := group.Load(file)
	if err != nil {
		return nil, err
	}
	m := &members{file: file, dialer: dialer, log: log, clients: map[keys.Public]*wire.Client{}}
	m.adopt(g)
	return m, nil
}

func (m *members) current() group.Group {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.group
}

// client returns nil for a key that is no holder's.
func (m *members) client(key keys.Public) *wire.Client {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.clients[key]
}

// reload reports whether the group has changed. A file that is malformed or
// half written changes nothing: it must not look as if a holder had left.
func (m *members) reload() bool {
	m.reloading.Lock()
	defer m.reloading.Unlock()
	g, err := group.Load(m.file)
	if err != nil {
		if err.Error() != m.problem {
			m.log.Error("keeping the group as it was", "err", err)
		}
		m.problem = err.Error()
		return false
	}
	m.problem = ""
	if slices.Equal(g, m.current()) {
		return false
	}
	time.Sleep(100 * time.Millisecond)
	if again, err := group.Load(m.file); err != nil || !slices.Equal(g, again) {
		return false
	}
	m.adopt(g)
	m.log.Info("the group has changed", "members", len(g), "holders", len(g.Holders()))
	return true
}

func (m *members) adopt(g group.Group) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.group = g
	for key, client := range m.clients {
		if !slices.Contains(g, client.Member) {
			client.Close()
			delete(m.clients, key)
		}
	}
	for _, member := range g.Holders() {
		if m.clients[member.Key] == nil {
			m.clients[member.Key] = m.dialer.Client(member)
		}
	}
}

func (m *members) close() {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, client := range m.clients {
		client.Close()
	}
}

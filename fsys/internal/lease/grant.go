//go:build linux

package lease

import (
	"sync"
	"time"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// Each of these methods must be called before looking at what it covers. Each
// reports whether a lease was granted; a nil Holder gets none.

// GrantListing leases a folder with all its entries. path is from the export's root.
func (h *Holder) GrantListing(dir host.FD, id record.ID, path string) bool {
	return h.grant(dir, id, path, true, func(k *hold) {
		k.entries = true
		k.listed = true
		k.names = nil
	})
}

// GrantEntry leases a folder, and its entry name unless that is empty.
func (h *Holder) GrantEntry(dir host.FD, id record.ID, path, name string) bool {
	return h.grant(dir, id, path, true, func(k *hold) {
		k.entries = true
		delete(k.names, name)
	})
}

// NeedsOwn reports whether a file's attributes can change without an event in
// the folder that it was found in, so that they need GrantAttr too.
func NeedsOwn(a *record.Attr) bool { return a.Mode.IsDir() || a.NLink > 1 }

// GrantAttr leases the attributes of one file or folder.
func (h *Holder) GrantAttr(fd host.FD, a *record.Attr, path string) bool {
	return h.grant(fd, a.ID, path, a.Mode.IsDir(), func(*hold) {})
}

func (h *Holder) grant(fd host.FD, id record.ID, path string, isDir bool, widen func(*hold)) bool {
	if h == nil {
		return false
	}
	m := h.m
	statFS := sync.OnceValues(fd.StatFS)
	if !m.isLeased(id) { // on shared storage that is a request, which others must not wait for
		_, _ = statFS()
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.drain() // earlier changes must not call back this lease
	if h.ended || m.keptFrom(h, id.Ino) {
		return false
	}
	w := m.watchOf(id, path, isDir)
	defer m.dropIfUnused(w)
	if !w.isInUse() {
		fs, err := statFS()
		if err == nil {
			err = m.activate(w, fd, fs.Type)
		}
		if err != nil {
			m.complain(path, err)
			return false
		}
	}
	w.askedAt = time.Now()
	k := h.holds[w]
	if k == nil {
		k = &hold{}
		if w.holders == nil {
			w.holders = map[*Holder]struct{}{}
		}
		h.holds[w], w.holders[h] = k, struct{}{}
	}
	k.attr = toldNothing
	widen(k)
	return true
}

// isLeased reports whether a file is being watched for anyone. It takes m.mu.
func (m *Manager) isLeased(id record.ID) bool {
	m.mu.Lock()
	defer m.mu.Unlock()
	w := m.byIno[id.Ino]
	return w != nil && w.isInUse()
}

func (m *Manager) unhold(w *watch, h *Holder) {
	delete(h.holds, w)
	delete(w.holders, h)
	h.forgetIfIdle(w)
}

// forgetIfIdle drops what is kept about w for h, and for anyone, once no lease
// or delegation needs it. The caller holds Manager.mu.
func (h *Holder) forgetIfIdle(w *watch) {
	ino := w.id.Ino
	if h.holds[w] == nil && h.delegations[ino] == nil {
		h.links.forget(ino)
	}
	h.m.dropIfUnused(w)
}

// complain logs why there is no lease, once for each cause and folder.
func (m *Manager) complain(path string, err error) {
	const limit = 100
	if key := path + "\x00" + err.Error(); !m.complaints[key] && len(m.complaints) < limit {
		m.complaints[key] = true
		m.log.Warn("cannot watch, so granting no lease", "path", "/"+path, "err", err, "last_such_message", len(m.complaints) == limit)
	}
}

// complainOnce logs what is done in place of the usual, once for each cause.
func (m *Manager) complainOnce(what string, cause error) {
	if !m.complaints[cause.Error()] {
		m.complaints[cause.Error()] = true
		m.log.Info(what, "because", cause)
	}
}

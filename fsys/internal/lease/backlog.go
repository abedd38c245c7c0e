//go:build linux

package lease

// A backlog is the changes that a client may have kept back in an earlier
// session. It is guarded by Manager.mu.
type backlog struct {
	gate     *gate
	anywhere bool   // the session was with an earlier server
	inos     inoSet // otherwise the folders that it held, and their files that have several names
}

func (b *backlog) covers(ino uint64) bool {
	_, held := b.inos[ino]
	return held || b.anywhere
}

// beginBacklog makes others wait for h. The caller holds Manager.mu.
func (h *Holder) beginBacklog(anywhere bool, inos inoSet) {
	h.backlog = &backlog{gate: newGate(h), anywhere: anywhere, inos: inos}
	h.m.keepers[h] = struct{}{}
}

// succeed gives h a backlog of all that old, which is about to end, may have
// kept back. The caller holds Manager.mu.
func (h *Holder) succeed(old *Holder) {
	anywhere, inos := false, inoSet{}
	if old.backlog != nil {
		anywhere, inos = old.backlog.anywhere, old.backlog.inos
	}
	for folder := range old.delegations {
		inos[folder] = struct{}{}
		for file := range old.links.files[folder] {
			inos[file] = struct{}{}
		}
	}
	if anywhere || len(inos) > 0 {
		h.beginBacklog(anywhere, inos)
	}
}

// endBacklog lets those who wait for h's backlog go on. The caller holds Manager.mu.
func (h *Holder) endBacklog() {
	if h.backlog == nil {
		return
	}
	close(h.backlog.gate.opened)
	h.backlog = nil
	h.m.answers.Add(1)
	if !h.optedIn.Load() {
		delete(h.m.keepers, h)
	}
}

// CaughtUp says that the server has all that the client kept back in earlier sessions.
func (h *Holder) CaughtUp() {
	m := h.m
	m.marks.Lock()
	defer m.marks.Unlock()
	m.mu.Lock()
	h.endBacklog()
	keepsNothing := !h.ended && !h.optedIn.Load()
	m.mu.Unlock()
	if keepsNothing {
		_ = m.writeMark(h.id, false) // one that stays as it is costs the next server one wait
	}
}

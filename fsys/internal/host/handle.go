//go:build linux

package host

import (
	"container/list"
	"errors"
	"path"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A Pool holds files for fids within a budget of descriptors. Past the budget
// it parks those that have been idle longest: it notes their paths and closes
// their descriptors.
type Pool struct {
	Tree   *Tree
	Budget int
	InUse  func(record.ID) bool           // the file is open, so it may lose its name and must not be parked
	Locate func(record.ID) (string, bool) // where a file may have moved to

	mu     sync.Mutex
	idle   list.List            // of *Handle, the most recent first; guarded by mu
	parked map[*Handle]struct{} // guarded by mu
}

// A Handle holds one file.
type Handle struct {
	ID   record.ID
	pool *Pool

	// Guarded by pool.mu.
	fd    FD     // None while parked
	path  string // while parked
	users int
	place *list.Element
}

// Hold takes over fd.
func (p *Pool) Hold(fd FD, id record.ID) *Handle {
	h := &Handle{ID: id, pool: p, fd: fd}
	p.mu.Lock()
	defer p.mu.Unlock()
	p.admit(h)
	return h
}

func (p *Pool) admit(h *Handle) {
	for tries := 0; p.idle.Len() >= p.Budget && tries < 16; tries++ {
		last := p.idle.Back()
		p.idle.MoveToFront(last)
		p.park(last.Value.(*Handle))
	}
	h.place = p.idle.PushFront(h)
}

func (p *Pool) park(h *Handle) {
	if h.users > 0 || p.InUse(h.ID) {
		return
	}
	at, err := PathOf(p.Tree.Root, h.fd)
	if err != nil || strings.HasSuffix(at, " (deleted)") { // no path leads back to it
		return
	}
	if p.parked == nil {
		p.parked = map[*Handle]struct{}{}
	}
	p.idle.Remove(h.place)
	h.fd.Close()
	h.fd, h.path, p.parked[h] = None, at, struct{}{}
}

// Get returns the descriptor, which is good until Put.
func (h *Handle) Get() (FD, error) {
	p := h.pool
	p.mu.Lock()
	defer p.mu.Unlock()
	if h.fd == None {
		fd, _, err := p.Tree.Find(p.Tree.Root, h.path, h.ID)
		if errors.Is(err, unix.ESTALE) {
			if at, ok := p.Locate(h.ID); ok {
				fd, _, err = p.Tree.Find(p.Tree.Root, at, h.ID)
			}
		}
		if err != nil {
			return None, err
		}
		delete(p.parked, h)
		h.fd, h.path = fd, ""
		p.admit(h)
	}
	h.users++
	p.idle.MoveToFront(h.place)
	return h.fd, nil
}

// Put ends a Get.
func (h *Handle) Put() {
	h.pool.mu.Lock()
	defer h.pool.mu.Unlock()
	h.users--
}

// Close lets go of the file. It may be called twice.
func (h *Handle) Close() {
	p := h.pool
	p.mu.Lock()
	fd := h.fd
	delete(p.parked, h)
	if fd != None {
		p.idle.Remove(h.place)
	}
	h.fd = None
	p.mu.Unlock()
	fd.Close()
}

// Renamed keeps parked handles on course after an entry of dir has moved.
func (p *Pool) Renamed(dir FD, name string, newDir FD, newName string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	if len(p.parked) == 0 {
		return
	}
	from, err1 := PathOf(p.Tree.Root, dir)
	to, err2 := PathOf(p.Tree.Root, newDir)
	if err1 != nil || err2 != nil {
		return
	}
	from = path.Join(from, name)
	for h := range p.parked {
		if rest, ok := Within(from, h.path); ok {
			h.path = path.Join(to, newName, rest)
		}
	}
}

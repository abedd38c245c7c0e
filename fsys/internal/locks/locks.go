//go:build linux

// Package locks holds clients' locks as the kernel's own, on a descriptor for
// each owner. So there is one table for all clients and for programs on the server.
package locks

import (
	"errors"
	"fmt"
	"maps"
	"math"
	"sync"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// Limits for one client.
const (
	MaxOwners = 1024    // pairs of a file and an owner that holds locks on it
	MaxRanges = 1 << 14 // locked ranges
)

// An Owner is who holds a lock on which file, within a client.
type Owner struct {
	Ino  uint64
	Kind record.LockKind
	ID   uint64
	Host string
}

// A Set is one client's locks. The zero Set is empty.
type Set struct {
	mu     sync.Mutex
	owners map[Owner]*holding // guarded by mu
	ranges int                // guarded by mu
	closed bool               // guarded by mu
}

type holding struct {
	fd      host.FD
	flocked p9.LockType               // of the flock on fd
	ranges  map[record.Range]struct{} // as they were asked for, only to count them
	users   map[any]struct{}          // the fids that it was locked through
	unlock  func()                    // tells the Visit
}

var (
	kernelType = map[p9.LockType]int16{p9.ReadLock: unix.F_RDLCK, p9.WriteLock: unix.F_WRLCK, p9.Unlock: unix.F_UNLCK}
	flockType  = map[p9.LockType]int{p9.ReadLock: unix.LOCK_SH, p9.WriteLock: unix.LOCK_EX, p9.Unlock: unix.LOCK_UN}
)

// A Request takes, tests or releases a lock.
type Request struct {
	Owner
	record.LockSpec
	File     host.FD
	ReadOnly bool // the client may not write, so it gets no write locks on ranges
	Test     bool
	User     any   // the lock goes when Release has been called for all its users
	Visit    Visit // or nil
}

// A Visit hears when an owner begins to hold locks on a file, and when it has none left.
type Visit interface {
	Lock(ino uint64) (unlock func())
}

// whole reports whether r may be a flock, which plain 9P sends as a lock on all bytes.
func (r *Request) whole() bool { return r.Kind == record.LockBoth && r.Start == 0 && r.Len == 0 }

// Do carries out r. If another's lock is in the way, it returns that.
func (s *Set) Do(r Request) (*record.LockSpec, error) {
	if _, ok := kernelType[r.Type]; !ok || r.Start < 0 || r.Len < 0 {
		return nil, unix.EINVAL
	}
	if r.Len > math.MaxInt64-r.Start {
		r.Len = 0
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	h, err := s.holding(r)
	if h == nil {
		return nil, err
	}
	blocker, err := h.do(r)
	if blocker == nil && err == nil && !r.Test {
		s.ranges -= len(h.ranges)
		h.note(r)
		s.ranges += len(h.ranges)
	}
	if len(h.ranges) == 0 {
		s.drop(r.Owner)
	}
	return blocker, err
}

func (s *Set) holding(r Request) (*holding, error) {
	h := s.owners[r.Owner]
	switch {
	case r.Type == p9.Unlock:
		return h, nil
	case s.closed:
		return nil, unix.ENOLCK
	case s.ranges >= MaxRanges || h == nil && len(s.owners) >= MaxOwners:
		return nil, &record.Error{Errno: linux.ENOLCK, Text: fmt.Sprintf("a client may hold %d locks for %d owners", MaxRanges, MaxOwners)}
	case h != nil:
		return h, nil
	}
	fd, err := describe(r)
	if err != nil {
		return nil, err
	}
	if s.owners == nil {
		s.owners = map[Owner]*holding{}
	}
	h = &holding{fd: fd, flocked: p9.Unlock, ranges: map[record.Range]struct{}{}, users: map[any]struct{}{}}
	if r.Visit != nil {
		h.unlock = r.Visit.Lock(r.Ino)
	}
	s.owners[r.Owner] = h
	return h, nil
}

// describe opens the file anew, since the kernel tells owners apart by their open files.
func describe(r Request) (host.FD, error) {
	// A write lock on a range needs a descriptor that is open for writing,
	// and an owner who holds a read lock may ask for one later.
	if r.Kind != record.LockFile && !r.ReadOnly && !r.Test {
		if fd, err := r.File.Open(unix.O_RDWR); err == nil {
			return fd, nil
		}
		if r.File.Writable() { // the mode has changed since, or never allowed it
			return r.File.Dup()
		}
	}
	fd, err := r.File.Open(unix.O_RDONLY)
	if errors.Is(err, unix.EACCES) {
		return r.File.Dup()
	}
	return fd, err
}

func (h *holding) do(r Request) (*record.LockSpec, error) {
	if r.Kind == record.LockFile {
		if r.Test {
			return nil, unix.EINVAL
		}
		return h.flock(r.Type)
	}
	whole, before := r.whole(), h.flocked
	if r.Type != p9.Unlock && (r.Test || whole) {
		if blocker, err := h.test(r.LockSpec); r.Test || blocker != nil || err != nil {
			return blocker, err
		}
	}
	if whole || r.Kind == record.LockBoth && r.Type == p9.Unlock {
		if blocker, err := h.flock(r.Type); blocker != nil || err != nil {
			return blocker, err
		}
	}
	err := unix.FcntlFlock(uintptr(h.fd), unix.F_OFD_SETLK, &unix.Flock_t{Type: kernelType[r.Type], Start: r.Start, Len: r.Len})
	switch {
	case errors.Is(err, unix.EAGAIN) || errors.Is(err, unix.EACCES):
		if whole { // another has come between the test and this
			_, _ = h.flock(before)
		}
		return &record.LockSpec{Type: p9.WriteLock, Start: r.Start, Len: r.Len}, nil
	case errors.Is(err, unix.EBADF) && whole: // as flock of a file that can only be read
		return nil, nil
	}
	return nil, err
}

func (h *holding) test(l record.LockSpec) (*record.LockSpec, error) {
	fl := unix.Flock_t{Type: kernelType[l.Type], Start: l.Start, Len: l.Len}
	if err := unix.FcntlFlock(uintptr(h.fd), unix.F_OFD_GETLK, &fl); err != nil || fl.Type == unix.F_UNLCK {
		return nil, err
	}
	blocker := &record.LockSpec{Type: p9.WriteLock, Start: fl.Start, Len: fl.Len}
	if fl.Type == unix.F_RDLCK {
		blocker.Type = p9.ReadLock
	}
	return blocker, nil
}

func (h *holding) flock(t p9.LockType) (*record.LockSpec, error) {
	err := unix.Flock(int(h.fd), flockType[t]|unix.LOCK_NB)
	if errors.Is(err, unix.EWOULDBLOCK) {
		_ = unix.Flock(int(h.fd), flockType[h.flocked]|unix.LOCK_NB) // a failed upgrade has let go of it
		return &record.LockSpec{Type: p9.WriteLock}, nil
	} else if err == nil {
		h.flocked = t
	}
	return nil, err
}

func (h *holding) note(r Request) {
	span := record.Range{Off: r.Start, Len: r.Len}
	if r.Len == 0 {
		span.Len = math.MaxInt64 - r.Start
	}
	if r.Type != p9.Unlock {
		h.ranges[span], h.users[r.User] = struct{}{}, struct{}{}
		return
	}
	left := map[record.Range]struct{}{}
	for held := range h.ranges {
		if held.Off < span.End() && span.Off < held.End() {
			delete(h.ranges, held)
			if held.Off < span.Off {
				left[record.Range{Off: held.Off, Len: span.Off - held.Off}] = struct{}{}
			}
			if held.End() > span.End() {
				left[record.Range{Off: span.End(), Len: held.End() - span.End()}] = struct{}{}
			}
		}
	}
	maps.Copy(h.ranges, left)
}

func (s *Set) drop(o Owner) {
	h := s.owners[o]
	// Closing is not enough: a fid may share the open file, and so may a child between fork and exec.
	if len(h.ranges) > 0 {
		_, _ = h.flock(p9.Unlock)
		_ = unix.FcntlFlock(uintptr(h.fd), unix.F_OFD_SETLK, &unix.Flock_t{Type: unix.F_UNLCK})
	}
	h.fd.Close()
	if h.unlock != nil {
		h.unlock()
	}
	s.ranges -= len(h.ranges)
	delete(s.owners, o)
}

// Release frees the locks that were taken only through user.
func (s *Set) Release(user any) {
	s.mu.Lock()
	defer s.mu.Unlock()
	for o, h := range s.owners {
		delete(h.users, user)
		if len(h.users) == 0 {
			s.drop(o)
		}
	}
}

// Close frees all locks, and refuses new ones.
func (s *Set) Close() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.closed = true
	for o := range s.owners {
		s.drop(o)
	}
}

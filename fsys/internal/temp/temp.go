//go:build linux

// Package temp keeps the files that clients fill before a commit. They outlive
// connections and restarts, so that an interrupted upload can go on.
package temp

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hugelgupf/p9/linux"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/fsys/internal/state"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	maxFiles  = 1 << 16
	abandoned = 10 * time.Minute // an idle file makes room after this long
)

// Expiry is how long an idle file is kept.
const Expiry = 24 * time.Hour

// A Name names a temporary file.
type Name string

// NameOf derives a name from whatever makes the file distinct.
func NameOf(parts ...string) Name {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q", parts))
	return Name(hex.EncodeToString(sum[:16]))
}

// A Store is a folder of temporary files, bounded in space.
type Store struct {
	part  state.Part
	limit int64

	mu    sync.Mutex
	files map[Name]*entry  // guarded by mu
	total usage            // with the bytes that are being added; guarded by mu
	byKey map[string]usage // likewise; guarded by mu

	growing atomic.Int64 // bytes that are being added
}

type entry struct {
	sealed sync.RWMutex // held for writing by a commit, and while the file moves

	overflowed atomic.Bool // set with sealed held for writing

	// Guarded by Store.mu.
	key   string // of the client that last used it; empty if that had none, or is not known
	space int64
	used  time.Time
	users int
}

func (e *entry) usage() usage { return usage{space: e.space, files: 1} }

// Open takes stock of a folder.
func Open(part state.Part, limit int64) (*Store, error) {
	s := &Store{part: part, limit: limit, files: map[Name]*entry{}, byKey: map[string]usage{}}
	names, err := part.Names()
	for name, overflowed := range names {
		var st unix.Stat_t
		fd, _ := part.Open(name, unix.O_PATH) // None on failure
		if unix.Fstat(int(fd), &st) == nil {
			e := &entry{space: st.Blocks * 512, used: time.Unix(st.Mtim.Unix())}
			e.overflowed.Store(overflowed)
			s.files[Name(name)] = e
			s.charge("", e.usage())
		}
		fd.Close()
	}
	return s, err
}

// Space returns the bytes that the files take.
func (s *Store) Space() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.total.space
}

// Expire removes the files that nobody has come back for.
func (s *Store) Expire() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.expire(Expiry, "")
}

func (s *Store) expire(age time.Duration, kept Name) {
	for name, e := range s.files {
		if name != kept && e.users == 0 && time.Since(e.used) > age {
			s.remove(name)
		}
	}
}

// Remove discards a file, if it exists.
func (s *Store) Remove(name Name) {
	s.mu.Lock()
	if s.files[name] == nil {
		s.mu.Unlock()
		return
	}
	fd, _ := s.part.Open(string(name), unix.O_PATH) // so that freeing its blocks waits for the unlock
	s.remove(name)
	s.mu.Unlock()
	fd.CloseSoon()
}

func (s *Store) remove(name Name) {
	if e := s.files[name]; e != nil {
		_ = s.part.Remove(string(name)) // if it stays, the next start finds it
		s.charge(e.key, e.usage().negated())
		delete(s.files, name)
	}
}

// Write calls f with the file, made if need be, to add up to grow bytes to it.
// If the disk is full, it may move the file to another and call f again.
// The file counts against the client's key, unless that is empty.
func (s *Store) Write(name Name, key string, grow int64, f func(host.FD) error) error {
	e, size, err := s.admit(name, key, grow)
	if err != nil {
		return err
	}
	defer s.leave(name, e, key, grow)
	growing := s.growing.Add(grow)
	defer s.growing.Add(-grow)
	if grow > 0 && !e.overflowed.Load() && s.part.Overflow.Wanted(size+growing, growing) {
		_ = s.overflow(name, e) // or else it takes what room there is
	}
	wasHere := !e.overflowed.Load()
	err = s.use(name, e, e.sealed.RLocker(), f)
	if state.IsFull(err) && wasHere && s.part.Overflow.Usable() && s.overflow(name, e) == nil {
		return s.use(name, e, e.sealed.RLocker(), f)
	}
	return err
}

// Seal calls f with the file, which nobody writes meanwhile.
func (s *Store) Seal(name Name, key string, f func(host.FD) error) error {
	e, _, err := s.admit(name, key, 0)
	if err != nil {
		return err
	}
	defer s.leave(name, e, key, 0)
	return s.use(name, e, &e.sealed, f)
}

// overflow moves a file to the export's disk.
func (s *Store) overflow(name Name, e *entry) error {
	e.sealed.Lock()
	defer e.sealed.Unlock()
	if e.overflowed.Load() {
		return nil
	}
	err := s.part.Move(string(name))
	e.overflowed.Store(err == nil)
	return err
}

// use calls f with the file while it holds lock, which is a side of e.sealed.
func (s *Store) use(name Name, e *entry, lock sync.Locker, f func(host.FD) error) error {
	lock.Lock()
	defer lock.Unlock()
	flags := unix.O_RDWR
	if !e.overflowed.Load() {
		flags |= unix.O_CREAT
	}
	fd, err := s.part.Open(string(name), flags)
	if errors.Is(err, unix.ENOENT) && e.overflowed.Load() { // someone has cleaned the export, so the upload starts again
		s.Remove(name)
		return &record.Error{Errno: linux.EBADMSG, Text: "the uploaded bytes have been deleted on the server"}
	} else if err != nil {
		return err
	}
	defer fd.Close()
	err = f(fd)
	_, space, _ := fd.Usage()
	s.mu.Lock()
	defer s.mu.Unlock()
	if s.files[name] == e {
		s.charge(e.key, usage{space: space - e.space})
		e.space = space
	}
	return err
}

// leave ends what admit began.
func (s *Store) leave(name Name, e *entry, key string, grow int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	e.users--
	e.used = time.Now()
	s.charge(key, usage{space: -grow})
	if s.files[name] == nil { // it was dropped meanwhile, and may have been made again
		_ = s.part.Remove(string(name))
	}
}

// admit counts a user of the file, and returns the space that it takes.
func (s *Store) admit(name Name, key string, grow int64) (*entry, int64, error) {
	d := s.newDemand(key, grow)
	s.mu.Lock()
	defer s.mu.Unlock()
	e := s.files[name]
	if e == nil {
		d.more.files = 1
	} else if e.key != key { // it is from before a restart
		s.charge(e.key, e.usage().negated())
		e.key = key
		s.charge(e.key, e.usage())
	}
	if s.refusal(d, s.total, s.byKey[key]) != nil {
		// A demand that fails anyway must not cost others their uploads.
		if err := s.refusalOnceCleared(d, name); err != nil {
			return nil, 0, err
		}
		s.expire(abandoned, name)
	}
	if e == nil {
		e = &entry{key: key}
		s.files[name] = e
	}
	e.users++
	s.charge(key, d.more)
	return e, e.space, nil
}

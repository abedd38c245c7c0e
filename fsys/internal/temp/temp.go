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
	files map[Name]*entry // guarded by mu
	space int64           // guarded by mu

	growing atomic.Int64 // bytes that are being added
}

type entry struct {
	sealed sync.RWMutex // held for writing by a commit, and while the file moves

	overflowed atomic.Bool // set with sealed held for writing

	// Guarded by Store.mu.
	space int64
	used  time.Time
	users int
}

// Open takes stock of a folder.
func Open(part state.Part, limit int64) (*Store, error) {
	s := &Store{part: part, limit: limit, files: map[Name]*entry{}}
	names, err := part.Names()
	for name, overflowed := range names {
		var st unix.Stat_t
		fd, _ := part.Open(name, unix.O_PATH) // None on failure
		if unix.Fstat(int(fd), &st) == nil {
			e := &entry{space: st.Blocks * 512, used: time.Unix(st.Mtim.Unix())}
			e.overflowed.Store(overflowed)
			s.files[Name(name)] = e
			s.space += e.space
		}
		fd.Close()
	}
	return s, err
}

// Space returns the bytes that the files take.
func (s *Store) Space() int64 {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.space
}

// Expire removes the files that nobody has come back for.
func (s *Store) Expire() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.expire(Expiry)
}

func (s *Store) expire(age time.Duration) {
	for name, e := range s.files {
		if e.users == 0 && time.Since(e.used) > age {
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
		s.space -= e.space
		delete(s.files, name)
	}
}

// Write calls f with the file, made if need be, to add up to grow bytes to it.
// If the disk is full, it may move the file to another and call f again.
func (s *Store) Write(name Name, grow int64, f func(host.FD) error) error {
	e, size, err := s.admit(name, grow)
	if err != nil {
		return err
	}
	defer s.leave(name, e, grow)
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
func (s *Store) Seal(name Name, f func(host.FD) error) error {
	e, _, err := s.admit(name, 0)
	if err != nil {
		return err
	}
	defer s.leave(name, e, 0)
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
		s.space += space - e.space
		e.space = space
	}
	return err
}

// leave ends what admit began.
func (s *Store) leave(name Name, e *entry, grow int64) {
	s.mu.Lock()
	defer s.mu.Unlock()
	e.users--
	e.used = time.Now()
	s.space -= grow
	if s.files[name] == nil { // it was dropped meanwhile, and may have been made again
		_ = s.part.Remove(string(name))
	}
}

// admit counts a user of the file, and returns the space that it takes.
func (s *Store) admit(name Name, grow int64) (*entry, int64, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	full := func() bool {
		return grow > 0 && s.space+grow > s.limit || len(s.files) >= maxFiles && s.files[name] == nil
	}
	if full() {
		s.expire(abandoned)
	}
	if full() {
		return nil, 0, s.errFull()
	}
	e := s.files[name]
	if e == nil {
		e = &entry{}
		s.files[name] = e
	}
	e.users++
	s.space += grow
	return e, e.space, nil
}

func (s *Store) errFull() error {
	return &record.Error{Errno: linux.EDQUOT, Text: fmt.Sprintf(
		"the server's space for uploads is full (its limits are %d bytes and %d files); raise its --temp-size", s.limit, maxFiles)}
}

// CheckRoom fails if a file cannot come to hold n bytes, and otherwise returns how many it lacks.
func (s *Store) CheckRoom(name Name, n int64) (lacking int64, err error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	taken := s.space
	lacking = n
	for other, e := range s.files {
		if other == name {
			lacking = max(0, n-e.space)
		} else if e.users == 0 && time.Since(e.used) > abandoned {
			taken -= e.space
		}
	}
	if n > s.limit || lacking > 0 && taken+lacking > s.limit {
		return 0, s.errFull()
	}
	return lacking, nil
}

//go:build linux

// Package temp keeps the files that clients fill before a commit. They outlive
// connections and restarts, so that an interrupted upload can go on.
package temp

import (
	"crypto/sha256"
	"encoding/hex"
	"fmt"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/hugelgupf/p9/linux"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	maxFiles  = 1 << 16
	abandoned = 10 * time.Minute // an idle file makes room after this long
	expiry    = 24 * time.Hour   // and goes anyway after this long
)

// A Name names a temporary file.
type Name string

// NameOf derives a name from whatever makes the file distinct.
func NameOf(parts ...string) Name {
	sum := sha256.Sum256(fmt.Appendf(nil, "%q", parts))
	return Name(hex.EncodeToString(sum[:16]))
}

// A Store is a folder of temporary files, bounded in space.
type Store struct {
	dir   string
	limit int64

	mu    sync.Mutex
	files map[Name]*entry // guarded by mu
	space int64           // guarded by mu
}

type entry struct {
	sealed sync.RWMutex // held for writing by a commit

	// Guarded by Store.mu.
	space int64
	used  time.Time
	users int
}

// Open takes stock of dir.
func Open(dir string, limit int64) (*Store, error) {
	s := &Store{dir: dir, limit: limit, files: map[Name]*entry{}}
	names, err := os.ReadDir(dir)
	for _, e := range names {
		var st unix.Stat_t
		if unix.Stat(filepath.Join(dir, e.Name()), &st) == nil {
			s.files[Name(e.Name())] = &entry{space: st.Blocks * 512, used: time.Unix(st.Mtim.Unix())}
			s.space += st.Blocks * 512
		}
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
	s.expire(expiry)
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
	fd, _ := host.OpenPath(s.path(name), unix.O_PATH) // so that freeing its blocks waits for the unlock
	s.remove(name)
	s.mu.Unlock()
	fd.CloseSoon()
}

func (s *Store) remove(name Name) {
	if e := s.files[name]; e != nil {
		_ = os.Remove(s.path(name)) // if it stays, the next start finds it
		s.space -= e.space
		delete(s.files, name)
	}
}

func (s *Store) path(name Name) string { return filepath.Join(s.dir, string(name)) }

// Write calls f with the file, made if need be, to add up to grow bytes to it.
func (s *Store) Write(name Name, grow int64, f func(host.FD) error) error {
	return s.use(name, grow, func(e *entry, fd host.FD) error {
		e.sealed.RLock()
		defer e.sealed.RUnlock()
		return f(fd)
	})
}

// Seal calls f with the file, which nobody writes meanwhile.
func (s *Store) Seal(name Name, f func(host.FD) error) error {
	return s.use(name, 0, func(e *entry, fd host.FD) error {
		e.sealed.Lock()
		defer e.sealed.Unlock()
		return f(fd)
	})
}

func (s *Store) use(name Name, grow int64, f func(*entry, host.FD) error) error {
	e, err := s.admit(name, grow)
	if err != nil {
		return err
	}
	fd, err := host.OpenPath(s.path(name), unix.O_RDWR|unix.O_CREAT)
	if err == nil {
		defer fd.Close()
		err = f(e, fd)
	}
	_, space, _ := fd.Usage()
	s.mu.Lock()
	defer s.mu.Unlock()
	e.users, e.used, s.space = e.users-1, time.Now(), s.space-grow
	if s.files[name] == e {
		s.space, e.space = s.space+space-e.space, space
	}
	return err
}

func (s *Store) admit(name Name, grow int64) (*entry, error) {
	s.mu.Lock()
	defer s.mu.Unlock()
	full := func() bool {
		return grow > 0 && s.space+grow > s.limit || len(s.files) >= maxFiles && s.files[name] == nil
	}
	if full() {
		s.expire(abandoned)
	}
	if full() {
		return nil, s.errFull()
	}
	e := s.files[name]
	if e == nil {
		e = &entry{}
		s.files[name] = e
	}
	e.users++
	s.space += grow
	return e, nil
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

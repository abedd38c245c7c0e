package chunkdb

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"time"

	"github.com/lbfs9p/lbfs/internal/hintdb"
)

// retryAfter is how long the index rests after a failure that is not damage,
// and the least time between two attempts to mend it.
const retryAfter = 5 * time.Second

// An Index remembers which files held which chunks. It is only a hint: what it
// says is checked against the files, failures are logged rather than returned,
// and a damaged database is replaced by an empty one.
//
// It is safe for concurrent use. A write is visible once its method returns,
// and may be lost in a crash.
type Index struct {
	dir string
	log *slog.Logger

	life    context.Context // ends with Close
	end     context.CancelFunc
	loading sync.WaitGroup
	pass    chan struct{} // held during a pass over all entries

	mu      sync.RWMutex // held for reading while store is in use, but never around a caller's function
	store   *store       // nil when closed or resting; guarded by mu
	retryAt time.Time    // the end of the rest; guarded by mu
}

// OpenIndex opens or creates the index in dir, which one Index may use at a
// time. While its disk cannot be written, it acts as if it were empty. A nil
// log discards the messages.
func OpenIndex(dir string, log *slog.Logger) (*Index, error) {
	if log == nil {
		log = slog.New(slog.DiscardHandler)
	}
	ix := &Index{dir: dir, log: log.With("index", dir), pass: make(chan struct{}, 1)}
	ix.life, ix.end = context.WithCancel(context.Background())
	ix.mu.Lock()
	defer ix.mu.Unlock()
	err := ix.open(nil)
	if errors.Is(err, hintdb.ErrLocked) {
		ix.end()
		return nil, fmt.Errorf("opening the chunk index %s: %w", dir, err)
	}
	if err != nil {
		ix.rest(err)
	}
	return ix, nil
}

// Close releases the index. From then on it acts as if it were empty.
func (ix *Index) Close() error {
	ix.end()
	defer ix.loading.Wait()
	ix.mu.Lock()
	defer ix.mu.Unlock()
	s := ix.store
	ix.store = nil
	if s == nil {
		return nil
	}
	if err := s.db.Close(); err != nil {
		ix.log.Warn("closing the chunk index", "err", err)
		if !damaged(err) {
			return fmt.Errorf("closing the chunk index %s: %w", ix.dir, err)
		}
	}
	return nil
}

// open sets ix.store, to an empty one if damage is given or met. The caller
// holds mu.
func (ix *Index) open(damage error) error {
	var s *store
	err := damage
	if err == nil {
		s, err = openStore(ix.dir, hintdb.ReadWrite)
	}
	if damaged(err) {
		ix.log.Warn("rebuilding the chunk index", "err", err)
		s, err = openStore(ix.dir, hintdb.Wipe)
	}
	if err != nil {
		return err
	}
	ix.store = s
	if s.known.Load() == nil {
		ix.loading.Go(func() { ix.loadFilter(s) })
	}
	return nil
}

// current returns the store to use, or nil if there is none for now.
func (ix *Index) current() *store {
	ix.mu.RLock()
	s, retryAt := ix.store, ix.retryAt
	ix.mu.RUnlock()
	if s != nil || time.Now().Before(retryAt) {
		return s
	}
	ix.mu.Lock()
	defer ix.mu.Unlock()
	if ix.store == nil && ix.life.Err() == nil && ix.retryAt.Equal(retryAt) {
		if err := ix.open(nil); err != nil {
			ix.rest(err)
		}
	}
	return ix.store
}

// use runs op if s is still the current store, and reports whether it
// succeeded. If op fails, s is replaced.
func (ix *Index) use(s *store, op func() error) bool {
	ran, err := ix.try(s, op)
	if err != nil {
		ix.replace(s, err)
	}
	return ran && err == nil
}

func (ix *Index) try(s *store, op func() error) (ran bool, err error) {
	ix.mu.RLock()
	defer ix.mu.RUnlock()
	if s == nil || s != ix.store {
		return false, nil
	}
	defer hintdb.PanicAsDamage(&err)
	return true, op()
}

// replace closes s after any failure, since LevelDB's write errors are sticky.
func (ix *Index) replace(s *store, cause error) {
	ix.mu.Lock()
	defer ix.mu.Unlock()
	if ix.store != s || ix.life.Err() != nil {
		return
	}
	ix.store = nil
	_ = s.db.Close() // cause says more
	if damaged(cause) {
		cause = ix.open(cause)
	}
	if cause != nil {
		ix.rest(cause)
	}
}

// rest leaves the index without a store for a while. The caller holds mu.
func (ix *Index) rest(cause error) {
	ix.log.Warn("the chunk index is out of use", "err", cause, "retry", retryAfter)
	ix.retryAt = time.Now().Add(retryAfter)
}

//go:build linux

// Package store is the cache folder, but for its log of changes: this client's
// identity, and copies of the server's files, which may be dropped at any time.
//
// Each block of a copy has a checksum that is tested whenever it is read. So
// copies are never synced, and whatever a crash or a bad disk does to them is
// found and fetched again.
package store

import (
	"container/list"
	"errors"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/chunkdb"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	maxBlobs = 1 << 18 // each costs some memory
	maxSize  = 1 << 61 // of a file, as in records
)

// ErrBusy means that another process has the cache folder.
var ErrBusy = errors.New("another lbfs mount or proxy is using it; give this one its own with --cache")

// A Store is an open cache folder.
type Store struct {
	Identity *Identity

	limit   int64
	log     *slog.Logger
	folder  folder
	db      *database
	aliases aliases
	index   *chunkdb.Index
	stop    func()
	serial  atomic.Uint64 // the last number given to a blob

	used, unsent atomic.Int64 // bytes in blobs, and in drafts
	listed       atomic.Int64 // bytes of listings

	isDetached atomic.Pointer[func() bool] // see KeepForOffline
	saving     sync.Mutex                  // held by save; taken before Blob.mu
	noting     sync.Mutex                  // held while a note is written

	mu      sync.Mutex // guards the rest; taken after Blob.mu
	pins    []string
	blobs   map[uint64]*Blob
	byStamp map[record.Stamp]*Blob
	byPath  map[string]*Blob // the latest at each path
	byID    map[record.ID]*Blob
	lru     list.List // of *Blob, the least recently used first
	unsaved map[*Blob]struct{}
	dropped []uint64 // and still in the database
	savedIn uint64   // the opening of the database that has every blob but those above
}

// Open opens or makes the cache in dir, to hold about limit bytes. It fails if
// the folder is not for this process to use, but not for the state that the
// folder or its disk is in.
func Open(dir string, limit int64, log *slog.Logger) (*Store, error) {
	s := &Store{
		folder: folder{dir: dir}, limit: limit, log: log, stop: func() {},
		blobs: map[uint64]*Blob{}, byStamp: map[record.Stamp]*Blob{}, byPath: map[string]*Blob{}, byID: map[record.ID]*Blob{},
		unsaved: map[*Blob]struct{}{},
	}
	if err := s.open(); err != nil {
		s.release()
		return nil, fmt.Errorf("cache folder %s: %w", dir, err)
	}
	return s, nil
}

func (s *Store) path(elem ...string) string { return s.folder.path(elem...) }

func (s *Store) open() (err error) {
	if err := s.folder.claim(); err != nil {
		return err
	}
	if err := s.folder.arrange(); err != nil {
		s.log.Warn("the cache folder cannot be written for now", "err", err)
	}
	s.Identity = openIdentity(s.path("identity"), s.folder.holdsChanges())
	s.db = openDatabase(s.path("meta"), s.log)
	if s.index, err = chunkdb.OpenIndex(s.path("index"), s.log); err != nil {
		return err
	}
	s.load()
	s.loadPins()
	s.makeRoom()
	s.stop = s.keepSaving()
	return nil
}

// mend puts back what has been removed from the folder, or could not be made.
// It must not be called under Store.mu.
func (s *Store) mend() error {
	if err := s.folder.reclaim(); err != nil {
		return err
	}
	err := s.folder.arrange()
	s.db.checkPresent()
	return errors.Join(err, s.Identity.restore())
}

// Close saves what is known, and unlocks the folder.
func (s *Store) Close() {
	s.stop()
	s.save()
	s.release()
}

// release ignores errors: all that it closes can be rebuilt.
func (s *Store) release() {
	if s.db != nil {
		s.db.close()
	}
	if s.index != nil {
		_ = s.index.Close()
	}
	s.folder.release()
}

// Charge implements draft.Disk.
func (s *Store) Charge(bytes int64) {
	s.unsent.Add(bytes)
	if bytes > 0 && s.used.Load()+s.unsent.Load() > s.room() {
		s.makeRoom()
	}
}

// Usage returns the bytes of copies and of unsent changes, and the limit on their sum.
func (s *Store) Usage() (copies, unsent, limit int64) { return s.used.Load(), s.unsent.Load(), s.limit }

// Get returns the copy of a version, which is empty if the cache had none.
// The caller must release it.
func (s *Store) Get(a *record.Attr, path string) *Blob {
	s.mu.Lock()
	defer s.mu.Unlock()
	b := s.byStamp[a.Stamp()]
	if b == nil {
		b = &Blob{s: s, n: s.serial.Add(1), meta: meta{ID: a.ID, Size: a.Size}}
		for _, old := range []*Blob{s.byPath[path], s.byID[a.ID]} {
			if old != nil {
				b.Prev = old.ancestry()
			}
		}
		s.enter(b)
	}
	s.name(b, a.Stamp(), path)
	s.lru.MoveToBack(b.place)
	b.refs++
	return b
}

// Has reports whether all of a version is in the cache.
func (s *Store) Has(a *record.Attr) bool {
	s.mu.Lock()
	b := s.byStamp[a.Stamp()]
	s.mu.Unlock()
	return a.Size == 0 || b != nil && b.Complete()
}

// Seen reports whether any of a version has been read or written.
func (s *Store) Seen(stamp record.Stamp) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	return s.byStamp[stamp] != nil
}

func (s *Store) enter(b *Blob) {
	s.blobs[b.n], b.place = b, s.lru.PushBack(b)
}

// name says which version b is of.
func (s *Store) name(b *Blob, stamp record.Stamp, path string) {
	s.unname(b)
	b.Stamp, b.Path = stamp, path
	if stamp != 0 {
		s.byStamp[stamp] = b
	}
	s.byPath[path], s.byID[b.ID], s.unsaved[b] = b, b, struct{}{}
}

func (s *Store) unname(b *Blob) {
	if s.byStamp[b.Stamp] == b {
		delete(s.byStamp, b.Stamp)
	}
	if s.byPath[b.Path] == b {
		delete(s.byPath, b.Path)
	}
	if s.byID[b.ID] == b {
		delete(s.byID, b.ID)
	}
}

// Carry notes that a file has a new stamp and path, but the same contents.
func (s *Store) Carry(before, after record.Stamp, path string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if b := s.byStamp[before]; b != nil {
		s.name(b, after, path)
	}
}

// Distrust notes that a file was written without getting a new stamp. Its copy
// stays, as something like it.
func (s *Store) Distrust(stamp record.Stamp) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if b := s.byStamp[stamp]; b != nil {
		s.name(b, 0, b.Path)
	}
}

// makeRoom drops copies until the cache is within its limit: those that are not
// in use, least recently used first, and then the oldest parts of those that are.
func (s *Store) makeRoom() { s.shrink(s.room()) }

// room leaves some of the limit for the index.
func (s *Store) room() int64 { return s.limit - s.limit/50 }

func (s *Store) shrink(limit int64) {
	over := func() bool { return s.used.Load()+s.unsent.Load() > limit }
	if !s.mayDropCopies() {
		return
	}
	var inUse []*Blob
	s.mu.Lock()
	for e, left := s.lru.Front(), s.lru.Len(); e != nil && left > 0 && (over() || len(s.blobs) > maxBlobs); left-- {
		b := e.Value.(*Blob)
		e = e.Next()
		switch {
		case s.isPinned(b):
			s.lru.MoveToBack(b.place) // out of the next one's way
		case b.refs == 0:
			s.drop(b)
		case b.space.Load() > 0:
			b.refs++
			inUse = append(inUse, b)
		}
	}
	s.mu.Unlock()
	for _, b := range inUse {
		for over() && b.trim() {
		}
		b.Release()
	}
}

// drop removes a blob that nobody is using. What fails to go is swept up at the next start.
func (s *Store) drop(b *Blob) {
	s.unname(b)
	s.lru.Remove(b.place)
	delete(s.blobs, b.n)
	delete(s.unsaved, b)
	s.dropped = append(s.dropped, b.n)
	s.used.Add(-b.space.Load())
	_ = s.folder.removeBlob(b.n)
	s.index.Drop(b.n)
}

// WithSpace runs f. If the disk is full, it drops the copies and runs f again;
// if part of the folder has gone, it puts that back and runs f again.
func (s *Store) WithSpace(f func() error) error {
	err := f()
	if errors.Is(err, unix.ENOENT) && s.mend() == nil {
		err = f()
	}
	if isFull(err) && s.used.Load() > 0 {
		s.shrink(0)
		return f()
	}
	return err
}

func isFull(err error) bool { return errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) }

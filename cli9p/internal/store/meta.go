//go:build linux

package store

import (
	"cmp"
	"context"
	"encoding/binary"
	"fmt"
	"os"
	"slices"
	"strconv"
	"sync"
	"time"

	"github.com/syndtr/goleveldb/leveldb"

	"github.com/lbfs9p/lbfs/chunkdb"
	"github.com/lbfs9p/lbfs/internal/hintdb"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// Keys in the database are one of these and a big-endian number.
const (
	blobKey    = 'b' // a blob's number: a blobHead, its path, and the offset and sum of each block that is present
	listingKey = 'l' // a folder's QID path: a page of its entries as on the wire; and with a byte 1 after it, the rest (see listing.go)
	aliasKey   = 'a' // a file's inode number, and then its generation: an Alias
	lastInoKey = 'i' // zero: the highest Alias.Ino
)

func key(kind byte, n uint64) []byte { return binary.BigEndian.AppendUint64([]byte{kind}, n) }

// meta says what a blob is a copy of.
type meta struct {
	ID    record.ID
	Stamp record.Stamp // zero if it is no longer known to be of any version
	Path  string
	Size  int64
	Prev  [2]uint64 // the numbers of earlier versions' blobs
}

type blobHead struct {
	ID      record.ID
	Stamp   record.Stamp
	Size    int64
	Prev    [2]uint64
	Used    int64 // Unix nanoseconds
	PathLen uint32
}

// load reads the list of copies. If it cannot, they are dropped.
func (s *Store) load() {
	var all []*Blob
	used := map[*Blob]int64{}
	whole := s.db.each(blobKey, func(k, v []byte) error {
		b := &Blob{s: s}
		used[b] = b.decode(v)
		if len(k) != 9 || used[b] == 0 {
			return fmt.Errorf("%w: a copy's record", hintdb.ErrDamaged)
		}
		b.n = binary.BigEndian.Uint64(k[1:])
		all = append(all, b)
		return nil
	})
	if whole {
		slices.SortFunc(all, func(a, b *Blob) int { return cmp.Compare(used[a], used[b]) })
		for _, b := range all {
			s.enter(b)
			s.name(b, b.Stamp, b.Path)
		}
		clear(s.unsaved)
		s.savedIn = s.db.opening()
	}
	s.db.each(listingKey, func(_, v []byte) error {
		s.listed.Add(int64(len(v)))
		return nil
	})
	s.loadLastAliasIno()
	s.sweep()
}

// decode returns when the blob was last used, or zero if v is malformed.
func (b *Blob) decode(v []byte) int64 {
	var h blobHead
	n, err := binary.Decode(v, binary.LittleEndian, &h)
	if v = v[n:]; err != nil || h.Size < 0 || h.Size > maxSize || int64(h.PathLen) > int64(len(v)) || (len(v)-int(h.PathLen))%16 != 0 {
		return 0
	}
	b.meta = meta{h.ID, h.Stamp, string(v[:h.PathLen]), h.Size, h.Prev}
	for v = v[h.PathLen:]; len(v) > 0; v = v[16:] {
		off := int64(binary.LittleEndian.Uint64(v))
		if off < 0 || off >= b.Size || off%BlockSize != 0 {
			return 0
		}
		k := record.Range{Off: off, Len: min(BlockSize, b.Size-off)}
		b.set(k, sum(binary.LittleEndian.Uint64(v[8:])))
		b.filled = record.Extend(b.filled, k)
	}
	return h.Used
}

// sweep removes the files that the database does not know, and finds the highest number in use.
func (s *Store) sweep() {
	entries, _ := os.ReadDir(s.path("blobs")) // what stays behind only takes space
	for _, e := range entries {
		if n, _ := strconv.ParseUint(e.Name(), 10, 64); s.blobs[n] == nil {
			_ = os.RemoveAll(s.path("blobs", e.Name())) // it is never read
		}
	}
	s.used.Store(0)
	for n, b := range s.blobs {
		s.used.Add(b.space.Load())
		s.serial.Store(max(n, s.serial.Load()))
	}
	s.index.Files(func(f chunkdb.File) bool {
		if s.blobs[f.ID] == nil {
			s.index.Drop(f.ID)
		}
		return true
	})
}

// keepSaving writes the list of files now and then. A crash loses only the last few copies.
func (s *Store) keepSaving() (stop func()) {
	var wg sync.WaitGroup
	ctx, cancel := context.WithCancel(context.Background())
	every := func(d time.Duration, f func()) {
		wg.Go(func() {
			for {
				select {
				case <-ctx.Done():
					return
				case <-time.After(d):
					f()
				}
			}
		})
	}
	every(time.Second, s.save)
	every(10*time.Minute, func() { s.index.Sweep(ctx) })
	return func() {
		cancel()
		wg.Wait()
	}
}

// save writes what is only in memory, after opening the database again if it has failed.
func (s *Store) save() {
	s.saving.Lock()
	defer s.saving.Unlock()
	if s.db.retryIsDue() || !s.Identity.isSaved() {
		_ = s.mend() // what is still wrong shows in the writes that follow
	}
	if s.db.retryIsDue() && s.folder.isHeld() {
		s.db.reopen()
	}
	s.saveMeta()
	s.SaveAliases(nil, nil)
}

// markAllUnsaved is for a database that has been opened again, and so may lack
// any write or be empty.
func (s *Store) markAllUnsaved(opening uint64) {
	var stored []uint64
	s.db.each(blobKey, func(k, _ []byte) error {
		if len(k) == 9 {
			stored = append(stored, binary.BigEndian.Uint64(k[1:]))
		}
		return nil
	})
	s.mu.Lock()
	defer s.mu.Unlock()
	s.dropped = stored
	for _, b := range s.blobs {
		s.unsaved[b] = struct{}{}
	}
	s.savedIn = opening
}

// saveMeta writes the records of the blobs that have changed. Its calls must not overlap.
func (s *Store) saveMeta() {
	opening := s.db.opening()
	if opening == 0 {
		s.mu.Lock()
		s.dropped = nil // markAllUnsaved finds them
		s.savedIn = 0
		s.mu.Unlock()
		return
	}
	if opening != s.savedIn {
		s.markAllUnsaved(opening)
	}
	// The recently used are at the end, and are given times in their order.
	var changed []*Blob
	s.mu.Lock()
	for e := s.lru.Back(); e != nil && len(s.unsaved) > 0; e = e.Prev() {
		b := e.Value.(*Blob)
		if _, ok := s.unsaved[b]; ok {
			changed = append(changed, b)
			delete(s.unsaved, b)
		}
	}
	var batch leveldb.Batch
	for _, n := range s.dropped {
		batch.Delete(key(blobKey, n))
	}
	s.dropped = nil
	clear(s.unsaved)
	s.mu.Unlock()
	now := time.Now().UnixNano()
	for i, b := range changed {
		batch.Put(key(blobKey, b.n), b.encode(now-int64(i)))
	}
	s.db.write(&batch) // a record that is out of date has sums that show it
}

func (b *Blob) encode(used int64) []byte {
	b.mu.RLock()
	defer b.mu.RUnlock()
	b.s.mu.Lock()
	m := b.meta
	b.s.mu.Unlock()
	v, _ := binary.Append(nil, binary.LittleEndian, blobHead{m.ID, m.Stamp, m.Size, m.Prev, used, uint32(len(m.Path))})
	v = append(v, m.Path...)
	b.sums.each(0, func(off int64, state sum) {
		v = binary.LittleEndian.AppendUint64(binary.LittleEndian.AppendUint64(v, uint64(off)), uint64(state))
	})
	return v
}

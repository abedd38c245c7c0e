package chunkdb

import (
	"context"
	"slices"
	"time"

	"github.com/cespare/xxhash/v2"
	"github.com/syndtr/goleveldb/leveldb/util"
)

// Sweep deletes the entries of dropped files and returns their number. It
// rests as long as it works, and stops early when ctx ends.
func (ix *Index) Sweep(ctx context.Context) (removed int) {
	s := ix.current()
	if s == nil {
		return 0
	}
	s.mu.Lock()
	newest := s.serial
	s.mu.Unlock()
	var alive []uint64
	whole := ix.records(s, func(r record) bool {
		alive = append(alive, r.serial)
		return ctx.Err() == nil
	})
	if !whole {
		return 0
	}
	slices.Sort(alive)
	dead := func(e entry) bool {
		_, found := slices.BinarySearch(alive, e.serial)
		return !found && e.serial <= newest
	}
	return ix.passOver(ctx, s, dead, true)
}

// loadFilter gives a newly opened store its filter. Until then every Find asks
// the database.
func (ix *Index) loadFilter(s *store) {
	ix.passOver(ix.life, s, func(entry) bool { return false }, false)
}

// passOver visits all entries and records, deletes dead entries, and makes a
// new filter of the rest, so that deleted hashes do not fill it up over time.
func (ix *Index) passOver(ctx context.Context, s *store, dead func(entry) bool, gently bool) (removed int) {
	select {
	case ix.pass <- struct{}{}:
		defer func() { <-ix.pass }()
	case <-ctx.Done():
		return 0
	}
	span := &util.Range{Start: []byte{tagEntry}, Limit: []byte{tagFile + 1}}
	whole := false
	s.startFilter()
	defer func() { s.endFilter(whole) }()
	for ctx.Err() == nil {
		start := time.Now()
		ok := ix.use(s, func() error {
			n, err := s.sweepPage(span, dead)
			removed += n
			return err
		})
		if whole = ok && span.Start == nil; whole || !ok {
			break
		}
		if gently {
			select {
			case <-time.After(time.Since(start)):
			case <-ctx.Done():
			}
		}
	}
	return removed
}

func (s *store) sweepPage(span *util.Range, dead func(entry) bool) (removed int, err error) {
	const limit = 4 * pageSize
	var gone []entry
	kept := make([]uint64, 0, limit)
	err = s.each(span, func(key, value []byte) (bool, error) {
		if key[0] == tagFile {
			kept = append(kept, xxhash.Sum64(key))
			return len(gone)+len(kept) < limit, nil
		}
		e, err := parseEntry(key, value)
		if dead(e) {
			gone = append(gone, e)
		} else {
			kept = append(kept, e.Hash)
		}
		return len(gone)+len(kept) < limit, err
	})
	if err == nil {
		err = s.removeDead(gone)
	}
	if err != nil {
		return 0, err
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	for _, hash := range kept {
		s.pending.add(hash)
	}
	return len(gone), nil
}

func (s *store) startFilter() {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.pending = new(filter)
	if known := s.known.Load(); known != nil {
		s.pending.expected = known.count + known.count/8
	}
}

func (s *store) endFilter(whole bool) {
	s.mu.Lock()
	defer s.mu.Unlock()
	if whole {
		s.known.Store(s.pending)
	}
	s.pending = nil
}

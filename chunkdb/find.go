package chunkdb

import (
	"bytes"
	"crypto/sha1"
	"errors"
	"io"

	"github.com/syndtr/goleveldb/leveldb/util"
)

// A Want describes a chunk to find.
type Want struct {
	Key
	SHA1 *[20]byte // nil if the caller checks the bytes in another way
}

// A candidate is an entry of a file that has not been dropped.
type candidate struct {
	entry
	file File
}

// Find looks for a file that holds the wanted chunk, newest file first. If it
// finds one, the chunk is in buf[:w.Len]; if not, buf may hold anything. A
// chunk that does not fit in buf's capacity is not found.
//
// open returns nil for a file that is to be skipped. It may use the index, and
// the caller closes what it opens. An entry is deleted when its file turns out
// to hold other bytes, but not when the file is skipped or cannot be read.
func (ix *Index) Find(w Want, buf []byte, open func(File) io.ReaderAt) (f File, off int64, ok bool) {
	s := ix.current()
	if s == nil || w.Len <= 0 || int(w.Len) > cap(buf) || !s.mayHave(w.Hash) {
		return File{}, 0, false
	}
	buf = buf[:w.Len]
	span := util.BytesPrefix(appendEntryPrefix(make([]byte, 0, entryKeyLen), w.Key))
	// The first candidate nearly always serves, so pages start small.
	for limit := 1; span.Start != nil; limit = min(4*limit, pageSize) {
		var page []candidate
		ix.use(s, func() (err error) {
			page, err = s.candidates(span, limit)
			return err
		})
		for _, c := range page {
			r := open(c.file)
			if r == nil {
				continue
			}
			n, err := r.ReadAt(buf, c.Off)
			switch {
			case n < len(buf) && !errors.Is(err, io.EOF):
				ix.log.Debug("reading a chunk", "path", c.file.Path, "err", err)
			case n < len(buf) || KeyOf(buf) != w.Key:
				ix.use(s, func() error { return s.remove(c.entry) })
			case w.SHA1 == nil || sha1.Sum(buf) == *w.SHA1:
				return c.file, c.Off, true
			}
		}
		if len(page) == 0 {
			break
		}
	}
	return File{}, 0, false
}

// candidates returns the next live entries of span, up to limit, and deletes
// dead ones on the way.
func (s *store) candidates(span *util.Range, limit int) ([]candidate, error) {
	var live []candidate
	var dead []entry
	err := s.each(span, func(key, value []byte) (bool, error) {
		e, err := parseEntry(key, value)
		if err != nil {
			return false, err
		}
		r, ok, err := s.record(e.id)
		if ok && r.serial == e.serial {
			live = append(live, candidate{e, r.File})
		} else if len(dead) < pageSize {
			dead = append(dead, e)
		}
		return len(live) < limit, err
	})
	if err != nil {
		return nil, err
	}
	return live, s.removeDead(dead)
}

// remove deletes e, unless a Put has moved it since it was read.
func (s *store) remove(e entry) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	key := e.appendKey(nil)
	value, err := s.get(key)
	if err != nil || !bytes.Equal(value, e.appendValue(nil)) {
		return err
	}
	s.batch.Delete(key)
	return s.commit()
}

// removeDead deletes entries of dropped files, which no Put can revive.
func (s *store) removeDead(dead []entry) error {
	if len(dead) == 0 {
		return nil
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	var key [entryKeyLen]byte
	for _, e := range dead {
		s.batch.Delete(e.appendKey(key[:0]))
	}
	return s.commit()
}

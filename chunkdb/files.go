package chunkdb

import (
	"encoding/binary"

	"github.com/cespare/xxhash/v2"
	"github.com/syndtr/goleveldb/leveldb/util"
)

// pageSize is the number of keys read or written under one hold of a lock.
const pageSize = 1024

// A File is a source of chunks. Its fields mean nothing to the index, except
// that ID tells files apart.
type File struct {
	ID      uint64
	Version uint64
	Path    string
}

// File returns what was last put under id.
func (ix *Index) File(id uint64) (File, bool) {
	var r record
	var ok bool
	s := ix.current()
	ix.use(s, func() (err error) {
		r, ok, err = s.record(id)
		return err
	})
	return r.File, ok
}

// Put records or updates f, and adds chunks to those it has. A file keeps one
// offset per key, the last one given.
func (ix *Index) Put(f File, chunks []Chunk) {
	for s := ix.current(); ; {
		page := chunks[:min(len(chunks), pageSize)]
		chunks = chunks[len(page):]
		if !ix.use(s, func() error { return s.put(f, page) }) || len(chunks) == 0 {
			return
		}
	}
}

func (s *store) put(f File, chunks []Chunk) error {
	s.mu.Lock()
	defer s.mu.Unlock()
	r, ok, err := s.record(f.ID)
	if err != nil {
		return err
	}
	key := fileKey(f.ID)
	if !ok {
		s.note(xxhash.Sum64(key))
		s.serial++
		r.serial = s.serial
		s.batch.Put([]byte{tagSerial}, binary.BigEndian.AppendUint64(nil, s.serial))
	}
	if !ok || r.File != f {
		r.File = f
		s.batch.Put(key, r.value())
	}
	var entryKey [entryKeyLen]byte
	var value [2 * binary.MaxVarintLen64]byte
	for i, c := range chunks {
		if i+1 < len(chunks) && chunks[i+1].Key == c.Key {
			continue // a run, as of zeros, needs only its last
		}
		e := entry{Chunk: c, serial: r.serial, id: f.ID}
		s.batch.Put(e.appendKey(entryKey[:0]), e.appendValue(value[:0]))
		s.note(c.Hash)
	}
	return s.commit()
}

// Drop forgets a file and its chunks, in constant time. Sweep frees the space.
func (ix *Index) Drop(id uint64) {
	s := ix.current()
	ix.use(s, func() error {
		s.mu.Lock()
		defer s.mu.Unlock()
		s.batch.Delete(fileKey(id))
		return s.commit()
	})
}

// Files calls each for every file, in order of ID, until it returns false.
// each may use the index; changes made meanwhile may or may not be seen.
func (ix *Index) Files(each func(File) bool) {
	ix.records(ix.current(), func(r record) bool { return each(r.File) })
}

// records reports whether each saw them all.
func (ix *Index) records(s *store, each func(record) bool) bool {
	var page []record
	for span := util.BytesPrefix([]byte{tagFile}); span.Start != nil; page = page[:0] {
		ok := ix.use(s, func() error {
			return s.each(span, func(key, value []byte) (bool, error) {
				r, err := parseRecord(key, value)
				page = append(page, r)
				return len(page) < pageSize, err
			})
		})
		if !ok {
			return false
		}
		for _, r := range page {
			if !each(r) {
				return false
			}
		}
	}
	return true
}

package chunkdb

import (
	"encoding/binary"
	"errors"
	"sync"
	"sync/atomic"

	"github.com/cespare/xxhash/v2"
	"github.com/syndtr/goleveldb/leveldb"
	"github.com/syndtr/goleveldb/leveldb/opt"
	"github.com/syndtr/goleveldb/leveldb/util"

	"github.com/lbfs9p/lbfs/internal/hintdb"
)

var dbOptions = opt.Options{
	BlockCacheCapacity:     8 * opt.MiB,
	WriteBuffer:            2 * opt.MiB,
	CompactionTableSize:    4 * opt.MiB,
	CompactionTotalSize:    16 * opt.MiB,
	OpenFilesCacheCapacity: 48,
	Compression:            opt.NoCompression,
	Strict:                 opt.DefaultStrict | opt.StrictManifest,
}

// A store is one opening of the database. An Index replaces it when it fails.
type store struct {
	db *hintdb.DB

	// known has the hash of every entry's chunk and every record's key. It is
	// nil until they have been read.
	known atomic.Pointer[filter]

	mu      sync.Mutex    // orders writes
	serial  uint64        // the last one given out; guarded by mu
	pending *filter       // the next known, during a pass over the entries; guarded by mu
	batch   leveldb.Batch // guarded by mu
}

// openStore opens the database in dir.
func openStore(dir string, mode hintdb.Mode) (_ *store, err error) {
	db, err := hintdb.Open(dir, dbOptions, mode)
	if err != nil {
		return nil, err
	}
	defer func() {
		if err != nil {
			_ = db.Close() // err says more
		}
	}()
	defer hintdb.PanicAsDamage(&err)
	s := &store{db: db}
	return s, s.readHeader()
}

// readHeader checks the format version, or writes it to an empty database.
func (s *store) readHeader() error {
	empty := true
	err := s.each(&util.Range{}, func(_, _ []byte) (bool, error) {
		empty = false
		return false, nil
	})
	if err != nil {
		return err
	}
	if empty {
		s.known.Store(new(filter))
		s.batch.Put([]byte{tagVersion}, []byte(formatVersion))
		s.batch.Put([]byte{tagSerial}, make([]byte, 8))
		return s.commit()
	}
	version, err := s.get([]byte{tagVersion})
	if err != nil {
		return err
	}
	serial, err := s.get([]byte{tagSerial})
	if err != nil {
		return err
	}
	if string(version) != formatVersion || len(serial) != 8 {
		return errFormat
	}
	s.serial = binary.BigEndian.Uint64(serial)
	return nil
}

func (s *store) mayHave(hash uint64) bool {
	known := s.known.Load()
	return known == nil || known.has(hash)
}

// note adds hash to the filters. The caller holds mu.
func (s *store) note(hash uint64) {
	if known := s.known.Load(); known != nil {
		known.add(hash)
	}
	if s.pending != nil {
		s.pending.add(hash)
	}
}

// get returns nil for a key that is absent.
func (s *store) get(key []byte) ([]byte, error) {
	value, err := s.db.Get(key, nil)
	if errors.Is(err, leveldb.ErrNotFound) {
		return nil, nil
	}
	return value, err
}

func (s *store) record(id uint64) (r record, ok bool, err error) {
	key := fileKey(id)
	if !s.mayHave(xxhash.Sum64(key)) {
		return record{}, false, nil
	}
	value, err := s.get(key)
	if value == nil || err != nil {
		return record{}, false, err
	}
	r, err = parseRecord(key, value)
	return r, err == nil, err
}

// each visits the keys in r until visit returns false, and moves the start of
// r past them. It sets r.Start to nil if no key is left.
func (s *store) each(r *util.Range, visit func(key, value []byte) (more bool, err error)) error {
	it := s.db.NewIterator(&util.Range{Start: r.Start, Limit: r.Limit}, nil)
	defer it.Release()
	for it.Next() {
		if more, err := visit(it.Key(), it.Value()); !more || err != nil {
			r.Start = append(append([]byte(nil), it.Key()...), 0)
			return err
		}
	}
	r.Start = nil
	return it.Error()
}

// commit writes the batch and empties it. The caller holds mu.
func (s *store) commit() error {
	defer s.batch.Reset()
	return s.db.Write(&s.batch, nil)
}

// damaged tells errors that only a new database cures from those that may pass.
func damaged(err error) bool { return hintdb.Damaged(err) || errors.Is(err, errFormat) }

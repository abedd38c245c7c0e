package chunkdb

import (
	"encoding/binary"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"sync"
	"sync/atomic"

	"github.com/cespare/xxhash/v2"
	"github.com/syndtr/goleveldb/leveldb"
	lderrors "github.com/syndtr/goleveldb/leveldb/errors"
	"github.com/syndtr/goleveldb/leveldb/opt"
	"github.com/syndtr/goleveldb/leveldb/storage"
	"github.com/syndtr/goleveldb/leveldb/util"
)

var dbOptions = &opt.Options{
	BlockCacheCapacity:           8 * opt.MiB,
	WriteBuffer:                  2 * opt.MiB,
	CompactionTableSize:          4 * opt.MiB,
	CompactionTotalSize:          16 * opt.MiB,
	OpenFilesCacheCapacity:       48,
	Compression:                  opt.NoCompression,
	DisableLargeBatchTransaction: true,
	Strict:                       opt.DefaultStrict | opt.StrictManifest,
}

// A store is one opening of the database. An Index replaces it when it fails.
type store struct {
	files storage.Storage
	db    *leveldb.DB

	// known has the hash of every entry's chunk and every record's key. It is
	// nil until they have been read.
	known atomic.Pointer[filter]

	mu      sync.Mutex    // orders writes
	serial  uint64        // the last one given out; guarded by mu
	pending *filter       // the next known, during a pass over the entries; guarded by mu
	batch   leveldb.Batch // guarded by mu
}

// openStore opens the database in dir, or with wipe an empty one in its place.
func openStore(dir string, wipe bool) (_ *store, err error) {
	if err := os.MkdirAll(dir, 0o700); err != nil {
		return nil, err
	}
	files, err := storage.OpenFile(dir, false)
	if err != nil {
		return nil, fmt.Errorf("locking it (is another process using it?): %w", err)
	}
	s := &store{files: checkedStorage{files}}
	defer func() {
		if err != nil {
			_ = s.close() // err says more
		}
	}()
	defer panicAsDamage(&err)
	if wipe {
		if err := removeDatabase(dir, files); err != nil {
			return nil, err
		}
	}
	if s.db, err = leveldb.Open(s.files, dbOptions); err != nil {
		return nil, err
	}
	return s, s.readHeader()
}

// removeDatabase removes LevelDB's own files and no others, and keeps the lock.
func removeDatabase(dir string, files storage.Storage) error {
	all, err := files.List(storage.TypeAll)
	for _, fd := range all {
		err = errors.Join(err, files.Remove(fd))
	}
	pointers, _ := fs.Glob(os.DirFS(dir), "CURRENT*") // the pattern is valid
	for _, name := range pointers {
		err = errors.Join(err, os.Remove(filepath.Join(dir, name)))
	}
	return err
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

func (s *store) close() (err error) {
	if s.db != nil {
		err = s.db.Close()
	}
	return errors.Join(err, s.files.Close())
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

// damaged tells errors that only a new database cures from those that may
// pass, such as a full disk.
func damaged(err error) bool {
	return lderrors.IsCorrupted(err) || errors.Is(err, errFormat) || errors.Is(err, fs.ErrNotExist) ||
		errors.Is(err, io.EOF) || errors.Is(err, io.ErrUnexpectedEOF)
}

// panicAsDamage is deferred around LevelDB, which trusts parts of its files.
func panicAsDamage(err *error) {
	if p := recover(); p != nil {
		*err = fmt.Errorf("%w: %v", errFormat, p)
	}
}

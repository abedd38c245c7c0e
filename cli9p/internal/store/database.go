//go:build linux

package store

import (
	"errors"
	"log/slog"
	"os"
	"path/filepath"
	"sync"
	"time"

	"github.com/syndtr/goleveldb/leveldb"
	"github.com/syndtr/goleveldb/leveldb/filter"
	"github.com/syndtr/goleveldb/leveldb/opt"
	"github.com/syndtr/goleveldb/leveldb/util"

	"github.com/lbfs9p/lbfs/internal/hintdb"
)

// retryAfter is the time between two attempts to write a database that has failed.
const retryAfter = 3 * time.Second

var databaseOptions = opt.Options{
	OpenFilesCacheCapacity: 64,
	BlockCacheCapacity:     8 << 20,
	WriteBuffer:            1 << 20,
	Filter:                 filter.NewBloomFilter(10), // most files have no alias
	Strict:                 opt.StrictAll &^ opt.StrictJournal,
}

// A database is the folder "meta". Damage empties it. While its disk takes no
// writes it is open for reading only, and if even that fails it seems empty.
type database struct {
	dir string
	log *slog.Logger

	mu       sync.RWMutex // guards the rest, and is held for reading while db is in use
	db       *hintdb.DB   // or nil
	writable bool
	openings uint64    // how often it has been opened for writing
	retryAt  time.Time // if it is not writable
	unread   bool      // the process began without it, and may have given its numbers to other files
	closed   bool
}

func openDatabase(dir string, log *slog.Logger) *database {
	d := &database{dir: dir, log: log}
	d.reopen()
	d.unread = d.db == nil
	return d
}

// reopen tries to open the database for writing.
func (d *database) reopen() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.replace(nil)
}

// replace closes db, which has failed with cause unless that is nil, and opens
// it as well as it can. d.mu is held.
func (d *database) replace(cause error) {
	wasInUse := d.writable || d.retryAt.IsZero()
	d.shut()
	if d.closed {
		return
	}
	err := cause
	if d.unread {
		d.db, err = hintdb.Open(d.dir, databaseOptions, hintdb.Wipe)
	} else if err == nil {
		d.db, err = hintdb.Open(d.dir, databaseOptions, hintdb.ReadWrite)
	}
	if hintdb.Damaged(err) {
		d.log.Warn("the cache's list of files is damaged; starting a new one", "err", err)
		d.db, err = hintdb.Open(d.dir, databaseOptions, hintdb.Wipe)
	}
	if err == nil {
		d.writable = true
		d.unread = false
		d.openings++
		return
	}
	if wasInUse {
		d.log.Warn("the cache's list of files cannot be written for now", "err", err)
	}
	d.retryAt = time.Now().Add(retryAfter)
	if !d.unread && !hintdb.Damaged(cause) {
		d.db, _ = hintdb.Open(d.dir, databaseOptions, hintdb.ReadOnly) // or else it seems empty
	}
}

// shut closes db. d.mu is held.
func (d *database) shut() {
	if d.db != nil {
		_ = d.db.Close() // it can be rebuilt
	}
	d.db = nil
	d.writable = false
}

func (d *database) close() {
	d.mu.Lock()
	defer d.mu.Unlock()
	d.closed = true
	d.shut()
}

// checkPresent gives up a database whose files have been removed, since writes
// to them would go on succeeding.
func (d *database) checkPresent() {
	d.mu.Lock()
	defer d.mu.Unlock()
	_, err := os.Stat(filepath.Join(d.dir, "CURRENT"))
	if d.writable && errors.Is(err, os.ErrNotExist) {
		d.replace(err)
	}
}

func (d *database) retryIsDue() bool {
	d.mu.RLock()
	defer d.mu.RUnlock()
	return !d.writable && !time.Now().Before(d.retryAt)
}

// opening returns a number that changes when writes may have been lost. It is
// zero while none can be made.
func (d *database) opening() uint64 {
	d.mu.RLock()
	defer d.mu.RUnlock()
	if !d.writable {
		return 0
	}
	return d.openings
}

// use runs op, and reports whether it ran and succeeded. op must not call d's methods.
func (d *database) use(writes bool, op func(*hintdb.DB) error) bool {
	db, err := d.try(writes, op)
	if err == nil {
		return db != nil
	}
	d.mu.Lock()
	defer d.mu.Unlock()
	if d.db == db {
		d.replace(err)
	}
	return false
}

// try returns the opening that it ran op on, or nil.
func (d *database) try(writes bool, op func(*hintdb.DB) error) (db *hintdb.DB, err error) {
	d.mu.RLock()
	defer d.mu.RUnlock()
	if d.db == nil || writes && !d.writable {
		return nil, nil
	}
	db = d.db
	defer hintdb.PanicAsDamage(&err)
	return db, op(db)
}

// get returns nil for a key that is absent or cannot be read.
func (d *database) get(key []byte) (value []byte) {
	d.use(false, func(db *hintdb.DB) error {
		found, err := db.Get(key, nil)
		if err == nil {
			value = found
		} else if !errors.Is(err, leveldb.ErrNotFound) {
			return err
		}
		return nil
	})
	return value
}

// each visits the keys of one kind, and reports whether it saw them all. visit
// must not keep its arguments, nor call d's methods.
func (d *database) each(kind byte, visit func(key, value []byte) error) bool {
	return d.use(false, func(db *hintdb.DB) error {
		it := db.NewIterator(util.BytesPrefix([]byte{kind}), nil)
		defer it.Release()
		for it.Next() {
			if err := visit(it.Key(), it.Value()); err != nil {
				return err
			}
		}
		return it.Error()
	})
}

// write reports whether the batch has reached the operating system.
func (d *database) write(batch *leveldb.Batch) bool {
	return d.use(true, func(db *hintdb.DB) error { return db.Write(batch, nil) })
}

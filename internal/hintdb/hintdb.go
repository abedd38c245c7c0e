// Package hintdb opens LevelDB for data that can be lost, such as an index.
// It shields the caller from what LevelDB does with damaged files and full
// disks: panics, huge allocations, and writes that wait for ever.
//
// LevelDB remembers a failed write, so a DB that has returned any error must be
// closed and opened again, with Wipe if the error is Damaged.
package hintdb

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"
	"syscall"

	"github.com/syndtr/goleveldb/leveldb"
	lderrors "github.com/syndtr/goleveldb/leveldb/errors"
	"github.com/syndtr/goleveldb/leveldb/opt"
	"github.com/syndtr/goleveldb/leveldb/storage"
)

var (
	// ErrDamaged marks contents that make no sense.
	ErrDamaged = errors.New("damaged")
	// ErrLocked means that the database is open elsewhere.
	ErrLocked = errors.New("another process is using it")
)

// A Mode says how to open a database.
type Mode int

// The modes.
const (
	ReadWrite Mode = iota
	ReadOnly       // needs no room on the disk
	Wipe           // puts an empty database in its place
)

// A DB is one opening of a database.
type DB struct {
	*leveldb.DB
	files storage.Storage
}

// Open opens or makes the database in dir.
func Open(dir string, options opt.Options, mode Mode) (_ *DB, err error) {
	// A transaction that fails keeps the write lock, and all later writes wait for it.
	options.DisableLargeBatchTransaction = true
	options.ReadOnly = mode == ReadOnly
	if err := tidy(dir); err != nil {
		return nil, err
	}
	files, err := storage.OpenFile(dir, options.ReadOnly)
	if pathErr := new(fs.PathError); errors.As(err, &pathErr) {
		return nil, err
	}
	if err != nil {
		return nil, fmt.Errorf("%w: %w", ErrLocked, err)
	}
	defer func() {
		if err != nil {
			_ = files.Close() // err says more
		}
	}()
	defer PanicAsDamage(&err)
	if mode == Wipe {
		if err := removeDatabase(dir, files); err != nil {
			return nil, err
		}
	}
	db, err := leveldb.Open(checkedStorage{files}, &options)
	if err != nil {
		return nil, err
	}
	return &DB{DB: db, files: files}, nil
}

// Close closes the database and unlocks its folder.
func (db *DB) Close() error {
	return errors.Join(db.DB.Close(), db.files.Close())
}

var ownName = regexp.MustCompile(`^(LOCK|LOG(\.old)?|CURRENT(\.\w+)?|MANIFEST-\d+|\d+\.(ldb|log|sst|tmp))$`)

// Owns reports whether LevelDB gives its files that name.
func Owns(name string) bool { return ownName.MatchString(name) }

// tidy makes dir a folder in which each of LevelDB's names is a file that can
// be opened. LevelDB would wait for ever to open a named pipe.
func tidy(dir string) error {
	info, err := os.Stat(dir)
	if err != nil || !info.IsDir() {
		_ = os.Remove(dir) // MkdirAll says whether something is still in the way
		return os.MkdirAll(dir, 0o700)
	}
	if info.Mode().Perm()&0o700 != 0o700 {
		_ = os.Chmod(dir, 0o700) // ReadDir says whether that mattered
	}
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		info, statErr := entry.Info()
		if statErr != nil || !Owns(entry.Name()) {
			continue
		}
		path := filepath.Join(dir, entry.Name())
		if !info.Mode().IsRegular() {
			err = errors.Join(err, os.RemoveAll(path))
		} else if info.Mode().Perm()&0o600 != 0o600 {
			_ = os.Chmod(path, 0o600) // or else it counts as damaged
		}
	}
	return err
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

// Damaged tells errors that only a new database cures from those that may
// pass, such as a full disk.
func Damaged(err error) bool {
	for _, kind := range []error{ErrDamaged, fs.ErrNotExist, fs.ErrPermission, io.EOF, io.ErrUnexpectedEOF, syscall.EIO} {
		if errors.Is(err, kind) {
			return true
		}
	}
	return lderrors.IsCorrupted(err)
}

// PanicAsDamage is deferred around LevelDB, which trusts parts of its files.
func PanicAsDamage(err *error) {
	if p := recover(); p != nil {
		*err = fmt.Errorf("%w: %v", ErrDamaged, p)
	}
}

package chunkdb

import (
	"bytes"
	"os"
	"path/filepath"
	"runtime"
	"testing"
	"time"

	"github.com/syndtr/goleveldb/leveldb"
	"github.com/syndtr/goleveldb/leveldb/util"
)

var damages = map[string]func(content []byte) []byte{
	"garbage":   func(b []byte) []byte { return random(1, len(b)) },
	"zeroed":    func(b []byte) []byte { return make([]byte, len(b)) },
	"halved":    func(b []byte) []byte { return b[:len(b)/2] },
	"emptied":   func([]byte) []byte { return []byte{} },
	"deleted":   func([]byte) []byte { return nil },
	"two bytes": func(b []byte) []byte { return overwrite(b, len(b)/2, "\x55\xaa") },
	"footer":    func(b []byte) []byte { return overwrite(b, len(b)-48, "\x00\xff\xff\xff\xff\xff\xff\x01\x00\x01") },
}

func overwrite(b []byte, at int, with string) []byte {
	copy(b[max(at, 0):], with)
	return b
}

func (s *shelf) damage(pattern string, change func([]byte) []byte) {
	names, _ := filepath.Glob(filepath.Join(s.dir, pattern))
	if len(names) == 0 {
		s.t.Fatalf("no file matches %s", pattern)
	}
	for _, name := range names {
		b, err := os.ReadFile(name)
		if err != nil {
			s.t.Fatal(err)
		}
		if b = change(b); b == nil {
			err = os.Remove(name)
		} else {
			err = os.WriteFile(name, b, 0o600)
		}
		if err != nil {
			s.t.Fatal(err)
		}
	}
}

// filledShelf has data both in a table and in the journal.
func filledShelf(t *testing.T) *shelf {
	s := newShelf(t)
	s.add(1, []byte("in a table"))
	s.Put(File{ID: 2}, madeUpChunks(0, 2000))
	s.reopen()
	s.add(3, []byte("in the journal"))
	s.loading.Wait()
	return s
}

// expectWorking checks that the index takes and keeps new files, once a sweep
// has met whatever damage there is.
func (s *shelf) expectWorking() {
	s.t.Helper()
	s.loading.Wait()
	s.Sweep(s.t.Context())
	chunk := []byte("afterwards")
	s.add(9, chunk)
	s.expect(chunk, 9)
	s.reopen()
	s.expect(chunk, 9)
}

func TestDamageFoundAtOpeningIsMended(t *testing.T) {
	for _, pattern := range []string{"*", "*.ldb", "*.log", "MANIFEST-*", "CURRENT"} {
		for name, change := range damages {
			t.Run(pattern+" "+name, func(t *testing.T) {
				s := filledShelf(t)
				s.shut()
				s.damage(pattern, change)
				s.reopen()
				s.expectWorking()
			})
		}
	}
}

func TestDamageMetWhileRunningIsMended(t *testing.T) {
	for name, change := range damages {
		t.Run(name, func(t *testing.T) {
			s := newShelf(t)
			s.Put(File{ID: 1}, madeUpChunks(0, 2000))
			if err := s.store.db.CompactRange(util.Range{}); err != nil { // into a table that is not yet cached
				t.Fatal(err)
			}
			s.damage("*.ldb", change)
			s.expectWorking()
			if _, ok := s.File(1); ok {
				t.Error("the index was not emptied")
			}
		})
	}
}

func TestAnIndexDeletedWhileRunningComesBack(t *testing.T) {
	if runtime.GOOS == "windows" {
		t.Skip("open files cannot be deleted")
	}
	s := filledShelf(t)
	if err := os.RemoveAll(s.dir); err != nil {
		t.Fatal(err)
	}
	// It is noticed when the journal is full and the next cannot be made.
	for id := range uint64(6) {
		s.Put(File{ID: id, Path: string(make([]byte, 1<<20))}, nil)
	}
	s.expectWorking()
}

func TestAForeignDatabaseIsReplacedAndOtherFilesAreLeft(t *testing.T) {
	for name, change := range map[string]func(*leveldb.DB) error{
		"other version": func(db *leveldb.DB) error { return db.Put([]byte{tagVersion}, []byte("lbfs chunk index 2"), nil) },
		"no version":    func(db *leveldb.DB) error { return db.Delete([]byte{tagVersion}, nil) },
		"bad record":    func(db *leveldb.DB) error { return db.Put(fileKey(5), []byte("x"), nil) },
		"bad entry":     func(db *leveldb.DB) error { return db.Put([]byte{tagEntry, 1}, nil, nil) },
	} {
		t.Run(name, func(t *testing.T) {
			s := filledShelf(t)
			notes := filepath.Join(s.dir, "notes")
			if err := os.WriteFile(notes, []byte("mine"), 0o600); err != nil {
				t.Fatal(err)
			}
			if err := change(s.store.db.DB); err != nil {
				t.Fatal(err)
			}
			s.reopen()
			s.expectWorking()
			s.expect(s.files[1], 0)
			if b, err := os.ReadFile(notes); !bytes.Equal(b, []byte("mine")) {
				t.Errorf("another file now holds %q, %v", b, err)
			}
		})
	}
}

func TestASecondOpeningIsRefusedAndHarmless(t *testing.T) {
	s := filledShelf(t)
	if ix, err := OpenIndex(s.dir, nil); err == nil {
		t.Error("opened twice", ix.Close())
	}
	s.reopen()
	s.expect(s.files[1], 1)
}

func TestAPassingFailureLosesNothing(t *testing.T) {
	s := filledShelf(t)
	if err := s.store.db.SetReadOnly(); err != nil { // writes now fail, as on a full disk
		t.Fatal(err)
	}
	s.add(4, []byte("refused"))
	s.expect(s.files[1], 0)
	s.retryAt = time.Now()
	s.expect(s.files[1], 1)
	s.expectWorking()
}

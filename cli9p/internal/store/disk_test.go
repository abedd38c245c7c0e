//go:build linux

package store

import (
	"bytes"
	"errors"
	"math/rand/v2"
	"os"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/chunkdb"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A testDisk is a small file system of the test's own.
type testDisk struct {
	t   *testing.T
	dir string
}

func newTestDisk(t *testing.T) testDisk {
	d := testDisk{t, t.TempDir()}
	if err := unix.Mount("tmpfs", d.dir, "tmpfs", 0, "size=24m"); err != nil {
		t.Skipf("needs to mount a tmpfs: %v", err)
	}
	t.Cleanup(func() { must(t, unix.Unmount(d.dir, unix.MNT_DETACH)) })
	return d
}

func (d testDisk) cache() string { return filepath.Join(d.dir, "cache") }

func (d testDisk) fill() {
	if err := os.WriteFile(filepath.Join(d.dir, "ballast"), make([]byte, 25<<20), 0o600); !isFull(err) {
		d.t.Fatalf("filling the disk: %v", err)
	}
}

func (d testDisk) free() { must(d.t, os.Remove(filepath.Join(d.dir, "ballast"))) }

func (d testDisk) remount(flags uintptr) {
	must(d.t, unix.Mount("", d.dir, "", unix.MS_REMOUNT|flags, ""))
}

var (
	sampleAttr  = &record.Attr{ID: record.ID{Ino: 5, Gen: 1}, Size: 2 * BlockSize}
	sampleAlias = Alias{Gen: 2, Ino: 77, Stamp: 9, MTime: record.Time{Sec: 1, Nsec: 2}, CTime: record.Time{Sec: 3}, ATime: record.Time{Sec: 4}}
)

func sampleData() []byte {
	data := make([]byte, sampleAttr.Size)
	_, _ = rand.NewChaCha8([32]byte{}).Read(data) // it cannot fail
	return data
}

func putSample(t *testing.T, s *Store) {
	t.Helper()
	b := s.Get(sampleAttr, "sample")
	defer b.Release()
	must(t, b.Fill(b.Era(), sampleData(), 0, nil))
	s.SaveAliases(map[record.ID]Alias{sampleAttr.ID: sampleAlias}, nil)
}

// hasSample fails the test if the store gives other bytes, or will not ask for those that it lacks.
func hasSample(t *testing.T, s *Store) bool {
	t.Helper()
	b := s.Get(sampleAttr, "sample")
	defer b.Release()
	got := make([]byte, sampleAttr.Size)
	_, err := b.ReadAt(got, 0)
	if err == nil && !bytes.Equal(got, sampleData()) || err != nil && b.Complete() {
		t.Errorf("the copy is wrong, or unreadable and not missed: %v", err)
	}
	return err == nil
}

func wantSample(t *testing.T, s *Store) {
	t.Helper()
	alias, _ := s.Alias(sampleAttr.ID)
	if !hasSample(t, s) || alias != sampleAlias {
		t.Errorf("the copy or its alias has gone: %+v", alias)
	}
}

// usedCache leaves a cache that has tables, journals and an unsent file.
func usedCache(t *testing.T, dir string) record.ClientID {
	s := open(t, dir, 1<<30)
	putSample(t, s)
	s.Close()
	s = open(t, dir, 1<<30)
	defer s.Close()
	s.SaveAliases(map[record.ID]Alias{{Ino: 6}: {}}, nil)
	must(t, os.WriteFile(filepath.Join(dir, "changes", "9.data"), []byte("mine"), 0o600))
	return s.Identity.ID()
}

func await(t *testing.T, what string, done func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !done(); time.Sleep(20 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("still waiting for %s", what)
		}
	}
}

func TestTheStoreComesBackAfterAFullDisk(t *testing.T) {
	t.Parallel()
	disk := newTestDisk(t)
	s := open(t, disk.cache(), 1<<40)
	putSample(t, s)
	// The record of so large a copy is more than LevelDB's buffer holds.
	huge := s.Get(&record.Attr{ID: record.ID{Ino: 8}, Size: 3 << 30}, "huge")
	for off := int64(0); off < huge.Size; off += BlockSize {
		huge.mu.Lock()
		huge.set(record.Range{Off: off}, zero)
		huge.mu.Unlock()
	}
	disk.fill()
	chunks := make([]chunkdb.Chunk, 300_000)
	for i := range chunks {
		chunks[i].Key = chunkdb.Key{Hash: uint64(i), Len: 1}
	}
	huge.changed(chunks)
	huge.Release()
	await(t, "a write to fail", func() bool { return s.db.opening() == 0 })
	s.SaveListing(record.ID{Ino: 2}, nil, 0)
	s.SaveAliases(map[record.ID]Alias{{Ino: 6}: {Ino: 99}}, nil)
	wantSample(t, s)
	if alias, _ := s.Alias(record.ID{Ino: 6}); alias.Ino != 99 {
		t.Errorf("an alias that waits for the disk reads as %+v", alias)
	}

	disk.free()
	await(t, "the database", func() bool { return s.db.opening() != 0 })
	s.Close()
	s = open(t, disk.cache(), 1<<40)
	defer s.Close()
	wantSample(t, s)
	if _, ok := s.Alias(record.ID{Ino: 6}); !ok || !s.Seen(huge.Stamp) {
		t.Error("what was saved while the disk was full is lost")
	}
}

func TestAStoreOpensOnAFullDisk(t *testing.T) {
	t.Parallel()
	disk := newTestDisk(t)
	client := usedCache(t, disk.cache())
	disk.fill()
	used := open(t, disk.cache(), 1<<30)
	defer used.Close()
	wantSample(t, used)
	if _, err := used.Identity.NextSeq(); err != nil || used.Identity.ID() != client {
		t.Errorf("the identity has changed, or has no numbers: %v", err)
	}
	fresh := open(t, disk.cache()+"2", 1<<30)
	defer fresh.Close()
	_, err := fresh.Identity.NextSeq()
	must(t, err)

	disk.free()
	putSample(t, fresh)
	await(t, "the database and the identity", func() bool { return fresh.db.opening() != 0 && fresh.Identity.isSaved() })
	await(t, "the index", func() bool {
		fresh.index.Put(chunkdb.File{ID: 99}, nil)
		_, ok := fresh.index.File(99)
		return ok
	})
}

func TestAStoreOpensOnAReadOnlyDisk(t *testing.T) {
	disk := newTestDisk(t)
	client := usedCache(t, disk.cache())
	disk.remount(unix.MS_RDONLY)
	s := open(t, disk.cache(), 1<<30)
	wantSample(t, s)
	if _, err := s.Identity.NextSeq(); !errors.Is(err, ErrNoNumbers) || s.Identity.ID() != client {
		t.Errorf("with changes to send, the ID must stay and give no number twice: %v", err)
	}
	s.Identity.Renew()
	if _, err := s.Identity.NextSeq(); err != nil || s.Identity.ID() == client {
		t.Errorf("after Renew: %v", err)
	}
	s.Close()
	open(t, disk.cache()+"2", 1<<30).Close()

	disk.remount(0)
	must(t, os.Remove(filepath.Join(disk.cache(), "changes", "9.data")))
	disk.remount(unix.MS_RDONLY)
	s = open(t, disk.cache(), 1<<30)
	defer s.Close()
	if _, err := s.Identity.NextSeq(); err != nil || s.Identity.ID() == client {
		t.Errorf("with nothing to send, the ID must be new: %v", err)
	}
}

func rewrite(change func([]byte) []byte) func(string) error {
	return func(path string) error {
		text, err := os.ReadFile(path)
		if err != nil {
			return nil // a folder
		}
		return os.WriteFile(path, change(text), 0o600)
	}
}

func replaceWith(create func(path string) error) func(string) error {
	return func(path string) error { return errors.Join(os.RemoveAll(path), create(path)) }
}

var damages = map[string]func(path string) error{
	"zeroed": rewrite(func(b []byte) []byte { return make([]byte, len(b)) }),
	"halved": rewrite(func(b []byte) []byte { return b[:len(b)/2] }),
	"longer": rewrite(func(b []byte) []byte { return append(b, "more"...) }),
	"footer": rewrite(func(b []byte) []byte {
		copy(b[max(0, len(b)-48):], "\x00\xff\xff\xff\xff\xff\xff\x01\x00\x01")
		return b
	}),
	"removed":    os.RemoveAll,
	"unreadable": func(path string) error { return os.Chmod(path, 0) },
	"a folder":   replaceWith(func(path string) error { return os.MkdirAll(path+"/inner", 0o700) }),
	"a file":     replaceWith(func(path string) error { return os.WriteFile(path, nil, 0o600) }),
	"a pipe":     replaceWith(func(path string) error { return unix.Mkfifo(path, 0o600) }),
	"a loop":     replaceWith(func(path string) error { return os.Symlink(path, path) }),
}

func TestAStoreOpensAndWorksWhateverIsDamaged(t *testing.T) {
	model := t.TempDir()
	usedCache(t, model)
	for _, pattern := range []string{"format", "identity", "[fi][od]*", "blobs", "blobs/*", "meta", "index", "*/*.ldb", "*/*.log", "*/CURRENT", "*/MANIFEST*", "*/LO*"} {
		for name, damage := range damages {
			t.Run(pattern+" "+name, func(t *testing.T) {
				t.Parallel()
				dir := t.TempDir()
				must(t, os.CopyFS(dir, os.DirFS(model)))
				paths, _ := filepath.Glob(filepath.Join(dir, pattern))
				if len(paths) == 0 {
					t.Fatal("nothing to damage")
				}
				for _, path := range paths {
					must(t, damage(path))
				}
				s := open(t, dir, 1<<30)
				hasSample(t, s)
				putSample(t, s)
				_, err := s.Identity.NextSeq()
				must(t, err)
				s.Close()
				s = open(t, dir, 1<<30)
				defer s.Close()
				wantSample(t, s)
				if !exists(filepath.Join(dir, "changes", "9.data")) {
					t.Error("an unsent file was removed")
				}
			})
		}
	}
}

func TestAFolderThatIsDeletedInUseComesBack(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "cache")
	s := open(t, dir, 1<<30)
	putSample(t, s)
	must(t, os.RemoveAll(dir))
	hasSample(t, s)
	putSample(t, s)
	if _, err := Open(dir, 1<<30, s.log); !errors.Is(err, ErrBusy) {
		t.Errorf("the new folder is not locked: %v", err)
	}
	s.Close()
	again := open(t, dir, 1<<30)
	defer again.Close()
	wantSample(t, again)
	if again.Identity.ID() != s.Identity.ID() {
		t.Error("the identity was not put back")
	}
}

func TestAFolderThatAnotherProcessHasTakenIsLeftAlone(t *testing.T) {
	dir := filepath.Join(t.TempDir(), "cache")
	first := open(t, dir, 1<<30)
	must(t, os.RemoveAll(dir))
	second := open(t, dir, 1<<30)
	defer second.Close()
	putSample(t, second)
	b := first.Get(sampleAttr, "sample")
	if err := b.Fill(b.Era(), bytes.Repeat([]byte{1}, BlockSize), 0, nil); err == nil {
		t.Error("it wrote into the other's folder")
	}
	b.Release()
	first.Close()
	wantSample(t, second)
}

package chunkdb

import (
	"bytes"
	"context"
	"crypto/sha1"
	"io"
	"log/slog"
	"slices"
	"sync"
	"syscall"
	"testing"
)

// A shelf is an index and the files that it describes.
type shelf struct {
	*Index
	t     *testing.T
	dir   string
	files map[uint64][]byte
	opens int
}

func newShelf(t *testing.T) *shelf {
	s := &shelf{t: t, dir: t.TempDir(), files: map[uint64][]byte{}}
	s.reopen()
	t.Cleanup(s.shut)
	return s
}

func (s *shelf) shut() {
	if err := s.Close(); err != nil {
		s.t.Error(err)
	}
}

func (s *shelf) reopen() {
	if s.Index != nil {
		s.shut()
	}
	ix, err := OpenIndex(s.dir, slog.New(slog.NewTextHandler(s.t.Output(), nil)))
	if err != nil {
		s.t.Fatal(err)
	}
	s.Index = ix
}

func (s *shelf) add(id uint64, data []byte) {
	s.files[id] = data
	s.Put(File{ID: id}, Split(data, 0))
}

func (s *shelf) reader(f File) io.ReaderAt {
	s.opens++
	if data, ok := s.files[f.ID]; ok {
		return bytes.NewReader(data)
	}
	return nil
}

func wantOf(chunk []byte) Want {
	sum := sha1.Sum(chunk)
	return Want{KeyOf(chunk), &sum}
}

// expect checks that Find gets chunk from the file id, or for 0 from none.
func (s *shelf) expect(chunk []byte, id uint64) {
	s.t.Helper()
	buf := make([]byte, len(chunk))
	f, off, ok := s.Find(wantOf(chunk), buf, s.reader)
	if ok != (id != 0) || f.ID != id {
		s.t.Fatalf("found %v in file %d, want file %d", ok, f.ID, id)
	}
	if ok && (!bytes.Equal(buf, chunk) || !bytes.HasPrefix(s.files[id][off:], chunk)) {
		s.t.Fatalf("wrong bytes at offset %d of file %d", off, id)
	}
}

func TestEveryChunkIsFoundAlsoAfterReopening(t *testing.T) {
	s, data := newShelf(t), random(1, 1<<20)
	s.files[7] = data
	f := File{ID: 7, Path: "a/\xff\x00b"}
	for some := range slices.Chunk(Split(data, 0), 10) {
		f.Version++
		s.Put(f, some)
	}
	f.Path = "renamed"
	s.Put(f, nil)
	for _, step := range []func(){func() {}, s.reopen, func() { s.loading.Wait() }, func() { s.Sweep(t.Context()) }} {
		step()
		if got, ok := s.File(7); !ok || got != f {
			t.Fatalf("File gives %+v, %v, want %+v", got, ok, f)
		}
		for _, c := range Split(data, 0) {
			s.expect(data[c.Off:][:c.Len], 7)
		}
		s.expect([]byte("absent"), 0)
	}
}

func TestADroppedFileDoesNotComeBackWithItsID(t *testing.T) {
	s, chunk := newShelf(t), []byte("chunk")
	s.add(1, chunk)
	s.Drop(1)
	if _, ok := s.File(1); ok {
		t.Error("the file is still known")
	}
	s.reopen()
	s.Put(File{ID: 1}, nil)
	s.expect(chunk, 0)
}

func TestStaleEntriesAreDeletedWhenMet(t *testing.T) {
	s, chunk := newShelf(t), []byte("chunk")
	for id := range uint64(3) {
		s.add(id+1, chunk)
	}
	s.files[2], s.files[3] = []byte("other"), chunk[:2]
	s.expect(chunk, 1)
	s.opens = 0
	s.expect(chunk, 1)
	if s.opens != 1 {
		t.Errorf("opened %d files, want only the good one", s.opens)
	}
}

func TestAnEntryThatMovesDuringFindIsKept(t *testing.T) {
	s, chunk := newShelf(t), []byte("chunk")
	s.add(1, chunk)
	s.Find(wantOf(chunk), make([]byte, 5), func(f File) io.ReaderAt {
		s.files[1] = []byte("a chunk")
		s.Put(f, Split(chunk, 2))
		return s.reader(f)
	})
	s.expect(chunk, 1)
}

type failingFile struct{}

func (failingFile) ReadAt([]byte, int64) (int, error) { return 0, syscall.EIO }

func TestUnusableCandidatesHideNothingAndAreKept(t *testing.T) {
	s, chunk := newShelf(t), []byte("chunk")
	s.add(1, chunk)
	for id := uint64(2); id <= 4*pageSize; id++ {
		s.Put(File{ID: id}, Split(chunk, 0))
		if id%2 == 1 {
			s.Drop(id)
		}
	}
	s.expect(chunk, 1)
	if _, _, ok := s.Find(wantOf(chunk), make([]byte, 5), func(File) io.ReaderAt { return failingFile{} }); ok {
		t.Error("found in a file that cannot be read")
	}
	s.files[100] = chunk
	s.expect(chunk, 100)
}

func TestSHA1TellsApartChunksWithOneKey(t *testing.T) {
	s := newShelf(t)
	a, b := collision()
	if KeyOf(a) != KeyOf(b) || bytes.Equal(a, b) {
		t.Fatal("not a collision")
	}
	s.add(1, a)
	s.expect(b, 0)
	s.add(2, b)
	s.expect(a, 1)
	s.expect(b, 2)
	if f, _, _ := s.Find(Want{Key: KeyOf(a)}, make([]byte, len(a)), s.reader); f.ID != 2 {
		t.Errorf("without SHA-1, found file %d, want the newest", f.ID)
	}
}

func TestImpossibleWantsAreNotFound(t *testing.T) {
	s, chunk := newShelf(t), []byte("chunk")
	s.add(1, chunk)
	for _, n := range []int32{-1, 0, 5, 1 << 30} {
		if _, _, ok := s.Find(Want{Key: Key{KeyOf(chunk).Hash, n}}, make([]byte, 4), s.reader); ok {
			t.Errorf("found %d bytes with room for 4", n)
		}
	}
}

func TestSweepRemovesJustTheEntriesOfDroppedFiles(t *testing.T) {
	s, chunk := newShelf(t), []byte("chunk")
	s.add(1, chunk)
	s.Put(File{ID: 2}, madeUpChunks(0, 10_000))
	s.add(3, make([]byte, 5*MaxSize)) // one entry
	s.Drop(2)
	s.Drop(3)
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	got := []int{s.Sweep(ended), s.Sweep(t.Context()), s.Sweep(t.Context())}
	if want := []int{0, 10_001, 0}; !slices.Equal(got, want) {
		t.Errorf("sweeps removed %v, want %v", got, want)
	}
	s.expect(chunk, 1)
}

func TestFilesAllowsChangesMeanwhile(t *testing.T) {
	s := newShelf(t)
	const n = 2*pageSize + 2
	for id := range uint64(n) {
		s.Put(File{ID: ^id}, nil)
	}
	var first, second int
	s.Files(func(f File) bool {
		if first++; f.ID%2 == 0 {
			s.Drop(f.ID)
		} else {
			s.Put(File{ID: f.ID, Version: 1}, nil)
		}
		return true
	})
	s.Files(func(f File) bool {
		second += int(f.Version)
		return true
	})
	s.Files(func(File) bool { second++; return false })
	if first != n || second != n/2+1 {
		t.Errorf("saw %d files and then %d, want %d and %d", first, second, n, n/2+1)
	}
}

func TestAPutIsVisibleWhateverElseRuns(t *testing.T) {
	s := newShelf(t)
	ctx, cancel := context.WithCancel(t.Context())
	var sweeper, writers sync.WaitGroup
	sweeper.Go(func() {
		for ctx.Err() == nil {
			s.Sweep(ctx)
		}
	})
	for id := range uint64(4) {
		writers.Go(func() {
			for i := range uint64(300) {
				chunk := random(i<<2|id, 20)
				s.Drop(id)
				s.Put(File{ID: id}, Split(chunk, 0))
				if _, _, ok := s.Find(wantOf(chunk), make([]byte, 20), func(File) io.ReaderAt { return bytes.NewReader(chunk) }); !ok {
					t.Errorf("file %d, round %d: not found", id, i)
				}
			}
		})
	}
	writers.Wait()
	cancel()
	sweeper.Wait()
}

func TestAClosedIndexActsEmpty(t *testing.T) {
	s, chunk := newShelf(t), []byte("chunk")
	s.add(1, chunk)
	s.shut()
	s.add(2, chunk)
	s.Drop(1)
	s.expect(chunk, 0)
	s.Files(func(File) bool { t.Error("a file is listed"); return true })
	if _, ok := s.File(1); ok || s.Sweep(t.Context()) != 0 {
		t.Error("the index still answers")
	}
	s.reopen()
	s.expect(chunk, 1)
}

func TestTheFilterForgetsNothingAndPassesFewOthers(t *testing.T) {
	const n = 700_000 // into the third layer
	var hashes []uint64
	for _, c := range madeUpChunks(0, n) {
		hashes = append(hashes, c.Hash)
	}
	slices.Sort(hashes)
	var f filter
	for _, h := range hashes {
		f.add(h)
	}
	passed := 0
	for i, c := range madeUpChunks(n, n) {
		if !f.has(hashes[i]) {
			t.Fatalf("forgot %#x", hashes[i])
		}
		if f.has(c.Hash) {
			passed++
		}
	}
	if passed > n/50 {
		t.Errorf("%d of %d absent hashes pass", passed, n)
	}
}

//go:build linux

package journal

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"log/slog"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"
	"pgregory.net/rapid"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/fsys/internal/once"
	"github.com/lbfs9p/lbfs/fsys/internal/state"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

func TestMain(m *testing.M) {
	_ = flag.Set("rapid.seed", "1") // the command line may change both
	_ = flag.Set("rapid.checks", "200")
	os.Exit(m.Run())
}

func must(t rapid.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A trial is a tree with one file, and a commit to it that has been prepared.
type trial struct {
	*Journal
	*Change
	dir      string
	old, new []byte
	plan     *Plan
}

func setUp(t rapid.TB, base string, old []byte, content Content, data []byte, appending bool) (s *trial, end func()) {
	s = &trial{dir: filepath.Join(base, "tree"), old: old}
	s.Journal = &Journal{Part: state.Part{Dir: filepath.Join(base, "journal")}, Log: slog.New(slog.DiscardHandler)}
	must(t, errors.Join(os.MkdirAll(s.dir, 0o700), os.Mkdir(s.Dir, 0o700), os.WriteFile(s.dir+"/f", old, 0o640)))
	var err error
	s.Tree, err = host.OpenTree(s.dir, s.Dir, false)
	must(t, err)
	s.Once, err = once.Open(base, s.Log)
	must(t, err)
	file, err := host.OpenPath(s.dir+"/f", unix.O_RDWR)
	must(t, err)
	a, err := s.Tree.Stat(file)
	must(t, err)

	s.new = make([]byte, content.Size)
	copy(s.new[:content.Keep], old)
	for _, e := range content.Extents {
		copy(s.new[content.Shift+e.Off:], e.In(data, 0))
	}
	content.Data = bytes.NewReader(data)
	s.Change = &Change{File: file, Old: a, Content: content, Append: appending}
	must(t, s.Prepare(s.Change))
	return s, func() {
		for _, fd := range []host.FD{file, s.entry, s.Tree.Root} {
			fd.Close()
		}
		s.Once.Close()
		must(t, os.RemoveAll(base))
	}
}

// begin logs a plan for the change, with its old bytes in the plan or else in the entry.
func (s *trial) begin(t rapid.TB, inline bool) {
	if s.plan == nil {
		s.plan = &Plan{Count: 1, Files: []File{{ID: s.Old.ID, Path: []byte("f"), Size: s.Old.Size, MTime: s.Old.MTime, Named: true}}}
		if !inline {
			s.plan.inline = maxInlineAll
		}
		_, err := s.plan.Add(Step{Kind: record.StepWrite, File: 1}, s.Change)
		must(t, err)
	}
	turn := s.turn(t)
	defer turn.End()
	must(t, s.Begin(turn, s.plan))
}

func (s *trial) turn(t rapid.TB) *once.Turn {
	turn, err := s.Once.Begin(context.Background(), record.ClientID{}, record.Once{Seq: 1})
	must(t, err)
	return turn
}

// reply returns what recovery has logged.
func (s *trial) reply(t rapid.TB) record.BatchReply {
	turn := s.turn(t)
	defer turn.End()
	reply, err := ReplyOf(&turn.Outcome)
	must(t, err)
	return reply
}

// restart recovers, and returns the file that results and the saved bytes that were rescued.
func (s *trial) restart(t rapid.TB, name string) (file, rescued []byte) {
	must(t, s.Recover(func(_ string, saved Content) error {
		rescued = make([]byte, saved.Size)
		return saved.overlay(rescued, 0)
	}))
	if left, _ := os.ReadDir(s.Dir); len(left) > 0 {
		t.Fatal("the journal still has", left)
	}
	file, err := os.ReadFile(filepath.Join(s.dir, name))
	must(t, err)
	return file, rescued
}

// patchy returns bytes in which many blocks are zeros, or equal to those of another call.
func patchy(t *rapid.T, size int64) []byte {
	b := make([]byte, size)
	for part := range slices.Chunk(b, 6000) {
		if seed := rapid.ByteMax(2).Draw(t, "seed"); seed > 0 {
			_, _ = rand.NewChaCha8([32]byte{seed}).Read(part)
		}
	}
	return b
}

func drawTrial(t *rapid.T, base string) (*trial, func()) {
	size := rapid.Custom(func(t *rapid.T) int64 {
		return rapid.Int64Range(0, 10).Draw(t, "blocks")*blockSize + rapid.SampledFrom([]int64{0, 1, 2000, blockSize - 1}).Draw(t, "more")
	})
	old, c := patchy(t, size.Draw(t, "old size")), Content{Size: size.Draw(t, "size")}
	data, appending := patchy(t, c.Size), rapid.IntRange(0, 4).Draw(t, "kind") == 4
	if n := int64(len(old)); appending {
		return setUp(t, base, old, Content{Keep: n, Shift: n, Size: n + c.Size, Extents: record.Extend(nil, record.Range{Len: c.Size})}, data, true)
	}
	c.Keep = min(c.Size, size.Draw(t, "keep"))
	for range rapid.IntRange(0, 3).Draw(t, "extents") {
		c.Extents = append(c.Extents, record.Range{Off: size.Draw(t, "off"), Len: size.Draw(t, "len")}.Clip(record.Range{Len: c.Size}))
	}
	c.Extents = record.Union(c.Extents)
	return setUp(t, base, old, c, data, false)
}

func TestACommitCutShortAtAnyStepLeavesOneWholeVersion(t *testing.T) {
	base, err := os.MkdirTemp("/dev/shm", "lbfs-test-") // where its many syncs cost nothing
	if err != nil {
		base = t.TempDir()
	}
	defer os.RemoveAll(base)
	rapid.Check(t, func(t *rapid.T) {
		s, end := drawTrial(t, base)
		defer end()
		if !s.Differs() {
			return
		}
		inline := rapid.Bool().Draw(t, "inline")
		// crash recovers from things as they stand, and then puts them back so that the write can go on.
		crash := func(when string) {
			s.begin(t, inline)
			file, err := os.ReadFile(s.dir + "/f")
			must(t, err)
			entry, noEntry := os.ReadFile(s.Path(s.name))
			got, rescued := s.restart(t, "f")
			reply, want := s.reply(t), s.old
			if len(reply.Outcomes) == 0 {
				want = s.new
			}
			if !bytes.Equal(got, want) || rescued != nil || bytes.Equal(file, s.new) != (len(reply.Outcomes) == 0) || reply.Files[0].Overtaken {
				t.Fatalf("%s: got %d bytes and rescued %d, want %d; the reply is %+v", when, len(got), len(rescued), len(want), reply)
			}
			must(t, errors.Join(os.WriteFile(s.dir+"/f", file, 0), os.Chtimes(s.dir+"/f", time.Time{}, s.Old.MTime.Time())))
			if noEntry == nil {
				must(t, os.WriteFile(s.Path(s.name), entry, 0o600))
				s.entry.Close()
				s.entry, err = host.OpenPath(s.Path(s.name), unix.O_RDWR)
				must(t, err)
			}
		}
		crash("planned")

		// After a power cut, sectors have reached the disk in any order.
		for i, b := range rapid.Permutation(record.Cut(s.Dirty(), sectorSize)).Draw(t, "order") {
			_, err := s.File.WriteAt(b.In(s.new, 0), b.Off)
			must(t, err)
			if i%5 == 0 {
				crash("writing")
			}
		}
		must(t, s.File.Truncate(s.Size))
		crash("resized")
		if len(s.Dirty()) > 0 {
			must(t, s.File.Truncate(s.Old.Size))
			crash("in the middle of a recovery")
		}

		must(t, os.WriteFile(s.dir+"/f", s.old, 0))
		undo, err := s.Apply()
		must(t, err)
		if undo != nil {
			undo.Data.Close()
		}
		s.Complete()
		crash("written")
		s.Change.Close(func(path string, whole bool) {
			if kept, _ := os.ReadFile(path); whole && !bytes.Equal(kept, s.old) {
				t.Fatal("the trash would get other than the old version")
			}
		})
		s.entry = host.None
	})
}

func TestAnEditAfterACrashIsNeverUndone(t *testing.T) {
	old := bytes.Repeat([]byte("old."), 4*blockSize/4)
	data := slices.Concat(bytes.Repeat([]byte("new."), blockSize/4), old[:blockSize])
	for name, off := range map[string]int64{"changed": 10, "covered but equal": blockSize + 10, "to be cut off": 3 * blockSize, "past the end": 5 * blockSize} {
		t.Run(name, func(t *testing.T) {
			s, end := setUp(t, t.TempDir(), old, Content{Size: 2 * blockSize, Extents: []record.Range{{Len: 2 * blockSize}}}, data, false)
			defer end()
			s.begin(t, true)
			_, err := s.File.WriteAt(data[:blockSize], 0)
			_, err1 := s.File.WriteAt([]byte("edit"), off)
			want, err2 := os.ReadFile(s.dir + "/f")
			must(t, errors.Join(err, err1, err2))
			if got, rescued := s.restart(t, "f"); !bytes.Equal(got, want) || !bytes.HasPrefix(rescued, old[:blockSize]) {
				t.Errorf("the edit is there: %v; rescued %d bytes", bytes.Contains(got, []byte("edit")), len(rescued))
			}
		})
	}
}

func TestRecoveryFindsAFileThatWasMoved(t *testing.T) {
	s, end := setUp(t, t.TempDir(), []byte("old"), Content{Size: 5, Extents: []record.Range{{Len: 5}}}, []byte("newer"), false)
	defer end()
	s.begin(t, false)
	must(t, errors.Join(s.File.Append([]byte("er")), s.File.Chmod(0o600)))
	must(t, errors.Join(os.Mkdir(s.dir+"/d", 0o700), os.Rename(s.dir+"/f", s.dir+"/d/g"), os.WriteFile(s.dir+"/f", []byte("newer"), 0o600)))
	got, _ := s.restart(t, "d/g")
	other, _ := os.ReadFile(s.dir + "/f")
	if now, _ := s.Tree.Stat(s.File); string(got) != "old" || string(other) != "newer" || now.Mode != s.Old.Mode || now.MTime != s.Old.MTime {
		t.Errorf("%q %q %+v", got, other, now)
	}
}

// A server must be able to recover what the release before it left.
func TestTheFormatOfAnEntryIsFixed(t *testing.T) {
	const want = `old{"Export":{"Ino":13,"Gen":14},"Path":"ZC9m","ID":{"Ino":1,"Gen":2},"Once":{"Client":[3,0,0,0,0,0,0,0,0,0,0,0,0,0,0,0],"Seq":4},"Base":5,` +
		`"Mode":33188,"UID":6,"GID":7,"MTime":{"Sec":8,"Nsec":9},"OldSize":3,"NewSize":10,"Dirty":[{"Off":0,"Len":2}],"Sums":"Cw==",` +
		`"Same":[{"Off":2,"Len":1}],"SameSum":12,"Saved":[{"Off":0,"Len":2}],"ModeOnly":false}` +
		"\x58\x01\x00\x00\x00\x00\x00\x00" + "\xd3\xb7\x19\x7e\x0f\x15\x8e\x44"
	name, two := filepath.Join(t.TempDir(), "entry"), []record.Range{{Len: 2}}
	must(t, os.WriteFile(name, []byte("old"), 0o600))
	fd, err := host.OpenPath(name, unix.O_RDWR)
	must(t, err)
	defer fd.Close()
	must(t, fd.Append((&header{
		record.ID{Ino: 13, Gen: 14}, []byte("d/f"), record.ID{Ino: 1, Gen: 2}, once.Key{Client: record.ClientID{3}, Seq: 4}, 5,
		versions{0o100644, 6, 7, record.Time{Sec: 8, Nsec: 9}, 3, 10, two, []byte{11}, []record.Range{{Off: 2, Len: 1}}, 12, two}, false,
	}).encode()))
	if got, _ := os.ReadFile(name); string(got) != want {
		t.Errorf("%q", got)
	}
	if h, err := readHeader(fd); h == nil || h.SameSum != 12 {
		t.Error(h, err)
	}
}

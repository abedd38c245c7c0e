//go:build linux

package power

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"slices"
	"testing"

	"github.com/hugelgupf/p9/linux"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

const (
	smallDisk = 24 << 20
	largeFile = 40 << 20
)

func newSmallStateSite(t *testing.T) *site {
	r := newRig(t)
	return serveOn(t, r, r.Disk(diskSize), r.Disk(smallDisk, "-J", "size=4"))
}

// save returns the uploads and then the commit of a whole file.
func save(seq uint64, name string, data []byte) ([]record.Record, *record.CommitTmp) {
	writes, sum := upload(record.Tmp(seq), 0, 0, data)
	size := int64(len(data))
	return writes, &record.CommitTmp{
		Once: record.Once{Seq: seq}, Tmp: record.Tmp(seq), File: record.Ref{Path: name},
		Create: 0o644, Size: size, Extents: []record.Range{{Len: size}}, Sum: sum,
	}
}

func (s *site) wantFile(name string, want []byte) {
	s.t.Helper()
	if got := rig.ReadFile(s.t, s.path(name)); !bytes.Equal(got, want) {
		s.t.Fatalf("%s has %d other bytes than its %d", name, len(got), len(want))
	}
}

func (s *site) wantNames(n int) {
	s.t.Helper()
	if names, err := os.ReadDir(s.server.Dir); len(names) != n {
		s.t.Errorf("the export holds %v (%v)", names, err)
	}
}

func TestTheLargestSaveDependsOnTheExportsDisk(t *testing.T) {
	s := newSmallStateSite(t)
	w := s.connect()
	for seq, policy := range []record.Policy{record.Insist, record.Insist, record.Win} {
		data := rig.Random(uint64(seq), largeFile)
		writes, commit := save(uint64(seq+1), "f", data)
		commit.Policy = policy
		if policy == record.Win {
			commit.Base = 2
		}
		must(t, w.call(&record.Room{File: record.Ref{Path: "f"[:min(seq, 1)]}, Bytes: largeFile}))
		must(t, w.call(writes...))
		listing := new(record.List)
		must(t, w.call(listing))
		if slices.ContainsFunc(listing.Reply.Entries, func(e record.Entry) bool { return e.Name != "f" }) || s.state.Free() < smallDisk/16 {
			t.Errorf("clients see %v, and the state's disk has %d bytes left", listing.Reply.Entries, s.state.Free())
		}
		s.server.Restart() // which the upload outlives
		w = s.connect()
		must(t, w.call(commit))
		s.wantFile("f", data)
		if policy == record.Win {
			loser := &record.ReadConflict{ID: commit.Reply.Conflict, Off: largeFile - 100}
			must(t, w.call(loser, &record.DropConflict{ID: loser.ID}))
			if !bytes.Equal(loser.Reply.Data, rig.Random(1, largeFile)[loser.Off:]) {
				t.Error("the conflict is not the version that lost")
			}
		}
		s.wantNames(1)
	}
	if err := w.call(&record.Room{Bytes: diskSize}); !errors.Is(err, linux.ENOSPC) {
		t.Error("room for more than the export's disk:", err)
	}
}

func TestALargeOverwriteIsWholeAfterACutThoughItsOldBytesHaveOverflowed(t *testing.T) {
	s := newSmallStateSite(t)
	old, fresh := rig.Random(1, largeFile), rig.Random(2, largeFile)
	rig.WriteFile(t, s.path("f"), old)
	s.export.Sync()
	f, err := os.Open(s.path("f"))
	must(t, err)
	w := s.connect()
	writes, commit := save(1, "f", fresh)
	must(t, w.call(writes...))
	go func() { _ = w.call(commit) }() // the cut ends it
	for first := make([]byte, 100); !bytes.Equal(first, fresh[:100]); {
		_, err := f.ReadAt(first, 0)
		must(t, err)
	}
	s.server.Freeze()
	must(t, errors.Join(f.Sync(), f.Close()))
	s.crash(s.disks()...)
	s.server.Restart()
	w = s.connect() // it listens before it has recovered, and answers after
	if got := rig.ReadFile(t, s.path("f")); !bytes.Equal(got, old) && !bytes.Equal(got, fresh) {
		t.Fatal("the file is a mix")
	}
	must(t, w.call(append(writes, commit)...))
	s.wantFile("f", fresh)
	s.wantNames(1)
}

func TestTheTrashLeavesItsDiskToOtherPrograms(t *testing.T) {
	s := newSmallStateSite(t)
	w, empty := s.connect(), s.state.Free()
	for i := range 12 {
		rig.WriteFile(t, s.path("f"), rig.Random(uint64(i), 2<<20))
		must(t, w.call(&record.Remove{Name: "f"}))
		if free := s.state.Free(); free < empty/2 {
			t.Fatalf("the state's disk has %d bytes left of %d", free, empty)
		}
	}
	trash := func() int {
		items, _ := os.ReadDir(s.server.State + "/trash")
		return len(items)
	}
	rig.Eventually(t, "something to be in the trash", func() bool { return trash() > 0 })
	for i := 0; s.state.Free() > 2<<20; i++ {
		rig.WriteFile(t, fmt.Sprint(s.state.Dir, "/other", i), make([]byte, 1<<20))
	}
	rig.Eventually(t, "the trash to give way", func() bool { return trash() == 0 })
}

func TestASaveThatFindsTheDiskFullIsNotSentAgain(t *testing.T) {
	t.Parallel()
	for _, l := range []layout{oneDisk, twoDisks} {
		t.Run(l.name, func(t *testing.T) {
			s := newSite(t, l)
			old, fresh := rig.Random(1, 1<<20), rig.Random(2, 8<<20)
			rig.WriteFile(t, s.path("old"), old)
			rig.WriteFile(t, s.path("spare"), "")
			w := s.connect()
			writes, overwrite := save(1, "old", fresh)
			moreWrites, create := save(2, "new", fresh)
			must(t, w.call(append(writes, moreWrites...)...))
			filler, err := os.Create(s.export.Dir + "/filler")
			must(t, err)
			for size := int64(diskSize); size >= 4096; size /= 2 {
				info, _ := filler.Stat()
				_ = unix.Fallocate(int(filler.Fd()), 0, info.Size(), size) // until nothing fits
			}
			must(t, filler.Close())
			for _, r := range []record.Record{&record.Room{Tmp: 2, Bytes: create.Size}, overwrite, create} {
				if err := w.call(r); !errors.Is(err, linux.ENOSPC) {
					t.Fatalf("%T on a full disk: %v", r, err)
				}
			}
			s.wantFile("old", old)
			must(t, w.call(&record.Remove{Once: record.Once{Seq: 3}, Name: "spare"}))
			s.wantNames(1)
			must(t, os.Remove(filler.Name()))
			s.export.Sync()
			must(t, w.call(&record.Room{Tmp: 2, Bytes: create.Size}, overwrite, create))
			s.wantFile("old", fresh)
			s.wantFile("new", fresh)
		})
	}
}

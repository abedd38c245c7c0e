//go:build linux

package power

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hugelgupf/p9/linux"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// crashDuring sends records, and crashes the server at a random moment of the last.
// It returns whether that was answered. took is about how long one takes, and is kept up to date.
func (s *site) crashDuring(took *time.Duration, records ...record.Record) (answered bool) {
	w, last := s.connect(), len(records)-1
	defer w.conn.Close()
	must(s.t, w.call(records[:last]...))
	result := make(chan error, 1)
	go func() { result <- w.call(records[last]) }()
	for end := time.Now().Add(time.Duration(s.rng.Int64N(int64(*took)))); time.Now().Before(end); {
		time.Sleep(time.Until(end) - time.Millisecond) // and spins for the rest, which is too short to sleep
	}
	s.crashSomehow()
	err := <-result
	if _, refused := errors.AsType[*record.Error](err); refused {
		s.t.Fatalf("%T failed: %v", records[last], err)
	}
	if err == nil {
		*took = max(*took*2/3, 100*time.Microsecond)
	} else {
		*took = min(*took*9/8, time.Second)
	}
	return err == nil
}

func (s *site) holds(t *tree, when string, told *story) {
	s.t.Helper()
	if list := s.snapshot(s.server.Dir).differences(t, nil); len(list) > 0 {
		s.t.Fatalf("%s, %s\n%s", when, strings.Join(list, ", "), told)
	}
}

func TestABatchLeavesAPrefixAndSaysWhich(t *testing.T) {
	t.Parallel()
	for _, l := range []layout{oneDisk, twoDisks} {
		t.Run(l.name, func(t *testing.T) {
			s, now, took := newSite(t, l), newTree(), 10*time.Millisecond
			ends := map[string]int{}
			for seq := range uint64(cuts(t, 2, 40)) {
				told := invent(rand.New(rand.NewPCG(s.rng.Uint64(), 0)), now, 1+s.rng.IntN(40))
				batch, uploads := batchOf(told, seq+1)
				answered := s.crashDuring(&took, append(uploads, batch)...)
				atLeast := 0
				if answered {
					atLeast = len(told.ops)
				}
				if _, err := told.prefix(s.snapshot(s.server.Dir), atLeast, true); err != nil {
					t.Fatalf("cut %d, before the server has started: %v", seq, err)
				}

				s.server.Restart()
				inquiry := &record.Batch{Once: batch.Once, Inquire: true}
				made := s.stepsMade(inquiry, len(told.ops))
				if answered && !reflect.DeepEqual(inquiry.Reply, batch.Reply) {
					t.Fatalf("cut %d: the reply was\n%+v, and is now\n%+v", seq, batch.Reply, inquiry.Reply)
				}
				now = told.trees[made]
				s.holds(now, "after the steps that are said to be made", &story{ops: told.ops[:min(made+1, len(told.ops))]})
				switch {
				case answered:
					ends["answered"]++
				case made == len(told.ops):
					ends["all made"]++
				case made > 0:
					ends["some made"]++
				default:
					ends["none made"]++
				}
			}
			t.Log(ends)
		})
	}
}

// stepsMade asks about a batch of n steps that nobody has meddled with.
func (s *site) stepsMade(inquiry *record.Batch, n int) int {
	w := s.connect()
	defer w.conn.Close()
	err := w.call(inquiry)
	if errors.Is(err, linux.ENOMSG) {
		return 0
	}
	must(s.t, err)
	made := n - len(inquiry.Reply.Outcomes)
	for i, o := range inquiry.Reply.Outcomes {
		if o != (record.Outcome{Step: made + i, Errno: linux.ECANCELED}) {
			s.t.Fatalf("the outcomes are %+v", inquiry.Reply.Outcomes)
		}
	}
	if slices.ContainsFunc(inquiry.Reply.Files, func(r record.Result) bool { return r.Surprised || r.Overtaken }) {
		s.t.Fatalf("after %d steps of %d, the results are %+v", made, n, inquiry.Reply.Files)
	}
	return made
}

func TestARecordThatIsSentAgainTakesEffectOnce(t *testing.T) {
	t.Parallel()
	for _, l := range []layout{oneDisk, twoDisks} {
		t.Run(l.name, func(t *testing.T) {
			s, took := newSite(t, l), 2*time.Millisecond
			told, seq := &story{trees: []*tree{newTree()}}, uint64(0)
			for range cuts(t, 2, 40) {
				told = invent(rand.New(rand.NewPCG(s.rng.Uint64(), 0)), told.end(), 4)
				last, w := s.rng.IntN(len(told.ops)), s.connect()
				told = &story{told.ops[:last+1], told.trees[:last+2]}
				for i, o := range told.ops[:last] {
					seq++
					must(t, w.call(recordsOf(o, told.trees[i], seq)...))
				}
				w.conn.Close()
				seq++
				o := told.ops[last]
				records := recordsOf(o, told.trees[last], seq)
				if s.crashDuring(&took, records...) {
					s.holds(told.end(), "after an answer and a cut", told)
				}
				// A program on the server takes the name that the change has freed.
				if _, err := os.Lstat(s.path(o.Path)); err != nil && (o.Kind == opRemove || o.Kind == opRename) {
					time.Sleep(10 * time.Millisecond) // for another time of birth, since the inode may be the same
					rig.WriteFile(t, s.path(o.Path), "")
					must(t, os.Chmod(s.path(o.Path), 0o644))
					s.export.Sync()
					told.add(op{Kind: opCreate, Path: o.Path})
				}
				s.server.Restart()
				w = s.connect()
				if err := w.call(records...); err != nil {
					t.Fatalf("sent again, %s fails: %v\n%s", o.Kind, err, told)
				}
				w.conn.Close()
				s.holds(told.end(), "after the repeat", told)
			}
		})
	}
}

func TestAttributesOfAnyKindOfFileOutlastACut(t *testing.T) {
	s := newSite(t, twoDisks)
	rig.WriteFile(t, s.path("file"), "")
	must(t, errors.Join(os.Mkdir(s.path("folder"), 0o755), os.Symlink("file", s.path("link")), unix.Mkfifo(s.path("fifo"), 0o644)))
	s.export.Sync()
	for i, name := range []string{"file", "folder", "link", "fifo", ""} {
		set := record.Set{HasUID: true, UID: 1234, HasGID: true, GID: 5678, HasMTime: true, MTime: record.Time{Sec: 1e9}}
		must(t, s.connect().call(&record.SetAttr{Once: record.Once{Seq: uint64(i + 1)}, File: record.Ref{Path: name}, Set: set}))
		s.crash(s.disks()...)
		var st unix.Stat_t
		if err := unix.Lstat(s.path(name), &st); err != nil || st.Uid != 1234 || st.Gid != 5678 || st.Mtim.Sec != 1e9 {
			t.Errorf("%q: %+v, %v", name, st, err)
		}
		s.server.Restart()
	}
}

func TestAPlainFsyncCoversAttributes(t *testing.T) {
	s := newSite(t, twoDisks)
	rig.WriteFile(t, s.path("f"), "")
	s.export.Sync()
	const open, other, modeAndMTime = uint32(1), uint32(2), uint32(0x1 | 0x20 | 0x100)
	w := s.dial("")
	w.must(s, tWalk, uint32(0), open, uint16(1), "f")
	w.must(s, tWalk, uint32(0), other, uint16(1), "f")
	w.must(s, tLopen, open, uint32(0))
	w.must(s, tSetattr, other, modeAndMTime, uint32(0o600), [2]uint32{}, [3]uint64{}, [2]uint64{1e9, 0})
	w.must(s, tXattrCreate, other, xattrName, uint64(1), uint32(0))
	w.must(s, tWrite, other, uint64(0), uint32(1), []byte("v"))
	w.must(s, tClunk, other)
	w.must(s, tFsync, open, uint32(0))
	s.crash(s.disks()...)
	s.holds(&tree{map[string]int{"f": 0}, []node{{mode: 0o600, xattr: "v", mtime: 1e9}}}, "after an fsync and a cut", new(story))
}

func TestFlushesDoNotGrowWithTheSteps(t *testing.T) {
	s := newSite(t, oneDisk)
	w, now, seq := s.connect(), newTree(), uint64(0)
	for _, files := range []int{1, 200} {
		for _, kinds := range [][]opKind{
			{opCreate, opSave}, {opSave}, {opAppend, opChmod}, {opXattr}, {opCreate, opSave, opRename}, {opRemove},
		} {
			told := &story{trees: []*tree{now}}
			for i := range files {
				for _, kind := range kinds {
					o := op{Kind: kind, Path: fmt.Sprint(i), To: fmt.Sprint(i), Seed: seq, Len: 3000}
					if len(kinds) == 3 {
						o.Path += ".new"
					} else if kind == opAppend {
						o.Off = len(now.at(o.Path).data)
					}
					told.add(o)
				}
			}
			seq++
			batch, uploads := batchOf(told, seq)
			must(t, w.call(uploads...))
			s.export.Sync()
			before := s.export.Flushes()
			must(t, w.call(batch))
			flushes := s.export.Flushes() - before
			t.Logf("%d times %v: %d flushes", files, kinds, flushes)
			if flushes == 0 || flushes > 20 {
				t.Error("that is none, or more than a few commits of the journal")
			}
			now = told.end()
			s.holds(now, "after the batch", told)
		}
	}
}

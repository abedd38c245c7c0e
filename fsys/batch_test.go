//go:build linux

package fsys_test

import (
	"errors"
	"fmt"
	"os"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const notTried = linux.ECANCELED

func (c *client) lists(dir, want string) {
	c.Helper()
	if got := strings.Join(c.names(dir), " "); got != want {
		c.Errorf("%q holds %q, want %q", dir, got, want)
	}
}

// everyKind returns a batch with each kind of step, for the files that it first puts in r.
func everyKind(r *rig, c *client) *draftBatch {
	for _, name := range []string{"old", "doomed", "edited", "log", "sub/inner"} {
		r.put(name, []byte("the first "+name))
	}
	b := c.draftBatch(1)
	root, sub, inner := b.file(""), b.file("sub"), b.file("sub/inner")
	named := b.byName(root, "old", "doomed", "edited", "log")
	dir := b.mkdir(root, "dir")
	b.create(b.mkdir(dir, "deep"), "f", random(1, 70_000))
	b.last().Set = record.Set{HasMTime: true, MTime: record.Time{Sec: 1e9, Nsec: 5}}
	late := b.make(dir, "late", p9.ModeRegular|0o444)
	b.make(dir, "link", p9.ModeSymlink|0o777)
	b.last().Target = "deep/f"
	b.write(late, record.Insist, []byte("late"))
	b.rename(b.create(root, "tmp", []byte("new")), root, "tmp", "old", named[0])
	b.remove(named[1], root, "doomed")
	b.chmod(named[2], 0o600)
	b.write(named[2], record.Insist, []byte("edit"))
	b.add(record.Step{Kind: record.StepLink, File: named[2], Dir: dir, Name: "alias"})
	b.write(named[3], record.Append, []byte("+1"))
	b.write(named[3], record.Append, []byte("+2"))
	b.rename(sub, root, "sub", "moved", 0)
	b.write(inner, record.Insist, []byte("inner"))
	return b
}

func TestABatchMakesItsStepsAndSaysHowThingsStand(t *testing.T) {
	inEachLayout(t, func(r *rig) {
		c := r.holder(1)
		b := everyKind(r, c)
		c.names("")
		c.names("sub")
		b.send()
		r.holds("dir/link", random(1, 70_000))
		for name, want := range map[string]string{
			"dir/late": "late", "old": "new", "edited": "edit", "dir/alias": "edit", "log": "the first log+1+2", "moved/inner": "inner",
		} {
			r.holds(name, []byte(want))
		}
		if events := c.drain(); len(events) > 0 || len(b.Reply.Outcomes) > 0 || r.Stats()["temp_bytes"] != 0 {
			r.Error(events, b.Reply.Outcomes, r.Stats())
		}
		for i, name := range []string{"", "moved", "moved/inner", "-", "-", "edited", "log", "dir", "dir/deep", "dir/deep/f", "dir/late", "dir/link", "old"} {
			want := record.Result{Slot: record.Slot(i + 1), Gone: true}
			got := b.result(want.Slot)
			if name != "-" {
				want = record.Result{Slot: want.Slot, Attr: *c.stat(name)}
				want.Attr.Leased = true
				want.Attr.ATime = got.Attr.ATime
			}
			if got != want {
				r.Errorf("%q:\n got %+v\nwant %+v", name, got, want)
			}
		}
		if a := c.stat("dir/deep/f"); a.MTime != (record.Time{Sec: 1e9, Nsec: 5}) || c.stat("edited").Mode.Permissions() != 0o600 {
			r.Errorf("%+v", a)
		}
		r.put("dir/deep/other", nil)
		c.await(c.stat("dir/deep").ID.Ino, "other")
	})
}

func TestARepeatOrAnInquiryGetsTheFirstReply(t *testing.T) {
	r := serve(t, fsys.Options{})
	c := r.holder(1)
	b := everyKind(r, c)
	b.remove(1, 1, "absent")
	b.write(3, record.Insist, nil)
	c.ok(b.records()...)
	c.ok(new(record.Bye))
	want := record.BatchReply{Outcomes: b.Reply.Outcomes, Files: slices.Clone(b.Reply.Files)}
	for i := range want.Files {
		want.Files[i].Attr.Leased = false
	}
	r.put("old", []byte("changed since"))
	for _, restart := range []bool{false, true} {
		if restart {
			r.restart()
		}
		c = r.client(1)
		for _, b.Inquire = range []bool{false, true} {
			b.Reply = record.BatchReply{}
			c.ok(&b.Batch)
			if !reflect.DeepEqual(b.Reply, want) || len(want.Outcomes) != 1 {
				t.Errorf("restart %v, inquire %v:\n got %+v\nwant %+v", restart, b.Inquire, b.Reply, want)
			}
		}
	}
	r.holds("log", []byte("the first log+1+2"))
}

func TestAnInquiryFencesABatchThatNeverCame(t *testing.T) {
	r := serve(t, fsys.Options{})
	b := r.client(1).draftBatch(5)
	b.mkdir(b.file(""), "d")
	b.c.fails(linux.ENOMSG, &record.Batch{Once: b.Once, Inquire: true})
	r.restart()
	b.c = r.client(1)
	b.c.fails(linux.ENOMSG, &b.Batch)
	b.c.lists("", "")
	b.Once = record.Once{Seq: 6, Floor: 6}
	b.send()
	b.c.fails(linux.EALREADY, &record.Batch{Once: record.Once{Seq: 5}, Inquire: true})
}

func TestABatchThatFailsHasMadeNothingAndMayComeAgain(t *testing.T) {
	r := serve(t, fsys.Options{})
	r.put("f", []byte("old"))
	c := r.client(1)
	b := c.draftBatch(1)
	root := b.file("")
	f := b.byName(root, "f")[0]
	b.create(root, "new", []byte("new"))
	b.remove(f, root, "f")
	call := b.records()
	c.fails(linux.EBADMSG, &b.Batch)
	r.put("f", []byte("changed"))
	c.fails(linux.ESTALE, call...)
	c.lists("", "f")
	b.Files[f-1] = record.Operand{Ref: at("f")}
	b.Guess = 0
	c.ok(&b.Batch) // its bytes have arrived
	c.lists("", "new")
}

func TestAFailedStepStopsOnlyWhatRestsOnIt(t *testing.T) {
	r := serve(t, fsys.Options{})
	r.put("taken", []byte("theirs"))
	r.put("d/f", []byte("f"))
	r.put("old", []byte("old"))
	c := r.client(1)
	b := c.draftBatch(1)
	root, d, f, old := b.file(""), b.file("d"), b.file("d/f"), b.file("old")
	missing := b.operand(record.Operand{Ref: record.Ref{Path: "no", ID: record.ID{Ino: 1 << 40}}})
	r.put("d/f", []byte("altered"))
	b.remove(f, d, "f")
	b.chmod(f, 0o600)
	b.remove(d, root, "d").IsDir = true
	lost := b.mkdir(root, "taken")
	b.create(lost, "child", []byte("child"))
	b.create(root, "fine", []byte("fine"))
	b.make(root, "taken", p9.ModeNamedPipe|0o600)
	b.remove(old, root, "old") // it may be all that is left of what was not made
	b.chmod(missing, 0o600)
	whole := b.create(d, "setuid", []byte("x"))
	b.last().Set = record.Set{HasMode: true, Mode: 0o4755}
	b.create(root, "last", nil)
	b.send(linux.EDEADLK, notTried, notTried, linux.EEXIST, notTried, notTried, 0, 0, notTried, notTried, linux.ESTALE, linux.EPERM, linux.EPERM, 0, 0)
	c.lists("", "d fine last old taken")
	c.lists("d", "f")
	if !b.result(lost).Gone || !b.result(whole).Gone || !b.result(missing).Gone || !b.result(f).Surprised {
		t.Errorf("%+v", b.Reply.Files)
	}
	if r.Stats()["temp_bytes"] == 0 {
		t.Error("the upload was dropped")
	}
}

func TestWritesInABatchFollowTheirPolicies(t *testing.T) {
	r := serve(t, fsys.Options{})
	c := r.client(1)
	b := c.draftBatch(1)
	names := []string{"insist", "win", "yield", "merge", "append"}
	for _, name := range names {
		r.put(name, nil)
		b.file(name)
		r.put(name, []byte("theirs"))
	}
	removed := b.operand(record.Operand{Ref: at("removed"), Stamp: 2})
	locked := b.operand(record.Operand{Ref: at("merge")})
	for i := range names {
		b.write(record.Slot(i+1), record.Policy(i), []byte("our"))
	}
	b.write(2, record.Insist, []byte("ours"))
	b.write(removed, record.Win, []byte("orphan"))
	b.write(locked, record.Merge, []byte("x")).Locked = true
	b.send(linux.EDEADLK, 0, 0, 0, 0, 0, 0, linux.ENOLCK)
	for i, want := range []string{"theirs", "ours", "theirs", "ourirs", "theirsour"} {
		r.holds(names[i], []byte(want))
		if got := b.result(record.Slot(i + 1)); !got.Surprised || got.Overtaken || got.Attr.Stamp() != c.stat(names[i]).Stamp() {
			t.Errorf("%s: %+v", names[i], got)
		}
	}
	for step, want := range map[int]string{1: "theirs", 2: "our", 6: "orphan"} {
		if o := b.outcome(step); string(c.lost(o.Conflict)) != want || o.SetAside != (step != 1) {
			t.Errorf("%+v", o)
		}
	}
}

func TestRenamesAndRemovalsSpareWhatTheClientHasNotSeen(t *testing.T) {
	for name, tc := range map[string]struct {
		meddle   func(r *rig)
		adjust   func(*record.Step)
		errno    linux.Errno
		astray   bool
		conflict string
	}{
		"as expected":      {meddle: func(*rig) {}},
		"source altered":   {meddle: func(r *rig) { r.put("a", []byte("altered")) }},
		"source gone":      {meddle: func(r *rig) { must(r, os.Rename(r.path("a"), r.path("alias/a2"))) }, errno: linux.ENOENT},
		"source replaced":  {meddle: func(r *rig) { must(r, os.Rename(r.path("c"), r.path("a"))) }, errno: linux.EDEADLK},
		"victim altered":   {meddle: func(r *rig) { r.put("b", []byte("altered")) }, conflict: "altered"},
		"victim gone":      {meddle: func(r *rig) { must(r, os.Remove(r.path("b"))) }},
		"victim replaced":  {meddle: func(r *rig) { must(r, os.Rename(r.path("c"), r.path("b"))) }, conflict: "c", astray: true},
		"victim a symlink": {meddle: func(r *rig) { must(r, errors.Join(os.Remove(r.path("b")), os.Symlink("c", r.path("b")))) }, errno: linux.EEXIST},
		"unguarded": {
			meddle: func(r *rig) { r.put("b", []byte("altered")) },
			adjust: func(s *record.Step) { s.Guard = false }, errno: linux.EEXIST,
		},
		"exchange": {
			meddle: func(r *rig) { must(r, os.Rename(r.path("c"), r.path("b"))) },
			adjust: func(s *record.Step) { s.Exchange = true }, errno: linux.EEXIST,
		},
		"inexact": {
			meddle: func(r *rig) { must(r, os.Rename(r.path("c"), r.path("a"))) },
			adjust: func(s *record.Step) { s.Exact = false }, astray: true,
		},
		"removal of another": {
			meddle: func(r *rig) { must(r, os.Rename(r.path("c"), r.path("a"))) },
			adjust: func(s *record.Step) {
				*s = record.Step{Kind: record.StepRemove, File: s.File, Dir: s.Dir, Name: "a", Exact: true}
			},
			errno: linux.EDEADLK,
		},
		"inexact removal": {
			meddle: func(r *rig) { must(r, os.Rename(r.path("c"), r.path("a"))) },
			adjust: func(s *record.Step) { *s = record.Step{Kind: record.StepRemove, File: s.File, Dir: s.Dir, Name: "a"} },
			astray: true,
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := serve(t, fsys.Options{})
			for _, name := range []string{"a", "b", "c", "alias/other"} {
				r.put(name, []byte(name))
			}
			must(t, os.Link(r.path("a"), r.path("alias/a")))
			b := r.client(1).draftBatch(1)
			root, a, victim := b.file(""), b.file("alias/a"), b.file("b")
			step := b.rename(a, root, "a", "b", victim)
			if tc.adjust != nil {
				tc.adjust(step)
			}
			tc.meddle(r)
			b.send(tc.errno)
			o := b.outcome(0)
			if o.Astray != tc.astray || (o.Conflict == "") != (tc.conflict == "") || o.Conflict != "" && string(b.c.lost(o.Conflict)) != tc.conflict {
				t.Errorf("%+v", o)
			}
		})
	}
}

func TestAFolderIsAdoptedOnlyIfTheStepSaysSo(t *testing.T) {
	r := serve(t, fsys.Options{})
	r.put("d/theirs", nil)
	r.put("file", nil)
	b := r.holder(1).draftBatch(1)
	root := b.file("")
	d := b.mkdir(root, "d")
	b.last().Adopt = true
	b.create(d, "ours", []byte("x"))
	b.create(d, "theirs", []byte("x"))
	b.mkdir(root, "file")
	b.last().Adopt = true
	b.send(0, 0, 0, linux.EEXIST, linux.EEXIST, linux.EEXIST)
	b.c.lists("d", "ours theirs")
	if !b.outcome(0).Astray || b.result(d).Attr.ID != b.c.stat("d").ID {
		t.Errorf("%+v", b.Reply)
	}
}

func TestManyNamesInOneBatchCostNoLease(t *testing.T) {
	r := serve(t, fsys.Options{})
	h := r.holder(1)
	h.names("")
	b := h.draftBatch(1)
	root := b.file("")
	for i := range 300 { // more than are called back one by one
		b.create(root, fmt.Sprint(i), fmt.Append(nil, i))
	}
	call := b.records()
	answered := make(chan error, 1)
	go func() { answered <- h.call(t.Context(), call...) }()
	for len(answered) == 0 { // on a busy machine, the batch may outlast a term
		h.ack()
		time.Sleep(50 * time.Millisecond)
	}
	must(t, <-answered)
	if events := h.drain(); len(events) > 0 || !b.result(root).Attr.Leased || len(b.Reply.Outcomes) > 0 {
		t.Error(events, b.Reply.Outcomes)
	}
}

func TestNewFilesInheritWhatTheStepsBeforeThemSet(t *testing.T) {
	if os.Geteuid() != 0 {
		t.Skip("only root can give a folder to another group")
	}
	b := serve(t, fsys.Options{}).client(1).draftBatch(1)
	d := b.mkdir(b.file(""), "d")
	before := b.create(d, "before", nil)
	b.chmod(d, 0o755|p9.Setgid).Set = record.Set{HasMode: true, Mode: 0o755 | p9.Setgid, HasGID: true, GID: 77}
	after := b.create(b.mkdir(d, "e"), "after", nil)
	b.send()
	if b.result(before).Attr.GID == 77 || b.result(after).Attr.GID != 77 {
		t.Errorf("%+v", b.Reply.Files)
	}
}

func TestASourceWithoutAStampIsWhateverIsThere(t *testing.T) {
	r := serve(t, fsys.Options{})
	w := &record.TmpWrite{Tmp: 1}
	var want []byte
	for i := range 300 {
		r.put(fmt.Sprint(i), fmt.Appendf(nil, "%04d", i))
		want = fmt.Appendf(want, "%04d", i)
		w.Sources = append(w.Sources, record.Source{Path: fmt.Sprint(i)})
		w.Add(record.Op{Kind: record.OpCopy, Source: i, Len: 4})
	}
	r.client(1).ok(w, seal(&record.CommitTmp{Tmp: 1, File: at("all"), Create: 0o600}, 0, want))
	r.holds("all", want)
}

func TestLimitsAreThoseOfTheFileSystem(t *testing.T) {
	r := serve(t, fsys.Options{})
	r.put("f", nil)
	c := r.holder(1)
	c.names("")
	was := c.stat("")
	limits := &record.Limits{File: at("f")}
	c.ok(limits)
	got := limits.Reply
	if events := c.drain(); len(events) > 0 || c.stat("").Stamp() != was.Stamp() {
		t.Error("asking changed the folder:", events)
	}
	must(t, os.Truncate(r.path("f"), got.MaxSize))
	if err := os.Truncate(r.path("f"), got.MaxSize+1); err == nil && got.MaxSize < 1<<61 {
		t.Error("a file can be larger than", got.MaxSize)
	}
	must(t, os.Remove(r.path("f")))
	r.put(strings.Repeat("n", got.MaxName), nil)
	wantErrno(t, os.Mkdir(r.path(strings.Repeat("n", got.MaxName+1)), 0o700), linux.ENAMETOOLONG)
	hasXattrs := unix.Setxattr(r.dir, "user.a", nil, 0) == nil
	if got.ReadOnly || !got.Unix || got.Xattrs != hasXattrs || got.Chown != (os.Chown(r.dir, 1234, 1234) == nil) {
		t.Errorf("%+v", got)
	}
}

func TestRoomCountsWhatHasArrived(t *testing.T) {
	c := serve(t, fsys.Options{TempSize: 1 << 20}).client(1)
	c.fails(linux.EDQUOT, &record.Room{Bytes: 2 << 20})
	w := &record.TmpWrite{Tmp: 1}
	w.AddLiteral(random(1, 500_000))
	c.ok(w, &record.Room{Tmp: 1, Bytes: 900_000})
	c.fails(linux.EDQUOT, &record.Room{Tmp: 2, Bytes: 900_000})
}

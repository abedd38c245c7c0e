//go:build linux

package fsys_test

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/chunkdb"
	"github.com/lbfs9p/lbfs/chunkdb/delta"
	"github.com/lbfs9p/lbfs/fsys"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

func TestLookupAndListDescribeAFolder(t *testing.T) {
	r := serve(t, fsys.Options{})
	r.put("small/f", []byte("abc"))
	must(t, os.Symlink("f", r.path("small/l")))
	for i := range 2100 {
		r.put(fmt.Sprint("large/", i), nil)
	}
	c := r.holder(1)
	link, gone, all := &record.Lookup{Dir: at("small"), Name: "l"}, &record.Lookup{Name: "no"}, &record.Lookup{Dir: at("small"), Name: "f", Listing: true}
	one, fs := &record.Lookup{Dir: at("large"), Name: "5", Listing: true}, new(record.StatFS)
	c.ok(link, gone, all, one, fs)
	if link.Reply.File.Target != "f" || !link.Reply.File.Leased || gone.Reply.File != nil || !gone.Reply.Dir.Leased ||
		len(all.Reply.Page.Entries) != 2 || one.Reply.Page != nil || one.Reply.File == nil || fs.Reply.Blocks == 0 {
		t.Errorf("%+v\n%+v\n%+v\n%+v", link.Reply, gone.Reply, all.Reply, one.Reply)
	}
	again := &record.List{Dir: at("small"), Have: record.Digest(all.Reply.Page.Entries)}
	c.ok(again)
	if !again.Reply.Same {
		t.Error("an unchanged listing came again")
	}
	r.put("small/f", []byte("abcd"))
	c.ok(again)
	if again.Reply.Same {
		t.Error("a changed listing did not come")
	}
	if names := slices.Compact(c.names("large")); len(names) != 2100 {
		t.Errorf("%d names", len(names))
	}
	c.fails(linux.ENOTDIR, &record.List{Dir: at("small/f")})
	c.fails(linux.EISCONN, &record.Hello{})
}

func TestAThoroughCompareListsWhatIsUnusualInALargeFolder(t *testing.T) {
	r := serve(t, fsys.Options{})
	var like []record.Entry
	var sums []record.Sum
	for i := range record.MaxEntries + 50 {
		name := fmt.Sprintf("%04d", i)
		r.put("d/"+name, []byte(name))
		info, err := os.Stat(r.path("d/" + name))
		must(t, err)
		like = append(like, record.Entry{Name: name, Attr: record.Attr{Mode: p9.ModeFromOS(info.Mode()), Size: 4, MTime: record.TimeOf(info.ModTime())}})
		sums = append(sums, sha256.Sum256([]byte(name)))
	}
	must(t, os.Link(r.path("d/0007"), r.path("linked")))
	c := r.holder(1)
	compare := func(like []record.Entry, contents bool) *record.Compare {
		q := &record.Compare{Dir: at("d"), Buckets: record.Buckets(like, 100), Thorough: true, Contents: contents}
		c.ok(q)
		return q
	}
	same := compare(like, true).Reply
	if len(same.Entries) != 1 || same.Entries[0].Name != "0007" || same.Next != 0 || same.Usual.UID != p9.UID(os.Geteuid()) {
		t.Errorf("of a true copy: %+v", same)
	}
	if same.Sum == nil || *same.Sum != record.SumWrites(sums) {
		t.Errorf("the sum is %x", same.Sum)
	}
	if other := compare(like[1:], true).Reply; other.Sum != nil || len(other.Entries) > 0 {
		t.Errorf("of another folder: %+v", other)
	}
	if few := compare(like[1:], false).Reply; len(few.Differ) != 1 || len(few.Entries) > 50 || few.Next != 0 {
		t.Errorf("%d buckets differ, with %d entries", len(few.Differ), len(few.Entries))
	}
	if all := compare(nil, false).Reply; len(all.Entries) != record.MaxEntries || all.Next == 0 {
		t.Errorf("where all differ, the first page has %d entries and the cookie %d", len(all.Entries), all.Next)
	}
}

func TestRefsFollowAFileButNeverReachAnother(t *testing.T) {
	r := serve(t, fsys.Options{})
	data := random(1, 5000)
	r.put("d/f", data)
	r.put("other", nil)
	c := r.client(1)
	ref := record.Ref{Path: "d/f", ID: c.stat("d/f").ID}
	must(t, os.Rename(r.path("d"), r.path("e")))
	r.put("d/f", []byte("impostor"))
	where := &record.Locate{ID: ref.ID}
	eventually(t, "the file to be located", func() bool { return c.call(t.Context(), where) == nil })
	if ref.Pin = 1; where.Reply.Path != "e/f" {
		t.Error(where.Reply.Path)
	}
	c.ok(&record.Stat{File: ref}, &record.Remove{Dir: at("e"), Name: "f"})
	if got, _, err := c.read(ref, 0); err != nil || !bytes.Equal(got, data) {
		t.Error("the pin lost its file:", err)
	}
	c.fails(linux.EBADF, &record.Stat{File: record.Ref{ID: c.stat("other").ID, Pin: 1}})
	c.fails(linux.ESTALE, upload(&record.CommitTmp{File: ref}, 0, data)...)
	c.fails(linux.ESTALE, &record.Unpin{Pins: []record.Pin{1, 99}}, &record.Stat{File: ref})
}

func TestChangesSayHowThingsStand(t *testing.T) {
	r := serve(t, fsys.Options{})
	c := r.client(1)
	for name, mode := range map[string]p9.FileMode{
		"f": p9.ModeRegular | 0o666, "d": p9.ModeDirectory | 0o777, "l": p9.ModeSymlink | 0o777, "p": p9.ModeNamedPipe | 0o622,
	} {
		m := &record.Make{Name: name, Mode: mode, Target: "f"}
		c.ok(m)
		if m.Reply.File.Mode != mode || m.Reply.Dirs[0].Stamp() != c.stat("").Stamp() {
			t.Errorf("%s: %+v", name, m.Reply.File)
		}
		c.fails(linux.EEXIST, m)
	}
	c.fails(linux.EINVAL, &record.Read{File: at("p")})
	c.fails(linux.EISDIR, save("d", []byte("x"))...)

	before, link := c.stat("f"), &record.Link{File: at("f"), Dir: at("d"), Name: "g"}
	c.ok(link)
	if link.Reply.File.NLink != 2 || link.Reply.Before != before.Stamp() {
		t.Errorf("%+v", link.Reply)
	}
	c.fails(linux.EEXIST, &record.Rename{Name: "p", NewName: "f", NoReplace: true})
	swap := &record.Rename{Dir: at("d"), Name: "g", NewName: "p", Exchange: true}
	c.ok(swap)
	if !swap.Reply.Old.Mode.IsNamedPipe() || swap.Reply.File.ID != before.ID || len(swap.Reply.Dirs) != 2 || swap.Reply.Before != link.Reply.File.Stamp() {
		t.Errorf("%+v", swap.Reply)
	}
	c.fails(linux.ENOTEMPTY, &record.Remove{Name: "d", IsDir: true})
	c.fails(linux.EISDIR, &record.Remove{Name: "d"})
	c.fails(linux.ENOENT, &record.Remove{Name: "no"})
	c.ok(&record.Remove{Dir: at("d"), Name: "g"}, &record.Remove{Name: "d", IsDir: true})

	set := &record.SetAttr{File: at("f"), Set: record.Set{HasMode: true, Mode: 0o600, HasMTime: true, MTime: record.Time{Sec: -5, Nsec: 9}}}
	c.ok(set)
	if set.Reply.File.Mode.Permissions() != 0o600 || set.Reply.File.MTime != set.Set.MTime || set.Reply.Before == 0 {
		t.Errorf("%+v", set.Reply)
	}
	x, all := &record.SetXattr{File: at("f"), Xattr: record.Xattr{Name: "user.a", Value: []byte("v")}, Create: true}, &record.Xattrs{File: at("p")}
	if err := c.call(t.Context(), x, all); errors.Is(err, linux.EOPNOTSUPP) {
		t.Skip("no extended attributes here")
	} else if err != nil || !x.Reply.File.HasXattrs || len(all.Reply) != 1 || string(all.Reply[0].Value) != "v" {
		t.Error(err, all.Reply)
	}
	c.fails(linux.EEXIST, x)
	x.Create, x.Remove = false, true
	c.ok(x)
	c.fails(linux.ENODATA, x)
}

func TestLocksHoldAcrossClientsAndEndWithTheSession(t *testing.T) {
	r := serve(t, fsys.Options{})
	r.put("f", nil)
	a, b := r.holder(1), r.client(2)
	lock := &record.Lock{File: at("f"), LockSpec: record.LockSpec{Type: p9.WriteLock, Start: 5, Len: 5}}
	test := *lock
	test.Test, test.Len = true, 0
	a.ok(lock)
	b.ok(&test)
	if lock.Reply.Blocker != nil || test.Reply.Blocker == nil || *test.Reply.Blocker != lock.LockSpec {
		t.Error(lock.Reply.Blocker, test.Reply.Blocker)
	}
	a.ok(upload(&record.CommitTmp{File: at("f"), Locked: a.info.Session}, 0, []byte("locked"))...)
	a.ok(&record.Bye{})
	b.ok(lock)
	if lock.Reply.Blocker != nil {
		t.Error("the lock outlived its session")
	}
	r.client(1).fails(linux.ENOLCK, upload(&record.CommitTmp{File: at("f"), Locked: a.info.Session}, 0, []byte("late"))...)
	r.holds("f", []byte("locked"))
}

func TestHashesNameOnlyWhatTheClientLacks(t *testing.T) {
	r := serve(t, fsys.Options{})
	old := random(4, 4<<20)
	data := slices.Concat(old[:2<<20], []byte("edit"), old[2<<20:], make([]byte, 300_000))
	r.put("f", data)
	c, groups := r.client(1), delta.Groups(chunkdb.Split(old, 0))
	h := &record.Hashes{File: at("f"), Stamp: c.stat("f").Stamp(), Range: record.Range{Off: 1000, Len: record.MaxSpan}}
	for _, g := range groups {
		h.Have = append(h.Have, uint32(g.Hash))
	}
	c.ok(h)
	off, bytesOf := h.Off-h.Reply.Before, map[record.RunKind]int64{}
	for _, run := range h.Reply.Runs {
		b := data[off:][:run.Len]
		if run.Kind == record.RunGroups && !bytes.Equal(b, old[groups[run.First].Off:][:run.Len]) ||
			run.Kind == record.RunChunk && chunkdb.KeyOf(b).Hash != run.Hash ||
			run.Kind == record.RunZero && len(bytes.Trim(b, "\x00")) > 0 {
			t.Errorf("the run at %d is wrong: %+v", off, run)
		}
		off, bytesOf[run.Kind] = off+run.Len, bytesOf[run.Kind]+run.Len
	}
	if h.Reply.Changed || off != int64(len(data)) || h.Reply.Sum != sha256.Sum256(data[1000:]) || bytesOf[record.RunGroups] < 3<<20 || bytesOf[record.RunZero] == 0 {
		t.Error(h.Reply.Changed, off, bytesOf)
	}
	outline := &record.Outline{Source: record.Source{Path: "f", Stamp: h.Stamp}, Range: record.Range{Len: 1 << 20}}
	c.ok(outline)
	if len(outline.Reply) == 0 || outline.Reply[0].Hash != groups[0].Hash {
		t.Error(outline.Reply)
	}
	must(t, os.Truncate(r.path("f"), 5<<30))
	if h.Off = 4 << 30; c.call(t.Context(), h) != nil || !h.Reply.Changed || h.Reply.Hole != 1<<30 {
		t.Errorf("%+v", h.Reply)
	}
}

func TestAReadIsADifferenceFromWhatWasSigned(t *testing.T) {
	r := serve(t, fsys.Options{})
	old := random(5, 1<<20)
	data := slices.Concat([]byte("front"), old, random(6, 1<<20))
	r.put("f", data)
	read := &record.Read{File: at("f"), Ranges: []record.Range{{Len: 4 << 20}}, Old: new(record.Signature(delta.Sign(old, 512, len(data)))), WantSum: true}
	r.client(1).ok(read)
	var got []byte
	literals := read.Reply.Data
	for _, op := range read.Reply.Ops {
		if op.Kind == record.OpCopy {
			got = append(got, old[op.Src:][:op.Len]...)
		} else {
			got, literals = append(got, literals[:op.Len]...), literals[op.Len:]
		}
	}
	if !bytes.Equal(got, data[:len(old)+record.MaxData]) || *read.Reply.Sum != sha256.Sum256(got) {
		t.Errorf("%d bytes from %d literals", len(got), len(read.Reply.Data))
	}
}

func TestAnUploadReusesWhatTheServerHas(t *testing.T) {
	r := serve(t, fsys.Options{})
	old := random(7, 300_000)
	r.put("old", old)
	c := r.client(1)
	c.finds(old)
	source := record.Source{Path: "old", Stamp: c.stat("old").Stamp()}
	data := slices.Concat(old[:100_000], []byte("edit"), old[100_000:])
	ask := condWrite(1, data)
	ask.Old, ask.Near = &source, []record.Range{{Len: int64(len(old))}}
	c.ok(ask)
	if len(ask.Reply.Missing) != 1 || record.Total(ask.Reply.Missing) > 2*chunkdb.MaxSize || len(ask.Reply.Old.Ranges) != 1 {
		t.Fatalf("%+v", ask.Reply)
	}
	gap := ask.Reply.Missing[0]
	w := &record.TmpWrite{Tmp: 1, Off: gap.Off, Sources: []record.Source{source, {Path: "old", Stamp: 1}}}
	w.Add(record.Op{Kind: record.OpCopy, Src: gap.Off, Len: 100_000 - gap.Off})
	w.AddLiteral([]byte("edit"))
	w.Add(record.Op{Kind: record.OpCopy, Source: 1, Src: 100_000, Len: gap.End() - 100_004})
	commit := seal(&record.CommitTmp{Tmp: 1, File: at("f"), Create: 0o600}, 0, data)
	c.fails(linux.EBADMSG, w, commit)
	if !slices.Equal(w.Reply.Missing, []record.Range{{Off: 100_004, Len: gap.End() - 100_004}}) {
		t.Error(w.Reply.Missing)
	}
	w.Sources[1] = source
	c.ok(w, commit)
	r.holds("f", data)
	if r.Stats()["temp_bytes"] != 0 {
		t.Error("the upload outlived its commit")
	}
	forged := condWrite(2, old)
	forged.Chunks[0].SHA1[0]++
	c.ok(forged)
	if !slices.Equal(forged.Reply.Missing, []record.Range{forged.Chunks[0].Range}) {
		t.Error("xxhash64 alone found a chunk:", forged.Reply.Missing)
	}
}

func TestAnUploadWithAKeySurvivesClientAndServer(t *testing.T) {
	r := serve(t, fsys.Options{})
	data := random(8, 200_000)
	w := &record.TmpWrite{Tmp: 1}
	w.AddLiteral(data)
	r.client(1).ok(&record.MkTmp{Tmp: 1, Key: "k"}, w)
	r.restart()
	ask := condWrite(9, data)
	r.client(2).ok(&record.MkTmp{Tmp: 9, Key: "k"}, ask, seal(&record.CommitTmp{Tmp: 9, File: at("f"), Create: 0o600}, 0, data))
	r.holds("f", data)
}

func TestSpecialFilesNeedTheFlag(t *testing.T) {
	r := serve(t, fsys.Options{})
	r.put("f", []byte("old"))
	c, setuid := r.client(1), record.Set{HasMode: true, Mode: 0o4755}
	c.fails(linux.EPERM, &record.Make{Name: "n", Mode: p9.ModeCharacterDevice | 0o600, RDev: unix.Mkdev(1, 3)})
	c.fails(linux.EPERM, &record.Make{Name: "n", Mode: p9.ModeRegular | 0o2755})
	c.fails(linux.EPERM, &record.SetAttr{File: at("f"), Set: setuid})
	c.fails(linux.EPERM, &record.CommitTmp{File: at("f"), Set: setuid})
	c.fails(linux.EPERM, &record.CommitTmp{File: at("n"), Create: 0o4755})
	c.fails(linux.EPERM, &record.SetXattr{File: at("f"), Xattr: record.Xattr{Name: "security.capability"}})
	must(t, unix.Chmod(r.path("f"), 0o4755))
	c.ok(save("f", []byte("new"))...)
	if c.stat("f").Mode.Permissions() != 0o755 || strings.Join(c.names(""), " ") != "f" {
		t.Error(c.stat("f").Mode, c.names(""))
	}
}

func TestASmallUploadOutlivesItsRefusedCommit(t *testing.T) {
	r := serve(t, fsys.Options{})
	r.put("f", []byte("old"))
	c := r.client(1)
	w := &record.TmpWrite{Tmp: 1, Off: 3, Sources: []record.Source{{Path: "gone", Stamp: 1}}}
	w.AddLiteral([]byte(", one"))
	w.Add(record.Op{Kind: record.OpCopy, Len: 5})
	w.AddLiteral([]byte(", three"))
	commit := seal(&record.CommitTmp{Tmp: 1, File: at("f"), Keep: 3}, 3, []byte(", one, two, three"))
	c.fails(linux.EBADMSG, w, commit)

	rest := &record.TmpWrite{Tmp: 1, Off: w.Reply.Missing[0].Off}
	rest.AddLiteral([]byte(", two"))
	c.ok(rest, commit)
	r.holds("f", []byte("old, one, two, three"))
	if r.Stats()["temp_bytes"] != 0 {
		t.Error("the upload outlived its commit")
	}
}

//go:build linux

package fsys_test

import (
	"errors"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
	"github.com/lbfs9p/lbfs/srv"
)

var pub = srv.Grant{Name: "guest", Subtree: "pub"}

// touching returns a call of each kind that would read or change the file name in dir.
func touching(dir, name string) [][]record.Record {
	d, f := at(dir), at(dir+"/"+name)
	return [][]record.Record{
		{&record.Read{File: f, Ranges: []record.Range{{Len: 9}}}}, {&record.Hashes{File: f}}, {&record.Stat{File: f}}, {&record.Xattrs{File: f}},
		{&record.Lookup{Dir: d, Name: name}}, {&record.List{Dir: d}}, {&record.Lock{File: f}},
		{&record.SetAttr{File: f, Set: record.Set{HasMode: true}}}, {&record.Link{File: f, Name: "stolen"}},
		{&record.Rename{Dir: d, Name: name, NewName: "stolen"}}, {&record.Remove{Dir: d, Name: name}},
		{&record.Make{Dir: d, Name: "planted", Mode: p9.ModeRegular}}, save(f.Path, []byte("spoilt")),
	}
}

func TestNoPathOrLinkLeadsOut(t *testing.T) {
	r := serve(t, fsys.Options{})
	r.put("secret/f", []byte("secret"))
	r.put("pub/d/own", nil)
	must(t, errors.Join(os.Symlink("../secret", r.path("pub/up")), os.Symlink(r.path("secret"), r.path("pub/abs")), os.Symlink("../secret/f", r.path("pub/f"))))
	c := r.connect(pub, nil)
	for _, dir := range []string{"../secret", "d/../../secret", "/../secret", r.path("secret"), "up", "abs", "up/.", "d\x00/../../secret"} {
		for _, call := range touching(dir, "f") {
			if c.call(t.Context(), call...) == nil {
				t.Errorf("%T through %q worked", call[len(call)-1], dir)
			}
		}
	}
	for _, name := range []string{"..", "../secret/f", "up/f"} {
		c.fails(linux.EINVAL, &record.Lookup{Name: name})
		c.fails(linux.EINVAL, &record.Rename{Name: "d", NewName: name})
	}
	c.fails(linux.EINVAL, &record.Read{File: at("f")})
	c.fails(linux.EINVAL, save("f", []byte("spoilt"))...)
	c.fails(linux.EOPNOTSUPP, &record.SetAttr{File: at("f"), Set: record.Set{HasMode: true}})
	c.ok(&record.SetAttr{File: at("f"), Set: record.Set{HasMTime: true}})
	if info, _ := os.Stat(r.path("secret/f")); info.Mode() != 0o644 || info.ModTime().Unix() == 0 {
		t.Error("changed through a link:", info.Mode(), info.ModTime())
	}
	r.holds("secret/f", []byte("secret"))

	root := r.attach(srv.Peer{Grant: pub, Aname: "../.."})
	for _, names := range [][]string{{"..", "secret"}, {"d", "..", "..", "secret"}, {"up", "f"}, {"f", "hashes"}} {
		if _, _, err := root.Walk(names); err == nil {
			t.Error("walked", names)
		}
	}
	for _, aname := range []string{"up", "../secret", "#lbfs/abs"} {
		if _, err := r.AttachTo(t.Context(), srv.Peer{Grant: pub, Aname: aname}); err == nil {
			t.Error("attached to", aname)
		}
	}
	d := r.walk(root, "d")
	must(t, os.Rename(r.path("pub/d"), r.path("secret/d")))
	if _, _, err := d.Walk([]string{"..", "f"}); err == nil {
		t.Error("climbed from a folder that was moved out")
	}
}

func TestNoRaceLeadsOut(t *testing.T) {
	r := serve(t, fsys.Options{})
	r.put("secret/f", []byte("secret"))
	r.put("pub/d/f", []byte("public"))
	must(t, os.Symlink("../secret", r.path("pub/l")))
	var over atomic.Bool
	var wg sync.WaitGroup
	defer wg.Wait()
	defer over.Store(true)
	wg.Go(func() {
		for !over.Load() {
			_ = unix.Renameat2(unix.AT_FDCWD, r.path("pub/d"), unix.AT_FDCWD, r.path("pub/l"), unix.RENAME_EXCHANGE)
		}
	})
	c := r.connect(pub, nil)
	for i := range 2000 {
		if b, _, _ := c.read(at("d/f"), 0); string(b) == "secret" {
			t.Fatal("read outside")
		} else if i%100 == 0 {
			_ = c.call(t.Context(), save("d/f", []byte("spoilt"))...) // it may meet the link
		}
	}
	r.holds("secret/f", []byte("secret"))
}

func TestAConfinedClientLearnsNothingFromOutside(t *testing.T) {
	r := serve(t, fsys.Options{})
	live, trashed, uploaded := random(1, 400_000), random(2, 40_000), random(3, 40_000)
	r.put("pub/own", nil)
	r.put("public/live", live) // its name starts as the subtree's does
	r.put("public/trashed", trashed)
	owner, guest := r.connect(srv.Grant{Name: pub.Name}, &record.Hello{}), r.connect(pub, &record.Hello{})
	liveAttr, trashedAttr := owner.stat("public/live"), owner.stat("public/trashed")
	w, lost := &record.TmpWrite{Tmp: 1}, &record.CommitTmp{File: at("public/live"), Base: 1, Policy: record.Yield}
	w.AddLiteral(uploaded)
	owner.ok(append(upload(lost, 0, []byte("lost")), &record.Remove{Dir: at("public"), Name: "trashed"}, w, &record.MkTmp{Tmp: 1, Key: "k"}, w)...)
	owner.finds(live)
	owner.finds(trashed)

	if guest.lacks(live) != len(live) || guest.lacks(trashed) != len(trashed) {
		t.Error("CondWrite found chunks from outside")
	}
	for _, key := range []string{"", "k"} {
		ask := condWrite(1, uploaded)
		guest.ok(&record.MkTmp{Tmp: 1, Key: key}, ask)
		if int(record.Total(ask.Reply.Missing)) != len(uploaded) {
			t.Errorf("reached another's upload with the key %q", key)
		}
	}
	for _, source := range []record.Source{{Path: "../public/live", Stamp: liveAttr.Stamp()}, {Path: "own", Stamp: trashedAttr.Stamp()}} {
		outline, steal, ask := &record.Outline{Source: source, Range: record.Range{Len: 1 << 20}}, &record.TmpWrite{Sources: []record.Source{source}}, condWrite(0, uploaded)
		steal.Add(record.Op{Kind: record.OpCopy, Len: 9})
		ask.Old, ask.Near = &source, []record.Range{{Len: 9000}}
		guest.ok(outline, steal, ask)
		if len(outline.Reply) > 0 || len(steal.Reply.Missing) == 0 || ask.Reply.Old != nil {
			t.Error("used the source", source)
		}
	}
	for _, id := range []record.ID{liveAttr.ID, owner.stat("public").ID, owner.stat("").ID} {
		guest.fails(linux.ESTALE, &record.Locate{ID: id})
		guest.fails(linux.ESTALE, &record.Stat{File: record.Ref{ID: id}})
	}
	guest.fails(linux.ENOENT, &record.ReadConflict{ID: lost.Reply.Conflict})
	guest.fails(linux.ENOENT, &record.ReadConflict{ID: "../format"})
	guest.fails(linux.ENOENT, &record.DropConflict{ID: lost.Reply.Conflict})
	guest.ok(new(record.EmptyTrash))
	if len(guest.conflicts()) > 0 || owner.lacks(trashed) > 0 {
		t.Error("reached the conflicts or the trash of others")
	}
	_, _, err := r.walk(guest.root, record.StatsFile).Open(p9.ReadOnly)
	wantErrno(t, err, linux.EACCES)
}

func TestAnOutOfDatePathDoesNotPublishAFile(t *testing.T) {
	r := serve(t, fsys.Options{})
	secret := random(1, 40_000)
	r.put("pub/f", nil)
	owner, pin := r.client(1), record.Ref{Path: "pub/f", Pin: 1}
	owner.ok(&record.Stat{File: pin}, &record.Rename{Dir: at("pub"), Name: "f", NewName: "private"})
	r.put("private", secret)
	owner.ok(upload(&record.CommitTmp{File: pin, Base: 1, Policy: record.Win}, 0, []byte("new"))...)
	owner.finds(secret)
	if guest := r.connect(pub, nil); len(guest.conflicts()) > 0 || guest.lacks(secret) != len(secret) || owner.conflicts()[0].Path != "private" {
		t.Error(guest.conflicts(), guest.lacks(secret))
	}
}

func TestReadOnlyIsComplete(t *testing.T) {
	t.Parallel()
	for name, whole := range map[string]bool{"export": true, "grant": false} {
		t.Run(name, func(t *testing.T) {
			r := serve(t, fsys.Options{ReadOnly: whole})
			r.put("d/f", []byte("old"))
			grant := srv.Grant{ReadOnly: !whole}
			c := r.connect(grant, &record.Hello{})
			was := c.stat("d/f")
			for _, call := range slices.Concat(touching("d", "f")[7:], [][]record.Record{
				{new(record.TmpWrite)}, {new(record.CondWrite)}, {&record.CommitTmp{File: at("d/f")}}, {new(record.EmptyTrash)}, {new(record.DropConflict)},
				{&record.SetXattr{File: at("d/f")}}, {&record.Stat{File: at("d/f"), Write: true}},
			}) {
				c.fails(linux.EROFS, call...)
			}
			_, err := r.open(r.attach(srv.Peer{Grant: grant}), "d/f/ctl", p9.ReadWrite).WriteAt([]byte("mktmpfile\n"), 0)
			wantErrno(t, err, linux.EROFS)
			if !c.info.ReadOnly || c.stat("d/f").Stamp() != was.Stamp() {
				t.Error(c.info, c.stat("d/f"))
			}
		})
	}
}

func TestAStateFolderInsideIsOutOfReach(t *testing.T) {
	t.Parallel()
	r := prepare(t, fsys.Options{})
	r.options.State = r.path("a/b/state")
	r.put("other/f", nil)
	c := r.start().client(1)
	for _, call := range touching("a/b/state", "format") {
		c.fails(linux.ENOENT, call...)
	}
	c.fails(linux.ENOENT, &record.Rename{Dir: at("a/b"), Name: "state", NewName: "x"})
	c.fails(linux.EACCES, &record.Rename{Name: "other", NewDir: at("a/b"), NewName: "state", Exchange: true})
	c.fails(linux.EBUSY, &record.Rename{Name: "a", NewName: "x"})
	c.fails(linux.EBUSY, &record.Rename{Name: "other", NewDir: at("a"), NewName: "b", Exchange: true})
	c.ok(&record.Rename{Name: "other", NewDir: at("a"), NewName: "c"})
	if len(c.names("a/b")) > 0 {
		t.Error(c.names("a/b"))
	}
}

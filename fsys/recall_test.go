//go:build linux

package fsys_test

import (
	"context"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
	"github.com/lbfs9p/lbfs/srv"
)

// A scene has a holder of every folder, and other clients that have been away since it took them.
type scene struct {
	*rig
	holder          *listener
	command, mount  *client
	d, f, sub, root record.Ref // with their IDs
}

func newScene(t *testing.T) *scene { return stage(serve(t, fsys.Options{})) }

func stage(r *rig) *scene {
	s := &scene{rig: r}
	s.put("d/f", []byte("old"))
	s.put("e/g", nil)
	must(s, os.Mkdir(s.path("d/sub"), 0o755))
	must(s, os.Symlink("f", s.path("d/symlink")))
	s.holder = s.keeper(1)
	for path, ref := range map[string]*record.Ref{"": &s.root, "d": &s.d, "d/f": &s.f, "d/sub": &s.sub} {
		*ref = record.Ref{Path: path, ID: s.holder.stat(path).ID}
	}
	s.command = s.client(2)
	s.mount = s.listen(s.rig.holder(3)).client
	return s
}

// asks runs an access, which must ask the holder for just these: "NAME" recalls a folder, and "?NAME" flushes it.
func (s *scene) asks(access func() error, want string) {
	s.Helper()
	names := map[uint64]string{}
	for _, dir := range []string{".", "d", "d/sub", "e"} {
		names[s.ino(dir)] = dir
	}
	var got []string
	for _, e := range s.holder.serve(access) {
		if e.Kind == record.EventFlush {
			got = append(got, "?"+names[e.Ino])
		} else {
			got = append(got, names[e.Ino])
		}
	}
	slices.Sort(got)
	if strings.Join(got, " ") != want {
		s.Errorf("the holder was asked for %q, want %q", got, want)
	}
}

func (s *scene) takeAll() { s.holder.take("", "d", "d/sub", "e") }

func TestEveryRecordWaitsForTheFoldersThatItIsAbout(t *testing.T) {
	t.Parallel()
	type call = []record.Record
	chmod := record.Set{HasMode: true, Mode: 0o700}
	for name, tc := range map[string]struct {
		call   func(*scene) call
		leases bool
		want   string
	}{
		"a walk":               {func(*scene) call { return call{&record.Stat{File: at("d/f")}} }, false, ". d"},
		"stat":                 {func(s *scene) call { return call{&record.Stat{File: s.f}} }, true, "d"},
		"stat of a folder":     {func(s *scene) call { return call{&record.Stat{File: s.d}} }, true, "?d"},
		"lookup of no name":    {func(s *scene) call { return call{&record.Lookup{Dir: s.d}} }, true, "?d"},
		"lookup":               {func(s *scene) call { return call{&record.Lookup{Dir: s.d, Name: "absent"}} }, true, "d"},
		"lookup of a folder":   {func(s *scene) call { return call{&record.Lookup{Dir: s.d, Name: "sub"}} }, true, "?d/sub d"},
		"lookup with listing":  {func(s *scene) call { return call{&record.Lookup{Dir: s.d, Listing: true}} }, true, "d"},
		"list with leases":     {func(s *scene) call { return call{&record.List{Dir: s.root}} }, true, "."},
		"list without":         {func(s *scene) call { return call{&record.List{Dir: s.root}} }, false, ". ?d ?e"},
		"compare":              {func(s *scene) call { return call{&record.Compare{Dir: s.d}} }, false, "?d/sub d"},
		"read":                 {func(s *scene) call { return call{&record.Read{File: s.f}} }, true, "d"},
		"hashes":               {func(s *scene) call { return call{&record.Hashes{File: s.f}} }, true, "d"},
		"xattrs":               {func(s *scene) call { return call{&record.Xattrs{File: s.f}} }, true, "d"},
		"xattrs of a folder":   {func(s *scene) call { return call{&record.Xattrs{File: s.sub}} }, true, "d/sub"},
		"lock":                 {func(s *scene) call { return call{&record.Lock{File: s.f}} }, true, "d"},
		"statfs":               {func(s *scene) call { return call{&record.StatFS{File: s.d}} }, true, ""},
		"commit":               {func(s *scene) call { return upload(&record.CommitTmp{File: s.f}, 0, []byte("new")) }, true, "d"},
		"commit of a new file": {func(*scene) call { return save("d/new", nil) }, false, ". d"},
		"chmod":                {func(s *scene) call { return call{&record.SetAttr{File: s.f, Set: chmod}} }, true, "d"},
		"chmod of a folder":    {func(s *scene) call { return call{&record.SetAttr{File: s.sub, Set: chmod}} }, true, "d/sub"},
		"make":                 {func(s *scene) call { return call{&record.Make{Dir: s.d, Name: "n", Mode: p9.ModeRegular}} }, true, "d"},
		"link":                 {func(s *scene) call { return call{&record.Link{File: s.f, Dir: s.sub, Name: "n"}} }, true, "d d/sub"},
		"remove":               {func(s *scene) call { return call{&record.Remove{Dir: s.d, Name: "f"}} }, true, "d"},
		"rmdir":                {func(s *scene) call { return call{&record.Remove{Dir: s.d, Name: "sub", IsDir: true}} }, true, "d d/sub"},
		"rename over a folder": {func(s *scene) call {
			return call{&record.Rename{Dir: s.root, Name: "e", NewDir: s.d, NewName: "sub"}}
		}, true, ". d d/sub e"},
	} {
		t.Run(name, func(t *testing.T) {
			s := newScene(t)
			s.takeAll()
			c := s.command
			if tc.leases {
				c = s.mount
			}
			s.asks(c.sends(tc.call(s)...), tc.want)
		})
	}
}

func TestEveryPlainRequestWaitsForTheFoldersThatItIsAbout(t *testing.T) {
	t.Parallel()
	type fids struct{ root, d, sub, f, link, openF, openD p9.File }
	var later []func()
	for name, tc := range map[string]struct {
		request func(fids) error
		want    string
	}{
		"walk": {func(f fids) error {
			_, next, err := f.root.Walk([]string{"d", "sub"})
			if err != nil {
				return err
			}
			return next.Close()
		}, ". d"},
		"getattr":             {func(f fids) error { _, _, _, err := f.f.GetAttr(p9.AttrMaskAll); return err }, "d"},
		"getattr of a folder": {func(f fids) error { _, _, _, err := f.d.GetAttr(p9.AttrMaskAll); return err }, "?d"},
		"setattr":             {func(f fids) error { return f.f.SetAttr(p9.SetAttrMask{Size: true}, p9.SetAttr{}) }, "d"},
		"open":                {func(f fids) error { _, _, err := f.f.Open(p9.ReadOnly); return err }, "d"},
		"read":                {func(f fids) error { _, err := f.openF.ReadAt(make([]byte, 1), 0); return err }, "d"},
		"write":               {func(f fids) error { _, err := f.openF.WriteAt([]byte("x"), 0); return err }, "d"},
		"fsync":               {func(f fids) error { return f.openF.FSync() }, "d"},
		"lock":                {func(f fids) error { _, err := f.openF.Lock(1, p9.WriteLock, 0, 0, 0, ""); return err }, "d"},
		"readdir":             {func(f fids) error { _, err := f.openD.Readdir(0, 4096); return err }, "d"},
		"readlink":            {func(f fids) error { _, err := f.link.Readlink(); return err }, "d"},
		"listxattr":           {func(f fids) error { _, err := f.sub.ListXattrs(); return err }, "d/sub"},
		"mkdir":               {func(f fids) error { _, err := f.d.Mkdir("n", 0o700, p9.NoUID, p9.NoGID); return err }, "d"},
		"link":                {func(f fids) error { return f.sub.Link(f.f, "n") }, "d d/sub"},
		"rmdir":               {func(f fids) error { return f.d.UnlinkAt("sub", unix.AT_REMOVEDIR) }, "d d/sub"},
		"remove":              {func(f fids) error { return f.sub.(srv.Remover).Remove() }, "d d/sub"},
		"rename":              {func(f fids) error { return f.f.Rename(f.root, "n") }, ". d"},
		"renameat":            {func(f fids) error { return f.root.RenameAt("e", f.d, "sub") }, ". d d/sub e"},
	} {
		s := stage(prepare(t, fsys.Options{}).start())
		root := s.attach(srv.Peer{})
		f := fids{
			root, s.walk(root, "d"), s.walk(root, "d/sub"), s.walk(root, "d/f"), s.walk(root, "d/symlink"),
			s.open(root, "d/f", p9.ReadWrite), s.open(root, "d", p9.ReadOnly),
		}
		// The walks count as use for a while, which the cases wait out together.
		later = append(later, func() {
			t.Log(name)
			s.holder.awaitSole("", "d", "d/sub", "e")
			s.asks(func() error { return tc.request(f) }, tc.want)
		})
	}
	for _, run := range later {
		run()
	}
}

// awaitSole lists folders until they come with delegations.
func (c *client) awaitSole(dirs ...string) {
	c.Helper()
	for _, dir := range dirs {
		eventually(c, "a delegation", func() bool { return c.list(dir).Reply.Dir.Sole })
	}
}

func TestAWalkSeesFoldersThatTheHolderMakesBeforeItAnswers(t *testing.T) {
	s := newScene(t)
	s.takeAll()
	done := start(s.command.sends(&record.Stat{File: at("new/f")}))
	e, number := s.holder.awaitOwed()
	s.holder.ok(&record.Make{Name: "new", Mode: p9.ModeDirectory | 0o755})
	s.holder.take("new")
	s.holder.answer(e, number)
	e, number = s.holder.awaitOwed()
	if e != s.recall("new") {
		t.Fatal(e)
	}
	s.holder.ok(save("new/f", nil)...)
	s.holder.answer(e, number)
	must(t, <-done)
}

func TestAnAttachWalks(t *testing.T) {
	t.Parallel()
	for _, aname := range []string{"d/sub", record.Aname + "/d/sub"} {
		t.Run(aname, func(t *testing.T) {
			s := newScene(t)
			s.takeAll()
			s.asks(func() error {
				root, err := s.AttachTo(t.Context(), srv.Peer{Aname: aname, Conn: 99})
				if err != nil {
					return err
				}
				return root.Close()
			}, ". d")
		})
	}
}

func TestAPinFollowsItsFileToAnotherFolder(t *testing.T) {
	s := newScene(t)
	pin := record.Ref{Path: "d/f", Pin: 1}
	s.mount.ok(&record.Stat{File: pin})
	must(t, os.Rename(s.path("d/f"), s.path("e/f")))
	s.holder.take("e")
	s.asks(s.mount.sends(&record.Read{File: pin}), "e")
}

func TestAPinFindsItsFileByItsLastName(t *testing.T) {
	s := newScene(t)
	pin := record.Ref{Path: "d/f", Pin: 1}
	s.mount.ok(&record.Stat{File: pin})
	must(t, os.Link(s.path("d/f"), s.path("e/f")))
	must(t, os.Remove(s.path("d/f")))
	s.holder.take("e")
	s.asks(s.mount.sends(&record.Read{File: pin}), "e")
}

func TestAFileIsCoveredUnderAllItsNames(t *testing.T) {
	s := newScene(t)
	must(t, os.Link(s.path("d/f"), s.path("e/f")))
	s.holder.take("d")
	for _, e := range s.mount.list("e").Reply.Entries {
		if e.Attr.Leased == (e.Name == "f") {
			t.Errorf("%s: %+v", e.Name, e.Attr)
		}
	}
	s.asks(s.command.sends(&record.List{Dir: at("e")}), "?d")
	s.asks(s.mount.sends(&record.Read{File: record.Ref{Path: "e/f", ID: s.f.ID}}), "d")
}

func TestAWaiterCanBeFlushedAndHoldsNoWorker(t *testing.T) {
	s := newScene(t)
	s.takeAll()
	ctx, cancel := context.WithCancel(t.Context())
	var waiters []chan error
	for range 20 { // with 16 calls each, more than there are workers
		c := s.connect(srv.Grant{}, nil)
		for range cap(c.slots) {
			waiters = append(waiters, start(func() error { return c.call(ctx, &record.Stat{File: s.f}) }))
		}
	}
	s.holder.awaitOwed()
	stillWaits(s.command, waiters[0])
	s.holder.ok(save("d/f", []byte("new"))...)
	cancel()
	for _, done := range waiters {
		wantErrno(t, <-done, linux.EINTR)
	}
	if n := s.Stats()["recalls_total"]; n != 1 {
		t.Error(n, "recalls")
	}
	if s.holder.list("d").Reply.Dir.Sole || len(s.holder.delegate(s.d.ID.Ino)) > 0 {
		t.Error("a folder was granted while it was being recalled")
	}
}

func TestOnlyTheRightReleaseCounts(t *testing.T) {
	s := newScene(t)
	s.takeAll()
	session := s.holder.info.Session
	flushed := start(s.command.sends(&record.Stat{File: s.sub}))
	_, flush := s.holder.awaitOwed()
	recalled := start(s.command.sends(&record.Stat{File: s.f}))
	_, recall := s.holder.awaitOwed()
	s.holder.ok(
		&record.Release{Session: session + 1, Event: flush, Folders: []uint64{s.d.ID.Ino}},
		&record.Release{Session: session, Event: recall, Folders: []uint64{1, s.root.ID.Ino}},
		&record.Release{Session: session, Event: recall + 1},
	)
	s.mount.ok(&record.Release{Session: session, Event: flush, Folders: []uint64{s.d.ID.Ino}})
	stillWaits(s.command, flushed)
	stillWaits(s.command, recalled)
	s.holder.ok(&record.Release{Session: session, Event: flush, Folders: []uint64{s.d.ID.Ino}})
	must(t, <-flushed)
	must(t, <-recalled)
	s.holder.take("d/sub")
}

func TestADeadHolderOfDelegationsCostsOneTerm(t *testing.T) {
	s := newScene(t)
	s.takeAll()
	s.holder.stop()
	began := time.Now()
	s.command.stat("d/f")
	if waited := time.Since(began); waited < 3*time.Second || s.Stats()["delegations"] != 0 {
		t.Error(waited, s.Stats())
	}
}

func TestByeEndsDelegationsAtOnce(t *testing.T) {
	s := newScene(t)
	s.takeAll()
	done := start(s.command.sends(&record.Stat{File: s.f}))
	s.holder.awaitOwed()
	s.holder.ok(new(record.Bye))
	if n := s.Stats()["delegations"]; n != 0 {
		t.Error(n, "delegations")
	}
	must(t, <-done)
}

func TestOthersWaitForAClientThatWasKilledToCatchUp(t *testing.T) {
	s := newScene(t)
	s.holder.take("d")
	s.holder.stop()
	stat := &record.Stat{File: s.f}
	done := start(s.command.sends(stat))
	s.optedIn(1) // and killed again
	back := s.keeper(1)
	s.command.stat("e/g")
	for _, e := range s.mount.list("").Reply.Entries {
		if e.Attr.Leased == (e.Name == "d") {
			t.Errorf("%s: %+v", e.Name, e.Attr)
		}
	}
	back.ok(save("d/f", []byte("unsent"))...)
	stillWaits(s.command, done)
	back.ok(&record.Release{Session: back.info.Session, CaughtUp: true})
	must(t, <-done)
	if stat.Reply.Size != int64(len("unsent")) {
		t.Error(stat.Reply)
	}
}

func TestAfterARestartAllWaitForThoseWhoMayHaveUnsentChanges(t *testing.T) {
	t.Parallel()
	for _, catchesUp := range []bool{true, false} {
		t.Run(fmt.Sprint("catches up=", catchesUp), func(t *testing.T) {
			r := serve(t, fsys.Options{})
			r.put("f", nil)
			r.optedIn(1)
			r.restart()
			r.holder(1) // it has yet to opt in again
			r.restart()
			c := r.client(2)
			done := start(c.sends(&record.Stat{File: at("f")}))
			stillWaits(c, done)
			back := r.keeper(1)
			back.ok(save("f", []byte("unsent"))...)
			stillWaits(c, done)
			if catchesUp {
				back.ok(&record.Release{Session: back.info.Session, CaughtUp: true})
			}
			must(t, <-done)
			back.ack()
		})
	}
}

func TestAMarkOfTheFirstReleaseDelaysNoReader(t *testing.T) {
	r := serve(t, fsys.Options{})
	r.holder(1)
	r.restart()
	r.client(2).names("")
	if n := r.Stats()["lease_holders"]; n != 1 {
		t.Error("the listing waited for the holder to lapse")
	}
}

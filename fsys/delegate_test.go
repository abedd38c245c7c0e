//go:build linux

package fsys_test

import (
	"fmt"
	"os"
	"slices"
	"testing"

	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/fsys"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
	"github.com/lbfs9p/lbfs/srv"
)

func TestADelegationRidesOnTheLeaseOfTheFolderThatWasAskedAbout(t *testing.T) {
	s := newScene(t)
	lookup := &record.Lookup{Dir: s.d, Name: "sub"}
	withPage := &record.Lookup{Dir: s.root, Name: "d", Listing: true}
	s.holder.ok(lookup, withPage)
	if !lookup.Reply.Dir.Sole || lookup.Reply.File.Sole || !withPage.Reply.Dir.Sole {
		t.Errorf("%+v\n%+v", lookup.Reply, withPage.Reply)
	}
	if slices.ContainsFunc(withPage.Reply.Page.Entries, func(e record.Entry) bool { return e.Attr.Sole }) {
		t.Error(withPage.Reply.Page)
	}
	if n := s.Stats()["delegations"]; n != 2 {
		t.Error(n, "delegations")
	}
}

func TestWhoGetsNoDelegation(t *testing.T) {
	r := serve(t, fsys.Options{})
	for i, tc := range []struct {
		name                     string
		leases, optsIn, readOnly bool
	}{
		{name: "did not opt in", leases: true},
		{name: "has no leases", optsIn: true},
		{name: "cannot write", leases: true, optsIn: true, readOnly: true},
	} {
		r.put(tc.name+"/f", nil)
		c := r.connect(srv.Grant{ReadOnly: tc.readOnly}, &record.Hello{Client: record.ClientID{byte(i)}, Leases: tc.leases})
		if tc.optsIn {
			c.delegate()
		}
		if c.list(tc.name).Reply.Dir.Sole || tc.optsIn && len(c.delegate(r.ino(tc.name))) > 0 {
			t.Error("a client got one that", tc.name)
		}
	}
	if got := r.keeper(9).delegate(r.ino("."), 1); len(got) > 0 {
		t.Error("a client got one that has no lease:", got)
	}
}

func TestAFolderIsInUseUntilItsUserLeaves(t *testing.T) {
	t.Parallel()
	for name, use := range map[string]func(*rig){
		"a command that lists": func(r *rig) { r.client(2).names("d") },
		"a command that reads": func(r *rig) { r.client(2).ok(&record.Read{File: at("d/f")}) },
		"a command that walks": func(r *rig) { r.client(2).stat("d/sub/g") },
		"a mount":              func(r *rig) { r.holder(2).ok(&record.Read{File: at("d/f")}) },
		"a plain client":       func(r *rig) { r.open(r.attach(srv.Peer{}), "d/f", p9.ReadOnly) },
	} {
		t.Run(name, func(t *testing.T) {
			r := serve(t, fsys.Options{})
			r.put("d/f", nil)
			r.put("d/sub/g", nil)
			r.put("e/f", nil)
			h := r.keeper(1)
			before := len(r.files)
			use(r)
			if h.list("d").Reply.Dir.Sole || len(h.delegate(r.ino("d"))) > 0 {
				t.Error("a folder in use was granted")
			}
			h.take("e")
			r.disconnect(before)
			h.take("d")
		})
	}
}

func TestALockKeepsItsFolderInUseWhereverTheFileGoes(t *testing.T) {
	r := serve(t, fsys.Options{})
	r.put("d/f", nil)
	r.put("e/other", nil)
	h := r.keeper(1)
	before := len(r.files)
	locker := r.holder(2)
	lock := &record.Lock{File: record.Ref{Path: "d/f", Pin: 1}, LockSpec: record.LockSpec{Type: p9.WriteLock}}
	locker.ok(lock)
	r.disconnect(before) // its lease keeps the lock
	if h.list("d").Reply.Dir.Sole {
		t.Error("a folder with a lock was granted")
	}
	h.take("e")
	must(t, os.Rename(r.path("d/f"), r.path("e/f")))
	if h.list("e").Reply.Dir.Sole {
		t.Error("a locked file was shown under a delegation")
	}
	h.answer(h.awaitOwed())
	r.connect(srv.Grant{}, &record.Hello{Client: record.ClientID{2}, Resume: locker.info.Session, Leases: true}).ok(new(record.Bye))
	h.take("d", "e")
}

func TestDelegateCallsBackIdleLeases(t *testing.T) {
	r := serve(t, fsys.Options{})
	r.put("d/f", nil)
	r.put("e/other", nil)
	must(t, os.Link(r.path("d/f"), r.path("e/f")))
	h := r.keeper(1)
	before := len(r.files)
	idle := r.holder(2)
	for _, dir := range []string{"", "d", "e"} {
		idle.names(dir)
	}
	r.disconnect(before)
	if h.list("d").Reply.Dir.Sole {
		t.Error("a folder that another has a lease on came unasked")
	}
	ask := &record.Delegate{Folders: []uint64{r.ino("d")}}
	done := start(h.sends(ask))
	eventually(t, "the grant", func() bool { return r.Stats()["delegations"] == 1 })
	idle = r.connect(srv.Grant{}, &record.Hello{Client: record.ClientID{2}, Resume: idle.info.Session, Leases: true})
	events := idle.hear()
	for _, want := range []record.Event{
		{Kind: record.EventFolder, Ino: r.ino("d")}, {Kind: record.EventAttr, Ino: r.ino("d")}, {Kind: record.EventAttr, Ino: r.ino("e/f")},
	} {
		if !slices.Contains(events, want) {
			t.Errorf("%v is not among %v", want, events)
		}
	}
	stillWaits(idle, done)
	idle.ack()
	must(t, <-done)
	if !slices.Equal(ask.Reply.Granted, ask.Folders) {
		t.Error(ask.Reply.Granted)
	}
}

func TestNobodyElseHasALeaseOnADelegatedFoldersAttributes(t *testing.T) {
	r := serve(t, fsys.Options{})
	r.put("d/f", nil)
	other := r.holder(2)
	if !other.list("").Reply.Entries[0].Attr.Leased {
		t.Fatal("no lease to begin with")
	}
	h := r.keeper(1)
	list := &record.List{Dir: at("d")}
	other.heldUp(r.ino("d"), "", h.sends(list))
	again := other.list("")
	if !list.Reply.Dir.Sole || !again.Reply.Dir.Leased || again.Reply.Entries[0].Attr.Leased {
		t.Errorf("%+v\n%+v", list.Reply, again.Reply)
	}
	own := &record.Lookup{Dir: at("d")}
	asked := h.serve(other.sends(own))
	if own.Reply.Dir.Leased || !slices.Equal(asked, []record.Event{r.flush("d")}) {
		t.Errorf("%+v after %v", own.Reply, asked)
	}
	h.take("d")
}

func TestADelegationOutlastsItsLeaseButNotItsFolder(t *testing.T) {
	s := newScene(t)
	s.holder.take("d", "d/sub")
	for i := range 300 {
		s.put(fmt.Sprint("d/", i), nil)
	}
	eventually(t, "the lease to go", func() bool {
		return s.holder.hasHeard(record.Event{Kind: record.EventFolder, Ino: s.d.ID.Ino})
	})
	s.asks(s.command.sends(&record.Stat{File: s.f}), "d")
	must(t, os.Remove(s.path("d/sub")))
	if n := s.Stats()["delegations"]; n != 0 {
		t.Error(n, "delegations")
	}
}

//go:build linux

package fsys_test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"log/slog"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/fsys"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
	"github.com/lbfs9p/lbfs/srv"
)

// hear waits for events, and does not acknowledge them.
func (c *client) hear() []record.Event {
	c.Helper()
	ctx, cancel := context.WithTimeout(c.Context(), time.Minute)
	defer cancel()
	b, err := c.events.Take(ctx, c.seen.Load(), 1<<20)
	must(c, err)
	events, err := record.DecodeEvents(b)
	must(c, err)
	c.seen.Add(uint64(len(events)))
	return events
}

func (c *client) ack() { c.ok(&record.Renew{Acked: c.seen.Load()}) }

// await acknowledges events until one calls back the entry name, or the attributes, of ino.
func (c *client) await(ino uint64, name string) record.Event {
	c.Helper()
	for {
		events := c.hear()
		if i := slices.IndexFunc(events, func(e record.Event) bool { return e.Ino == ino && e.Name == name }); i >= 0 {
			return events[i]
		}
		c.ack()
	}
}

// heldUp runs a change, which must not return until the holder has heard of ino and name and has acknowledged.
func (c *client) heldUp(ino uint64, name string, change func() error) {
	c.Helper()
	done := make(chan error, 1)
	go func() { done <- change() }()
	c.await(ino, name)
	select {
	case err := <-done:
		c.Fatal("the change was answered before the acknowledgement:", err)
	case <-time.After(20 * time.Millisecond):
	}
	for {
		c.ack()
		select {
		case err := <-done:
			must(c, err)
			return
		case <-time.After(20 * time.Millisecond):
			c.drain()
		}
	}
}

// drain returns the events that are waiting.
func (c *client) drain() []record.Event {
	ctx, cancel := context.WithTimeout(c.Context(), 50*time.Millisecond)
	defer cancel()
	b, _ := c.events.Take(ctx, c.seen.Load(), 1<<20)
	events, _ := record.DecodeEvents(b)
	c.seen.Add(uint64(len(events)))
	return events
}

func TestEveryChangeWaitsForTheHolders(t *testing.T) {
	r := serve(t, fsys.Options{})
	r.put("f", []byte("old"))
	h, c, root := r.holder(1), r.client(2), r.attach(srv.Peer{})
	f := r.open(root, "f", p9.ReadWrite)
	send := func(call ...record.Record) func() error { return func() error { return c.call(t.Context(), call...) } }
	for _, tc := range []struct {
		name   string
		change func() error
	}{
		{"f", send(save("f", []byte("new"))...)},
		{"n", send(save("n", []byte("new"))...)},
		{"f", send(&record.SetAttr{File: at("f"), Set: record.Set{HasMode: true, Mode: 0o600}})},
		{"d", send(&record.Make{Name: "d", Mode: p9.ModeDirectory | 0o700})},
		{"m", send(&record.Rename{Name: "n", NewName: "m"})},
		{"m", send(&record.Remove{Name: "m"})},
		{"f", func() error { _, err := f.WriteAt([]byte("x"), 0); return err }},
		{"f", func() error { return f.SetAttr(p9.SetAttrMask{Size: true}, p9.SetAttr{}) }},
		{"l", func() error { return root.Link(f, "l") }},
		{"d", func() error { return root.UnlinkAt("d", 0x200) }},
	} {
		h.names("")
		h.heldUp(h.info.Root.ID.Ino, tc.name, tc.change)
	}
}

func TestAHolderHearsNothingOfItsOwnChanges(t *testing.T) {
	r := serve(t, fsys.Options{})
	r.put("f", []byte("old"))
	h := r.holder(1)
	h.names("")
	commit := &record.CommitTmp{File: at("f")}
	h.ok(append(upload(commit, 0, []byte("new")), &record.Make{Name: "g", Mode: p9.ModeRegular}, &record.Rename{Name: "g", NewName: "h"}, &record.Remove{Name: "h"})...)
	if events := h.drain(); len(events) > 0 || !commit.Reply.File.Leased {
		t.Error(events, commit.Reply)
	}
}

func TestDirectChangesAreCalledBack(t *testing.T) {
	r := serve(t, fsys.Options{})
	r.put("d/f", []byte("old"))
	r.put("e/other", nil)
	h := r.holder(1)
	h.names("")
	h.names("d")
	d, was := h.stat("d").ID.Ino, h.stat("d/f")

	r.put("d/f", []byte("new"))
	must(t, os.Chtimes(r.path("d/f"), was.ATime.Time(), was.MTime.Time()))
	if e := h.await(d, "f"); !e.Written {
		t.Error("a rewrite with its time put back came as", e)
	}
	h.names("d")
	must(t, os.Link(r.path("d/f"), r.path("e/link")))
	h.await(was.ID.Ino, "")
	h.names("d")
	h.drain()
	r.put("e/link", []byte("via"))
	h.await(was.ID.Ino, "")
	must(t, os.Remove(r.path("e/other")))
	must(t, os.Rename(r.path("d"), r.path("moved")))
	h.await(h.info.Root.ID.Ino, "d")
}

func TestAWriteThroughARemovedNameIsCalledBack(t *testing.T) {
	r := serve(t, fsys.Options{})
	r.put("first", []byte("old"))
	c, pin, f := r.client(2), record.Ref{Path: "first", Pin: 1}, r.open(r.attach(srv.Peer{}), "first", p9.WriteOnly)
	c.ok(&record.Link{File: pin, Name: "second"}, &record.Remove{Name: "first"})
	h := r.holder(1)
	for _, change := range []func() error{
		func() error { return c.call(t.Context(), upload(&record.CommitTmp{File: pin}, 0, []byte("new"))...) },
		func() error {
			return c.call(t.Context(), &record.SetAttr{File: pin, Set: record.Set{HasMode: true, Mode: 0o600}})
		},
		func() error { _, err := f.WriteAt([]byte("x"), 0); return err },
	} {
		h.names("")
		h.heldUp(h.stat("second").ID.Ino, "", change)
	}
}

func TestADeadHolderDelaysOthersOnce(t *testing.T) {
	r := serve(t, fsys.Options{})
	r.put("f", nil)
	began, dead, c := time.Now(), r.holder(1), r.client(2)
	lock := &record.Lock{File: record.Ref{Path: "f", Pin: 1}, LockSpec: record.LockSpec{Type: p9.WriteLock}}
	dead.ok(new(record.List), lock)
	c.ok(save("f", []byte("first"))...)
	if term := time.Duration(dead.info.TermMS) * time.Millisecond; time.Since(began) < term || term > 10*time.Second || r.Stats()["lease_holders"] != 0 {
		t.Errorf("answered after %v of a term of %v, with %d holders", time.Since(began), term, r.Stats()["lease_holders"])
	}
	eventually(t, "the hang-up", dead.hungUp.Load)
	eventually(t, "its lock to go", func() bool { return c.call(t.Context(), lock) == nil && lock.Reply.Blocker == nil })
	dead.fails(linux.ECONNRESET, new(record.Renew))

	c.ok(&record.Remove{Name: "f"})
	back := r.connect(srv.Grant{}, &record.Hello{Client: record.ClientID{1}, Resume: dead.info.Session, Leases: true})
	if b, _, err := back.read(lock.File, 0); back.info.Session == dead.info.Session || err != nil || len(b) != 0 && string(b) != "first" {
		t.Errorf("session %d, and its pin gives %q, %v", back.info.Session, b, err)
	}
}

func TestRenewingWithoutAcknowledgingBuysNoTime(t *testing.T) {
	r := serve(t, fsys.Options{})
	h := r.holder(1)
	h.names("")
	r.put("f", nil)
	h.hear()
	heard := time.Now()
	time.Sleep(100 * time.Millisecond)
	renew, left := new(record.Renew), time.Duration(h.info.TermMS)*time.Millisecond-time.Since(heard)
	h.ok(renew)
	if time.Duration(renew.Reply.ValidMS)*time.Millisecond > left {
		t.Errorf("%d ms, where %v were left", renew.Reply.ValidMS, left)
	}
	h.fails(linux.EINVAL, &record.Renew{Acked: 99})
}

func TestAHolderThatLeftDelaysNobody(t *testing.T) {
	r := serve(t, fsys.Options{})
	r.holder(1).ok(new(record.List), new(record.Bye))
	for range 2 {
		if n := r.Stats()["lease_holders"]; n != 0 {
			t.Error(n, "holders")
		}
		r.restart()
	}
}

func TestASessionOutlivesItsConnection(t *testing.T) {
	r := serve(t, fsys.Options{})
	first := r.holder(1)
	first.names("")
	r.put("f", nil)
	second := r.connect(srv.Grant{}, &record.Hello{Client: record.ClientID{1}, Resume: first.info.Session, Leases: true})
	if second.info.Session != first.info.Session || !first.hungUp.Load() {
		t.Error(first.info.Session, second.info.Session, first.hungUp.Load())
	}
	second.await(first.info.Root.ID.Ino, "f")
	r.connect(srv.Grant{Name: "another key"}, &record.Hello{Client: record.ClientID{1}, Resume: first.info.Session})
	if second.hungUp.Load() {
		t.Error("one key took over the session of another")
	}
}

func TestChangesWaitForThePreviousServersHolders(t *testing.T) {
	t.Parallel()
	for _, comesBack := range []bool{false, true} {
		t.Run(fmt.Sprint("comes back=", comesBack), func(t *testing.T) {
			r := serve(t, fsys.Options{})
			began, h := time.Now(), r.holder(1)
			h.names("")
			r.restart()
			if comesBack {
				r.holder(1).ok(new(record.Bye))
			} else if r.client(2).ok(save("f", nil)...); time.Since(began) < time.Duration(h.info.TermMS)*time.Millisecond {
				t.Error("answered after", time.Since(began))
			}
			if n := r.Stats()["lease_holders"]; n != 0 {
				t.Error(n, "holders")
			}
		})
	}
}

func TestManyChangesCallBackTheWholeFolder(t *testing.T) {
	r := serve(t, fsys.Options{})
	h := r.holder(1)
	h.names("")
	for i := range 300 {
		r.put(fmt.Sprint(i), nil)
	}
	for !slices.Contains(h.hear(), record.Event{Kind: record.EventFolder, Ino: h.info.Root.ID.Ino}) {
		h.ack()
	}
	if h.seen.Load() > 2*256+2 {
		t.Error(h.seen.Load(), "events")
	}
}

func TestThereIsNoLeaseWhereThereCanBeNoWatch(t *testing.T) {
	t.Parallel()
	var log bytes.Buffer
	r := prepare(t, fsys.Options{ReadOnly: true, Logger: slog.New(slog.NewTextHandler(&log, nil))})
	r.dir = "/proc/sys/fs/inotify"
	if _, err := os.Stat(r.dir); errors.Is(err, os.ErrNotExist) {
		t.Skip(err)
	}
	l := new(record.List)
	r.start().holder(1).ok(l, l)
	r.dir = "/nowhere" // other tests' exports read files in there
	r.stop()
	if l.Reply.Dir.Leased || l.Reply.Entries[0].Attr.Leased || strings.Count(log.String(), "granting no lease") != 1 {
		t.Errorf("%+v\n%s", l.Reply.Dir, &log)
	}
}

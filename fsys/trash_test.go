//go:build linux

package fsys_test

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/fsys"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
	"github.com/lbfs9p/lbfs/srv"
)

func TestOldVersionsSupplyChunks(t *testing.T) {
	inEachLayout(t, func(r *rig) {
		c := r.client(1)
		var old []record.Source
		for i, displace := range []func(){
			func() { c.ok(&record.Remove{Name: "f"}) },
			func() { c.ok(save("f", []byte("committed over"))...) },
			func() { c.ok(append(save("g", nil), &record.Rename{Name: "g", NewName: "f"})...) },
			func() { must(r, r.attach(srv.Peer{}).UnlinkAt("f", 0)) },
		} {
			r.put("f", random(byte(i), 100_000))
			old = append(old, record.Source{Path: "f", Stamp: c.stat("f").Stamp()})
			displace()
		}
		for range 2 {
			for i, source := range old {
				c.finds(random(byte(i), 100_000))
				w := &record.TmpWrite{Tmp: 1, Sources: []record.Source{source}}
				w.Add(record.Op{Kind: record.OpCopy, Len: 100_000})
				c.ok(w, seal(&record.CommitTmp{Tmp: 1, File: at("copy"), Create: 0o600}, 0, random(byte(i), 100_000)))
				must(r, os.Remove(r.path("copy")))
			}
			r.restart()
			c = r.client(1)
		}
		c.ok(new(record.EmptyTrash))
		if left, _ := os.ReadDir(filepath.Join(r.options.State, "trash")); len(left) > 0 || c.lacks(random(0, 100_000)) != 100_000 {
			r.Error("the trash still has", left)
		}
	})
}

func TestTheTrashIsBoundedAndFirstInFirstOut(t *testing.T) {
	const size = 64 << 10
	r := serve(t, fsys.Options{TrashSize: 3*size + size/2})
	for i := range byte(7) {
		if i == 5 {
			r.restart()
		}
		r.put("f", random(i, size))
		r.client(1).ok(&record.Remove{Name: "f"})
		time.Sleep(15 * time.Millisecond) // the order after a restart is that of the change times
	}
	r.put("large", random(9, 4*size))
	c := r.client(1)
	c.ok(&record.Remove{Name: "large"})
	for i := range byte(7) {
		if i >= 4 {
			c.finds(random(i, size))
		} else if c.lacks(random(i, size)) != size {
			t.Error("still has version", i)
		}
	}
	if left, _ := os.ReadDir(filepath.Join(r.options.State, "trash")); len(left) != 3 || r.Stats()["trash_bytes"] > r.options.TrashSize {
		t.Error(left, r.Stats())
	}
}

func TestARestartReadsOnlyChangedFiles(t *testing.T) {
	t.Parallel()
	r := prepare(t, fsys.Options{})
	for i := range 20 {
		r.put(fmt.Sprint(i%3, "/", i), random(byte(i), 10_000))
	}
	read := func(want int64) {
		t.Helper()
		r.restart()
		if r.Stats()["indexed_files_total"] != want {
			t.Errorf("read %d files, want %d", r.Stats()["indexed_files_total"], want)
		}
		r.client(1).finds(random(1, 10_000))
		r.stop()
	}
	read(20)
	read(0)
	time.Sleep(15 * time.Millisecond)
	was, _ := os.Stat(r.path("0/0"))
	r.put("0/0", random(99, 10_000))
	must(t, errors.Join(os.Chtimes(r.path("0/0"), was.ModTime(), was.ModTime()), os.Rename(r.path("1"), r.path("moved"))))
	read(1)
	must(t, os.WriteFile(filepath.Join(r.options.State, "index", "CURRENT"), []byte("damage"), 0o600))
	read(20)
}

func TestAllChangesReachTheIndex(t *testing.T) {
	r := serve(t, fsys.Options{TrashSize: -1})
	c := r.client(1)
	r.put("new/deep/f", random(1, 50_000))
	c.finds(random(1, 50_000))

	was := c.stat("new/deep/f")
	must(t, os.Link(r.path("new/deep/f"), r.path("link")))
	r.put("link", random(2, 50_000))
	must(t, os.Chtimes(r.path("link"), was.ATime.Time(), was.MTime.Time()))
	c.finds(random(2, 50_000))
	if c.lacks(random(1, 50_000)) != 50_000 {
		t.Error("found bytes that are gone")
	}

	f := r.open(r.attach(srv.Peer{}), "new/deep/f", p9.WriteOnly)
	data := random(3, 2<<20)
	_, err := f.WriteAt(data, 0)
	must(t, errors.Join(err, f.Close()))
	c.finds(data)

	copy(data[1<<20:], "edit")
	c.ok(upload(&record.CommitTmp{File: at("link"), Keep: 2 << 20, Size: 2 << 20}, 1<<20, []byte("edit"))...)
	c.finds(data)
}

func TestAStateFolderHasOneServerAndOneFormat(t *testing.T) {
	r := serve(t, fsys.Options{})
	if _, err := fsys.Open(r.dir, r.options); !errors.Is(err, fsys.ErrBusy) {
		t.Error(err)
	}
	r.put("future/format", []byte("lbfs server state 3\n"))
	r.put("foreign/trash/precious", []byte("x"))
	for _, state := range []string{"future", "foreign"} {
		if _, err := fsys.Open(r.dir, fsys.Options{State: r.path(state)}); err == nil {
			t.Error("took the state folder", state)
		}
	}
	r.holds("foreign/trash/precious", []byte("x"))
}

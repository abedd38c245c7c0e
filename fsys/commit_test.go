//go:build linux

package fsys_test

import (
	"bytes"
	"errors"
	"fmt"
	"io"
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

// inEachLayout runs a test with the state folder beside the export, on another file system, and inside it.
func inEachLayout(t *testing.T, test func(*rig)) {
	t.Parallel()
	for _, layout := range []string{"beside", "elsewhere", "inside"} {
		t.Run(layout, func(t *testing.T) {
			t.Parallel()
			var o fsys.Options
			if layout == "elsewhere" {
				o.State = shm(t)
			}
			r := prepare(t, o)
			if layout == "inside" {
				r.options.State = r.path("state")
			}
			test(r.start())
		})
	}
}

func TestACommitKeepsAllButTheBytes(t *testing.T) {
	inEachLayout(t, func(r *rig) {
		r.put("f", random(1, 50_000))
		must(r, errors.Join(os.Link(r.path("f"), r.path("link")), os.Chmod(r.path("f"), 0o441)))
		_ = os.Chown(r.path("f"), 1234, 5678) // only root may
		_ = unix.Setxattr(r.path("f"), "user.a", []byte("v"), 0)
		c, x := r.client(1), &record.Xattrs{File: at("f")}
		was := c.stat("f")
		c.ok(x)
		xattrs := fmt.Sprint(x.Reply)
		for _, size := range []int{80_000, 10, 0, 2<<20 + 1} {
			data, commit := random(2, size), &record.CommitTmp{File: at("f"), Base: c.stat("f").Stamp(), Override: true}
			c.ok(append(upload(commit, 0, data), x)...)
			r.holds("link", data)
			now := c.stat("f")
			if now.ID != was.ID || now.Mode != was.Mode || now.UID != was.UID || now.GID != was.GID || now.NLink != 2 || fmt.Sprint(x.Reply) != xattrs {
				r.Errorf("%+v with %v became %+v with %v", was, xattrs, now, x.Reply)
			}
			if commit.Reply.Before != commit.Base || commit.Reply.File.Stamp() != now.Stamp() {
				r.Errorf("%+v", commit.Reply)
			}
		}
		if os.Geteuid() != 0 {
			c.fails(linux.EACCES, save("f", nil)...)
		}
	})
}

func TestNothingTemporaryShowsInAListing(t *testing.T) {
	inEachLayout(t, func(r *rig) {
		c, root := r.client(1), r.open(r.attach(srv.Peer{}), "", p9.ReadOnly)
		var over atomic.Bool
		var wg sync.WaitGroup
		defer wg.Wait()
		wg.Go(func() {
			defer over.Store(true)
			for i := range 20 {
				call := slices.Concat(save("f", random(byte(i), 30_000)), save("f", random(byte(i+1), 30_000)))
				if err := c.call(r.Context(), append(call, &record.Remove{Name: "f"})...); err != nil {
					r.Error(err)
				}
			}
		})
		for !over.Load() {
			l := new(record.List)
			c.ok(l)
			for _, e := range l.Reply.Entries {
				if e.Name != "f" || e.Attr.Size != 30_000 {
					r.Fatalf("saw %s with %d bytes", e.Name, e.Attr.Size)
				}
			}
			entries, err := root.Readdir(0, 4096)
			if err != nil || slices.ContainsFunc(entries, func(e p9.Dirent) bool { return e.Name != "f" && e.Name != "." && e.Name != ".." }) {
				r.Fatal(entries, err)
			}
		}
	})
}

func TestPoliciesOnAChangedFile(t *testing.T) {
	r := serve(t, fsys.Options{})
	c := r.client(1)
	const theirs, ours = "0123456789", "01\x00xy\x00"
	for _, tc := range []struct {
		policy     record.Policy
		resized    bool
		file, lost string
	}{
		{record.Insist, false, theirs, ""}, {record.Win, false, ours, theirs}, {record.Yield, false, theirs, ours},
		{record.Merge, false, "012xy56789", ""}, {record.Merge, true, ours, ""},
	} {
		r.put("d/f", []byte(theirs))
		commit := &record.CommitTmp{File: at("d/f"), Base: 1, Policy: tc.policy, Resized: tc.resized, Keep: 2, Size: 6}
		if call := upload(commit, 3, []byte("xy")); tc.policy == record.Insist {
			c.fails(linux.EDEADLK, call...)
		} else {
			c.ok(call...)
		}
		r.holds("d/f", []byte(tc.file))
		if all := c.conflicts(); tc.lost == "" && len(all) > 0 {
			t.Errorf("%+v: %v", tc, all)
		} else if tc.lost != "" {
			if len(all) != 1 || all[0].ID != commit.Reply.Conflict || all[0].Path != "d/f" || string(c.lost(all[0].ID)) != tc.lost {
				t.Fatalf("%+v: %v", tc, all)
			}
			c.ok(&record.DropConflict{ID: all[0].ID})
		}
	}
	same, orphan := &record.CommitTmp{File: at("d/f"), Base: 1, Policy: record.Win}, &record.CommitTmp{File: at("gone"), Base: 1, Policy: record.Win, Create: 0o600}
	c.ok(slices.Concat(upload(same, 0, []byte(ours)), upload(orphan, 0, []byte("orphan")))...)
	if same.Reply.Conflict != "" || string(c.lost(orphan.Reply.Conflict)) != "orphan" || len(c.names("")) != 1 {
		t.Error(same.Reply, orphan.Reply)
	}
	c.fails(linux.EINVAL, upload(&record.CommitTmp{File: at("d/f"), Policy: record.Append}, 3, []byte("gap"))...)
}

func TestAppendsFromManyClientsAllArrive(t *testing.T) {
	r := serve(t, fsys.Options{})
	var wg sync.WaitGroup
	for i := range byte(8) {
		c := r.client(i)
		wg.Go(func() {
			commit := &record.CommitTmp{Once: record.Once{Seq: 1}, File: at("log"), Policy: record.Append, Create: 0o600}
			if err := c.call(t.Context(), upload(commit, 0, bytes.Repeat([]byte{i}, 5000))...); err != nil {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	if b, _ := os.ReadFile(r.path("log")); len(b) != 40_000 || len(slices.Compact(b)) != 8 {
		t.Errorf("%d bytes", len(b))
	}
}

func TestSavesByRenameLoseNothingEvenAtOnce(t *testing.T) {
	r := serve(t, fsys.Options{})
	r.put("f", []byte("base"))
	c := r.client(100)
	seen := c.stat("f").Stamp()
	var wg sync.WaitGroup
	for i := range 8 {
		r.put(fmt.Sprint(i), fmt.Append(nil, i))
	}
	for i := range 8 {
		wg.Go(func() {
			if err := c.call(t.Context(), &record.Rename{Name: fmt.Sprint(i), NewName: "f", Guard: true, Seen: seen}); err != nil {
				t.Error(err)
			}
		})
	}
	wg.Wait()
	all, _ := os.ReadFile(r.path("f"))
	for _, k := range c.conflicts() {
		all = append(all, c.lost(k.ID)...)
	}
	slices.Sort(all)
	if string(all) != "01234567" {
		t.Errorf("the versions left are %q", all)
	}
}

func TestHolesStayHoles(t *testing.T) {
	r := serve(t, fsys.Options{})
	c := r.client(1)
	c.ok(upload(&record.CommitTmp{File: at("f"), Create: 0o600, Size: 6 << 30}, 5<<30, []byte("far"))...)
	c.ok(upload(&record.CommitTmp{File: at("f"), Keep: 6 << 30, Size: 6 << 30}, 0, random(1, 1<<20))...)
	w := &record.TmpWrite{Tmp: 1}
	w.Add(record.Op{Kind: record.OpZero, Len: 1 << 20})
	read := &record.Read{File: at("f"), Ranges: []record.Range{{Len: 1}, {Off: 5<<30 - 1, Len: 5}}}
	c.ok(w, seal(&record.CommitTmp{Tmp: 1, File: at("f"), Keep: 6 << 30, Size: 6 << 30}, 0, make([]byte, 1<<20)), read)
	if a := c.stat("f"); a.Size != 6<<30 || a.Blocks > 256 || string(read.Reply.Data) != "\x00\x00far\x00" {
		t.Errorf("%+v %q", a, read.Reply.Data)
	}
}

// version is the nth in a series of versions that differ in size and in every byte.
func version(n int) []byte { return bytes.Repeat([]byte{byte(n)}, 150_000+n%5*70_001) }

func isWhole(b []byte) bool { return len(b) > 0 && bytes.Equal(b, version(int(b[0]))) }

func TestReadersNeverSeeAMix(t *testing.T) {
	r := serve(t, fsys.Options{})
	r.put("f", version(1))
	c, root := r.client(1), r.attach(srv.Peer{})
	var wg sync.WaitGroup
	var over atomic.Bool
	reader := func(name string, read func() ([]byte, error)) {
		wg.Go(func() {
			for !over.Load() {
				if b, err := read(); err != nil || !isWhole(b) {
					t.Errorf("%s read a mix of %d bytes: %v", name, len(b), err)
					return
				}
			}
		})
	}
	reader("a fid", func() ([]byte, error) {
		_, f, err := root.Walk([]string{"f"})
		if err != nil {
			return nil, err
		}
		defer f.Close()
		if _, _, err := f.Open(p9.ReadOnly); err != nil {
			return nil, err
		}
		return io.ReadAll(io.NewSectionReader(f, 0, 1<<30))
	})
	reader("a pin", func() ([]byte, error) {
		stat := &record.Stat{File: record.Ref{Path: "f", Pin: 1}, Latest: true}
		if err := c.call(t.Context(), stat); err != nil {
			return nil, err
		}
		b, changed, err := c.read(stat.File, stat.Reply.Stamp())
		if changed {
			err = errors.New("its version changed")
		}
		return b, err
	})
	for n := 2; n < 40; n++ {
		c.ok(save("f", version(n))...)
	}
	over.Store(true)
	wg.Wait()
}

func TestAReaderFarBehindGetsAnErrorAndNoMix(t *testing.T) {
	r := serve(t, fsys.Options{})
	r.put("f", version(1))
	c, f := r.client(1), r.open(r.attach(srv.Peer{}), "f", p9.ReadOnly)
	for n := range 64 {
		c.ok(upload(&record.CommitTmp{File: at("f"), Keep: 9000, Size: int64(9000 + n*n)}, int64(n), []byte{0xff})...)
	}
	if readAll(t, f) != string(version(1)) {
		t.Error("the version that was opened is gone")
	}
	c.ok(save("f", []byte("one too many"))...)
	_, err := f.ReadAt(make([]byte, 1), 0)
	wantErrno(t, err, linux.ESTALE)
}

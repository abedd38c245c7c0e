package plain

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p/internal/conn"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

func TestHelloOffersNoLeases(t *testing.T) {
	onEach(t, func(r *rig) {
		h, fs := &record.Hello{Leases: true}, &record.StatFS{}
		r.ok(h, fs)
		if h.Reply.Session != 0 || h.Reply.TermMS != 0 || int(h.Reply.UID) != os.Getuid() || !h.Reply.Root.Mode.IsDir() || fs.Reply.Blocks == 0 {
			r.Errorf("%+v %+v", h.Reply, fs.Reply)
		}
		r.fails(linux.ESTALE, &record.Locate{})
		for _, rec := range []record.Record{&record.Hashes{}, &record.CondWrite{}, &record.Conflicts{}, &record.EmptyTrash{}, &record.Renew{}} {
			r.fails(linux.EOPNOTSUPP, rec)
		}
	})
}

func TestPathsGiveExactErrors(t *testing.T) {
	onEach(t, func(r *rig) {
		deep := strings.Repeat("d/", 40) + "f"
		a := r.put(deep, []byte("x"))
		must(r, os.Symlink("d", r.path("link")))
		r.ok(&record.Stat{File: record.Ref{Path: deep, ID: a.ID}, Read: true, Write: true})
		for path, want := range map[string]linux.Errno{
			"no": linux.ENOENT, "d/d/no/f": linux.ENOENT, deep + "/x": linux.ENOTDIR, deep + "/ctl": linux.ENOTDIR,
			"link/d": linux.ENOTDIR, "d/../d": linux.EINVAL,
		} {
			r.fails(want, &record.Stat{File: record.Ref{Path: path}})
		}
		r.fails(linux.ESTALE, &record.Stat{File: record.Ref{Path: "d", ID: a.ID}})
		r.fails(linux.ESTALE, &record.Stat{File: record.Ref{Path: "no", ID: a.ID}})
		there, gone := &record.Lookup{Name: "link"}, &record.Lookup{Name: "no"}
		r.ok(there, gone)
		if there.Reply.File.Target != "d" || there.Reply.Dir.Leased || gone.Reply.File != nil {
			r.Errorf("%+v %+v", there.Reply, gone.Reply)
		}
	})
}

func TestALongListingIsComplete(t *testing.T) {
	onEach(t, func(r *rig) {
		for i := range 2100 {
			must(r, os.WriteFile(r.path(fmt.Sprint(i)), make([]byte, i%7), 0o600))
		}
		var names []string
		for l := new(record.List); ; l.Cookie = l.Reply.Next {
			r.ok(l)
			for _, e := range l.Reply.Entries {
				if names = append(names, e.Name); !e.Attr.Mode.IsRegular() {
					r.Fatal(e)
				}
			}
			if l.Reply.Next == 0 {
				break
			}
		}
		slices.Sort(names)
		if !slices.Equal(names, r.listed()) {
			r.Errorf("listed %d names of 2100", len(names))
		}
		r.put("sub/f", nil)
		l := &record.List{Dir: record.Ref{Path: "sub"}}
		r.ok(l)
		l.Have = record.Digest(l.Reply.Entries)
		r.ok(l)
		if !l.Reply.Same {
			r.Error("an unchanged listing came again")
		}
	})
}

func TestReadsJoinRangesAndNoticeChanges(t *testing.T) {
	onEach(t, func(r *rig) {
		data := random(700_000)
		a := r.put("f", data)
		read := &record.Read{File: record.Ref{Path: "f"}, Stamp: a.Stamp(), Ranges: []record.Range{{Off: 3, Len: 300_000}, {Off: 600_000, Len: 200_000}}}
		r.ok(read)
		if read.Reply.Changed || read.Reply.Len() != 400_000 || !bytes.Equal(read.Reply.Data, slices.Concat(data[3:300_003], data[600_000:])) {
			r.Errorf("changed %v, %d bytes", read.Reply.Changed, len(read.Reply.Data))
		}
		r.put("f", data[1:])
		r.ok(read)
		if !read.Reply.Changed {
			r.Error("the change went unnoticed")
		}
		r.fails(linux.EISDIR, &record.Read{})
		r.fails(linux.EMSGSIZE, &record.Read{Ranges: []record.Range{{Len: record.MaxData + 1}}})
	})
}

func TestAPinKeepsToItsFile(t *testing.T) {
	onEach(t, func(r *rig) {
		ref := record.Ref{Path: "f", ID: r.put("f", []byte("first")).ID, Pin: 1}
		r.ok(&record.Stat{File: ref}, &record.Rename{Name: "f", NewName: "g"})
		r.put("f", []byte("another"))
		ref.Path = "g"
		r.ok(upload(&record.CommitTmp{File: ref, Keep: 5, Size: 5}, 0, []byte("F"))...)
		r.holds("g", []byte("First"))
		r.holds("f", []byte("another"))
		read, stat := &record.Read{File: ref, Ranges: []record.Range{{Len: 100}}}, &record.Stat{File: ref}
		r.ok(&record.Remove{Name: "g"}, read, stat)
		if string(read.Reply.Data) != "First" || stat.Reply.ID != ref.ID || stat.Reply.NLink != 0 {
			r.Errorf("%q %+v", read.Reply.Data, stat.Reply)
		}
		r.fails(linux.ESTALE, upload(&record.CommitTmp{File: ref}, 0, []byte("lost"))...)
		r.fails(linux.ESTALE, &record.Unpin{Pins: []record.Pin{1}}, stat)
	})
}

func TestNamesChange(t *testing.T) {
	onEach(t, func(r *rig) {
		for name, mode := range map[string]p9.FileMode{
			"f": p9.ModeRegular | 0o666, "d": p9.ModeDirectory | 0o777, "l": p9.ModeSymlink | 0o777, "p": p9.ModeNamedPipe | 0o662,
		} {
			m := &record.Make{Name: name, Mode: mode, Target: "f"}
			r.ok(m)
			if m.Reply.File.Mode != mode || len(m.Reply.Dirs) != 1 {
				r.Errorf("%s: %+v", name, m.Reply.File)
			}
			r.fails(linux.EEXIST, m)
		}
		d, before := record.Ref{Path: "d"}, r.attrOf("f")
		link := &record.Link{File: record.Ref{Path: "f"}, Dir: d, Name: "g"}
		r.ok(link)
		if link.Reply.File.NLink != 2 || link.Reply.Before != before.Stamp() {
			r.Errorf("%+v", link.Reply)
		}
		r.fails(linux.EEXIST, &record.Rename{Name: "p", NewDir: d, NewName: "g", NoReplace: true})
		r.fails(linux.EINVAL, &record.Rename{Name: "p", NewName: "f", Exchange: true})
		r.fails(linux.ENOENT, &record.Rename{Name: "no", NewName: "f"})
		move := &record.Rename{Name: "p", NewDir: d, NewName: "g"}
		r.ok(move)
		if move.Reply.Old != nil || !move.Reply.File.Mode.IsNamedPipe() || len(move.Reply.Dirs) != 2 {
			r.Errorf("%+v", move.Reply)
		}
		r.fails(linux.ENOTEMPTY, &record.Remove{Name: "d", IsDir: true})
		r.fails(linux.ENOTDIR, &record.Remove{Name: "f", IsDir: true})
		r.ok(&record.Remove{Dir: d, Name: "g"})
		r.fails(linux.EISDIR, &record.Remove{Name: "d"})
		r.ok(&record.Remove{Name: "d", IsDir: true}, &record.Remove{Name: "l"})
		if names := r.listed(); !slices.Equal(names, []string{"f"}) {
			r.Error(names)
		}
	})
}

func TestAttributesChange(t *testing.T) {
	onEach(t, func(r *rig) {
		before, f, when := r.put("f", nil), record.Ref{Path: "f"}, record.Time{Sec: 1e9, Nsec: 7}
		set := &record.SetAttr{File: f, Set: record.Set{HasMode: true, Mode: 0o600, HasMTime: true, MTime: when}}
		r.ok(set)
		if set.Reply.File.Mode != p9.ModeRegular|0o600 || set.Reply.File.MTime != when || set.Reply.Before != before.Stamp() {
			r.Errorf("%+v", set.Reply.File)
		}
		must(r, os.Symlink("f", r.path("l")))
		r.ok(&record.SetAttr{File: record.Ref{Path: "l"}, Set: record.Set{HasMTime: true, Now: true}})
		if r.attrOf("f").MTime != when {
			r.Error("a change to a symbolic link reached its target")
		}
		x, all := record.Xattr{Name: "user.a", Value: random(2000)}, &record.Xattrs{File: f}
		if err := r.Do(r.Context(), &record.SetXattr{File: f, Xattr: x}); errors.Is(err, linux.EOPNOTSUPP) {
			r.Skip("no extended attributes here")
		}
		r.ok(all)
		if len(all.Reply) != 1 || !bytes.Equal(all.Reply[0].Value, x.Value) {
			r.Errorf("%d attributes", len(all.Reply))
		}
		r.fails(linux.EEXIST, &record.SetXattr{File: f, Xattr: x, Create: true})
		r.ok(upload(&record.CommitTmp{File: f}, 0, []byte("new"))...)
		r.ok(all)
		if len(all.Reply) != 1 {
			r.Error("a commit lost the attribute")
		}
		r.ok(&record.SetXattr{File: f, Xattr: x, Remove: true}, all)
		if len(all.Reply) != 0 {
			r.Error("the attribute stayed")
		}
	})
}

func TestOwnersExcludeEachOther(t *testing.T) {
	onEach(t, func(r *rig) {
		r.put("f", nil)
		for i, step := range []struct {
			owner         uint64
			kind          p9.LockType
			test, blocked bool
		}{
			{1, p9.WriteLock, false, false}, {2, p9.ReadLock, true, true}, {2, p9.WriteLock, false, true},
			{1, p9.Unlock, false, false}, {2, p9.ReadLock, false, false}, {1, p9.ReadLock, false, false}, {3, p9.WriteLock, false, true},
		} {
			l := &record.Lock{File: record.Ref{Path: "f"}, Owner: step.owner, LockSpec: record.LockSpec{Type: step.kind}, Test: step.test}
			r.ok(l)
			if (l.Reply.Blocker != nil) != step.blocked || !l.Reply.File.Mode.IsRegular() {
				r.Errorf("step %d: %+v", i, l.Reply)
			}
		}
	})
}

func TestALostConnectionIsNoRefusal(t *testing.T) {
	onEach(t, func(r *rig) {
		r.conn.Close()
		for _, rec := range []record.Record{&record.Lookup{Name: "f"}, &record.Stat{File: record.Ref{Path: "f", ID: record.ID{Ino: 1}}}} {
			if err := r.Do(r.Context(), rec); !errors.Is(err, conn.ErrLost) || refused(err) {
				r.Errorf("%T: %v", rec, err)
			}
		}
	})
}

//go:build linux

package kernel

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	wire "github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

func TestErrnosAreExact(t *testing.T) {
	eachRoute(t, unprivileged, "mkdir -p full/sub empty; mkdir -m 555 shut; echo >file; echo >secret; chmod 0 secret; ln -s file link", func(t *testing.T, to route) {
		c := attach(t, to.addr, "")
		const rmdir = unix.AT_REMOVEDIR
		rename := func(from, to string) wire.Message { return &wire.Trenameat{OldName: from, NewName: to} }
		long := strings.Repeat("n", 256)
		c.refused(unix.ENOENT, c.walkFrom(root, "none"), &wire.Tunlinkat{Name: "none"}, rename("none", "new"))
		c.refused(unix.EEXIST, &wire.Tmkdir{Name: "file"}, &wire.Tsymlink{Name: "link", Target: "x"}, &wire.Tlink{Fid: c.walk("file"), Name: "full"},
			&wire.Tlcreate{Fid: c.walk(""), Name: "file", Flags: oCreate | oExcl}, &wire.Tmknod{Name: "file", Mode: p9.ModeNamedPipe})
		c.refused(unix.ENOTEMPTY, &wire.Tunlinkat{Name: "full", Flags: rmdir}, rename("empty", "full"), &wire.Tremove{Fid: c.walk("full")})
		c.refused(unix.EISDIR, &wire.Tunlinkat{Name: "empty"}, rename("file", "empty"), truncate(c.walk("empty"), 0),
			&wire.Tlopen{Fid: c.walk("empty"), Flags: p9.ReadWrite}, &wire.Tread{Fid: c.open("empty", p9.ReadOnly), Count: 1})
		c.refused(unix.ENOTDIR, &wire.Tunlinkat{Name: "file", Flags: rmdir}, rename("empty", "file"), c.walkFrom(c.walk("file"), "x"),
			c.walkFrom(c.walk("link"), "x"), &wire.Tmkdir{Fid: c.walk("file"), Name: "x"}, &wire.Treaddir{Fid: c.open("file", p9.ReadOnly), Count: 100},
			&wire.Tlopen{Fid: c.walk("file"), Flags: 0o200000})
		c.refused(unix.EINVAL, &wire.Treadlink{Fid: c.walk("file")}, &wire.Trenameat{OldName: "full", NewDir: c.walk("full/sub"), NewName: "x"},
			&wire.Tmkdir{Name: "a/b"}, &wire.Tunlinkat{Name: "file", Flags: 1}, truncate(c.walk("file"), 1<<63))
		c.refused(unix.EACCES, &wire.Tlopen{Fid: c.walk("secret")}, &wire.Tlopen{Fid: c.walk("secret"), Flags: p9.WriteOnly}, truncate(c.walk("secret"), 0),
			&wire.Tmkdir{Fid: c.walk("shut"), Name: "x"}, &wire.Tlcreate{Fid: c.walk("shut"), Name: "x", Flags: oCreate | p9.WriteOnly})
		c.refused(unix.EPERM, &wire.Tlink{Fid: c.walk("empty"), Name: "new"},
			&wire.Tsetattr{Fid: c.walk("file"), Valid: p9.SetAttrMask{UID: true}, Attr: p9.SetAttr{UID: 12345}})
		c.refused(unix.ENAMETOOLONG, &wire.Tmkdir{Name: long}, rename("file", long), c.walkFrom(root, long))
		c.refused(unix.EBADF, writeAt(c.open("file", p9.ReadOnly), 0, "x"), &wire.Tread{Fid: c.open("file", p9.WriteOnly), Count: 1})
		c.refused(unix.ELOOP, &wire.Tlopen{Fid: c.walk("link")})
		c.refused(unix.ENODATA, &wire.Txattrwalk{Fid: c.walk("file"), NewFid: c.newFid(), Name: "user.none"})
		c.refused(unix.EBUSY, &wire.Tremove{Fid: c.walk("")})
		equal(t, "QIDs of a partial walk", len(ask[*wire.Rwalk](c, c.walkFrom(root, "full/sub/none/x")).QIDs), 2)
	})
}

func TestAttributesKeepNanosecondsAndIdentity(t *testing.T) {
	eachRoute(t, unprivileged, "mkdir dir; echo old >file; touch -d @1000000000.123456789 file", func(t *testing.T, to route) {
		c := attach(t, to.addr, "")
		fid := c.walk("file")
		before := c.stat(fid)
		equal(t, "mtime read", before.Attr.MTimeNanoSeconds, 123456789)
		w := c.open("file", p9.WriteOnly|oTrunc)
		c.do(writeAt(w, 0, "new"), clunk(w), &wire.Trename{Fid: fid, Dir: c.walk("dir"), Name: "moved"}, &wire.Tsetattr{
			Fid: fid, Valid: p9.SetAttrMask{MTime: true, MTimeNotSystemTime: true}, Attr: p9.SetAttr{MTimeSeconds: 5e9, MTimeNanoSeconds: 987654321},
		})
		info, err := os.Stat(filepath.Join(to.dir, "dir", "moved"))
		check(t, err)
		equal(t, "mtime set", info.ModTime().UnixNano(), time.Unix(5e9, 987654321).UnixNano())

		// Linux would take a change in any of these for another file, and caches nothing of version zero.
		after := c.stat(c.walk("dir/moved"))
		equal(t, "QID", after.QID, before.QID)
		equal(t, "generation", after.Attr.Gen, before.Attr.Gen)
		equal(t, "the version is zero", after.QID.Version == 0, false)
		entries := c.list(c.open("dir", p9.ReadOnly), 0)
		equal(t, "QID in the listing", entries.Find("moved").QID, before.QID)
		equal(t, "type in the listing", entries.Find("moved").Type, unix.DT_REG)
		equal(t, "QID of ..", entries.Find("..").QID, c.stat(root).QID)
	})
}

func TestUnopenedFidActsForTheOpenFile(t *testing.T) {
	eachRoute(t, unprivileged, "", func(t *testing.T, to route) {
		c := attach(t, to.addr, "")
		open := c.create("file", p9.WriteOnly, 0o444)
		unopened, second := c.walk("file"), c.open("file", p9.ReadWrite)
		c.do(writeAt(open, 0, "written, and cut"), truncate(unopened, 7), &wire.Tunlinkat{Name: "file"}, writeAt(second, 0, "W"), chmod(unopened, 0o400))
		a := c.stat(unopened).Attr
		equal(t, "size, mode and links", fmt.Sprintf("%d %o %d", a.Size, a.Mode.Permissions(), a.NLink), "7 400 0")
		equal(t, "contents", c.read(second), "Written")
	})
}

func TestAppendsOfManyClientsAllArrive(t *testing.T) {
	eachRoute(t, unprivileged, "echo start >log", func(t *testing.T, to route) {
		want := "start\n"
		var appends []func()
		for i, access := range []p9.OpenFlags{p9.WriteOnly, p9.ReadWrite, p9.ReadWrite} {
			c := attach(t, to.addr, "")
			fid, line := c.open("log", access|oAppend), fmt.Sprintln("line", i)
			appends = append(appends, func() {
				c.do(writeAt(fid, 0, line), &wire.Tfsync{Fid: fid})
				want += line
			})
		}
		for _, f := range slices.Repeat(appends, 3) {
			f()
		}
		equal(t, "the log", string(rig.ReadFile(t, filepath.Join(to.dir, "log"))), want)
	})
}

func TestPagesWrittenBackThroughAnAppendingFidKeepTheirPlace(t *testing.T) {
	eachRoute(t, unprivileged, "echo one >log", func(t *testing.T, to route) {
		c := attach(t, to.addr, "")
		cached, appending := c.open("log", p9.ReadWrite), c.open("log", p9.ReadWrite|oAppend)
		c.do(writeAt(appending, 8, "end\n"), writeAt(appending, 0, "One\ntwo\n"), writeAt(appending, 12, "more\n"), clunk(appending), clunk(cached))
		equal(t, "the log", string(rig.ReadFile(t, filepath.Join(to.dir, "log"))), "One\ntwo\nend\nmore\n")
	})
}

func TestLastPageSentAgainIsNotDoubled(t *testing.T) {
	eachRoute(t, unprivileged, "echo one >log", func(t *testing.T, to route) {
		c := attach(t, to.addr, "")
		fid := c.open("log", p9.ReadWrite|oAppend)
		c.do(writeAt(fid, 0, "one\n")) // it brings nothing new, so it is no such page
		equal(t, "count", ask[*wire.Rwrite](c, writeAt(fid, 0, "one\none\ntwo\n")).Count, 12)
		c.do(writeAt(fid, 0, "one\none\ntwo\nthree\n"), writeAt(fid, 0, "one\nand a line that is not in the file\n"), clunk(fid))
		equal(t, "the log", string(rig.ReadFile(t, filepath.Join(to.dir, "log"))), "one\none\ntwo\nthree\none\nand a line that is not in the file\n")
	})
}

func TestListingResumesAtAnyCookie(t *testing.T) {
	eachRoute(t, unprivileged, "seq 500 | xargs touch", func(t *testing.T, to route) {
		c := dial(t, to.addr, wire.MinMSize)
		c.do(attachTo(""))
		dir := c.open("", p9.ReadOnly)
		all := c.list(dir, 0)
		equal(t, "entries", len(all), 502)
		for _, i := range []int{400, 3, 250, 501} {
			equal(t, fmt.Sprint("the same after entry ", i), slices.Equal(c.list(dir, all[i].Offset), all[i+1:]), true)
		}
		c.do(&wire.Tmkdir{Fid: dir, Name: "made through the open fid", Mode: 0o755})
		equal(t, "entries from the start again", len(c.list(dir, 0)), 503)
	})
}

func TestMessagesOfFourKiBToOneMiB(t *testing.T) {
	eachRoute(t, unprivileged, "", func(t *testing.T, to route) {
		for _, msize := range []uint32{4 << 10, 1 << 20} {
			c := dial(t, to.addr, msize)
			c.do(attachTo(""))
			data := string(rig.Random(1, int(msize-wire.IOHeader)))
			fid := c.create(fmt.Sprint(msize), p9.ReadWrite, 0o644)
			c.do(writeAt(fid, 0, data))
			equal(t, "msize", c.msize, msize)
			equal(t, "one read returns one write", c.read(fid) == data, true)
		}
	})
}

// cramped returns a rig whose lbfs may have only 200 descriptors.
func cramped(t rig.T) *rig.Rig {
	r := unprivileged(t)
	limited := filepath.Join(r.Mkdir("bin"), "lbfs")
	r.Must("sh", "-c", `printf '#!/bin/sh\nulimit -n 200\nexec %s "$@"\n' "$1" >"$0"; chmod +x "$0"`, limited, r.Bin)
	r.Bin = limited
	return r
}

func TestMoreFidsThanDescriptors(t *testing.T) {
	eachRoute(t, cramped, "", func(t *testing.T, to route) {
		c := attach(t, to.addr, "")
		c.do(&wire.Tmkdir{Name: "dir", Mode: 0o755})
		gone, goneOpen := c.create("gone", p9.ReadWrite, 0o644), c.walk("gone")
		c.do(writeAt(gone, 0, "kept"), &wire.Tunlinkat{Name: "gone"})
		var fids []wire.Fid
		for i := range 600 {
			fid := c.walk("dir")
			c.do(&wire.Tlcreate{Fid: fid, Name: fmt.Sprint(i), Flags: p9.WriteOnly, Mode: 0o644}, writeAt(fid, 0, fmt.Sprint(i)), clunk(fid))
			fids = append(fids, c.walk(fmt.Sprint("dir/", i)))
		}
		c.do(&wire.Trenameat{OldName: "dir", NewName: "moved"})
		equal(t, "size of the removed file", c.stat(goneOpen).Attr.Size, 4)
		for i, fid := range fids {
			c.do(&wire.Tlopen{Fid: fid})
			equal(t, "contents", c.read(fid), fmt.Sprint(i))
			c.do(clunk(fid))
		}
	})
}

func TestOneClientCannotTakeEveryDescriptor(t *testing.T) {
	addr := cramped(t).Serve().Addr
	greedy, other := attach(t, addr, ""), attach(t, addr, "")
	var errno unix.Errno
	for i := 0; i < 200 && errno == 0; i++ {
		_, errno = greedy.try(&wire.Tlcreate{Fid: greedy.walk(""), Name: fmt.Sprint(i), Flags: p9.ReadWrite, Mode: 0o644})
	}
	equal(t, "the refusal", errno, unix.EMFILE)
	other.do(writeAt(other.create("other", p9.WriteOnly, 0o644), 0, "served"))
}

func TestPlainWritesReachTheIndexAndCachingClients(t *testing.T) {
	r := rig.New(t)
	server := r.Serve()
	link := rig.NewLink(t, server.Addr, rig.Shape{})
	plain, cached := attach(t, server.Addr, ""), attach(t, r.Proxy(link.Addr).Addr, "")
	fid := plain.create("note", p9.WriteOnly, 0o644)
	for _, text := range []string{"one", "two"} {
		plain.do(writeAt(fid, 0, text))
		equal(t, "what a caching client reads at once", cached.read(cached.open("note", p9.ReadOnly)), text)
	}

	data := rig.Random(1, 1<<20)
	save := func(c *client, name string) {
		fid := c.create(name, p9.WriteOnly, 0o644)
		for off := 0; off < len(data); off += 32 << 10 {
			c.do(&wire.Twrite{Fid: fid, Offset: uint64(off), Data: data[off : off+32<<10]})
		}
		c.do(clunk(fid))
	}
	save(plain, "first")
	link.Reset()
	save(cached, "second")
	holds(t, filepath.Join(server.Dir, "second"), data)
	if up := link.Counts().Up; up > int64(len(data))/10 {
		t.Errorf("%d bytes went upstream for data that a plain client had written", up)
	}
}

func TestDiodsToolsWork(t *testing.T) {
	rig.Need(t, "diodcat", "diodls")
	eachRoute(t, unprivileged, "mkdir sub; echo text >sub/file", func(t *testing.T, to route) {
		equal(t, "diodcat", to.rig.Must("diodcat", "-s", to.addr, "-a", "/", "sub/file"), "text\n")
		var got []string
		for line := range strings.Lines(to.rig.Must("diodls", "-l", "-s", to.addr, "-a", "/sub")) {
			f := strings.Fields(line)
			got = append(got, f[0][:10]+" "+f[len(f)-1])
		}
		slices.Sort(got)
		equal(t, "diodls -l", strings.Join(got, ", "), "-rw-r--r-- file, drwxr-xr-x ., drwxr-xr-x ..")
	})
}

//go:build linux

package kernel

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	wire "github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

func TestAttachNameConfines(t *testing.T) {
	eachRoute(t, unprivileged, "mkdir -p sub/deep other; echo >outside; echo inside >sub/file; ln -s .. sub/up; ln -s other link", func(t *testing.T, to route) {
		c := attach(t, to.addr, "/sub")
		equal(t, "above the root", c.stat(c.walk("deep/../../..")).QID, c.stat(root).QID)
		equal(t, "a file inside", c.read(c.open("../file", p9.ReadOnly)), "inside\n")
		c.refused(unix.ENOENT, c.walkFrom(c.walk(".."), "outside"))
		c.refused(unix.ENOTDIR, c.walkFrom(c.walk("up"), "outside"), &wire.Tmkdir{Fid: c.walk("up"), Name: "new"})
		c.refused(unix.EINVAL, &wire.Twalk{NewFid: c.newFid(), Names: []string{"../outside"}}, &wire.Trenameat{OldName: "file", NewName: "../file"})
		equal(t, ".. in the listing", c.list(c.open("", p9.ReadOnly), 0).Find("..").QID, c.stat(root).QID)

		deep := c.walk("deep")
		whole := attach(t, to.addr, "../..")
		whole.do(&wire.Trenameat{OldDir: whole.walk("sub"), OldName: "deep", NewName: "moved out"})
		c.refused(unix.ENOENT, c.walkFrom(deep, ".."))

		c = dial(t, to.addr, 8192)
		c.refused(unix.ENOENT, attachTo("none"))
		c.refused(unix.ENOTDIR, attachTo("outside"), attachTo("link"))
	})
}

func TestReadOnlyRefusesEveryMessage(t *testing.T) {
	eachRoute(t, unprivileged, "mkdir dir; echo kept >file", func(t *testing.T, to route) {
		c := attach(t, to.addr, "")
		file := func() wire.Fid { return c.walk("file") }
		before := c.stat(file()).Attr
		c.refused(unix.EROFS,
			&wire.Tlopen{Fid: file(), Flags: p9.WriteOnly}, &wire.Tlopen{Fid: file(), Flags: p9.ReadWrite | oAppend}, &wire.Tlopen{Fid: file(), Flags: oTrunc},
			&wire.Tlcreate{Fid: c.walk(""), Name: "new", Flags: oCreate}, &wire.Tlcreate{Fid: c.walk(""), Name: "file", Flags: oCreate | oTrunc},
			truncate(file(), 0), truncate(c.open("file", p9.ReadOnly), 0), chmod(file(), 0o600),
			&wire.Tsetattr{Fid: file(), Valid: p9.SetAttrMask{MTime: true}}, &wire.Tsetattr{Fid: file(), Valid: p9.SetAttrMask{CTime: true}},
			&wire.Tmkdir{Name: "new"}, &wire.Tsymlink{Name: "new", Target: "file"}, &wire.Tmknod{Name: "new", Mode: p9.ModeNamedPipe},
			&wire.Tlink{Fid: file(), Name: "new"}, &wire.Trename{Fid: file(), Name: "new"}, &wire.Trenameat{OldName: "file", NewName: "new"},
			&wire.Tunlinkat{Name: "file"}, &wire.Tunlinkat{Name: "dir", Flags: unix.AT_REMOVEDIR}, &wire.Tremove{Fid: file()})
		for _, flags := range []p9.XattrFlags{0, p9.XattrReplace} {
			fid := file()
			c.do(&wire.Txattrcreate{Fid: fid, Name: "user.a", Flags: flags})
			c.refused(unix.EROFS, clunk(fid))
		}
		equal(t, "change time", c.stat(file()).Attr.CTimeNanoSeconds, before.CTimeNanoSeconds)
		equal(t, "contents", c.read(c.open("file", p9.ReadOnly)), "kept\n")
	}, "--read-only")
}

func TestNoFIFOOrDeviceIsOpened(t *testing.T) {
	for _, name := range routeNames {
		t.Run(name, func(t *testing.T) {
			r := rig.New(t)
			dir, nodes := r.Mkdir("export"), []string{"fifo"}
			check(t, unix.Mkfifo(filepath.Join(dir, "fifo"), 0o666))
			if unix.Mknod(filepath.Join(dir, "null"), unix.S_IFCHR|0o666, int(unix.Mkdev(1, 3))) == nil {
				nodes = append(nodes, "null")
			}
			// A reader sees a hang-up once any writer has come and gone.
			reader, err := unix.Open(filepath.Join(dir, "fifo"), unix.O_RDONLY|unix.O_NONBLOCK|unix.O_CLOEXEC, 0)
			check(t, err)
			defer unix.Close(reader)
			c := attach(t, newRoute(r, name, dir, "--allow-special").addr, "")
			for _, node := range nodes {
				for _, flags := range []p9.OpenFlags{p9.ReadOnly, p9.WriteOnly, p9.ReadWrite | oTrunc} {
					c.refused(unix.ENXIO, &wire.Tlopen{Fid: c.walk(node), Flags: flags}, &wire.Tlcreate{Fid: c.walk(""), Name: node, Flags: flags | oCreate})
				}
				c.refused(unix.EINVAL, truncate(c.walk(node), 0))
				c.do(chmod(c.walk(node), 0o600), &wire.Tunlinkat{Name: node})
			}
			events, err := unix.Poll([]unix.PollFd{{Fd: int32(reader), Events: unix.POLLIN}}, 0)
			check(t, err)
			equal(t, "events on the FIFO", events, 0)
		})
	}
}

func TestDevicesAndSetuidNeedTheFlag(t *testing.T) {
	special := func(c *client) []wire.Message {
		c.do(clunk(c.create("file", p9.WriteOnly, 0o755)))
		requests := []wire.Message{
			chmod(c.walk("file"), 0o4755), chmod(c.walk("file"), 0o2755),
			&wire.Tlcreate{Fid: c.walk(""), Name: "setuid", Flags: p9.WriteOnly, Mode: 0o4755, GID: p9.NoGID},
			&wire.Tmknod{Name: "node", Mode: p9.ModeRegular | 0o4755, GID: p9.NoGID},
		}
		if os.Getuid() == 0 {
			requests = append(requests, &wire.Tmknod{Name: "null", Mode: p9.ModeCharacterDevice | 0o666, Major: 1, Minor: 3})
		}
		return requests
	}
	t.Run("without", func(t *testing.T) {
		eachRoute(t, rig.New, "", func(t *testing.T, to route) {
			c := attach(t, to.addr, "")
			c.refused(unix.EPERM, special(c)...)
			equal(t, "special files", to.rig.Must("find", to.dir, "-perm", "/6000", "-o", "-type", "c"), "")

			check(t, unix.Chmod(filepath.Join(to.dir, "file"), 0o4755))
			fid := c.open("file", p9.WriteOnly)
			c.do(writeAt(fid, 0, "another program"), clunk(fid))
			equal(t, "setuid files after a write", to.rig.Must("find", to.dir, "-perm", "/6000"), "")
		})
	})
	t.Run("with", func(t *testing.T) {
		eachRoute(t, rig.New, "", func(t *testing.T, to route) {
			c := attach(t, to.addr, "")
			c.do(special(c)...)
			equal(t, "setuid and setgid files", strings.Count(to.rig.Must("find", to.dir, "-perm", "/6000"), "\n"), 3)
			if os.Getuid() == 0 {
				equal(t, "the device", c.stat(c.walk("null")).Attr.RDev, p9.Dev(unix.Mkdev(1, 3)))
			}
		}, "--allow-special")
	})
}

func TestLocksShareOneTableAndGoWithTheClient(t *testing.T) {
	eachRoute(t, unprivileged, "echo >file", func(t *testing.T, to route) {
		local, err := os.OpenFile(filepath.Join(to.dir, "file"), os.O_RDWR, 0)
		check(t, err)
		defer local.Close()
		localGets := func(kind int16, start int64) bool {
			return unix.FcntlFlock(local.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: kind, Start: start, Len: 10}) == nil
		}
		locker := func() (*client, func(pid uint32, kind p9.LockType, start uint64) bool) {
			c := attach(t, to.addr, "")
			fid := c.open("file", p9.ReadWrite)
			return c, func(pid uint32, kind p9.LockType, start uint64) bool {
				m := &wire.Tlock{Fid: fid, Type: kind, Flags: p9.LockFlagsBlock, Start: start, Length: 10, PID: pid, Client: "one name"}
				return ask[*wire.Rlock](c, m).Status == p9.LockStatusOK
			}
		}
		a, aGets := locker()
		b, bGets := locker()
		equal(t, "a free range", aGets(1, p9.WriteLock, 0), true)
		equal(t, "the holder again", aGets(1, p9.WriteLock, 5), true)
		equal(t, "another process", aGets(2, p9.ReadLock, 5), false)
		equal(t, "another client with the same pid and name", bGets(1, p9.ReadLock, 5), false)
		equal(t, "a program on the server", localGets(unix.F_RDLCK, 5), false)
		equal(t, "that program elsewhere", localGets(unix.F_RDLCK, 100), true)
		equal(t, "a reader beside it", bGets(1, p9.ReadLock, 100), true)
		equal(t, "a writer against it", bGets(1, p9.WriteLock, 100), false)
		found := ask[*wire.Rgetlock](b, &wire.Tgetlock{Fid: b.open("file", p9.ReadOnly), Type: p9.Unlock, Length: 1, PID: 1})
		equal(t, "Tgetlock", *found, wire.Rgetlock{Type: p9.WriteLock, Length: 15})

		a.do(&wire.Tversion{MSize: 8192, Version: wire.PlainVersion})
		a.refused(unix.EBADF, clunk(root))
		equal(t, "after a version reset", bGets(1, p9.WriteLock, 0), true)
		b.link.Close()
		rig.Eventually(t, "the lock to go with its client", func() bool { return localGets(unix.F_WRLCK, 0) })
	})
}

func TestNewReadOnlyFileCanBeLockedForWriting(t *testing.T) {
	addr := unprivileged(t).Serve().Addr
	a, b := attach(t, addr, ""), attach(t, addr, "")
	fid := a.create("file", p9.WriteOnly, 0o444)
	writer, reader := &wire.Tlock{Fid: fid, Type: p9.WriteLock, Length: 1}, &wire.Tlock{Fid: b.open("file", p9.ReadOnly), Type: p9.ReadLock, Length: 1}
	equal(t, "its creator", ask[*wire.Rlock](a, writer).Status, p9.LockStatusOK)
	equal(t, "a reader", ask[*wire.Rlock](b, reader).Status, p9.LockStatusBlocked)
	a.do(clunk(fid))
	equal(t, "the reader after the clunk", ask[*wire.Rlock](b, reader).Status, p9.LockStatusOK)
}

// Linux ignores the answer to a clunk.
func TestProxyKeepsASaveWhoseClunkFailed(t *testing.T) {
	r := rig.New(t)
	server := r.Serve()
	link := rig.NewLink(t, server.Addr, rig.Shape{})
	proxy := r.Proxy(link.Addr, "--timeout", "1s")
	c := attach(t, proxy.Addr, "")
	fid := c.create("file", p9.WriteOnly, 0o644)
	link.Refuse(true)
	link.Cut()
	c.do(writeAt(fid, 0, "not lost"))
	for _, m := range []wire.Message{&wire.Tfsync{Fid: fid}, clunk(fid)} {
		if _, errno := c.try(m); errno == 0 {
			t.Errorf("%s succeeded without the server", wire.Format(m))
		}
	}
	proxy.WaitLog("cannot save")
	proxy.Kill()
	link.Refuse(false)
	proxy.Restart()
	holds(t, filepath.Join(server.Dir, "file"), "not lost")
}

func TestProxyCommitsWhatAnOpenFidHasWritten(t *testing.T) {
	r := rig.New(t)
	server := r.Serve()
	rig.WriteFile(t, filepath.Join(server.Dir, "file"), "old text")
	c := attach(t, r.Proxy(server.Addr).Addr, "")
	c.do(writeAt(c.open("file", p9.ReadWrite), 0, "new"))
	holds(t, filepath.Join(server.Dir, "file"), "new text")
}

func TestProxyOfASubtreeShowsNothingElse(t *testing.T) {
	r := rig.New(t)
	server := r.Serve()
	rig.WriteFile(t, filepath.Join(server.Dir, "sub", "inside"), "")
	c := attach(t, r.Proxy(server.Addr, "-A", "sub").Addr, "..")
	entries := c.list(c.open("..", p9.ReadOnly), 0)
	equal(t, "the only entry", len(entries) == 3 && entries.Find("inside") != nil, true)
}

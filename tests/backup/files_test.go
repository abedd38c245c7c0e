//go:build linux

package backup

import (
	"errors"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

func (s *site) shell(script string) string {
	s.t.Helper()
	return s.Must("sh", "-ec", script)
}

func TestEverythingAboutAFileIsKept(t *testing.T) {
	rig.Need(t, rig.Root)
	s := started(t, 2)
	s.write("not\xffutf8\n", []byte("x"))
	s.shell(`cd data; : >empty; mkdir closed; echo a >closed/a; ln closed/a twin; ln -s /nowhere link; mkfifo fifo; mknod null c 1 3
		truncate -s 1G holes; echo island | dd of=holes bs=1M seek=500 conv=notrunc status=none
		chown -h 12:34 link twin closed; chmod 4750 twin; chmod 500 closed
		touch -h -d '1961-02-03 04:05:06.123456789' link twin closed`)
	s.check(unix.Setxattr(s.data+"/twin", "user.note", []byte("a\x00b"), 0))
	s.check(unix.Lsetxattr(s.data+"/link", "trusted.note", []byte("a\x00b"), 0))
	time.Sleep(50 * time.Millisecond) // a file that is younger is read again to be safe
	s.save()
	if again := s.save(); again.Read != 0 {
		t.Errorf("%d unchanged files were read", again.Read)
	}
	s.shell(`cd data/sub; touch -r secret-name ../../time; echo 'secret birds' | head -c 12 >secret-name; touch -r ../../time secret-name`)
	if again := s.save(); again.Read != 1 {
		t.Errorf("%d files were read after one changed under the same size and time", again.Read)
	}

	s.Run("backup", "restore", "latest", "out")
	const describe = `; find . -printf '%p %y %m %U:%G %T@ %n %l\n' | sort; stat -c %t:%T null; cat big sub/* twin | cksum; tail -c +524288001 holes | head -c 6`
	if want, got := s.shell("cd data"+describe), s.shell("cd out/data"+describe); got != want {
		t.Errorf("want:\n%s\ngot:\n%s", want, got)
	}
	var stat unix.Stat_t
	s.check(unix.Stat(s.Home+"/out/data/holes", &stat))
	if stat.Size != 1<<30 || stat.Blocks*512 > mib {
		t.Errorf("the sparse file has %d bytes in %d blocks", stat.Size, stat.Blocks)
	}
	for name, xattr := range map[string]string{"closed/a": "user.note", "link": "trusted.note"} {
		value := make([]byte, 10)
		if n, err := unix.Lgetxattr(s.Home+"/out/data/"+name, xattr, value); err != nil || string(value[:n]) != "a\x00b" {
			t.Errorf("%s has %s=%q, %v", name, xattr, value, err)
		}
	}
	if again := s.backup(s.Rig, "restore", "latest", "out"); again.Unchanged != 10 {
		t.Errorf("a second restore found %d of 10 files right", again.Unchanged)
	}
}

func TestChoosingWhatToSave(t *testing.T) {
	rig.Need(t, rig.Root)
	s := newSite(t, 2)
	s.Start()
	s.shell(`mkdir -p data/build data/mnt other; touch data/a.o data/keep.o data/build/x data/c other/d; ln -s other alias
		printf '\357\273\277# objects\r\n*.o \r\n!keep.o\r\n' >patterns`)
	s.check(unix.Mount("tmpfs", s.data+"/mnt", "tmpfs", 0, "size=1m"))
	t.Cleanup(func() { _ = unix.Unmount(s.data+"/mnt", unix.MNT_DETACH) })
	s.write("mnt/e", nil)

	save := strings.Fields("backup save --one-file-system --exclude build/ --exclude-file patterns data alias")
	if out := s.Run(append(save, "--dry-run")...); !strings.Contains(out, "data/keep.o") || s.held() != 0 {
		t.Errorf("a dry run stored %d bytes, and said:\n%s", s.held(), out)
	}
	s.Run(save...)
	if got := strings.Fields(s.Run("backup", "list", "latest")); strings.Join(got, " ") != "alias alias/d data data/c data/keep.o data/mnt" {
		t.Errorf("the snapshot has %q", got)
	}
	s.Run(append(save, "data/mnt")...)
	if got := s.Run("backup", "list", "latest", s.data+"/mnt"); got != "data/mnt\ndata/mnt/e\n" {
		t.Errorf("a mount point that was named has %q", got)
	}
	s.fails(s.Rig, "backup save --exclude [ data", 1, "malformed")
	s.fails(s.Rig, "backup save nowhere", 1, "nothing to save")
	s.fails(s.Rig, "backup sav data", 2, "sav")
}

func TestUnreadableFilesAreReportedAndTheRestIsSaved(t *testing.T) {
	s := newSite(t, 2)
	user := s.Join("user", rig.Nobody)
	s.Start()
	user.Must("sh", "-ec", "mkdir -p data/shut data/ro; echo a >data/a; echo b >data/b; echo c >data/ro/c; chmod 0 data/b data/shut; chmod 500 data/ro")
	s.fails(user, "backup save data gone", 1, "data/b: permission denied", "data/shut", "gone: no such file", "lacks 3 names")
	user.Run("backup", "restore", "latest", "out")
	user.Must("sh", "-ec", "echo changed >out/data/ro/c")
	user.Run("backup", "restore", "--overwrite", "latest", "out")
	if got := user.Must("cat", "out/data/a", "out/data/ro/c"); got != "a\nc\n" {
		t.Errorf("got %q", got)
	}
}

func TestInterruptedSaveGoesOn(t *testing.T) {
	s := started(t, 2)
	line := s.BehindLine(rig.Shape{Up: 40e6})
	save := s.Rig.Start(s.Bin, "backup", "save", "data")
	save.Await("a large pack", func() bool { return s.byLoad()[0].Bytes() > 4*mib })
	save.Kill()
	line.SetShape(rig.Shape{})
	s.check(os.RemoveAll(s.Home + "/.cache"))
	if sent := s.save().Sent; sent > 6*mib {
		t.Errorf("of 9 MiB, with 4 there, %d bytes were sent", sent)
	}
	s.restores("latest", s.data)
	// The notice of the killed save holds up no forget on this machine.
	s.Run("backup", "forget", "latest")
	rig.Eventually(t, "the space to be freed", func() bool { return s.held() == 0 })
}

func TestRestoreIntoAFolderThatIsInUse(t *testing.T) {
	s := started(t, 2)
	s.save()
	s.fails(s.Rig, "backup restore latest out data/none", 1, "no such name")
	s.Run("backup", "restore", "latest", "out", "data/sub")
	if got := s.Must("find", "out", "-type", "f"); got != "out/data/sub/secret-name\n" {
		t.Errorf("restoring one folder gave:\n%s", got)
	}

	s.shell(`mkdir outside; rm -r out/data/sub; ln -s ../../outside out/data/sub; (echo x; cat data/big) >outside/big; ln outside/big out/data/big`)
	const describe = "find outside -printf '%p %m %T@ %s\n'; cksum outside/big"
	outside := s.shell(describe)
	s.fails(s.Rig, "backup restore latest out", 1, "out/data/big", "out/data/sub", "--overwrite")
	s.fails(s.Rig, "backup restore --overwrite latest out data/sub/secret-name", 1, "follows no link")
	s.Must("cmp", "outside/big", "out/data/big")
	if got := s.backup(s.Rig, "restore", "--overwrite", "latest", "out").Received; got > 3*mib {
		t.Errorf("a file that lacked one chunk cost %d bytes", got)
	}
	rig.SameTree(t, s.data, s.Home+"/out/data")
	if now := s.shell(describe); now != outside {
		t.Errorf("what is outside was:\n%s\nand is:\n%s", outside, now)
	}
}

func TestMountShowsEachSnapshot(t *testing.T) {
	rig.Need(t, rig.FUSE)
	s := started(t, 2)
	s.shell("ln -s big data/link; truncate -s 12M data/big")
	first := s.save()
	s.write("later", []byte("more"))
	s.save()
	dir := s.Mkdir("mnt")
	mount := s.NewMachine().Start(s.Bin, "backup", "mount", dir)
	mount.WaitLog("mounted")
	rig.SameTree(t, s.data, dir+"/latest/data")
	if got := s.shell("ls " + dir + "/*_" + first.Snapshot[:8] + "/data"); got != "big\nlink\nsub\n" {
		t.Errorf("the first snapshot has %q", got)
	}
	if err := os.Remove(dir + "/latest/data/later"); !errors.Is(err, unix.EROFS) {
		t.Errorf("a removal gave %v", err)
	}
	mount.Stop()
	if rig.Mounted(dir) {
		t.Error("it is still mounted")
	}
}

func TestProgressShowsOnATerminal(t *testing.T) {
	rig.Need(t, "script")
	s := started(t, 2)
	s.BehindLine(rig.Shape{Up: 100e6})
	screen := s.Must("script", "-qec", "lbfs backup save data", "/dev/null")
	if !strings.Contains(screen, " s\x1b[K") || !strings.Contains(screen, "\r\x1b[Ksnapshot ") {
		t.Errorf("want progress, and then the result in its place; got %q", screen)
	}
}

func TestAnOrdinaryUsersMount(t *testing.T) {
	rig.Need(t, rig.FUSE)
	s := newSite(t, 2)
	user := s.Admit("user", s.Ordinary())
	s.Start()
	shell := func(script string) string { return user.Must("sh", "-ec", script) }
	shell("mkdir -p data/mnt; seq 400000 >data/holes; truncate -s 50M data/holes; echo end >>data/holes; truncate -s 60M data/holes")
	user.Run("backup", "save", "data")
	mount := user.Start(s.Bin, "backup", "mount", "data/mnt")
	mount.WaitLog("mounted")
	shell(`cp -a data/mnt/latest/data copy; cmp data/holes copy/holes; test -O data/mnt/latest/
		test $(du -m copy/holes | cut -f1) -lt 10`)
	s.fails(user, "backup mount data/mnt", 1, "already shows snapshots")
	user.Run("backup", "save", "data")
	if got := user.Run("backup", "list", "latest"); got != "data\ndata/holes\ndata/mnt\n" {
		t.Errorf("a save around the mount has:\n%s", got)
	}
	mount.Kill()
	s.fails(user, "backup mount data/mnt", 1, "fusermount3 -u")
	user.Must("fusermount3", "-u", "data/mnt")
}

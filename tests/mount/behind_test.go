//go:build linux

package mount

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

func TestEveryKindOfChangeReturnsWithoutTheServerAndGoesByItself(t *testing.T) {
	s := newSite(t)
	untouched, local := s.Mkdir("untouched"), changedLocally(s)
	plantOldFiles(s, untouched)
	plantOldFiles(s, s.server.Dir)
	must(t, unix.Setxattr(s.at("old/cut"), "user.old", []byte("x"), 0))
	c := s.mountBehind()
	c.sh("cat old/appended old/cut old/mode old/moved") // for the comparison below
	_, err := unix.Getxattr(c.at("old/cut"), "user.old", nil)
	must(t, err)
	c.holdBack(".")
	c.sh(everyKindOfChange)
	must(t, unix.Setxattr(c.at("new/f"), "user.new", []byte("value"), 0))
	must(t, unix.Removexattr(c.at("old/cut"), "user.old"))
	f := open(t, c.at("new/f"), os.O_WRONLY|os.O_SYNC)
	write(t, f, "1")
	must(t, f.Sync())
	must(t, f.Close())
	rig.SameTree(t, local, c.Dir, rig.Times)
	rig.SameTree(t, untouched, s.server.Dir, rig.Times)

	c.letGo()
	c.awaitSent()
	rig.SameTree(t, local, s.server.Dir, rig.Times)
	if n, err := unix.Getxattr(s.at("new/f"), "user.new", nil); n != len("value") {
		t.Errorf("the new attribute has %d bytes on the server: %v", n, err)
	}
	_, err = unix.Getxattr(s.at("old/cut"), "user.old", nil)
	wantErr(t, "the attribute that was removed", err, unix.ENODATA)
	if inode(t, s.at("new/f")).Ino != inode(t, s.at("new/link")).Ino {
		t.Error("the link is a copy")
	}
	s.wantConflicts()
}

func TestSmallFilesGoInBatchesThatAreCompressedTogether(t *testing.T) {
	s := newSite(t)
	c := s.mountBehind()
	c.holdBack(".")
	c.link.SetShape(rig.Shape{Up: 5e6, Down: 20e6, RTT: 100 * time.Millisecond})
	c.link.Reset()
	const files = 200
	common := string(rig.Random(1, 1000)) // too short to be a chunk, and no file compresses by itself
	for i := range files {
		rig.WriteFile(t, c.at(fmt.Sprintf("d%d/%d", i%5, i)), fmt.Sprint(i, common, i))
	}
	c.letGo()
	c.sync()
	wantRoundTrips(t, c.link.Counts(), 12)
	wantBytes(t, "sending them", c.link.Counts().Total(), files*150)
	rig.SameTree(t, c.Dir, s.server.Dir, rig.Times)
}

func TestWhatIsMadeAndRemovedBeforeItIsSentCostsNothing(t *testing.T) {
	s := newSite(t)
	c := s.mountBehind()
	c.holdBack(".")
	c.link.Reset()
	began := time.Now()
	rig.WriteFile(t, c.at("kept"), "first") // this is under way, and the rest waits behind it
	time.Sleep(300 * time.Millisecond)
	for i := range uint64(20) {
		rig.WriteFile(t, c.at("build/tmp/f"), rig.Random(i, 100_000))
		must(t, os.Rename(c.at("build/tmp/f"), c.at("build/object")))
		must(t, os.RemoveAll(c.at("build")))
		rig.WriteFile(t, c.at("kept"), rig.Random(100+i, 100_000))
		rig.WriteFile(t, c.at("kept"), "last")
	}
	c.letGo()
	c.sync()
	wantBytes(t, "it all", c.link.Counts().Total(), 2000+idleBytes(began))
	wantFile(t, s.at("kept"), "last")
	wantAbsent(t, s.at("build"))
}

func TestASaveUnderAnotherNameGoesAsADifference(t *testing.T) {
	parallel(t)
	for name, save := range map[string]string{
		"renamed over":  `cp "$new" f.tmp; mv f.tmp f`,
		"moved aside":   `mv f f.old; cp "$new" f; rm f.old`,
		"removed first": `rm f; cp "$new" f`,
		"from a folder": `mkdir tmp; cp "$new" tmp/x; mv tmp/x f; rmdir tmp`,
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			old, fresh := rig.Random(1, 400_000), rig.Random(1, 400_000)
			for off := 0; off < len(fresh); off += 4000 { // no chunk stays whole
				fresh[off]++
			}
			rig.WriteFile(t, s.at("f"), old)
			rig.WriteFile(t, s.Home+"/new", fresh)
			c := s.mountBehind()
			wantFile(t, c.at("f"), old)
			c.Restart() // so that the compressor forgets
			wantFile(t, c.at("f"), old)
			c.holdBack(".")
			c.link.Reset()
			c.sh("new=" + s.Home + "/new; " + save)
			c.letGo()
			c.sync()
			wantBytes(t, "the save", c.link.Counts().Total(), 20_000)
			wantFile(t, s.at("f"), fresh)
		})
	}
}

// Each of these goes wrong in some file system that sends changes late, and by name.
func TestChangesThatReuseANameArriveAsTheyWereMeant(t *testing.T) {
	parallel(t)
	for name, script := range map[string]string{
		"removed and made again":       `rm old/cut; echo one >old/cut; rm old/cut; mkdir old/cut; echo two >old/cut/f`,
		"its folder is renamed":        `echo text >old/folder/new; mv old/folder old/away; mkdir old/folder; echo other >old/folder/new`,
		"renamed and then removed":     `mkdir a; echo text >a/f; mv a b; mv old/cut b/cut; rm -r b`,
		"swapped":                      `echo more >>old/cut; mv old/cut x; mv old/mode old/cut; mv x old/mode; echo last >>old/mode`,
		"folders turned inside out":    `mv old/folder top; mv old top/old; echo text >top/old/new`,
		"linked and its name removed":  `echo text >a; ln a b; rm a; echo more >>b; ln old/cut c; rm old/cut`,
		"written after a rename":       `exec 3>>old/cut; echo one >&3; mv old/cut moved; echo new >old/cut; echo two >&3`,
		"cut and extended":             `truncate -s 1 old/cut; truncate -s 9000 old/cut; echo end >>old/cut`,
		"made read-only and then used": `mkdir d; echo text >d/f; chmod 444 d/f; chmod 555 d; cp d/f copy`,
	} {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			local := s.Mkdir("local")
			plantOldFiles(s, local)
			plantOldFiles(s, s.server.Dir)
			s.Must("sh", "-euc", `cd "$0"; `+script, local)
			c := s.mountBehind()
			c.holdBack(".")
			c.sh(script)
			c.letGo()
			c.sync()
			rig.SameTree(t, local, s.server.Dir, rig.Times)
			rig.SameTree(t, local, c.Dir, rig.Times)
			s.wantConflicts()
		})
	}
}

// As git does, the writer makes an object and then points to it.
func TestProgramsOnTheServerSeeChangesInOrder(t *testing.T) {
	s := newSite(t)
	const objects = 150
	object := func(i int) []byte { return rig.Random(uint64(i), 10+i%7*8000) }
	c := s.mountBehind()
	c.link.SetShape(rig.Shape{Up: 20e6, RTT: 10 * time.Millisecond})
	c.sh("mkdir objects refs")
	wait := background(func() error {
		for i := range objects {
			for name, data := range map[string][]byte{fmt.Sprint("objects/", i): object(i), "refs/lock": fmt.Append(nil, i)} {
				if err := os.WriteFile(c.at(name), data, 0o644); err != nil {
					return err
				}
			}
			if err := os.Rename(c.at("refs/lock"), c.at("refs/head")); err != nil {
				return err
			}
			time.Sleep(5 * time.Millisecond)
		}
		return nil
	})
	checked := 0
	rig.Eventually(t, "the last object", func() bool {
		text, err := os.ReadFile(s.at("refs/head"))
		if err != nil {
			return false
		}
		head, err := strconv.Atoi(string(text))
		must(t, err)
		for ; checked <= head; checked++ {
			wantFile(t, s.at(fmt.Sprint("objects/", checked)), object(checked))
		}
		return checked == objects
	})
	must(t, wait())
}

func TestSQLiteNeedsNoServerWhileItIsAlone(t *testing.T) {
	s := newSite(t)
	rig.Need(t, "sqlite3")
	c := s.mountBehind()
	c.sh(`mkdir d; sqlite3 d/db 'create table t(n)'`)
	c.holdBack("d")
	c.sh("sqlite3 -bail d/db '" + strings.Repeat("insert into t values (1);", 10) + "'")
	c.letGo()
	other := s.mount()
	other.sh(`sqlite3 -bail d/db 'insert into t select count(*) from t'`)
	if got := c.sh(`sqlite3 d/db 'pragma integrity_check; select count(*), max(n) from t'`); got != "ok\n11|10\n" {
		t.Errorf("got %q", got)
	}
	s.wantConflicts()
}

func TestALockThatWasTakenLocallyHoldsAgainstAClientThatComesLater(t *testing.T) {
	s := newSite(t)
	rig.WriteFile(t, s.at("d/old"), "0123456789")
	c := s.mountBehind()
	c.holdBack("d")
	var held []*os.File
	for _, name := range []string{"d/old", "d/new"} {
		f := open(t, c.at(name), os.O_RDWR|os.O_CREATE)
		must(t, lock(f, unix.F_WRLCK, 2, 3))
		must(t, unix.Flock(int(f.Fd()), unix.LOCK_EX))
		wantErr(t, "another descriptor's lock", lock(open(t, c.at(name), os.O_RDWR), unix.F_RDLCK, 4, 1), unix.EAGAIN)
		held = append(held, f)
	}
	c.letGo()
	other := s.mountBehind()
	for i, name := range []string{"d/old", "d/new"} {
		f := open(t, other.at(name), os.O_RDWR)
		wantErr(t, "fcntl", lock(f, unix.F_RDLCK, 4, 1), unix.EAGAIN)
		wantErr(t, "flock", unix.Flock(int(f.Fd()), unix.LOCK_SH|unix.LOCK_NB), unix.EAGAIN)
		must(t, lock(f, unix.F_WRLCK, 5, 1))
		write(t, held[i], "saved")
		must(t, lock(held[i], unix.F_UNLCK, 0, 0))
		must(t, lock(f, unix.F_RDLCK, 4, 1))
		if got := string(readAt(t, f, 0, 5)); got != "saved" {
			t.Errorf("under the lock, %s reads %q", name, got)
		}
	}
}

func TestALocalLockOutlivesRestartsOfTheServerUntilAnotherWrites(t *testing.T) {
	s := newSite(t)
	rig.WriteFile(t, s.at("d/f"), "0123456789")
	c := s.mountBehind()
	c.getToKnow("d")
	wantFile(t, c.at("d/f"), "0123456789")
	f := open(t, c.at("d/f"), os.O_RDWR)
	must(t, lock(f, unix.F_WRLCK, 0, 0))
	restart := func(meanwhile func()) {
		c.sync()
		c.goAway()
		s.server.Stop()
		meanwhile()
		s.server.Restart()
		c.comeBack()
		s.Run("-a", s.server.Addr, "ls") // which waits until the mount has caught up
	}
	for _, text := range []string{"ab", "cd"} {
		restart(func() {})
		write(t, f, text)
		must(t, f.Sync())
	}
	c.sync()
	wantFile(t, s.at("d/f"), "abcd456789")
	write(t, f, "ef")
	c.goAway()
	rig.WriteFile(t, s.at("d/f"), "theirs")
	s.server.Restart()
	c.comeBack()
	c.WaitLog("a lock was lost")
	_, err := f.WriteString("gh")
	wantErr(t, "write", err, unix.EIO)
	f.Close()
	c.awaitSent()
	wantFile(t, s.at("d/f"), "theirs")
	s.wantConflicts("abcdef6789")
}

func TestAProxyWritesBehind(t *testing.T) {
	s := newSite(t)
	link := rig.NewLink(t, s.server.Addr, rig.Shape{})
	proxy := s.Proxy(link.Addr, "--write-behind")
	save := func(name string) {
		s.Must("sh", "-euc", `"$0" -a "$1" mkdir "$2"; echo text | "$0" -a "$1" write "$2/f"`, s.Bin, proxy.Addr, name)
	}
	save("first")
	awaitFile(t, s.at("first/f"), "text\n")
	link.Silence(true)
	defer link.Silence(false)
	save("second")
	wantAbsent(t, s.at("second"))
	link.Silence(false)
	proxy.Stop()
	wantFile(t, s.at("second/f"), "text\n")
}

// mount.fuse runs "lbfs SOURCE DIR -o OPTIONS" for a line of fstab.
func TestWriteBehindIsAMountOption(t *testing.T) {
	s := newSite(t)
	for option, want := range map[string]bool{"write_behind": true, "write-behind": true, "defaults": false} {
		c := &client{Mount: &rig.Mount{Dir: s.Mkdir("mnt"), Cache: s.Mkdir("cache")}, s: s}
		unmountAtEnd(t, s.Rig, c.Dir, c.Cache)
		s.Run(s.server.Addr, c.Dir, "-o", option+",cache="+c.Cache)
		if got := c.backlog().WriteBehind; got != want {
			t.Errorf("with -o %s, write_behind is %v", option, got)
		}
	}
}

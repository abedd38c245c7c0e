//go:build linux

package mount

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// A clockWatch tells which of a file's times and numbers each step has moved.
type clockWatch struct {
	t    *testing.T
	path string
	last unix.Statx_t
	told strings.Builder
}

func (w *clockWatch) look(step string, began time.Time) {
	var now unix.Statx_t
	must(w.t, unix.Statx(0, w.path, unix.AT_STATX_FORCE_SYNC, unix.STATX_BASIC_STATS, &now))
	fmt.Fprintf(&w.told, "%s: a new inode %v", step, now.Ino != w.last.Ino)
	for _, field := range []struct {
		name      string
		last, now unix.StatxTimestamp
	}{{"mtime", w.last.Mtime, now.Mtime}, {"ctime", w.last.Ctime, now.Ctime}} {
		if field.now != field.last {
			at := time.Unix(field.now.Sec, int64(field.now.Nsec))
			during := at.After(began.Add(-clockTick)) && !at.After(time.Now())
			fmt.Fprintf(&w.told, ", %s moves (to a moment of the call %v)", field.name, during)
		}
	}
	w.told.WriteString("\n")
	w.last = now
}

// clockTick is more than the kernel's clock for files lags behind.
const clockTick = 25 * time.Millisecond

// watchTimes takes a file through its life in dir/d. The steps in others change nothing.
func watchTimes(t *testing.T, dir string, others map[string]func()) (ofFile, ofFolder string) {
	must(t, os.Mkdir(dir+"/d", 0o755))
	file, folder := &clockWatch{t: t, path: dir + "/d/f"}, &clockWatch{t: t, path: dir + "/d"}
	step := func(name string, do func()) {
		time.Sleep(2 * clockTick)
		began := time.Now()
		do()
		file.look(name, began)
		folder.look(name, began)
	}
	other := func(names ...string) {
		for _, name := range names {
			step(name, others[name])
		}
	}
	var f *os.File
	reopen := func(flags int) func() { return func() { f = open(t, file.path, flags) } }
	closeIt := func() { must(t, f.Close()) }
	writeMuch := func() { write(t, f, string(rig.Random(1, 100_000))) }

	step("create", reopen(os.O_RDWR|os.O_CREATE))
	step("write", writeMuch)
	step("fsync", func() { must(t, f.Sync()) })
	step("write again", writeMuch)
	step("close", closeIt)
	other("sync", "reconnect")
	step("open to write", reopen(os.O_WRONLY))
	step("close unwritten", closeIt)
	step("open to truncate", reopen(os.O_WRONLY|os.O_TRUNC))
	step("refill", writeMuch)
	step("fchmod", func() { must(t, f.Chmod(0o600)) })
	step("close refilled", closeIt)
	other("sync")
	step("open to append", reopen(os.O_WRONLY|os.O_APPEND))
	step("append", func() { write(t, f, "line\n") })
	step("close appended", closeIt)
	step("chmod", func() { must(t, os.Chmod(file.path, 0o644)) })
	step("link", func() { must(t, os.Link(file.path, dir+"/d/g")) })
	other("sync")
	step("unlink", func() {
		must(t, os.Remove(file.path))
		file.path = dir + "/d/g"
	})
	step("rename", func() {
		must(t, os.Rename(file.path, dir+"/d/h"))
		file.path = dir + "/d/h"
	})
	step("truncate", func() { must(t, os.Truncate(file.path, 10)) })
	step("setxattr", func() { must(t, unix.Setxattr(file.path, "user.a", []byte("x"), 0)) })
	other("sync", "another reads", "remount")
	step("utimes", func() { must(t, os.Chtimes(file.path, time.Unix(1e9, 1), time.Unix(1e9, 2))) })
	other("sync", "remount")
	return file.told.String(), folder.told.String()
}

func TestTimesMoveWhenTheyWouldOnALocalDisk(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		c := s.mount()
		c.link.SetShape(rig.Home)
		nothing := func() {}
		wantFile, wantFolder := watchTimes(t, s.Mkdir("local"), map[string]func(){
			"sync": nothing, "reconnect": nothing, "another reads": nothing, "remount": nothing,
		})
		gotFile, gotFolder := watchTimes(t, c.Dir, map[string]func(){
			"sync": c.settle,
			"reconnect": func() {
				c.goAway()
				c.comeBack()
			},
			"another reads": func() { s.Run("-a", s.server.Addr, "read", "d/h") },
			"remount":       c.Restart,
		})
		t.Run("the file", func(t *testing.T) { wantSameLines(t, gotFile, wantFile) })
		t.Run("its folder", func(t *testing.T) { wantSameLines(t, gotFolder, wantFolder) })
	})
}

// diff-files reads no contents: it trusts the times and inode numbers that git noted before close.
func TestGitFindsATreeThatItWroteClean(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		rig.Need(t, "git")
		s.Must("sh", "-euc", gitIdentity+`cd "$0"; git init -q; for f in a b c; do seq 9000 | sed s/^/$f/ >$f; done; git add .; git commit -qm one; rm a b c`, s.server.Dir)
		c := s.mount()
		c.link.SetShape(rig.Shape{Up: 200e3, Down: 20e6, RTT: 40 * time.Millisecond}) // so that a close takes seconds
		c.sh("git checkout -q .")
		for _, then := range []func(){func() {}, c.settle, c.Restart} {
			then()
			if got := c.sh("git diff-files --name-only"); got != "" {
				t.Fatalf("git takes these for changed:\n%s", got)
			}
		}
	})
}

// make compares the times of files that were written one after the other.
func TestAFileThatIsWrittenLaterIsNewer(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		c := s.mount()
		c.link.SetShape(rig.Home)
		source := open(t, c.at("source"), os.O_WRONLY|os.O_CREATE)
		write(t, source, string(rig.Random(1, 300_000)))
		time.Sleep(2 * clockTick)
		rig.WriteFile(t, c.at("product"), "small")
		must(t, source.Close())
		c.settle()
		for _, dir := range []string{c.Dir, s.mount().Dir, s.server.Dir} {
			if inode(t, dir+"/product").Mtim.Nano() <= inode(t, dir+"/source").Mtim.Nano() {
				t.Errorf("in %s the product is no newer than its source", dir)
			}
		}
	})
}

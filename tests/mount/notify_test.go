//go:build linux

package mount

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/fsnotify/fsnotify"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// A watcher is inotifywait. Its lines are such as "CREATE,ISDIR dir/name".
type watcher struct {
	*rig.Process
	t     *testing.T
	taken int // lines
}

const changeEvents = "create,delete,modify,attrib,close_write,move,delete_self,move_self"

// watch runs inotifywait in the mount as r's user. The arguments are its flags and paths.
func (c *client) watch(r *rig.Rig, args ...string) *watcher {
	rig.Need(c.s.t, "inotifywait")
	script := `cd "$0"; exec inotifywait -m -e ` + changeEvents + ` --format '> %e %w%f' "$@"`
	w := &watcher{Process: r.Start("sh", append([]string{"-euc", script, c.Dir}, args...)...), t: c.s.t}
	c.s.t.Cleanup(w.Kill)
	w.WaitLog("Watches established")
	return w
}

func (w *watcher) lines() (lines []string) {
	for line := range strings.Lines(w.Log()) {
		if event, ok := strings.CutPrefix(line, "> "); ok && strings.HasSuffix(event, "\n") {
			lines = append(lines, strings.NewReplacer("\n", "", "CLOSE_WRITE,CLOSE", "CLOSE_WRITE", " ./", " ").Replace(event))
		}
	}
	return lines[w.taken:]
}

// until returns the lines since the last call, up to the first that is last.
func (w *watcher) until(last string) (lines []string) {
	w.t.Helper()
	w.Await(last, func() bool {
		lines = w.lines()
		return slices.Contains(lines, last)
	})
	lines = lines[:slices.Index(lines, last)+1]
	w.taken += len(lines)
	return lines
}

func (w *watcher) want(events ...string) {
	w.t.Helper()
	if got := w.until(events[len(events)-1]); !slices.Equal(got, events) {
		w.t.Fatalf("the events are %q, want %q", got, events)
	}
}

func created(name string) []string {
	return []string{"CREATE " + name, "MODIFY " + name, "CLOSE_WRITE " + name}
}

// place puts a whole file on the server in one step, so that it is never seen half written.
func (s *site) place(name, text string) {
	temp := filepath.Join(s.Mkdir("new"), "file")
	rig.WriteFile(s.t, temp, text)
	s.Own(temp)
	must(s.t, os.Rename(temp, s.at(name)))
}

func (s *site) appendTo(name string) {
	f := open(s.t, s.at(name), os.O_WRONLY|os.O_APPEND)
	write(s.t, f, "more")
}

func (s *site) rename(from, to string) { must(s.t, os.Rename(s.at(from), s.at(to))) }

// wantEachKindReported needs the empty folders a and b.
func wantEachKindReported(s *site, w *watcher) {
	t := s.t
	s.place("a/f", "one")
	w.want(created("a/f")...)
	s.appendTo("a/f")
	w.want("MODIFY a/f", "CLOSE_WRITE a/f")
	must(t, os.Chmod(s.at("a/f"), 0o755))
	w.want("ATTRIB a/f")
	s.rename("a/f", "a/g")
	w.want("MOVED_FROM a/f", "MOVED_TO a/g")
	s.rename("a/g", "b/h")
	w.want("MOVED_FROM a/g", "MOVED_TO b/h")
	s.place("b/h", "another file")
	w.want(append([]string{"DELETE b/h"}, created("b/h")...)...)
	must(t, os.Remove(s.at("b/h")))
	w.want("DELETE b/h")
	must(t, os.Symlink("nowhere", s.at("a/link")))
	w.want("CREATE a/link")
	must(t, os.Mkdir(s.at("a/d"), 0o755))
	w.want("CREATE,ISDIR a/d")
	s.rename("a/d", "b/e")
	w.want("MOVED_FROM,ISDIR a/d", "MOVED_TO,ISDIR b/e")
	must(t, os.Remove(s.at("b/e")))
	w.want("DELETE,ISDIR b/e")
}

func (s *site) mkdirs(names ...string) {
	for _, name := range names {
		must(s.t, os.MkdirAll(s.at(name), 0o755))
		s.Own(s.at(name))
	}
}

func TestNotifyReportsEachKindOfChange(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		s.mkdirs("a", "b")
		c := s.mount("-o", "notify")
		wantEachKindReported(s, c.watch(s.Rig, "a", "b"))
		if got := c.sh("find . | sort"); got != ".\n./a\n./a/link\n./b\n" {
			t.Errorf("the mount has %q", got)
		}
	})
}

func TestNotifyWorksForAnOrdinaryUser(t *testing.T) {
	for _, options := range []string{"notify", "notify,ro", "notify,default_permissions"} {
		t.Run(options, func(t *testing.T) {
			user := newRig(t).Ordinary()
			s := &site{user, t, user.Serve()}
			s.mkdirs("a", "b")
			c := &client{Mount: user.Mount(s.server.Addr, "-o", options), s: s}
			wantEachKindReported(s, c.watch(user, "a", "b"))
		})
	}
}

func TestNotifyReachesOtherUsers(t *testing.T) {
	s := newSite(t)
	rig.Need(t, rig.Root)
	s.mkdirs("a", "b")
	must(t, os.Chmod(s.server.Dir, 0o755))
	c := s.mount("-o", "notify,allow_other,ro")
	wantEachKindReported(s, c.watch(s.As(rig.Nobody), "a", "b"))
}

func TestNotifyKeepsAMountReadOnly(t *testing.T) {
	s := newSite(t)
	s.mkdirs("d")
	s.place("f", "text")
	c := s.mount("-o", "notify,ro")
	_, opening := os.OpenFile(c.at("f"), os.O_WRONLY, 0)
	_, emptying := os.OpenFile(c.at("f"), os.O_TRUNC, 0)
	for what, err := range map[string]error{
		"open": opening, "O_TRUNC": emptying, "create": os.WriteFile(c.at("new"), nil, 0o644), "truncate": os.Truncate(c.at("f"), 0),
		"chmod": os.Chmod(c.at("f"), 0), "mkdir": os.Mkdir(c.at("new"), 0o755), "mkfifo": syscall.Mkfifo(c.at("new"), 0o644),
		"symlink": os.Symlink("f", c.at("new")), "link": os.Link(c.at("f"), c.at("new")), "rename": os.Rename(c.at("f"), c.at("new")),
		"unlink": syscall.Unlink(c.at("f")), "rmdir": syscall.Rmdir(c.at("d")), "access": syscall.Access(c.at("f"), 2),
		"setxattr": syscall.Setxattr(c.at("f"), "user.a", nil, 0), "removexattr": syscall.Removexattr(c.at("f"), "user.a"),
	} {
		wantErr(t, what, err, syscall.EROFS)
	}
	wantFile(t, c.at("f"), "text")
}

func TestNotifyFollowsFoldersThatComeMoveAndGo(t *testing.T) {
	s := newSite(t)
	c := s.mount("--notify")
	w := c.watch(s.Rig, "-r", ".")
	s.mkdirs("new")
	s.place("new/f", "made before the watch")
	w.want(append([]string{"CREATE,ISDIR new"}, created("new/f")...)...)
	s.rename("new", "moved")
	w.want("MOVED_FROM,ISDIR new", "MOVED_TO,ISDIR moved", "MOVE_SELF moved/")
	s.appendTo("moved/f")
	w.want("MODIFY moved/f", "CLOSE_WRITE moved/f")
	must(t, os.RemoveAll(s.at("moved")))
	w.want("DELETE moved/f", "DELETE_SELF moved/", "DELETE,ISDIR moved")
}

func TestNotifyLeavesAFolderUsableThatMovesOutOfSight(t *testing.T) {
	s := newSite(t)
	s.mkdirs("a/d", "unwatched")
	s.place("a/d/f", "text")
	c := s.mount("--notify")
	w := c.watch(s.Rig, "a", "a/d")
	s.rename("a/d", "unwatched/d")
	w.want("DELETE,ISDIR a/d")
	if got := c.sh("cd unwatched/d; echo >g; ls"); got != "f\ng\n" {
		t.Errorf("the folder has %q", got)
	}
}

func TestNotifyReachesAWatchOnAFile(t *testing.T) {
	s := newSite(t)
	s.mkdirs("a", "b")
	s.place("a/f", "text")
	must(t, os.Link(s.at("a/f"), s.at("b/link")))
	w := s.mount("--notify").watch(s.Rig, "a/f")
	s.appendTo("b/link")
	w.want("MODIFY a/f", "CLOSE_WRITE a/f")
	must(t, os.Remove(s.at("b/link")))
	w.want("ATTRIB a/f")
	must(t, os.Remove(s.at("a/f")))
	w.want("ATTRIB a/f", "DELETE_SELF a/f")
}

func TestNotifyCausesNoEcho(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		s.mkdirs("d")
		one, other := s.mount("--notify"), s.mount("--notify")
		own, far := one.watch(s.Rig, "d"), other.watch(s.Rig, "d")
		local := &client{Mount: &rig.Mount{Dir: s.Mkdir("local")}, s: s}
		must(t, os.Mkdir(local.at("d"), 0o755))
		onDisk := local.watch(s.Rig, "d")

		const work = "cd d; echo a >f; echo b >>f; chmod 600 f; mv f g; mkdir sub; echo c >gone; rm gone; echo d >last"
		local.sh(work)
		one.sh(work)
		s.Run("sync", one.Dir)
		rig.Eventually(t, "the other mount to report the last file", func() bool { return slices.Contains(far.lines(), "CLOSE_WRITE d/last") })

		// The server's watcher sees only the marks, and the first mount's only its own work and the marks.
		server := (&client{Mount: &rig.Mount{Dir: s.server.Dir}, s: s}).watch(s.Rig, "d")
		want := onDisk.until("CLOSE_WRITE d/last")
		for _, mark := range []string{"d/mark1", "d/mark2"} {
			s.mkdirs(mark)
			own.want(append(want, "CREATE,ISDIR "+mark)...)
			far.until("CREATE,ISDIR " + mark)
			want = nil
		}
		s.mkdirs("d/mark3")
		far.want("CREATE,ISDIR d/mark3")
		for _, line := range server.until("CREATE,ISDIR d/mark3") {
			if !strings.Contains(line, "d/mark") {
				t.Errorf("the server has seen %s", line)
			}
		}
	})
}

func TestNotifyCatchesUpAfterAReconnect(t *testing.T) {
	s := newSite(t)
	s.mkdirs("d")
	for _, name := range []string{"changed", "log", "log.1", "log.2", "removed", "same", "x", "y"} {
		s.place("d/"+name, name)
	}
	c := s.mount("--notify")
	w := c.watch(s.Rig, "d")
	c.goAway()
	s.server.Restart()
	s.place("d/new", "text")
	s.appendTo("d/changed")
	must(t, os.Remove(s.at("d/removed")))
	for _, names := range [][2]string{{"log.1", "log.2"}, {"log", "log.1"}, {"x", "z"}, {"y", "x"}, {"z", "y"}} {
		s.rename("d/"+names[0], "d/"+names[1])
	}
	c.comeBack()
	w.want(slices.Concat(
		[]string{"DELETE d/removed", "DELETE d/x", "DELETE d/y"},
		[]string{"MOVED_FROM d/log.1", "MOVED_TO d/log.2", "MOVED_FROM d/log", "MOVED_TO d/log.1"},
		created("d/new"), created("d/x"), created("d/y"),
		[]string{"MODIFY d/changed", "CLOSE_WRITE d/changed"},
	)...)
}

// The server takes a lease back in the same way when it has been idle.
func TestNotifyOutlastsLeasesThatAreTakenBack(t *testing.T) {
	s := newSite(t)
	s.mkdirs("watched", "unwatched")
	c := s.mount("--notify")
	c.sh("ls unwatched")
	w := c.watch(s.Rig, "watched")
	writer := s.mountBehind()
	n := 0
	rig.Eventually(t, "the writer to have a folder delegated", func() bool {
		n++
		writer.sh(fmt.Sprint("mkdir unwatched/", n))
		return s.figure("delegations") > 0
	})
	recalls := s.figure("recalls_total")
	writer.sh("mkdir unwatched/last watched/d")
	w.want("CREATE,ISDIR watched/d")
	if now := s.figure("recalls_total"); now != recalls {
		t.Errorf("%d delegations have been recalled for a folder that nobody watches", now-recalls)
	}

	rig.Need(t, rig.Root)
	must(t, syscall.Mount("tmpfs", s.at("unwatched/last"), "tmpfs", 0, "")) // which calls back all leases
	t.Cleanup(func() { _ = syscall.Unmount(s.at("unwatched/last"), syscall.MNT_DETACH) })
	for _, name := range []string{"watched/e", "watched/f"} {
		s.place(name, "text")
		w.want(created(name)...)
	}
}

func TestNotifyWithFsnotify(t *testing.T) {
	s := newSite(t)
	s.mkdirs("d")
	c := s.mount("--notify")
	w, err := fsnotify.NewWatcher()
	must(t, err)
	defer w.Close()
	must(t, w.Add(c.at("d")))
	want := func(op fsnotify.Op, name string) {
		t.Helper()
		select {
		case e := <-w.Events:
			if e.Op != op || e.Name != c.at(name) {
				t.Fatalf("got %v, want %v %s", e, op, name)
			}
		case <-time.After(time.Minute):
			t.Fatalf("no %v of %s", op, name)
		}
	}
	s.place("d/f", "text")
	want(fsnotify.Create, "d/f")
	want(fsnotify.Write, "d/f")
	wantFile(t, c.at("d/f"), "text")
	s.rename("d/f", "d/g")
	want(fsnotify.Rename, "d/f")
	want(fsnotify.Create, "d/g")
	must(t, os.Remove(s.at("d/g")))
	want(fsnotify.Remove, "d/g")
}

func TestNotifyWithNode(t *testing.T) {
	rig.Need(t, "node")
	s := newSite(t)
	s.mkdirs("d")
	c := s.mount("--notify")
	const script = `
		const fs = require('fs'), dir = process.argv[1];
		const read = name => { try { return fs.readFileSync(dir + '/' + name) } catch (e) { return e.code } };
		fs.watch(dir, (kind, name) => console.log(kind + ' ' + name + ' ' + read(name) + '.'));
		console.log('ready')`
	node := s.Start("node", "-e", script, c.at("d"))
	defer node.Kill()
	node.WaitLog("ready")
	s.place("d/f", "text")
	node.WaitLog("rename f text.")
	s.appendTo("d/f")
	node.WaitLog("change f textmore.")
	must(t, os.Remove(s.at("d/f")))
	node.WaitLog("rename f ENOENT.")
}

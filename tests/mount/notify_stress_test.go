//go:build linux

package mount

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"sync/atomic"
	"syscall"
	"testing"
	"time"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// actorPID returns the child through which the mount causes events.
func (c *client) actorPID() int {
	lists, _ := filepath.Glob(fmt.Sprintf("/proc/%d/task/*/children", c.PID()))
	for _, list := range lists {
		text, _ := os.ReadFile(list) // the thread may have ended
		if pid, err := strconv.Atoi(strings.TrimSpace(string(text))); err == nil {
			return pid
		}
	}
	c.s.t.Fatal("the mount has no child")
	return 0
}

func hasEnded(pid int) bool {
	stat, err := os.ReadFile(fmt.Sprintf("/proc/%d/stat", pid))
	return err != nil || strings.Contains(string(stat), ") Z ")
}

func TestNotifyIsBoundedInABurst(t *testing.T) {
	files := 1000
	if os.Getenv("LBFS_TEST_LARGE") != "" {
		files = 10000
	}
	s := newSite(t)
	s.mkdirs("d")
	c := s.mount("--notify")
	w := c.watch(s.Rig, "d")
	before := c.PeakMemory()
	for _, step := range []struct {
		event  string
		change func(path string) error
	}{
		{"CREATE", func(path string) error { return os.WriteFile(path, []byte("text"), 0o644) }},
		{"MODIFY", func(path string) error { return os.Truncate(path, 1) }},
		{"DELETE", os.Remove},
	} {
		began := time.Now()
		c.link.Reset()
		for i := range files {
			must(t, step.change(s.at(fmt.Sprint("d/file", i))))
		}
		// A round reports changes of contents last, so only the second mark is sure to follow them all.
		got := map[string]bool{}
		for _, mark := range []string{"d/" + step.event + "1", "d/" + step.event + "2"} {
			s.mkdirs(mark)
			for _, line := range w.until("CREATE,ISDIR " + mark) {
				got[line] = true
			}
		}
		for i := range files {
			if line := fmt.Sprint(step.event, " d/file", i); !got[line] {
				t.Fatalf("no %s", line)
			}
		}
		spent := c.link.Counts().Total()
		t.Logf("%d times %s: %d bytes, %v", files, step.event, spent, time.Since(began))
		wantBytes(t, step.event, spent, int64(files)*150+idleBytes(began))
	}
	t.Logf("the peak of memory went from %d to %d KiB", before>>10, c.PeakMemory()>>10)
	if !rig.Race() && c.PeakMemory()-before > 100<<20 {
		t.Errorf("the burst took %d MiB", (c.PeakMemory()-before)>>20)
	}
}

// While the mount acts out that names come and go, programs must see each as it is.
func TestNotifyShowsProgramsOnlyWhatIsThere(t *testing.T) {
	const files = 150
	s := newSite(t)
	s.mkdirs("d")
	name := func(kind string, i int) string { return fmt.Sprint("d/", kind, i) }
	for i := range files {
		s.place(name("removed", i), "text")
		s.place(name("from", i), "text")
	}
	c := s.mount("--notify")
	w := c.watch(s.Rig, "d")
	actor := c.actorPID()
	must(t, syscall.Kill(actor, syscall.SIGSTOP))
	for i := range files {
		s.place(name("made", i), "text")
		s.rename(name("from", i), name("to", i))
		must(t, os.Remove(s.at(name("removed", i))))
	}
	c.awaitCallbacks() // which a stopped actor must not hold up

	var done atomic.Bool
	look := func() error {
		for !done.Load() {
			for i := range files {
				for _, kind := range []string{"removed", "from"} {
					if _, err := os.Lstat(c.at(name(kind, i))); !errors.Is(err, os.ErrNotExist) {
						return fmt.Errorf("%s is not absent: %w", name(kind, i), err)
					}
				}
				for _, kind := range []string{"made", "to"} {
					if text, err := os.ReadFile(c.at(name(kind, i))); string(text) != "text" {
						return fmt.Errorf("%s holds %q: %w", name(kind, i), text, err)
					}
				}
			}
		}
		return nil
	}
	first, second := background(look), background(look)
	must(t, syscall.Kill(actor, syscall.SIGCONT))
	s.mkdirs("d/zz")
	w.until("CREATE,ISDIR d/zz")
	done.Store(true)
	must(t, errors.Join(first(), second()))
}

func TestNotifySurvivesKills(t *testing.T) {
	s := newSite(t)
	s.mkdirs("d")
	c := s.mount("--notify")
	random := seeded(15)
	const files = 100
	for round := range number("LBFS_FAULT_ROUNDS", 10) {
		w := c.watch(s.Rig, "d")
		if round == 0 {
			must(t, syscall.Kill(c.actorPID(), syscall.SIGKILL))
			s.mkdirs("d/first")
			w.want("CREATE,ISDIR d/first")
		}
		actor := c.actorPID()
		for i := range files {
			path := s.at(fmt.Sprint("d/", i))
			if os.Remove(path) != nil {
				rig.WriteFile(t, path, "text")
			}
		}
		want := s.Must("ls", "-li", "--full-time", s.at("d"))
		for began := time.Now(); len(w.lines()) == 0 && time.Since(began) < time.Minute; {
			time.Sleep(100 * time.Microsecond)
		}
		time.Sleep(time.Duration(random.IntN(3000)) * time.Microsecond)
		c.Kill()
		rig.Eventually(t, "the actor to end", func() bool { return hasEnded(actor) })
		w.Kill()
		if got := s.Must("ls", "-li", "--full-time", s.at("d")); got != want {
			t.Fatalf("the server has\n%s\nwant\n%s", got, want)
		}
		c.Restart()
	}
	s.Run("umount", c.Dir) // the idle actor does not make it busy
}

// After a lazy unmount, the actor's paths lead into whatever the mount had covered.
func TestNotifyLeavesTheMountPointAlone(t *testing.T) {
	s := newSite(t)
	s.place("f", "text")
	c := s.mount("--notify", "-D")
	open(t, c.Dir, os.O_RDONLY) // which keeps the mount alive
	s.Must("fusermount3", "-uz", c.Dir)
	rig.WriteFile(t, c.at("f"), "the user's own")
	must(t, os.Remove(s.at("f")))
	c.WaitLog("cannot report a change")
	wantFile(t, c.at("f"), "the user's own")
}

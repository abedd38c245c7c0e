//go:build linux

package cache_test

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/fsys"
)

func TestWritesOutliveTheRemovalOfANameThatWasNotTheLast(t *testing.T) {
	for name, change := range map[string]func(*client) error{
		"linked": func(b *client) error { return b.root.Link(b.walk("f"), "g") },
		"moved": func(b *client) error {
			moving := b.root.RenameAt("f", b.root, "g")
			_, err := b.root.Symlink("g", "f", 0, 0)
			return errors.Join(moving, err)
		},
	} {
		t.Run(name, func(t *testing.T) {
			s, a, f := opened(t, 0)
			a.rewrite(f, "written")
			must(t, change(s.client()))
			must(t, a.root.UnlinkAt("f", 0))
			must(t, f.Close())
			s.want("g", "written")
		})
	}
}

func TestACommitThatWaitsBehindARenameDoesNotUndoIt(t *testing.T) {
	s, c, f := opened(t, 0)
	c.create("the new one", "new")
	c.rewrite(f, "doomed")
	closed := make(chan error, 1)
	c.before("the new one", func() {
		go func() { closed <- f.Close() }()
		for c.Status().UnsentCount == 0 {
			time.Sleep(time.Millisecond)
		}
		time.Sleep(100 * time.Millisecond) // for the commit to get in line; the outcome is the same if it has not
	})
	must(t, c.root.RenameAt("the new one", c.root, "f"))
	must(t, <-closed)
	s.want("f", "new")
}

func TestTwoFirstSavesThroughTemporaryNamesKeepTheOneThatLost(t *testing.T) {
	t.Parallel()
	s := newSite(t, fsys.Options{})
	a, b := s.client(), s.client()
	a.create("a.tmp", "mine")
	time.Sleep(20 * time.Millisecond) // a file's times move in steps
	b.create("b.tmp", "theirs")
	must(t, b.root.RenameAt("b.tmp", b.root, "f"))
	a.walk("f") // as a kernel does
	must(t, a.root.RenameAt("a.tmp", a.root, "f"))
	s.want("f", "mine", "theirs")
}

func TestReplacingOnesOwnLaterFileIsNoConflict(t *testing.T) {
	t.Parallel()
	s := newSite(t, fsys.Options{})
	c := s.client()
	c.create("tmp", "second")
	time.Sleep(20 * time.Millisecond)
	c.create("f", "first")
	must(t, c.walk("f").SetAttr(p9.SetAttrMask{MTime: true}, p9.SetAttr{}))
	must(t, c.root.RenameAt("tmp", c.root, "f"))
	s.want("f", "second")
}

func TestMakingWhatAnotherRemovesAtOnceSucceeds(t *testing.T) {
	t.Parallel()
	s := newSite(t, fsys.Options{})
	c := s.client()
	c.before("short-lived", c.deafen)
	made := make(chan error, 1)
	go func() {
		_, err := c.root.Mkdir("short-lived", 0o755, 0, 0)
		made <- err
	}()
	eventually(t, "the folder to be made", func() bool { return os.Remove(s.at("short-lived")) == nil })
	c.setDown(true)
	c.setDown(false)
	must(t, <-made)
	if _, _, err := c.root.Walk([]string{"short-lived"}); !errors.Is(err, linux.ENOENT) {
		t.Errorf("looking for it: %v", err)
	}
}

// A kernel starts an open again only once.
func TestASecondTryAtOpeningAFileThatKeepsBeingReplacedSucceeds(t *testing.T) {
	t.Parallel()
	s := newSite(t, fsys.Options{})
	a, b := s.client(), s.client()
	lookUpAndLose := func(version string) (p9.File, error) {
		must(t, b.saveByRename("tmp", []byte(version)))
		f := a.walk("f")
		must(t, b.saveByRename("tmp", []byte("later")))
		_, _, err := f.Open(p9.ReadOnly)
		return f, err
	}
	if _, err := lookUpAndLose("first"); !errors.Is(err, linux.ESTALE) {
		t.Fatalf("the first try: %v", err)
	}
	f, err := lookUpAndLose("second")
	must(t, err)
	got := make([]byte, 6)
	if _, err := f.ReadAt(got, 0); string(got) != "second" {
		t.Errorf("read %q (%v)", got, err)
	}
}

func TestAFileThatChangesWhileItsFolderIsListedIsInTheListing(t *testing.T) {
	t.Parallel()
	s := newSite(t, fsys.Options{})
	const files = 1100 // two pages
	must(t, os.Mkdir(s.at("two-pages"), 0o755))
	for i := range files {
		s.put(fmt.Sprint("two-pages/", i), "")
	}
	c := s.client()
	dir := c.open("two-pages", p9.ReadOnly)
	c.before("two-pages", func() {
		c.before("two-pages", func() {
			_ = os.WriteFile(s.at("two-pages/7"), []byte("changed"), 0o644)
			time.Sleep(300 * time.Millisecond) // for the callback to overtake the second page
		})
	})
	if entries, err := dir.Readdir(0, 1<<20); len(entries) != files+2 {
		t.Errorf("listed %d entries (%v), want %d", len(entries), err, files+2)
	}
}

// TestMain looks for goroutines.
func TestCloseLeavesNoDescriptorBehind(t *testing.T) {
	s := newSite(t, fsys.Options{})
	s.put("large", string(make([]byte, 1<<20))+"end")
	c := s.client()
	c.create("f", "text")
	c.read("large")
	reader, writer := c.open("f", p9.ReadOnly), c.open("f", p9.ReadWrite)
	if status, err := writer.Lock(1, p9.WriteLock, 0, 0, 0, ""); status != p9.LockStatusOK {
		t.Fatalf("lock: %v, %v", status, err)
	}
	c.goAway()
	c.write(writer, 0, "unsent")
	c.stop()
	_, _ = reader.Close(), writer.Close() // late, as from a kernel
	fds, err := os.ReadDir("/proc/self/fd")
	must(t, err)
	for _, fd := range fds {
		if target, _ := os.Readlink("/proc/self/fd/" + fd.Name()); strings.HasPrefix(target, c.dir) {
			t.Errorf("%s is still open", target)
		}
	}
}

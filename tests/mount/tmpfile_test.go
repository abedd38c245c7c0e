//go:build linux

package mount

import (
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// useUnnamedFiles tells what it saw.
func useUnnamedFiles(t *testing.T, dir string) string {
	var told strings.Builder
	tell := func(what string, f *os.File, err error) {
		names, listErr := os.ReadDir(dir)
		must(t, listErr)
		fmt.Fprintf(&told, "%s: %s; %s; %v\n", what, errnoOf(err), describe(f.Stat()), names)
	}
	link := func(f *os.File, name string) error {
		return unix.Linkat(unix.AT_FDCWD, fmt.Sprint("/proc/self/fd/", f.Fd()), unix.AT_FDCWD, dir+"/"+name, unix.AT_SYMLINK_FOLLOW)
	}
	unnamed := func(flags int, text string) *os.File {
		f := open(t, dir, unix.O_TMPFILE|os.O_RDWR|flags)
		write(t, f, text)
		return f
	}

	f := unnamed(0, string(rig.Random(1, 200_000)))
	tell("fsync", f, f.Sync())
	tell("fchmod", f, f.Chmod(0o640))
	tell("read "+digest(readAt(t, f, 0, 200_000)), f, nil)
	before, err := f.Stat()
	must(t, err)
	tell("link", f, link(f, "named"))
	after, err := os.Stat(dir + "/named")
	must(t, err)
	tell(fmt.Sprint("the same inode: ", os.SameFile(before, after)), f, nil)
	write(t, f, "after the link")
	tell("link again", f, link(f, "second"))
	must(t, f.Close())

	f = unnamed(0, "replacement")
	tell("link over a name", f, link(f, "named"))
	tell("link into a folder", f, link(f, "sub/new"))
	tell("rename", f, os.Rename(dir+"/sub/new", dir+"/second"))
	must(t, f.Close())

	f = unnamed(0, "")
	tell("link an empty one", f, link(f, "empty"))
	must(t, f.Close())

	f = unnamed(os.O_EXCL, "never to be named")
	tell("link an exclusive one", f, link(f, "never"))
	must(t, f.Close())
	return told.String()
}

func TestUnnamedFilesWorkAndCanBeLinked(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		local := s.Mkdir("local")
		must(t, os.Mkdir(local+"/sub", 0o755))
		must(t, os.Mkdir(s.at("sub"), 0o755))
		c := s.mount()
		wantSameLines(t, useUnnamedFiles(t, c.Dir), useUnnamedFiles(t, local))
		c.settle()
		rig.SameTree(t, local, s.server.Dir, rig.Times)
		rig.Eventually(t, "the bytes to be dropped", func() bool { return c.status().UnsentBytes == 0 })
		s.wantConflicts()
	})
}

func TestAnUnnamedFileIsNeverSent(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		c := s.mount()
		f := open(t, c.Dir, unix.O_TMPFILE|os.O_RDWR)
		write(t, f, string(rig.Random(1, 1<<20)))
		must(t, f.Sync())
		c.Kill()
		c.Restart()
		c.awaitSent()
		wantBytes(t, "the unnamed file", c.link.Counts().Up, 10_000)
		if names := s.Must("ls", "-A", s.server.Dir); names != "" {
			t.Errorf("the export holds %q", names)
		}
		s.wantConflicts()
	})
}

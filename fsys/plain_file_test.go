//go:build linux

package fsys_test

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys"
)

// These call the files directly. tests/kernel reaches them over the wire.

// plainRoot exports a new folder with the state folder "state" inside it.
func plainRoot(t *testing.T) (root p9.File, dir string) {
	dir = t.TempDir()
	export, err := fsys.Open(dir, fsys.Options{State: filepath.Join(dir, "state")})
	plainCheck(t, err)
	t.Cleanup(func() { export.Close() })
	root, err = export.Attach()
	plainCheck(t, err)
	t.Cleanup(func() { root.Close() })
	return root, dir
}

func plainCheck(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func plainWalk(t *testing.T, from p9.File, names ...string) p9.File {
	t.Helper()
	_, f, err := from.Walk(names)
	plainCheck(t, err)
	t.Cleanup(func() { f.Close() })
	return f
}

func plainWants(t *testing.T, what string, err error, want unix.Errno) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("%s: got %v, want %v", what, err, want)
	}
}

func TestPlainFidFollowsAFileThatTheServerMoves(t *testing.T) {
	root, dir := plainRoot(t)
	at := func(name string) string { return filepath.Join(dir, name) }
	plainCheck(t, errors.Join(os.Mkdir(at("d"), 0o755), os.WriteFile(at("d/f"), []byte("held"), 0o644)))
	f := plainWalk(t, root, "d", "f")
	plainCheck(t, errors.Join(os.Rename(at("d"), at("e")), os.Rename(at("e/f"), at("e/g")), os.WriteFile(at("e/f"), []byte("another"), 0o644)))
	plainCheck(t, f.Rename(root, "top"))
	for name, want := range map[string]string{"top": "held", "e/f": "another"} {
		if got, err := os.ReadFile(at(name)); string(got) != want {
			t.Errorf("%s holds %q (%v), want %q", name, got, err, want)
		}
	}
	plainCheck(t, os.Rename(at("e/f"), at("top")))
	plainWants(t, "renaming a file that was replaced", f.Rename(root, "again"), unix.ENOENT)
}

func TestPlainCreateOpensWhatAnotherHasJustMade(t *testing.T) {
	root, dir := plainRoot(t)
	plainCheck(t, os.WriteFile(filepath.Join(dir, "f"), []byte("there"), 0o644))
	const create, excl = 0o100, 0o200
	_, _, _, err := root.Create("f", p9.ReadWrite|create|excl, 0o644, p9.NoUID, p9.NoGID)
	plainWants(t, "with O_EXCL", err, unix.EEXIST)
	f, _, _, err := root.Create("f", p9.ReadWrite|create, 0o644, p9.NoUID, p9.NoGID)
	plainCheck(t, err)
	defer f.Close()
	got := make([]byte, 5)
	if _, err := f.ReadAt(got, 0); string(got) != "there" {
		t.Errorf("read %q (%v)", got, err)
	}
}

func TestPlainCreateKeepsItsModeAndAccess(t *testing.T) {
	root, dir := plainRoot(t)
	f, _, _, err := root.Create("f", p9.WriteOnly, 0o777, p9.NoUID, p9.NoGID)
	plainCheck(t, err)
	defer f.Close()
	_, err = f.ReadAt(make([]byte, 1), 0)
	plainWants(t, "reading", err, unix.EBADF)
	if info, err := os.Stat(filepath.Join(dir, "f")); err != nil || info.Mode() != 0o777 {
		t.Errorf("the umask has had its way: %v, %v", info, err)
	}
}

func TestPlainClientsCannotReachTheStateFolder(t *testing.T) {
	root, _ := plainRoot(t)
	_, _, err := root.Walk([]string{"state"})
	plainWants(t, "walk", err, unix.ENOENT)
	plainWants(t, "rmdir", root.UnlinkAt("state", unix.AT_REMOVEDIR), unix.ENOENT)
	plainWants(t, "rename", root.RenameAt("state", root, "shown"), unix.ENOENT)
	listing := plainWalk(t, root)
	_, _, err = listing.Open(p9.ReadOnly)
	plainCheck(t, err)
	entries, err := listing.Readdir(0, 8192)
	plainCheck(t, err)
	if len(entries) != 2 {
		t.Errorf("listed %v", entries)
	}
}

func TestPlainChangesToALinkSpareItsTarget(t *testing.T) {
	root, dir := plainRoot(t)
	target := filepath.Join(t.TempDir(), "target")
	plainCheck(t, errors.Join(os.WriteFile(target, []byte("text"), 0o644), os.Symlink(target, filepath.Join(dir, "link"))))
	var before, after unix.Stat_t
	plainCheck(t, unix.Stat(target, &before))
	link := plainWalk(t, root, "link")
	plainWants(t, "chmod", link.SetAttr(p9.SetAttrMask{Permissions: true}, p9.SetAttr{}), unix.EOPNOTSUPP)
	plainWants(t, "truncate", link.SetAttr(p9.SetAttrMask{Size: true}, p9.SetAttr{}), unix.EINVAL)
	plainWants(t, "setxattr", link.SetXattr("user.a", []byte("b"), 0), unix.EPERM)
	plainCheck(t, link.SetAttr(p9.SetAttrMask{MTime: true, MTimeNotSystemTime: true}, p9.SetAttr{MTimeSeconds: 7}))
	plainCheck(t, errors.Join(root.Link(link, "again"), unix.Stat(target, &after)))
	if after != before {
		t.Errorf("the target was %+v, and is %+v", before, after)
	}
}

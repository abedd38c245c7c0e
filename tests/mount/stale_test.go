//go:build linux

package mount

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// mapShared maps a file as a program on the server would. unmap closes it too.
func mapShared(t *testing.T, path string) (memory []byte, unmap func()) {
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	must(t, err)
	memory, err = unix.Mmap(int(f.Fd()), 0, len("aaaa"), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	must(t, err)
	return memory, func() { must(t, errors.Join(unix.Munmap(memory), f.Close())) }
}

// onEachFileSystem runs a test with an export on each kind of file system that treats maps in its own way.
func onEachFileSystem(t *testing.T, test func(*testing.T, *site)) {
	t.Parallel()
	for _, kind := range []string{"disk", "tmpfs", "overlay"} {
		t.Run(kind, func(t *testing.T) {
			r := newRig(t)
			dir, options := r.Mkdir("export"), ""
			if kind == "overlay" {
				options = "lowerdir=" + r.Mkdir("lower") + ",upperdir=" + r.Mkdir("upper") + ",workdir=" + r.Mkdir("work")
			}
			if kind != "disk" {
				rig.Need(t, rig.Root)
				if err := unix.Mount(kind, dir, kind, 0, options); err != nil { // the rig unmounts it
					t.Skip(err)
				}
			}
			test(t, &site{r, t, r.ServeDir(dir)})
		})
	}
}

func TestTheLastWriteThroughAMapIsSeen(t *testing.T) {
	onEachFileSystem(t, func(t *testing.T, s *site) {
		rig.WriteFile(t, s.at("f"), "old!")
		memory, unmap := mapShared(t, s.at("f"))
		copy(memory, "mid!")
		stays, leaves := s.mount(), s.mount()
		wantFile(t, stays.at("f"), "mid!")
		wantFile(t, leaves.at("f"), "mid!")
		leaves.Stop()
		copy(memory, "new!")
		unmap()
		awaitFile(t, stays.at("f"), "new!")
		leaves.Restart()
		wantFile(t, leaves.at("f"), "new!")
	})
}

func TestAWriteThroughAMapIsSeenThatNoServerSaw(t *testing.T) {
	s := newSite(t)
	var disk unix.Statfs_t
	must(t, unix.Statfs(s.server.Dir, &disk))
	if disk.Type == unix.TMPFS_MAGIC || disk.Type == unix.OVERLAYFS_SUPER_MAGIC {
		t.Skip("here only a running server can tell")
	}
	rig.WriteFile(t, s.at("f"), "old!")
	memory, unmap := mapShared(t, s.at("f"))
	defer unmap()
	c := s.mount()
	for _, text := range []string{"one!", "two!", "end!"} {
		c.Stop()
		s.server.Stop()
		copy(memory, text)
		s.server.Restart()
		c.Restart()
		wantFile(t, c.at("f"), text)
	}
}

func bind(t *testing.T, from, to string) {
	rig.Need(t, rig.Root)
	must(t, unix.Mount(from, to, "", unix.MS_BIND, "")) // the rig unmounts it
}

func TestAFileThatIsMountedInTheExportIsNeverStale(t *testing.T) {
	r := newRig(t)
	dir, outside := r.Mkdir("export"), filepath.Join(r.Mkdir("outside"), "f")
	for _, path := range []string{outside, dir + "/src/f", dir + "/a/from outside", dir + "/a/from inside"} {
		rig.WriteFile(t, path, "old")
	}
	bind(t, outside, dir+"/a/from outside")
	bind(t, dir+"/src/f", dir+"/a/from inside")
	s := &site{r, t, r.ServeDir(dir)}
	a, b := s.mount(), s.mount()
	for _, step := range []struct{ write, read string }{
		{a.at("a/from outside"), "a/from outside"},
		{outside, "a/from outside"},
		{a.at("a/from inside"), "src/f"},
		{a.at("src/f"), "a/from inside"},
	} {
		rig.ReadFile(t, b.at(step.read))
		rig.WriteFile(t, step.write, step.write)
		wantFile(t, b.at(step.read), step.write)
	}
}

func TestMountingAndUnmountingInTheExportAreCalledBack(t *testing.T) {
	s := newSite(t)
	outside := s.Mkdir("outside")
	rig.WriteFile(t, outside+"/f", "over")
	rig.WriteFile(t, outside+"/d/f", "over")
	rig.WriteFile(t, s.at("f"), "under")
	rig.WriteFile(t, s.at("d/f"), "under")
	a, b := s.mount(), s.mount()
	for point, file := range map[string]string{"f": "f", "d": "d/f"} {
		wantFile(t, b.at(file), "under")
		bind(t, filepath.Join(outside, point), s.at(point))
		awaitFile(t, b.at(file), "over")
		awaitFile(t, a.at(file), "over")
		rig.WriteFile(t, a.at(file), "saved")
		wantFile(t, s.at(file), "saved")
		wantFile(t, b.at(file), "saved")
		must(t, unix.Unmount(s.at(point), unix.MNT_DETACH))
		awaitFile(t, b.at(file), "under")
	}
}

func TestNewFilesKeepToTheDefaultACL(t *testing.T) {
	s := newSite(t)
	rig.Need(t, "setfacl")
	must(t, os.Mkdir(s.at("d"), 0o775))
	if s.Exec(nil, "setfacl", "-d", "-m", "u::rwx,g::rwx,o::-", s.at("d")).Code != 0 {
		t.Skip("the file system has no ACLs")
	}
	s.mount().sh("umask 002; cd d; echo text >saved; : >empty; mkdir folder; mkfifo fifo")
	local := filepath.Join(s.Mkdir("local"), "f")
	rig.WriteFile(t, local, "text")
	must(t, os.Chmod(local, 0o664))
	s.Run("put", "-a", s.server.Addr, local, "d/put")
	for name, want := range map[string]fs.FileMode{"saved": 0o660, "empty": 0o660, "fifo": 0o660, "put": 0o660, "folder": 0o770} {
		if got := fs.FileMode(inode(t, s.at("d/"+name)).Mode).Perm(); got != want {
			t.Errorf("%s has the mode %o, want %o", name, got, want)
		}
	}
}

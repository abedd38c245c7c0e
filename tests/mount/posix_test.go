//go:build linux

package mount

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"runtime/debug"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/posixtest"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

var notPOSIX = map[string]string{
	"FcntlFlockLocksFile": "it wants one process's two fcntl locks to conflict, which they do on no local disk",
	"FallocateKeepSize":   "space cannot be reserved on the server",
}

func TestPOSIXSuite(t *testing.T) {
	inBothModesAlone(t, func(t *testing.T) {
		rig.Need(t, rig.FUSE) // not in parallel: one of the checks counts this process's descriptors
		r := rig.New(t)
		mount := r.Mount(r.Serve().Addr, modeFlags(t)...)
		for name, check := range posixtest.All {
			if notPOSIX[name] == "" {
				t.Run(name, func(t *testing.T) {
					must(t, os.Mkdir(mount.Dir+"/"+name, 0o755))
					check(t, mount.Dir+"/"+name)
				})
			}
		}
	})
}

func TestEverydayProgramsWork(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		rig.Need(t, "git", "make", "cc", "tar")
		c := s.mount()
		out := c.sh(`
		export GIT_AUTHOR_NAME=t GIT_AUTHOR_EMAIL=t@example.com GIT_COMMITTER_NAME=t GIT_COMMITTER_EMAIL=t@example.com
		mkdir p; cd p
		echo '#define WORD "one"' >word.h
		printf '#include <stdio.h>\n#include "word.h"\nint main(){puts(WORD);}\n' >main.c
		printf 'main: main.o\nmain.o: word.h\n' >Makefile
		git init -q; git add .; git commit -qm one
		make -s; ./main; make -q
		sed -i s/one/two/ word.h
		if make -q; then echo "make missed the edit"; fi
		make -s; ./main
		git commit -qam two; git gc -q; git fsck --strict; git checkout -q HEAD~; cat word.h
		git clone -q . ../clone; git status --short --untracked-files=no
		cd ..; tar cf t.tar p; mkdir x; tar xpf t.tar -C x; tar df t.tar -C x; cp -a p copy; diff -r p copy
		rm -rf x copy clone; ls; df . >/dev/null`)
		if want := "one\ntwo\n#define WORD \"one\"\np\nt.tar\n"; out != want {
			t.Errorf("got %q, want %q", out, want)
		}
		c.settle()
		rig.SameTree(t, s.server.Dir, c.Dir, ownTimes(t)...)
		s.wantConflicts()
	})
}

func TestWritesThroughASharedMapReachTheServerAfterClose(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		defer debug.SetPanicOnFault(debug.SetPanicOnFault(true))
		defer func() {
			if fault := recover(); fault != nil {
				t.Errorf("a page could not be read: %v", fault)
			}
		}()
		want := rig.Random(1, 300_000)
		rig.WriteFile(t, s.at("f"), want)
		// No link: it runs in this process, which a page fault can stop.
		c := &client{Mount: s.Mount(s.server.Addr, modeFlags(t)...), s: s}
		f := open(t, c.at("f"), os.O_RDWR)
		m, err := unix.Mmap(int(f.Fd()), 0, len(want), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
		must(t, err)
		copy(m[70_000:], "synced")
		copy(want[70_000:], "synced")
		must(t, unix.Msync(m, unix.MS_SYNC))
		c.settle()
		wantFile(t, s.at("f"), want)
		must(t, f.Close())
		copy(m[200_000:], "after close")
		copy(want[200_000:], "after close")
		must(t, unix.Munmap(m))
		awaitFile(t, s.at("f"), want)
	})
}

func inode(t *testing.T, path string) *syscall.Stat_t {
	t.Helper()
	info, err := os.Lstat(path)
	must(t, err)
	return info.Sys().(*syscall.Stat_t)
}

func TestInodeLinksAndXattrsSurviveSavesAndRemounts(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		a, b := s.mount(), s.mount()
		a.sh("mkdir d; echo one >f; ln f d/g")
		must(t, unix.Setxattr(a.at("f"), "user.note", []byte("kept"), 0))
		before := inode(t, b.at("f")).Ino
		wantFile(t, b.at("d/g"), "one\n")
		a.sh("echo second >f")
		wantFile(t, b.at("d/g"), "second\n")
		b.Restart()
		value := make([]byte, 10)
		n, err := unix.Getxattr(b.at("d/g"), "user.note", value)
		if st := inode(t, b.at("d/g")); err != nil || string(value[:n]) != "kept" || st.Ino != before || st.Nlink != 2 {
			t.Errorf("xattr %q (%v), inode %d with %d links; want kept, %d and 2", value, err, st.Ino, st.Nlink, before)
		}
		a.sh("rm f")
		if n := inode(t, b.at("d/g")).Nlink; n != 1 {
			t.Errorf("%d links after one was removed", n)
		}
	})
}

func TestTimesAndModeSetBeforeCloseRideOnTheCommit(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		c, when := s.mount(), time.Unix(1e9, 123456789)
		f := open(t, c.at("f"), os.O_WRONLY|os.O_CREATE)
		write(t, f, "text")
		must(t, os.Chtimes(c.at("f"), when, when))
		must(t, f.Chmod(0o555))
		for i, path := range []string{c.at("f"), s.at("f"), c.at("f")} {
			if i == 1 {
				must(t, f.Close())
				c.settle()
			}
			if st := inode(t, path); st.Mtim.Nano() != when.UnixNano() || st.Mode&0o777 != 0o555 || st.Size != 4 {
				t.Errorf("%s: mtime %v, mode %o, size %d", path, st.Mtim, st.Mode, st.Size)
			}
		}
	})
}

func TestUnsentChangesFollowARenameAndDieWithAnUnlink(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		c := s.mount()
		c.sh("mkdir d; echo old >target")
		moved, doomed := open(t, c.at("d/tmp"), os.O_WRONLY|os.O_CREATE), open(t, c.at("doomed"), os.O_RDWR|os.O_CREATE)
		write(t, moved, "new")
		must(t, os.Rename(c.at("d"), c.at("e")))
		must(t, os.Rename(c.at("e/tmp"), c.at("target")))
		c.settle()
		wantFile(t, s.at("target"), "new")
		write(t, moved, " and more")
		must(t, moved.Close())
		c.settle()
		wantFile(t, s.at("target"), "new and more")

		write(t, doomed, "before")
		must(t, os.Remove(c.at("doomed")))
		write(t, doomed, " after")
		must(t, doomed.Sync())
		if got := string(readAt(t, doomed, 0, 12)); got != "before after" {
			t.Errorf("the unlinked file holds %q", got)
		}
		must(t, doomed.Close())
		c.settle()
		wantAbsent(t, s.at("doomed"))
		rig.Eventually(t, "its bytes to be dropped", func() bool { return c.status().UnsentBytes == 0 })
		s.wantConflicts()
	})
}

func TestRedirectionLeavesTheOldFileUntilTheCommandEnds(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		rig.WriteFile(t, s.at("f"), "old\n")
		c := s.mount()
		if got := c.sh("{ cat " + s.at("f") + " >&3; echo new; } 3>&1 >f"); got != "old\n" {
			t.Errorf("while the command ran, the server had %q", got)
		}
		c.settle()
		wantFile(t, s.at("f"), "new\n")
		c.sh(": >f")
		c.settle()
		if got := c.sh("wc -c <" + s.at("f")); strings.TrimSpace(got) != "0" {
			t.Errorf("after truncation the server has %s bytes", got)
		}
	})
}

func TestAnOpenFileKeepsItsVersion(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		a, b := s.mount(), s.mount()
		old, fresh := rig.Random(1, 3<<20), rig.Random(2, 2<<20)
		for name, change := range map[string]func(path string) error{
			"overwritten": func(path string) error { return os.WriteFile(path, fresh, 0o644) },
			"removed":     os.Remove,
			"renamed":     func(path string) error { return os.Rename(path, path+".away") },
			"replaced": func(path string) error {
				rig.WriteFile(t, path+".new", fresh)
				return os.Rename(path+".new", path)
			},
		} {
			for who, changer := range map[string]*client{"here": a, "elsewhere": b} {
				if name == "overwritten" && changer == a { // on one machine a write shows at once
					continue
				}
				file := name + "-" + who
				rig.WriteFile(t, s.at(file), old)
				for _, c := range []*client{changer, a} {
					rig.Eventually(t, "the file to show", func() bool { st, err := os.Stat(c.at(file)); return err == nil && st.Size() == int64(len(old)) })
				}
				f := open(t, a.at(file), os.O_RDONLY)
				head := readAt(t, f, 0, 4096)
				must(t, change(changer.at(file)))
				if name == "overwritten" || name == "replaced" {
					wantFile(t, a.at(file), fresh)
				}
				if got := append(head, readAt(t, f, 4096, len(old)-4096)...); !bytes.Equal(got, old) {
					t.Errorf("a file that was %s %s was not read as it had been opened", name, who)
				}
			}
		}
	})
}

func TestWorkingFolderSurvivesARenameByAnother(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		a, b := s.mount(), s.mount()
		rig.WriteFile(t, b.at("top/d/small"), "small\n")
		if got := a.sh("cd top/d; ls; mv " + b.at("top") + " " + b.at("moved") + "; cat small; echo more >new; ls"); got != "small\nsmall\nnew\nsmall\n" {
			t.Errorf("got %q", got)
		}
		a.settle()
		wantFile(t, s.at("moved/d/new"), "more\n")
	})
}

func TestWorkingFolderKeepsItsNameThroughCallbacks(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		a, b := s.mount(), s.mount()
		must(t, os.Mkdir(a.at("d"), 0o755))
		if got := a.sh("cd d; chmod 700 " + b.at("d") + "; readlink /proc/self/cwd; mkdir e; rmdir e; ls; readlink /proc/self/cwd"); got != strings.Repeat(a.at("d")+"\n", 2) {
			t.Errorf("the working folder is %q", got)
		}
	})
}

func TestSparseFileOver4GiBKeepsItsHoles(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		a := s.mount()
		f := open(t, a.at("f"), os.O_WRONLY|os.O_CREATE)
		_, err := f.WriteAt([]byte("far"), 5<<30)
		must(t, err)
		must(t, f.Close())
		a.settle()
		if st := inode(t, s.at("f")); st.Size != 5<<30+3 || st.Blocks > 100 {
			t.Errorf("the server has %d bytes in %d blocks", st.Size, st.Blocks)
		}
		for _, c := range []*client{a, s.mount()} {
			if got := readAt(t, open(t, c.at("f"), os.O_RDONLY), 5<<30-2, 5); string(got) != "\x00\x00far" {
				t.Errorf("read %q", got)
			}
		}
		wantBytes(t, "the sparse file", a.link.Counts().Total(), 20_000)
	})
}

func TestMountOfAPlainServerWorksAndSaysSoOnce(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		r := newRig(t)
		rig.Need(t, "diod")
		dir := r.Mkdir("plain")
		s := &site{r, t, r.Diod(dir)}
		c := s.mount("-A", dir)
		big := rig.Random(1, 1<<20)
		rig.WriteFile(t, c.at("d/big"), big)
		if got := c.sh("echo a >f; echo b >>f; ln -s f l; mv d e; sed -i s/a/A/ f; flock f cat l; ls"); got != "A\nb\ne\nf\nl\n" {
			t.Errorf("got %q", got)
		}
		wantFile(t, s.at("e/big"), big)
		rig.WriteFile(t, s.at("f"), "direct")
		wantFile(t, c.at("f"), "direct")
		if n := strings.Count(c.Log(), "plain 9P2000.L"); n != 1 {
			t.Errorf("the log names the plain server %d times:\n%s", n, c.Log())
		}
	})
}

func TestReadOnlyExportRefusesAtOpen(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t, "--read-only")
		rig.WriteFile(t, s.at("f"), "text")
		c := s.mount()
		_, err := os.OpenFile(c.at("f"), os.O_WRONLY, 0)
		wantErr(t, "open", err, unix.EROFS)
		wantErr(t, "mkdir", os.Mkdir(c.at("d"), 0o755), unix.EROFS)
		wantErr(t, "chmod", os.Chmod(c.at("f"), 0o600), unix.EROFS)
		wantFile(t, c.at("f"), "text")
	})
}

func TestServersUserAppearsAsTheMountingUser(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		r := newRig(t)
		rig.Need(t, rig.Root)
		s := &site{r, t, r.As(rig.Nobody).Serve()}
		c := s.mount()
		f, err := os.OpenFile(c.at("f"), os.O_WRONLY|os.O_CREATE, 0o444)
		must(t, err)
		write(t, f, "written though read-only")
		must(t, f.Close())
		c.settle()
		wantFile(t, s.at("f"), "written though read-only")
		if here, there := inode(t, c.at("f")), inode(t, s.at("f")); here.Uid != 0 || here.Gid != 0 || there.Uid != rig.Nobody || there.Mode&0o777 != 0o444 {
			t.Errorf("owned by %d:%d here, and by %d with mode %o there", here.Uid, here.Gid, there.Uid, there.Mode)
		}
		_, err = os.OpenFile(c.at("f"), os.O_WRONLY, 0)
		wantErr(t, "opening it again", err, unix.EACCES)
	})
}

// The kernel tells of the last close only after it has returned. This is about
// what the default mode waits for.
func TestAChangeJustAfterCloseIsOnTheServerWhenItReturns(t *testing.T) {
	s := newSite(t)
	c := s.mount()
	for i := range 2 {
		name := fmt.Sprint(i)
		f := open(t, c.at(name), os.O_WRONLY|os.O_CREATE)
		write(t, f, "four")
		spare, err := syscall.Dup(int(f.Fd())) // which makes that late every time
		must(t, errors.Join(err, f.Close()))
		if i == 0 {
			must(t, os.Chmod(c.at(name), 0o755))
		} else {
			must(t, os.Truncate(c.at(name), 2))
		}
		if st := inode(t, s.at(name)); st.Mode&0o777 != 0o755 && st.Size != 2 {
			t.Fatalf("file %d has the mode %o and %d bytes", i, st.Mode, st.Size)
		}
		must(t, syscall.Close(spare))
	}
}

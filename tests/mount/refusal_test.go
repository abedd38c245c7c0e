//go:build linux

package mount

import (
	"fmt"
	"os"
	"runtime"
	"strings"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

const stranger = 12345 // a user and a group that the server is not

// asNobody runs f with the rights that a server of that user has on files.
func asNobody(t *testing.T, f func()) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	must(t, unix.Setfsgid(rig.Nobody))
	must(t, unix.Setfsuid(rig.Nobody))
	defer func() {
		must(t, unix.Setfsuid(0))
		must(t, unix.Setfsgid(0))
	}()
	f()
}

// A request is made while the file f is being written in the folder dir.
type request struct {
	file string // "mine", "theirs" or "new"
	do   func(f *os.File, dir string) error
}

func fchmod(mode uint32) func(*os.File, string) error {
	return func(f *os.File, _ string) error { return unix.Fchmod(int(f.Fd()), mode) }
}

func writeAt(f *os.File, off int64) error {
	_, err := f.WriteAt([]byte("x"), off)
	return err
}

var longName = "/" + strings.Repeat("n", 256)

// Most of these are refused. The size is past the limit of ext4, though not of every file system.
var requests = map[string]request{
	"truncate past the limit":  {"mine", func(f *os.File, _ string) error { return f.Truncate(1 << 50) }},
	"truncate by name past it": {"new", func(f *os.File, _ string) error { return os.Truncate(f.Name(), 1<<50) }},
	"write past the limit":     {"mine", func(f *os.File, _ string) error { return writeAt(f, 1<<50) }},
	"allocate past the limit":  {"new", func(f *os.File, _ string) error { return unix.Fallocate(int(f.Fd()), 0, 1<<50, 1) }},

	"give a file away":          {"mine", func(f *os.File, _ string) error { return f.Chown(stranger, -1) }},
	"give a new file away":      {"new", func(f *os.File, _ string) error { return os.Chown(f.Name(), stranger, stranger) }},
	"take a foreign group":      {"new", func(f *os.File, _ string) error { return f.Chown(-1, stranger) }},
	"chmod another's file":      {"theirs", fchmod(0o600)},
	"set another's time":        {"theirs", func(f *os.File, _ string) error { return os.Chtimes(f.Name(), time.Unix(1e9, 0), time.Unix(1e9, 0)) }},
	"touch another's file":      {"theirs", func(f *os.File, _ string) error { return unix.Utimes(f.Name(), nil) }},
	"setuid after the writes":   {"new", fchmod(0o4755)},
	"setgid after the writes":   {"mine", fchmod(0o2755)},
	"read-only while written":   {"mine", fchmod(0o400)},
	"setgid in a foreign group": {"foreign", fchmod(0o2755)},
	"write after setuid": {"new", func(f *os.File, _ string) error {
		if err := unix.Fchmod(int(f.Fd()), 0o6755); err != nil {
			return err
		}
		return writeAt(f, 0)
	}},

	"an attribute of no kind": {"new", func(f *os.File, _ string) error { return unix.Fsetxattr(int(f.Fd()), "odd.name", []byte("x"), 0) }},
	"replace a missing attribute": {"new", func(f *os.File, _ string) error {
		return unix.Fsetxattr(int(f.Fd()), "user.a", []byte("x"), unix.XATTR_REPLACE)
	}},
	"remove a missing attribute":      {"mine", func(f *os.File, _ string) error { return unix.Fremovexattr(int(f.Fd()), "user.a") }},
	"an attribute on a closed folder": {"mine", func(_ *os.File, dir string) error { return unix.Setxattr(dir+"/closed", "user.a", []byte("x"), 0) }},

	"a long name":              {"new", func(f *os.File, dir string) error { return unix.Rename(f.Name(), dir+longName) }},
	"a long name for a folder": {"new", func(_ *os.File, dir string) error { return os.Mkdir(dir+longName, 0o755) }},
	"a name that exists":       {"new", func(f *os.File, dir string) error { return os.Link(f.Name(), dir+"/mine") }},
	"a rename without replacing": {"new", func(f *os.File, dir string) error {
		return unix.Renameat2(0, f.Name(), 0, dir+"/mine", unix.RENAME_NOREPLACE)
	}},
	"a device":                  {"new", func(_ *os.File, dir string) error { return unix.Mknod(dir+"/null", unix.S_IFCHR|0o600, 0x103) }},
	"move into a closed folder": {"new", func(f *os.File, dir string) error { return unix.Rename(f.Name(), dir+"/closed/f") }},
	"make in a closed folder":   {"new", func(_ *os.File, dir string) error { return os.Symlink("x", dir+"/closed/l") }},
	"remove from a closed one":  {"new", func(_ *os.File, dir string) error { return unix.Unlink(dir + "/closed/theirs") }},
	"remove from a sticky one":  {"new", func(_ *os.File, dir string) error { return unix.Unlink(dir + "/sticky/theirs") }},
	"replace in a sticky one":   {"new", func(f *os.File, dir string) error { return unix.Rename(f.Name(), dir+"/sticky/theirs") }},
	"move another's folder":     {"new", func(_ *os.File, dir string) error { return unix.Rename(dir+"/closed", dir+"/sticky/moved") }},
	"remove a folder in use":    {"new", func(_ *os.File, dir string) error { return unix.Rmdir(dir + "/sticky") }},
}

// plantForRequests makes a folder of Nobody's that holds files of several owners.
func plantForRequests(s *site, dir string) {
	s.Must("sh", "-euc", `
		mkdir "$0"; cd "$0"; mkdir closed sticky
		for f in mine foreign theirs closed/theirs sticky/theirs; do echo old >$f; done
		chown $1:$1 . mine; chown $1:$2 foreign; chown -R $2:$2 theirs closed sticky
		chmod 666 theirs; chmod 1777 sticky`, dir, fmt.Sprint(rig.Nobody), fmt.Sprint(stranger))
}

// play makes the request in the middle of a save, and tells how each call went.
func (r request) play(t *testing.T, dir string) string {
	f := open(t, dir+"/"+r.file, os.O_WRONLY|os.O_CREATE)
	write(t, f, "written")
	outcome := errnoOf(r.do(f, dir))
	shown := describe(f.Stat())
	return fmt.Sprintf("%s; then %s; close: %s; then %s", outcome, shown, errnoOf(f.Close()), describe(os.Stat(f.Name())))
}

func TestWhatTheServerWouldRefuseFailsAtTheCall(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		r := newRig(t)
		rig.Need(t, rig.Root)
		s := &site{r, t, r.As(rig.Nobody).Serve("--allow-special")}
		local := s.Mkdir("local")
		for name := range requests {
			plantForRequests(s, local+"/"+name)
			plantForRequests(s, s.at(name))
		}
		c := s.mount()
		for name, req := range requests {
			t.Run(name, func(t *testing.T) {
				var want string
				asNobody(t, func() { want = req.play(t, local+"/"+name) })
				if got := req.play(t, c.at(name)); got != want {
					t.Errorf("the mount gave\n%s\nand the local disk\n%s", got, want)
				}
				// The next save shows whether the file is blocked, and spares the comparison a huge one.
				save := func(dir string) string {
					return errnoOf(os.WriteFile(dir+"/"+name+"/"+req.file, []byte("later"), 0o644))
				}
				asNobody(t, func() { want = save(local) })
				if got := save(c.Dir); got != want {
					t.Errorf("the next save gave %q, and on the local disk %q", got, want)
				}
			})
		}
		c.settle()
		if unsent := c.status().Unsent; len(unsent) > 0 {
			t.Fatalf("these are stuck: %+v", unsent)
		}
		rig.SameTree(t, local, s.server.Dir, rig.Times)
		s.wantConflicts()
	})
}

func TestASetuidModeThatTheServerForbidsFailsAtTheCall(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		c := s.mount()
		f := open(t, c.at("f"), os.O_WRONLY|os.O_CREATE)
		write(t, f, "text")
		wantErr(t, "fchmod", unix.Fchmod(int(f.Fd()), 0o4755), unix.EPERM)
		must(t, f.Close())
		wantErr(t, "chmod", unix.Chmod(c.at("f"), 0o2755), unix.EPERM)
		wantErr(t, "mknod", unix.Mknod(c.at("g"), unix.S_IFREG|0o4755, 0), unix.EPERM)
		c.settle()
		for _, path := range []string{c.at("f"), s.at("f")} {
			if got := describe(os.Stat(path)); got != "-rw-r--r-- 4 1" {
				t.Errorf("%s is %s", path, got)
			}
		}
		wantAbsent(t, s.at("g"))
	})
}

// The modes are compared before anything else is written, which would clear them again.
func TestSetuidModesThatRideOnACommitReachTheServer(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		r := newRig(t)
		rig.Need(t, rig.Root)
		s := &site{r, t, r.As(rig.Nobody).Serve("--allow-special")}
		local, c := s.Mkdir("local"), s.mount()
		for _, name := range []string{"setuid after the writes", "setgid after the writes", "setgid in a foreign group", "write after setuid"} {
			plantForRequests(s, local+"/"+name)
			plantForRequests(s, s.at(name))
			awaitFile(t, c.at(name+"/sticky/theirs"), "old\n")
			asNobody(t, func() { requests[name].play(t, local+"/"+name) })
			requests[name].play(t, c.at(name))
		}
		c.settle()
		rig.SameTree(t, local, s.server.Dir, rig.Times)
		rig.SameTree(t, local, c.Dir, rig.Times)
	})
}

func TestAChownThatRidesOnACommitReachesTheServer(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t, "--allow-special")
		rig.Need(t, rig.Root)
		local, c := s.Mkdir("local"), s.mount()
		for _, dir := range []string{local, c.Dir} {
			for name, chownLast := range map[string]bool{"keeps setuid": false, "loses setuid": true} {
				f := open(t, dir+"/"+name, os.O_WRONLY|os.O_CREATE)
				write(t, f, "text")
				must(t, f.Chown(stranger, stranger))
				must(t, f.Chmod(0o755|os.ModeSetuid))
				if chownLast {
					must(t, f.Chown(stranger+1, -1))
				}
				must(t, f.Close())
			}
		}
		c.settle()
		list := func(dir string) string { return s.Must("sh", "-c", `cd "$0"; stat -c '%n %a %u %g' *`, dir) }
		for _, dir := range []string{c.Dir, s.server.Dir} {
			if got, want := list(dir), list(local); got != want {
				t.Errorf("%s has\n%swant\n%s", dir, got, want)
			}
		}
	})
}

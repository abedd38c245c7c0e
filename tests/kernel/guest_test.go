//go:build linux

package kernel

import (
	"errors"
	"maps"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/hanwen/go-fuse/v2/posixtest"
	"golang.org/x/sys/unix"
)

// The functions of the guest_*_test.go files run inside the guest.

// A mounted is a folder on a kernel mount.
type mounted struct {
	cache string
	dir   string
	other string // the same folder on a second mount, which does not cache; or ""
}

var guestSuites = map[string]func(*testing.T, mounted){
	"posix": posixSuite, "files": fileSuite, "programs": programSuite, "listing": listingSuite, "read-only": readOnlySuite,
	"race": func(t *testing.T, m mounted) {
		t.Run("OpenSymlinkRace", func(t *testing.T) { posixtest.OpenSymlinkRace(t, m.dir) })
	},
}

// runEach runs each check in a new folder, which is its working directory.
func runEach(t *testing.T, m mounted, checks map[string]func(*testing.T, mounted)) {
	for _, name := range slices.Sorted(maps.Keys(checks)) {
		t.Run(name, func(t *testing.T) {
			sub := m
			sub.dir, sub.other = filepath.Join(m.dir, name), filepath.Join(m.other, name)
			check(t, os.Mkdir(sub.dir, 0o755))
			t.Chdir(sub.dir)
			checks[name](t, sub)
		})
	}
}

// posixExclusions are the checks that are left out, with the reasons.
var posixExclusions = map[string]string{
	"Fallocate":           "9P2000.L has no fallocate",
	"FallocateKeepSize":   "9P2000.L has no fallocate",
	"OpenSymlinkRace":     "it is so slow under emulation that it runs once, by itself",
	"FcntlFlockLocksFile": "it expects a process's fcntl locks to conflict with each other, which POSIX forbids",
}

func posixSuite(t *testing.T, m mounted) {
	checks := map[string]func(*testing.T, mounted){}
	for name, test := range posixtest.All {
		checks[name] = func(t *testing.T, m mounted) {
			if reason, ok := posixExclusions[name]; ok {
				t.Skip(reason)
			}
			test(t, m.dir)
		}
	}
	runEach(t, m, checks)
}

const makeTree = `mkdir -p /tmp/$$/tree/sub/deep /tmp/$$/tree/empty; cd /tmp/$$/tree
	seq 20000 >numbers; echo text >sub/deep/text; echo fixed >sub/fixed; echo true >run
	ln numbers sub/hard; ln -s ../numbers sub/soft; chmod 444 sub/fixed; chmod 750 run
	touch -d @1000000000 numbers; cd $OLDPWD
	describe() { (cd $1; find . -type d -printf '%p %m %Ts\n' -o -printf '%p %y %m %s %n %Ts %l\n' | sort; cat numbers sub/fixed | cksum); }
	same() { describe /tmp/$$/tree >/tmp/$$/want; describe $1 | diff /tmp/$$/want -; }
`

const git = "git -c user.name=test -c user.email=test@localhost -c init.defaultBranch=main "

func programSuite(t *testing.T, m mounted) {
	script := func(text string) func(*testing.T, mounted) {
		return func(t *testing.T, _ mounted) { sh(t, text) }
	}
	runEach(t, m, map[string]func(*testing.T, mounted){
		// Holding two folders open spares an uncached mount most of its lookups.
		"Git": script(git + `init -q --template=; exec 8<.git 9<.git/objects
			mkdir src; seq 5000 >src/a; echo b >b; git add .;` + git + `commit -qm one
			echo more >>src/a; mv b c; git add .;` + git + `commit -qm two
			git gc -q; git fsck --strict; test -z "$(git status --porcelain)"`),
		"TarCpRm": script(makeTree + `tar -C /tmp/$$ --format=posix -cf tree.tar tree; tar -xpf tree.tar; same tree
			cp -a tree copy; same copy
			rm -rf tree copy tree.tar; test -z "$(ls -A)"`),
		"SQLite": script(`test "$(sqlite3 db '` + fillTable + `')" = "ok
1000"`),
		"SQLiteWAL": func(t *testing.T, m mounted) {
			if m.cache == "default" {
				t.Skip("WAL needs a shared writable map, which needs cache=mmap or cache=loose")
			}
			sh(t, `test "$(sqlite3 db 'pragma journal_mode=wal; `+fillTable+`' | tr '\n' ' ')" = "wal ok 1000 "`)
		},
	})
}

const fillTable = `create table t(n integer primary key, b blob);
	insert into t select value, randomblob(100) from generate_series(1, 2000);
	begin; delete from t; rollback; delete from t where n % 2; vacuum;
	pragma integrity_check; select count(*) from t;`

// leftOnServer are scripts that check, on the server, what programSuite has left there.
var leftOnServer = []string{
	`cd Git; git fsck --strict; test $(git rev-list --count HEAD) = 2; git diff --quiet HEAD`,
	`test "$(sqlite3 -readonly SQLite/db 'pragma integrity_check; select count(*) from t' | tr '\n' ' ')" = "ok 1000 "`,
}

func sh(t *testing.T, script string) {
	t.Helper()
	if out, err := exec.Command("sh", "-exc", script).CombinedOutput(); err != nil {
		t.Errorf("%v\n%s", err, out[max(0, len(out)-2000):])
	}
}

func listingSuite(t *testing.T, m mounted) {
	t.Run("EachLastingEntryComesOnce", func(t *testing.T) {
		dir, err := os.Open(m.dir)
		check(t, err)
		defer dir.Close()
		names, err := dir.Readdirnames(0)
		check(t, err)
		names = slices.DeleteFunc(names, func(name string) bool { return strings.HasPrefix(name, "goes-") })
		slices.Sort(names)
		equal(t, "entries", len(names), listed)
		for i, name := range names {
			if name != listedName(i) {
				t.Fatalf("got %s in place of %s", name, listedName(i))
			}
		}
	})
}

func readOnlySuite(t *testing.T, m mounted) {
	t.Run("EveryChangeIsRefused", func(t *testing.T) {
		t.Chdir(m.dir)
		for call, err := range map[string]error{
			"create": tryOpen("new", os.O_CREATE|os.O_WRONLY), "open": tryOpen("file", os.O_WRONLY),
			"append": tryOpen("file", os.O_RDWR|os.O_APPEND), "O_TRUNC": tryOpen("file", os.O_RDONLY|os.O_TRUNC),
			"truncate": os.Truncate("file", 0), "chmod": os.Chmod("file", 0o600), "chown": os.Chown("file", os.Getuid(), -1),
			"utimes": unix.Utimes("file", nil), "setxattr": unix.Setxattr("file", "user.a", []byte("b"), 0),
			"removexattr": unix.Removexattr("file", "user.a"), "mkdir": os.Mkdir("new", 0o755), "mkfifo": unix.Mkfifo("new", 0o644),
			"symlink": os.Symlink("file", "new"), "link": os.Link("file", "new"), "rename": os.Rename("file", "new"),
			"unlink": unix.Unlink("file"), "rmdir": unix.Rmdir("dir"),
		} {
			fails(t, call, err, unix.EROFS)
		}
		contains(t, "file", "kept")
	})
}

func tryOpen(name string, flags int) error {
	f, err := os.OpenFile(name, flags, 0o644)
	if err == nil {
		f.Close()
	}
	return err
}

// open opens a file until the test ends.
func open(t *testing.T, name string, flags int, perm os.FileMode) *os.File {
	t.Helper()
	f, err := os.OpenFile(name, flags, perm)
	check(t, err)
	t.Cleanup(func() { f.Close() })
	return f
}

func write(t *testing.T, f *os.File, text string) {
	t.Helper()
	_, err := f.WriteString(text)
	check(t, err)
}

func fails(t *testing.T, call string, err error, want unix.Errno) {
	t.Helper()
	if !errors.Is(err, want) {
		t.Errorf("%s: got %v, want %v", call, err, want)
	}
}

func contains(t *testing.T, name, want string) {
	t.Helper()
	got, err := os.ReadFile(name)
	if err != nil || string(got) != want {
		t.Errorf("%q holds %d bytes that end in %q (%v); want %d, %q", name, len(got), got[max(0, len(got)-80):], err, len(want), want[max(0, len(want)-80):])
	}
}

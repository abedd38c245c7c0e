//go:build linux

package cli

import (
	"os"
	"strings"
	"testing"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

func TestVersionThatLostCanBeFetchedAndDropped(t *testing.T) {
	s := newSetup(t, rig.Shape{})
	rig.WriteFile(t, s.server.Dir+"/f", "first")
	mount := s.Mount(s.link.Addr)
	f, err := os.OpenFile(mount.Dir+"/f", os.O_WRONLY, 0)
	check(t, err)
	loser := rig.Random(1, 1<<20)
	rig.WriteFile(t, s.Home+"/loser", loser)
	s.Run("put", "loser", "f")
	// The write comes last, since starting a process closes the file, and so commits it.
	_, err = f.WriteString("the winner")
	check(t, err)
	check(t, f.Close())

	listed := s.Run("conflicts")
	fields := strings.Fields(listed)
	if len(fields) != 5 || fields[3] != "1048576" || fields[4] != "/f" || s.With("LBFS_ADDR=").Run("conflicts", mount.Dir) != listed {
		t.Fatalf("got %q", listed)
	}
	s.Run("conflicts", "get", fields[0], "kept")
	s.holds(s.Home+"/kept", loser)
	if got := s.Try("conflicts", "get", fields[0], "kept"); got.Code != 1 || !strings.Contains(got.Stderr, "exists") {
		t.Errorf("over a file: %+v", got)
	}
	s.Run("conflicts", "drop", fields[0])
	if s.Run("conflicts", "list", "--json") != "" {
		t.Error("it is still listed")
	}
}

// conflict makes a version of a file in the folder sub lose to another, and returns its ID.
func (s setup) conflict(mount *rig.Mount, name, loser, winner string) string {
	s.t.Helper()
	rig.WriteFile(s.t, mount.Dir+"/"+name, "")
	f, err := os.OpenFile(mount.Dir+"/"+name, os.O_WRONLY, 0)
	check(s.t, err)
	s.Exec(strings.NewReader(loser), s.Bin, "write", "sub/"+name)
	_, err = f.WriteString(winner)
	check(s.t, err)
	check(s.t, f.Close())
	id, _, _ := strings.Cut(s.Run("conflicts"), " ")
	return id
}

func TestConflictCanBeComparedAndPutBack(t *testing.T) {
	s := newSetup(t, rig.Shape{})
	s.Run("mkdir", "sub")
	mount := s.Mount(s.link.Addr, "-A", "sub")
	id := s.conflict(mount, "f", "same\nlost\x1b[2J\n", "same\nwon\n")
	if got := s.Run("conflicts", "-m", mount.Dir, "diff", id); !strings.HasSuffix(got, " same\n-won\n+lost\x1b[2J\n") {
		t.Errorf("the difference is %q", got)
	}
	unnamed := s.With("LBFS_ADDR=")
	diff := s.Run("conflicts", "diff", id)
	if got := unnamed.Run("conflicts", mount.Dir, "diff", id); !strings.HasSuffix(got, diff[strings.Index(diff, "@@"):]) {
		t.Errorf("after the mount point, the difference is %q", got)
	}
	if got := unnamed.Must("sh", "-c", `cd "$1" && "$0" conflicts`, s.Bin, mount.Dir); !strings.HasPrefix(got, id) {
		t.Errorf("within the mount, the list is %q", got)
	}
	s.OnTerminal(s.Bin, "conflicts", "diff", id).Expect("", `\+lost\\x1b\[2J`)

	said := strings.Fields(s.Run("conflicts", "-m", mount.Dir, "restore", id))
	s.holds(mount.Dir+"/f", []byte("same\nlost\x1b[2J\n"))
	s.holds(said[len(said)-1], []byte("same\nwon\n"))
	if got := s.Try("conflicts", "restore", id); got.Code != 1 || !strings.Contains(got.Stderr, "no conflict "+id) {
		t.Errorf("a second time: %+v", got)
	}

	binary := string(rig.Random(1, 3<<20))
	id = s.conflict(mount, "gone/g", binary, "won")
	if got := s.Run("conflicts", "diff", id); !strings.Contains(got, "of 3145728 bytes, differ") {
		t.Errorf("the difference is %.200q", got)
	}
	s.Run("rm", "-r", "sub/gone")
	s.Run("mkdir", "-p", "sub/gone/g")
	if got := s.Try("conflicts", "restore", id); got.Code != 1 || s.Run("conflicts") == "" {
		t.Errorf("over a folder: %+v", got)
	}
	s.Run("rm", "-r", "sub/gone")
	s.Run("conflicts", "restore", id)
	s.holds(s.server.Dir+"/sub/gone/g", []byte(binary))
}

func TestUnsentSaveCanBeHadWithoutTheServer(t *testing.T) {
	s := newSetup(t, rig.Shape{})
	mount := s.Mount(s.link.Addr, "--timeout", "2s")
	f, err := os.Create(mount.Dir + "/f")
	check(t, err)
	s.server.Kill()
	_, err = f.WriteString("precious")
	check(t, err)
	if f.Close() == nil {
		t.Fatal("the save did not fail")
	}
	got := s.Try("conflicts", mount.Dir)
	id, rest, _ := strings.Cut(got.Stdout, " ")
	if got.Code != 3 || !strings.Contains(rest, "not sent  8  /f") {
		t.Fatalf("%+v", got)
	}
	if got := s.Run("conflicts", "-m", mount.Dir, "get", id); got != "precious" {
		t.Errorf("got %q", got)
	}
	s.Run("conflicts", "-m", mount.Dir, "drop", id)
	if s.Try("conflicts", mount.Dir).Stdout != "" {
		t.Error("it is still listed")
	}
}

func TestVerbsWorkThroughAProxy(t *testing.T) {
	s := newSetup(t, rig.Shape{})
	r := s.With("LBFS_ADDR=" + s.Proxy(s.link.Addr).Addr)
	rig.WriteFile(t, s.Home+"/tree/sub/f", rig.Random(1, 300_000))
	r.Run("put", "-r", "tree", "tree")
	r.Run("get", "-r", "tree", "out")
	rig.SameTree(t, s.Home+"/tree", s.Home+"/out")
	if got, want := r.Run("read", "tree/sub/f/hashes"), s.Run("read", "tree/sub/f/hashes"); got != want || want == "" {
		t.Errorf("the proxy lists the chunks\n%s\nand the server\n%s", got, want)
	}
}

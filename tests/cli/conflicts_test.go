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
	if s.Run("conflicts", "drop", fields[0]); s.Run("conflicts", "list", "--json") != "" {
		t.Error("it is still listed")
	}
}

func TestUnsentSaveCanBeHadWithoutTheServer(t *testing.T) {
	s := newSetup(t, rig.Shape{})
	mount := s.Mount(s.link.Addr, "--timeout", "2s")
	f, err := os.Create(mount.Dir + "/f")
	check(t, err)
	s.server.Kill()
	_, err = f.WriteString("precious")
	if check(t, err); f.Close() == nil {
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
	if s.Run("conflicts", "-m", mount.Dir, "drop", id); s.Try("conflicts", mount.Dir).Stdout != "" {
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
}

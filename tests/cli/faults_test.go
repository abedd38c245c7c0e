//go:build linux

package cli

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"slices"
	"sync"
	"testing"
	"time"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// keepWriting adds a line to a file at each interval, until the test ends.
func keepWriting(t *testing.T, name string, interval time.Duration) {
	f, err := os.OpenFile(name, os.O_WRONLY|os.O_APPEND, 0)
	check(t, err)
	var writer sync.WaitGroup
	t.Cleanup(writer.Wait)
	writer.Go(func() {
		defer f.Close()
		for n := 0; t.Context().Err() == nil; n++ {
			fmt.Fprintln(f, "line", n)
			time.Sleep(interval)
		}
	})
}

func (s setup) isStartOf(log string, got []byte, least int) {
	s.t.Helper()
	if len(got) < least || !bytes.HasPrefix(rig.ReadFile(s.t, log), got) {
		s.t.Errorf("the copy's %d bytes are not the first %d or more of %s", len(got), least, log)
	}
}

func TestAGrowingLogArrivesAsItStood(t *testing.T) {
	const size = 33_000_000
	shape := rig.Shape{Up: 200e6, Down: 200e6, RTT: 20 * time.Millisecond}
	t.Run("put", func(t *testing.T) {
		s := newSetup(t, shape)
		log := s.Home + "/log"
		rig.WriteFile(t, log, rig.Random(1, size))
		keepWriting(t, log, 200*time.Millisecond)
		for _, limit := range []int64{size * 11 / 10, size / 100} {
			s.within(limit, "put", "log", "log")
			s.isStartOf(log, rig.ReadFile(t, s.server.Dir+"/log"), size)
		}
	})
	t.Run("get", func(t *testing.T) {
		s := newSetup(t, shape)
		log := s.server.Dir + "/log"
		rig.WriteFile(t, log, rig.Random(1, size))
		keepWriting(t, log, 200*time.Millisecond)
		for _, limit := range []int64{2 * size, size / 100} {
			s.within(limit, "get", "log", "copy")
			s.isStartOf(log, rig.ReadFile(t, s.Home+"/copy"), size)
		}
		s.isStartOf(log, []byte(s.Run("read", "log")), size)
	})
}

func TestGrowingLogsOfATreeArriveByPlain9P(t *testing.T) {
	t.Parallel()
	r := rig.New(t)
	server := r.Diod(r.Mkdir("export"))
	s := setup{Rig: r.With("LBFS_ADDR=" + rig.NewLink(t, server.Addr, rig.Shape{RTT: 5 * time.Millisecond}).Addr), t: t}
	const size = 2 << 20
	for _, log := range []string{s.Home + "/up/log", server.Dir + "/down/log"} {
		rig.WriteFile(t, log, rig.Random(1, size))
		keepWriting(t, log, time.Millisecond)
	}
	s.Run("-A", server.Dir, "put", "-r", "up", "up")
	s.Run("-A", server.Dir, "get", "-r", "down", "down")
	s.isStartOf(s.Home+"/up/log", rig.ReadFile(t, server.Dir+"/up/log"), size)
	s.isStartOf(server.Dir+"/down/log", rig.ReadFile(t, s.Home+"/down/log"), size)
}

func TestWhatATreeHoldsFourTimesCrossesOnce(t *testing.T) {
	const size = 3_000_000
	data := rig.Random(1, size)
	for name, version := range map[string]func(i int) []byte{
		"copies":  func(int) []byte { return data },
		"shifted": func(i int) []byte { return slices.Concat(rig.Random(uint64(2+i), 100*i), data) },
	} {
		t.Run(name, func(t *testing.T) {
			s := newSetup(t, rig.Shape{RTT: 10 * time.Millisecond})
			for i := range 4 {
				rig.WriteFile(t, fmt.Sprintf("%s/tree/%d/f%d", s.Home, i/2, i), version(i))
			}
			for _, args := range [][]string{{"put", "-r", "tree", "tree"}, {"get", "-r", "tree", "out"}} {
				s.within(size*11/10, args...)
				t.Log(args[0], s.link.Counts().Total())
			}
			rig.SameTree(t, s.Home+"/tree", s.Home+"/out")
		})
	}
}

func TestPutReplacesWhatItCannotWriteOrDate(t *testing.T) {
	t.Parallel()
	r := rig.New(t).As(rig.Nobody)
	server := r.Serve()
	r = r.With("LBFS_ADDR=" + server.Addr)
	r.Must("sh", "-ec", `mkdir tree; for f in shut open busy own; do echo new $f >tree/$f; done; touch -d 2001-01-01 tree/*; mkdir "$0/tree"`, server.Dir)
	there := server.Dir + "/tree/"
	for name, mode := range map[string]os.FileMode{"shut": 0o644, "open": 0o666, "../single": 0o666} { // these are root's
		rig.WriteFile(t, there+name, "old")
		check(t, os.Chmod(there+name, mode))
	}
	r.Must("sh", "-ec", `cd "$0"; cp "$(command -v sleep)" busy; echo old >own; ln own ../link`, there)
	r.Start(there+"busy", "600")
	r.Run("put", "-r", "tree", "tree")
	rig.SameTree(t, r.Home+"/tree", there)
	if got := string(rig.ReadFile(t, server.Dir+"/link")); got != "new own\n" {
		t.Errorf("a file that could be written was replaced: its other name holds %q", got)
	}
	r.Run("put", "tree/open", "single")
	if info, err := os.Stat(server.Dir + "/single"); err != nil || info.ModTime().Year() != 2001 || info.Mode() != 0o666 {
		t.Errorf("a single file: %v, %v", info, err)
	}

	// Where rsync would fail too, the bytes arrive and the time is reported.
	rig.WriteFile(t, server.Dir+"/roots/f", "old")
	check(t, os.Chmod(server.Dir+"/roots/f", 0o666))
	if got := r.Try("put", "tree/own", "roots/f"); got.Code != 1 || !bytes.Contains([]byte(got.Stderr), []byte("could not give it its time")) {
		t.Errorf("%+v", got)
	}
	if got := string(rig.ReadFile(t, server.Dir+"/roots/f")); got != "new own\n" {
		t.Errorf("roots/f holds %q", got)
	}
}

func TestServerOnDemandWorksInProportion(t *testing.T) {
	t.Parallel()
	r := rig.New(t)
	sshd, export := r.SSHD(), r.Mkdir("export")
	link := rig.NewLink(t, sshd.Addr, rig.Shape{})
	s := setup{Rig: sshd.Client(r, link.Addr).With("LBFS_ADDR=" + rig.SSHHost + ":" + export), t: t, link: link}
	folders := 1000
	if os.Getenv("LBFS_TEST_LARGE") != "" {
		folders = 5000
	}
	for i := range folders {
		rig.WriteFile(t, fmt.Sprintf("%s/%d/%d/f", export, i%50, i), rig.Random(uint64(i), 40_000))
	}
	known := rig.Random(1<<32, 3_000_000)
	rig.WriteFile(t, export+"/49/999/deep/er/known", known)
	// Each put has a server of its own, which a shell keeps for as long as it takes to ask for its figures.
	reads := func(limit int64, put func()) {
		t.Helper()
		shell := s.Command(t.Context(), s.Bin, "shell")
		script, err := shell.StdinPipe()
		check(t, errors.Join(err, shell.Start()))
		rig.Eventually(t, "a server", func() bool { return len(sshd.OnDemand()) > 0 })
		put()
		var stats map[string]int64
		check(t, json.Unmarshal([]byte(s.Run("stats", "--json")), &stats))
		t.Logf("read %d bytes, with %d watches", stats["indexed_bytes_total"], stats["watches"])
		if stats["commits_total"] == 0 || stats["indexed_bytes_total"] > limit || stats["watches"] != 0 || stats["index_ready"] != 1 {
			t.Errorf("want a commit, at most %d bytes read, and no watches: %v", limit, stats)
		}
		check(t, errors.Join(script.Close(), shell.Wait()))
		rig.Eventually(t, "the server to leave", func() bool { return len(sshd.OnDemand()) == 0 })
	}
	rig.WriteFile(t, s.Home+"/f", "abc")
	reads(0, func() { s.Run("put", "f", "small") })

	rig.WriteFile(t, s.Home+"/f", rig.Random(1<<33, 100_000))
	reads(6<<20, func() { s.Run("put", "f", "new") })

	rig.WriteFile(t, s.Home+"/f", known)
	reads(int64(len(known))*18+6<<20, func() { s.within(int64(len(known))/10, "put", "f", "copy") })
	s.holds(export+"/copy", known)
}

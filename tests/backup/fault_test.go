//go:build linux

package backup

import (
	"fmt"
	"maps"
	"math/rand/v2"
	"os"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/lbfs9p/lbfs/tests/backup/internal/friends"
	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

func setting(name string, fallback int) int {
	if n, err := strconv.Atoi(os.Getenv(name)); err == nil {
		return n
	}
	return fallback
}

// A storm is five holders, each on a file system of its own, and the snapshots that must survive.
type storm struct {
	*site
	random *rand.Rand
	disks  map[*friends.Holder]*rig.Disk
	saved  map[string]string // a copy of the data, by acknowledged snapshot
}

// TestFaults strikes a holder at a random moment of some work, and in some
// rounds kills the command too. Twenty rounds pair every fault with every work.
func TestFaults(t *testing.T) {
	seed := setting("LBFS_SEED", 1)
	s := &storm{site: newSite(t, 5, "--patience", "300ms", "--scrub", "1s"), saved: map[string]string{}}
	s.random = rand.New(rand.NewPCG(uint64(seed), 0))
	s.disks = map[*friends.Holder]*rig.Disk{}
	for _, h := range s.Holders {
		s.disks[h] = s.Disk(96 * mib)
		h.Dir = s.disks[h].Dir
	}
	s.Start()
	s.edit()
	s.acknowledge(s.save().Snapshot)

	works := []string{"save", "forget", "reclaim", "repair"}
	faults := []string{"kill", "restart", "fill", "corrupt", "power cut"}
	for round := range setting("LBFS_FAULT_ROUNDS", 5) {
		s.edit()
		s.acknowledge(s.save().Snapshot)
		work, fault := works[(round+seed)%len(works)], faults[round%len(faults)]
		t.Logf("seed %d, round %d: %s during %s", seed, round, fault, work)
		s.round(work, fault)

		for len(s.saved) > 2 {
			s.Run("backup", "forget", s.disown())
		}
		rig.Eventually(t, "check to pass", func() bool { return s.Try("backup", "check", "--read-data").Code == 0 })
		s.awaitDegree(2)
		for snapshot, want := range s.saved {
			s.restores(snapshot, want)
		}
		if t.Failed() {
			return
		}
	}
}

func (s *storm) edit() {
	for range 4 {
		s.write(fmt.Sprint("file", s.random.IntN(6)), rig.Random(s.random.Uint64(), s.random.IntN(2*mib)))
	}
}

func (s *storm) acknowledge(snapshot string) {
	s.saved[snapshot] = s.Mkdir("saved") + "/data"
	s.Must("cp", "-a", s.data, s.saved[snapshot])
}

// disown returns a snapshot that need no longer survive.
func (s *storm) disown() string {
	snapshot := slices.Min(slices.Collect(maps.Keys(s.saved)))
	s.check(os.RemoveAll(s.saved[snapshot]))
	delete(s.saved, snapshot)
	return snapshot
}

func (s *storm) round(work, fault string) {
	subject := s.byLoad()[0]
	victim := s.byLoad()[s.random.IntN(3)]
	var command *rig.Process
	span := 150 * time.Millisecond
	switch work {
	case "save":
		s.edit()
		command = s.Rig.Start(s.Bin, "backup", "save", "data")
	case "forget":
		command = s.Rig.Start(s.Bin, "backup", "forget", s.disown())
	case "reclaim":
		command = s.Rig.Start(s.Bin, subject.Command("reclaim", "0")...)
	case "repair":
		victim = s.byLoad()[1]
		subject.Kill()
		span = 700 * time.Millisecond
	}
	time.Sleep(time.Duration(s.random.Int64N(int64(span))))
	s.strike(victim, fault)
	if killed := s.random.IntN(3) == 0; command != nil && killed {
		command.Kill()
	}
	if command != nil && command.Wait() == 0 && work == "save" {
		s.acknowledge(regexp.MustCompile(`snapshot (\w+):`).FindStringSubmatch(command.Log())[1])
	}

	time.Sleep(time.Duration(s.random.Int64N(int64(time.Second))))
	os.Remove(victim.Dir + "/filler")
	for _, h := range s.Holders {
		if h.Exited() {
			h.Start()
		}
	}
	if work == "reclaim" {
		rig.Eventually(s.t, "the handover", func() bool { return s.Try(subject.Command("reclaim", "0")...).Code == 0 })
		s.Run(subject.Command("reclaim", "100G")...)
	}
	// A snapshot that was made but not acknowledged is not this test's to keep.
	for line := range strings.Lines(s.Run("backup", "list", "--json")) {
		id := decode[struct{ ID string }](s.t, line).ID
		if s.saved[id] == "" && s.saved[id[:8]] == "" {
			s.Run("backup", "forget", id)
		}
	}
}

func (s *storm) strike(h *friends.Holder, fault string) {
	switch fault {
	case "kill":
		h.Kill()
	case "restart":
		h.Stop()
		h.Start()
	case "fill":
		// Each fails when the disk is full, which is the aim.
		s.Exec(nil, "fallocate", "-l", "1G", h.Dir+"/filler")
		s.Exec(nil, "sh", "-c", `cat /dev/zero >>"$0"`, h.Dir+"/filler")
	case "corrupt":
		for _, file := range h.Packs() {
			s.rot(file, s.random.Int64N)
		}
	case "power cut":
		s.disks[h].Cut()
		h.Kill()
		s.disks[h].Remount()
	}
}

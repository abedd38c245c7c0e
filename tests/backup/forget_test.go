//go:build linux

package backup

import (
	"os"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

func TestAMistypedDegreeGoesWithItsSnapshot(t *testing.T) {
	s := newSite(t, 3)
	s.Start()
	s.write("a", rig.Random(1, mib))
	s.save()
	mistyped := decode[outcome](t, s.fails(s.Rig, "backup save --json --degree 5 data", 1, "only 3 of 5").Stdout)
	if !atDegree(3, s.Holders) {
		t.Fatalf("the copies are %v", copies(s.Holders))
	}
	s.Run("backup", "forget", mistyped.Snapshot)
	s.awaitDegree(2)
	s.Run("backup", "check")
	if status := s.Run("peer", "status", "--json"); !strings.Contains(status, `"short":0`) {
		t.Errorf("the status is %s", status)
	}
	s.save("--degree", "3")
	s.awaitDegree(3)
}

func TestSaveForgetsAfterAnIncompleteSnapshotButKeepsTheCompleteOne(t *testing.T) {
	s := newSite(t, 2)
	s.Start()
	s.write("a", []byte("a"))
	s.write("b", []byte("b"))
	const save = "backup save --keep-last 1 data/a data/b"
	complete := s.backup(s.Rig, "save", "data/a", "data/b")
	s.check(os.Remove(s.data + "/b"))
	s.fails(s.Rig, save, 1, "lacks 1 name")
	if out := s.fails(s.Rig, save, 1, "lacks 1 name").Stdout; !strings.Contains(out, "2 snapshots left") {
		t.Errorf("the third save said:\n%s", out)
	}
	if list := s.Run("backup", "list"); !strings.Contains(list, complete.Snapshot[:8]) {
		t.Errorf("the complete snapshot is gone:\n%s", list)
	}
}

func TestAnOwnerAtItsQuotaCanMakeRoom(t *testing.T) {
	s := newSite(t, 2, "--quota", "3M")
	other := s.Join("other", os.Getuid())
	s.Start()
	s.write("a", rig.Random(1, 2*mib))
	first := s.save()
	s.write("a", rig.Random(2, 2*mib))
	if out := s.fails(s.Rig, "backup save --keep-last 1 data", 1, "no snapshot was made", "quota").Stdout; out != "" {
		t.Errorf("a save that made no snapshot went on to say:\n%s", out)
	}
	other.Run("backup", "save", s.data) // its quota is its own
	s.Run("backup", "forget", first.Snapshot)
	rig.Eventually(t, "room for a save", func() bool { return s.Try("backup", "save", "data").Code == 0 })
	s.restores("latest", s.data)
}

// TestEachKeepFlagIsARule leaves the calendar to the tests of package forget.
func TestEachKeepFlagIsARule(t *testing.T) {
	s := newSite(t, 2)
	s.Start()
	s.write("a", nil)
	older := s.save()
	s.save()
	if days := regexp.MustCompile(` \d{4}-\d\d-\d\d `).FindAllString(s.Run("backup", "list"), -1); days[0] != days[1] {
		s.Run("backup", "forget", older.Snapshot) // midnight came between them
		older.Snapshot = decode[struct{ ID string }](t, s.Run("backup", "list", "--json")).ID
		s.save()
	}
	for _, flag := range []string{"--keep-last", "--keep-daily", "--keep-weekly", "--keep-monthly"} {
		got := decode[struct{ Forgotten []string }](t, s.Run("backup", "forget", "--json", "--dry-run", flag, "1")).Forgotten
		if !slices.Equal(got, []string{older.Snapshot}) {
			t.Errorf("%s 1 would forget %q", flag, got)
		}
	}
}

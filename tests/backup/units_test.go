//go:build linux

package backup

import (
	"strings"
	"testing"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// TestTheUnitsSaveAndForget has systemd check the units, and then runs the
// backup unit's commands as it would: in order, until one fails.
func TestTheUnitsSaveAndForget(t *testing.T) {
	rig.Need(t, "systemd-analyze")
	s := newSite(t, 2)
	root, err := rig.ModuleRoot()
	s.check(err)
	verify := []string{"--user", "--man=no", "verify"}
	var script string
	for _, name := range []string{"lbfs-peer.service", "lbfs-backup.service", "lbfs-backup.timer"} {
		unit := strings.ReplaceAll(string(rig.ReadFile(t, root+"/cmd/lbfs/packaging/"+name)), "/usr/bin/lbfs", s.Bin)
		rig.WriteFile(t, s.Dir+"/units/"+name, unit)
		verify = append(verify, s.Dir+"/units/"+name)
		for line := range strings.Lines(unit) {
			if key, command, _ := strings.Cut(line, "="); name == "lbfs-backup.service" && strings.HasPrefix(key, "ExecStart") {
				script += command
			}
		}
	}
	checked := s.With("XDG_RUNTIME_DIR="+s.Mkdir("run")).Exec(nil, "systemd-analyze", verify...)
	if checked.Code != 0 || strings.Contains(checked.Stderr, "lbfs-") {
		t.Errorf("systemd-analyze: %+v", checked)
	}

	s.write("a", []byte("a"))
	unit := s.With("LBFS_SAVE=--keep-last 1 data")
	if offline := unit.Exec(nil, "sh", "-ec", script); offline.Code != 3 {
		t.Errorf("with no holder up, want the exit code that has it restarted; got %+v", offline)
	}
	s.Start()
	unit.Must("sh", "-ec", script)
	if out := unit.Must("sh", "-ec", script); !strings.Contains(out, "forgot ") {
		t.Errorf("the second run said:\n%s", out)
	}
}

//go:build linux

package mount

import (
	"encoding/json"
	"errors"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// The modes of a mount, which are also the names of subtests.
const (
	defaultMode = "default"
	writeBehind = "write-behind"
)

var flagsOfMode = map[string][]string{writeBehind: {"--write-behind"}}

var madeParallel sync.Map // of *testing.T

// parallel is t.Parallel, but may be called twice.
func parallel(t *testing.T) {
	if _, again := madeParallel.LoadOrStore(t, true); !again {
		t.Parallel()
	}
}

// inBothModes runs a test once for each mode. Its sites mount in that mode.
func inBothModes(t *testing.T, test func(*testing.T)) {
	parallel(t)
	inBothModesAlone(t, func(t *testing.T) {
		parallel(t)
		test(t)
	})
}

// inBothModesAlone is for a test that must have the process or the machine to itself.
func inBothModesAlone(t *testing.T, test func(*testing.T)) {
	t.Run(defaultMode, test)
	t.Run(writeBehind, test)
}

func modeOf(t *testing.T) string {
	if slices.Contains(strings.Split(t.Name(), "/"), writeBehind) {
		return writeBehind
	}
	return defaultMode
}

func modeFlags(t *testing.T) []string { return slices.Clone(flagsOfMode[modeOf(t)]) }

// mountBehind mounts with write-behind, whatever the test's mode.
func (s *site) mountBehind(flags ...string) *client {
	return s.mountAs(s.Rig, slices.Concat(flagsOfMode[writeBehind], flags)...)
}

// sync runs `lbfs sync`, which must succeed.
func (c *client) sync() {
	c.s.t.Helper()
	c.s.Run("sync", c.Dir)
}

// settle comes before a look at the export itself. In the default mode it does
// nothing, since what has returned must be there already.
func (c *client) settle() {
	c.s.t.Helper()
	if modeOf(c.s.t) == writeBehind {
		c.sync()
	}
}

// goAwayForLong is goAway, for so long that either mode needs the server for
// every call. The client must be the site's only one.
func (c *client) goAwayForLong() {
	c.awaitSent()
	c.goAway()
	if modeOf(c.s.t) == writeBehind {
		rig.Eventually(c.s.t, "the lease to end", func() bool { return c.s.holders() == 0 })
	}
}

// holdBack lets a write-behind client get to know some folders, and then
// silences its link. Until letGo, which must come within the lease, a call
// returns only if it does not need the server.
func (c *client) holdBack(folders ...string) {
	c.s.t.Helper()
	c.getToKnow(folders...)
	c.link.Silence(true)
	c.s.t.Cleanup(c.letGo)
}

func (c *client) getToKnow(folders ...string) {
	c.s.t.Helper()
	for _, folder := range folders {
		c.sh("cd " + folder + "; ls -lR; : >.trial; rm .trial")
	}
	c.sync()
}

// ownTimes are those in which a mount may differ from the export. With
// write-behind, it goes on showing a folder with the time of the call that changed it.
func ownTimes(t *testing.T) []rig.Ignore {
	if modeOf(t) == defaultMode {
		return nil
	}
	return []rig.Ignore{rig.FolderTimes}
}

func (c *client) letGo() { c.link.Silence(false) }

// A backlog is what `status --json` says of the unsent changes.
type backlog struct {
	WriteBehind bool    `json:"write_behind"`
	Files       int     `json:"unsent_count"`
	Changes     int     `json:"unsent_changes"`
	Bytes       int64   `json:"unsent_bytes"`
	Seconds     float64 `json:"unsent_seconds"`
}

func (c *client) backlog() (b backlog) {
	c.s.t.Helper()
	must(c.s.t, json.Unmarshal([]byte(c.s.Run("status", "--json", c.Dir)), &b))
	return b
}

// wantRefused checks that the server's refusal of a save comes to light. In the
// default mode the call fails. With write-behind, it may be left to `lbfs sync`.
func (c *client) wantRefused(name string, err error, want syscall.Errno) {
	t := c.s.t
	t.Helper()
	if err != nil || modeOf(t) == defaultMode {
		wantErr(t, "saving "+name, err, want)
		return
	}
	c.wantSyncToName(name)
	if id := c.parked(name, want); id == "" {
		t.Errorf("the status does not show %s with the error %q: %+v", name, want, c.status().Unsent)
	}
}

func (c *client) wantSyncToName(names ...string) {
	c.s.t.Helper()
	r := c.s.Try("sync", c.Dir)
	for _, name := range names {
		if r.Code != 1 || !strings.Contains(r.Stderr, "/"+name) {
			c.s.t.Errorf("sync should exit with 1 and name %s, but gave %+v", name, r)
		}
	}
}

// parked returns the ID under which the status shows that a file was refused, or nothing.
func (c *client) parked(name string, cause syscall.Errno) string {
	for _, u := range c.status().Unsent {
		if u.Path == "/"+name && strings.Contains(u.Error, cause.Error()) {
			return u.ID
		}
	}
	return ""
}

// errnoOf puts an outcome in words that do not depend on the path.
func errnoOf(err error) string {
	if errno, ok := errors.AsType[syscall.Errno](err); ok {
		return errno.Error()
	}
	if err != nil {
		return err.Error()
	}
	return "ok"
}

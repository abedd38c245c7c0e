//go:build linux

package cluster

import (
	"math/rand/v2"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"
)

const exitBusy = 4

// loseLock has the effect of a storage that frees a lock under its holder: the standby gets it.
func loseLock(v *server) { must(v.site.t, os.Remove(v.path("state/election/lock"))) }

// awaitTakeover returns when the standby serves, and fails the test if the other is still there then.
func awaitTakeover(old, standby *server) {
	standby.awaitServing()
	if !old.Exited() {
		old.site.t.Error("two servers are running")
	}
}

func TestFrozenServerNeverWakes(t *testing.T) {
	w := newWorkload(newSite(t, newRig(t), twoMachines))
	frozen, standby := w.servers[0], w.servers[1]
	w.during(func() {
		time.Sleep(rand.N(time.Second))
		frozen.Signal(syscall.SIGSTOP)
		loseLock(standby)
		awaitTakeover(frozen, standby)
		frozen.Signal(syscall.SIGCONT)
	})
	if code := frozen.Wait(); code != -1 {
		t.Errorf("the frozen server was not killed, but exited with %d", code)
	}
	w.checkMounts()
	w.check(standby.path("export"))
}

func TestServerThatLosesItsLockStops(t *testing.T) {
	s := newSite(t, newRig(t), twoMachines)
	loser, standby := s.servers[0], s.servers[1]
	loseLock(standby)
	awaitTakeover(loser, standby)
	if code := loser.Wait(); code != exitBusy || !strings.Contains(loser.Log(), "lost its lock") {
		t.Errorf("it exited with %d", code)
	}
}

// The clients can still reach this server, which can no longer reach the storage.
// Whatever it had begun must not land when its machine comes back.
func TestCutOffServerChangesNothingLater(t *testing.T) {
	r := newRig(t)
	remote := newMachine(t, r)
	w := newWorkload(newSite(t, r, [2]*machine{remote, twoMachines[1]}))
	cut, standby := w.servers[0], w.servers[1]
	var mend func()
	w.during(func() {
		time.Sleep(rand.N(time.Second))
		mend = remote.cutOff()
		t.Cleanup(mend)
		began := time.Now()
		standby.WaitLog("taking over")
		t.Logf("the storage freed the lock after %v", time.Since(began).Round(100*time.Millisecond))
		standby.awaitServing()
	})
	w.during(func() {}) // so that a late write would find newer bytes to spoil
	mend()
	if code := cut.Wait(); code != -1 {
		t.Errorf("the server was not killed, but exited with %d", code)
	}
	standby.Await("the machine to be back", func() bool { return w.Exec(nil, "touch", cut.path("")).Code == 0 })
	w.checkMounts()
	w.check(standby.path("export"))
}

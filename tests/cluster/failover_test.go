//go:build linux

package cluster

import (
	"fmt"
	"math/rand/v2"
	"os"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// tally sums up the failovers of all exports.
type tally struct {
	mu          sync.Mutex
	outages     []time.Duration // from a kill until both mounts have made a change; guarded by mu
	interrupted int             // failovers that found a batch half made; guarded by mu
}

func TestFailoversLoseAndRepeatNothing(t *testing.T) {
	begin(t)
	count := setting(t, "LBFS_FAILOVERS", 2)
	var sum tally
	t.Cleanup(func() {
		slices.Sort(sum.outages)
		if n := len(sum.outages); n > 0 {
			t.Logf("%d failovers, %d in the middle of a batch; working again after a median of %v, and at most %v",
				n, sum.interrupted, sum.outages[n/2], sum.outages[n-1])
		}
	})
	// A failover is mostly waiting, so several exports share a long run.
	exports := min((count+19)/20, 8)
	for i := range exports {
		t.Run(fmt.Sprint("export", i), func(t *testing.T) {
			w := newWorkload(newSite(t, newRig(t), twoMachines))
			rounds := (count + i) / exports
			for round := 0; round < rounds && !t.Failed(); round++ {
				w.failOver(w.servers[round%2], w.servers[1-round%2], &sum)
				w.checkMounts()
			}
			w.check(w.servers[rounds%2].path("export"))
		})
	}
}

// failOver kills a server under the writers, and starts it again as the standby.
func (w *workload) failOver(serving, standby *server, sum *tally) {
	w.during(func() {
		time.Sleep(rand.N(time.Second))
		killed := time.Now()
		serving.Kill()
		standby.WaitLog("taking over")
		serving.start()
		standby.awaitServing()
		for _, x := range w.writers {
			must(w.t, os.Chtimes(x.mount.Dir, killed, killed))
		}
		outage := time.Since(killed).Round(10 * time.Millisecond)

		sum.mu.Lock()
		defer sum.mu.Unlock()
		sum.outages = append(sum.outages, outage)
		if strings.Contains(standby.Log(), "settling an interrupted change") {
			sum.interrupted++
		}
	})
}

// A standby's mistakes show when it starts, though another server has the lock.
func TestStandbyChecksItsFlagsAtOnce(t *testing.T) {
	r := newRig(t)
	export, state := r.Mkdir("export"), r.Mkdir("state")
	r.Start(r.Bin, "serve", "--standby", "--state", state, export).WaitLog("taking over")
	serve := r.Bin + " serve --standby --state " + state
	for line, want := range map[string]string{
		r.Bin + " serve --standby " + export:          "needs --state",
		serve + " " + export + "/absent":              "cannot serve",
		serve + " --listen tls!127.0.0.1!1 " + export: "no private key",
		serve + " --listen 0.0.0.0:1 " + export:       "--insecure",
		"unshare -pf " + serve + " " + export:         "cannot be process 1",
	} {
		words := strings.Fields(line)
		if got := r.Exec(nil, words[0], words[1:]...); got.Code == 0 || !strings.Contains(got.Stderr, want) {
			t.Errorf("%s: exit %d, %q; want %q", line, got.Code, got.Stderr, want)
		}
	}
}

func TestStandbyRefusesAVolumeThatCaches(t *testing.T) {
	r := newRig(t)
	dir := r.Mkdir("gluster")
	r.Must("sh", "-euc", `
		gluster --mode=script volume create untuned $1:$2 force
		gluster volume start untuned
		mount -t glusterfs $1:/untuned $3
		mkdir $3/export`, "sh", storageHost, r.Mkdir("brick"), dir)
	defer r.Must("gluster", "--mode=script", "volume", "stop", "untuned")
	got := r.Try("serve", "--standby", "--state", dir+"/state", dir+"/export")
	for _, remedy := range []string{"performance.quick-read off performance.stat-prefetch off performance.write-behind off", "--fopen-keep-cache=off"} {
		if got.Code == 0 || !strings.Contains(got.Stderr, remedy) {
			t.Errorf("exit %d, %q; want %q", got.Code, got.Stderr, remedy)
		}
	}
}

func TestStoppedServerIsNotWaitedFor(t *testing.T) {
	s := newSite(t, newRig(t), twoMachines)
	mount := s.Mount(s.addrs)
	rig.WriteFile(t, mount.Dir+"/f", "before")
	s.servers[0].Stop()
	s.servers[1].WaitLog("wait=2s")
	rig.WriteFile(t, mount.Dir+"/f", "after")
	if got := s.Run("-a", s.addrs, "read", "f"); got != "after" {
		t.Errorf("read %q", got)
	}
	s.servers[0].start()
	s.servers[0].WaitLog("standing by")
	s.servers[0].Stop()
}

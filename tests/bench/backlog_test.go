//go:build linux

package main

import (
	"bytes"
	"encoding/json"
	"fmt"
	"os"
	"testing"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// trickle keeps a mount's lease, and sends next to none of its backlog.
var trickle = rig.Shape{Up: 128e3}

// BenchmarkBacklog writes small files far faster than the link takes them, and
// then lets them go. Ten times the files should cost ten times the processor.
func BenchmarkBacklog(b *testing.B) { eachSize(b, []int{10_000, 100_000}, measureBacklog) }

func measureBacklog(b *testing.B, files int) {
	const perFolder = 100
	r := rig.New(b)
	server := r.Serve()
	link := rig.NewLink(b, server.Addr, trickle)
	mount := r.Mount(link.Addr, "--write-behind")
	name := func(i int) string { return fmt.Sprintf("/%d/%d", i/perFolder, i) }
	contents := func(i int) []byte { return rig.Random(uint64(i), 200) }
	for i := range files {
		if i%perFolder == 0 {
			must(b, os.Mkdir(fmt.Sprint(mount.Dir, "/", i/perFolder), 0o755))
		}
		must(b, os.WriteFile(mount.Dir+name(i), contents(i), 0o644))
	}
	var status struct {
		Unsent int `json:"unsent_count"`
	}
	must(b, json.Unmarshal([]byte(r.Run("status", "--json", mount.Dir)), &status))
	if status.Unsent < files/2 {
		b.Fatalf("only %d files are unsent", status.Unsent)
	}
	writing := processorSeconds(b, mount.PID())
	link.SetShape(rig.Shape{})
	r.Run("sync", mount.Dir)

	b.ReportMetric(float64(status.Unsent), "unsent-files")
	b.ReportMetric(float64(mount.PeakMemory())/1e6, "mount-MB")
	b.ReportMetric(writing, "mount-writing-cpu-s")
	b.ReportMetric(processorSeconds(b, mount.PID())-writing, "mount-sending-cpu-s")
	b.ReportMetric(processorSeconds(b, server.PID()), "server-cpu-s")
	for i := range files {
		if !bytes.Equal(rig.ReadFile(b, server.Dir+name(i)), contents(i)) {
			b.Fatalf("%s has other contents on the server", name(i))
		}
	}
}

// processorSeconds returns a process's user and system time so far.
func processorSeconds(t rig.T, pid int) float64 {
	const ticksPerSecond = 100 // in /proc, whatever the kernel's own rate
	stat := rig.ReadFile(t, fmt.Sprintf("/proc/%d/stat", pid))
	afterName := bytes.Fields(stat[bytes.LastIndexByte(stat, ')')+1:])
	var user, system float64
	_, err := fmt.Sscan(string(afterName[11])+" "+string(afterName[12]), &user, &system)
	must(t, err)
	return (user + system) / ticksPerSecond
}

//go:build linux

// Bench measures `lbfs backup` beside restic and borg, and prints a table.
//
//	go run ./tests/backup/bench [-cases home,large,many] [-systems lbfs,restic,borg]
package main

import (
	"context"
	"flag"
	"fmt"
	"os"
	"strings"
	"syscall"
	"time"

	"github.com/dustin/go-humanize"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

func main() {
	caseNames := flag.String("cases", "home,large,many", "which cases to run")
	systemNames := flag.String("systems", "lbfs,restic,borg", "which programs to run them with")
	flag.Parse()
	fmt.Println("| Case | Step | Program | Bytes | Time | CPU | Memory | Load |\n|---|---|---|--:|--:|--:|--:|--:|")
	code := 0
	for caseName := range strings.SplitSeq(*caseNames, ",") {
		for systemName := range strings.SplitSeq(*systemNames, ",") {
			w, start := workloads[caseName], systems[systemName]
			if w.fill == nil || start == nil {
				fmt.Fprintf(os.Stderr, "there is no case %q, or no system %q\n", caseName, systemName)
				os.Exit(2)
			}
			err := rig.Run(func(t rig.T) { run(t, caseName, w, systemName, start(t, w.shape)) })
			if err != nil {
				fmt.Fprintf(os.Stderr, "%s with %s: %v\n", caseName, systemName, err)
				code = 1
			}
		}
	}
	os.Exit(code)
}

func run(t rig.T, caseName string, w workload, systemName string, s system) {
	step := func(name string, user *rig.Rig, command string) {
		syscall.Sync()
		fmt.Printf("| %s | %s | %s | %s |\n", caseName, name, systemName, measure(t, user, s.link, command))
	}
	w.fill(t, s.user)
	step("First save", s.user, s.save)
	step("Nothing changed", s.user, s.save)
	if w.edit != "" {
		s.user.Must("sh", "-ec", w.edit)
		step("After the edit", s.user, s.save)
	}
	// The restore has no cache, as on a new machine.
	step("Restore", s.user.With("XDG_CACHE_HOME="+s.user.Mkdir("cache")), s.restore)
	rig.SameTree(t, s.user.Home+"/data", s.user.Home+"/out/data")
}

// measure runs a command, and returns the cells from Bytes on. CPU and memory
// are those of the owner's side.
func measure(t rig.T, user *rig.Rig, link *rig.Link, command string) string {
	if link != nil {
		link.Reset()
	}
	cmd := user.Command(context.Background(), "sh", "-ec", command)
	began := time.Now()
	if out, err := cmd.CombinedOutput(); err != nil {
		t.Fatalf("%s: %v\n%s", command, err, out)
	}
	took := time.Since(began)
	bytes := "-"
	if link != nil {
		bytes = humanize.SIWithDigits(float64(link.Counts().Total()), 1, "B")
	}
	cpu := cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()
	memory := cmd.ProcessState.SysUsage().(*syscall.Rusage).Maxrss * 1024 / 1e6
	load, _, _ := strings.Cut(string(rig.ReadFile(t, "/proc/loadavg")), " ")
	return fmt.Sprintf("%s | %.2f s | %.1f s | %d MB | %s", bytes, took.Seconds(), cpu.Seconds(), memory, load)
}

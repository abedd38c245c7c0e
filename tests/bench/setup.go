//go:build linux

package main

import (
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"runtime"
	"strings"
)

// describeSetup names the hardware, and the versions of the programs that are installed.
func describeSetup() string {
	cpuinfo, _ := os.ReadFile("/proc/cpuinfo") // whatever is missing is left out
	cpu := runtime.GOARCH
	if m := regexp.MustCompile(`model name\s*: (.*)`).FindSubmatch(cpuinfo); m != nil {
		cpu = string(m[1])
	}
	if strings.Contains(string(cpuinfo), " hypervisor") {
		cpu += " (virtual)"
	}
	parts := []string{fmt.Sprintf("%d cores of %s", runtime.NumCPU(), cpu)}
	const version = `(\d+\.\d+(?:\.\d+|p\d+)?)`
	for _, p := range []struct{ format, command, pattern string }{
		{"%s GiB", "free -g", `Mem:\s*(\d+)`},
		{"%s", "findmnt -no FSTYPE -T ${TMPDIR:-/tmp}", `(\w+)`},
		{"Linux %s", "uname -r", version},
		{"lbfs %s", "git describe --tags --always", `(\S+)`},
		{"Go %s", "go version", version},
		{"diod %s", "diod --version || dpkg-query -W diod", `diod\s+(?:version )?` + version},
		{"sshfs %s", "sshfs --version", "SSHFS version " + version},
		{"rsync %s", "rsync --version", version},
		{"rclone %s", "rclone version", version},
		{"OpenSSH %s", "ssh -V 2>&1", version},
		{"gcc %s", "gcc -dumpfullversion", version},
		{"SQLite %s", "sqlite3 --version", version},
	} {
		out, _ := exec.Command("sh", "-c", "PATH=$PATH:/usr/sbin; "+p.command).Output()
		if m := regexp.MustCompile(p.pattern).FindSubmatch(out); m != nil {
			parts = append(parts, fmt.Sprintf(p.format, m[1]))
		}
	}
	return strings.Join(parts, ", ")
}

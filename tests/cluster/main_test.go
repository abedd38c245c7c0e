//go:build linux

package cluster

import (
	"flag"
	"log"
	"os"
	"os/exec"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// insideVariable is set for the copy of the test binary that runs in namespaces of its own.
const insideVariable = "LBFS_TEST_CLUSTER_INSIDE"

var needs = []string{rig.Root, rig.FUSE, "glusterd", "glusterfs", "gluster", "ip", "tc", "unshare", "nsenter", "findmnt"}

// enter gives GlusterFS folders and an address of its own, and runs its arguments. Copies
// of other tests' mounts would keep those alive, so it lets go of them first.
// As process 1, the shell reaps the daemons, and its end is theirs.
const enter = `
	findmnt -rno TARGET | grep "^${TMPDIR:-/tmp}/." | sort -r | while read -r point; do
		case $PWD/ in "$point"/*) ;; *) umount -cl "$point" 2>/dev/null || true ;; esac
	done
	for dir in /run /var/lib/glusterd /var/log/glusterfs; do mount -t tmpfs gluster $dir; done
	hostname ` + storageHost + `
	ip link set lo up
	ip address add ` + storageHost + `/32 dev lo
	"$@"
	exit`

func TestMain(m *testing.M) {
	// These tests wait for terms and timeouts, not for a processor.
	_ = flag.Set("test.parallel", "32") // the command line still wins
	flag.Parse()
	var err error
	switch {
	case testing.Short() || slices.ContainsFunc(needs, func(need string) bool { return !rig.Have(need) }):
		os.Exit(m.Run()) // each test says why it does not run
	case os.Getenv(insideVariable) == "":
		err = runInNamespaces()
	default:
		err = rig.Run(func(t rig.T) {
			startVolume(t)
			if code := m.Run(); code != 0 {
				t.Errorf("exit status %d", code)
			}
		})
	}
	if err != nil {
		log.Fatal(err)
	}
}

func runInNamespaces() error {
	return rig.Run(func(t rig.T) {
		args := slices.Concat([]string{"-nmup", "--kill-child", "--mount-proc", "sh", "-euc", enter, "sh"}, os.Args)
		// Without this log go test caches no result. The copy would not note the sources in it, as it builds nothing.
		args = slices.DeleteFunc(args, func(arg string) bool { return strings.HasPrefix(arg, "-test.testlogfile") })
		cmd := exec.Command("unshare", args...)
		cmd.Env = append(os.Environ(), insideVariable+"=1", "LBFS="+rig.New(t).Bin)
		cmd.Stdout, cmd.Stderr = os.Stdout, os.Stderr
		cmd.SysProcAttr = &syscall.SysProcAttr{Pdeathsig: syscall.SIGKILL}
		must(t, cmd.Run())
	})
}

// setting returns the number in an environment variable, or else the usual one.
func setting(t rig.T, name string, usual int) int {
	if os.Getenv(name) == "" {
		return usual
	}
	n, err := strconv.Atoi(os.Getenv(name))
	must(t, err)
	return n
}

func must(t rig.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatalf("%v", err)
	}
}

//go:build linux

package cluster

import (
	"fmt"
	"strconv"
	"sync"
	"sync/atomic"
	"testing"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

const (
	storageHost = "10.9.0.1"
	volumeName  = "shared"
)

// volumeOptions are those that docs/cluster.md gives.
var volumeOptions = []string{
	"performance.stat-prefetch", "off",
	"performance.quick-read", "off",
	"performance.write-behind", "off",
	"server.tcp-user-timeout", "10",
	"server.keepalive-time", "4",
}

// twoMachines are shared by the tests that do them no harm.
var twoMachines [2]*machine

// startVolume starts a volume, and mounts it on twoMachines.
func startVolume(t rig.T) {
	r := rig.New(t)
	r.Start("glusterd", "--no-daemon")
	rig.Eventually(t, "glusterd", func() bool { return r.Exec(nil, "gluster", "pool", "list").Code == 0 })
	volume := func(verb string, args ...string) {
		r.Must("gluster", append([]string{"--mode=script", "volume", verb, volumeName}, args...)...)
	}
	var layout []string
	bricks := setting(t, "LBFS_GLUSTER_REPLICAS", 1)
	if bricks > 1 {
		layout = []string{"replica", strconv.Itoa(bricks)}
	}
	for range bricks {
		layout = append(layout, storageHost+":"+r.Mkdir("brick"))
	}
	volume("create", append(layout, "force")...)
	volume("set", volumeOptions...)
	volume("start")
	t.Cleanup(func() { volume("stop", "force") })
	for i := range twoMachines {
		twoMachines[i] = newMachine(t, r)
	}
}

// A machine is a mount of the volume, with a network namespace and a cable of its own.
type machine struct {
	dir     string
	rig     *rig.Rig
	network *rig.Process // holds the namespace
}

var machines atomic.Int32

func newMachine(t rig.T, r *rig.Rig) *machine {
	n := machines.Add(1)
	m := &machine{dir: r.Mkdir("gluster"), rig: r, network: r.Start("unshare", "-n", "sh", "-c", "echo ready; exec sleep infinity")}
	m.network.WaitLog("ready")
	r.Must("sh", "-euc", `
		ip link add cable$1 type veth peer name eth0 netns $2
		ip address add 10.9.$1.1/24 dev cable$1
		ip link set cable$1 up
		nsenter -t $2 -n sh -euc "ip address add 10.9.$1.2/24 dev eth0; ip link set eth0 up; ip route add default via 10.9.$1.1"`,
		"sh", fmt.Sprint(n), m.pid())
	client := r.Start("nsenter", "-t", m.pid(), "-n", "glusterfs", "--no-daemon", "--log-file", "-", "--log-level", "WARNING",
		"--fopen-keep-cache=off", "--volfile-server", storageHost, "--volfile-id", volumeName, m.dir)
	client.Await("the volume", func() bool { return rig.Mounted(m.dir) && r.Exec(nil, "touch", m.dir).Code == 0 })
	return m
}

func (m *machine) pid() string { return strconv.Itoa(m.network.PID()) }

// cutOff makes all that the machine sends vanish, with no error to tell of it, until mend is called.
func (m *machine) cutOff() (mend func()) {
	run := func(script string) { m.rig.Must("nsenter", "-t", m.pid(), "-n", "sh", "-euc", script) }
	run("tc qdisc add dev eth0 root pfifo limit 0")
	return sync.OnceFunc(func() { run("tc qdisc del dev eth0 root") })
}

func newRig(t *testing.T) *rig.Rig {
	begin(t)
	return rig.New(t)
}

// begin runs a test beside the others, or skips it.
func begin(t *testing.T) {
	if testing.Short() {
		t.Skip("starts GlusterFS")
	}
	rig.Need(t, needs...)
	t.Parallel()
}

//go:build linux

// Package vm boots Debian's kernel in QEMU, under software emulation, and runs
// commands and parts of the test binary in it.
//
// The guest has the host's /usr, read-only, for its programs, and lbfs in its
// PATH. Beyond that it reaches only what the test shares, forwards or plugs in.
//
// The kernel's package is downloaded once, into the user's cache folder.
// $LBFS_TEST_KERNEL names another than linux-image-amd64.
package vm

import (
	"fmt"
	"net"
	"net/rpc"
	"os"
	"path/filepath"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
	"github.com/lbfs9p/lbfs/tests/internal/vm/agent"
)

// HostIP is where the guest finds what [Guest.Forward] has forwarded.
const HostIP = agent.HostIP

const (
	firstPort   = 5640
	tcpPorts    = 24
	serialPorts = 2
	// commandLimit only turns a hang into a failure that names the command.
	commandLimit = 5 * time.Minute
)

// lean turns off what costs much under emulation, and has no bearing on 9P.
const lean = "mitigations=off init_on_alloc=0 hardened_usercopy=off randomize_kstack_offset=off cryptomgr.notests " +
	"nohz=off highres=off apparmor=0 cgroup_disable=memory psi=0 nokaslr norandmaps"

// A Guest is a running virtual machine. It is stopped with the test that booted it.
type Guest struct {
	dir     string
	qemu    *rig.Process
	agent   *rpc.Client
	ports   int
	serials int
}

// Need skips the test unless this machine and this run are fit for a guest.
func Need(t *testing.T) {
	t.Helper()
	if testing.Short() || rig.Race() {
		t.Skip("a virtual machine is too slow for -short and -race")
	}
	if runtime.GOARCH != "amd64" {
		rig.Skip(t, "needs amd64, as the guest runs the host's programs")
	}
	rig.Need(t, "qemu-system-x86_64", "apt-get", "dpkg-deb", "xz")
}

// Boot starts a guest. Shares are folders for QEMU's own virtio-9p server, by mount tag.
func Boot(t *testing.T, r *rig.Rig, shares map[string]string) *Guest {
	t.Helper()
	Need(t)
	kernel, err := cachedKernel()
	if err != nil {
		rig.Skip(t, "needs Debian's %s: %v", Package(), err)
	}
	g := &Guest{dir: r.Mkdir("vm")}
	self, err := os.Executable()
	check(t, err)
	const here = "github.com/lbfs9p/lbfs/tests/internal/vm/"
	_, err = output("", "go", "build", "-buildvcs=false", "-ldflags=-s", "-o", g.dir, here+"guestinit", here+"forward")
	check(t, err)
	check(t, writeInitrd(g.path("initrd"), kernel, g.path("guestinit"), map[string]string{"lbfs": r.StaticBinary(), testBinary: self}))
	l, err := net.Listen("unix", g.path("agent"))
	check(t, err)
	defer l.Close()
	g.qemu = r.Start("qemu-system-x86_64", g.arguments(kernel, shares)...)
	conns := make(chan net.Conn, 1)
	go func() {
		if conn, err := l.Accept(); err == nil {
			conns <- conn
		}
	}()
	g.qemu.Await("QEMU to start", func() bool { return len(conns) > 0 })
	// QEMU drops what is sent to a port that the guest has not opened.
	g.qemu.WaitLog(agent.Ready)
	g.agent = rpc.NewClient(<-conns)
	t.Cleanup(func() { g.agent.Close() })
	t.Logf("the guest runs Linux %s", g.Sh(t, "uname -r"))
	return g
}

func (g *Guest) path(name ...any) string { return filepath.Join(g.dir, fmt.Sprint(name...)) }

func (g *Guest) arguments(kernel string, shares map[string]string) []string {
	args := []string{
		"-accel", "tcg", "-m", "1024", "-nodefaults", "-display", "none", "-no-reboot", "-serial", "stdio",
		"-kernel", filepath.Join(kernel, "vmlinuz"), "-initrd", g.path("initrd"),
		"-append", "console=ttyS0 quiet panic=-1 no_timer_check " + lean,
		"-device", "virtio-serial-pci", // the first virtio device, so its ports are /dev/vport0p*
		"-chardev", "socket,id=agent,path=" + g.path("agent"), "-device", "virtserialport,chardev=agent",
	}
	for i := range serialPorts {
		args = append(args,
			"-chardev", fmt.Sprintf("socket,id=s%d,path=%s,reconnect=1", i, g.path("serial", i)),
			"-device", fmt.Sprintf("virtserialport,chardev=s%d", i))
	}
	network := "user,id=net,restrict=on,ipv6=off"
	for port := firstPort; port < firstPort+tcpPorts; port++ {
		network += fmt.Sprintf(",guestfwd=tcp:%s:%d-cmd:/bin/sh %s", HostIP, port, g.path("forward", port))
	}
	args = append(args, "-netdev", network, "-device", "virtio-net-pci,netdev=net,romfile=",
		"-virtfs", "local,path=/usr,mount_tag=usr,security_model=none,readonly=on,multidevs=remap")
	for tag, dir := range shares {
		args = append(args, "-virtfs", fmt.Sprintf("local,path=%s,mount_tag=%s,security_model=none", dir, tag))
	}
	return args
}

// Forward lets the guest reach a host:port on the host's loopback, and returns its port at [HostIP].
func (g *Guest) Forward(t *testing.T, addr string) int {
	t.Helper()
	if g.ports == tcpPorts {
		t.Fatalf("a guest has only %d forwarded ports", tcpPorts)
	}
	port := firstPort + g.ports
	g.ports++
	rig.WriteFile(t, g.path("forward", port), "exec "+g.path("forward")+" "+addr)
	return port
}

// Plug joins a virtio-serial port to a unix socket, and returns its device in
// the guest. QEMU connects within a second.
func (g *Guest) Plug(t *testing.T, socket string) string {
	t.Helper()
	if g.serials == serialPorts {
		t.Fatalf("a guest has only %d serial ports", serialPorts)
	}
	check(t, os.Symlink(socket, g.path("serial", g.serials)))
	g.serials++
	return fmt.Sprintf("/dev/vport0p%d", 1+g.serials)
}

// Sh runs a script as root, which must succeed, and returns its output without the last newline.
func (g *Guest) Sh(t *testing.T, format string, args ...any) string {
	t.Helper()
	script := fmt.Sprintf(format, args...)
	res := g.run(t, agent.Command{Args: []string{"/bin/sh", "-ec", script}})
	if res.Code != 0 {
		t.Fatalf("in the guest: %s\nexit status %d\n%s", script, res.Code, res.Output)
	}
	return strings.TrimSuffix(res.Output, "\n")
}

func (g *Guest) run(t *testing.T, c agent.Command) agent.Result {
	t.Helper()
	res := new(agent.Result)
	select {
	case call := <-g.agent.Go("Agent.Run", c, res, nil).Done:
		if call.Error != nil {
			t.Fatalf("in the guest: %q: %v", c.Args, call.Error)
		}
	case <-time.After(commandLimit):
		g.agent.Close() // so that the tests that follow fail at once
		t.Fatalf("in the guest: %q does not end", c.Args)
	}
	return *res
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

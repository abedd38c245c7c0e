//go:build linux

package kernel

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"sync"
	"testing"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
	"github.com/lbfs9p/lbfs/tests/internal/vm"
)

var cacheModes = []string{"default", "mmap", "loose"}

// TestKernel boots one guest for all its subtests, since that takes long.
func TestKernel(t *testing.T) {
	if args := vm.Args(); args != nil {
		guestSuites[args[0]](t, mounted{cache: args[1], dir: args[2], other: args[3]})
		return
	}
	vm.Need(t)
	r := rig.New(t)
	shared := newSharedMount(r)
	g := guest{vm.Boot(t, r, shared.shares()), unprivilegedUID()}

	for _, name := range routeNames {
		t.Run(name, func(t *testing.T) {
			r := unprivileged(t)
			dir := r.Mkdir("export")
			for i := range listed {
				rig.WriteFile(t, filepath.Join(dir, "big", listedName(i)), "")
			}
			r.Own(dir)
			to := newRoute(r, name, dir)
			port := g.Forward(t, to.addr)
			for _, cache := range cacheModes {
				t.Run(cache, func(t *testing.T) { liveOn(t, g, to, port, cache) })
			}
			t.Run("ServerLocks", func(t *testing.T) { lockAgainstServer(t, g, to, port) })
		})
	}
	t.Run("Race", func(t *testing.T) {
		mount, _ := g.mountTCP(t, g.Forward(t, unprivileged(t).Serve().Addr))
		g.suite(t, "race", mounted{dir: mount})
	})
	t.Run("Savings", func(t *testing.T) { saveThroughProxy(t, g) })
	t.Run("ReadOnly", func(t *testing.T) { refuseAllChanges(t, g) })
	t.Run("Setuid", func(t *testing.T) { clearSetuid(t, g) })
	t.Run("DefaultACL", func(t *testing.T) { keepToDefaultACL(t, g) })
	t.Run("Plan9", func(t *testing.T) { mountPlan9(t, g) })
	t.Run("TwoFileSystems", func(t *testing.T) { numberTwoFileSystems(t, g) })
	t.Run("Interrupt", func(t *testing.T) { interruptWaitingCall(t, g) })
	t.Run("UnixSocket", func(t *testing.T) { mountUnixSocket(t, g) })
	t.Run("Vsock", func(t *testing.T) { dialVsock(t, g) })
	t.Run("Serial", func(t *testing.T) { mountSerialPorts(t, g) })
	t.Run("Virtio", func(t *testing.T) { mountVirtio(t, g, shared) })
}

// A guest is the virtual machine, and the user who owns the exports.
type guest struct {
	*vm.Guest
	uid int
}

// mount mounts on a new folder in the guest until the test ends, or until unmount.
func (g guest) mount(t *testing.T, source, options string) (dir string, unmount func()) {
	t.Helper()
	dir = g.Sh(t, `d=$(mktemp -d -p /mnt); mount -t 9p -o %s %s $d; echo $d`, options, source)
	unmount = sync.OnceFunc(func() { g.Sh(t, "umount %s", dir) })
	t.Cleanup(unmount)
	return dir, unmount
}

func (g guest) mountTCP(t *testing.T, port int, options ...string) (dir string, unmount func()) {
	t.Helper()
	return g.mount(t, vm.HostIP, strings.Join(append([]string{fmt.Sprint("trans=tcp,port=", port)}, options...), ","))
}

// suite runs one of guestSuites.
func (g guest) suite(t *testing.T, name string, m mounted) {
	t.Helper()
	g.Test(t, g.uid, name, m.cache, m.dir, m.other)
}

// liveOn runs the suites that every route must pass in every cache mode.
func liveOn(t *testing.T, g guest, to route, port int, cache string) {
	var options []string
	if cache != "default" {
		options = []string{"cache=" + cache}
	}
	export := filepath.Join(to.dir, cache)
	check(t, os.Mkdir(export, 0o755))
	to.rig.Own(export)
	mount := func(t *testing.T, more ...string) (m mounted, unmount func()) {
		m = mounted{cache: cache}
		m.dir, unmount = g.mountTCP(t, port, append(more, options...)...)
		return m, unmount
	}

	t.Run("Posix", func(t *testing.T) {
		m, _ := mount(t, "aname="+cache)
		g.suite(t, "posix", m)
	})
	t.Run("Files", func(t *testing.T) {
		m, _ := mount(t, "aname="+cache)
		m.other, _ = g.mountTCP(t, port, "aname="+cache)
		g.suite(t, "files", m)
	})
	t.Run("Programs", func(t *testing.T) {
		m, unmount := mount(t, "aname="+cache)
		g.suite(t, "programs", m)
		unmount()
		for _, script := range leftOnServer {
			rig.Eventually(t, "the server to pass "+script, func() bool {
				return to.rig.Exec(nil, "sh", "-ec", `cd "$0"; `+script, export).Code == 0
			})
		}
	})
	t.Run("Listing", func(t *testing.T) {
		m, _ := mount(t, "aname=big", "msize=8192")
		defer churn(t, filepath.Join(to.dir, "big"))()
		g.suite(t, "listing", m)
	})
}

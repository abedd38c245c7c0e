//go:build linux

package kernel

import (
	"crypto/sha256"
	"fmt"
	"os"
	"path/filepath"
	"testing"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// trade copies a file on a mount of export, with a line in front.
func trade(t *testing.T, g guest, mount, export, name string) {
	t.Helper()
	data := rig.Random(1, 300<<10)
	rig.WriteFile(t, filepath.Join(export, name), data)
	got := g.Sh(t, `cd %s; until test "$(stat -c %%s %s)" = %d; do sleep 0.1; done 2>/dev/null
		{ echo line; cat %[2]s; } >%[2]s.copy; sha256sum <%[2]s`, mount, name, len(data))
	equal(t, "what the guest read", got, fmt.Sprintf("%x  -", sha256.Sum256(data)))
	holds(t, filepath.Join(export, name+".copy"), append([]byte("line\n"), data...))
}

// start runs lbfs in the guest until the test ends, and waits for it to listen.
func (g guest) start(t *testing.T, args string) {
	t.Helper()
	pid := g.Sh(t, `log=$(mktemp); lbfs %s >$log 2>&1 &
		until grep -q msg=listening $log; do kill -0 $! || { cat $log; exit 1; }; sleep 0.2; done; echo $!`, args)
	t.Cleanup(func() { g.Sh(t, "kill %s", pid) })
}

// The socket must be on the machine that mounts it, so the server runs in the guest.
func mountUnixSocket(t *testing.T, g guest) {
	g.Sh(t, "mkdir /tmp/work; echo served >/tmp/work/a")
	g.start(t, "serve --listen /run/work.sock /tmp/work")
	g.start(t, "proxy --listen /run/proxy.sock /run/work.sock")
	for _, socket := range []string{"/run/work.sock", "/run/proxy.sock"} {
		mount, _ := g.mount(t, socket, "trans=unix")
		equal(t, "read on "+socket, g.Sh(t, "cat %s/a", mount), "served")
		equal(t, "written on "+socket, g.Sh(t, "echo %s >%s/b; sync %[2]s/b; cat /tmp/work/b", socket, mount), socket)
	}
}

// Linux cannot mount a vsock address, so a proxy dials it.
func dialVsock(t *testing.T, g guest) {
	g.Sh(t, "mkdir /tmp/vsock; echo served >/tmp/vsock/a")
	g.start(t, "serve --listen 'vsock!local!5640' /tmp/vsock")
	equal(t, "lbfs read", g.Sh(t, "lbfs -a 'vsock!1!5640' read a"), "served")
	g.start(t, "proxy --listen /run/vsock.sock 'vsock!local!5640'")
	mount, _ := g.mount(t, "/run/vsock.sock", "trans=unix")
	equal(t, "copied on the mount", g.Sh(t, "cd %s; cp a b; sync b; cat /tmp/vsock/b", mount), "served")
}

func mountSerialPorts(t *testing.T, g guest) {
	r := unprivileged(t)
	sockets := r.Mkdir("sockets")
	server := r.Serve("--listen", filepath.Join(sockets, "direct"))
	r.Proxy(server.Addr, "--listen", filepath.Join(sockets, "proxy"))
	for _, name := range routeNames {
		t.Run(name, func(t *testing.T) {
			g.start(t, fmt.Sprintf("relay %s /run/9p-%s", g.Plug(t, filepath.Join(sockets, name)), name))
			for _, turn := range []string{"first", "second"} {
				mount, unmount := g.mount(t, "/run/9p-"+name, "trans=unix")
				trade(t, g, mount, server.Dir, name+turn)
				unmount()
			}
		})
	}
}

// A sharedMount is an lbfs mount for QEMU's own server, which needs it at boot.
type sharedMount struct{ export, mount string }

func newSharedMount(r *rig.Rig) sharedMount {
	if !rig.Have(rig.FUSE) {
		return sharedMount{}
	}
	server := r.Serve()
	return sharedMount{server.Dir, r.Mount(server.Addr).Dir}
}

func (s sharedMount) shares() map[string]string {
	if s.mount == "" {
		return nil
	}
	return map[string]string{"work": s.mount}
}

func mountVirtio(t *testing.T, g guest, s sharedMount) {
	if s.mount == "" {
		rig.Skip(t, "needs FUSE")
	}
	mount, _ := g.mount(t, "work", "trans=virtio")
	trade(t, g, mount, s.export, "a")
	g.uid = os.Getuid() // who has mounted it on the host
	g.suite(t, "programs", mounted{cache: "default", dir: mount})
}

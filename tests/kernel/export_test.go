//go:build linux

package kernel

import (
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// listed is how many entries stay in a folder while it is listed.
const listed = 10000

func listedName(i int) string { return fmt.Sprintf("stays-%05d", i) }

// churn makes and removes other entries of dir until stop.
func churn(t *testing.T, dir string) (stop func()) {
	done := make(chan struct{})
	var wg sync.WaitGroup
	wg.Go(func() {
		name := func(i int) string { return filepath.Join(dir, fmt.Sprint("goes-", i%1000)) }
		for i := 0; ; i++ {
			if err := os.WriteFile(name(i), nil, 0o644); err != nil {
				t.Error(err)
			}
			_ = os.Remove(name(i + 900)) // it is not there at first
			select {
			case <-done:
				return
			case <-time.After(2 * time.Millisecond):
			}
		}
	})
	return func() {
		close(done)
		wg.Wait()
	}
}

func saveThroughProxy(t *testing.T, g guest) {
	r := unprivileged(t)
	export := r.Mkdir("export")
	for i, cache := range cacheModes {
		rig.WriteFile(t, filepath.Join(export, cache), rig.Random(uint64(i), 4<<20))
	}
	link := rig.NewLink(t, r.ServeDir(export).Addr, rig.Shape{})
	port := g.Forward(t, r.Proxy(link.Addr).Addr)
	for _, cache := range cacheModes {
		t.Run(cache, func(t *testing.T) {
			mount, unmount := g.mountTCP(t, port, "cache="+strings.Replace(cache, "default", "none", 1))
			link.Reset()
			g.Sh(t, "cd %s; { echo a new first line; cat %s; } >%[2]s.copy", mount, cache)
			unmount()
			holds(t, filepath.Join(export, cache+".copy"), append([]byte("a new first line\n"), rig.ReadFile(t, filepath.Join(export, cache))...))
			up := link.Counts().Up
			t.Logf("%d bytes went upstream", up)
			if up >= 100_000 {
				t.Error("want under 100 KB")
			}
		})
	}
}

func refuseAllChanges(t *testing.T, g guest) {
	eachRoute(t, unprivileged, "printf kept >file; mkdir dir", func(t *testing.T, to route) {
		before := to.rig.Mkdir("before")
		to.rig.Must("cp", "-a", to.dir+"/.", before)
		mount, unmount := g.mountTCP(t, g.Forward(t, to.addr))
		g.suite(t, "read-only", mounted{dir: mount})
		unmount()
		rig.SameTree(t, before, to.dir)
	}, "--read-only")
}

// Each new tmpfs numbers its files from 1.
func numberTwoFileSystems(t *testing.T, g guest) {
	r := unprivileged(t)
	rig.Need(t, rig.Root)
	export := r.Mkdir("export")
	for _, name := range []string{"one", "two"} {
		dir := filepath.Join(export, name)
		check(t, os.Mkdir(dir, 0o755))
		check(t, unix.Mount("tmpfs", dir, "tmpfs", 0, "mode=755")) // the rig unmounts it
		for i := range 10 {
			rig.WriteFile(t, filepath.Join(dir, fmt.Sprint(i)), name)
		}
	}
	for _, name := range routeNames {
		mount, _ := g.mountTCP(t, g.Forward(t, newRoute(r, name, export).addr), "cache=loose")
		numbers := strings.Fields(g.Sh(t, `find %s -exec stat -c %%i {} +`, mount))
		equal(t, name+": distinct inode numbers", len(slices.Compact(slices.Sorted(slices.Values(numbers)))), 23)
		equal(t, name+": contents", g.Sh(t, "cat %s/one/3 %[1]s/two/3", mount), "onetwo")
	}
}

func lockAgainstServer(t *testing.T, g guest, to route, port int) {
	path := filepath.Join(to.dir, "locked")
	rig.WriteFile(t, path, "")
	to.rig.Own(path)
	f, err := os.OpenFile(path, os.O_RDWR, 0)
	check(t, err)
	defer f.Close()
	mount, _ := g.mountTCP(t, port)
	guestGets := func() bool {
		return g.Sh(t, "until test -e %s/locked; do sleep 0.1; done; flock -n %[1]s/locked echo got || test $? = 1", mount) == "got"
	}
	serverGets := func() bool { return unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB) == nil }

	equal(t, "the server's program gets a free lock", serverGets(), true)
	equal(t, "the guest gets it too", guestGets(), false)
	check(t, unix.Flock(int(f.Fd()), unix.LOCK_UN))

	pid := g.Sh(t, `held=$(mktemp); flock -F %s/locked sh -c "echo >$held; exec sleep 600" &
		until test -s $held; do sleep 0.1; done; echo $!`, mount)
	equal(t, "the server's program gets the guest's lock", serverGets(), false)
	g.Sh(t, "kill %s; while test -e /proc/%[1]s/fd/0; do sleep 0.1; done", pid)
	rig.Eventually(t, "the lock to go with its holder", serverGets)
}

// A signal makes Linux flush its request, and it waits for the answer to that.
func interruptWaitingCall(t *testing.T, g guest) {
	r := unprivileged(t)
	export := r.Mkdir("export")
	rig.WriteFile(t, filepath.Join(export, "far", "file"), "arrived")
	link := rig.NewLink(t, r.ServeDir(export).Addr, rig.Shape{})
	mount, _ := g.mountTCP(t, g.Forward(t, r.Proxy(link.Addr, "--timeout", "1h").Addr))
	link.Silence(true)
	equal(t, "how mkdir ended", g.Sh(t, "timeout 2 mkdir %s/far/new || echo $?", mount), "124")
	link.Silence(false)
	equal(t, "the mount afterwards", g.Sh(t, "cat %s/far/file", mount), "arrived")
}

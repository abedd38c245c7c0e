//go:build linux

package mount

import (
	"fmt"
	"os"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// countedLink is slow enough to tell one flight from the next.
var countedLink = rig.Shape{RTT: 20 * time.Millisecond}

const statAll = `find . -type f -printf '%p %s\n' | sort | cksum`

// awaitCallbacks returns once the client has heard of all changes on the server so far.
func (c *client) awaitCallbacks() {
	c.s.Run("-a", c.s.server.Addr, "mkdir", fmt.Sprint("mark", time.Now().UnixNano()))
}

// spend runs a script in the mount, checks what it prints against the export, and holds it to a budget.
// The round trips leave out the renewals of the lease.
func (c *client) spend(what, script string, roundTrips int, bytes int64) {
	t := c.s.t
	t.Helper()
	want := c.s.Must("sh", "-euc", `cd "$0"; `+script, c.s.server.Dir)
	c.link.SetShape(countedLink)
	defer c.link.SetShape(rig.Shape{})
	began := time.Now()
	c.link.Reset()
	if got := c.sh(script); got != want {
		t.Errorf("%s gives %q, want %q", what, got, want)
	}
	spent := c.link.Counts()
	t.Logf("%s: %d round trips, %d bytes", what, spent.RoundTrips, spent.Total())
	wantBytes(t, what, spent.Total(), bytes+idleBytes(began))
	if limit := roundTrips + 1 + int(time.Since(began)/time.Second); spent.RoundTrips > limit {
		t.Errorf("%s took %d round trips, want at most %d", what, spent.RoundTrips, limit)
	}
}

func TestCatchingUpOnManyFoldersTakesAFewRoundTrips(t *testing.T) {
	const folders, files = 300, 10
	s := newSite(t)
	name := func(folder, file int) string { return fmt.Sprintf("%d/%d/f%d", folder/20, folder, file) }
	for i := range folders * files {
		rig.WriteFile(t, s.at(name(i/files, i%files)), "old")
	}
	c := s.mount()
	c.sh(statAll)
	for round, change := range []func(folder int){
		func(folder int) { rig.WriteFile(t, s.at(name(folder, 0)), "changed") },
		func(folder int) { rig.WriteFile(t, s.at(name(folder, files)), "new") },
		func(folder int) { must(t, os.Remove(s.at(name(folder, 1)))) },
	} {
		for folder := range folders {
			change(folder)
		}
		c.awaitCallbacks()
		c.spend(fmt.Sprint("a walk after the changes of kind ", round), statAll, 12, folders*130)
	}
	c.Restart()
	c.spend("a walk after a remount", statAll, 12, folders*40)
}

func TestAPathAfterARemountTakesAFewRoundTrips(t *testing.T) {
	const path = "a/b/c/d/e/f/g/h/i/j/k/l/file"
	s := newSite(t)
	rig.WriteFile(t, s.at(path), "deep")
	c := s.mount()
	c.sh("cat " + path)
	c.Restart()
	c.spend("the path", "stat -c %s "+path, 2, 1000)
}

func TestCatchingUpOnALargeFolderCostsWhatHasChanged(t *testing.T) {
	const files, changes = 10_000, 300
	s := newSite(t)
	for i := range files {
		rig.WriteFile(t, s.at(fmt.Sprint("d/", i)), "")
	}
	c := s.mount()
	c.sh(statAll)
	for round, isMounted := range []bool{true, false} {
		if !isMounted {
			c.Stop()
		}
		for i := round * changes; i < (round+1)*changes; i += 3 {
			rig.WriteFile(t, s.at(fmt.Sprint("d/", i)), "changed")
			must(t, os.Remove(s.at(fmt.Sprint("d/", i+1))))
			rig.WriteFile(t, s.at(fmt.Sprint("d/new", i)), "")
		}
		if !isMounted {
			c.Restart()
		}
		c.awaitCallbacks()
		c.spend(fmt.Sprint("a walk, if mounted throughout is ", isMounted), statAll, 6, changes*50)
	}
}

// More files than are kept unpacked, or awake.
func TestASecondWalkOfManyFilesIsQuiet(t *testing.T) {
	if testing.Short() {
		t.Skip("makes 140,000 files")
	}
	const folders, files = 1400, 100
	s := newSite(t)
	for i := range folders * files {
		rig.WriteFile(t, s.at(fmt.Sprint("d/", i/files, "/", i%files)), "")
	}
	rig.WriteFile(t, s.at("early/held"), "held")
	rig.WriteFile(t, s.at("early/linked"), "linked")
	rig.WriteFile(t, s.at("early/read"), "old")
	c := s.mount()
	held := open(t, c.at("early/held"), unix.O_PATH)
	c.sh(`cat early/*`)
	c.sh(statAll)
	c.spend("the second walk", statAll, 0, 0)

	wantFile(t, fmt.Sprint("/proc/self/fd/", held.Fd()), "held")
	c.sh(statAll)
	rig.WriteFile(t, s.at("early/read"), "new")
	must(t, os.Link(s.at("early/linked"), s.at("link")))
	c.awaitCallbacks()
	wantFile(t, c.at("early/read"), "new")
	rig.Eventually(t, "the new link to show", func() bool { return c.sh(`stat -c %h early/linked`) == "2\n" })
}

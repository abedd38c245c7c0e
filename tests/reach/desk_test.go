//go:build linux

package reach

import (
	"encoding/json"
	"flag"
	"os"
	"strings"
	"testing"

	"github.com/lbfs9p/lbfs/cli9p/cache"
	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

func TestMain(m *testing.M) {
	// Most of these tests wait for timeouts, not for a processor.
	_ = flag.Set("test.parallel", "12") // the command line still wins
	os.Exit(m.Run())
}

// A desk is an ordinary user who can mount, and another user's folder "work"
// behind a link to an ssh server. That folder's file f holds "first".
type desk struct {
	*rig.Rig
	t      *testing.T
	root   *rig.Rig // in the same mount namespace
	server *rig.Rig
	sshd   *rig.SSHD
	link   *rig.Link
	config string // ssh's, which $LBFS_SSH names
	mnt    string // an empty folder, on which nothing stays mounted
}

func newDesk(t *testing.T) *desk { return newDeskWith(t, (*rig.Rig).SSHD) }

func newDeskWith(t *testing.T, start func(*rig.Rig) *rig.SSHD) *desk {
	t.Parallel()
	outside := rig.New(t)
	d := &desk{t: t, root: outside.Private(), server: outside.As(rig.Nobody - 1)}
	plant(t, d.server, "work/f", "first")
	d.sshd = start(d.server)
	d.link = rig.NewLink(t, d.sshd.Addr, rig.Shape{})
	user := d.root.As(rig.Nobody)
	d.config = d.sshd.Config(user, d.link.Addr)
	d.Rig = user.With("LBFS_SSH=ssh -F " + d.config)
	d.mnt = d.mountPoint()
	return d
}

// mountPoint makes a folder. A mount that is left on it is taken away, and its end awaited.
func (d *desk) mountPoint() string {
	dir := d.Mkdir("mnt")
	d.t.Cleanup(func() {
		if d.Sees(dir) {
			d.Try("umount", dir)
		}
		for tries := 0; tries < 5 && d.Sees(dir); tries++ { // after a failure
			d.root.Exec(nil, "umount", "-cl", dir)
		}
	})
	return dir
}

// configure puts lines before those of ssh's configuration, over which they win.
func (d *desk) configure(lines ...string) {
	rig.WriteFile(d.t, d.config, strings.Join(lines, "\n")+"\n"+string(rig.ReadFile(d.t, d.config)))
}

// mountDaemon mounts the server's folder in the background.
func (d *desk) mountDaemon(flags ...string) {
	d.t.Helper()
	d.Run(append(append([]string{"mount", "--daemon"}, flags...), "testhost:work", d.mnt)...)
}

// sh runs a script with the mount point as $1.
func (d *desk) sh(script string) string {
	d.t.Helper()
	return d.Must("sh", "-euc", script, "sh", d.mnt)
}

// wantSave checks that a save through the mount reaches the server.
func (d *desk) wantSave(text string) {
	d.t.Helper()
	d.sh(`printf %s '` + text + `' >"$1/f"`)
	wantText(d.t, d.server.Home+"/work/f", text)
}

func (d *desk) status() (s cache.Status) {
	d.t.Helper()
	if err := json.Unmarshal([]byte(d.Run("status", "--json", d.mnt)), &s); err != nil {
		d.t.Fatal(err)
	}
	return s
}

// awaitProblem waits until the mount's status has text as the reason for not being connected.
func (d *desk) awaitProblem(text string) {
	d.t.Helper()
	rig.Eventually(d.t, "the problem "+text, func() bool { return strings.Contains(d.status().Problem, text) })
}

func (d *desk) awaitConnected() {
	d.t.Helper()
	rig.Eventually(d.t, "the mount to connect", func() bool { return d.status().Connected })
}

func wantText(t *testing.T, file, want string) {
	t.Helper()
	if got := string(rig.ReadFile(t, file)); got != want {
		t.Errorf("%s holds %.60q, want %.60q", file, got, want)
	}
}

func wantWords(t *testing.T, text string, words ...string) {
	t.Helper()
	for _, word := range words {
		if !strings.Contains(text, word) {
			t.Errorf("%q lacks %q", text, word)
		}
	}
}

//go:build linux

package kernel

import (
	"bytes"
	"cmp"
	"os"
	"testing"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// A route is a way for a plain client to reach an export.
type route struct {
	addr string // where the client connects
	dir  string // the export
	rig  *rig.Rig
}

var routeNames = []string{"direct", "proxy"}

// newRoute serves dir, with a proxy in front of the server if name says so.
func newRoute(r *rig.Rig, name, dir string, serveFlags ...string) route {
	addr := r.ServeDir(dir, serveFlags...).Addr
	if name == "proxy" {
		addr = r.Proxy(addr).Addr
	}
	return route{addr, dir, r}
}

// eachRoute runs a test by each route, on an export that a script has filled.
func eachRoute(t *testing.T, user func(rig.T) *rig.Rig, script string, test func(*testing.T, route), serveFlags ...string) {
	for _, name := range routeNames {
		t.Run(name, func(t *testing.T) {
			r := user(t)
			dir := r.Mkdir("export")
			r.Must("sh", "-ec", `umask 022; cd "$0"; `+script, dir)
			test(t, newRoute(r, name, dir, serveFlags...))
		})
	}
}

// unprivileged returns a rig whose programs do not run as root.
func unprivileged(t rig.T) *rig.Rig { return rig.New(t).As(unprivilegedUID()) }

func unprivilegedUID() int { return cmp.Or(os.Getuid(), rig.Nobody) }

// holds waits until a file on the server has these contents, as Linux may
// clunk, and so a proxy save, after close has returned.
func holds[Data string | []byte](t *testing.T, path string, want Data) {
	t.Helper()
	rig.Eventually(t, path+" to have the right contents", func() bool {
		got, err := os.ReadFile(path)
		return err == nil && bytes.Equal(got, []byte(want))
	})
}

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func equal[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}

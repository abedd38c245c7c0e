//go:build linux

package kernel

import (
	"fmt"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hugelgupf/p9/p9"

	wire "github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

func modeOf(to route, name string) string {
	return strings.TrimSpace(to.rig.Must("stat", "-c", "%a", filepath.Join(to.dir, name)))
}

func TestOnlyRootCanWriteAFileAndLeaveItSetuid(t *testing.T) {
	rig.Need(t, rig.Root)
	eachRoute(t, rig.New, "echo old >f", func(t *testing.T, to route) {
		for uid, want := range map[p9.UID]string{0: "6777", 1234: "777", p9.NoUID: "777"} {
			c := dial(t, to.addr, 64<<10)
			c.do(&wire.Tattach{Fid: root, Afid: wire.NoFid, UID: uid})
			c.do(&wire.Twalk{Fid: root, NewFid: 1, Names: []string{"f"}})
			write := &wire.Twrite{Fid: 1, Data: []byte("new")}
			for _, change := range []wire.Message{
				&wire.Tlopen{Fid: 1, Flags: p9.WriteOnly | oTrunc}, write, write, &wire.Tsetattr{Fid: 1, Valid: p9.SetAttrMask{Size: true}},
			} {
				c.do(&wire.Tsetattr{Fid: 1, Valid: p9.SetAttrMask{Permissions: true}, Attr: p9.SetAttr{Permissions: 0o6777}})
				c.do(change)
				c.do(&wire.Tfsync{Fid: 1})
				equal(t, fmt.Sprintf("after %T by user %d", change, uid), modeOf(to, "f"), want)
			}
			c.do(&wire.Tclunk{Fid: 1})
		}
	}, "--allow-special")
}

// A server that is root writes as root, for whom Linux leaves the bits on.
func clearSetuid(t *testing.T, g guest) {
	rig.Need(t, rig.Root)
	const files = `chmod 755 .; for f in append truncate root; do echo old >$f; chmod 6777 $f; done`
	for _, cache := range []string{"none", "loose"} {
		t.Run(cache, func(t *testing.T) {
			eachRoute(t, rig.New, files, func(t *testing.T, to route) {
				mount, unmount := g.mountTCP(t, g.Forward(t, to.addr), "cache="+cache)
				asUser := fmt.Sprintf("setpriv --reuid %d --regid %[1]d --clear-groups", rig.Nobody)
				g.Sh(t, `cd %s; %s sh -ec 'echo new >>append; : >truncate'; echo new >>root`, mount, asUser)
				unmount()
				holds(t, filepath.Join(to.dir, "append"), "old\nnew\n")
				holds(t, filepath.Join(to.dir, "truncate"), "")
				holds(t, filepath.Join(to.dir, "root"), "old\nnew\n")
				equal(t, "after another user's write", modeOf(to, "append"), "777")
				equal(t, "after another user's truncation", modeOf(to, "truncate"), "777")
				equal(t, "after root's write", modeOf(to, "root"), "6777")
			}, "--allow-special")
		})
	}
}

func keepToDefaultACL(t *testing.T, g guest) {
	rig.Need(t, "setfacl")
	eachRoute(t, unprivileged, "setfacl -d -m u::rwx,g::rwx,o::- .", func(t *testing.T, to route) {
		mount, unmount := g.mountTCP(t, g.Forward(t, to.addr))
		g.Sh(t, "cd %s; umask 002; echo text >file; mkdir folder", mount)
		unmount()
		holds(t, filepath.Join(to.dir, "file"), "text\n")
		equal(t, "a file", modeOf(to, "file"), "660")
		equal(t, "a folder", modeOf(to, "folder"), "770")
	})
}

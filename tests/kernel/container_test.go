//go:build linux

package kernel

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

func TestAnotherUserInAnotherMountNamespace(t *testing.T) {
	rig.Need(t, rig.Root, rig.FUSE, "unshare", "setpriv")
	r := rig.New(t)
	server := r.Serve()
	r.Must("sh", "-ec", `cd "$0"; umask 022; echo public >public; echo private >private; chmod 600 private; mkdir -m 777 shared`, server.Dir)
	inside := r.Mkdir("container")
	contained := func(mount *rig.Mount, script string) rig.Result {
		return r.Exec(nil, "unshare", "--mount", "sh", "-ec",
			`mount --bind "$0" "$1"; umount "$0"; exec setpriv --reuid 12345 --regid 12345 --clear-groups sh -ec "$2" "$1"`, mount.Dir, inside, `cd "$0"; `+script)
	}
	denied := func(mount *rig.Mount, script string) {
		t.Helper()
		if res := contained(mount, script); res.Code == 0 || !strings.Contains(res.Stderr, "Permission denied") && !strings.Contains(res.Stderr, "can't cd") {
			t.Errorf("%s was not denied: %+v", script, res)
		}
	}

	denied(r.Mount(server.Addr), "cat public")

	mount := r.Mount(server.Addr, "--allow-other")
	equal(t, "the other user's work", contained(mount, "cat public; echo one >shared/new; echo two >>shared/new; cat shared/new"), rig.Result{Stdout: "public\none\ntwo\n"})
	equal(t, "on the server", string(rig.ReadFile(t, filepath.Join(server.Dir, "shared", "new"))), "one\ntwo\n")
	for _, script := range []string{"cat private", "echo >>public", "touch new", "rm -f public"} {
		denied(mount, script)
	}
	entries, err := os.ReadDir(inside)
	check(t, err)
	equal(t, "entries outside the namespace", len(entries), 0)
}

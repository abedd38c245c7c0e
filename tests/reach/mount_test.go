//go:build linux

package reach

import (
	"fmt"
	"testing"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// The README's commands, with an ordinary user on each end.
func TestAUserMountsAnotherUsersFolderOverSSH(t *testing.T) {
	t.Parallel()
	rig.Need(t, rig.Root, rig.FUSE, "unshare", "setpriv", "fusermount3")
	root := rig.New(t)
	server := root.As(rig.Nobody - 1)
	sshd := server.SSHD()
	client := sshd.Client(root.As(rig.Nobody), sshd.Addr)
	plant(t, server, "work/f", "theirs\n")
	const asUser = `
		cd; mkdir work
		lbfs mount --daemon --cache cache testhost:work work
		trap 'fusermount3 -uz work 2>/dev/null || true; flock cache true' EXIT
		cat work/f; echo mine >>work/f; stat -c %u work/f
		lbfs status work | grep -o '(connected)'
		fusermount3 -u work; ls work`
	// /dev/fuse may be root's alone, so the user gets one of its own, in a namespace without the other tests' mounts.
	got := root.With(client.Env...).Must("unshare", "-m", "sh", "-euc", `
		umount -a -l -t fuse.lbfs 2>/dev/null || true
		mount -t tmpfs dev "$1"; mknod -m 666 "$1/fuse" c 10 229; mount --bind "$1/fuse" /dev/fuse
		exec setpriv --reuid "$2" --regid "$2" --clear-groups sh -euc "$3"`,
		"sh", root.Mkdir("dev"), fmt.Sprint(client.UID), asUser)
	if want := fmt.Sprintf("theirs\n%d\n(connected)\n", client.UID); got != want {
		t.Errorf("got %q, want %q", got, want)
	}
	if got := string(rig.ReadFile(t, server.Home+"/work/f")); got != "theirs\nmine\n" {
		t.Errorf("the server has %q", got)
	}
}

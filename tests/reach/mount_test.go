//go:build linux

package reach

import (
	"fmt"
	"testing"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

func TestAUserMountsAnotherUsersFolderOverSSH(t *testing.T) {
	t.Parallel()
	root := rig.New(t).Private()
	server := root.As(rig.Nobody - 1)
	sshd := server.SSHD()
	client := sshd.Client(root.As(rig.Nobody), sshd.Addr)
	plant(t, server, "work/f", "theirs\n")
	got := client.Must("sh", "-euc", `
		mkdir work
		lbfs mount --daemon --cache cache testhost:work work
		trap 'fusermount3 -uz work 2>/dev/null || true; flock cache true' EXIT
		cat work/f; echo mine >>work/f; stat -c %u work/f
		lbfs status work | grep -o '(connected)'
		fusermount3 -u work; ls work`)
	if want := fmt.Sprintf("theirs\n%d\n(connected)\n", client.UID); got != want {
		t.Errorf("got %q, want %q", got, want)
	}
	if got := string(rig.ReadFile(t, server.Home+"/work/f")); got != "theirs\nmine\n" {
		t.Errorf("the server has %q", got)
	}
}

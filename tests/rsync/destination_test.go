//go:build linux

package rsync

import (
	"encoding/binary"
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// unprivileged returns a rig for which modes count.
func unprivileged(t *testing.T) *rig.Rig {
	r := rig.New(t)
	if os.Getuid() == 0 {
		return r.As(rig.Nobody)
	}
	return r
}

func TestADefaultACLTakesThePlaceOfTheUmask(t *testing.T) {
	t.Parallel()
	rig.Need(t, "rsync")
	r := rig.New(t)
	root := r.Mkdir("root")
	acl := binary.LittleEndian.AppendUint32(nil, 2)
	for _, entry := range [][2]byte{{0x01, 7}, {0x04, 7}, {0x20, 1}} { // the owner, the group and others
		acl = append(acl, entry[0], 0, entry[1], 0, 0xff, 0xff, 0xff, 0xff)
	}
	for _, route := range append(serverRoutes(r, root), localRoute(r, root)) {
		for _, line := range []string{"-r src/ team", "-r src/ team/new", "-r src/ .", "src/f team/g", "-r src/f src/sub team/new/"} {
			dir := route.name + strings.NewReplacer(" ", "", "/", "-").Replace(line)
			route.sh(dir, garden+"mkdir -p team/sub src/team/x; touch src/team/f; chmod -R 777 src")
			if err := unix.Setxattr(root+"/"+dir+"/team", "system.posix_acl_default", acl, 0); err != nil {
				rig.Skip(t, "needs access lists: %v", err)
			}
			route.agree(t, dir, parse(line), nil)
		}
	}
}

func TestDownloadIntoAFolderThatCannotBeRead(t *testing.T) {
	t.Parallel()
	r := unprivileged(t)
	pull := serverRoutes(r, r.Mkdir("root"))[1]
	pull.sh("d", garden+"mkfifo src/pipe; ln src/f src/sub/twin; echo older >dst/f; chmod 333 dst")
	got := pull.run("d", parse("-aH src/f src/link src/pipe src/sub dst/"))
	pull.sh("d", "chmod 755 dst; rmdir src/empty; touch src dst")
	if diffs := differences(t, pull.root+"/d/src", pull.root+"/d/dst"); got.Code != 0 || len(diffs) > 0 {
		t.Errorf("%+v\n%s", got, strings.Join(diffs, "\n"))
	}
}

func TestADiskThatFillsKeepsTheFilesThatFit(t *testing.T) {
	t.Parallel()
	r := rig.New(t).Private()
	root := r.Mkdir("root")
	for _, route := range append(serverRoutes(r, root), localRoute(r, root)) {
		route.sh(route.name, `mkdir src dst; mount -t tmpfs -o size=10m small dst; for f in a b c d; do head -c 4M /dev/urandom >src/$f; done`)
		got := route.run(route.name, parse("-ai src/ dst"))
		kept := strings.Fields(route.sh(route.name, `cd dst; for f in $(ls -A); do cmp $f ../src/$f; echo $f; done`))
		if got.Code != 11 || len(kept) != 2 || strings.Count(got.Stdout, "f+++") > len(kept) {
			t.Errorf("%s: %+v, and it left %q", route.name, got, kept)
		}
	}
}

func TestAChangeThatFailsIsNotListed(t *testing.T) {
	t.Parallel()
	rig.Need(t, "rsync")
	r := unprivileged(t)
	root := r.Mkdir("root")
	for _, route := range append(serverRoutes(r, root), localRoute(r, root)) {
		route.sh(route.name, garden+"echo secret >src/shut; chmod 0 src/shut")
		got := route.run(route.name, parse("-ai src/ dst"))
		route.sh(route.name, "rm -r dst; mkdir dst")
		want := route.runOracle(route.name, parse("-ai src/ dst"))
		files := func(out string) []string {
			return slices.DeleteFunc(items(out), func(line string) bool { return strings.HasSuffix(line, "./") })
		}
		if got.Code != 23 || !slices.Equal(files(want.Stdout), files(got.Stdout)) {
			t.Errorf("%s: rsync prints\n%s\nlbfs: %+v", route.name, want.Stdout, got)
		}
	}
}

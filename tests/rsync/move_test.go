//go:build linux

package rsync

import (
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// renamed is a garden in which the destination has src/sub under another name.
// spoil changes a byte of a file, and neither its size nor its time.
const renamed = garden + `
	spoil() { printf X | dd of=$1 bs=1 seek=$2 conv=notrunc status=none; }
	seq 100000 >src/sub/large; ln -s g src/sub/to; mkdir src/sub/none
	cp -a src/sub dst/was
`

// In each case, moves says whether dst/was may simply get its new name.
// The cases are pushed and pulled in turn.
var moveCases = []struct {
	name, script, options string
	moves                 bool
}{
	{"only renamed", "", "-a", true},
	{"without owners", "", "-rlt", true},
	{"with all that can be kept", "", "-aHXc", true},
	{"from another folder", "mkdir dst/empty; mv dst/was dst/empty/; ln -s empty/was dst/was", "-a", true},
	{"into a new folder", "mkdir src/new; mv src/sub src/new/", "-a", true},
	{"twice", "cp -a src/sub src/twin", "-a", true},
	{"beside a decoy", "cp -a dst/was dst/a; spoil dst/a/deep/h.o 1", "-a", true},
	{"other bytes", "spoil dst/was/deep/h.o 1", "-a", false},
	{"other bytes at the top", "spoil dst/was/g 1", "-a", false},
	{"other bytes at a large file's start", "spoil dst/was/large 0", "-a", false},
	{"other bytes at its end", "spoil dst/was/large 550000", "-a", false},
	{"other mode", "chmod 700 dst/was/deep", "-a", false},
	{"other owner", "chown 7 dst/was/deep/h.o", "-a", false},
	{"other group", "chgrp 7 dst/was/g", "-a", false},
	{"an owner that is not copied", "chown 7 dst/was/g src/sub/g", "-rlpt", false},
	{"other target", "ln -sf h dst/was/to", "-a", false},
	{"a link that is not copied", "", "-rpt", false},
	{"one more", "mkdir dst/was/none/more", "-a", false},
	{"one less", "rmdir dst/was/none", "-a", false},
	{"linked before", "ln dst/was/g kept", "-a", false},
	{"linked now", "ln src/sub/g src/same", "-aH", false},
	{"extended attribute before", "setfattr -n user.a dst/was/g", "-a", false},
	{"extended attribute now", "setfattr -n user.a src/sub/g", "-aX", false},
	{"protected", "", "-a --exclude=/was/deep/h.o", false},
	{"excluded", "", "-a --exclude=/sub/deep/h.o", false},
	{"setgid above", "chgrp 7 dst src; chmod g+s dst src", "-rlt", false},
	{"dry run", "", "-an", false},
}

func TestRenamedFolderIsMovedOnlyIfItIsATrueCopy(t *testing.T) {
	t.Parallel()
	rig.Need(t, "rsync", "setfattr", rig.Root)
	r := rig.New(t)
	routes := serverRoutes(r, r.Mkdir("root"))
	for i, k := range moveCases {
		route := routes[i%len(routes)]
		t.Run(route.name+"/"+k.name, func(t *testing.T) {
			dir := fmt.Sprint(route.name, i)
			route.sh(dir, renamed+k.script+"\ndate .")
			old, err := os.Open(route.root + "/" + dir + "/dst/was/large") // so that its inode is not used again
			check(t, err)
			defer old.Close()
			want, got := route.agree(t, dir, parse(k.options+" -i --delete src/ dst"), nil)
			if !slices.Equal(items(want.Stdout), items(got.Stdout)) && k.moves {
				t.Errorf("rsync says\n%s\nlbfs says\n%s", want.Stdout, got.Stdout)
			}
			now, err := os.Readlink(fmt.Sprint("/proc/self/fd/", old.Fd()))
			check(t, err)
			if moved := !strings.Contains(now, "/was/"); moved != k.moves {
				t.Errorf("the old file is now %s", now)
			}
		})
	}
}

func TestRenamedFolderIsCopiedIfNothingMayBeDeleted(t *testing.T) {
	t.Parallel()
	rig.Need(t, rig.Root)
	user := rig.New(t).As(rig.Nobody)
	for _, route := range serverRoutes(user, user.Mkdir("root")) {
		route.sh(route.name, renamed+"mkdir src/zz; date .; chmod 0 src/zz")
		got := route.run(route.name, parse("-a --delete src/ dst"))
		if got.Code != 23 {
			t.Errorf("%s: %+v", route.name, got)
		}
		top := route.root + "/" + route.name
		rig.SameTree(t, top+"/src/sub", top+"/dst/sub")
		rig.SameTree(t, top+"/src/sub", top+"/dst/was")
	}
}

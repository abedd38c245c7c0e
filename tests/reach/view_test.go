//go:build linux

package reach

import (
	"fmt"
	"testing"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

func TestOwnersAndModesAreShownAsTheOptionsSay(t *testing.T) {
	d := newDesk(t)
	plant(t, d.Rig, "users", fmt.Sprintf("# here:there\r\nroot:%d\r\n", d.server.UID))
	plant(t, d.Rig, "groups", fmt.Sprintf("only-there:x:1:\nroot:x:%d:\n", d.server.UID))
	for options, want := range map[string]string{
		"idmap=user":               fmt.Sprintf("%d %[1]d 644\n", d.UID),
		"idmap=none":               fmt.Sprintf("%d %[1]d 644\n", d.server.UID),
		"uid=1234,gid=0,umask=027": "1234 0 750\n",

		"idmap=file,uidfile=users,gidfile=groups,nomap=ignore": "0 0 644\n",
	} {
		d.mountDaemon("-o", options)
		// Giving a file the owner that it is shown to have is no change.
		got := d.sh(`cd "$1"; rm -f new; echo >new; chown --reference f new; stat -c '%u %g %a' f new`)
		if got != want+want {
			t.Errorf("with %s: got %q, want %q twice", options, got, want)
		}
		d.Run("umount", d.mnt)
		if got := d.server.Must("stat", "-c", "%u %g %a", "work/new"); got != fmt.Sprintf("%d %[1]d 644\n", d.server.UID) {
			t.Errorf("with %s the server has %q", options, got)
		}
	}
}

func TestFstabLineGivesAMountToAUser(t *testing.T) {
	d := newDesk(t)
	root := d.withHelper()
	options := fmt.Sprintf("allow_other,uid=%d,gid=%[1]d,umask=077,follow_symlinks,cache=%s,%s", d.UID, d.root.Mkdir("cache"), d.sshOptions())
	root.Must("mount", "-t", "fuse.lbfs", "-o", options, "tester@127.0.0.1:work", d.mnt)
	defer d.root.Run("umount", d.mnt)
	d.wantSave("second")
	wantWords(t, d.root.As(rig.Nobody-2).Exec(nil, "cat", d.mnt+"/f").Stderr, "Permission denied")
}

// mountLinks mounts, by its full path, a folder with links of each kind.
func (d *desk) mountLinks(option string) {
	d.server.Must("sh", "-euc", `
		echo secret >outside; echo beside >workshop
		cd work; mkdir -p a/b other; printf deep >a/b/g
		ln -s "$PWD/f" a/b/to-f
		ln -s "$PWD/a/b/g" a/to-g
		ln -s "$PWD" a/to-root
		ln -s ../a other/to-a
		ln -s to-a/to-g other/twice
		ln -s "$HOME/outside" out
		ln -s "${PWD}shop" beside
		ln -s ../outside up
		ln -s absent dangling
		ln -s loop loop`)
	d.Run("mount", "--daemon", "-o", option, "testhost:"+d.server.Home+"/work", d.mnt)
}

func TestAbsoluteLinksCanBeShownAsRelative(t *testing.T) {
	d := newDesk(t)
	d.mountLinks("transform_symlinks")
	got := d.sh(`cd "$1"; readlink a/b/to-f a/to-g a/to-root other/to-a out beside; mv a/b other; readlink a/to-g; cat other/b/to-f`)
	if want := fmt.Sprintf("../../f\nb/g\n..\n../a\n%s/outside\n%[1]s/workshop\nb/g\nfirst", d.server.Home); got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestLinksCanBeShownAsWhatTheyLeadTo(t *testing.T) {
	d := newDesk(t)
	d.mountLinks("follow_symlinks")
	for _, step := range []struct{ onServer, script, want string }{
		{"", `find . -maxdepth 1 -type l | sort | xargs`, "./beside ./dangling ./loop ./out ./up\n"},
		{"", `stat -c %F a/b/to-f a/to-root other/to-a other/twice; cat other/twice`, "regular file\ndirectory\ndirectory\nregular file\ndeep"},
		{"", `find other -maxdepth 1 -type d | sort | xargs`, "other other/to-a\n"},
		// A folder stays where it is for those who work in it, whatever is looked up meanwhile.
		{"", `cd a/b; ls -l "$1/other/to-a" "$1/other/to-a/b" >/dev/null; cd -P ../..; ls -d dangling`, "dangling\n"},
		{"", `cd other/to-a/b; ls -l "$1/a/b" >/dev/null; cd -P ../..; ls -d twice`, "twice\n"},
		{"", `mkdir other/to-a/made; printf new >other/to-a/made/h; printf second >a/b/to-f; cat a/made/h f`, "newsecond"},
		{"", `chmod 700 a; stat -c %a other/to-a; rm a/b/to-f; cat f`, "700\nsecond"},
		{"ln -sfn ../f other/to-a; printf here >absent", `until [ -f other/to-a -a ! -L dangling ]; do sleep 0.1; done; cat other/to-a dangling`, "secondhere"},
	} {
		d.server.Must("sh", "-euc", "cd work; "+step.onServer)
		if got := d.sh(`cd "$1"; ` + step.script); got != step.want {
			t.Errorf("%s: got %q, want %q", step.script, got, step.want)
		}
	}
}

//go:build linux

package rsync

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

func TestCopyOfAHomeSparesWhatServesIt(t *testing.T) {
	t.Parallel()
	r, _ := onHost(t)
	src, home := r.Mkdir("src"), rig.SSHHost+":"
	rig.WriteFile(t, src+"/.local/state/lbfs/foreign", "")
	for _, name := range []string{"bin/lbfs", "bin/other", "state/lbfs/kept", "state/other"} {
		rig.WriteFile(t, r.Home+"/.local/"+name, "")
	}
	files := func(dir string) string {
		return r.Must("sh", "-c", `cd "$0"; echo $(find . -name 'lbfs' -o -name other -o -name kept -o -name foreign | sort)`, dir)
	}
	for operand, want := range map[string]string{
		"":              "./.local/bin/lbfs ./.local/bin/other ./.local/state/other\n",
		".local/state":  "./state/other\n",
		".local/state/": "./other\n",
	} {
		backup := r.Mkdir("backup")
		r.Run("rsync", "-a", home+operand, backup)
		if got := files(backup); got != want {
			t.Errorf("from %q came %q; want %q", operand, got, want)
		}
	}
	empty := r.Mkdir("empty") + "/"
	for _, operands := range [][2]string{{src + "/", ""}, {empty, ".local/"}, {empty, ""}} {
		r.Run("rsync", "-a", "--delete-excluded", operands[0], home+operands[1])
		if got, want := files(r.Home), "./.local/bin/lbfs ./.local/state/lbfs ./.local/state/lbfs/kept\n"; got != want {
			t.Errorf("%q left %q; want %q", operands, got, want)
		}
	}
}

func TestOperandInAFolderThatCannotBeListed(t *testing.T) {
	t.Parallel()
	r := unprivileged(t)
	routes := sshRoutes(r, r.Mkdir("root"))
	push, pull := routes[0], routes[1]
	push.sh("d", "mkdir -p src shut/dir got; echo 1 >src/f; chmod 311 shut")
	defer push.sh("d", "chmod 755 shut")
	for _, k := range []struct {
		route
		line string
	}{{push, "-a src/ shut/dir"}, {push, "-a src/f shut/g"}, {pull, "-a shut/dir got"}, {pull, "-a shut/g got"}} {
		if got := k.run("d", parse(k.line)); got.Code != 0 {
			t.Errorf("%s %s: %+v", k.name, k.line, got)
		}
	}
	if got := push.sh("d", "cat got/dir/f got/g"); got != "1\n1\n" {
		t.Errorf("got %q", got)
	}
}

func TestDestinationIsALinkOutOfItsFolder(t *testing.T) {
	t.Parallel()
	r := rig.New(t)
	push := sshRoutes(r, r.Mkdir("root"))[0]
	outside := push.root + "/outside"
	rig.WriteFile(t, outside, "old")
	for _, line := range []string{
		"-a f etc/absolute", "-a f etc/up", "-a f etc/dangling", "-a f etc/folder", "-a real/ etc/up", "-a real/ etc/dangling",
	} {
		dir := strings.NewReplacer(" ", "", "/", "-").Replace("case" + line)
		push.sh(dir, "mkdir etc real; echo newer >f; echo old >real/conf; cd etc; ln -s ../real/conf up; ln -s ../real folder;"+
			"ln -s ../absent dangling; ln -s "+outside+" absolute")
		push.agree(t, dir, parse(line), nil)
	}
	if got := string(rig.ReadFile(t, outside)); got != "old" {
		t.Errorf("the link's target has %q", got)
	}
}

func TestSourceLinksOutOfTheServedFolderAreFollowed(t *testing.T) {
	t.Parallel()
	rig.Need(t, "rsync")
	r := rig.New(t)
	pull := sshRoutes(r, r.Mkdir("root"))[1]
	pull.sh("far", "mkdir -p dir/sub; echo far >dir/sub/f; seq 50000 >dir/large; ln -s $PWD/dir/sub/f dir/again; ln -s $PWD/loop loop")
	for i, line := range []string{"-aL live/ dst", "-aL live/up dst/", "-aR live/./far/sub/f dst", "-aLc live/ old", "-aL broken/ dst"} {
		dir := fmt.Sprint("case", i)
		pull.sh(dir, `mkdir live archive dst old broken; echo near >archive/f; echo here >live/f; echo was >old/up; far=${PWD%/*}/far
			ln -s ../archive/f live/up; ln -s $far/dir live/far; ln -s $PWD/live/f live/back; ln -s $far/none $far/loop broken; touch broken/f`)
		pull.agree(t, dir, parse(line), nil)
	}
	if got := pull.run("case0", parse("-a live/f*/sub/f found")); got.Code != 0 || pull.sh("case0", "cat found") != "far\n" {
		t.Errorf("a wildcard that matches a link: %+v", got)
	}
}

func TestLateDeletionByItsOtherNames(t *testing.T) {
	t.Parallel()
	r := rig.New(t)
	here := localRoute(r, r.Mkdir("root"))
	for _, option := range []string{"delete-after", "delete-delay"} {
		here.sh(option, "mkdir -p src dst/old; touch src/new dst/old/f dst/kept.o")
		here.agree(t, option, parse("-a --exclude=*.o --"+option+" src/ dst"), nil)
	}
}

// onHost returns a rig whose lbfs has a login on a host, and that host.
func onHost(t *testing.T) (*rig.Rig, *rig.SSHD) {
	r := rig.New(t)
	sshd := r.SSHD()
	return r.With("LBFS_SSH=" + sharedSSH(r, sshd, sshd.Addr)), sshd
}

func TestACopyLeavesNothingOpenOnTheHostAndNoStateForAFolderThatIsGone(t *testing.T) {
	t.Parallel()
	r, sshd := onHost(t)
	src, empty := r.Mkdir("src")+"/", r.Mkdir("empty")+"/"
	rig.WriteFile(t, src+"dump", strings.Repeat("data", 1<<10))
	for range 3 {
		day := r.Mkdir("day")
		for _, from := range []string{src, empty} {
			r.Run("rsync", "-a", "--delete", from, rig.SSHHost+":"+day+"/")
			for _, pid := range sshd.OnDemand() {
				fds, _ := filepath.Glob(fmt.Sprintf("/proc/%d/fd/*", pid))
				for _, fd := range fds {
					if file, _ := os.Readlink(fd); strings.HasPrefix(file, day) {
						t.Errorf("the server still holds %s", file)
					}
				}
			}
		}
		check(t, os.Remove(day))
	}
	r.Run("rsync", "-a", empty, rig.SSHHost+":"+r.Mkdir("last")+"/")
	rig.Eventually(t, "the servers to leave", func() bool { return len(sshd.OnDemand()) == 0 })
	if states, _ := filepath.Glob(r.Home + "/.local/state/lbfs/*"); len(states) != 1 {
		t.Errorf("the state folders are %q; want only the last", states)
	}
}

func TestAHostWithoutRoomForStateCanBeRead(t *testing.T) {
	t.Parallel()
	r, _ := onHost(t)
	there, scratch := r.Mkdir("there"), r.Mkdir("scratch")
	rig.WriteFile(t, there+"/d/log", "lines")
	homes := []string{"/dev/null/state", r.Mkdir("state")}
	remote := func(home string) *rig.Rig {
		return r.With(fmt.Sprintf("LBFS_REMOTE=env XDG_STATE_HOME=%s XDG_RUNTIME_DIR=%s %s", home, scratch, r.Bin))
	}
	// In the second, it is the server itself that fails.
	remote(homes[1]).Run("rsync", "-a", rig.SSHHost+":"+there+"/", r.Mkdir("first"))
	formats, _ := filepath.Glob(homes[1] + "/lbfs/*/format")
	rig.WriteFile(t, formats[0], "of the future")
	for i, cause := range []string{"not a directory", "of the future"} {
		client, here := remote(homes[i]), r.Mkdir("here")
		client.Run("rsync", "-a", rig.SSHHost+":"+there+"/", here)
		rig.SameTree(t, there, here)
		rig.WriteFile(t, here+"/new", "")
		if got := client.Try("rsync", "-a", here+"/", rig.SSHHost+":"+there+"/"); got.Code != 11 || !strings.Contains(got.Stderr, cause) {
			t.Errorf("an upload: %+v", got)
		}
		if got := client.Try("proxy", rig.SSHHost+":"+there, "--listen", "unix!"+scratch+"-socket"); got.Code == 0 || !strings.Contains(got.Stderr, cause) {
			t.Errorf("a cache: %+v", got)
		}
	}
	if left, _ := os.ReadDir(scratch); len(left) > 0 {
		t.Errorf("%v is left", left)
	}
}

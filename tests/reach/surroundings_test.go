//go:build linux

package reach

import (
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

func TestDaemonKeepsNothingOfItsCallers(t *testing.T) {
	d := newDesk(t)
	stick := d.Mkdir("stick")
	d.root.Must("mount", "-t", "tmpfs", "-o", "mode=777", "stick", stick)
	// The pipe ends only when the daemon has let go of it.
	d.With("STICK="+stick).Must("sh", "-euc", `
		cd "$STICK"
		exec 7>held
		flock 7
		TMPDIR=$STICK PATH=.:$STICK:$PATH lbfs mount --daemon testhost:work "$0" 8>&1 | cat`, d.mnt)
	d.root.Must("umount", stick)
	d.link.Cut()
	d.wantSave("second")
}

func TestRelativePathsStillHoldAtAReconnect(t *testing.T) {
	for name, command := range map[string]string{
		"flags":      `lbfs mount --daemon --cache cache -F keyless -o IdentityFile=id`,
		"variable":   `LBFS_SSH='ssh -Fkeyless -i id' lbfs mount --daemon`,
		"option":     `LBFS_SSH='ssh -F keyless -o "IdentityFile id"' lbfs mount --daemon`,
		"program":    `LBFS_SSH=./wrapper lbfs mount --daemon`,
		"sh program": `LBFS_SSH='sh wrapper' lbfs mount --daemon`,
	} {
		t.Run(name, func(t *testing.T) {
			d := newDesk(t)
			d.With("CONFIG="+d.config).Must("sh", "-euc", `
				cd "${CONFIG%/*}"
				grep -v IdentityFile config >keyless
				printf '#!/bin/sh\nexec ssh -F %s "$@"\n' "$CONFIG" >wrapper
				chmod +x wrapper
				`+command+` testhost:work "../${0##*/}"`, d.mnt)
			d.link.Cut()
			d.wantSave("second")
			if dir := d.status().Dir; !filepath.IsAbs(dir) {
				t.Errorf("the cache is said to be in %s", dir)
			}
			d.Run("conflicts", d.mnt)
		})
	}
}

func TestRelativeSocketStillHoldsAtAReconnect(t *testing.T) {
	d := newDesk(t)
	server := d.Serve("--listen", d.Home+"/socket")
	d.Run("mount", "--daemon", "./socket", d.mnt)
	server.Restart()
	d.sh(`echo saved >"$1/f"; cd /; lbfs conflicts "$1"`)
	wantText(t, server.Dir+"/f", "saved\n")
}

func TestMountThatWouldHideWhatItNeedsIsRefused(t *testing.T) {
	d := newDesk(t)
	keys := filepath.Dir(d.config)
	d.Must("cp", d.config, "config")
	d.Must("ln", "-s", d.mnt, "link")
	d.Serve("--listen", d.mnt+"/socket")
	for want, args := range map[string][]string{
		"cache folder":    {"testhost:work", d.Home},
		"(--cache)":       {"--cache", "link/cache", "testhost:work", d.mnt},
		keys + "/config":  {"testhost:work", keys},
		keys + "/id":      {"-o", "ssh_command=ssh -F config", "testhost:work", keys},
		d.mnt + "/socket": {d.mnt + "/socket", d.mnt},
	} {
		wantError(t, d.Try(append([]string{"mount", "--daemon"}, args...)...), exitUsage, "would hide", want)
	}
	if left := d.Must("ls", "-A", d.mnt); left != "socket\n" {
		t.Errorf("the mount point now has %q", left)
	}
}

func TestMountThatIsInThePathReconnects(t *testing.T) {
	d := newDesk(t)
	plant(t, d.server, "work/bin/tool", "")
	d.configure("Host testhost", "ProxyCommand ssh -F "+d.config+" -W %h:%p gate")
	d.With("PATH="+d.mnt+"/bin:"+filepath.Dir(d.Bin)+":/usr/bin:/bin").Run("mount", "--daemon", "testhost:work", d.mnt)
	d.link.Cut()
	d.wantSave("second")
}

func TestClosingTheTerminalUnmountsAndLetsASaveFinish(t *testing.T) {
	d := newDesk(t)
	term := d.OnTerminal(d.Bin, "mount", "testhost:work", d.mnt)
	term.Expect("", "msg=mounted")
	data := string(rig.Random(1, 1<<20))
	plant(t, d.Rig, "large", data)
	d.link.SetShape(rig.Shape{Up: 4e6})
	d.Start("cp", "large", d.mnt)
	rig.Eventually(t, "the upload to start", func() bool { return d.link.Counts().Up > 100_000 })
	term.HangUp()
	rig.Eventually(t, "the mount to go", func() bool { return !d.Sees(d.mnt) })
	_ = syscall.Kill(-term.PID(), syscall.SIGHUP) // as a shell passes it on to its jobs
	if code := term.Wait(); code != 0 {
		t.Errorf("exit code %d", code)
	}
	wantText(t, d.server.Home+"/work/large", data)
	if n := d.link.Counts().Conns; n != 1 {
		t.Errorf("ssh connected %d times", n)
	}
}

func TestMountUnderNohupIgnoresSIGHUP(t *testing.T) {
	d := newDesk(t)
	mount := d.Start("nohup", d.Bin, "mount", "testhost:work", d.mnt)
	mount.WaitLog("msg=mounted")
	mount.Signal(syscall.SIGHUP)
	d.wantSave("second")
	d.wantSave("third")
	mount.Stop()
}

func TestUnitRestartsAfterACrashAndNotAfterAMistake(t *testing.T) {
	_, user := ends(t)
	unit := rig.ReadFile(t, "../../cmd/lbfs/packaging/lbfs@.service")
	final := strings.Fields(string(regexp.MustCompile(`(?m)^RestartPreventExitStatus=(.*)`).FindSubmatch(unit)[1]))
	if code := user.Try("serve", "--no-such-flag", ".").Code; !slices.Contains(final, strconv.Itoa(code)) {
		t.Errorf("a wrong flag exits with %d, which is not among %q", code, final)
	}
	for _, signal := range []string{"QUIT", "ABRT", "SEGV"} {
		// Its output is kept from the rig, which would report the crash.
		got := user.Must("sh", "-c", `
			ulimit -c 0
			lbfs serve --listen ./socket "$1" 2>log &
			until grep -qs msg=serving log; do sleep 0.05; done
			kill -$0 $!
			wait $!
			echo $?; rm log`, signal, user.Mkdir("export"))
		if code := strings.TrimSpace(got); code == "0" || slices.Contains(final, code) {
			t.Errorf("after SIG%s it exits with %s, and is not restarted", signal, code)
		}
	}
}

func TestSecondMountOnOnePointIsRefused(t *testing.T) {
	d := newDesk(t)
	var racers []*rig.Process
	for range 3 {
		racers = append(racers, d.Start(d.Bin, "mount", "--daemon", "--cache", d.Mkdir("cache"), "testhost:work", d.mnt))
	}
	var codes []int
	for _, racer := range racers {
		codes = append(codes, racer.Wait())
	}
	slices.Sort(codes)
	if !slices.Equal(codes, []int{0, exitBusy, exitBusy}) {
		t.Errorf("three at once exit with %v", codes)
	}
	d.Must("ln", "-s", d.mnt, "link")
	for _, spelling := range []string{d.mnt, d.mnt + "/.", "link", "link/"} {
		wantError(t, d.Try("mount", "testhost:work", spelling), exitBusy, "already mounted", "lbfs umount")
	}
	wantError(t, d.root.Try("mount", "./socket", d.mnt), exitBusy, "already mounted")
	d.Run("umount", "link")
	if d.Sees(d.mnt) {
		t.Error("there was more than one mount")
	}
}

func TestPathMeansTheFolderThatHasItNow(t *testing.T) {
	for name, replace := range map[string]string{
		"moved":        "mv site site.old; mkdir site",
		"removed":      "cp -r site site.old; rm -r site; mkdir site",
		"parent moved": "mv ../www ../old; mkdir -p ../www/site; ln -s ../old/site ../www/site.old",
		"linked":       "mv site site.old; mkdir v2; ln -s v2 site",
	} {
		for _, byHand := range []bool{false, true} {
			t.Run(name+map[bool]string{true: " under lbfs serve"}[byHand], func(t *testing.T) {
				client, server, sshd := sshEnds(t, "sh")
				plant(t, server, "www/site/old", "")
				if byHand {
					server.Start(server.Bin, "serve", "www/site").WaitLog("msg=serving")
				}
				client.Run("-a", "testhost:www/site", "ls")
				server.Must("sh", "-euc", "cd www; "+replace)
				if res := write(client, "testhost:www/site", "new", "text"); res.Code != 0 {
					t.Fatal(res.Stderr)
				}
				wantText(t, server.Home+"/www/site/new", "text")
				if _, err := os.Stat(server.Home + "/www/site.old/new"); err == nil {
					t.Errorf("the old folder got the file; servers on demand: %v", sshd.OnDemand())
				}
			})
		}
	}
}

func TestMountOfAReplacedFolderStopsAndSaysSo(t *testing.T) {
	d := newDesk(t)
	d.mountDaemon("--timeout=2s")
	d.server.Must("sh", "-euc", "mv work work.old; mkdir work")
	d.awaitProblem("mount again to use the new one")
	if res := d.Exec(nil, "touch", d.mnt+"/new"); res.Code == 0 {
		t.Error("a file was made")
	}
	d.Run("umount", d.mnt)
	d.mountDaemon()
	d.wantSave("second")
	wantText(t, d.server.Home+"/work.old/f", "first")
}

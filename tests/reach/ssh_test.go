//go:build linux

package reach

import (
	"fmt"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

func sshEnds(t *testing.T, shell string) (client, server *rig.Rig, sshd *rig.SSHD) {
	client, server = ends(t)
	sshd = server.SSHDWithShell(shell)
	return sshd.Client(client, sshd.Addr), server, sshd
}

func TestSSHNeedsNothingButTheBinary(t *testing.T) {
	client, server, _ := sshEnds(t, "sh")
	plant(t, server, "work/old", "")
	data := string(rig.Random(1, 3<<20))
	if res := write(client, "tester@testhost:"+server.Home+"/work", "new", data); res.Code != 0 {
		t.Fatal(res.Stderr)
	}
	client.Run("-a", "testhost:work", "get", "new", "copy")
	for _, file := range []string{server.Home + "/work/new", client.Home + "/copy"} {
		if string(rig.ReadFile(t, file)) != data {
			t.Errorf("%s differs", file)
		}
	}
}

func TestOddPathsStayTextInEveryLoginShell(t *testing.T) {
	const odd = "-rf a'b\"c $(touch x) `touch x`;!* \\\n\xff"
	for _, shell := range []string{"sh", "bash", "tcsh", "rc"} {
		t.Run(shell, func(t *testing.T) {
			client, server, _ := sshEnds(t, shell)
			plant(t, server, odd+"/f", shell)
			wantRead(t, client, "testhost:"+odd, "f", shell)
			if _, err := os.Stat(server.Home + "/x"); err == nil {
				t.Error("the path was run")
			}
		})
	}
}

func TestHostWithALeadingDashIsNoOption(t *testing.T) {
	client, _, _ := sshEnds(t, "sh")
	res := client.Try("--addr=-oProxyCommand=touch x:/", "--timeout=20", "ls")
	if _, err := os.Stat(client.Home + "/x"); err == nil || res.Code != exitUnreachable {
		t.Errorf("exit %d, %s; the file: %v", res.Code, res.Stderr, err)
	}
}

func TestHomeCanBeServedThoughTheStateIsInIt(t *testing.T) {
	client, server, _ := sshEnds(t, "sh")
	plant(t, server, "f", "home")
	wantRead(t, client, "testhost:", "f", "home")
	wantRead(t, client, "testhost:~", "f", "home")
}

func TestSessionsThatRaceShareOneServerWhichLeavesWhenIdle(t *testing.T) {
	client, server, sshd := sshEnds(t, "sh")
	plant(t, server, "work/f", "shared")
	if err := os.Symlink("work", server.Home+"/link"); err != nil {
		t.Fatal(err)
	}
	var readers []*rig.Process
	for _, dir := range []string{"work", "~/work/", "link", "./work/../work", server.Home + "/work", "work"} {
		readers = append(readers, client.Start(client.Bin, "-a", "testhost:"+dir, "read", "f"))
	}
	for _, reader := range readers {
		if reader.Wait() != 0 || reader.Log() != "shared" {
			t.Errorf("a reader got %q", reader.Log())
		}
	}
	logs, _ := filepath.Glob(server.Home + "/.local/state/lbfs/*/serve.log")
	if len(logs) != 1 {
		t.Fatalf("want one state folder; the logs are %q", logs)
	}
	if testing.Short() {
		return
	}
	rig.Eventually(t, "the server to leave", func() bool { return len(sshd.OnDemand()) == 0 })
	if log := string(rig.ReadFile(t, logs[0])); !strings.Contains(log, "nobody is connected") {
		t.Errorf("it left for another reason:\n%s", log)
	}
	wantRead(t, client, "testhost:work", "f", "shared")
}

func TestSSHJoinsAServerStartedByHand(t *testing.T) {
	client, server, sshd := sshEnds(t, "sh")
	plant(t, server, "work/f", "by hand")
	server.Start(server.Bin, "serve", "--read-only", "work").WaitLog("msg=serving")
	wantRead(t, client, "testhost:work", "f", "by hand")
	if res := write(client, "testhost:work", "f", "changed"); res.Code == 0 || len(sshd.OnDemand()) > 0 {
		t.Errorf("put: exit %d; servers on demand: %v", res.Code, sshd.OnDemand())
	}
}

func TestSSHFaultsSayWhatToDo(t *testing.T) {
	client, server, _ := sshEnds(t, "bash")
	plant(t, server, "work/f", "text")
	ls := func(client *rig.Rig, dir string) rig.Result { return client.Try("-a", "testhost:"+dir, "ls") }

	wantError(t, ls(client, "nowhere"), exitUnreachable, "nowhere", "no such file")
	wantError(t, ls(client.With("LBFS_REMOTE=/no/such/lbfs"), "work"), exitUnreachable, "install it", "$LBFS_REMOTE")

	plant(t, server, "newer", "echo lbfs protocol 999; cat >/dev/null")
	wantError(t, ls(client.With("LBFS_REMOTE=sh newer"), "work"), exitUnreachable, "999", "same release")

	plant(t, server, ".bashrc", "echo Welcome back")
	res := client.Try("-a", "testhost:work", "read", "f")
	wantError(t, res, 0, "login script", "Welcome back", "interactive")
	if res.Stdout != "text" {
		t.Errorf("behind a login script that prints, read %q", res.Stdout)
	}
}

func TestBinaryInTheUsersOwnBinIsFound(t *testing.T) {
	client, server, _ := sshEnds(t, "bash")
	plant(t, server, "work/f", "found")
	plant(t, server, "path/.keep", "")
	plant(t, server, ".local/bin/.keep", "")
	plant(t, server, ".bashrc", "PATH=$HOME/path")
	server.Must("ln", "-s", "/bin/sh", "path/sh")
	wantError(t, client.Try("-a", "testhost:work", "ls"), exitUnreachable, "not found", "install it")
	server.Must("ln", "-s", server.Bin, ".local/bin/lbfs")
	wantRead(t, client, "testhost:work", "f", "found")
}

func TestMountReconnectsThroughSSH(t *testing.T) {
	t.Parallel()
	client := rig.New(t)
	server := client.As(client.UID)
	if rig.Have(rig.Root) {
		server = client.As(rig.Nobody)
	}
	sshd := server.SSHD()
	link := rig.NewLink(t, sshd.Addr, rig.Shape{})
	plant(t, server, "work/f", "")
	mount := sshd.Client(client, link.Addr).Mount("testhost:work")
	for i, fault := range []func(){
		func() {},
		link.Cut,
		func() {
			for _, pid := range sshd.OnDemand() {
				_ = syscall.Kill(pid, syscall.SIGKILL)
			}
		},
	} {
		fault()
		want := fmt.Sprint("after fault ", i)
		rig.WriteFile(t, mount.Dir+"/f", want)
		if got := rig.ReadFile(t, server.Home+"/work/f"); string(got) != want {
			t.Errorf("the server has %q, want %q", got, want)
		}
	}
	mount.Stop()
}

func TestProxyReachesItsUpstreamBySSH(t *testing.T) {
	client, server, _ := sshEnds(t, "sh")
	plant(t, server, "work/f", "upstream")
	wantRead(t, client, client.Proxy("testhost:work").Addr, "f", "upstream")
}

func TestSSHAsksOnTheTerminalAndSurvivesCtrlC(t *testing.T) {
	rig.Need(t, "tmux")
	client, server := ends(t)
	sshd := server.SSHD()
	sshd.SetPassphrase("open sesame")
	link := rig.NewLink(t, sshd.Addr, rig.Shape{})
	client = sshd.Client(client, link.Addr).With("SHELL=/bin/sh")
	plant(t, server, "work/f", "first answer\n")
	plant(t, server, "work/g", "second answer\n")

	tmux := func(args ...string) string {
		return client.Must("tmux", append([]string{"-S", client.Home + "/tmux", "-f", "/dev/null"}, args...)...)
	}
	await := func(text string) {
		t.Helper()
		rig.Eventually(t, text, func() bool { return strings.Contains(tmux("capture-pane", "-p", "-J"), text) })
	}
	tmux("new-session", "-d", client.Bin, "-a", "testhost:work", "shell")
	defer tmux("kill-server")
	await("Enter passphrase")
	tmux("send-keys", "open sesame", "Enter")
	rig.Eventually(t, "a server", func() bool { return len(sshd.OnDemand()) > 0 })
	tmux("send-keys", "read f", "Enter")
	await("first answer")

	// What the terminal does on Ctrl-C while a command runs.
	var group int
	if _, err := fmt.Sscan(tmux("display-message", "-p", "#{pane_pid}"), &group); err != nil || group <= 1 {
		t.Fatalf("the pane's process: %d, %v", group, err)
	}
	if err := syscall.Kill(-group, syscall.SIGINT); err != nil {
		t.Fatal(err)
	}
	rig.Eventually(t, "the second answer", func() bool { // the signal may cancel one attempt
		tmux("send-keys", "read g", "Enter")
		return strings.Contains(tmux("capture-pane", "-p", "-J"), "second answer")
	})
	if n := link.Counts().Conns; n != 1 {
		t.Errorf("ssh connected %d times", n)
	}
}

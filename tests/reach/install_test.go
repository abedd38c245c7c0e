//go:build linux

package reach

import (
	"bytes"
	"os"
	"strings"
	"testing"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// bareHost returns ends whose server has no lbfs in its PATH, which starts with ~/path.
func bareHost(t *testing.T) (client, server *rig.Rig, sshd *rig.SSHD) {
	client, server, sshd = sshEnds(t, "bash")
	plant(t, server, ".bashrc", "PATH=$HOME/path:/usr/bin:/bin")
	if res := server.Exec(nil, "sh", "-c", "PATH=/usr/bin:/bin; command -v lbfs"); res.Code == 0 {
		t.Skipf("lbfs is installed as %s", res.Stdout)
	}
	plant(t, server, "work/f", "served")
	return client, server, sshd
}

func TestInstallIsAllThatAHostNeeds(t *testing.T) {
	client, server, _ := bareHost(t)
	wantError(t, client.Try("-a", "tester@testhost:work", "ls"), exitUnreachable, "`lbfs install tester@testhost`")
	wantWords(t, client.Run("install", "tester@testhost"), server.Home+"/.local/bin/lbfs", strings.TrimSpace(client.Run("version")))
	wantRead(t, client, "testhost:work", "f", "served")

	// Over the copy that is now running.
	client.Run("install", "testhost:work", client.Bin)
	if left := server.Must("ls", "-A", ".local/bin"); left != "lbfs\n" {
		t.Errorf("the folder has %q", left)
	}
	if !bytes.Equal(rig.ReadFile(t, server.Home+"/.local/bin/lbfs"), rig.ReadFile(t, client.Bin)) {
		t.Error("the copy differs")
	}
}

func TestInstallWorksInEveryLoginShellAndSaysWhatHidesIt(t *testing.T) {
	for _, shell := range []string{"tcsh", "rc"} {
		t.Run(shell, func(t *testing.T) {
			client, server, _ := sshEnds(t, shell)
			wantError(t, client.Try("install", "testhost"), 0, server.Bin+" comes first", "LBFS_REMOTE")
			server.Must(server.Home+"/.local/bin/lbfs", "version")
		})
	}
}

func TestInstallThatFailsLeavesTheOldCopy(t *testing.T) {
	client, server, _ := bareHost(t)
	plant(t, server, ".local/bin/lbfs", "old")
	for _, c := range []struct{ program, script, want string }{
		{"uname", "echo Linux s390x", "lbfs install testhost lbfs-linux-s390x"},
		{"uname", "echo FreeBSD amd64", "only on Linux"},
		{"gzip", "/usr/bin/gzip -dc | head -c 1000", "incomplete"},
		{"gzip", "/usr/bin/gzip -dc | tr a b", "damaged"},
		{"gzip", "exit 1", "cannot write"},
		{"chmod", "true", "does not run"},
	} {
		plant(t, server, "path/"+c.program, "#!/bin/sh\n"+c.script)
		server.Must("chmod", "+x", "path/"+c.program)
		res := client.Try("install", "testhost")
		if res.Code != exitFailed {
			t.Errorf("%s: %+v", c.script, res)
		}
		wantWords(t, res.Stderr, c.want)
		if left := server.Must("sh", "-c", "cd .local/bin; ls -A; cat lbfs"); left != "lbfs\nold" {
			t.Errorf("%s: the folder has %.50q", c.script, left)
		}
		if err := os.Remove(server.Home + "/path/" + c.program); err != nil {
			t.Fatal(err)
		}
	}
	wantError(t, client.Try("install", "testhost", "/bin/sh"), exitFailed, "not a build of lbfs")
	wantError(t, client.Try("install", "testhost:2222"), exitUsage, "-p")
}

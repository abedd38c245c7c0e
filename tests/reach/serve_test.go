//go:build linux

package reach

import (
	"io"
	"net/http"
	"os"
	"strings"
	"testing"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

func TestDefaultSocketIsItsOwnersAlone(t *testing.T) {
	stranger, owner := ends(t)
	plant(t, owner, "export/f", "hello")
	wantError(t, owner.Try("ls"), exitUnreachable, "lbfs serve")

	run := owner.Mkdir("run")
	owner = owner.With("XDG_RUNTIME_DIR=" + run)
	server := owner.Start(owner.Bin, "serve", "export")
	server.WaitLog("msg=listening")
	if got := owner.Run("read", "f"); got != "hello" {
		t.Errorf("read %q", got)
	}
	socket := run + "/lbfs/socket"
	if stranger.UID != owner.UID {
		if err := os.Chmod(run+"/lbfs", 0o755); err != nil {
			t.Fatal(err)
		}
		wantError(t, stranger.Try("-a", socket, "ls"), exitUnreachable, "permission denied")
	}
	server.Stop()
	if _, err := os.Lstat(socket); err == nil {
		t.Error("the socket outlives the server")
	}
}

func TestServerComesBackAfterKillButNeverDisplacesAnother(t *testing.T) {
	_, user := ends(t)
	server := user.Serve("--listen", user.Home+"/a socket")
	server.Kill()
	server.Restart()
	for _, args := range [][]string{
		{"--listen", server.Addr, user.Mkdir("other")},
		{"--listen", "127.0.0.1:0", "--state", server.State, server.Dir},
	} {
		if res := user.Try(append([]string{"serve"}, args...)...); res.Code != exitBusy {
			t.Errorf("serve %q: exit %d, %s", args, res.Code, res.Stderr)
		}
	}
	if _, err := os.Lstat(user.Home + "/a socket"); err != nil {
		t.Error(err)
	}
	server.Stop()
}

func TestServeRefusesWhatIsUnsafeOrMistyped(t *testing.T) {
	_, user := ends(t)
	plant(t, user, "export/f", "")
	wantError(t, user.Try("serve", "nowhere"), exitFailed, "nowhere", "no such file")
	wantError(t, user.Try("serve", "export/f"), exitFailed, "not a directory")
	wantError(t, user.Try("serve", "--listen", ":0", "export"), exitFailed, "--insecure")
	wantError(t, user.Try("serve", "--listen", "udp!x!1", "export"), exitUsage, "unknown network")
	wantError(t, user.Try("serve", "--listen", "tls!127.0.0.1!0", "export"), exitFailed, "lbfs keygen")
	wantError(t, user.Try("serve", "--authorized-keys", "export/f", "export"), exitUsage, "only TLS")
	wantError(t, user.Try("serve", "--trash-size", "1,5G", "export"), exitUsage, "1.5G")
}

func TestMetricsShowTheServersFigures(t *testing.T) {
	_, user := ends(t)
	addr := rig.FreeAddr(t)
	user.Serve("--metrics", addr)
	reply, err := http.Get("http://" + addr + "/metrics")
	if err != nil {
		t.Fatal(err)
	}
	defer reply.Body.Close()
	body, _ := io.ReadAll(reply.Body)
	for _, want := range []string{"\nlbfs_connections 0\n", "# TYPE lbfs_requests_total counter", "\nlbfs_commits_total 0\n", "\nprocess_open_fds "} {
		if !strings.Contains(string(body), want) {
			t.Errorf("%q is missing", want)
		}
	}
}

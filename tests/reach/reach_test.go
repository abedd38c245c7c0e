//go:build linux

package reach

import (
	"os"
	"strings"
	"testing"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// ends returns two homes that are not root's.
func ends(t *testing.T) (client, server *rig.Rig) {
	t.Parallel()
	r := rig.New(t)
	if rig.Have(rig.Root) {
		return r.As(rig.Nobody), r.As(rig.Nobody - 1)
	}
	return r, r.As(r.UID)
}

// plant makes a file that belongs to the user.
func plant(t *testing.T, user *rig.Rig, path, text string) {
	rig.WriteFile(t, user.Home+"/"+path, text)
	user.Own(user.Home)
}

func wantRead(t *testing.T, client *rig.Rig, addr, path, want string) {
	t.Helper()
	if got := client.Run("--addr="+addr, "read", path); got != want {
		t.Errorf("%s on %s holds %q, want %q", path, addr, got, want)
	}
}

func write(client *rig.Rig, addr, path, text string) rig.Result {
	if err := os.WriteFile(client.Home+"/upload", []byte(text), 0o644); err != nil {
		return rig.Result{Stderr: err.Error(), Code: -1}
	}
	return client.Try("--addr="+addr, "put", "upload", path)
}

// wantError checks for a one-line error with these words.
func wantError(t *testing.T, res rig.Result, code int, words ...string) {
	t.Helper()
	if res.Code != code || strings.Count(res.Stderr, "\n") != 1 {
		t.Errorf("exit %d, %q; want exit %d and one line", res.Code, res.Stderr, code)
	}
	wantWords(t, res.Stderr, words...)
}

const (
	exitFailed      = 1
	exitUsage       = 2
	exitUnreachable = 3
	exitBusy        = 4
)

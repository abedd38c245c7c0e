package dial

import (
	"bytes"
	"context"
	"errors"
	"io"
	"net"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/lbfs9p/lbfs/srv"
)

func TestDialReachesWhatListenOpens(t *testing.T) {
	t.Chdir(t.TempDir())
	for _, addr := range []string{"127.0.0.1:0", "./sock", "unix!@at", "./" + strings.Repeat("long", 50)} {
		l, err := srv.Listen(addr, srv.ListenOptions{})
		check(t, err)
		acceptEach(t, l, func(conn net.Conn) { _, _ = io.Copy(conn, conn) })
		if l.Addr().Network() == "tcp" {
			addr = l.Addr().String()
		}
		conn, err := Dial(t.Context(), addr, Options{})
		check(t, err)
		wantEcho(t, conn)
		conn.Close()
	}
}

func TestAbsentServerIsTemporaryAndNoMissingFile(t *testing.T) {
	_, err := Dial(t.Context(), t.TempDir()+"/sock", Options{})
	wantFailure(t, err, false, "lbfs serve")
	if errors.Is(err, os.ErrNotExist) {
		t.Errorf("%v passes for a missing file", err)
	}
	_, err = Dial(t.Context(), t.TempDir(), Options{})
	wantFailure(t, err, true, "not a socket")
	_, err = Dial(t.Context(), "udp!x!1", Options{})
	wantFailure(t, err, true, "unknown network")
}

// scriptedSSH makes a shell script the ssh command, and returns its folder.
func scriptedSSH(t *testing.T, script string) string {
	dir := t.TempDir()
	file := filepath.Join(dir, "my ssh")
	script = strings.ReplaceAll(script, "GREET", "echo lbfs protocol 1")
	check(t, os.WriteFile(file, []byte("cd '"+dir+"'\n"+script), 0o644))
	t.Setenv("LBFS_SSH", "sh '"+file+"'")
	t.Setenv("LBFS_REMOTE", "")
	return dir
}

func TestHostIsOneArgumentAndThePathIsNone(t *testing.T) {
	dir := scriptedSSH(t, `printf '%s\n' "$@" >args; GREET; read -r path; echo "$path" >path; echo ok; exec cat`)
	conn, err := Dial(t.Context(), `-o a'b:-c $(d)`, Options{})
	check(t, err)
	defer conn.Close()
	wantEcho(t, conn)
	for file, want := range map[string]string{"args": "--\n-o a'b\n" + defaultRemote + "\n", "path": "\"-c $(d)\"\n"} {
		if got, _ := os.ReadFile(filepath.Join(dir, file)); string(got) != want {
			t.Errorf("%s: got %q, want %q", file, got, want)
		}
	}
}

func TestSSHFailuresSayWhatToDo(t *testing.T) {
	for _, c := range []struct {
		script    string
		permanent bool
		word      string
	}{
		{"echo 'lbfs: not found' >&2; exit 127", true, "$LBFS_REMOTE"},
		{"echo lbfs protocol 999; exec cat", true, "same release"},
		{"echo 'This account is not available.'; exit 1", true, "login script"},
		{"exec yes", true, "login script"},
		{"echo 'unknown command stdio' >&2; exit 2", true, "lbfs version"},
		{"echo 'me@box: Permission denied (publickey).' >&2; exit 255", true, "Permission denied"},
		{"echo 'ssh: connect to host box: Connection refused' >&2; exit 255", false, "Connection refused"},
		{"GREET; echo refused no such folder", true, "no such folder"},
		{"GREET; echo later busy", false, "busy"},
	} {
		scriptedSSH(t, c.script)
		_, err := Dial(t.Context(), "box:/dir", Options{})
		wantFailure(t, err, c.permanent, c.word)
	}
	t.Setenv("LBFS_SSH", "/no/such/ssh")
	_, err := Dial(t.Context(), "box:/dir", Options{})
	wantFailure(t, err, true, "$LBFS_SSH")
}

func TestLoginNoiseIsSkippedWithOneWarning(t *testing.T) {
	scriptedSSH(t, "printf 'You have mail.'; GREET; read -r path; echo ok; exec cat")
	warned.Clear()
	var stderr bytes.Buffer
	for range 2 {
		conn, err := Dial(t.Context(), "box:", Options{Stderr: &stderr})
		check(t, err)
		wantEcho(t, conn)
		conn.Close()
	}
	if strings.Count(stderr.String(), "You have mail.") != 1 {
		t.Errorf("the warnings are %q", &stderr)
	}
}

func TestSSHOutlivesInterruptButNotClose(t *testing.T) {
	scriptedSSH(t, "GREET; read -r path; echo ok; head -c 4; trap '' TERM; exec sleep 600")
	conn, err := Dial(t.Context(), "box:", Options{})
	check(t, err)
	ssh := conn.(*process).cmd.Process
	check(t, ssh.Signal(os.Interrupt))
	wantEcho(t, conn)
	conn.Close()
	if err := ssh.Signal(syscall.Signal(0)); !errors.Is(err, os.ErrProcessDone) {
		t.Errorf("after Close: %v", err)
	}
}

func TestContextEndsAnSSHThatHangs(t *testing.T) {
	scriptedSSH(t, "exec sleep 600")
	ctx, cancel := context.WithTimeout(t.Context(), 50*time.Millisecond)
	defer cancel()
	_, err := Dial(ctx, "box:", Options{})
	wantFailure(t, err, false, "deadline")
}

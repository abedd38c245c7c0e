//go:build linux

package reach

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

func (d *desk) wantFailedPasswords(want int) {
	d.t.Helper()
	if got := strings.Count(d.sshd.Log(), "Failed password") + strings.Count(d.sshd.Log(), "Failed none"); got != want {
		d.t.Errorf("%d passwords have failed, want %d", got, want)
	}
}

// wantNoMoreLogins watches for longer than the pause after a lasting failure.
func (d *desk) wantNoMoreLogins() {
	d.t.Helper()
	before := d.link.Counts().Conns
	time.Sleep(12 * time.Second)
	if n := d.link.Counts().Conns - before; n > 0 {
		d.t.Errorf("%d more logins were tried", n)
	}
}

// The ways to ssh on which a password can be asked for, and how often it is.
var passwordRoutes = map[string]func(*desk) (prompts int){
	"direct": func(*desk) int { return 1 },
	"quiet": func(d *desk) int {
		d.configure("LogLevel QUIET")
		d.Rig = d.With("LBFS_SSH=ssh -q -F " + d.config)
		return 1
	},
	"wrapper": func(d *desk) int {
		plant(d.t, d.Rig, "wrapper", `exec ssh -F `+d.config+` "$@"`)
		d.Rig = d.With("LBFS_SSH=sh wrapper")
		return 1
	},
	"jump host": func(d *desk) int {
		d.configure("Host testhost", "ProxyJump gate", "Port "+d.sshd.Addr[strings.LastIndex(d.sshd.Addr, ":")+1:])
		return 2
	},
}

func TestDaemonOutlivesItsTerminalAndTriesNoPassword(t *testing.T) {
	for name, route := range passwordRoutes {
		t.Run(name, func(t *testing.T) {
			d := newDeskWith(t, (*rig.Rig).SSHDWithPassword)
			prompts := route(d)
			term := d.OnTerminal("sh", "-c", `lbfs mount --daemon testhost:work "$0" && echo mounted && sleep 600`, d.mnt)
			keys := ""
			for range prompts {
				term.Expect(keys, "password:")
				keys = rig.SSHPassword + "\r"
			}
			term.Expect(keys, "mounted")
			term.Expect("\x1a\x1c", `\^\\`) // Ctrl-Z and Ctrl-\
			term.HangUp()
			term.Kill()
			d.wantSave("second")

			d.link.Cut()
			d.awaitProblem("cannot log in again")
			wantWords(t, d.Run("status", d.mnt), "not connected", "unmount and mount again", "ssh-copy-id")
			d.wantNoMoreLogins()
			d.wantFailedPasswords(0)
		})
	}
}

func TestWithoutATerminalNoPasswordIsTried(t *testing.T) {
	for name, route := range passwordRoutes {
		t.Run(name, func(t *testing.T) {
			d := newDeskWith(t, (*rig.Rig).SSHDWithPassword)
			route(d)
			res := d.Try("mount", "--daemon", "testhost:work", d.mnt)
			if res.Code != exitUnreachable || !strings.Contains(res.Stderr, "password") {
				t.Errorf("%+v", res)
			}
			d.wantFailedPasswords(0)
		})
	}
}

func TestStoredPasswordIsUsedUntilItIsWrongOnce(t *testing.T) {
	d := newDeskWith(t, (*rig.Rig).SSHDWithPassword)
	store := func(script string) {
		plant(t, d.Rig, "askpass", "#!/bin/sh\n"+script)
		if err := os.Chmod(d.Home+"/askpass", 0o700); err != nil {
			t.Fatal(err)
		}
	}
	store("echo " + rig.SSHPassword)
	d.Rig = d.With("SSH_ASKPASS=./askpass", "SSH_ASKPASS_REQUIRE=force")
	d.mountDaemon()
	d.link.Cut()
	d.wantSave("second")

	store("echo changed")
	d.link.Cut()
	d.awaitProblem("cannot log in again")
	d.wantNoMoreLogins()
	d.wantNoMoreLogins() // beyond the first rest
	d.wantFailedPasswords(1)
}

func TestMountInTheForegroundAsksAgain(t *testing.T) {
	d := newDeskWith(t, (*rig.Rig).SSHDWithPassword)
	term := d.OnTerminal(d.Bin, "mount", "testhost:work", d.mnt)
	term.Expect("", "password:")
	term.Expect(rig.SSHPassword+"\r", "msg=mounted")
	d.link.Cut()
	term.Expect("", "password:")
	time.Sleep(9 * time.Second) // longer than an attempt that waits for no person
	term.Expect(rig.SSHPassword+"\r", "msg=reconnected")
	d.wantSave("second")
	d.wantFailedPasswords(0)
}

func TestRefusedKeyIsTriedSeldomButAgain(t *testing.T) {
	d := newDesk(t)
	d.mountDaemon()
	restore := d.sshd.RevokeKey()
	d.link.Cut()
	d.awaitProblem("Permission denied")
	d.wantNoMoreLogins()
	restore()
	d.awaitConnected()
	d.wantSave("second")
}

func TestDaemonShowsWhatSSHSaysWhileLoggingIn(t *testing.T) {
	d := newDesk(t)
	plant(t, d.Rig, "wrapper", fmt.Sprintf(`echo 'approve this login' >&2; until [ -e %s/approved ]; do sleep 0.1; done; exec ssh -F %s "$@"`, d.Home, d.config))
	mount := d.With("LBFS_SSH=sh wrapper").Start(d.Bin, "mount", "--daemon", "testhost:work", d.mnt)
	mount.WaitLog("approve this login")
	plant(t, d.Rig, "approved", "")
	if code := mount.Wait(); code != 0 || mount.Log() != "approve this login\n" {
		t.Errorf("exit %d, %q", code, mount.Log())
	}
}

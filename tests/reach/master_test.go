//go:build linux

package reach

import (
	"net"
	"os"
	"strings"
	"syscall"
	"testing"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// share makes ssh share its connections, and returns the socket for that.
func (d *desk) share() string {
	socket := d.Home + "/master"
	d.configure("ControlMaster auto", "ControlPath "+socket)
	return socket
}

// startMaster logs in as a user would in another window.
func (d *desk) startMaster(socket, password string) *rig.Terminal {
	master := d.OnTerminal("ssh", "-F", d.config, "-N", "testhost")
	if password != "" {
		master.Expect("", "password:")
		master.Expect(password+"\r", "")
	}
	master.Await("its socket", func() bool {
		_, err := os.Stat(socket)
		return err == nil
	})
	return master
}

// moveNetworks leaves the connections that there are in silence, and lets new ones through.
func (d *desk) moveNetworks() {
	d.link.Silence(true)
	d.link = rig.NewLink(d.t, d.sshd.Addr, rig.Shape{})
	_, port, _ := net.SplitHostPort(d.link.Addr)
	d.configure("Port " + port)
}

func TestSilentSharedConnectionIsReplaced(t *testing.T) {
	for name, setUp := range map[string]func(d *desk, socket string){
		"persisting": func(d *desk, _ string) {
			d.configure("ControlPersist 60")
			d.t.Cleanup(func() { d.Exec(nil, "ssh", "-F", d.config, "-O", "exit", "testhost") })
			d.Run("-a", "testhost:work", "ls")
		},
		"the user's": func(d *desk, socket string) { d.startMaster(socket, "") },
		"behind a wrapper": func(d *desk, socket string) {
			d.startMaster(socket, "")
			plant(d.t, d.Rig, "wrapper", `exec ssh -F `+d.config+` "$@"`)
			d.Rig = d.With("LBFS_SSH=sh wrapper")
		},
	} {
		t.Run(name, func(t *testing.T) {
			d := newDesk(t)
			setUp(d, d.share())
			d.mountDaemon("--timeout=80s")
			if n := d.link.Counts().Conns; n != 1 {
				t.Errorf("%d connections, where one is shared", n)
			}
			d.moveNetworks()
			d.wantSave("second")
		})
	}
}

func TestMasterThatIsStoppedIsReplaced(t *testing.T) {
	d := newDesk(t)
	master := d.startMaster(d.share(), "")
	d.mountDaemon("--timeout=80s")
	master.Signal(syscall.SIGSTOP)
	d.wantSave("second")
}

func TestMasterThatIsAlreadyDeadIsPassedBy(t *testing.T) {
	d := newDesk(t)
	d.startMaster(d.share(), "")
	d.moveNetworks()
	wantRead(t, d.Rig, "testhost:work", "f", "first")
}

func TestLoggingInAgainBesideAMountLetsItBackIn(t *testing.T) {
	d := newDeskWith(t, (*rig.Rig).SSHDWithPassword)
	socket := d.share()
	master := d.startMaster(socket, rig.SSHPassword)
	d.mountDaemon()
	d.link.Cut()
	master.Wait()
	d.awaitProblem("cannot log in again")
	d.startMaster(socket, rig.SSHPassword)
	d.awaitConnected()
	d.wantSave("second")
}

func TestUsersOwnLoginsOutliveOurs(t *testing.T) {
	for name, start := range map[string]func(*desk) (end func()){
		"mount": func(d *desk) func() {
			d.mountDaemon()
			return func() { d.Run("umount", d.mnt) }
		},
		"shell": func(d *desk) func() {
			shell := d.OnTerminal(d.Bin, "-a", "testhost:work", "shell")
			shell.Expect("", "lbfs:/> ")
			return func() {
				shell.Expect("exit\r", "")
				shell.Wait()
			}
		},
	} {
		t.Run(name, func(t *testing.T) {
			d := newDesk(t)
			d.share()
			end := start(d)
			login := d.OnTerminal("ssh", "-F", d.config, "testhost", `echo in; read word; echo "still $word"`)
			login.Expect("", "in\r")
			end()
			login.Expect("here\r", "")
			if code := login.Wait(); code != 0 || !strings.Contains(login.Log(), "still here") {
				t.Errorf("the login ended with %d: %q", code, login.Log())
			}
		})
	}
}

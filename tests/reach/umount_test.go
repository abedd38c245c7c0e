//go:build linux

package reach

import (
	"fmt"
	"strings"
	"syscall"
	"testing"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

func TestUmountNamesWhatKeepsTheMountBusy(t *testing.T) {
	d := newDesk(t)
	plant(t, d.server, "work/sub/g", "")
	d.mountDaemon()
	visitor := d.Start("sh", "-c", `cd "$0/sub"; echo in; exec sleep 600`, d.mnt)
	reader := d.Start("tail", "-f", d.mnt+"/f")
	visitor.WaitLog("in")
	reader.WaitLog("first")
	wantError(t, d.Try("umount", d.mnt), exitFailed, "is busy",
		fmt.Sprintf("(process %d) works in %s/sub", visitor.PID(), d.mnt),
		fmt.Sprintf("tail (process %d) has %s/f open", reader.PID(), d.mnt))
	d.wantSave("second")
	visitor.Kill()
	reader.Kill()

	// Its own working folder is no obstacle, and the cache is free when it returns.
	d.sh(`cd "$1"; exec lbfs umount .`)
	d.mountDaemon()
	d.Run("umount", d.mnt+"/")
	wantError(t, d.Try("umount", d.mnt), exitFailed, "no lbfs mount")
}

func TestUmountGoesOnToTheNextMountPoint(t *testing.T) {
	d := newDesk(t)
	d.mountDaemon()
	wantError(t, d.Try("umount", d.Home, d.mnt), exitFailed, "no lbfs mount is on "+d.Home)
	wantError(t, d.Try("umount", d.mnt), exitFailed, "no lbfs mount")
}

func TestLazyUmountLeavesProgramsTheirFiles(t *testing.T) {
	d := newDesk(t)
	mount := d.Start(d.Bin, "mount", "testhost:work", d.mnt)
	mount.WaitLog("msg=mounted")
	d.sh(`exec 3>>"$1/f"; lbfs umount -z "$1"; printf ' and last' >&3; test ! -e "$1/f"`)
	if code := mount.Wait(); code != 0 {
		t.Errorf("exit code %d", code)
	}
	wantText(t, d.server.Home+"/work/f", "first and last")
}

func TestUmountClearsADeadMountAndNotAStoppedOne(t *testing.T) {
	d := newDesk(t)
	mount := d.Start(d.Bin, "mount", "testhost:work", d.mnt)
	mount.WaitLog("msg=mounted")
	mount.Signal(syscall.SIGSTOP)
	wantError(t, d.Try("umount", d.mnt), exitFailed, "does not answer", "-z")
	mount.Kill()
	wantError(t, d.Try("mount", "testhost:work", d.mnt), exitFailed, "dead mount", "lbfs umount")
	d.wantAttention("dead", "lbfs umount")
	wantError(t, d.Try("umount", d.mnt), 0, "cleared")
	d.mountDaemon()
	d.wantSave("second")
}

// failSave leaves a save of f in the cache, and the server away.
func (d *desk) failSave(text string) {
	d.t.Helper()
	plant(d.t, d.Rig, "text", text)
	d.Must("mkfifo", "away")
	saver := d.Start("sh", "-c", `exec 3>"$0/f"; echo open; read _ <away; exec cat text >&3`, d.mnt)
	saver.WaitLog("open")
	d.link.Refuse(true)
	d.link.Cut()
	rig.Eventually(d.t, "the mount to notice", func() bool { return !d.status().Connected })
	d.Must("sh", "-c", "echo >away")
	saver.Wait()
}

func TestUmountSaysWhatItCouldNotSend(t *testing.T) {
	d := newDesk(t)
	d.mountDaemon("--timeout=2s")
	d.failSave("second")
	d.wantAttention("not connected", "unsent")
	res := d.Try("umount", d.mnt)
	if res.Code != exitFailed || d.Sees(d.mnt) {
		t.Errorf("%+v", res)
	}
	wantWords(t, res.Stderr, "not sent: /f", "mounted again")

	d.link.Refuse(false)
	d.mountDaemon()
	d.Run("umount", d.mnt)
	wantText(t, d.server.Home+"/work/f", "second")
}

func TestUmountWaitsUntilAllIsSent(t *testing.T) {
	d := newDesk(t)
	d.mountDaemon("--timeout=2s")
	data := string(rig.Random(1, 2<<20))
	d.failSave(data)
	d.link.SetShape(rig.Home)
	d.link.Refuse(false)
	d.awaitConnected()
	d.Run("umount", d.mnt)
	wantText(t, d.server.Home+"/work/f", data)
}

// wantAttention checks that status, without an operand, fails with these words on the mount's line.
func (d *desk) wantAttention(words ...string) {
	d.t.Helper()
	res := d.Try("status")
	if res.Code != exitFailed {
		d.t.Errorf("%+v", res)
	}
	_, line, _ := strings.Cut(res.Stdout, d.mnt)
	line, _, _ = strings.Cut(line, "\n")
	wantWords(d.t, line, words...)
}

func TestStatusTellsOfAConflictUntilItIsSettled(t *testing.T) {
	d := newDesk(t)
	wantWords(t, d.Run("status"), "no lbfs mounts")
	// The other commands have to learn from the mount how to reach its server.
	d.Rig = d.With("LBFS_SSH=false")
	d.mountDaemon("-o", "ssh_command=ssh", "-F", d.config)
	other := d.mountPoint()
	d.Run("mount", "--daemon", "--cache", "other", "-o", "ssh_command=ssh", "-F", d.config, "testhost:work", other)
	if listed := d.Run("status"); strings.Count(listed, "testhost:work  ok\n") != 2 {
		t.Errorf("got %q", listed)
	}

	d.Must("sh", "-euc", `exec 3<>"$1/f"; echo mine >"$0/f"; echo theirs >&3`, d.mnt, other)
	d.Run("umount", other) // the mount that lost has seen nothing
	d.wantAttention("1 conflict", "lbfs conflicts")
	wantWords(t, d.Try("status", "--json").Stdout, `"mountpoint":"`+d.mnt+`"`, `"attention":["1 conflict`)
	id, _, _ := strings.Cut(d.Run("conflicts", d.mnt), " ")
	d.Run("conflicts", "-m", d.mnt, "restore", id)
	wantWords(t, d.sh(`cat "$1/f"; lbfs status`), "mine\n", "ok\n")
}

func TestStatusDoesNotKeepKnockingWhereAPasswordIsNeeded(t *testing.T) {
	d := newDeskWith(t, (*rig.Rig).SSHDWithPassword)
	term := d.OnTerminal(d.Bin, "mount", "--daemon", "testhost:work", d.mnt)
	term.Expect("", "password:")
	term.Expect(rig.SSHPassword+"\r", "")
	term.Wait()
	for range 3 {
		status := d.OnTerminal(d.Bin, "status")
		if code := status.Wait(); code != 0 {
			t.Errorf("exit code %d", code)
		}
		wantWords(t, status.Log(), "ok", "not asked for conflicts")
	}
	if n := d.link.Counts().Conns; n != 2 {
		t.Errorf("ssh connected %d times", n)
	}
	d.wantFailedPasswords(0)
}

//go:build !windows

package dial

import (
	"os"
	"os/exec"
	"syscall"
)

// deafToTerminal makes a command that neither Ctrl-C nor the closing of the
// terminal ends, since its caller may have more to send. A session of its own
// would do that too, but could not ask for a password on the terminal.
// OpenSSH leaves a signal ignored if it starts so.
func deafToTerminal(argv []string) *exec.Cmd {
	return exec.Command("/bin/sh", append([]string{"-c", `trap '' HUP INT QUIT; exec "$@"`, "sh"}, argv...)...)
}

// terminate sends SIGTERM. A command with a session of its own shares it with
// its helpers, such as the ssh for a jump host, which on a silent link would stay.
func terminate(cmd *exec.Cmd) error {
	err := cmd.Process.Signal(syscall.SIGTERM)
	if err == nil && cmd.SysProcAttr != nil && cmd.SysProcAttr.Setsid {
		_ = syscall.Kill(-cmd.Process.Pid, syscall.SIGTERM) // there may be no others
	}
	return err
}

func hasTerminal() bool {
	tty, err := os.Open("/dev/tty")
	if err == nil {
		tty.Close()
	}
	return err == nil
}

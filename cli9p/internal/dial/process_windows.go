package dial

import (
	"os/exec"
	"syscall"
)

// deafToTerminal makes a command that shares our console but not its Ctrl-C.
func deafToTerminal(argv []string) *exec.Cmd {
	cmd := exec.Command(argv[0], argv[1:]...)
	cmd.SysProcAttr = &syscall.SysProcAttr{CreationFlags: syscall.CREATE_NEW_PROCESS_GROUP}
	return cmd
}

func terminate(cmd *exec.Cmd) error { return cmd.Process.Kill() }

// hasTerminal leaves it to ssh to find a console.
func hasTerminal() bool { return true }

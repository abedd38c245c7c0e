package dial

import (
	"os/exec"
	"syscall"
)

// deafToInterrupt makes a command that shares our console but not its Ctrl-C.
func deafToInterrupt(argv []string) *exec.Cmd {
	cmd := exec.Command(argv[0], argv[1:]...)
	cmd.SysProcAttr = &syscall.SysProcAttr{CreationFlags: syscall.CREATE_NEW_PROCESS_GROUP}
	return cmd
}

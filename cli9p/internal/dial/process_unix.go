//go:build !windows

package dial

import "os/exec"

// deafToInterrupt makes a command that Ctrl-C does not end. A process group of
// its own would do that too, but could not ask for a password on the terminal.
// OpenSSH leaves a signal ignored if it starts so.
func deafToInterrupt(argv []string) *exec.Cmd {
	return exec.Command("/bin/sh", append([]string{"-c", `trap '' INT; exec "$@"`, "sh"}, argv...)...)
}

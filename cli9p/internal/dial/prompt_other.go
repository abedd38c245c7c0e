//go:build !linux

package dial

import (
	"os"
	"os/exec"

	"golang.org/x/term"
)

// A promptGuard adds nothing to BatchMode here, where nothing runs as a daemon.
type promptGuard struct{}

func (*promptGuard) attach(*exec.Cmd) {}
func (*promptGuard) prompted() bool   { return false }
func (*promptGuard) close()           {}

// userIsWaiting reports whether a prompt would reach a person.
func userIsWaiting() bool { return term.IsTerminal(int(os.Stderr.Fd())) }

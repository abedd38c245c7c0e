package dial

import (
	"cmp"
	"fmt"
	"os"
	"os/exec"
	"syscall"

	"golang.org/x/sys/unix"
)

// guardScript stands in for ssh-askpass. It notes the prompt by growing, and
// kills the ssh that asks: given no answer, that would send an empty password.
// A mere notice, such as to touch a security key, passes.
const guardScript = `#!/bin/sh
[ "$SSH_ASKPASS_PROMPT" = none ] && exit
echo >>"$0"
if [ -n "$LBFS_ASKPASS" ] && answer=$("$LBFS_ASKPASS" "$@") && [ -n "$answer" ]; then
	printf '%s\n' "$answer"
else
	kill -KILL $PPID
fi
`

// A promptGuard keeps an unattended ssh from failing a password attempt.
// BatchMode is not enough, as it reaches neither the ssh for a jump host nor
// one that a wrapper runs. The zero value guards nothing.
type promptGuard struct{ script *os.File }

// attach takes the terminal away from cmd, and sends its prompts to the script.
// That is kept in memory, so that it depends on no folder. Where the kernel
// does not allow this, only BatchMode is left.
func (g *promptGuard) attach(cmd *exec.Cmd) {
	cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true}
	fd, err := unix.MemfdCreate("askpass", unix.MFD_CLOEXEC|unix.MFD_EXEC)
	if err != nil { // MFD_EXEC came with Linux 6.3
		fd, err = unix.MemfdCreate("askpass", unix.MFD_CLOEXEC)
	}
	if err != nil {
		return
	}
	g.script = os.NewFile(uintptr(fd), "askpass")
	self, err := os.Readlink("/proc/self")
	if err == nil {
		_, err = g.script.WriteString(guardScript)
	}
	if err != nil {
		return
	}
	cmd.Env = append(os.Environ(),
		fmt.Sprintf("SSH_ASKPASS=/proc/%s/fd/%d", self, fd),
		"LBFS_ASKPASS="+forcedAskpass(),
		// Forcing the script on ssh would break sshpass, which gives it a terminal.
		// Without force, ssh uses it only if there seems to be a display.
		"SSH_ASKPASS_REQUIRE=",
		"DISPLAY="+cmp.Or(os.Getenv("DISPLAY"), "none"))
}

// prompted reports whether an ssh has asked for anything.
func (g *promptGuard) prompted() bool {
	if g.script == nil {
		return false
	}
	info, err := g.script.Stat()
	return err == nil && info.Size() > int64(len(guardScript))
}

func (g *promptGuard) close() {
	if g.script != nil {
		g.script.Close()
	}
}

// userIsWaiting reports whether a prompt would reach a person: this process
// is in the foreground of a terminal, and no line editor is reading that.
func userIsWaiting() bool {
	tty, err := unix.Open("/dev/tty", unix.O_RDONLY|unix.O_CLOEXEC, 0)
	if err != nil {
		return false
	}
	defer unix.Close(tty)
	foreground, err := unix.IoctlGetUint32(tty, unix.TIOCGPGRP)
	if err != nil || int(foreground) != unix.Getpgrp() {
		return false
	}
	mode, err := unix.IoctlGetTermios(tty, unix.TCGETS)
	return err == nil && mode.Lflag&unix.ICANON != 0
}

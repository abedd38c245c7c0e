package rig

import (
	"context"
	"fmt"
	"io"
	"os"
	"regexp"
	"time"

	"golang.org/x/sys/unix"
)

// A Terminal is a program on a pseudo-terminal of its own. Its log is all that
// the terminal has shown.
type Terminal struct {
	*Process

	master  *os.File
	drained chan struct{} // closed once no program has the terminal open
	seen    int           // how much of the log Expect has passed
}

// OnTerminal starts any program as the leader of a terminal's session.
func (r *Rig) OnTerminal(program string, args ...string) *Terminal {
	r.t.Helper()
	master, tty := openTerminal(r.t)
	defer tty.Close()
	log, err := os.CreateTemp(r.Dir, "log-")
	check(r.t, err)
	term := &Terminal{master: master, drained: make(chan struct{})}
	go func() {
		defer close(term.drained)
		defer log.Close()
		_, _ = io.Copy(log, master) // it ends with EIO
	}()
	check(r.t, tty.Chown(r.UID, -1))
	cmd := r.With("TERM=xterm").Command(context.Background(), program, args...)
	cmd.Stdin = tty
	cmd.Stdout = tty
	cmd.Stderr = tty
	cmd.SysProcAttr.Setctty = true
	term.Process = r.start(cmd, commandName(program, args), log.Name())
	r.t.Cleanup(term.HangUp)
	return term
}

func openTerminal(t T) (master, tty *os.File) {
	t.Helper()
	// Without O_NONBLOCK, closing it would wait for a read to end.
	fd, err := unix.Open("/dev/ptmx", unix.O_RDWR|unix.O_NOCTTY|unix.O_CLOEXEC|unix.O_NONBLOCK, 0)
	if err != nil {
		Skip(t, "there are no pseudo-terminals: %v", err)
	}
	master = os.NewFile(uintptr(fd), "/dev/ptmx")
	check(t, unix.IoctlSetPointerInt(fd, unix.TIOCSPTLCK, 0))
	check(t, unix.IoctlSetWinsize(fd, unix.TIOCSWINSZ, &unix.Winsize{Row: 24, Col: 120}))
	n, err := unix.IoctlGetInt(fd, unix.TIOCGPTN)
	check(t, err)
	tty, err = os.OpenFile(fmt.Sprint("/dev/pts/", n), os.O_RDWR|unix.O_NOCTTY, 0)
	check(t, err)
	return master, tty
}

// Expect types keys, and waits for new output that matches a pattern.
func (term *Terminal) Expect(keys, pattern string) {
	term.t.Helper()
	_, err := term.master.WriteString(keys)
	check(term.t, err)
	wanted := regexp.MustCompile("(?s)" + pattern)
	Eventually(term.t, fmt.Sprintf("%s after %q", pattern, keys), func() bool {
		at := wanted.FindStringIndex(term.Log()[term.seen:])
		if at != nil {
			term.seen += at[1]
		}
		return at != nil
	})
}

// Wait waits for the program's end and its last output, and returns the exit code.
func (term *Terminal) Wait() int {
	term.t.Helper()
	code := term.Process.Wait()
	select {
	case <-term.drained:
	case <-time.After(time.Second): // a child still has the terminal
	}
	return code
}

// HangUp takes the terminal away, as closing its window does.
func (term *Terminal) HangUp() { term.master.Close() }

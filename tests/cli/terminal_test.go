//go:build linux

package cli

import (
	"fmt"
	"os"
	"os/exec"
	"regexp"
	"strings"
	"sync"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// A terminal is lbfs on a pseudo-terminal of its own.
type terminal struct {
	t      *testing.T
	cmd    *exec.Cmd
	master *os.File

	mu     sync.Mutex
	screen string // all output; guarded by mu
	seen   int    // how much of it expect has passed
}

func (s setup) onTerminal(args ...string) *terminal {
	master, err := os.OpenFile("/dev/ptmx", os.O_RDWR|unix.O_NOCTTY, 0)
	if err != nil {
		rig.Skip(s.t, "there are no pseudo-terminals: %v", err)
	}
	fd := int(master.Fd())
	check(s.t, unix.IoctlSetPointerInt(fd, unix.TIOCSPTLCK, 0))
	check(s.t, unix.IoctlSetWinsize(fd, unix.TIOCSWINSZ, &unix.Winsize{Row: 24, Col: 120}))
	n, err := unix.IoctlGetInt(fd, unix.TIOCGPTN)
	check(s.t, err)
	tty, err := os.OpenFile(fmt.Sprint("/dev/pts/", n), os.O_RDWR|unix.O_NOCTTY, 0)
	check(s.t, err)
	defer tty.Close()
	term := &terminal{t: s.t, cmd: s.Command(s.t.Context(), s.Bin, args...), master: master}
	term.cmd.Stdin, term.cmd.Stdout, term.cmd.Stderr = tty, tty, tty
	term.cmd.SysProcAttr = &syscall.SysProcAttr{Setsid: true, Setctty: true}
	check(s.t, term.cmd.Start())
	go func() {
		for buf := make([]byte, 4096); ; {
			n, err := master.Read(buf)
			if err != nil {
				return
			}
			term.mu.Lock()
			term.screen += string(buf[:n])
			term.mu.Unlock()
		}
	}()
	s.t.Cleanup(func() {
		_, _ = term.cmd.Wait(), master.Close()
	})
	return term
}

// expect types keys, and waits for new output that matches a pattern.
func (term *terminal) expect(keys, pattern string) {
	term.t.Helper()
	_, err := term.master.WriteString(keys)
	check(term.t, err)
	for deadline := time.Now().Add(time.Minute); ; time.Sleep(5 * time.Millisecond) {
		term.mu.Lock()
		unseen := term.screen[term.seen:]
		term.mu.Unlock()
		if at := regexp.MustCompile("(?s)" + pattern).FindStringIndex(unseen); at != nil {
			term.seen += at[1]
			return
		} else if time.Now().After(deadline) {
			term.t.Fatalf("after %q, %q does not match %s", keys, unseen, pattern)
		}
	}
}

func TestShellCompletesAndRemembers(t *testing.T) {
	s := newSetup(t, rig.Shape{})
	rig.WriteFile(t, s.server.Dir+"/my papers/draft-one", "first draft\n")
	rig.WriteFile(t, s.server.Dir+"/my papers/draft-two", "second draft\n")
	rig.WriteFile(t, s.server.Dir+"/my papers/evil\x1b[2J", "escaped\n")
	rig.WriteFile(t, s.Home+"/local-file", "local\n")
	term := s.onTerminal("shell")
	term.expect("", `lbfs:/> `)
	term.expect("cd m\t\r", `cd my\\ papers/.*lbfs:/my papers> `)
	term.expect("rea\td\t", `read draft-`)
	term.expect("\t", `draft-one  draft-two`)
	term.expect("t\t\r", `second draft.*> `)
	term.expect("ls\r", `evil\\x1b\[2J.*> `)
	term.expect("read e\t\r", `escaped.*> `)
	term.expect("put loc\t\r", `1 file, 6 B moved.*> `)
	term.expect("read absent\r", `lbfs: read /my papers/absent: no such file.*> `)
	term.expect(strings.Repeat("\x1b[A", 5)+"\r", `second draft.*> `)
	term.expect("\x04", `\n`)
	check(t, term.cmd.Wait())
	if term.mu.Lock(); strings.Contains(term.screen, "evil\x1b") {
		t.Error("a name reached the terminal unescaped")
	}
	term.mu.Unlock()

	term = s.onTerminal("shell")
	term.expect("", `> `)
	term.expect("\x1b[A", `read draft-two`)
}

func TestCtrlCCancelsACommandAndNotTheShell(t *testing.T) {
	s := newSetup(t, rig.Shape{Down: 16e6})
	rig.WriteFile(t, s.server.Dir+"/big", rig.Random(1, 64<<20))
	term := s.onTerminal("shell")
	term.expect("", `> `)
	term.expect("rm big\x03", `\^C.*> `)
	term.expect("get big\r", `\d+%  [\d.]+ MB of 67\.1 MB  [\d.]+ .B/s  \w+ left  .* saved`)
	term.expect("\x03", `lbfs: interrupted.*> `)
	term.expect("write big\r", `\n`)
	time.Sleep(100 * time.Millisecond)
	term.expect("half a file\n", `half a file\r\n`)
	term.expect("\x03", `lbfs: interrupted.*> `)
	term.expect("stat big\r", `size 67108864.*> `)
	term.expect("exit\r", `\n`)
	check(t, term.cmd.Wait())
	if _, err := os.Stat(s.Home + "/big"); err == nil {
		t.Error("a part of the file has its name")
	}
}

func TestProgressIsOnlyForTerminals(t *testing.T) {
	s := newSetup(t, rig.Shape{Up: 8e6})
	rig.WriteFile(t, s.Home+"/f", rig.Random(1, 1<<20))
	if got := s.Try("put", "f", "f"); got.Code != 0 || got.Stderr != "" || strings.Count(got.Stdout, "\n") != 1 || strings.Contains(got.Stdout, "\r") {
		t.Errorf("%+v", got)
	}
}

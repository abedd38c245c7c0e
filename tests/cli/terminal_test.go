//go:build linux

package cli

import (
	"os"
	"strings"
	"testing"
	"time"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

func TestShellCompletesAndRemembers(t *testing.T) {
	s := newSetup(t, rig.Shape{})
	rig.WriteFile(t, s.server.Dir+"/my papers/draft-one", "first draft\n")
	rig.WriteFile(t, s.server.Dir+"/my papers/draft-two", "second draft\n")
	rig.WriteFile(t, s.server.Dir+"/my papers/evil\x1b[2J", "escaped\n")
	rig.WriteFile(t, s.Home+"/local-file", "local\n")
	term := s.OnTerminal(s.Bin, "shell")
	term.Expect("", `lbfs:/> `)
	term.Expect("cd m\t\r", `cd my\\ papers/.*lbfs:/my papers> `)
	term.Expect("rea\td\t", `read draft-`)
	term.Expect("\t", `draft-one  draft-two`)
	term.Expect("t\t\r", `second draft.*> `)
	term.Expect("ls\r", `evil\\x1b\[2J.*> `)
	term.Expect("read e\t\r", `escaped.*> `)
	term.Expect("put loc\t\r", `1 file, 6 B moved.*> `)
	term.Expect("read absent\r", `lbfs: read /my papers/absent: no such file.*> `)
	term.Expect(strings.Repeat("\x1b[A", 5)+"\r", `second draft.*> `)
	term.Expect("\x04", `\n`)
	if code := term.Wait(); code != 0 {
		t.Errorf("exit code %d", code)
	}
	if strings.Contains(term.Log(), "evil\x1b") {
		t.Error("a name reached the terminal unescaped")
	}

	term = s.OnTerminal(s.Bin, "shell")
	term.Expect("", `> `)
	term.Expect("\x1b[A", `read draft-two`)
}

func TestCtrlCCancelsACommandAndNotTheShell(t *testing.T) {
	s := newSetup(t, rig.Shape{Down: 16e6})
	rig.WriteFile(t, s.server.Dir+"/big", rig.Random(1, 64<<20))
	term := s.OnTerminal(s.Bin, "shell")
	term.Expect("", `> `)
	term.Expect("rm big\x03", `\^C.*> `)
	term.Expect("get big\r", `\d+%  [\d.]+ MB of 67\.1 MB  [\d.]+ .B/s  \w+ left  .* saved`)
	term.Expect("\x03", `lbfs: interrupted.*> `)
	term.Expect("write big\r", `\n`)
	time.Sleep(100 * time.Millisecond)
	term.Expect("half a file\n", `half a file\r\n`)
	term.Expect("\x03", `lbfs: interrupted.*> `)
	term.Expect("stat big\r", `size 67108864.*> `)
	term.Expect("exit\r", `\n`)
	if code := term.Wait(); code != 0 {
		t.Errorf("exit code %d", code)
	}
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

//go:build linux

package cli

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"
	"golang.org/x/text/encoding"
	"golang.org/x/text/encoding/charmap"
	"golang.org/x/text/encoding/unicode"
	"golang.org/x/text/encoding/unicode/utf32"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// TestScripts runs testdata/any against both servers, and testdata/lbfs
// against ours. In a script, $EXPORT is the served folder, and these commands
// are added:
//
//	lbfs ARG...             runs the binary against the server
//	exits CODE ARG...       does the same, and wants that exit code
//	sametree WANT GOT       compares contents, modes, times and links
func TestScripts(t *testing.T) {
	t.Parallel()
	for server, pattern := range map[string]string{"lbfs": "testdata/*/*.txtar", "diod": "testdata/any/*.txtar"} {
		files, _ := filepath.Glob(pattern)
		for _, file := range files {
			t.Run(server, func(t *testing.T) {
				t.Parallel()
				r := rig.New(t)
				if server == "diod" {
					s := r.Diod(r.Mkdir("export"))
					runScript(t, r, s, file, "-A", s.Dir)
				} else {
					runScript(t, r, r.Serve(), file)
				}
			})
		}
	}
}

func runScript(t *testing.T, r *rig.Rig, server *rig.Server, file string, flags ...string) {
	run := func(ts *testscript.TestScript, args []string) int {
		err := ts.Exec(r.Bin, append(flags[:len(flags):len(flags)], args...)...)
		if exit, ok := errors.AsType[*exec.ExitError](err); ok {
			return exit.ExitCode()
		}
		ts.Check(err)
		return 0
	}
	testscript.Run(t, testscript.Params{
		Files: []string{file},
		Setup: func(env *testscript.Env) error {
			env.Vars = append(env.Vars, "LBFS_ADDR="+server.Addr, "EXPORT="+server.Dir, "HOME="+r.Home, "TZ=UTC", "PATH="+os.Getenv("PATH"))
			return nil
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"lbfs": func(ts *testscript.TestScript, fails bool, args []string) {
				if code := run(ts, args); code != map[bool]int{true: 1}[fails] {
					ts.Fatalf("exit code %d", code)
				}
			},
			"exits": func(ts *testscript.TestScript, _ bool, args []string) {
				if code := run(ts, args[1:]); strconv.Itoa(code) != args[0] {
					ts.Fatalf("exit code %d", code)
				}
			},
			"sametree": func(ts *testscript.TestScript, _ bool, args []string) {
				diffs, err := rig.DiffTrees(ts.MkAbs(args[0]), ts.MkAbs(args[1]))
				ts.Check(err)
				if len(diffs) > 0 {
					ts.Fatalf("%s", fmt.Sprint(diffs))
				}
			},
		},
	})
}

const shellScript = "write café\nfirst é\n\nrm is only text here\n.\ncreate 'a b'\n"

func encoded(e encoding.Encoding, text string) string {
	saved, _ := e.NewEncoder().String(text) // the tests' texts fit
	return saved
}

func withLineEnds(end string) string { return strings.ReplaceAll(shellScript, "\n", end) }

func TestShellScriptReadsTheSameHoweverItWasSaved(t *testing.T) {
	s := newSetup(t, rig.Shape{})
	for name, script := range map[string]string{
		"LF":              shellScript,
		"CRLF":            withLineEnds("\r\n"),
		"CR":              withLineEnds("\r"),
		"mixed":           strings.Replace(shellScript, "\n", "\r\n", 2),
		"BOM":             "\ufeff" + shellScript,
		"two BOMs":        "\ufeffpwd\n\ufeff" + shellScript,
		"UTF-16LE":        encoded(unicode.UTF16(unicode.LittleEndian, unicode.UseBOM), withLineEnds("\r\n")),
		"UTF-16BE":        encoded(unicode.UTF16(unicode.BigEndian, unicode.UseBOM), shellScript),
		"no last newline": strings.TrimSuffix(shellScript, "\n"),
		"Ctrl-Z":          withLineEnds("\r\n") + "\x1a",
		"space after dot": strings.Replace(shellScript, "\n.\n", "\n. \t\u00a0\n", 1),
		"indented dot":    "  " + strings.Replace(shellScript, "\n.\n", "\n  .\n", 1),
	} {
		s.Run("mkdir", name)
		if res := s.Exec(strings.NewReader(script), s.Bin, "-A", name, "shell"); res.Code != 0 {
			t.Errorf("%s: %+v", name, res)
			continue
		}
		if got := s.Run("-A", name, "ls") + s.Run("-A", name, "read", "café"); got != "a b\ncafé\nfirst é\n\nrm is only text here\n" {
			t.Errorf("%s: got %q", name, got)
		}
	}
}

func TestShellScriptKeepsTheTextThatWasMeant(t *testing.T) {
	s := newSetup(t, rig.Shape{})
	for script, want := range map[string]string{
		"write f\nfor DOS\r\nspaces  \n .\n..\n.\n": "for DOS\r\nspaces  \n .\n..\n",
		"write f\nup to the end":                    "up to the end",
	} {
		if res := s.Exec(strings.NewReader(script), s.Bin, "shell"); res.Code != 0 {
			t.Errorf("%q: %+v", script, res)
		}
		s.holds(s.server.Dir+"/f", []byte(want))
	}
}

func TestShellScriptThatCouldBeMisreadChangesNothing(t *testing.T) {
	s := newSetup(t, rig.Shape{})
	for script, want := range map[string]string{
		encoded(unicode.UTF16(unicode.LittleEndian, unicode.IgnoreBOM), shellScript): "UTF-16 without a byte-order mark",
		encoded(utf32.UTF32(utf32.LittleEndian, utf32.UseBOM), shellScript):          "UTF-32",
		encoded(charmap.Windows1252, shellScript):                                    `line 1: "caf\xe9" is not UTF-8`,

		"write f\nna\xefve\n.\n":           "line 2 is not UTF-8",
		"write f\ntext\n .\ncreate g\n":    "the command on line 4",
		"write f\ntext\r\n.\r\ncreate g\n": "one kind of line end",
		"write f\ntext\r.\rcreate g\r":     "one kind of line end",
		withLineEnds(" \n"):                "end in spaces",
		"mkdir “a b”\n":                    "typographic quote",
		"mkdir a\u00a0b\n":                 "U+00A0",
	} {
		res := s.Exec(strings.NewReader(script), s.Bin, "shell")
		if res.Code != 1 || !strings.Contains(res.Stderr, want) {
			t.Errorf("%q: %+v, want %q", script, res, want)
		}
		if made := s.Run("ls"); made != "" {
			t.Fatalf("%q made %q", script, made)
		}
	}
}

//go:build linux

package cli

import (
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"testing"

	"github.com/rogpeppe/go-internal/testscript"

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
				if ts.Check(err); len(diffs) > 0 {
					ts.Fatalf("%s", fmt.Sprint(diffs))
				}
			},
		},
	})
}

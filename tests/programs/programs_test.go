//go:build linux

package programs

import (
	"flag"
	"os"
	"slices"
	"testing"

	"github.com/rogpeppe/go-internal/diff"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// modes gives the flags of each kind of mount that the cases run in.
var modes = map[string][]string{
	"default":      nil,
	"write-behind": {"--write-behind"},
}

// cases gives the programs that each script in testdata needs.
var cases = map[string][]string{
	"git-gc":       {"git"},
	"git-rebase":   {"git"},
	"git-stash":    {"git"},
	"git-worktree": {"git"},
	"make":         {"make", "cc"},
	"npm":          {"npm", "node", "tar"},
	"rsync":        {"rsync"},
	"sqlite":       {"sqlite3"},
	"tar":          {"tar", "gzip"},
	"vim":          {"vim"},
}

func TestMain(m *testing.M) {
	// The cases wait for the link, not for a processor.
	_ = flag.Set("test.parallel", "32") // the command line still wins
	os.Exit(m.Run())
}

func TestProgramsDoAsOnALocalDisk(t *testing.T) {
	for mode, flags := range modes {
		for name, needs := range cases {
			t.Run(mode+"/"+name, func(t *testing.T) {
				t.Parallel()
				rig.Need(t, needs...)
				compare(t, name, flags)
			})
		}
	}
}

func compare(t *testing.T, name string, flags []string) {
	if testing.Short() {
		t.Skip("a slow link is too slow for -short")
	}
	user := rig.New(t).Ordinary()
	s := newScript(t, user, name)
	seed := user.Mkdir("seed")
	s.run("prepare", seed)
	local := user.Mkdir("local")
	export := user.Mkdir("export")
	user.Must("cp", "-a", seed+"/.", local)
	user.Must("cp", "-a", seed+"/.", export)

	wantNotes := s.run("steps", local)
	wantResult := s.run("inspect", local)
	if wantNotes == "" || wantResult == "" {
		t.Fatal("the case notes nothing to compare")
	}

	link := rig.NewLink(t, user.ServeDir(export).Addr, rig.Home)
	dir := user.Mkdir("mnt")
	mount := user.Start(user.Bin, slices.Concat([]string{"mount"}, flags, []string{link.Addr, dir})...)
	mount.WaitLog("msg=mounted")
	wantSame(t, "the steps", wantNotes, s.run("steps", dir))
	wantSame(t, "the mount", wantResult, s.run("inspect", dir))
	mount.Stop()
	wantSame(t, "the server", wantResult, s.run("inspect", export))
}

func wantSame(t *testing.T, what, want, got string) {
	t.Helper()
	if got != want {
		t.Errorf("%s", diff.Diff("a local disk", []byte(want), what, []byte(got)))
	}
}

// A script is a case, copied to where its user can read it.
type script struct {
	t    *testing.T
	user *rig.Rig
	file string
}

func newScript(t *testing.T, user *rig.Rig, name string) script {
	file := user.Mkdir("script") + "/" + name
	rig.WriteFile(t, file, slices.Concat(rig.ReadFile(t, "testdata/common"), rig.ReadFile(t, "testdata/"+name+".sh")))
	return script{t: t, user: user.With("AUX=" + user.Mkdir("aux")), file: file}
}

// run calls one of the script's functions in dir, and returns its notes.
func (s script) run(function, dir string) string {
	s.t.Helper()
	notes := s.user.Mkdir("notes") + "/" + function
	term := s.user.With("NOTES="+notes).OnTerminal("sh", "-euc", `: >"$NOTES"; . "$1"; cd "$2"; "$3"`, "sh", s.file, dir, function)
	if code := term.Wait(); code != 0 {
		s.t.Fatalf("%s in %s: exit code %d", function, dir, code)
	}
	return string(rig.ReadFile(s.t, notes))
}

//go:build linux

package reach

import (
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

func readSource(t *testing.T, name string) string {
	root, err := rig.ModuleRoot()
	if err != nil {
		t.Fatal(err)
	}
	return strings.ReplaceAll(string(rig.ReadFile(t, filepath.Join(root, name))), "\r", "")
}

// readmeCommands returns the lines of the README's shell blocks, without their comments.
func readmeCommands(t *testing.T) (lines []string) {
	for _, block := range regexp.MustCompile("(?s)```sh\n(.*?)```").FindAllStringSubmatch(readSource(t, "README.md"), -1) {
		for line := range strings.Lines(block[1]) {
			line, _, _ = strings.Cut(line, "#")
			if line = strings.TrimSpace(line); line != "" {
				lines = append(lines, line)
			}
		}
	}
	return lines
}

// There is an ordinary user on each end, and the host starts without lbfs.
// Only its name and the place of its /srv are not the README's own.
func TestREADMEsCommandsWork(t *testing.T) {
	t.Parallel()
	root := rig.New(t).Private()
	server := root.As(rig.Nobody - 1)
	sshd := server.SSHDWithShell("bash")
	client := sshd.Client(root.As(rig.Nobody), sshd.Addr)
	plant(t, server, ".bashrc", "PATH=/usr/bin:/bin")
	plant(t, server, "srv/work/plan", "served\n")
	plant(t, server, "photos/stale", "old")
	plant(t, client, "photos/cat", "new")
	here := strings.NewReplacer("me@host", "tester@testhost", ":/srv", ":"+server.Home+"/srv", "go run ./cmd/lbfs", "lbfs")

	script := "trap 'fusermount3 -uz work 2>/dev/null || true' EXIT\n"
	for _, line := range readmeCommands(t) {
		line = here.Replace(line)
		if strings.HasPrefix(line, "go ") { // these build and test the whole module
			wantWords(t, readSource(t, ".ci/run"), line)
			continue
		}
		script += "echo read work/plan | " + line + " >printed\n"
		script += "if [ -e work/plan ]; then cp work/plan seen; fi\n"
	}
	// The last command is the shell, which has been given its input.
	if got := client.Must("sh", "-euxc", script+"cat seen printed; ls work"); got != "served\nserved\n" {
		t.Errorf("the mount, the shell and the folder that was left show %q", got)
	}
	rig.SameTree(t, client.Home+"/photos", server.Home+"/photos")
}

func TestREADMEsTextNamesRealCommandsAndFlags(t *testing.T) {
	r := rig.New(t)
	mentions := regexp.MustCompile("`lbfs ([^`]+)`").FindAllStringSubmatch(readSource(t, "README.md"), -1)
	if len(mentions) == 0 {
		t.Fatal("no command was found")
	}
	for _, mention := range mentions {
		words := strings.Fields(mention[1])
		wantWords(t, r.Run(append(words, "--help")...), "lbfs "+words[0])
	}
}

//go:build linux

package rsync

import (
	"fmt"
	"slices"
	"strings"
	"testing"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// garden is the start of each case. date gives all files one time.
const garden = `
	date() { find "$@" -exec touch -h -d 2001-01-01 {} +; }
	mkdir -p src/sub/deep src/empty dst
	echo one >src/f; echo two >src/sub/g; echo three >src/sub/deep/h.o; ln -s f src/link
`

// cases are a script, and then the options and operands of a command.
var cases = []struct{ name, script, line string }{
	{"contents", "", "-a src/ dst"},
	{"folder", "", "-a src dst"},
	{"dot", "", "-a src/. new"},
	{"up", "", "-a src/sub/.. new/"},
	{"folder to a new name", "", "-a src new"},
	{"empty folder to a new name", "", "-a src/empty new"},
	{"file to a new name", "", "-a src/f new"},
	{"file to a new folder", "", "-a src/f new/"},
	{"file over a file", "echo older >old", "-a src/f old"},
	{"file over a link", "echo older >old; ln -s old to", "-a src/f to"},
	{"through a link", "ln -s dst to", "-a src/ to"},
	{"through an absolute link", `ln -s "$PWD/../outside" to; mkdir -p ../outside`, "-an src/ to"},
	{"to a link to nothing", "ln -s nothing to", "-a src/ to"},
	{"several", "", "-a src/f src/sub/ src/sub/deep new"},
	{"several to a file", "echo older >old", "-a src/f src/link old"},
	{"folder to a file", "echo older >old", "-a src old"},
	{"no parent", "", "-a src/ new/er"},
	{"mkpath", "", "-a --mkpath src/ new/er/est/"},
	{"mkpath for a file", "", "-a --mkpath src/f new/er/name"},
	{"absent", "", "-a src/nothing src/f dst"},
	{"absent folder", "", "-a nothing/ dst"},
	{"types change", "mkdir -p dst/f/x dst/link; echo x >dst/sub; ln -s f dst/empty", "-a --delete src/ dst"},
	{"full folder in the way", "mkdir -p dst/f/x", "-a src/ dst"},
	{"relative", "", "-aR src/./sub/deep/h.o src/./empty dst"},
	{"follow", "ln -s sub src/again", "-aL src/ dst"},
	{"follow to nothing", "ln -s nothing src/dangling", "-aL src/ dst"},
	{"hard links", "ln src/f src/sub/same; cp src/f dst/f", "-aH src/ dst"},
	{"protected", "mkdir dst/old; touch dst/old/a.o dst/old/b dst/c.o", "-a --delete --exclude=*.o src/ dst"},
	{"excluded", "mkdir dst/old; touch dst/old/a.o dst/old/b dst/c.o", "-a --delete-excluded --exclude=*.o src/ dst"},
	{"max-delete", "mkdir dst/old; touch dst/old/a dst/old/b dst/c dst/d", "-a --delete --max-delete=4 src/ dst"},
	{"negations", "chown 7:8 src/f; chmod 600 src/f", "-a --no-o --no-perms src/ dst"},
	{"setgid folder", "chmod g+s dst", "-a src dst"},
	{"setgid folder without -p", "chmod g+s dst", "-rt src dst"},
	{"moved", "seq 9000 >src/sub/n; cp -a src/sub dst/was", "-a --delete src/ dst"},
	{"false twin", "seq 1000 5000 >src/sub/n; mkdir dst/was; seq 2000 6000 >dst/was/n", "-a --delete src/ dst"},
}

func TestCasesEndAsWithRsync(t *testing.T) {
	t.Parallel()
	rig.Need(t, "rsync", rig.Root)
	r := rig.New(t)
	root := r.Mkdir("root")
	for _, route := range append(sshRoutes(r, root), localRoute(r, root)) {
		for i, k := range cases {
			t.Run(route.name+"/"+k.name, func(t *testing.T) {
				dir := fmt.Sprint(route.name, i)
				route.sh(dir, garden+k.script+"\ndate .")
				route.agree(t, dir, parse(k.line), nil)
			})
		}
	}
}

// parse takes the words that start with a dash for options.
func parse(line string) (c command) {
	words := strings.Fields(line)
	n := slices.IndexFunc(words, func(word string) bool { return word[0] != '-' })
	return command{words[:n], words[n : len(words)-1], words[len(words)-1]}
}

func TestOutputIsRsyncs(t *testing.T) {
	t.Parallel()
	rig.Need(t, "rsync")
	r := rig.New(t)
	route := localRoute(r, r.Mkdir("root"))
	// The figures of the wire are each program's own, and rsync deletes as it goes.
	comparable := func(output string) []string {
		lines := slices.DeleteFunc(strings.Split(output, "\n"), func(line string) bool {
			return slices.ContainsFunc([]string{"sent ", "Total bytes", "File list", "Literal", "Matched"}, func(start string) bool {
				return strings.HasPrefix(line, start)
			})
		})
		for i, line := range lines {
			lines[i], _, _ = strings.Cut(line, "  speedup")
		}
		slices.Sort(lines)
		return lines
	}
	for i, options := range []string{"-av --delete", "-a --stats --delete", "-ah --stats", "-ahh --stats", "-rv", "-aqv", "-avn --delete", "-aii"} {
		dir := fmt.Sprint(i)
		route.sh(dir, garden+"seq 300000 >src/large; touch 'src/new\nline'; mkdir dst/old dst/empty; echo x >dst/old/x; cp src/f dst; date .")
		want, got := route.agree(t, dir, parse(options+" src/ dst"), nil)
		if !slices.Equal(comparable(want.Stdout), comparable(got.Stdout)) {
			t.Errorf("%s: rsync prints\n%s\nlbfs prints\n%s", options, want.Stdout, got.Stdout)
		}
	}
	got := route.run("0", parse("-aP src/large new")).Stdout
	if !strings.Contains(got, "\nlarge\n      1,988,895 100% ") || !strings.HasSuffix(got, " (xfr#1, to-chk=0/1)\n") {
		t.Errorf("-P prints\n%s", got)
	}
}

func TestPatternsMatchAsInRsync(t *testing.T) {
	t.Parallel()
	rig.Need(t, "rsync")
	r := rig.New(t)
	route := localRoute(r, r.Mkdir("root"))
	route.sh(".", `mkdir -p src/a/b/a src/ab; cd src; touch a/b/a/b a/c a/b/c ab/c c 'x*' 'x\y' 'x]' x- xé x1 xA 'x[' `)
	for _, pattern := range []string{
		"c", "/c", "b/c", "a/*/c", "/a/**/c", "a/**", "**/c", "a**c", "**b", "a/***", "/a/b/***", "b/", "/*/", "a*/", "***", "/", "/**",
		`x\*`, `x\y`, `x\\*`, "x[]]", "x[a-]", "x[!1]", "x[^A-Z]", "x[[:digit:][:upper:]]", "x?", "x??", `x\[`, "a[/]c", "a?c", "- c", "+ c", "!",
	} {
		c := command{[]string{"-ain", "--exclude=x1", "--exclude", pattern}, []string{"src/"}, "dst"}
		if want, got := route.runOracle(".", c), route.run(".", c); !slices.Equal(items(want.Stdout), items(got.Stdout)) || want.Code != 0 || got.Code != 0 {
			t.Errorf("%s: rsync copies\n%s\nlbfs copies\n%s%s", pattern, want.Stdout, got.Stdout, got.Stderr)
		}
	}
}

func TestOneFileSystem(t *testing.T) {
	t.Parallel()
	r := rig.New(t).Private()
	root := r.Mkdir("root")
	for _, route := range append(serverRoutes(r, root), localRoute(r, root)) {
		route.sh(route.name, garden+`mkdir dst/disk; for d in src/empty dst/disk; do mount -t tmpfs scratch $d; touch $d/mounted; done`)
		got := route.run(route.name, parse("-ax --delete src/ dst"))
		if found := route.sh(route.name, "find dst -name mounted -o -name empty -o -name g | sort"); got.Code != 0 || found != "dst/disk/mounted\ndst/empty\ndst/sub/g\n" {
			t.Errorf("%s: %+v, and\n%s", route.name, got, found)
		}
	}
}

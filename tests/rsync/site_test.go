//go:build linux

package rsync

import (
	"crypto/sha256"
	"fmt"
	"io/fs"
	"maps"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

func check(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// A route is one way from a source to a destination, both of which are in the folder root.
type route struct {
	name string
	*rig.Rig
	root        string
	flags       []string                 // of lbfs itself
	from, to    func(path string) string // make an operand of a path from root
	isPlainDest bool                     // so that a symbolic link cannot be given a time or an owner
	hasSpecial  bool                     // devices and setuid files can be made in the destination
}

func localRoute(r *rig.Rig, root string) route {
	here := func(path string) string { return root + "/" + path }
	return route{name: "local", Rig: r, root: root, from: here, to: here, hasSpecial: true}
}

// bothWays returns the routes to and from the place that there names.
func bothWays(name string, base route, there func(string) string) []route {
	push, pull := base, base
	push.name, push.to = name+"-push", there
	pull.name, pull.from, pull.hasSpecial = name+"-pull", there, true
	return []route{push, pull}
}

func onServer(path string) string { return ":" + path }

func serverRoutes(r *rig.Rig, root string) []route {
	base := localRoute(r, root)
	base.flags = []string{"-a", r.ServeDir(root, "--allow-special").Addr}
	return bothWays("server", base, onServer)
}

// releasedRoutes are those to the binary that $LBFS_RELEASED names, if it is set.
func releasedRoutes(r *rig.Rig, root string) []route {
	old := *r
	if old.Bin = os.Getenv("LBFS_RELEASED"); old.Bin == "" {
		return nil
	}
	base := localRoute(r, root)
	base.flags = []string{"-a", old.ServeDir(root, "--allow-special").Addr}
	return bothWays("released", base, onServer)
}

func plainRoutes(r *rig.Rig, root string) []route {
	base := localRoute(r, root)
	base.flags = []string{"-a", r.Diod(root).Addr, "-A", root}
	routes := bothWays("diod", base, onServer)
	routes[0].isPlainDest = true
	return routes
}

func sshRoutes(r *rig.Rig, root string) []route {
	sshd := r.SSHD()
	base := localRoute(r.With("LBFS_SSH="+sharedSSH(r, sshd, sshd.Addr)), root)
	base.hasSpecial = false
	return bothWays("ssh", base, func(path string) string { return rig.SSHHost + ":" + root + "/" + path })
}

// sharedSSH logs in once, and returns a command that uses that connection.
func sharedSSH(r *rig.Rig, sshd *rig.SSHD, addr string) string {
	master := r.Mkdir("master") + "/s"
	args := []string{"-F", sshd.Config(r, addr), "-S", master}
	r.Start("ssh", append(args, "-MN", rig.SSHHost)...).Await("ssh to connect", func() bool {
		_, err := os.Stat(master)
		return err == nil
	})
	return "ssh " + strings.Join(args, " ")
}

// A command is an rsync command line, whose operands are paths from a folder.
type command struct {
	options []string
	sources []string
	dest    string
}

func (c command) String() string {
	return fmt.Sprintf("rsync %q %s %s", c.options, strings.Join(c.sources, " "), c.dest)
}

func (c command) args(dir string, from, to func(string) string) []string {
	args := slices.Clone(c.options)
	for _, source := range c.sources {
		args = append(args, from(dir+"/"+source))
	}
	return append(args, to(dir+"/"+c.dest))
}

// run runs lbfs rsync in the folder dir of the root.
func (r route) run(dir string, c command) rig.Result {
	return r.Try(slices.Concat(r.flags, []string{"rsync"}, c.args(dir, r.from, r.to))...)
}

// runOracle runs the system's rsync likewise, on this machine.
func (r route) runOracle(dir string, c command) rig.Result {
	here := localRoute(r.Rig, r.root).from
	return r.Exec(nil, "rsync", c.args(dir, here, here)...)
}

// agree runs c with both programs on copies of the folder dir, and fails unless
// they leave the same trees and exit codes. It returns what they printed. If
// excuses, which may be nil, matches what rsync has printed, a difference only skips the test.
func (r route) agree(t *testing.T, dir string, c command, excuses *regexp.Regexp) (want, got rig.Result) {
	t.Helper()
	root := *r.Rig
	root.UID = os.Getuid()
	root.Must("cp", "-a", r.root+"/"+dir, r.root+"/"+dir+"-oracle")
	want, got = r.runOracle(dir+"-oracle", c), r.run(dir, c)
	if diffs := differences(t, r.root+"/"+dir+"-oracle", r.root+"/"+dir); len(diffs) > 0 || want.Code != got.Code {
		if excuses != nil && excuses.MatchString(want.Stdout+want.Stderr) {
			t.Skipf("rsync fails by itself: %s", want.Stderr)
		}
		t.Errorf("%s: %v\n%s\nrsync exits with %d:\n%s%s\nlbfs exits with %d:\n%s%s", r.name, c, strings.Join(diffs, "\n"),
			want.Code, want.Stdout, want.Stderr, got.Code, got.Stdout, got.Stderr)
	}
	return want, got
}

func differences(t testing.TB, want, got string) (diffs []string) {
	a, b := describeTree(t, want), describeTree(t, got)
	all := maps.Clone(a)
	maps.Copy(all, b)
	for _, name := range slices.Sorted(maps.Keys(all)) {
		if a[name] != b[name] {
			diffs = append(diffs, fmt.Sprintf("%q: want {%s}, got {%s}", name, a[name], b[name]))
		}
	}
	return diffs
}

// describeTree gives all that rsync can keep of each file. Times of today all count as one.
func describeTree(t testing.TB, root string) map[string]string {
	tree, firstNames := map[string]string{}, map[uint64]string{}
	check(t, filepath.Walk(root, func(path string, info fs.FileInfo, err error) error {
		if err != nil {
			return err
		}
		name, st := strings.TrimPrefix(path, root), info.Sys().(*syscall.Stat_t)
		mtime := info.ModTime().UTC().Format(time.RFC3339Nano)
		if time.Since(info.ModTime()).Abs() < 24*time.Hour {
			mtime = "now"
		}
		text := fmt.Sprintf("%v %d:%d %s %s", info.Mode(), st.Uid, st.Gid, mtime, xattrsOf(path))
		switch mode := info.Mode(); {
		case mode.IsRegular():
			text += fmt.Sprintf(" %d bytes %.4x", info.Size(), sha256.Sum256(rig.ReadFile(t, path)))
		case mode&fs.ModeSymlink != 0:
			target, _ := os.Readlink(path)
			text += " -> " + target
		case mode&fs.ModeDevice != 0:
			text += fmt.Sprint(" device ", st.Rdev)
		}
		if first, ok := firstNames[st.Ino]; ok {
			text += " => " + first
		} else {
			firstNames[st.Ino] = name
		}
		tree[name] = text
		return nil
	}))
	return tree
}

func xattrsOf(path string) (all []string) {
	buf := make([]byte, 1024)
	n, _ := unix.Llistxattr(path, buf)
	for _, name := range strings.FieldsFunc(string(buf[:max(n, 0)]), func(r rune) bool { return r == 0 }) {
		n, _ := unix.Lgetxattr(path, name, buf)
		all = append(all, name+"="+string(buf[:max(n, 0)]))
	}
	slices.Sort(all)
	return all
}

// sh runs a script in the folder dir of the root, which it makes.
func (r route) sh(dir, script string) string {
	return r.Must("sh", "-euc", `mkdir -p "$0"; cd "$0"; `+script, r.root+"/"+dir)
}

//go:build linux

package rsync

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// A gardener grows random trees out of few names, times and contents, so that any two have much in common.
type gardener struct {
	*rand.Rand
	t     *testing.T
	uid   int
	route route
	links bool // files may have several names
	files []string
}

var names = []string{"a", "b", "c.o", "d.txt", "sub", "e f", "é"}

func pick[T any](g *gardener, choices ...T) T { return choices[g.IntN(len(choices))] }

func (g *gardener) oneIn(n int) bool { return g.IntN(n) == 0 }

// grow fills dir. The seed decides most of it, and g's own numbers the rest.
func (g *gardener) grow(dir string, seed uint64, depth int) {
	check(g.t, os.Mkdir(dir, 0o755))
	own := g.Rand
	for i, name := range names {
		seed := seed*31 + uint64(i)
		if own.IntN(4) == 0 {
			seed = own.Uint64()
		}
		shape := rand.New(rand.NewPCG(seed, 0))
		if shape.IntN(3) > 0 {
			g.plant(dir+"/"+name, shape, seed, depth)
		}
	}
	g.dress(dir, rand.New(rand.NewPCG(seed, 1)))
}

func (g *gardener) plant(path string, shape *rand.Rand, seed uint64, depth int) {
	switch kind := shape.IntN(20); {
	case kind < 6 && depth > 0:
		g.grow(path, seed, depth-1)
		return
	case (kind == 6 || kind == 7) && !g.route.isPlainDest:
		check(g.t, os.Symlink([]string{"a", "d.txt", "nowhere", "../../../shelf", "sub/a"}[shape.IntN(5)], path))
	case kind == 8:
		check(g.t, unix.Mkfifo(path, 0o644))
	case kind == 9 && g.uid == 0 && g.route.hasSpecial && !g.route.isPlainDest:
		check(g.t, unix.Mknod(path, unix.S_IFCHR|0o600, int(unix.Mkdev(1, pick[uint32](g, 3, 3, 5)))))
	case kind > 16 && g.links && len(g.files) > 0:
		check(g.t, os.Link(g.files[shape.IntN(len(g.files))], path))
		return
	default:
		data := rig.Random(seed, []int{0, 5, 5, 300, 9000, 70_000}[shape.IntN(6)])
		if len(data) > 0 && !g.links && g.oneIn(6) { // which only a checksum finds
			data[len(data)/2]++
		}
		rig.WriteFile(g.t, path, data)
		g.files = append(g.files, path)
	}
	g.dress(path, shape)
}

// dress gives a file its attributes.
func (g *gardener) dress(path string, shape *rand.Rand) {
	choose := func(n int) int {
		usual := shape.IntN(n)
		if g.oneIn(6) {
			return g.IntN(n)
		}
		return usual
	}
	info, err := os.Lstat(path)
	check(g.t, err)
	uid, gid := g.uid, g.uid
	if g.uid == 0 {
		uid, gid = 4000*choose(2), 4001*choose(2)
	}
	if os.Getuid() == 0 {
		check(g.t, os.Lchown(path, uid, gid))
	}
	if value := choose(4); value > 1 && (info.IsDir() || info.Mode().IsRegular()) {
		_ = unix.Setxattr(path, fmt.Sprint("user.k", choose(2)), fmt.Append(nil, value), 0) // not every file system has them
	}
	modes := []uint32{0o644, 0o600, 0o755, 0o444, 0o666}
	if info.IsDir() {
		modes = []uint32{0o755, 0o700, 0o555, 0o1777}
	}
	if info.Mode()&os.ModeSymlink == 0 {
		check(g.t, unix.Chmod(path, modes[choose(len(modes))]))
	}
	n := int64(choose(3))
	mtime := unix.Timespec{Sec: 1e9 + 1000*n, Nsec: 1234 * n}
	check(g.t, unix.UtimesNanoAt(unix.AT_FDCWD, path, []unix.Timespec{mtime, mtime}, unix.AT_SYMLINK_NOFOLLOW))
}

var patterns = []string{
	"a", "*.o", "sub/", "/a", "/src/b", "sub/a", "**/b", "sub/**", "sub/***", "?", "[a-c]*", "*/", "*", "e f", "/*/a", "b/**/a", "[!a]", "??",
}

// command returns a random command line for the trees in dir.
func (g *gardener) command(dir string) command {
	c := command{options: []string{"-i", pick(g, "-a", "-a", "-a", "-r", "-rt", "-rlp", "-rlptD", "-lt", "-rgo")}}
	recursive := c.options[1] != "-lt"
	maybe := func(n int, options ...string) bool {
		chosen := g.oneIn(n)
		if chosen {
			c.options = append(c.options, options...)
		}
		return chosen
	}
	for _, option := range []string{"-c", "-u", "-n", "-S", "-x", "-z", "--size-only", "--ignore-existing", "--existing", "--mkpath", "--partial"} {
		maybe(9, option)
	}
	maybe(6, "-pX") // without -p, rsync's -X copies some modes too
	if g.links {
		c.options = append(c.options, "-pH")
		c.options = slices.DeleteFunc(c.options, func(o string) bool {
			return slices.Contains([]string{"-u", "--size-only", "--ignore-existing", "--existing"}, o)
		})
	} else if g.uid == 0 { // another user cannot write the files that are read-only
		maybe(8, "--inplace")
	}
	// After an error in the source, rsync has deleted some files and lbfs deletes none.
	follows := maybe(8, "-L")
	if i := slices.Index(c.options, "-pX"); follows && i >= 0 { // rsync drops those of a file that it has reached by a link
		c.options[i] = "-p"
	}
	if recursive && !follows && maybe(2, pick(g, "--delete", "--delete", "--delete-excluded")) {
		maybe(6, "--max-delete="+pick(g, "0", "1000"))
	}
	for range pick(g, 0, 0, 1, 2, 4) {
		pattern := pick(g, patterns...)
		c.options = append(c.options, pick(g, "--exclude="+pattern, "--exclude="+pattern, "--include="+pattern, "-f- "+pattern, "--filter=+ "+pattern))
	}
	c.dest = pick(g, "dst", "dst", "dst", "dst/", "dst/", "dst/.", "new", "new/", "dst/"+pick(g, names...))
	if g.oneIn(10) && !slices.Contains(c.options, "-n") { // rsync's dry run does not foresee that this fails
		c.dest = "new/er/"
	}
	inside, _ := filepath.Glob(dir + "/src/*")
	if len(inside) == 0 {
		inside = []string{"."}
	}
	some := func() string { return filepath.Base(pick(g, inside...)) }
	switch {
	case maybe(7, "-R"):
		c.sources = []string{"src/./" + some(), pick(g, "./src", "more/./")}[:1+g.IntN(2)]
	case maybe(8, "--files-from="+dir+"/list"):
		deep, _ := filepath.Glob(dir + "/src/*/*")
		list := []string{some(), "/" + some()}
		if len(deep) > 0 {
			list = append(list, strings.TrimPrefix(pick(g, deep...), dir+"/src/"))
		}
		rig.WriteFile(g.t, dir+"/list", strings.Join(list, "\n"))
		c.sources = []string{"src"}
	default:
		c.sources = pick(g, []string{"src/"}, []string{"src/"}, []string{"src/"}, []string{"src/."}, []string{"src"},
			[]string{"src/" + some()}, []string{"src/" + some(), "more"}, []string{"src/", "more/"})
	}
	return c
}

// items returns the lines of -i in an order and a form that do not depend on the route.
func items(output string) []string {
	lines := slices.DeleteFunc(strings.Split(strings.ReplaceAll("\n"+output, "\n<f", "\n>f"), "\n"), func(line string) bool {
		return len(line) < 13 || line[11] != ' ' || !strings.Contains(">c.*", line[:1]) || strings.HasSuffix(line, " ./")
	})
	slices.Sort(lines)
	return slices.Compact(lines)
}

// excuses matches the errors that rsync stumbles into by itself, and lbfs does not.
func excuses(c command, uid int) *regexp.Regexp {
	known := []string{`\(code 2\)`}                      // its two halves disagree about hard links
	if slices.Contains(c.options, "--ignore-existing") { // it goes into a folder that it has not made
		known = append(known, `\[generator\].* failed|failed to stat|mkstemp`)
	}
	if slices.Contains(c.options, "--mkpath") { // both refuse a dangling link, with different codes
		known = append(known, `mkdir ".*" failed: File exists`)
	}
	if uid != 0 { // it opens read-only folders and forgets to, or to shut them again
		known = append(known, `Permission denied|cannot delete non-empty`)
	}
	return regexp.MustCompile(strings.Join(known, "|"))
}

func (r route) trySeed(t *testing.T, seed uint64) {
	dir := fmt.Sprint(r.name, seed)
	top := r.root + "/" + dir
	r.sh(dir, "mkdir shelf; echo kept >shelf/a; touch -d 2005-01-01 shelf/a shelf")
	g := &gardener{Rand: rand.New(rand.NewPCG(seed, 2)), t: t, uid: r.UID, route: r}
	g.links = g.oneIn(5)
	g.grow(top+"/src", seed, 2)
	g.files = nil
	g.grow(top+"/dst", seed, 2)
	g.files = nil
	g.grow(top+"/more", seed+1, 0)
	c := g.command(top)
	if g.oneIn(2) { // a folder has been renamed
		r.sh(dir, `for f in src/*; do if [ -d "$f" ] && [ ! -L "$f" ] && [ ! -e "dst/${f#src/}" ] && [ -w dst ]; then cp -a "$f" dst/was; break; fi; done`)
	}
	want, got := r.agree(t, dir, c, excuses(c, r.UID))
	// Which of a file's names is the first is each program's own choice, and so is what a dry run says of a folder that it would not make.
	if t.Failed() || want.Code != 0 || g.links || slices.Contains(c.options, "-n") && slices.Contains(c.options, "--ignore-existing") {
		return
	}
	if !slices.Equal(items(want.Stdout), items(got.Stdout)) {
		t.Errorf("%s: %v\nrsync says\n%s\nlbfs says\n%s", r.name, c, want.Stdout, got.Stdout)
	}
}

func setting(name string, usual uint64) uint64 {
	if n, err := strconv.ParseUint(os.Getenv(name), 10, 64); err == nil {
		return n
	}
	return usual
}

// TestRandomTreesAndOptionsEndAsWithRsync deals $LBFS_RSYNC_ROUNDS seeds, from
// $LBFS_SEED on, to the routes in turn.
func TestRandomTreesAndOptionsEndAsWithRsync(t *testing.T) {
	t.Parallel()
	rig.Need(t, "rsync", rig.Root)
	first, rounds := setting("LBFS_SEED", 1), setting("LBFS_RSYNC_ROUNDS", 64)
	r := rig.New(t)
	user := r.As(rig.Nobody)
	root, userRoot := r.Mkdir("root"), user.Mkdir("root")
	routes := slices.Concat(
		[]route{localRoute(r, root), localRoute(user, userRoot)},
		serverRoutes(r, root), serverRoutes(user, userRoot), plainRoutes(r, root), releasedRoutes(r, root))
	for seed := first; seed < first+rounds; seed++ {
		t.Run(fmt.Sprint(seed), func(t *testing.T) { routes[seed%uint64(len(routes))].trySeed(t, seed) })
	}
}

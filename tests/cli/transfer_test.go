//go:build linux

package cli

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// A setup is a user whose verbs reach a server through a link.
type setup struct {
	*rig.Rig
	t      *testing.T
	server *rig.Server
	link   *rig.Link
}

func newSetup(t *testing.T, shape rig.Shape) setup {
	t.Parallel()
	r := rig.New(t)
	server := r.Serve()
	link := rig.NewLink(t, server.Addr, shape)
	return setup{r.With("LBFS_ADDR=" + link.Addr), t, server, link}
}

func check(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// within runs a verb, which may move at most limit bytes.
func (s setup) within(limit int64, args ...string) {
	s.t.Helper()
	s.link.Reset()
	s.Run(args...)
	if s.link.Counts().Total() > limit {
		s.t.Errorf("lbfs %s: %+v; want at most %d bytes", strings.Join(args, " "), s.link.Counts(), limit)
	}
}

func (s setup) holds(name string, want []byte) {
	s.t.Helper()
	if !bytes.Equal(rig.ReadFile(s.t, name), want) {
		s.t.Errorf("%s has other bytes than it should", name)
	}
}

func (s setup) awaitIndex(bytes int) {
	rig.Eventually(s.t, "the index", func() bool {
		_, rest, _ := strings.Cut(s.Run("stats"), "indexed_bytes_total")
		var n int
		_, _ = fmt.Sscan(rest, &n)
		return n >= bytes
	})
}

func TestOnlyWhatChangedCrossesTheLink(t *testing.T) {
	s := newSetup(t, rig.Shape{})
	data := rig.Random(1, 8<<20)
	rig.WriteFile(t, s.Home+"/f", data)
	s.within(8<<20*101/100, "put", "f", "f")
	s.within(8<<20*101/100, "get", "f", "copy")

	data = slices.Insert(data, 3_000_000, []byte("one more line\n")...)
	rig.WriteFile(t, s.Home+"/f", data)
	s.within(6000, "put", "f", "f")
	s.within(3000, "get", "f", "copy")
	s.holds(s.Home+"/copy", data)

	// Chunks are found in any file of the server, and anywhere in the file that get replaces.
	s.awaitIndex(8 << 20)
	data = slices.Concat(data[5<<20:], data[:5<<20])
	rig.WriteFile(t, s.Home+"/f", data)
	s.within(100_000, "put", "f", "other")
	s.within(100_000, "get", "other", "copy")
	s.holds(s.Home+"/copy", data)
}

func TestGetOfATreeReusesFilesThatHaveMoved(t *testing.T) {
	s := newSetup(t, rig.Shape{})
	a, b := rig.Random(1, 1<<20), rig.Random(2, 1<<20)
	rig.WriteFile(t, s.Home+"/tree/old/a", a)
	rig.WriteFile(t, s.Home+"/tree/old/b", append(b, 0))
	rig.WriteFile(t, s.server.Dir+"/tree/new/renamed", a)
	rig.WriteFile(t, s.server.Dir+"/tree/new/joined", slices.Concat(b, a))
	s.within(100_000, "get", "-r", "tree", "tree")
	rig.SameTree(t, s.server.Dir+"/tree/new", s.Home+"/tree/new")
}

func TestChangedFilesCostNoMoreThanWithRsync(t *testing.T) {
	t.Parallel()
	r := rig.New(t)
	rsync, lbfs := rsyncCopier(t, r, rig.Shape{}), lbfsCopier(t, r, rig.Shape{})
	text := rig.ReadFile(t, goSource(r)+"/net/http/server.go")
	pages := rig.Random(1, 4<<20)
	scattered := slices.Clone(pages)
	for i := range 40 {
		copy(scattered[i*i*7919%(len(pages)-100):], rig.Random(uint64(2+i), 100))
	}
	paragraphs := bytes.SplitAfter(text, []byte("\n}\n"))
	slices.Reverse(paragraphs)
	for name, versions := range map[string][2][]byte{
		"one line":  {text, slices.Insert(slices.Clone(text), 50_000, []byte("// one more line\n")...)},
		"renaming":  {text, bytes.ReplaceAll(text, []byte("ResponseWriter"), []byte("Responder"))},
		"reordered": {text, bytes.Join(paragraphs, nil)},
		"small":     {text[:6000], slices.Concat(text[:3000], []byte("edit"), text[3000:6000])},
		"pages":     {pages, scattered},
		"appended":  {pages, slices.Concat(pages, text[:2000])},
	} {
		var cost [2][2]int64
		for i, c := range []copier{lbfs, rsync} {
			src, out := r.Mkdir("src"), r.Mkdir("out")
			for v, data := range versions {
				rig.WriteFile(t, src+"/f", data)
				check(t, os.Chtimes(src+"/f", time.Time{}, time.Unix(1e9+int64(v), 0)))
				c.link.Reset()
				c.put(src, filepath.Base(src))
				cost[i][0] = c.link.Reset().Total()
				c.get(out, filepath.Base(src))
				cost[i][1] = c.link.Reset().Total()
			}
			rig.SameTree(t, src, out)
		}
		var slack int64
		if name == "small" { // a commit's hashes and attributes are more than a few kilobytes can make up for
			slack = 300
		}
		t.Logf("%s: put and get %v, rsync %v", name, cost[0], cost[1])
		if cost[0][0] > cost[1][0]+slack || cost[0][1] > cost[1][1] {
			t.Errorf("%s costs more than with rsync", name)
		}
	}
}

func TestRoundTripsDoNotGrowWithFilesOrDepth(t *testing.T) {
	s := newSetup(t, rig.Shape{})
	deepest := s.Home + "/tree" + strings.Repeat("/d", 20)
	for i := range 40 {
		rig.WriteFile(t, fmt.Sprint(deepest, "/", i), rig.Random(uint64(i), 5000))
	}
	rig.WriteFile(t, s.server.Dir+"/small", "hello")
	s.Run("put", "-r", "tree", "tree")
	s.Run("get", "-r", "tree", "out")
	for i := range 40 {
		rig.WriteFile(t, fmt.Sprint(deepest, "/", i), append(rig.Random(uint64(i), 5000), 1))
	}
	s.link.SetShape(rig.Shape{RTT: 300 * time.Millisecond})
	// Connecting takes two, and a goodbye after changes one.
	for line, want := range map[string]int{"stat small": 3, "read small": 4, "ls tree": 4, "mkdir new": 4, "put tree/" + strings.Repeat("d/", 20) + "0 new-file": 5} {
		s.link.Reset()
		s.Run(strings.Fields(line)...)
		if s.link.Counts().RoundTrips > want {
			t.Errorf("%s: %d round trips; want %d", line, s.link.Counts().RoundTrips, want)
		}
	}
	for _, line := range []string{"put -r tree tree", "get -r tree out"} {
		s.link.Reset()
		s.Run(strings.Fields(line)...)
		if s.link.Counts().RoundTrips > 10 {
			t.Errorf("%s: %d round trips", line, s.link.Counts().RoundTrips)
		}
	}
	rig.SameTree(t, s.Home+"/tree", s.Home+"/out")
}

// A call that had no answer yet is sent again, so the link is slow enough for the server to keep up.
func TestCutLinkResendsLittle(t *testing.T) {
	s := newSetup(t, rig.Shape{Up: 32e6, Down: 32e6, RTT: 5 * time.Millisecond})
	data := rig.Random(1, 16<<20)
	rig.WriteFile(t, s.Home+"/f", data)
	s.link.CutAfter(rig.Up, 10<<20)
	s.within(19<<20, "put", "f", "f")
	s.link.CutAfter(rig.Down, 10<<20)
	s.within(19<<20, "get", "f", "copy")
	if s.link.Counts().Conns != 2 {
		t.Errorf("the link was not cut: %+v", s.link.Counts())
	}
	s.holds(s.Home+"/copy", data)
}

func TestKilledTransferGoesOnWhereItStopped(t *testing.T) {
	for _, signal := range []syscall.Signal{syscall.SIGKILL, syscall.SIGINT} {
		t.Run(signal.String(), func(t *testing.T) {
			s := newSetup(t, rig.Shape{Up: 200e6, Down: 200e6})
			const size, arrives = 32 << 20, 24 << 20
			data := rig.Random(1, size)
			rig.WriteFile(t, s.Home+"/f", data)
			for _, k := range []struct {
				way    rig.Direction
				args   []string
				target string
			}{{rig.Up, []string{"put", "f", "f"}, s.server.Dir + "/f"}, {rig.Down, []string{"get", "f", "copy"}, s.Home + "/copy"}} {
				rig.WriteFile(t, k.target, "old")
				s.link.Reset()
				s.link.CutAfter(k.way, arrives)
				p := s.Start(s.Bin, k.args...)
				p.Await("the first bytes", func() bool { return s.link.Counts().Total() > 1000 })
				s.link.Refuse(true)
				p.WaitLog("lost the server")
				time.Sleep(500 * time.Millisecond) // for what has arrived to be written
				p.Signal(signal)
				if p.Wait() != map[syscall.Signal]int{syscall.SIGKILL: -1, syscall.SIGINT: 130}[signal] {
					t.Errorf("exit code %d", p.Wait())
				}
				s.holds(k.target, []byte("old"))
				s.link.Refuse(false)
				s.within(size-arrives+2<<20, k.args...)
				s.holds(k.target, data)
			}
			if left, _ := filepath.Glob(s.Home + "/.lbfs-*"); len(left) > 0 {
				t.Errorf("left behind: %v", left)
			}
		})
	}
}

func TestServerThatStaysAwayIsExitCodeThree(t *testing.T) {
	s := newSetup(t, rig.Shape{Up: 8e6, Down: 8e6})
	rig.WriteFile(t, s.server.Dir+"/tree/f", rig.Random(1, 32<<20))
	p := s.Start(s.Bin, "--timeout", "2s", "get", "-r", "tree", "out")
	p.Await("the first bytes", func() bool { return s.link.Counts().Total() > 10_000 })
	s.server.Kill()
	if p.Wait() != 3 || !strings.Contains(p.Log(), "lbfs: get /tree/f: the server is unreachable") {
		t.Errorf("exit code %d", p.Wait())
	}
}

func TestLostIndexCostsOnlyBytes(t *testing.T) {
	s := newSetup(t, rig.Shape{})
	data := rig.Random(1, 2<<20)
	rig.WriteFile(t, s.Home+"/f", data)
	s.Run("put", "f", "first")
	s.awaitIndex(len(data))
	for name, spoil := range map[string]func(string) error{
		"damaged": func(file string) error { return os.WriteFile(file, rig.Random(2, 5000), 0o600) },
		"deleted": os.Remove,
	} {
		s.server.Stop()
		files, _ := filepath.Glob(s.server.State + "/index/*")
		if len(files) == 0 {
			t.Fatal("there is no index to spoil")
		}
		for _, file := range files {
			check(t, spoil(file))
		}
		s.server.Restart()
		s.Run("put", "f", name)
		s.holds(s.server.Dir+"/"+name, data)
		s.awaitIndex(len(data))
		s.within(20_000, "put", "f", name+"-again")
		s.holds(s.server.Dir+"/"+name+"-again", data)
	}
}

func TestReadOnlyFilesAndFoldersAreBroughtUpToDate(t *testing.T) {
	t.Parallel()
	r := rig.New(t)
	if os.Getuid() == 0 { // for whom nothing is read-only
		r = r.As(rig.Nobody)
	}
	server := r.Serve()
	r = r.With("LBFS_ADDR=" + server.Addr)
	t.Cleanup(func() { r.Must("chmod", "-R", "u+rwx", r.Home, server.Dir) })
	for _, change := range []string{"mkdir -p tree/sub; echo one >tree/sub/f", "chmod -R u+w tree; echo longer >tree/sub/f; echo new >tree/sub/g; mkdir tree/more"} {
		r.Must("sh", "-c", change+"; chmod -R a-w tree")
		r.Run("put", "-r", "tree", "tree")
		r.Run("get", "-r", "tree", "out")
		rig.SameTree(t, r.Home+"/tree", server.Dir+"/tree")
		rig.SameTree(t, r.Home+"/tree", r.Home+"/out")
	}
	r.Must("sh", "-c", "echo secret >unreadable; chmod 0 unreadable; echo fine >fine")
	if got := r.Try("put", "unreadable", "fine", "/"); got.Code != 1 || got.Stderr != "lbfs: put unreadable: permission denied\n" || !strings.HasPrefix(got.Stdout, "1 file,") {
		t.Errorf("%+v", got)
	}
	if got := r.Try("put", "fine", "tree/sub/f"); got.Code != 1 || !strings.Contains(got.Stderr, "permission denied") {
		t.Errorf("a single put over a read-only file: %+v", got)
	}
}

func TestAnyNameComesBack(t *testing.T) {
	s := newSetup(t, rig.Shape{})
	for _, name := range []string{"\xff\xfe", "a\nb", "\x1b[2J", " ", "-r", `back\slash`, strings.Repeat("n", 255), "#lbfs"} {
		rig.WriteFile(t, s.Home+"/tree/"+name+"/"+name, name)
	}
	s.Run("put", "-r", "tree", "tree")
	s.Run("get", "-r", "tree", "out")
	rig.SameTree(t, s.Home+"/tree", s.Home+"/out")
	if got := s.Run("ls", "--json", "tree/\xff\xfe"); !strings.Contains(got, `"path_base64":"L3RyZWUv//4v//4="`) {
		t.Errorf("got %s", got)
	}
}

func TestNewFoldersAreMadeTogetherHoweverDeep(t *testing.T) {
	t.Parallel()
	r := rig.New(t)
	server, src := r.Serve(), r.Mkdir("src")
	const depth = 40
	rig.WriteFile(t, src+strings.Repeat("/d", depth)+"/f", "deep")
	// A busy machine splits batches, which can only add calls.
	for attempt := range 5 {
		dst := fmt.Sprint("tree", attempt)
		calls := strings.Count(r.Try("-D", "-a", server.Addr, "put", "-r", src, dst).Stderr, " Twrite ")
		rig.SameTree(t, src, server.Dir+"/"+dst)
		if calls > 0 && calls < depth {
			return
		}
		t.Logf("%d calls", calls)
	}
	t.Error("each folder took a call of its own")
}

func TestAnUnchangedFileOfATreeCostsAboutAByte(t *testing.T) {
	t.Parallel()
	r := rig.New(t)
	server, src, copied := r.Serve(), r.Mkdir("src"), r.Mkdir("copy")
	link := rig.NewLink(t, server.Addr, rig.Shape{})
	const files = 600
	for i := range files {
		rig.WriteFile(t, fmt.Sprintf("%s/d%d/%x", src, i%3, rig.Random(uint64(i), 6)), fmt.Sprint(i))
	}
	rig.WriteFile(t, src+"/d1/edited", "one")
	for round := range 2 {
		for _, args := range [][]string{{"put", "-r", src, "tree"}, {"get", "-r", "tree", copied}, {"rsync", "-aHX", src + "/", ":tree"}} {
			link.Reset()
			r.Run(append([]string{"-a", link.Addr}, args...)...)
			if n := link.Counts().Total(); round == 1 && n > 2*files+1500 {
				t.Errorf("%s of one change among %d files took %d bytes", args[0], files, n)
			}
		}
		rig.SameTree(t, src, server.Dir+"/tree")
		rig.SameTree(t, src, copied)
		rig.WriteFile(t, src+"/d1/edited", "two")
		rig.WriteFile(t, src+"/d2/new", "")
	}
}

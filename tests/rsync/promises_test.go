//go:build linux

package rsync

import (
	"encoding/binary"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"
	"unicode/utf16"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

func allRoutes(r *rig.Rig) []route {
	root := r.Mkdir("root")
	return slices.Concat([]route{localRoute(r, root)}, serverRoutes(r, root), plainRoutes(r, root), releasedRoutes(r, root))
}

func TestSnapshotKeepsItsContentsUnlessInPlace(t *testing.T) {
	t.Parallel()
	for _, route := range allRoutes(rig.New(t)) {
		for options, want := range map[string]string{"-a": "old\n", "-a --inplace": "newer\n"} {
			dir := route.name + options
			route.sh(dir, "mkdir src dst; echo newer >src/f; echo old >dst/f; cp -al dst snapshot")
			got := route.run(dir, parse(options+" src/ dst"))
			if held := route.sh(dir, "cat dst/f snapshot/f; ls -A dst"); got.Code != 0 || held != "newer\n"+want+"f\n" {
				t.Errorf("%s %s: %+v, and %q", route.name, options, got, held)
			}
		}
	}
}

func TestWhatCannotBeReadIsNotDeleted(t *testing.T) {
	t.Parallel()
	r := rig.New(t)
	if os.Getuid() == 0 {
		r = r.As(rig.Nobody)
	}
	root := r.Mkdir("root")
	for _, route := range append(serverRoutes(r, root), localRoute(r, root)) {
		for i, k := range []struct{ script, line string }{
			{"chmod 0 src/sub", "-r --delete src/ dst"},
			{"chmod 444 src/sub", "-r --delete src/ dst"},
			{"chmod 0 src", "-r --delete src/ dst"},
			{"echo more >>src/sub/g; chmod 0 src/sub/g", "-r --delete src/ dst"},
			{"echo more >>src/sub/g; chmod 0 src/sub/g", "-r --inplace src/ dst"},
			{"mkdir other; mv src gone", "-r --delete other/ src/ dst"},
			{"rm -r src/sub; ln -s unplugged src/sub", "-rL --delete src/ dst"},
			{"rm -r src/sub; ln -s . src/sub", "-rL --delete src/ dst"},
		} {
			dir := fmt.Sprint(route.name, i)
			route.sh(dir, garden+"cp -a src/. dst; "+k.script)
			got := route.run(dir, parse(k.line))
			if kept, _ := os.ReadFile(root + "/" + dir + "/dst/sub/g"); got.Code != 23 || string(kept) != "two\n" {
				t.Errorf("%s after %s: %+v, and dst/sub/g holds %q", route.name, k.script, got, kept)
			}
		}
	}
}

// A slowPull has a file on its way down a link that has stopped.
type slowPull struct {
	*rig.Rig
	server  *rig.Server
	link    *rig.Link
	process *rig.Process
}

func startSlowPull(t *testing.T, arrived int64, options ...string) slowPull {
	r := rig.New(t)
	server := r.Serve()
	link := rig.NewLink(t, server.Addr, rig.Shape{Down: 80e6})
	rig.WriteFile(t, server.Dir+"/f", rig.Random(1, 8<<20))
	r = r.With("LBFS_ADDR=" + link.Addr)
	link.CutAfter(rig.Down, arrived)
	p := r.Start(r.Bin, slices.Concat([]string{"rsync", "-a", ":f", "."}, options)...)
	p.Await("the first bytes", func() bool { return link.Counts().Total() > 1000 })
	link.Refuse(true)
	p.WaitLog("lbfs: lost the server")
	return slowPull{r, server, link, p}
}

func TestVanishedFileIsExitCode24(t *testing.T) {
	t.Parallel()
	s := startSlowPull(t, 6<<20)
	check(t, os.Remove(s.server.Dir+"/f"))
	s.link.Refuse(false)
	if code := s.process.Wait(); code != 24 || !strings.Contains(s.process.Log(), `file has vanished: ":f"`) {
		t.Errorf("exit code %d", code)
	}
	if left, _ := os.ReadDir(s.Home); len(left) > 0 {
		t.Errorf("left behind: %v", left)
	}
}

func TestInterruptIsExitCode20AndPartialKeepsWhatCame(t *testing.T) {
	t.Parallel()
	for options, parts := range map[string]int{"-t": 0, "--partial": 1} {
		s := startSlowPull(t, 6<<20, options)
		s.process.Await("half of the file to be written", func() bool {
			var kib int
			_, _ = fmt.Sscan(s.Must("du", "-sk"), &kib)
			return kib >= 4<<10
		})
		s.process.Signal(syscall.SIGINT)
		code := s.process.Wait()
		if left, _ := filepath.Glob(s.Home + "/*"); code != 20 || len(left) != parts {
			t.Fatalf("%s: exit code %d, and %v is left", options, code, left)
		}
		s.link.Refuse(false)
		s.link.Reset()
		s.Run("rsync", "-a", "--delete", ":/", ".")
		if n := s.link.Counts().Total(); parts > 0 && n > 6<<20 {
			t.Errorf("the rest took %d bytes", n)
		}
		rig.SameTree(t, s.server.Dir, s.Home)
	}
}

func TestBadCommandLineIsRefusedByNameAndChangesNothing(t *testing.T) {
	t.Parallel()
	r := rig.New(t).With("LBFS_SSH=false") // so that no word is looked up as a host
	r.Must("sh", "-c", garden+`printf 'a\0b\0' >nuls`)
	before := describeTree(t, r.Home)
	for line, want := range map[string]string{
		"-a --backup src dst": "--backup", "-avb src dst": "-b ", "-a src dst --link-dest=x": "--link-dest", "-aA src dst": "-A ",
		"--delete-before -a src dst": "--delete-before", "--no-delete src dst": "--no-delete", "--a src dst": "--a ",
		"-a --delete=yes src dst": "--delete takes no value", "-a src dst --exclude": "--exclude needs a value",
		"--delete src dst": "needs -r", "-a --max-delete=many src dst": `"many"`, "-a --bwlimit=fast src dst": `"fast"`,
		"-a -f:_.rules src dst": `":"`, "-a -f-p_x src dst": `"-p"`, "-a --exclude=[a src dst": "without a ]",
		"-a --exclude-from=nuls src dst": "NUL", "-a --files-from=h:list src dst": "on this machine", "-aR src/../src dst": `".."`,
		"-a src": "destination", "-a h:a g:b": "both be remote", "-a src h:a dst": "one machine",
		"-a --rsync-path=x src dst": "$LBFS_REMOTE", "-a --link-dest=x src dst": "cp -al",
		"-a src h::module": "daemon", "-a rsync://h/m dst": "daemon",
	} {
		got := r.Try(append([]string{"rsync"}, strings.Fields(line)...)...)
		if got.Code != 1 || !strings.Contains(got.Stderr, want) || strings.Count(got.Stderr, "\n") != 1 {
			t.Errorf("%s: %+v; want %s", line, got, want)
		}
	}
	for line, want := range map[string]int{"-a --exclude-from=absent src dst": 11, "-a src h:dst": 12} {
		if got := r.Try(append([]string{"rsync"}, strings.Fields(line)...)...); got.Code != want {
			t.Errorf("%s: %+v; want code %d", line, got, want)
		}
	}
	if after := describeTree(t, r.Home); fmt.Sprint(after) != fmt.Sprint(before) {
		t.Errorf("there was\n%v\nand is now\n%v", before, after)
	}
}

func inUTF16(text string, order binary.AppendByteOrder) string {
	var data []byte
	for _, unit := range utf16.Encode([]rune(text)) {
		data = order.AppendUint16(data, unit)
	}
	return string(data)
}

func TestListsAreReadHoweverTheyWereSaved(t *testing.T) {
	t.Parallel()
	r := rig.New(t)
	r.Must("sh", "-c", "mkdir src; cd src; touch café last other")
	const text = "café\n\n# other\n; other\nlast\n"
	crlf := strings.ReplaceAll(text, "\n", "\r\n")
	for name, saved := range map[string]string{
		"plain": text, "no end": strings.TrimSpace(text), "CRLF": crlf, "CR": strings.ReplaceAll(text, "\n", "\r"), "BOM": "\uFEFF" + crlf,
		"UTF-16LE": inUTF16("\uFEFF"+crlf, binary.LittleEndian), "UTF-16BE": inUTF16("\uFEFF"+text, binary.BigEndian),
		"UTF-16 without a mark": inUTF16(crlf, binary.LittleEndian),
	} {
		rig.WriteFile(t, r.Home+"/list", saved)
		for options, want := range map[string]string{
			"--exclude-from=list": "other", "--include-from=- --exclude=*": "café last", "--files-from list": "café last",
		} {
			got := r.Exec(strings.NewReader(saved), r.Bin, strings.Fields("rsync -ain "+options+" src/ dst")...)
			if strings.ReplaceAll(strings.Join(items(got.Stdout), " "), ">f+++++++++ ", "") != want || got.Code != 0 {
				t.Errorf("%s, %s: %+v", name, options, got)
			}
		}
	}
	for saved, want := range map[string]string{"caf\xe9\n": "is not UTF-8", "last \n": "ends with a space"} {
		got := r.Exec(strings.NewReader(saved), r.Bin, "rsync", "-an", "--exclude-from=-", "src/", "dst")
		if !strings.Contains(got.Stderr, want) {
			t.Errorf("%q gets no warning: %+v", saved, got)
		}
	}
}

func TestOperandsOverSSH(t *testing.T) {
	t.Parallel()
	r := rig.New(t).With("LBFS_SSH=false")
	sshd := r.SSHD()
	ssh := sharedSSH(r, sshd, sshd.Addr)
	r.Must("sh", "-c", garden+"mkdir here; echo x >src/.hidden.o; echo x >src/a.o; echo 1 >123")
	for _, line := range []string{"-n H: here/", "H:src/*.o :src/*/deep/*.o here", "H:~/src/f H:123 here", "src/f H:456", "src/f H:~/dst"} {
		r.Run(append([]string{"rsync", "-a", "-e", ssh}, strings.Fields(strings.ReplaceAll(line, "H:", rig.SSHHost+":"))...)...)
	}
	if got, want := r.Must("sh", "-c", "echo $(ls -A here dst) $(cat 456)"), "dst: f here: 123 a.o f h.o one\n"; got != want {
		t.Errorf("got %q; want %q", got, want)
	}
}

// However busy the machine, the limit allows no shorter time.
func TestBandwidthLimitHoldsOnTheWire(t *testing.T) {
	t.Parallel()
	r := rig.New(t).With("LBFS_NO_REUSE=1") // the source is in the export, where the server could find its chunks
	root := r.Mkdir("root")
	for i, route := range append(serverRoutes(r, root), localRoute(r, root)) {
		rig.WriteFile(t, root+"/"+route.name+"/src/f", rig.Random(uint64(i), 600<<10))
		began := time.Now()
		got := route.run(route.name, parse("-a --bwlimit=1m src/ dst"))
		if took := time.Since(began); got.Code != 0 || took < 500*time.Millisecond {
			t.Errorf("%s: 600 KiB took %v: %+v", route.name, took, got)
		}
		rig.SameTree(t, root+"/"+route.name+"/src", root+"/"+route.name+"/dst")
	}
}

func TestDestinationWithinTheSourceIsNotCopiedIntoItself(t *testing.T) {
	t.Parallel()
	r := rig.New(t)
	r.Must("sh", "-c", garden)
	r.Run("rsync", "-a", "src/", "src/sub/backup")
	if got, want := r.Must("find", "src", "-name", "g", "-o", "-name", "backup"), 3; strings.Count(got, "\n") != want {
		t.Errorf("got\n%s", got)
	}
}

//go:build linux

package kernel

import (
	"crypto/sha256"
	"fmt"
	"io"
	"os"
	"os/user"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"9fans.net/go/plan9"
	plan9client "9fans.net/go/plan9/client"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// A plan9Tree is an attach by the 9fans client.
type plan9Tree struct {
	*plan9client.Fsys
	t    *testing.T
	conn *plan9client.Conn
}

func attachPlan9(t *testing.T, addr, aname string) plan9Tree {
	t.Helper()
	conn, err := plan9client.Dial("tcp", addr)
	check(t, err)
	t.Cleanup(func() { conn.Close() })
	tree, err := conn.Attach(nil, "glenda", aname)
	check(t, err)
	return plan9Tree{tree, t, conn}
}

func (p plan9Tree) open(name string, mode uint8) *plan9client.Fid {
	p.t.Helper()
	fid, err := p.Open(name, mode)
	check(p.t, err)
	return fid
}

func (p plan9Tree) read(name string) string {
	p.t.Helper()
	fid := p.open(name, plan9.OREAD)
	defer fid.Close()
	data, err := io.ReadAll(fid)
	check(p.t, err)
	return string(data)
}

func (p plan9Tree) stat(name string) *plan9.Dir {
	p.t.Helper()
	d, err := p.Stat(name)
	check(p.t, err)
	return d
}

func (p plan9Tree) refuses(want string, err error) {
	p.t.Helper()
	if err == nil || err.Error() != want {
		p.t.Errorf("got %v, want %q", err, want)
	}
}

func change(edit func(*plan9.Dir)) *plan9.Dir {
	d := new(plan9.Dir)
	d.Null()
	edit(d)
	return d
}

func errorOf[T any](_ T, err error) error { return err }

func TestPlan9CreatesWritesAndRemoves(t *testing.T) {
	eachRoute(t, unprivileged, "mkdir -m 750 d; ln -s /etc/passwd link", func(t *testing.T, to route) {
		p := attachPlan9(t, to.addr, "")
		data := rig.Random(1, 300_000)
		f, err := p.Create("d/f", plan9.OWRITE, 0o666)
		check(t, err)
		check(t, errorOf(f.Write(data)))
		check(t, f.Wstat(change(func(*plan9.Dir) {}))) // a sync
		equal(t, "the server has the bytes", string(rig.ReadFile(t, to.dir+"/d/f")) == string(data), true)
		check(t, f.Close())
		equal(t, "they are read back", p.read("d/f") == string(data), true)
		equal(t, "a file's mode within its folder's", modeOf(to, "d/f"), "640")

		sub, err := p.Create("d/sub", plan9.OREAD, plan9.DMDIR|0o777)
		check(t, err)
		entries, err := sub.Dirreadall()
		check(t, err)
		equal(t, "entries of a new folder", len(entries), 0)
		equal(t, "its mode", modeOf(to, "d/sub"), "750")

		p.refuses("File exists", errorOf(p.Create("d/f", plan9.OWRITE, 0o666)))
		p.refuses("File exists", errorOf(p.Create("d/sub", plan9.OREAD, plan9.DMDIR|0o777)))
		p.refuses("Operation not supported", errorOf(p.Create("lock", plan9.OWRITE, plan9.DMEXCL|0o666)))
		p.refuses("Too many levels of symbolic links", errorOf(p.Open("link", plan9.OREAD)))
		p.refuses("Directory not empty", p.Remove("d"))

		check(t, p.open("d/f", plan9.OWRITE|plan9.OTRUNC).Close())
		holds(t, to.dir+"/d/f", "")
		for _, name := range []string{"d/f", "d/sub", "d", "link"} {
			check(t, p.Remove(name))
		}
		p.refuses("No such file or directory", errorOf(p.Stat("d")))
	})
}

func TestPlan9StatsAndListsFolders(t *testing.T) {
	const files = "mkdir d; cd d; mkdir sub; ln -s f link; printf text >f; touch -d @1000000000 f; seq 1500 | xargs touch"
	eachRoute(t, unprivileged, files, func(t *testing.T, to route) {
		p := attachPlan9(t, to.addr, "d")
		owner, err := user.LookupId(fmt.Sprint(unprivilegedUID()))
		check(t, err)
		f := p.stat("f")
		equal(t, "a file", fmt.Sprint(f.Name, f.Mode, f.Length, f.Mtime, f.Uid), fmt.Sprint("f", plan9.Perm(0o644), 4, 1000000000, owner.Username))
		equal(t, "above the root", p.stat("sub/../..").Qid, p.stat("").Qid)
		equal(t, "the root's name", p.stat("").Name, "/")

		dir := p.open("", plan9.OREAD)
		for range 2 {
			entries, err := dir.Dirreadall()
			check(t, err)
			byName := map[string]plan9.Dir{}
			for _, e := range entries {
				byName[e.Name] = *e
			}
			equal(t, "entries", len(entries), 1503)
			equal(t, "names", len(byName), 1503)
			equal(t, "a file's entry", byName["f"], *f)
			equal(t, "a folder's mode", byName["sub"].Mode, plan9.DMDIR|0o755)
			equal(t, "a link's mode", byName["link"].Mode, 0)
			equal(t, "a link's type", byName["link"].Qid.Type, plan9.QTFILE)
			check(t, errorOf(dir.Seek(0, io.SeekStart)))
		}

		w := p.open("f", plan9.OWRITE)
		check(t, errorOf(w.Write([]byte("TEXT"))))
		check(t, w.Close())
		if after := p.stat("f").Qid; after.Path != f.Qid.Path || after.Vers == f.Qid.Vers {
			t.Errorf("a write turned the QID %v into %v", f.Qid, after)
		}
	})
}

func TestPlan9WstatChangesAllOrNothing(t *testing.T) {
	eachRoute(t, unprivileged, "mkdir d; echo text >d/f; echo other >d/taken", func(t *testing.T, to route) {
		p := attachPlan9(t, to.addr, "")
		f, twin := p.open("d/f", plan9.OREAD), p.open("d/f", plan9.OREAD)
		check(t, p.Wstat("d", change(func(d *plan9.Dir) { d.Name = "e" })))
		check(t, f.Wstat(change(func(d *plan9.Dir) { d.Name, d.Mode, d.Length, d.Mtime = "g", 0o400, 2, 1000000000 })))
		equal(t, "on the server", to.rig.Must("stat", "-c", "%a %s %Y", to.dir+"/e/g"), "400 2 1000000000\n")
		now, err := twin.Stat()
		check(t, err)
		equal(t, "the name by another fid", now.Name, "g")
		check(t, p.Wstat("e/g", p.stat("e/g")))

		before := to.rig.Mkdir("before")
		to.rig.Must("cp", "-a", to.dir+"/.", before)
		for want, edit := range map[string]func(*plan9.Dir){
			"File exists":             func(d *plan9.Dir) { d.Name, d.Mode = "taken", 0o600 },
			"Invalid argument":        func(d *plan9.Dir) { d.Name, d.Mode = "h", plan9.DMDIR|0o600 },
			"Operation not supported": func(d *plan9.Dir) { d.Name, d.Mode = "h", plan9.DMAPPEND|0o600 },
			"Operation not permitted": func(d *plan9.Dir) { d.Name, d.Length, d.Gid = "h", 0, "0" },
			"Permission denied":       func(d *plan9.Dir) { d.Name, d.Length, d.Mode, d.Mtime = "h", 0, 0o444, 5 },
		} {
			p.refuses(want, p.Wstat("e/g", change(edit)))
		}
		p.refuses("Invalid argument", p.Wstat("e/g", change(func(d *plan9.Dir) { d.Name = "../out" })))
		p.refuses("Operation not permitted", p.Wstat("e/g", change(func(d *plan9.Dir) { d.Uid = "root" })))
		p.refuses("Device or resource busy", p.Wstat("", change(func(d *plan9.Dir) { d.Name = "root" })))
		to.rig.Must("diff", "-r", before, to.dir)
		equal(t, "after the refusals", to.rig.Must("stat", "-c", "%a %s %Y", to.dir+"/e/g"), "400 2 1000000000\n")
	})
}

func TestPlan9RemovesAtClunkOrHangUp(t *testing.T) {
	eachRoute(t, unprivileged, "echo text >old", func(t *testing.T, to route) {
		p := attachPlan9(t, to.addr, "")
		old := p.open("old", plan9.OREAD|plan9.ORCLOSE)
		check(t, old.Wstat(change(func(d *plan9.Dir) { d.Name = "moved" })))
		check(t, errorOf(p.Create("new", plan9.ORDWR|plan9.ORCLOSE, 0o600)))
		equal(t, "while it is open", p.read("moved"), "text\n")
		check(t, old.Close())
		equal(t, "after the clunk", to.rig.Must("ls", to.dir), "new\n")
		check(t, p.conn.Close())
		rig.Eventually(t, "the removal", func() bool { return to.rig.Must("ls", to.dir) == "" })
	})
}

func TestPlan9ChangesNothingInAReadOnlyExport(t *testing.T) {
	eachRoute(t, unprivileged, "printf kept >f", func(t *testing.T, to route) {
		p := attachPlan9(t, to.addr, "")
		for _, err := range []error{
			errorOf(p.Create("new", plan9.OWRITE, 0o600)), errorOf(p.Create("new", plan9.OREAD, plan9.DMDIR|0o700)),
			errorOf(p.Open("f", plan9.OREAD|plan9.OTRUNC)), p.open("f", plan9.OREAD|plan9.ORCLOSE).Close(), p.Remove("f"),
			p.Wstat("f", change(func(d *plan9.Dir) { d.Name = "g" })), p.Wstat("f", change(func(d *plan9.Dir) { d.Length = 0 })),
		} {
			p.refuses("Read-only file system", err)
		}
		holds(t, to.dir+"/f", "kept")
	}, "--read-only")
}

func TestPlan9ReachesCtlAndHashesAndCallsLeasesBack(t *testing.T) {
	r := rig.New(t)
	server := r.Serve()
	rig.WriteFile(t, filepath.Join(server.Dir, "f"), "old")
	p, cached := attachPlan9(t, server.Addr, ""), attachPlan9(t, r.Proxy(server.Addr).Addr, "")
	equal(t, "through a cache", cached.read("f"), "old")
	equal(t, "the chunk list", strings.HasPrefix(p.read("f/hashes"), "0 3 "), true)

	ctl := p.open("f/ctl", plan9.ORDWR)
	check(t, errorOf(fmt.Fprintf(ctl, "mktmpfile\ntmpwrite 0 3\nnewcommittmp 3 %x\n", sha256.Sum256([]byte("new")))))
	answer, err := io.ReadAll(ctl)
	check(t, err)
	equal(t, "the answer", string(answer), "committed\n")
	equal(t, "through the cache again", cached.read("f"), "new")

	service := attachPlan9(t, server.Addr, "#lbfs")
	entries, err := service.open("", plan9.OREAD).Dirreadall()
	check(t, err)
	equal(t, "stats is listed", slices.ContainsFunc(entries, func(d *plan9.Dir) bool { return d.Name == "stats" }), true)
	equal(t, "and counts the commit", strings.Contains(service.read("stats"), "commits_total 1\n"), true)
}

func TestPlan9ReachesCtlAndHashesThroughAProxy(t *testing.T) {
	r := rig.New(t)
	server := r.Serve()
	rig.WriteFile(t, filepath.Join(server.Dir, "top/sub/shared"), "shared")
	direct := attachPlan9(t, server.Addr, "top/sub")
	for name, flags := range map[string][]string{"default": {"-A", "top"}, "behind": {"-A", "top", "--write-behind"}} {
		p := attachPlan9(t, r.Proxy(server.Addr, flags...).Addr, "sub")
		equal(t, "the chunk list", p.read("shared/hashes"), direct.read("shared/hashes"))
		made, err := p.Create("first-"+name, plan9.OWRITE, 0o644)
		check(t, err)
		check(t, errorOf(made.Write([]byte("old"))))
		check(t, made.Close())
		check(t, p.Wstat("first-"+name, change(func(d *plan9.Dir) { d.Name = name })))
		equal(t, "that of a new file", strings.HasPrefix(p.read(name+"/hashes"), "0 3 "), true)
		equal(t, "the mode of ctl", p.stat(name+"/ctl").Mode, 0o600)
		p.refuses("Permission denied", errorOf(p.Open(name+"/hashes", plan9.OWRITE)))

		ctl := p.open(name+"/ctl", plan9.ORDWR|plan9.OTRUNC)
		p.refuses("Invalid argument", errorOf(fmt.Fprintln(ctl, "nonsense")))
		check(t, errorOf(fmt.Fprintf(ctl, "mktmpfile\ntmpwrite 0 7\nshared!")))
		answers, err := io.ReadAll(ctl)
		check(t, err)
		equal(t, "the answers", strings.HasPrefix(string(answers), "error "), true)
		check(t, errorOf(fmt.Fprintf(ctl, "committmp 7 %x", sha256.Sum256([]byte("shared!")))))
		equal(t, "before the clunk", p.read(name), "old")
		check(t, ctl.Close())
		equal(t, "through the cache", p.read(name), "shared!")
		equal(t, "on the server", direct.read(name), "shared!")
	}
}

func mountPlan9(t *testing.T, g guest) {
	const files = "mkdir big full; echo text >full/f; chmod 444 full/f; cd big; seq 300 | xargs touch"
	eachRoute(t, unprivileged, files, func(t *testing.T, to route) {
		mount, unmount := g.mountTCP(t, g.Forward(t, to.addr), "version=9p2000", "msize=8192")
		g.Sh(t, `cd %s; test $(ls big | sort -u | wc -l) = 300
			mkdir -p a/b; seq 20000 >a/b/f; seq 20000 | cmp - a/b/f; echo more >>a/b/f
			cd a/b; mv ../../a ../../c; mv f g; truncate -s 4 g; sync g; chmod 600 g; touch -d @1000000000 g
			echo one >h; echo two >h; cp h gone; rm gone; mkdir gone; rmdir gone`, mount)
		for command, want := range map[string]string{
			"cat absent": "No such file or directory", "rmdir full": "Directory not empty", "mkdir full": "File exists",
			"truncate -s 0 full/f": "Permission denied",
		} {
			equal(t, command, g.Sh(t, "cd %s; { %s || true; } 2>&1 | sed 's/.*: //'", mount, command), want)
		}
		unmount()
		holds(t, to.dir+"/c/b/g", "1\n2\n")
		holds(t, to.dir+"/c/b/h", "two\n")
		equal(t, "mode and time", to.rig.Must("stat", "-c", "%a %Y", to.dir+"/c/b/g"), "600 1000000000\n")
		entries, err := os.ReadDir(to.dir + "/c/b")
		check(t, err)
		equal(t, "entries", len(entries), 2)
	})
}

//go:build linux

package mount

import (
	"errors"
	"fmt"
	"os"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

func (s *site) onServer(script string) string {
	s.t.Helper()
	return s.Must("sh", "-euc", `cd "$0"; `+script, s.server.Dir)
}

// mountPinned mounts to work offline, with all of the export pinned.
func (s *site) mountPinned(flags ...string) *client {
	c := s.mountAs(s.Rig, append(flags, "--offline")...)
	s.Run("pin", c.Dir)
	return c
}

// reunite lets the client come back, and returns once the server has what it did. It returns what sync said.
func (c *client) reunite() string {
	c.link.Refuse(false)
	said := c.s.Try("sync", c.Dir).Stderr
	if left := c.status().Unsent; len(left) > 0 {
		c.s.t.Errorf("%+v is left unsent", left)
	}
	return said
}

func (c *client) awaitServersTree() {
	c.s.t.Helper()
	want := c.s.treeOnServer()
	got := ""
	defer func() {
		if got != want {
			c.s.t.Logf("the mount has\n%s\nand the server\n%s", got, want)
		}
	}()
	rig.Eventually(c.s.t, "the mount to show the server's tree", func() bool {
		got = c.s.Exec(nil, "sh", "-c", `cd "$0"; `+describeTree, c.Dir).Stdout
		return got == want
	})
}

// listTree prints each file with its contents, each link with its target, and each empty folder.
const listTree = `find . -mindepth 1 ! -name anchor | LC_ALL=C sort | while read -r f; do
	if [ -L "$f" ]; then echo "${f#./}->$(readlink "$f")"; elif [ -f "$f" ]; then echo "${f#./}=$(cat "$f")"; elif [ -z "$(ls -A "$f")" ]; then echo "${f#./}/"; fi
done`

// The rules of docs/travelling.md. Each starts from the files f and d/g, and the empty folder e.
var offlineRules = []struct{ name, ours, theirs, tree, conflicts string }{
	{"edit against edit", `echo ours >f`, `echo theirs >f`, "d/g=g e/ f=theirs", "ours"},
	{"a patch against an edit", `printf X | dd of=f conv=notrunc status=none`, `echo theirs >f`, "d/g=g e/ f=theirs", "Xld"},
	{"a save by rename against an edit", `sed -i s/old/ours/ f`, `echo theirs >f`, "d/g=g e/ f=theirs", "ours"},
	{"saves by rename on both sides", `sed -i s/old/one/ f; sed -i s/one/ours/ f`, `sed -i s/old/theirs/ f`, "d/g=g e/ f=theirs", "ours"},
	{"a save with a backup against an edit", `mv f f~; echo ours >f; rm f~`, `echo theirs >f`, "d/g=g e/ f=theirs", "ours"},
	{"equal edits", `echo same >f`, `echo same >f`, "d/g=g e/ f=same", ""},
	{"equal saves by rename", `sed -i s/old/same/ f`, `sed -i s/old/same/ f`, "d/g=g e/ f=same", ""},
	{"our edit against their removal", `echo ours >f`, `rm f`, "d/g=g e/ f=ours", ""},
	{"our patch against their removal", `printf X | dd of=f conv=notrunc status=none`, `rm f`, "d/g=g e/ f=Xld", ""},
	{"our append against their removal", `printf more >>d/g`, `rm d/g`, "d/g=gmore e/ f=old", ""},
	{"our save by rename against their removal", `sed -i s/old/ours/ f`, `rm f`, "d/g=g e/ f=ours", ""},
	{"our removal against their edit", `rm f`, `echo theirs >f`, "d/g=g e/ f=theirs", ""},
	{"our removal of a tree against their edit", `rm -r d`, `echo theirs >d/g`, "d/g=theirs e/ f=old", ""},
	{"our link against their removal", `ln f n`, `rm f`, "d/g=g e/", ""},
	{"appends on both sides", `printf ours >>d/g`, `printf theirs >>d/g`, "d/g=gtheirsours e/ f=old", ""},
	{"removals on both sides", `rm f`, `rm f`, "d/g=g e/", ""},
	{"our rename against their edit", `mv f e/h`, `echo theirs >f`, "d/g=g e/h=theirs", ""},
	{"our edit against their rename", `echo ours >f`, `mv f e/h`, "d/g=g e/h=ours", ""},
	{"our save by rename against their rename", `sed -i s/old/ours/ f`, `mv f e/h`, "d/g=g e/h=ours", ""},
	{"renames on both sides", `mv f mine`, `mv f yours`, "d/g=g e/ yours=old", ""},
	{"two files of one name", `echo ours >n`, `echo theirs >n`, "d/g=g e/ f=old n=theirs", "ours"},
	{"two equal files of one name", `echo same >n`, `echo same >n`, "d/g=g e/ f=old n=same", ""},
	{"two folders of one name", `mkdir n; echo ours >n/a`, `mkdir n; echo theirs >n/b`, "d/g=g e/ f=old n/a=ours n/b=theirs", ""},
	{"two links of one name", `ln -s f l; ln -s f m`, `ln -s f l; ln -s d m`, "d/g=g e/ f=old l->f m->d m.conflict->f", ""},
	{"work in a folder that was moved", `echo ours >d/g; echo new >d/n`, `mv d e/moved`, "e/moved/g=ours e/moved/n=new f=old", ""},
	{"work in a folder that was removed", `echo new >d/n; mkdir d/sub; echo deep >d/sub/n`, `rm -r d`, "d/n=new d/sub/n=deep e/ f=old", ""},
	{"an edit in a folder that was removed", `echo ours >d/g`, `rm -r d`, "d/g=ours e/ f=old", ""},
	{"their work in a folder that we moved", `mv d e/moved`, `echo new >d/n`, "e/moved/g=g e/moved/n=new f=old", ""},
	{"renames that would make a cycle", `mv d e/d`, `mv e d/e`, "d/e/ d/g=g f=old", ""},
	{"an edit of what became a folder", `echo ours >f`, `rm f; mkdir f`, "d/g=g e/ f/ f.conflict=ours", ""},
	{"a save by rename of what became a folder", `sed -i s/old/ours/ f`, `rm f; mkdir f`, "d/g=g e/ f/ f.conflict=ours", ""},
	{"work in what became a file", `echo new >d/n`, `rm -r d; echo theirs >d`, "d=theirs d.conflict/n=new e/ f=old", ""},
	{"a new folder against a new file", `mkdir n; echo ours >n/a`, `echo theirs >n`, "d/g=g e/ f=old n=theirs n.conflict/a=ours", ""},
	{"a new file against a new folder", `echo ours >n`, `mkdir n`, "d/g=g e/ f=old n/ n.conflict=ours", ""},
	{"their edit of what we made a folder", `rm f; mkdir f; echo ours >f/a`, `echo theirs >f`, "d/g=g e/ f=theirs f.conflict/a=ours", ""},
}

// All rules share one absence, each in a folder of its own.
func TestTheRulesOfWorkingOffline(t *testing.T) {
	parallel(t)
	for _, restarts := range []bool{false, true} {
		t.Run(fmt.Sprint("restarts=", restarts), func(t *testing.T) {
			s := newSite(t)
			for i := range offlineRules {
				s.onServer(fmt.Sprintf(`mkdir -p %d/d %[1]d/e; echo old >%[1]d/f; printf g >%[1]d/d/g`, i))
			}
			c := s.mountPinned()
			c.goAway()
			for i, rule := range offlineRules {
				c.sh(fmt.Sprintf("cd %d; %s", i, rule.ours))
				s.onServer(fmt.Sprintf("cd %d; %s", i, rule.theirs))
			}
			if restarts {
				c.Kill()
				c.Restart()
				s.server.Restart()
			}
			c.reunite()
			kept := s.conflictsByPath()
			for i, rule := range offlineRules {
				if got := strings.Join(strings.Fields(s.onServer(fmt.Sprintf("cd %d; %s", i, listTree))), " "); got != rule.tree {
					t.Errorf("%s leaves %s, want %s", rule.name, got, rule.tree)
				}
				var conflicts []string
				for path, versions := range kept {
					if strings.HasPrefix(path, fmt.Sprint(i, "/")) {
						conflicts = append(conflicts, versions...)
					}
				}
				if got := strings.TrimSpace(strings.Join(conflicts, "")); got != rule.conflicts {
					t.Errorf("%s keeps %q, want %q", rule.name, got, rule.conflicts)
				}
			}
			c.awaitServersTree()
		})
	}
}

// conflictsByPath returns the versions that the server has kept, by their paths from the root.
func (s *site) conflictsByPath() map[string][]string {
	kept := map[string][]string{}
	entries, err := os.ReadDir(s.server.State + "/conflicts")
	must(s.t, err)
	for _, e := range entries {
		if id, ok := strings.CutSuffix(e.Name(), ".path"); ok {
			path := string(rig.ReadFile(s.t, s.server.State+"/conflicts/"+e.Name()))
			kept[path] = append(kept[path], string(rig.ReadFile(s.t, s.server.State+"/conflicts/"+id)))
		}
	}
	return kept
}

func TestAnOfflineMountStartsAndWorksWithNoServer(t *testing.T) {
	s := newSite(t)
	s.onServer(`mkdir pinned other; cd pinned; ` + someTree + `; head -c 300k /dev/urandom >../other/large; mkdir ../other/unlisted; touch ../other/unlisted/f`)
	c := s.mountAs(s.Rig, "--offline")
	s.Run("pin", c.at("pinned"))
	c.sh(`stat other/large; echo online >pinned/sent; mv pinned/top pinned/moved`)
	c.sync()
	oracle := s.Mkdir("oracle")
	s.onServer(`cp -a pinned/. ` + oracle)
	c.Kill()
	c.link.Refuse(true)
	for _, change := range changesOfEachKind {
		c.Restart()
		change = strings.ReplaceAll(change, "top", "moved")
		s.Must("sh", "-euc", `cd "$0"; `+change, oracle)
		want := s.Must("sh", "-euc", `cd "$0"; `+describeTree, oracle)
		if got := c.sh(`cd pinned; ` + change + `; ` + describeTree); got != want {
			t.Fatalf("after %s the mount has\n%s\nwant\n%s", change, got, want)
		}
		c.Kill()
	}
	c.Restart()
	_, err := os.ReadFile(c.at("other/large"))
	wantErr(t, "reading what is not cached", err, unix.EHOSTDOWN)
	_, err = os.ReadDir(c.at("other/unlisted"))
	wantErr(t, "listing what is not cached", err, unix.EHOSTDOWN)
	_, err = os.Stat(c.at("other/unlisted/f"))
	wantErr(t, "a name in what is not cached", err, unix.EHOSTDOWN)
	wantAbsent(t, c.at("other/absent"))
	if said := c.reunite(); said != "" {
		t.Errorf("sync said %s", said)
	}
	rig.SameTree(t, oracle, s.at("pinned"), rig.Times)
	s.wantConflicts()
}

func TestWorkGoesOnWhenTheLinkFallsSilent(t *testing.T) {
	s := newSite(t)
	s.onServer(`mkdir unlisted; echo old >f`)
	c := s.mountAs(s.Rig, "--offline", "--timeout", "1h")
	s.Run("pin", c.at("f"))
	c.link.Silence(true)
	_, err := os.ReadDir(c.at("unlisted"))
	wantErr(t, "listing what is not cached", err, unix.EHOSTDOWN)
	c.sh(`echo new >>f; flock f true; df . >/dev/null`)
	c.link.Silence(false)
	c.reunite()
	wantFile(t, s.at("f"), "old\nnew\n")
}

func TestWorkDoesNotWaitForWhatWasDoneOffline(t *testing.T) {
	s := newSite(t)
	c := s.mountPinned()
	c.goAway()
	for i := range 20 {
		rig.WriteFile(t, c.at(fmt.Sprint(i)), rig.Random(uint64(i), 1<<20))
	}
	c.link.SetShape(rig.Shape{Up: 500e3})
	c.comeBack()
	c.sh(`mkdir d; echo new >d/f; mv d/f g; ls >/dev/null`)
	if c.status().UnsentBytes < 10<<20 {
		t.Error("the calls returned only once the backlog had gone")
	}
	c.link.SetShape(rig.Shape{})
	c.sync()
	rig.SameTree(t, c.Dir, s.server.Dir, rig.FolderTimes)
}

func TestWhatCancelledOfflineCostsNothing(t *testing.T) {
	s := newSite(t)
	s.onServer(`head -c 100k /dev/urandom | base64 >text; head -c 1M /dev/urandom >data; cp text vimmed`)
	c := s.mountPinned()
	c.goAway()
	c.sh(`for i in $(seq 30); do
		sed -i "5s/.*/edit $i/" text
		mv vimmed vimmed~; sed "9s/.*/edit $i/" vimmed~ >vimmed; rm vimmed~
		rm -rf build; mkdir build; head -c 20k /dev/urandom >build/object; cp build/object program
		head -c 8k /dev/urandom | dd of=data bs=4k seek=3 conv=notrunc status=none
	done; sleep 2`)
	c.link.Reset()
	c.reunite()
	wantBytes(t, "thirty rounds of work", c.link.Counts().Total(), (20+20+8+4)<<10)
	rig.SameTree(t, c.Dir, s.server.Dir, rig.FolderTimes)
}

func TestReplayStopsAtAnExportThatIsEmptyOrAnother(t *testing.T) {
	s := newSite(t)
	s.onServer(`echo old >f; echo kept >g`)
	c := s.mountPinned()
	c.goAway()
	c.sh(`echo ours >f; echo new >n`)
	aside := s.Mkdir("aside")
	awaitHalt := func(why string) {
		t.Helper()
		c.link.Refuse(false)
		rig.Eventually(t, "the mount to say "+why, func() bool { return c.status().Halted && strings.Contains(c.status().Problem, why) })
		if got := c.sh(`cat f g n`) + s.onServer(`ls -I lost+found`); got != "ours\nkept\nnew\n" {
			t.Errorf("the mount and then the export have %q", got)
		}
	}
	s.onServer(`mv f g ` + aside + `; mkdir lost+found`)
	awaitHalt("empty")

	s.server.Stop()
	must(t, errors.Join(os.Rename(s.server.Dir, s.server.Dir+".old"), os.Mkdir(s.server.Dir, 0o755)))
	s.server.Restart()
	c.Restart()
	awaitHalt("another folder")

	s.server.Stop()
	must(t, errors.Join(os.Remove(s.server.Dir), os.Rename(s.server.Dir+".old", s.server.Dir)))
	s.onServer(`mv ` + aside + `/* .`)
	s.server.Restart()
	c.comeBack()
	c.reunite()
	wantFile(t, s.at("n"), "new\n")
}

func TestADatabaseThatBothSidesChangedStaysWholeOnEach(t *testing.T) {
	rig.Need(t, "sqlite3")
	parallel(t)
	// Without a checkpoint at its close, a transaction is only in the write-ahead log.
	const keepsLog = `-cmd '.dbconfig no_ckpt_on_close on'`
	for _, tc := range []struct{ name, journal, ours, theirs string }{
		{"rollback", "delete", "", ""},
		{"their log", "wal", "", keepsLog},
		{"our log", "wal", keepsLog, ""},
	} {
		t.Run(tc.name, func(t *testing.T) {
			s := newSite(t)
			s.onServer(`sqlite3 db 'pragma journal_mode=` + tc.journal + `; create table t(who, pad)'`)
			c := s.mountPinned()
			c.goAway()
			insert := func(options, who string) string {
				return fmt.Sprintf(`for i in 1 2 3; do sqlite3 %s db "insert into t values('%s', randomblob(5000))"; echo $i >%[2]s$i; done`, options, who)
			}
			c.sh(insert(tc.ours, "ours") + "; sleep 2")
			s.onServer(insert(tc.theirs, "theirs"))
			c.reunite()

			const check = `sqlite3 db 'pragma integrity_check; select who, count(*) from t group by who'`
			if got := s.onServer(check); got != "ok\ntheirs|3\n" {
				t.Errorf("the server's database has %q", got)
			}
			kept := s.Mkdir("kept")
			for path, versions := range s.conflictsByPath() {
				rig.WriteFile(t, kept+"/"+path, versions[len(versions)-1])
			}
			if got := s.Must("sh", "-euc", `cd "$0"; rm -f db-shm; `+check, kept); got != "ok\nours|3\n" {
				t.Errorf("the database that was kept has %q", got)
			}
		})
	}
}

func TestCommitsThatWereMadeOfflineArriveWhole(t *testing.T) {
	rig.Need(t, "git")
	s := newSite(t)
	const git = `git() { command git -c user.name=t -c user.email=t@localhost -c safe.directory='*' "$@"; }; `
	s.onServer(git + `git init -q -b main; seq 1000 >a; git add a; git commit -qm first; git branch theirs`)
	c := s.mountPinned()
	c.goAway()
	c.sh(git + `for i in 1 2 3; do seq $i 500 >b$i; echo $i >>a; git add .; git commit -qm $i; done; git checkout -qb side; git rm -q b1; git commit -qm side`)
	c.Kill()
	c.Restart()
	head := c.sh(git + `git gc -q; git rev-parse HEAD`)
	if said := c.reunite(); said != "" {
		t.Errorf("sync said %s", said)
	}
	if got := s.onServer(git + `git fsck --strict 2>&1; git status --short; git rev-parse HEAD`); got != head {
		t.Errorf("git on the server says %q, want %q", got, head)
	}
}

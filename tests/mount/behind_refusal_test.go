//go:build linux

package mount

import (
	"os"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

func TestWhatCanBeForeseenFailsWithoutTheServer(t *testing.T) {
	r := newRig(t)
	rig.Need(t, rig.Root)
	s := &site{r, t, r.As(rig.Nobody).Serve()}
	local := s.Mkdir("local")
	names := []string{"a long name", "a name that exists", "give a file away", "a rename without replacing", "make in a closed folder", "remove from a sticky one", "remove a folder in use"}
	for _, name := range names {
		plantForRequests(s, local+"/"+name)
		plantForRequests(s, s.at(name))
	}
	c := s.mountBehind()
	c.holdBack(".")
	for _, name := range names {
		var want string
		asNobody(t, func() { want = requests[name].play(t, local+"/"+name) })
		if got := requests[name].play(t, c.at(name)); got != want {
			t.Errorf("%s: the mount gave\n%s\nand the local disk\n%s", name, got, want)
		}
	}
	c.letGo()
	c.sync()
	rig.SameTree(t, local, s.server.Dir, rig.Times)
}

// parkSome makes changes in the folder "locked", which the server can no longer write when they arrive.
func parkSome(t *testing.T) (*site, *client) {
	r := newRig(t)
	rig.Need(t, rig.Root)
	s := &site{r, t, r.As(rig.Nobody).Serve()}
	c := s.mountBehind()
	c.sh("mkdir locked open; echo old >open/target")
	c.holdBack(".")
	must(t, os.Chown(s.at("locked"), 0, 0))
	c.sh("echo first >open/before; mkdir locked/d; echo precious >locked/d/f; echo new >locked/tmp; ln locked/tmp open/link; echo last >open/after")
	c.letGo()
	c.wantSyncToName("locked/d", "locked/tmp")
	wantFile(t, s.at("open/before"), "first\n")
	wantFile(t, s.at("open/after"), "last\n")
	wantAbsent(t, s.at("open/link"))
	return s, c
}

func TestWhatIsRefusedLaterIsParkedWithWhatDependsOnIt(t *testing.T) {
	s, c := parkSome(t)
	for _, end := range []func(){func() {}, func() { c.Stop() }, c.Kill} {
		end()
		if c.Exited() {
			c.Restart()
		}
		rig.Eventually(t, "the status to show why", func() bool { return c.parked("locked/d", unix.EACCES) != "" })
		wantFile(t, c.at("locked/d/f"), "precious\n")
		wantFile(t, c.at("open/link"), "new\n")
		c.sh("echo more >>open/target")
		c.wantSyncToName("locked/d")
	}
	wantFile(t, s.at("open/target"), "old\nmore\nmore\nmore\n")

	must(t, os.Chown(s.at("locked"), rig.Nobody, rig.Nobody))
	c.awaitSent()
	wantFile(t, s.at("locked/d/f"), "precious\n")
	wantFile(t, s.at("open/link"), "new\n")
	s.wantConflicts()
}

func TestAParkedChangeCanBeDropped(t *testing.T) {
	s, c := parkSome(t)
	for _, name := range []string{"locked/d", "locked/tmp"} {
		rig.Eventually(t, name+" to be dropped", func() bool { // it is busy while it is being tried again
			id := c.parked(name, unix.EACCES)
			return id != "" && s.Try("conflicts", "drop", "--mount", c.Dir, id).Code == 0
		})
	}
	if b := c.backlog(); b.Changes != 0 || b.Bytes != 0 {
		t.Errorf("what depended on them stays: %+v", c.status().Unsent)
	}
	s.Try("sync", c.Dir) // it may report the attempts since the last
	c.sync()
	must(t, os.Chown(s.at("locked"), rig.Nobody, rig.Nobody))
	c.Restart()
	c.sync()
	wantAbsent(t, s.at("locked/d"))
	rig.SameTree(t, s.server.Dir, c.Dir, rig.Times)
}

// In each, a program on the server acts while the client's change is on its way.
// d/f holds "old". The outcome is what files hold, with "" for one that is absent.
var collisions = map[string]struct {
	mine, theirs string
	files        map[string]string
	conflicts    []string
	quiet        bool // nothing of the client's is lost, so sync need not fail
}{
	"a write":                   {mine: "printf mine >d/f", theirs: "printf theirs >d/f", files: map[string]string{"d/f": "theirs"}, conflicts: []string{"mine"}},
	"a write, at one size":      {mine: "printf mine >d/f", theirs: "touch -r d/f t; printf new >d/f; touch -r t d/f", files: map[string]string{"d/f": "new"}, conflicts: []string{"mine"}},
	"a patch":                   {mine: "printf O 1<>d/f", theirs: "printf theirs >d/f", files: map[string]string{"d/f": "theirs"}, conflicts: []string{"Old"}},
	"a write to one removed":    {mine: "printf mine >d/f", theirs: "rm d/f", files: map[string]string{"d/f": ""}, conflicts: []string{"mine"}},
	"a write to one replaced":   {mine: "printf mine >d/f", theirs: "printf theirs >t; mv t d/f", files: map[string]string{"d/f": "theirs"}, conflicts: []string{"mine"}},
	"a rename over it":          {mine: "printf mine >d/t; mv d/t d/f", theirs: "printf theirs >d/f", files: map[string]string{"d/f": "mine"}, conflicts: []string{"theirs"}, quiet: true},
	"an append":                 {mine: "printf +mine >>d/f", theirs: "printf +theirs >>d/f", files: map[string]string{"d/f": "old+theirs+mine"}, quiet: true},
	"an append to one rotated":  {mine: "printf +mine >>d/f", theirs: "mv d/f d/f.1", files: map[string]string{"d/f.1": "old+mine", "d/f": ""}, quiet: true},
	"an append to one replaced": {mine: "printf +mine >>d/f", theirs: "printf theirs >t; mv t d/f", files: map[string]string{"d/f": "theirs+mine"}, quiet: true},
	"an append to one removed":  {mine: "printf +mine >>d/f", theirs: "rm d/f", files: map[string]string{"d/f": ""}, conflicts: []string{"+mine"}},
	"two begin one log":         {mine: "printf +mine >>d/g; printf +more >>d/g", theirs: "printf theirs >>d/g", files: map[string]string{"d/g": "theirs+mine+more"}, quiet: true},
	"a chmod":                   {mine: "chmod 600 d/f", theirs: "printf theirs >d/f", files: map[string]string{"d/f": "theirs"}, quiet: true},
	"a write after a chmod":     {mine: "printf mine >d/f", theirs: "chmod 600 d/f", files: map[string]string{"d/f": "mine"}, quiet: true},
	"the same new folder":       {mine: "mkdir d/n; printf mine >d/n/a", theirs: "mkdir d/n; printf theirs >d/n/b", files: map[string]string{"d/n/a": "mine", "d/n/b": "theirs"}, quiet: true},
	"a rename to a new name":    {mine: "printf mine >d/t; mv d/t d/g", theirs: "printf theirs >d/g", files: map[string]string{"d/g": "mine", "d/t": ""}, conflicts: []string{"theirs"}, quiet: true},
	"a move to a new name":      {mine: "mv d/f d/g", theirs: "printf theirs >d/g", files: map[string]string{"d/g": "old", "d/f": ""}, conflicts: []string{"theirs"}, quiet: true},
	"rm -r and a new file":      {mine: "rm -r d", theirs: "printf theirs >d/new", files: map[string]string{"d/new": "theirs", "d/f": ""}, quiet: true},
	"rm -r and a new folder":    {mine: "rm -r d", theirs: "mkdir d/sub; printf theirs >d/sub/new", files: map[string]string{"d/sub/new": "theirs"}, quiet: true},
	"rm and a file made again":  {mine: "rm d/f", theirs: "rm d/f; printf theirs >d/f", files: map[string]string{"d/f": "theirs"}, quiet: true},
}

// collide returns once the client has tried to send its change.
func collide(t *testing.T, mine, theirs string) (*site, *client, rig.Result) {
	s := newSite(t)
	rig.WriteFile(t, s.at("d/f"), "old")
	c := s.mountBehind()
	wantFile(t, c.at("d/f"), "old")
	c.holdBack(".")
	c.sh(mine)
	s.Must("sh", "-euc", `cd "$0"; `+theirs, s.server.Dir)
	c.letGo()
	return s, c, s.Try("sync", c.Dir)
}

func TestAChangeThatFindsItsFileAlteredDestroysNothing(t *testing.T) {
	parallel(t)
	for name, test := range collisions {
		t.Run(name, func(t *testing.T) {
			s, c, synced := collide(t, test.mine, test.theirs)
			if !test.quiet && (synced.Code != 1 || !strings.Contains(synced.Stderr, "/d/f")) {
				t.Errorf("sync gave %+v", synced)
			}
			for file, want := range test.files {
				if want == "" {
					wantAbsent(t, s.at(file))
				} else {
					wantFile(t, s.at(file), want)
				}
			}
			s.wantConflicts(test.conflicts...)
			c.sync() // each is reported once, and none is stuck
			c.awaitServersTree()
		})
	}
}

func TestWhatIsPutInAFolderThatTheServerRemovesBringsTheFolderBack(t *testing.T) {
	parallel(t)
	for name, theirs := range map[string]string{"removed": "rm -r d", "made anew": "rm -r d; mkdir d"} {
		t.Run(name, func(t *testing.T) {
			s, c, synced := collide(t, "mkdir d/s; printf deep >d/s/g; printf mine >d/g; ln -s g d/l", theirs)
			if synced.Code != 1 || !strings.Contains(synced.Stderr, "/d") {
				t.Errorf("sync gave %+v", synced)
			}
			c.awaitSent()
			wantFile(t, s.at("d/s/g"), "deep")
			wantFile(t, s.at("d/l"), "mine")
			wantAbsent(t, s.at("d/f"))
			rig.SameTree(t, s.server.Dir, c.Dir, rig.Times)
		})
	}
}

func TestChangesForAnExportThatWasRestoredAreShownAndCanBeAdopted(t *testing.T) {
	s := newSite(t)
	rig.WriteFile(t, s.at("d/f"), "old")
	c := s.mountBehind()
	c.holdBack(".")
	c.sh("printf mine >d/f; printf new >d/g")
	c.Kill()
	c.link.Cut()
	c.link.Silence(false)
	s.server.Stop()
	s.Must("sh", "-euc", `mv "$0" "$0.old"; cp -a "$0.old" "$0"`, s.server.Dir)
	s.server.Restart()
	c.Restart()
	c.wantSyncToName(": the cache has unsent changes for another export")
	cache := c.status().Dir
	if text := s.Run("status", c.Dir); !strings.Contains(text, "--adopt-unsent") {
		t.Errorf("the status is\n%s", text)
	}
	wantAbsent(t, s.at("d/g"))
	c.Stop()

	c = s.mountBehind("--cache", cache, "--adopt-unsent")
	c.awaitSent()
	wantFile(t, s.at("d/g"), "new")
	wantFile(t, c.at("d/f"), "old")
	s.wantConflicts("mine")
	s.Try("sync", c.Dir) // which reports that conflict
	s.Run("sync", c.at("d"))
}

func TestTheOldCopyStaysOnAServerThatHasNoRoomForTheNewOne(t *testing.T) {
	parallel(t)
	for name, test := range map[string]struct{ script, old, new string }{
		"as an editor saves": {"cat doc >$HOME/text; mv doc doc~; cat $HOME/text $HOME/text >doc; rm doc~", "doc~", "doc"},
		"as gzip does":       {"cat doc doc >doc.gz; rm doc", "doc", "doc.gz"},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t)
			export, fill := smallDisk(t, r)
			s := &site{r, t, r.ServeDir(export)}
			text := string(rig.Random(1, 50_000))
			rig.WriteFile(t, s.at("doc"), text)
			rig.WriteFile(t, s.at("junk"), "")
			c := s.mountBehind()
			wantFile(t, c.at("doc"), text)
			c.holdBack(".")
			fill(true)
			c.sh(test.script + "; rm junk")
			c.letGo()
			for range 2 {
				c.wantSyncToName(test.new)
				wantFile(t, s.at(test.old), text)
				wantAbsent(t, s.at("junk"))
			}
			wantErr(t, "a save once that is known", os.WriteFile(c.at("other"), []byte(text), 0o644), unix.ENOSPC)
			fill(false)
			c.sync()
			wantFile(t, s.at(test.new), text+text)
			wantAbsent(t, s.at(test.old))
		})
	}
}

// Here it is open which version keeps the name.
func TestBothVersionsOutliveACollision(t *testing.T) {
	parallel(t)
	for name, test := range map[string]struct {
		mine, theirs string
		kept         []string
	}{
		"a removal":                 {"rm d/f", "printf theirs >d/f", []string{"theirs"}},
		"rm -r":                     {"rm -r d", "printf theirs >d/f", []string{"theirs"}},
		"a truncation":              {"truncate -s 1 d/f", "printf theirs >d/f", []string{"theirs"}},
		"a rename of it":            {"mv d/f d/g", "printf theirs >d/f", []string{"theirs"}},
		"the same new name":         {"printf mine >d/g", "printf theirs >d/g", []string{"mine", "theirs"}},
		"a file against a folder":   {"printf mine >d/g", "mkdir d/g; printf theirs >d/g/f", []string{"mine", "theirs"}},
		"a folder against a file":   {"mkdir d/g; printf mine >d/g/f", "printf theirs >d/g", []string{"mine", "theirs"}},
		"a file in a folder moved":  {"printf mine >d/g", "mv d e; mkdir d; printf theirs >d/g", []string{"mine", "theirs"}},
		"removed and written again": {"rm d/f; printf mine >d/f", "printf theirs >d/f", []string{"mine", "theirs"}},
	} {
		t.Run(name, func(t *testing.T) {
			s, c, _ := collide(t, test.mine, test.theirs)
			found := s.conflicts()
			found = append(found, strings.Fields(s.Must("find", s.server.Dir, "-type", "f", "-exec", "cat", "{}", ";", "-printf", `\n`))...)
			for _, u := range c.status().Unsent {
				if text, err := os.ReadFile(u.File); err == nil && u.Error != "" {
					found = append(found, string(text))
				}
			}
			for _, version := range test.kept {
				if !slices.Contains(found, version) {
					t.Errorf("%q is not in the export, a conflict or parked; there are only %q", version, found)
				}
			}
		})
	}
}

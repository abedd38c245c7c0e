//go:build linux

package mount

import (
	"os"
	"strings"
	"testing"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// everyKindOfChange works in a folder that plantOldFiles has filled, and reads none of the old bytes.
const everyKindOfChange = `
	mkdir -p new/sub; seq 5000 >new/f; echo text >new/sub/g; ln -s f new/symlink; ln new/f new/link; mkfifo new/pipe
	echo replaced >old/overwritten; echo more >>old/appended; truncate -s 2 old/cut; chmod 600 old/mode
	echo saved >old/tmp; mv old/tmp old/target; mv old/moved new/moved; rm old/removed; rm -r old/folder
	mv new/sub new/renamed; echo again >old/removed; touch -d 2001-01-01 old/mode; chmod 700 new`

func plantOldFiles(s *site, dir string) {
	for _, name := range []string{"overwritten", "appended", "cut", "mode", "target", "moved", "removed", "folder/f"} {
		rig.WriteFile(s.t, dir+"/old/"+name, name+"\n")
	}
}

// changedLocally returns a local folder on which everyKindOfChange has run.
func changedLocally(s *site) string {
	local := s.Mkdir("local")
	plantOldFiles(s, local)
	s.Must("sh", "-euc", `cd "$0"; `+everyKindOfChange, local)
	return local
}

func TestAMountOfAReleasedServerWritesThrough(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		r := newRig(t)
		s := &site{r, t, r.Released().Serve()}
		plantOldFiles(s, s.server.Dir)
		c, old := s.mount(), s.mountAs(r.Released())
		c.sh(everyKindOfChange)
		local := changedLocally(s)
		for _, dir := range []string{s.server.Dir, c.Dir, old.Dir} {
			rig.SameTree(t, local, dir, rig.Times)
		}
		s.server.Restart()
		old.sh("echo theirs >>new/f")
		c.sh("flock new/f cp new/f copy")
		wantFile(t, s.at("copy"), rig.ReadFile(t, s.at("new/f")))
		c.sync()
		wantToSayItWritesThrough(c)
		s.wantConflicts()
	})
}

func TestAMountOfAPlainServerWritesThrough(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		r := newRig(t)
		dir := r.Mkdir("plain")
		s := &site{r, t, r.Diod(dir)}
		plantOldFiles(s, dir)
		c := s.mount("-A", dir)
		c.sh(everyKindOfChange)
		rig.SameTree(t, changedLocally(s), dir, rig.Times)
		c.sync()
		wantToSayItWritesThrough(c)
	})
}

func wantToSayItWritesThrough(c *client) {
	want := map[string]int{writeBehind: 1}[modeOf(c.s.t)]
	if got := strings.Count(c.Log(), "writes through"); got != want {
		c.s.t.Errorf("the log says %d times that it writes through, want %d:\n%s", got, want, c.Log())
	}
}

func TestAReleasedClientWorksWithThisServer(t *testing.T) {
	s := newSite(t)
	released := s.Released()
	plantOldFiles(s, s.server.Dir)
	old, c := s.mountAs(released), s.mount()
	c.sh("ls -lR")
	old.sh(everyKindOfChange)
	local := changedLocally(s)
	for _, dir := range []string{s.server.Dir, old.Dir, c.Dir} {
		rig.SameTree(t, local, dir, rig.Times)
	}
	must(t, os.Remove(local+"/new/pipe"))
	released.Run("-a", s.server.Addr, "put", "-r", local, "/copy")
	released.Run("-a", s.server.Addr, "get", "-r", "/copy", s.Home+"/copy")
	rig.SameTree(t, local, s.Home+"/copy", rig.Times)
	s.wantConflicts()
}

func TestSavesThatAReleasedMountLeftUnsentArrive(t *testing.T) {
	parallel(t)
	for _, mode := range []string{defaultMode, writeBehind} {
		t.Run("then "+mode, func(t *testing.T) {
			s := newSite(t)
			data := rig.Random(1, 500_000)
			rig.WriteFile(t, s.at("read"), data)
			old := s.mountAs(s.Released(), "--timeout", "1s")
			wantFile(t, old.at("read"), data)
			old.Restart() // so that the copy is on record
			wantArrived := leaveUnsent(old)
			wantFile(t, old.Cache+"/format", "lbfs cache 1\n")

			// The first mount is killed, perhaps in the middle of migrating.
			flags := append([]string{"--cache", old.Cache}, flagsOfMode[mode]...)
			c := s.mountAs(s.Rig, flags...)
			c.Kill()
			c.Restart()
			c.sync()
			old.Dir = c.Dir
			wantArrived()
			wantFile(t, old.Cache+"/format", "lbfs cache 2\n")
			wantBytes(t, "what the old cache held", c.fetched("read", data), 2000)
			c.Stop()
			again := s.Start(s.Released().Bin, "mount", "--cache", old.Cache, s.server.Addr, c.Dir)
			if again.Wait() == 0 || !strings.Contains(again.Log(), "upgrade lbfs") {
				t.Errorf("the released mount did not refuse the new format: %s", again.Log())
			}
		})
	}
}

func TestAnAppendOfAReleasedMountWhoseAnswerWasLostIsNotMadeAgain(t *testing.T) {
	s := newSite(t)
	rig.WriteFile(t, s.at("log"), "")
	old := s.mountAs(s.Released(), "--timeout", "1s")
	want := ""
	rig.Eventually(t, "an append to lose its answer", func() bool { // a renewal's answer may come first
		old.comeBack()
		old.awaitSent()
		f := open(t, old.at("log"), os.O_WRONLY|os.O_APPEND)
		write(t, f, "once\n")
		want += "once\n"
		old.link.Refuse(true)
		old.link.CutAfter(rig.Down, 0)
		return f.Close() != nil && string(rig.ReadFile(t, s.at("log"))) == want
	})
	old.Kill()
	s.mountBehind("--cache", old.Cache).sync()
	wantFile(t, s.at("log"), want)
	s.wantConflicts()
}

func TestAReleasedServerIsAskedNothingNewAboutDocumentsCopiesOrHoles(t *testing.T) {
	r := newRig(t)
	s := &site{r, t, r.Released().Serve()}
	rig.WriteFile(t, s.at("report"), document(t, "a"))
	s.Must("sh", "-euc", `cd "$0"; seq 100000 >sparse; truncate -s 3M sparse`, s.server.Dir)
	c := s.mount()
	c.link.SetShape(distant)
	c.sh("cp sparse copy; cat report >/dev/null; fallocate -p -o 4096 -l 8192 sparse")
	edited, again := document(t, "edited"), document(t, "edited again")
	rig.WriteFile(t, c.at("report"), edited)
	wantFile(t, s.at("report"), edited)
	rig.WriteFile(t, s.at("report"), again)
	awaitFile(t, c.at("report"), again)
	s.Run("-a", s.server.Addr, "cp", "copy", "second")
	want := rig.ReadFile(t, s.at("second"))
	clear(want[4096:][:8192])
	wantFile(t, s.at("sparse"), want)
}

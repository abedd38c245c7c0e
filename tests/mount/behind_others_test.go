//go:build linux

package mount

import (
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// A looker connects, and returns a function that reads a file, or gives "absent".
type looker func(s *site) (read func(name string) string)

func throughMount(c *client) func(string) string {
	return func(name string) string {
		text, err := os.ReadFile(c.at(name))
		if os.IsNotExist(err) {
			return "absent"
		}
		must(c.s.t, err)
		return string(text)
	}
}

func throughCommand(r *rig.Rig, addr string) func(string) string {
	return func(name string) string {
		res := r.Try("-a", addr, "read", name)
		switch {
		case res.Code == 0:
			return res.Stdout
		case strings.Contains(res.Stderr, "no such file"):
			return "absent"
		}
		return res.Stderr
	}
}

func throughPlain9P(s *site) func(string) string {
	conn, err := net.Dial("tcp", s.server.Addr)
	must(s.t, err)
	s.t.Cleanup(func() { conn.Close() })
	plain, err := p9.NewClient(conn)
	must(s.t, err)
	root, err := plain.Attach("")
	must(s.t, err)
	return func(name string) string {
		names := strings.Split(name, "/")
		reached, f, err := root.Walk(names)
		if err != nil || len(reached) < len(names) {
			return "absent"
		}
		defer f.Close()
		_, _, err = f.Open(p9.ReadOnly)
		must(s.t, err)
		text, err := io.ReadAll(io.NewSectionReader(f, 0, 100))
		must(s.t, err)
		return string(text)
	}
}

var lookers = map[string]looker{
	"a mount":              func(s *site) func(string) string { return throughMount(s.mount()) },
	"a write-behind mount": func(s *site) func(string) string { return throughMount(s.mountBehind()) },
	"a released mount":     func(s *site) func(string) string { return throughMount(s.mountAs(s.Released())) },
	"a command":            func(s *site) func(string) string { return throughCommand(s.Rig, s.server.Addr) },
	"a released command":   func(s *site) func(string) string { return throughCommand(s.Released(), s.server.Addr) },
	"a proxy":              func(s *site) func(string) string { return throughCommand(s.Rig, s.Proxy(s.server.Addr).Addr) },
	"plain 9P":             throughPlain9P,
}

// Each script runs in the folder "here", whose file f is also "there/link".
var unsentChanges = []struct{ script, name, want string }{
	{"echo new >g", "here/g", "new\n"},
	{"echo new >f", "here/f", "new\n"},
	{"echo more >>f", "there/link", "old\nmore\n"},
	{"rm f", "here/f", "absent"},
	{"mkdir -p a/b; echo new >a/b/g; mv a c", "here/c/b/g", "new\n"},
	{"mv f ../there/g", "there/g", "old\n"},
}

func TestWhoeverLooksAtSomethingUnsentWaitsAndSeesIt(t *testing.T) {
	parallel(t)
	for name, connect := range lookers {
		t.Run(name, func(t *testing.T) {
			s := newSite(t)
			c := s.mountBehind()
			read := connect(s)
			for i, change := range unsentChanges {
				top := fmt.Sprint("top", i)
				c.sh("mkdir " + top + "; cd " + top + "; mkdir here there; echo old >here/f; ln here/f there/link")
				c.sync()
				c.holdBack(top)
				c.sh("cd " + top + "/here; " + change.script)
				time.AfterFunc(300*time.Millisecond, c.letGo)
				if got := read(top + "/" + change.name); got != change.want {
					t.Fatalf("after %q, %s reads %q, want %q", change.script, change.name, got, change.want)
				}
			}
			s.wantConflicts()
		})
	}
}

func TestAnothersChangeComesAfterWhatIsUnsent(t *testing.T) {
	s := newSite(t)
	c, other := s.mountBehind(), s.mount()
	for i, test := range []struct{ mine, theirs, want string }{
		{"echo mine >$d/f", "set -C; ! (echo theirs >$d/f) 2>/dev/null", "mine\n"},
		{"echo mine >$d/f", "! rmdir $d 2>/dev/null", "mine\n"},
		{"echo mine >$d/f", "echo theirs >>$d/f", "mine\ntheirs\n"},
		{"echo mine >$d/g", "mv $d $d.old; mkdir $d; mv $d.old/g $d/f", "mine\n"},
	} {
		folder := fmt.Sprint("d", i)
		c.sh("mkdir " + folder)
		c.sync()
		c.holdBack(folder)
		c.sh("d=" + folder + "; " + test.mine)
		time.AfterFunc(300*time.Millisecond, c.letGo)
		other.sh("d=" + folder + "; " + test.theirs)
		c.sync()
		wantFile(t, s.at(folder+"/f"), test.want)
	}
	s.wantConflicts()
}

func TestTwoClientsInDifferentFoldersBothWriteBehind(t *testing.T) {
	s := newSite(t)
	local := changedLocally(s)
	clients := map[string]*client{"home/a": s.mountBehind(), "home/b": s.mountBehind()}
	for folder := range clients {
		plantOldFiles(s, s.at(folder))
	}
	for folder, c := range clients {
		awaitFile(t, c.at(folder+"/old/folder/f"), "folder/f\n")
	}
	for folder, c := range clients {
		c.getToKnow(folder)
	}
	for _, c := range clients {
		c.holdBack()
	}
	for folder, c := range clients {
		c.sh("cd " + folder + "; " + everyKindOfChange)
	}
	for _, c := range clients {
		c.letGo()
	}
	for folder, c := range clients {
		c.sync()
		rig.SameTree(t, local, s.at(folder), rig.Times)
	}
}

func TestTwoClientsInOneFolderTakeNoMoreRoundTripsThanReleasedOnes(t *testing.T) {
	s := newSite(t)
	takeTurns := func(folder string, clients ...*client) (sum rig.Counts) {
		must(t, os.Mkdir(s.at(folder), 0o755))
		for _, c := range clients {
			rig.Eventually(t, "the folder", func() bool {
				_, err := os.ReadDir(c.at(folder))
				return err == nil
			})
			c.link.SetShape(rig.Shape{RTT: 10 * time.Millisecond})
			c.link.Reset()
		}
		for i := range 30 {
			name := fmt.Sprint(folder, "/", i)
			rig.WriteFile(t, clients[i%2].at(name), name)
			wantFile(t, clients[1-i%2].at(name), name)
		}
		for _, c := range clients {
			sum.RoundTrips += c.link.Counts().RoundTrips
			c.Stop()
		}
		return sum
	}
	before := takeTurns("before", s.mountAs(s.Released()), s.mountAs(s.Released())).RoundTrips
	wantRoundTrips(t, takeTurns("now", s.mountBehind(), s.mountBehind()), before+before/5) // a busy machine splits flights
}

func TestAFolderThatAnotherHasLeftIsWrittenBehindAgain(t *testing.T) {
	parallel(t)
	for _, how := range []string{"unmounts", "is idle"} {
		t.Run(how, func(t *testing.T) {
			s := newSite(t)
			c, other := s.mountBehind(), s.mount()
			c.sh("mkdir d; echo old >d/f")
			wantFile(t, other.at("d/f"), "old\n")
			if how == "unmounts" {
				other.Stop()
			}
			c.link.SetShape(rig.Shape{RTT: 300 * time.Millisecond})
			text := ""
			rig.Eventually(t, "a save that returns before the server has it", func() bool {
				time.Sleep(500 * time.Millisecond)
				text += "more\n"
				rig.WriteFile(t, c.at("d/f"), text)
				return string(rig.ReadFile(t, s.at("d/f"))) != text
			})
			if how == "is idle" {
				wantFile(t, other.at("d/f"), text)
			}
		})
	}
}

func TestADeadHolderDelaysOthersOnceAndLosesNothing(t *testing.T) {
	s := newSite(t)
	rig.WriteFile(t, s.at("a/f"), "old")
	rig.WriteFile(t, s.at("b/f"), "old")
	c := s.mountBehind()
	c.holdBack(".")
	c.sh("printf mine >a/f; printf mine >b/f")
	c.Kill()

	other := s.mount()
	wantFile(t, other.at("a/f"), "old")
	if holders := s.holders(); holders != 1 {
		t.Errorf("%d clients hold leases, so the dead one could delay the next look too", holders)
	}
	wantFile(t, other.at("b/f"), "old")
	rig.WriteFile(t, other.at("a/f"), "theirs")

	c.link.Cut()
	c.letGo()
	c.Restart()
	c.wantSyncToName("a/f")
	for _, dir := range []string{s.server.Dir, c.Dir, other.Dir} {
		wantFile(t, dir+"/a/f", "theirs")
		wantFile(t, dir+"/b/f", "mine")
	}
	s.wantConflicts("mine")
}

// A restarted server has forgotten who holds what, and must still not answer from before.
func TestNobodyReadsPastWhatIsUnsentWhenTheServerRestarts(t *testing.T) {
	s := newSite(t)
	rig.WriteFile(t, s.at("d/f"), "old")
	c := s.mountBehind()
	c.holdBack("d")
	c.sh("printf new >d/f")
	c.link.Refuse(true)
	c.link.Cut()
	c.letGo()
	s.server.Kill()
	s.server.Restart()
	time.AfterFunc(500*time.Millisecond, func() { c.link.Refuse(false) })
	if got := s.Run("-a", s.server.Addr, "read", "d/f"); got != "new" {
		t.Errorf("read %q", got)
	}
	s.wantConflicts()
}

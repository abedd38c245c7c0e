//go:build linux

package mount

import (
	"fmt"
	"os"
	"testing"
	"time"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

func TestAKillLosesNothingThatWasClosed(t *testing.T) {
	s := newSite(t)
	plantOldFiles(s, s.server.Dir)
	local := changedLocally(s)
	c := s.mountBehind()
	c.holdBack(".")
	c.sh(everyKindOfChange)
	const identify = "stat -c '%n %i %y %z' new new/f new/renamed/g old/target old/appended"
	before := c.sh(identify)
	c.Kill()
	c.link.Cut()
	c.letGo()
	c.Restart()
	rig.SameTree(t, local, c.Dir, rig.Times)
	c.sync()
	rig.SameTree(t, local, s.server.Dir, rig.Times)
	if after := c.sh(identify); after != before {
		t.Errorf("before the kill:\n%safter it:\n%s", before, after)
	}
	s.wantConflicts()
}

func TestTheMountAfterAKillIsUsableWhileItSendsTheBacklog(t *testing.T) {
	s := newSite(t)
	rig.WriteFile(t, s.at("unseen"), "text\n")
	c := s.mountBehind()
	wantArrived := startBacklog(c, 100)
	c.link.SetShape(rig.Shape{Up: 500e3, Down: 20e6, RTT: 20 * time.Millisecond})
	c.Kill()
	c.Restart()
	wantFile(t, c.at("backlog/99"), rig.Random(99, 50_000))
	if got := c.sh("cat unseen; ls backlog | wc -l; echo later >new; mkdir backlog/sub"); got != "text\n100\n" {
		t.Errorf("got %q", got)
	}
	wantBytes(t, "the upload, before the mount could be used,", c.link.Counts().Up, 50*50_000)
	c.link.SetShape(rig.Shape{})
	c.sync()
	wantArrived()
	wantFile(t, s.at("new"), "later\n")
}

// None of the script's steps can be made twice without showing.
func TestEachChangeIsMadeOnceThroughKillsAndLostAnswers(t *testing.T) {
	s := newSite(t)
	const script = `
		echo $n >>log; mv turn $n; mv other turn; mv $n other; echo $n >>turn
		mv -f rotated.1 rotated.2; mv rotated rotated.1; echo $n >rotated
		mkdir d$n; ln log d$n/link; rm -r gone; mkdir gone; echo $n >gone/f`
	local, random := s.Mkdir("local"), seeded(0)
	for _, dir := range []string{local, s.server.Dir} {
		s.Must("sh", "-euc", `cd "$0"; touch log turn other rotated rotated.1; mkdir gone`, dir)
	}
	c := s.mountBehind()
	c.link.SetShape(rig.Shape{RTT: 20 * time.Millisecond})
	for round := range number("LBFS_FAULT_ROUNDS", 20) / 2 {
		steps := fmt.Sprint("n=", round, script)
		s.Must("sh", "-euc", `cd "$0"; `+steps, local)
		c.link.CutAfter(rig.Direction(random.IntN(2)), random.Int64N(400))
		c.sh(steps)
		time.Sleep(time.Duration(random.IntN(150)) * time.Millisecond)
		c.Kill()
		c.link.CutAfter(rig.Up, -1)
		c.link.CutAfter(rig.Down, -1)
		if random.IntN(4) == 0 {
			s.server.Kill()
			s.server.Restart()
		}
		c.Restart()
	}
	c.sync()
	rig.SameTree(t, local, s.server.Dir, rig.Times)
	s.wantConflicts()
}

func TestARepositoryIsSoundAfterKillsInTheMiddleOfGit(t *testing.T) {
	s := newSite(t)
	rig.Need(t, "git")
	s.Must("sh", "-euc", gitIdentity+`cd "$0"; git init -q; git config gc.auto 0; seq 3000 >f0; git add .; git commit -qm start`, s.server.Dir)
	const loop = gitIdentity + `
		cd "$0"; find .git -name '*.lock' -delete; git reset -q --hard
		for i in $(seq 200); do
			echo $$ $i >>f$((i % 4)); git add .; git commit -qm $i; git rev-parse HEAD >>"$1"
			git checkout -q HEAD~ -- .; git checkout -q HEAD -- .
		done`
	c, random, committed := s.mountBehind(), seeded(0), s.Home+"/committed"
	c.link.SetShape(rig.Shape{RTT: 10 * time.Millisecond})
	for range number("LBFS_FAULT_ROUNDS", 20) / 5 {
		rig.WriteFile(t, committed, "")
		git := s.Start("sh", "-euc", loop, c.Dir, committed)
		git.Await("a commit", func() bool { return len(rig.ReadFile(t, committed)) > 0 })
		time.Sleep(time.Duration(random.IntN(300)) * time.Millisecond)
		c.Kill()
		git.Wait()
		c.Restart()
		c.sync()
		s.Must("sh", "-euc", `cd "$0"; git fsck --strict; git merge-base --is-ancestor $(tail -n 1 "$1") HEAD`, s.server.Dir, committed)
		must(t, os.Remove(committed))
	}
	s.wantConflicts()
}

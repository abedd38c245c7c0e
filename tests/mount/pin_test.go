//go:build linux

package mount

import (
	"fmt"
	"strings"
	"testing"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

func TestAPinnedTreeIsKeptUpToDateAndNeverDropped(t *testing.T) {
	s := newSite(t)
	for i := range 20 {
		rig.WriteFile(t, s.at(fmt.Sprint("other/", i)), rig.Random(uint64(i), 1<<20))
	}
	s.onServer(`mkdir -p a/pinned; cd a/pinned; head -c 3M /dev/urandom >large; ` + someTree)
	c := s.mountAs(s.Rig, "--offline", "--cache-size", "8MiB")
	if c.status().SafeToLeave {
		t.Error("it is safe to leave with nothing pinned")
	}
	s.Run("pin", c.at("a/pinned"))
	if r := s.Try("pin", c.at("other")); r.Code != 1 || !strings.Contains(r.Stderr, "21.0 MB") || !strings.Contains(r.Stderr, "8.2 MB") {
		t.Errorf("pinning what does not fit gave %+v", r)
	}
	if got, want := s.Run("pin", "--list", c.Dir), c.at("a/pinned")+"  6 files"; !strings.HasPrefix(got, want) || strings.Count(got, "\n") != 1 {
		t.Errorf("the pins are %q, want only %q", got, want)
	}

	s.onServer(`cd a/pinned; echo changed >top; mkdir new; head -c 500k /dev/urandom >new/f; rm a/f`)
	c.awaitCallbacks()
	rig.Eventually(t, "it to be safe to leave", func() bool { return c.status().SafeToLeave })
	c.Restart()
	c.sh(`cat other/* >/dev/null`)
	c.goAway()
	c.Restart()
	rig.SameTree(t, s.at("a/pinned"), c.at("a/pinned"))

	s.Run("unpin", c.at("a/pinned"))
	if r := s.Try("unpin", c.at("a/pinned")); r.Code != 1 || !strings.Contains(r.Stderr, "not pinned") {
		t.Errorf("unpinning it again gave %+v", r)
	}
	c.comeBack()
	c.sync()
	c.sh(`cat other/* >/dev/null`)
	c.goAway()
	if r := s.Exec(nil, "cksum", c.at("a/pinned/large")); r.Code == 0 {
		t.Error("what was unpinned has stayed in a full cache")
	}
}

func TestPinShowsProgressOnATerminal(t *testing.T) {
	s := newSite(t)
	rig.WriteFile(t, s.at("large"), rig.Random(1, 4<<20))
	c := s.mountAs(s.Rig, "--offline", "-o", "ro")
	c.link.SetShape(rig.Shape{Down: 1e6})
	term := s.OnTerminal(s.Bin, "pin", c.Dir)
	term.Expect("", `1 file and \S+ \S+ to go`)
	c.link.SetShape(rig.Shape{})
	if code := term.Wait(); code != 0 || !strings.Contains(s.Run("status", c.Dir), "safe to leave  yes") {
		t.Errorf("pin exited with %d, and the status is\n%s", code, s.Run("status", c.Dir))
	}
}

//go:build linux

package cache_test

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/fsys"
)

// opened returns a client that has read the file f, and has it open for writing.
func opened(t *testing.T, flags p9.OpenFlags) (*site, *client, p9.File) {
	t.Parallel()
	s := newSite(t, fsys.Options{})
	s.put("f", "0123456789")
	c := s.client()
	c.read("f")
	return s, c, c.open("f", p9.ReadWrite|flags)
}

func TestASaveDoesNotConflictWithAnEarlierOneWhoseAnswerWasLost(t *testing.T) {
	s, c, f := opened(t, 0)
	c.loseAnswer(s, c.rewrite(f, "the first"), "f", "the first")
	c.hold(c.rewrite(f, "the second"))
	c.awaitSent()
	s.want("f", "the second")
}

func TestAHeldSaveDoesNotReplaceWhatFollowedTheOneBeforeIt(t *testing.T) {
	s, c, f := opened(t, 0)
	c.loseAnswer(s, c.rewrite(f, "the first"), "f", "the first")
	c.hold(c.write(f, 0, "THE"))
	s.put("f", "another's, since")
	c.awaitSent()
	s.want("f", "another's, since", "THE first")
}

func TestAPatchToAVersionThatLostReplacesNothing(t *testing.T) {
	s, c, f := opened(t, 0)
	c.goAway()
	c.hold(c.write(f, 0, "AA"))
	s.put("f", "another's")
	c.before("AA", func() { _, _ = f.WriteAt([]byte("BB"), 4) })
	c.awaitSent()
	if f.Close() == nil {
		t.Error("close succeeded, though the file does not have what was written")
	}
	s.want("f", "another's", "AA23456789", "AA23BB6789")
	if got := c.read("f"); got != "another's" {
		t.Errorf("the client reads %q", got)
	}
}

func TestACrashBetweenTwoHeldSavesCausesNoConflict(t *testing.T) {
	s, c, f := opened(t, 0)
	c.goAway()
	c.hold(c.write(f, 0, "AA"))
	c.hold(c.write(f, 4, "the second"))
	after, crashed := t.TempDir(), make(chan error, 1)
	c.before("the second", func() {
		c.setDown(true)
		crashed <- c.snapshot(after)
	})
	c.setDown(false)
	must(t, <-crashed)
	c.stop()
	s.clientIn(after).awaitSent()
	s.want("f", "AA23the second")
}

func TestHeldSavesOfTwoVersionsStayApartThroughARestart(t *testing.T) {
	s, c, old := opened(t, 0)
	other := s.client()
	must(t, other.write(other.open("f", p9.WriteOnly|oTrunc), 0, "abcdefghij").Close())
	c.read("f")
	current := c.open("f", p9.ReadWrite)
	c.goAway()
	c.hold(c.write(current, 0, "NEW"))
	c.hold(c.rewrite(old, "from the old version"))
	c.stop()
	c.start()
	c.awaitSent()
	s.want("f", "NEWdefghij", "from the old version")
}

func TestAPatchOverADamagedSaveReplacesNothing(t *testing.T) {
	s, c, f := opened(t, 0)
	c.goAway()
	c.hold(c.write(f, 0, "AA"))
	c.hold(c.write(f, 4, "BB"))
	first := c.Status().Unsent[0].File
	c.stop()
	must(t, os.WriteFile(first, []byte("XX"), 0o600))
	c.start()
	c.awaitSent()
	s.want("f", "0123456789", "XX23BB6789")
}

func TestAnAppendIsNotRepeatedWhenTheIdentityIsLost(t *testing.T) {
	s, c, f := opened(t, oAppend)
	c.loseAnswer(s, c.write(f, 10, "a line"), "f", "a line")
	c.stop()
	must(t, os.Remove(filepath.Join(c.dir, "identity")))
	c.start()
	c.awaitSent()
	s.want("f", "0123456789a line", "a line")
}

func TestASaveThatTheServerHasForgottenIsKeptAsAConflict(t *testing.T) {
	s, c, f := opened(t, 0)
	c.loseAnswer(s, c.rewrite(f, "held"), "f", "held")
	copied := t.TempDir()
	must(t, c.snapshot(copied))
	c.awaitSent()
	c.rewrite(f, "later")
	eventually(t, "the server to forget", func() bool {
		must(t, c.write(f, 0, "later").FSync())
		c.setDown(true)
		other := t.TempDir()
		must(t, os.CopyFS(other, os.DirFS(copied)))
		stale := s.clientIn(other)
		stale.awaitSent()
		stale.stop()
		c.setDown(false)
		return stale.Status().Conflicts > 0
	})
	s.want("f", "later", "held")
}

// The server takes no more changes once it has had 65,536 since the oldest that is unsettled.
func TestASaveThatIsRefusedHoldsUpNoOther(t *testing.T) {
	t.Parallel()
	s := newSite(t, fsys.Options{TempSize: 4096})
	s.put("f", "")
	c := s.client()
	f := c.open("f", p9.WriteOnly)
	c.hold(c.write(f, 0, strings.Repeat("too much ", 100_000)))
	c.create("later", "text")
	s.want("later", "text")
	must(t, c.rewrite(f, "less").Close())
	s.want("f", "less")
	c.stop()
	if id, err := os.ReadFile(filepath.Join(c.dir, "identity")); err != nil || strings.Trim(string(id), "\x00") != "" {
		t.Errorf("the cache keeps its identity (%v), so some number is unsettled", err)
	}
}

//go:build linux

package mount

import (
	"fmt"
	"testing"
	"time"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// cold returns what a script costs on a new mount. A busy machine splits
// flights, so the limits leave much room.
func (s *site) cold(script string) rig.Counts {
	c := s.mount()
	c.link.SetShape(rig.Shape{RTT: 20 * time.Millisecond})
	c.link.Reset()
	c.sh(script)
	c.settle()
	return c.link.Counts()
}

func wantRoundTrips(t *testing.T, got rig.Counts, limit int) {
	t.Helper()
	t.Logf("%+v", got)
	if got.RoundTrips > limit {
		t.Errorf("it took %d round trips, want at most %d", got.RoundTrips, limit)
	}
}

func (s *site) plantFolders(n int) {
	for i := range n {
		rig.WriteFile(s.t, s.at(fmt.Sprintf("top/%d/%d/file", i%10, i)), fmt.Sprint(i))
	}
}

func TestAWalkOfManySmallFoldersDoesNotWaitForEachFile(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		s.plantFolders(300)
		wantRoundTrips(t, s.cold(`find top -type f | sort | xargs cat`), 150)
	})
}

func TestLookupsInNeighbouringFoldersDoNotWaitForEach(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		s.plantFolders(300)
		wantRoundTrips(t, s.cold(`stat $(seq 0 299 | sed 's|.*\(.\)$|top/\1/&/file|')`), 150)
	})
}

func TestAFileThatIsReadBackwardIsFetchedAhead(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		s.Must("sh", "-c", `seq 1000000 >"$0"`, s.at("lines")) // 210 blocks
		wantRoundTrips(t, s.cold(`test "$(tac lines | tail -n 2 | tr '\n' ' ')" = "2 1 "`), 100)
	})
}

func TestAReaderThatSkipsMostOfAFileFetchesLittle(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		rig.WriteFile(t, s.at("f"), rig.Random(1, 16<<20))
		got := s.cold(`for i in $(seq 50); do dd bs=4k skip=63 count=1 status=none; done <f >/dev/null`)
		wantBytes(t, "reading 4 KiB of every 256", got.Down, 4<<20)
		wantRoundTrips(t, got, 85) // not a list of chunks before each block
	})
}

func TestFilesOfAnotherKindAreNotFetchedAhead(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		for i := range uint64(40) {
			rig.WriteFile(t, s.at(fmt.Sprint(i, ".c")), rig.Random(i, 1000))
			rig.WriteFile(t, s.at(fmt.Sprint(i, ".o")), rig.Random(100+i, 100_000))
		}
		wantBytes(t, "reading the sources", s.cold(`cat *.c >/dev/null`).Down, 100_000)
	})
}

func TestReadingLargeFilesInTurnStartsOnTheNextTwo(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		const size = 2 << 20
		for i := range uint64(7) {
			rig.WriteFile(t, s.at(fmt.Sprint(i)), rig.Random(i, size))
		}
		c := s.mount()
		c.sh(`cat 0 1 2 >/dev/null`)
		rig.Eventually(t, "two more files", func() bool { return c.status().CacheBytes >= 5*size })
		c.Stop()
		wantBytes(t, "fetching them", c.link.Counts().Down, 5*size+100_000)
	})
}

func TestAHugeNeighbourIsNotListedOnAGuess(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		s.Must("sh", "-euc", `cd "$0"; mkdir -p top/a top/b top/c top/huge; cd top; touch a/x b/x c/x huge/x; cd huge; seq 5000 | xargs touch`, s.server.Dir)
		wantBytes(t, "four lookups", s.cold(`stat top/a/x top/b/x top/c/x top/huge/x`).Down, 20_000)
	})
}

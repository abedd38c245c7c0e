//go:build linux

package mount

import (
	"fmt"
	"os"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// A storage is a kind of place for an export.
type storage string

const (
	localDisk     storage = ""
	sharedStorage storage = "shared"    // which other machines change
	unwatched     storage = "unwatched" // a local disk, with no inotify watch to be had
	wholeSeconds  storage = "seconds"   // a local disk with coarse times
	sharedSeconds storage = "shared-seconds"
)

// storageOf returns the storage that a test's name has, or else that of $LBFS_TEST_STORAGE.
func storageOf(t *testing.T) storage {
	for name := range strings.SplitSeq(t.Name(), "/") {
		if kind, ok := strings.CutPrefix(name, "on-"); ok {
			return storage(kind)
		}
	}
	return storage(os.Getenv("LBFS_TEST_STORAGE"))
}

// onEach runs a test once for each storage, on which its sites then are.
func onEach(t *testing.T, kinds []storage, test func(*testing.T)) {
	parallel(t)
	for _, kind := range kinds {
		t.Run("on-"+string(kind), test)
	}
}

// serve serves a new folder on the test's storage. What is done in the server's Dir is done behind its back.
func serve(t *testing.T, r *rig.Rig, flags ...string) *rig.Server {
	kind := storageOf(t)
	dir := r.Mkdir("export")
	if kind == wholeSeconds || kind == sharedSeconds {
		dir = r.WholeSeconds()
	}
	switch kind {
	case localDisk, wholeSeconds:
		return r.ServeDir(dir, flags...)
	case unwatched:
		return r.WithWatches(2).ServeDir(dir, flags...)
	case sharedStorage, sharedSeconds:
		server := r.ServeDir(r.Shared(dir), flags...)
		server.Dir = dir
		return server
	}
	t.Fatalf("there is no storage %q", kind)
	return nil
}

var polledStorage = []storage{sharedStorage, unwatched}

// figure returns one of the server's stats.
func (s *site) figure(name string) int {
	s.t.Helper()
	for line := range strings.Lines(s.Run("-a", s.server.Addr, "stats")) {
		if fields := strings.Fields(line); fields[0] == name {
			n, err := strconv.Atoi(fields[1])
			must(s.t, err)
			return n
		}
	}
	s.t.Fatalf("the server has no figure %s", name)
	return 0
}

// describeTree prints all that a client caches.
const describeTree = `find . -mindepth 1 \( -type d -printf '%p %m\n' -o -printf '%p %y %m %n %s %l\n' \) | sort; find . -type f | sort | xargs -r cat`

func (s *site) treeOnServer() string {
	return s.Must("sh", "-euc", `cd "$0"; `+describeTree, s.server.Dir)
}

const someTree = `mkdir -p a/b c empty; echo 1 >a/f; echo 2 >a/b/g; echo 3 >c/h; ln c/h a/linked; ln -s f a/s; echo 4 >top`

var changesOfEachKind = []string{
	`echo 9 >a/f`, `echo more >>a/b/g`, `chmod 600 top`, `chmod 700 c`, `echo 5 >a/new`, `mkdir empty/d`, `echo 6 >empty/d/f`,
	`echo 7 >c/h`, `ln top c/top`, `echo 8 >c/top`, `mv a/f a/b/g`, `mv a/b c/b`, `echo 0 >c/b/g`, `rm a/linked`,
	`ln -sfn g a/s`, `rm -r empty/d`, `rmdir empty; mkdir empty; touch empty/again`,
}

func TestPollingFindsChangesMadeElsewhere(t *testing.T) {
	onEach(t, polledStorage, func(t *testing.T) {
		s := newSite(t, "--poll", "500ms")
		s.Must("sh", "-euc", `cd "$0"; `+someTree, s.server.Dir)
		c := s.mount()
		for _, change := range append([]string{":"}, changesOfEachKind...) {
			s.Must("sh", "-euc", `cd "$0"; `+change, s.server.Dir)
			want := s.treeOnServer()
			rig.Eventually(t, change+" to show", func() bool {
				return s.Exec(nil, "sh", "-c", `cd "$0"; `+describeTree, c.Dir).Stdout == want
			})
		}
		if n := strings.Count(s.server.Log(), "polling"); n != 1 {
			t.Errorf("the server has said %d times that it polls", n)
		}
	})
}

// With an hour between polls, only callbacks can do it.
func TestChangesThroughLBFSAreCalledBackWhereOthersArePolled(t *testing.T) {
	onEach(t, polledStorage, func(t *testing.T) {
		inBothModes(t, func(t *testing.T) {
			s := newSite(t, "--poll", "1h")
			writer, reader := s.mount(), s.mount()
			for _, change := range append([]string{someTree}, changesOfEachKind...) {
				writer.sh(change)
				if got, want := reader.sh(describeTree), s.treeOnServer(); got != want {
					t.Fatalf("after %s the other client has\n%s\nwant\n%s", change, got, want)
				}
			}
			reader.sh(describeTree)
			began := time.Now()
			reader.link.Reset()
			reader.sh(describeTree)
			wantBytes(t, "a second look", reader.link.Counts().Total(), idleBytes(began))
			s.wantConflicts()
		})
	})
}

// The server's kernel would go on giving the old size for a minute.
func TestAppendsAndLocksSeeWhatAnotherMachineHasJustWritten(t *testing.T) {
	onEach(t, []storage{sharedStorage}, func(t *testing.T) {
		s := newSite(t, "--poll", "1h")
		s.onServer(`touch log locked`)
		c := s.mount()
		want := ""
		for i := range 5 {
			s.onServer(fmt.Sprintf(`echo theirs >>log; echo %d >>locked`, i))
			if got := c.sh(`echo ours >>log; flock locked sh -c 'tail -n 1 locked'`); got != fmt.Sprintln(i) {
				t.Errorf("under the lock the last line is %q, want %d", got, i)
			}
			want += "theirs\nours\n"
		}
		wantFile(t, s.at("log"), want)
	})
}

func TestWithoutPollingSharedStorageHasNoLeases(t *testing.T) {
	onEach(t, []storage{sharedStorage}, func(t *testing.T) {
		s := newSite(t, "--poll", "0")
		c := s.mount()
		for i := range 5 {
			name := fmt.Sprint("f", i)
			wantAbsent(t, c.at(name))
			rig.WriteFile(t, s.at(name), name)
			wantFile(t, c.at(name), name)
		}
	})
}

func TestAWalkLeavesOthersTheirWatches(t *testing.T) {
	const limit, folders = 90, 200
	r := newRig(t)
	s := &site{r, t, r.WithWatches(limit).Serve()}
	for i := range folders {
		rig.WriteFile(t, s.at(fmt.Sprint(i, "/f")), "old")
	}
	c := s.mount()
	c.sh(describeTree)
	if watches := s.figure("watches"); watches > limit/3 || watches+s.figure("polled_folders") < folders {
		t.Errorf("the server has %d of %d watches, and polls %d folders", watches, limit, s.figure("polled_folders"))
	}
	for i := range folders {
		rig.WriteFile(t, s.at(fmt.Sprint(i, "/f")), "newer")
	}
	want := s.treeOnServer()
	rig.Eventually(t, "the changes to show", func() bool { return c.sh(describeTree) == want })
}

var coarseStorage = []storage{wholeSeconds, sharedSeconds}

// saveTwiceInOneSecond calls save until two calls in a row have left the file the same ctime.
func (s *site) saveTwiceInOneSecond(name string, first, second func(contents string)) (last string) {
	ctime := func() string { return s.Must("stat", "-c", "%Z", s.at(name)) }
	for i := range 40 {
		first(fmt.Sprintf("first %03d", i))
		before := ctime()
		last = fmt.Sprintf("later %03d", i)
		second(last)
		if ctime() == before {
			return last
		}
	}
	s.t.Fatal("each save waits for the next second")
	return ""
}

// A client that is unmounted hears nothing, and has only the stamp to go by.
func TestVersionsWithinOneSecondAreToldApart(t *testing.T) {
	onEach(t, coarseStorage, func(t *testing.T) {
		parallel(t)
		s := newSite(t)
		reader, other := s.mount(), s.mount()
		for _, where := range []string{other.Dir, s.server.Dir} {
			last := s.saveTwiceInOneSecond("f", func(contents string) {
				reader.Restart()
				rig.WriteFile(t, reader.at("f"), contents)
				reader.Stop()
			}, func(contents string) {
				rig.WriteFile(t, where+"/f", contents)
			})
			s.server.Kill()
			s.server.Restart()
			reader.Restart()
			wantFile(t, reader.at("f"), last)
			awaitFile(t, other.at("f"), last)
		}
		s.wantConflicts()
	})
}

func TestAProgramsWriteInTheSecondOfASaveIsFound(t *testing.T) {
	onEach(t, coarseStorage, func(t *testing.T) {
		s := newSite(t)
		c := s.mount()
		last := s.saveTwiceInOneSecond("f",
			func(contents string) { rig.WriteFile(t, c.at("f"), contents) },
			func(contents string) { rig.WriteFile(t, s.at("f"), contents) })
		awaitFile(t, c.at("f"), last)
	})
}

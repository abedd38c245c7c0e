//go:build linux

package mount

import (
	"errors"
	"fmt"
	"io/fs"
	"math/rand/v2"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// A versionLedger knows each version that has been written, and which of them someone replaced who had seen them.
type versionLedger struct {
	written  map[string]string // by contents: who wrote it where
	replaced map[string]bool
}

// see notes that whatever is at a path, or below it, is about to be replaced.
func (l *versionLedger) see(path string) error {
	return filepath.WalkDir(path, func(path string, e fs.DirEntry, err error) error {
		if err != nil || !e.Type().IsRegular() {
			return err
		}
		contents, err := os.ReadFile(path)
		l.replaced[string(contents)] = true
		return err
	})
}

// act makes one random change below root. One that the tree refuses, or that needs what is not cached, is left out.
func (l *versionLedger) act(random *rand.Rand, who, root string) (did string) {
	pick := func() string {
		names := []string{"a", "b", "c", "d"}
		path := names[random.IntN(len(names))]
		if random.IntN(2) == 0 {
			path = names[2+random.IntN(2)] + "/" + path
		}
		return path
	}
	name, other := pick(), pick()
	path := filepath.Join(root, name)
	version := fmt.Sprintf("version %04d", len(l.written))
	mayReplace := func(path string) bool {
		err := l.see(path)
		return err == nil || errors.Is(err, fs.ErrNotExist)
	}
	write := func(to string) bool {
		ok := os.WriteFile(to, []byte(version), 0o644) == nil
		if ok {
			l.written[version] = who + " at " + name
		}
		return ok
	}
	var done bool
	switch kind := random.IntN(10); {
	case kind < 3:
		did = "writes " + version + " to " + name
		done = !isFolder(path) && mayReplace(path) && write(path)
	case kind < 5:
		did = "saves " + version + " by a rename to " + name
		temporary := path + "." + who
		done = !isFolder(path) && mayReplace(path) && write(temporary) && os.Rename(temporary, path) == nil
	case kind < 6:
		did = "removes " + name
		done = mayReplace(path) && os.RemoveAll(path) == nil
	case kind < 8:
		did = "moves " + name + " to " + other
		to := filepath.Join(root, other)
		_, absent := os.Lstat(path)
		done = absent == nil && to != path && !isFolder(to) && mayReplace(to) && os.Rename(path, to) == nil
	default:
		did = "makes the folder " + name
		done = os.Mkdir(path, 0o755) == nil
	}
	if !done {
		return ""
	}
	return who + " " + did
}

func isFolder(path string) bool {
	info, err := os.Lstat(path)
	return err == nil && info.IsDir()
}

func TestNoVersionIsLostUnderRandomPartitions(t *testing.T) {
	parallel(t)
	for stream := range uint64(number("LBFS_PARTITION_RUNS", 2)) {
		t.Run(fmt.Sprint(stream), func(t *testing.T) { runPartitions(t, seeded(stream)) })
	}
}

func runPartitions(t *testing.T, random *rand.Rand) {
	const rounds, stepsInRound = 6, 25
	s := newSite(t)
	rig.WriteFile(t, s.at("anchor"), "")
	clients := []*client{s.mountPinned(), s.mountPinned()}
	ledger := &versionLedger{written: map[string]string{}, replaced: map[string]bool{}}
	var history []string
	t.Cleanup(func() {
		if t.Failed() {
			t.Log(strings.Join(history, "\n"))
		}
	})
	isAway := make([]bool, len(clients))
	for range rounds {
		for i, c := range clients {
			switch away := random.IntN(3) > 0; {
			case away && isAway[i] && random.IntN(3) == 0:
				c.Kill()
				c.Restart()
				history = append(history, fmt.Sprint("client", i, " is killed"))
			case away:
				c.goAway()
				isAway[i] = true
			default:
				c.comeBack()
				isAway[i] = false
			}
		}
		history = append(history, fmt.Sprint("away: ", isAway))
		for range stepsInRound {
			who, root := "program", s.server.Dir
			if i := random.IntN(len(clients) + 1); i < len(clients) {
				who, root = fmt.Sprint("client", i), clients[i].Dir
			} else {
				// A program that reads and then writes cannot keep others out in between.
				for i, c := range clients {
					if !isAway[i] {
						s.Try("sync", c.Dir)
					}
				}
			}
			if did := ledger.act(random, who, root); did != "" {
				history = append(history, did)
			}
		}
	}
	for _, c := range clients {
		c.reunite()
	}

	kept := &versionLedger{replaced: map[string]bool{}}
	must(t, errors.Join(kept.see(s.server.Dir), kept.see(s.server.State+"/conflicts")))
	for version, origin := range ledger.written {
		if !kept.replaced[version] && !ledger.replaced[version] {
			t.Errorf("%s, by %s, is lost", version, origin)
		}
	}
	for _, c := range clients {
		c.awaitServersTree()
	}
}

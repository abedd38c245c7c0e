//go:build linux

package backup

import (
	"crypto/sha256"
	"encoding/json"
	"fmt"
	"os"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lbfs9p/lbfs/tests/backup/internal/friends"
	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

const mib = 1 << 20

// A site is a group whose holders are quick, and a folder "data" in the owner's home.
type site struct {
	*friends.Group
	t    *testing.T
	data string
}

func newSite(t *testing.T, holders int, flags ...string) *site {
	t.Parallel()
	g := friends.New(t, holders, append([]string{"--interval", "200ms", "--grace", "0"}, flags...)...)
	return &site{Group: g, t: t, data: g.Home + "/data"}
}

// started returns a site whose holders run, and whose data is a few packs.
func started(t *testing.T, holders int, flags ...string) *site {
	s := newSite(t, holders, flags...)
	s.Start()
	s.write("big", rig.Random(1, 9*mib))
	s.write("sub/secret-name", []byte("secret words"))
	return s
}

func (s *site) write(name string, data []byte) { rig.WriteFile(s.t, s.data+"/"+name, data) }

func (s *site) check(err error) {
	s.t.Helper()
	if err != nil {
		s.t.Fatal(err)
	}
}

// outcome has the fields of a save's, a restore's and a forget's JSON.
type outcome struct {
	Snapshot  string
	Copies    int
	Read      int   `json:"files_read"`
	Repacked  int   `json:"packs_repacked"`
	Sent      int64 `json:"sent_bytes"`
	Received  int64 `json:"received_bytes"`
	Unchanged int
}

func decode[T any](t *testing.T, text string) (v T) {
	t.Helper()
	if err := json.Unmarshal([]byte(text), &v); err != nil {
		t.Fatalf("%v in %q", err, text)
	}
	return v
}

// backup runs a command of `lbfs backup` that must succeed.
func (s *site) backup(r *rig.Rig, args ...string) outcome {
	s.t.Helper()
	return decode[outcome](s.t, r.Run(append([]string{"backup", "--json"}, args...)...))
}

func (s *site) save(flags ...string) outcome {
	s.t.Helper()
	return s.backup(s.Rig, slices.Concat([]string{"save"}, flags, []string{"data"})...)
}

// restores fails the test unless a new machine gets the tree want from a snapshot.
func (s *site) restores(snapshot, want string, flags ...string) outcome {
	s.t.Helper()
	machine := s.NewMachine()
	result := s.backup(machine, append([]string{"restore", snapshot, "out"}, flags...)...)
	rig.SameTree(s.t, want, machine.Home+"/out/data")
	s.check(os.RemoveAll(machine.Home))
	return result
}

// fails runs lbfs, which must exit with code and say each of the words.
func (s *site) fails(r *rig.Rig, line string, code int, words ...string) rig.Result {
	s.t.Helper()
	result := r.Try(strings.Fields(line)...)
	for _, word := range words {
		if result.Code != code || !strings.Contains(result.Stderr, word) {
			s.t.Fatalf("lbfs %s: got %+v; want exit code %d and %q", line, result, code, word)
		}
	}
	return result
}

// copies counts the files of each pack that have the right bytes. A bad one counts as 100.
func copies(holders []*friends.Holder) map[string]int {
	counts := map[string]int{}
	for _, h := range holders {
		for id, file := range h.Packs() {
			data, _ := os.ReadFile(file)
			if fmt.Sprintf("%x", sha256.Sum256(data)) == id {
				counts[id]++
			} else {
				counts[id] += 100
			}
		}
	}
	return counts
}

// atDegree looks at the disks, and not at what lbfs says of them.
func atDegree(degree int, holders []*friends.Holder) bool {
	counts := copies(holders)
	for _, n := range counts {
		if n != degree {
			return false
		}
	}
	return len(counts) > 0
}

func (s *site) awaitDegree(degree int, holders ...*friends.Holder) {
	s.t.Helper()
	if holders == nil {
		holders = s.Holders
	}
	for deadline := time.Now().Add(time.Minute); !atDegree(degree, holders); time.Sleep(100 * time.Millisecond) {
		if time.Now().After(deadline) {
			s.t.Fatalf("want %d copies of each pack, have %v", degree, copies(holders))
		}
	}
}

func (s *site) held() (total int64) {
	for _, h := range s.Holders {
		total += h.Bytes()
	}
	return total
}

// byLoad returns the holders, the fullest first.
func (s *site) byLoad() []*friends.Holder {
	return slices.SortedFunc(slices.Values(s.Holders), func(a, b *friends.Holder) int { return int(b.Bytes() - a.Bytes()) })
}

// rot flips a byte of a file, and leaves its size and time.
func (s *site) rot(file string, at func(size int64) int64) {
	f, err := os.OpenFile(file, os.O_RDWR, 0)
	if err != nil {
		return // it has just been moved or deleted
	}
	defer f.Close()
	info, err := f.Stat()
	s.check(err)
	var b [1]byte
	offset := at(info.Size())
	_, err = f.ReadAt(b[:], offset)
	s.check(err)
	_, err = f.WriteAt([]byte{b[0] + 1}, offset)
	s.check(err)
	_ = os.Chtimes(file, time.Time{}, info.ModTime())
}

func middle(size int64) int64 { return size / 2 }

// someRounds gives the holders time to do what they must not.
func someRounds() { time.Sleep(time.Second) }

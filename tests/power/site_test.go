//go:build linux

package power

import (
	"hash/fnv"
	"math/rand/v2"
	"os"
	"strconv"
	"testing"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

const diskSize = 256 << 20

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func setting(t *testing.T, name string, otherwise int) int {
	text := os.Getenv(name)
	if text == "" {
		return otherwise
	}
	n, err := strconv.Atoi(text)
	must(t, err)
	return n
}

// cuts returns how many cuts each of a test's cases makes.
func cuts(t *testing.T, cases, byDefault int) int {
	return (setting(t, "LBFS_POWER_CUTS", cases*byDefault) + cases - 1) / cases
}

// A site is a server on disks of its own.
type site struct {
	*rig.Rig
	t      *testing.T
	rng    *rand.Rand
	server *rig.Server

	export, state *rig.Disk // which may be one
}

// A layout says where the server keeps its state.
type layout struct {
	name     string
	separate bool
}

var (
	oneDisk  = layout{"one disk", false}
	twoDisks = layout{"two disks", true}
)

func newRig(t *testing.T) *rig.Rig {
	if testing.Short() {
		t.Skip("disk images are too slow for -short")
	}
	t.Parallel()
	return rig.New(t)
}

func newSite(t *testing.T, l layout) *site {
	r := newRig(t)
	export := r.Disk(diskSize)
	state := export
	if l.separate {
		state = r.Disk(diskSize)
	}
	return serveOn(t, r, export, state)
}

func serveOn(t *testing.T, r *rig.Rig, export, state *rig.Disk) *site {
	seed := setting(t, "LBFS_SEED", 1)
	name := fnv.New64()
	_, _ = name.Write([]byte(t.Name())) // it cannot fail
	t.Cleanup(func() {
		if t.Failed() {
			t.Log("LBFS_SEED =", seed)
		}
	})
	s := &site{Rig: r, t: t, rng: rand.New(rand.NewPCG(uint64(seed), name.Sum64())), export: export, state: state}
	must(t, os.Mkdir(export.Dir+"/export", 0o755))
	export.Sync()
	s.server = r.ServeDir(export.Dir+"/export", "--state", state.Dir+"/state", "--trash-size", "16M", "--listen", "unix!"+r.Dir+"/socket")
	return s
}

func (s *site) path(name string) string { return s.server.Dir + "/" + name }

// disks returns all of the server's.
func (s *site) disks() []*rig.Disk {
	if s.state == s.export {
		return []*rig.Disk{s.export}
	}
	return []*rig.Disk{s.export, s.state}
}

// crash cuts the power of the disks under a server, which it leaves dead. With none, it only kills it.
func (s *site) crash(disks ...*rig.Disk) {
	s.server.Freeze()
	for _, d := range disks {
		d.Cut()
	}
	s.server.Kill()
	for _, d := range disks {
		d.Remount()
	}
}

// crashSomehow is crash of all disks, as a rule. Other programs may just have synced files on them.
func (s *site) crashSomehow() {
	disks := s.disks()
	switch s.rng.IntN(8) {
	case 0:
		disks = nil
	case 1:
		disks = disks[:1]
	case 2:
		disks = disks[len(disks)-1:]
	}
	s.server.Freeze()
	for _, d := range disks {
		s.disturb(d)
	}
	s.crash(disks...)
}

// disturb may commit a disk's journal, which takes some changes to the disk that nobody has synced.
func (s *site) disturb(d *rig.Disk) {
	if s.rng.IntN(2) == 0 {
		return
	}
	f, err := os.CreateTemp(d.Dir, "other")
	must(s.t, err)
	defer f.Close()
	must(s.t, os.Remove(f.Name()))
	must(s.t, f.Sync())
}

func (s *site) snapshot(dir string) snapshot {
	s.t.Helper()
	got, err := takeSnapshot(dir)
	must(s.t, err)
	return got
}

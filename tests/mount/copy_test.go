//go:build linux

package mount

import (
	"fmt"
	"os"
	"slices"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// cost returns the bytes that f has moved, up to when the server has all.
func (c *client) cost(f func()) int64 {
	began := time.Now()
	c.link.Reset()
	f()
	c.settle()
	return c.link.Counts().Total() - idleBytes(began)
}

// copyRange copies as cp does, with no fallback that could hide a failure.
func copyRange(t *testing.T, to, from *os.File, off, srcOff int64, n int) {
	t.Helper()
	for n > 0 {
		done, err := unix.CopyFileRange(int(from.Fd()), &srcOff, int(to.Fd()), &off, n, 0)
		must(t, err)
		if done == 0 {
			return
		}
		n -= done
	}
}

func TestACopyOfAFileThatTheCacheLacksStaysOnTheServer(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		data := rig.Random(1, 5<<20)
		rig.WriteFile(t, s.at("source"), data)
		rig.WriteFile(t, s.at("longer"), rig.Random(2, 6<<20))
		c, other := s.mount(), s.mount()
		other.sh("head -c 1 longer")
		for _, name := range []string{"new", "longer"} {
			wantBytes(t, "a copy to "+name, c.cost(func() {
				from, to := open(t, c.at("source"), os.O_RDONLY), open(t, c.at(name), os.O_WRONLY|os.O_CREATE|os.O_TRUNC)
				copyRange(t, to, from, 0, 0, 1<<30)
				must(t, to.Close())
			}), 2000)
			wantFile(t, s.at(name), data)
			wantFile(t, other.at(name), data)
		}
		wantFile(t, c.at("longer"), data)
		s.wantConflicts()
	})
}

func TestCopiesMixWithOtherCallsAsOnALocalDisk(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		local := s.Mkdir("local")
		const size = 2 << 20
		for i := range 12 {
			for _, dir := range []string{local, s.server.Dir} {
				rig.WriteFile(t, fmt.Sprint(dir, "/source", i), rig.Random(uint64(i), size))
			}
		}
		c := s.mount()
		var seen [2][]byte
		for side, dir := range []string{local, c.Dir} {
			random := seeded(16)
			to := open(t, dir+"/copy", os.O_RDWR|os.O_CREATE)
			for i := range 12 {
				info, err := to.Stat()
				must(t, err)
				end := info.Size()
				from := open(t, fmt.Sprint(dir, "/source", i), os.O_RDWR)
				switch random.IntN(6) {
				case 0:
					must(t, to.Truncate(0))
					copyRange(t, to, from, 0, 0, size)
					continue
				case 1:
					_, err = to.WriteAt([]byte("at the end"), end)
					end += 5000
				case 2:
					_, err = from.WriteAt([]byte("unsent"), size/2)
				case 3:
					end = random.Int64N(end + 1)
				case 4:
					err = to.Chmod(0o600 | os.FileMode(i))
				}
				must(t, err)
				copyRange(t, to, from, end, random.Int64N(size/4), size)
				seen[side] = append(seen[side], readAt(t, to, end, 100)...)
				must(t, from.Close())
			}
			must(t, to.Close())
		}
		c.settle()
		if !slices.Equal(seen[0], seen[1]) {
			t.Error("reads between the copies gave other bytes than on the local disk")
		}
		rig.SameTree(t, local, s.server.Dir, rig.Times)
		wantFile(t, c.at("copy"), rig.ReadFile(t, local+"/copy"))
		s.wantConflicts()
	})
}

func TestCpKeepsTheModeAndTimeOfAFileThatOnlyTheServerCopies(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		s.Must("sh", "-c", `cd "$0"; seq 400000 >a; chmod 444 a; touch -d 2020-01-02 a`, s.server.Dir)
		c := s.mount()
		const show = `stat -c '%a %Y %s' a b; cksum a b`
		seen := c.sh("cp -p a b; mkdir d; cp a d; mv d e; " + show)
		c.settle()
		wantSameLines(t, seen, s.Must("sh", "-c", `cd "$0"; `+show, s.server.Dir))
		s.Must("sh", "-euc", `cd "$0"; cmp a e/a; cmp a b; test "$(stat -c '%a %Y' a)" = "$(stat -c '%a %Y' b)"`, s.server.Dir)
	})
}

func TestACopyThatTheServerRefusesLeavesTheOldFile(t *testing.T) {
	s := newSite(t, "--temp-size", "1M")
	rig.WriteFile(t, s.at("source"), rig.Random(1, 3<<20))
	rig.WriteFile(t, s.at("copy"), "old")
	c := s.mount()
	from, to := open(t, c.at("source"), os.O_RDONLY), open(t, c.at("copy"), os.O_WRONLY|os.O_TRUNC)
	copyRange(t, to, from, 0, 0, 3<<20)
	wantErr(t, "close", to.Close(), unix.EDQUOT)
	wantFile(t, s.at("copy"), "old")
}

// dataMap lists what lseek says of a file.
func dataMap(t *testing.T, f *os.File) (list []int64) {
	t.Helper()
	for off := int64(0); ; {
		data, err := f.Seek(off, unix.SEEK_DATA)
		if err != nil {
			wantErr(t, "a seek past the last data", err, unix.ENXIO)
			return list
		}
		off, err = f.Seek(data, unix.SEEK_HOLE)
		must(t, err)
		list = append(list, data, off)
	}
}

func punch(t *testing.T, f *os.File, off, n int64) {
	t.Helper()
	must(t, unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_PUNCH_HOLE|unix.FALLOC_FL_KEEP_SIZE, off, n))
}

func TestHolesAreShownAndPunchedAsOnALocalDisk(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		const page = 4096
		local, served := open(t, s.Mkdir("local")+"/image", os.O_RDWR|os.O_CREATE), open(t, s.at("image"), os.O_RDWR|os.O_CREATE)
		for _, f := range []*os.File{local, served} {
			for i := range int64(1100) { // more than one reply lists
				_, err := f.WriteAt(rig.Random(uint64(i), page), (1+3*i)*page)
				must(t, err)
			}
			_, err := f.WriteAt(append(rig.Random(1, 1<<20), make([]byte, 8*page)...), 16<<20)
			must(t, err)
			must(t, f.Truncate(20<<20))
		}
		c := s.mount()
		mounted := open(t, c.at("image"), os.O_RDWR)
		wantSame := func(when string, f *os.File) {
			t.Helper()
			if got, want := dataMap(t, f), dataMap(t, local); !slices.Equal(got, want) {
				t.Errorf("%s, the data ends at %v of %d edges, and on the local disk at %v of %d", when, got[max(0, len(got)-8):], len(got), want[len(want)-8:], len(want))
			}
		}
		wantBytes(t, "the map", c.cost(func() { wantSame("at first", mounted) }), 6000)
		wantBytes(t, "punching", c.cost(func() {
			for _, f := range []*os.File{local, mounted} {
				punch(t, f, 0, 100*page)
				punch(t, f, 16<<20+2*page, 600<<10)
				punch(t, f, 17<<20+page, 2*page) // zeros that take room
				punch(t, f, 19<<20, 1<<40)
				_, err := f.WriteAt(rig.Random(2, page), 16<<20+10*page)
				must(t, err)
			}
			wantSame("before the save", mounted)
			must(t, mounted.Sync())
		}), page+6000)
		wantSame("on the server", served)
		wantSame("after the save", mounted)

		for _, f := range []*os.File{local, mounted} {
			punch(t, f, 16<<20+700<<10+100, 5000)
			must(t, unix.Fallocate(int(f.Fd()), unix.FALLOC_FL_ZERO_RANGE, 17<<20-10, 4<<20))
		}
		want := rig.ReadFile(t, local.Name())
		wantFile(t, c.at("image"), want)
		must(t, mounted.Close())
		c.settle()
		wantFile(t, s.at("image"), want)
	})
}

func TestScatteredReadsFetchOnlyTheirPages(t *testing.T) {
	s := newSite(t)
	data := rig.Random(3, 16<<20)
	rig.WriteFile(t, s.at("large"), data)
	c := s.mount()
	f := open(t, c.at("large"), os.O_RDONLY)
	const reads, page = 50, 4096
	order := seeded(17).Perm(reads)
	readAll := func() {
		must(t, unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED))
		for _, i := range order {
			off := (1 + 75*i) * page
			if !slices.Equal(readAt(t, f, int64(off), 512), data[off:off+512]) {
				t.Fatalf("wrong bytes at %d", off)
			}
		}
	}
	wantBytes(t, "the first reads", c.cost(readAll), reads*(page+200))
	readAll() // what is read again is worth a place in the cache
	wantBytes(t, "the third reads", c.cost(readAll), 0)
}

//go:build linux

package mount

import (
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// fetched returns the bytes that come down while a file is read and checked.
func (c *client) fetched(name string, want []byte) int64 {
	c.s.t.Helper()
	c.link.Reset()
	wantFile(c.s.t, c.at(name), want)
	return c.link.Counts().Down
}

func (c *client) eachCacheFile(f func(path string, st *syscall.Stat_t)) {
	must(c.s.t, filepath.WalkDir(c.Cache, func(path string, e fs.DirEntry, err error) error {
		if err != nil || !e.Type().IsRegular() {
			return err
		}
		if info, err := e.Info(); err == nil {
			f(path, info.Sys().(*syscall.Stat_t))
		}
		return nil
	}))
}

func TestARemountDownloadsNothingThatIsUnchanged(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		for i := range 300 {
			rig.WriteFile(t, s.at(fmt.Sprintf("d%d/file-%d", i%3, i)), rig.Random(uint64(i), 100*i))
		}
		c := s.mount()
		rig.WriteFile(t, c.at("d0/written"), rig.Random(999, 1<<20))
		c.settle()
		rig.SameTree(t, s.server.Dir, c.Dir, ownTimes(t)...)
		c.Stop()
		c.link.Reset()
		began := time.Now()
		c.Restart()
		rig.SameTree(t, s.server.Dir, c.Dir, ownTimes(t)...)
		wantBytes(t, "reading it all again", c.link.Counts().Down, 1000+idleBytes(began))
	})
}

func TestAChunkInAnyCachedFileIsNotFetchedAndNoneOnTheServerIsSent(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		one, two, unseen := rig.Random(1, 2<<20), rig.Random(2, 2<<20), rig.Random(3, 2<<20)
		both := slices.Concat(two, []byte("seam"), one)
		for name, data := range map[string][]byte{"one": one, "two": two, "both": both, "unseen": unseen} {
			rig.WriteFile(t, s.at(name), data)
		}
		c := s.mount()
		c.fetched("one", one)
		c.fetched("two", two)
		wantBytes(t, "reading their join", c.fetched("both", both), 100_000)
		must(t, os.Remove(c.at("unseen"))) // the trash has it
		c.settle()
		c.link.Reset()
		rig.WriteFile(t, c.at("again"), unseen)
		c.settle()
		wantBytes(t, "writing what only the server had", c.link.Counts().Total(), 20_000)
		wantFile(t, s.at("again"), unseen)
	})
}

func TestCacheKeepsToItsSizeLeastRecentlyUsedFirst(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		data := func(i int) []byte { return rig.Random(uint64(i), 2<<20) }
		for i := range 5 {
			rig.WriteFile(t, s.at(fmt.Sprint(i)), data(i))
		}
		c := s.mount("--cache-size", "9MiB")
		for _, i := range []int{0, 1, 2, 3, 0, 4} {
			c.fetched(fmt.Sprint(i), data(i))
		}
		c.Restart() // so that the kernel has no pages
		var used int64
		c.eachCacheFile(func(_ string, st *syscall.Stat_t) { used += st.Blocks * 512 })
		wantBytes(t, "the cache folder", used, 9<<20)
		wantBytes(t, "the file that was used again", c.fetched("0", data(0)), 2000)
		if n := c.fetched("1", data(1)); n < 2<<20 {
			t.Errorf("the least recently used file took only %d bytes", n)
		}
	})
}

func TestAFileLargerThanTheCacheCanBeWrittenAndRead(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		c, data := s.mount("--cache-size", "4MiB"), rig.Random(1, 30<<20)
		rig.WriteFile(t, c.at("f"), data)
		c.settle()
		wantFile(t, s.at("f"), data)
		c.Restart()
		f := open(t, c.at("f"), os.O_RDONLY)
		c.link.Reset()
		if string(readAt(t, f, 0, len(data))) != string(data) {
			t.Error("read other bytes")
		}
		wantBytes(t, "reading it once", c.link.Counts().Down, 33<<20)
		var used int64
		c.eachCacheFile(func(_ string, st *syscall.Stat_t) { used += st.Blocks * 512 })
		wantBytes(t, "the cache folder, with the file open", used, 5<<20)
	})
}

func TestAPeekAnAppendAndASmallWriteFetchLittle(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		want := rig.Random(1, 20<<20)
		rig.WriteFile(t, s.at("f"), want)
		c := s.mount()
		c.sh("echo more >>f; printf patch | dd of=f bs=1 seek=9000000 conv=notrunc 2>/dev/null")
		c.settle()
		wantBytes(t, "an append and a small write", c.link.Reset().Total(), 4000)
		copy(want[9_000_000:], "patch")
		if got := c.sh("head -c 4096 f"); got != string(want[:4096]) {
			t.Error("head read other bytes")
		}
		wantBytes(t, "the first 4 KB", c.link.Counts().Total(), 64_000)
		wantFile(t, s.at("f"), append(want, "more\n"...))
	})
}

func TestDamageToTheCacheIsMended(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		for name, damage := range map[string]func(path string, size int64) error{
			"flipped": func(path string, size int64) error {
				f, err := os.OpenFile(path, os.O_WRONLY, 0)
				if err == nil {
					_, err = f.WriteAt([]byte("damage"), size/2)
					f.Close()
				}
				return err
			},
			"cut":     func(path string, size int64) error { return os.Truncate(path, size/2) },
			"removed": func(path string, _ int64) error { return os.Remove(path) },
		} {
			t.Run(name, func(t *testing.T) {
				s := newSite(t)
				for i := range 6 {
					rig.WriteFile(t, s.at(fmt.Sprint("d/", i)), rig.Random(uint64(i), 10<<(3*i)))
				}
				c := s.mount()
				for _, part := range []string{"/blobs/", "/index/", "/meta/", "/"} {
					rig.SameTree(t, s.server.Dir, c.Dir)
					c.Stop()
					c.eachCacheFile(func(path string, st *syscall.Stat_t) {
						if strings.Contains(path, part) {
							must(t, damage(path, st.Size))
						}
					})
					c.Restart()
				}
				c.sh("cat d/5 d/4 >both")
				c.settle()
				rig.SameTree(t, s.server.Dir, c.Dir)
				c.Restart()
				wantBytes(t, "a read after the mending", c.fetched("d/5", rig.Random(5, 10<<15)), 2000)
			})
		}
	})
}

func TestASecondUserOfACacheIsToldAndAGetJustWorks(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		c := s.mount()
		rig.WriteFile(t, c.at("f"), "text")
		c.settle()
		if r := s.Try("mount", "--cache", c.Cache, s.server.Addr, s.Mkdir("second")); r.Code != 4 || !strings.Contains(r.Stderr, "another lbfs mount or proxy is using it") {
			t.Errorf("a second mount gave %+v", r)
		}
		s.Run("-a", c.link.Addr, "get", "f", s.Home+"/got")
		wantFile(t, s.Home+"/got", "text")
	})
}

func TestACacheOfALaterFormatIsLeftAlone(t *testing.T) {
	s := newSite(t)
	dir := s.Mkdir("cache")
	rig.WriteFile(t, dir+"/format", "lbfs cache 3\n")
	rig.WriteFile(t, dir+"/unsent/1.data", "precious")
	if r := s.Try("mount", "--cache", dir, s.server.Addr, s.Mkdir("mnt")); r.Code == 0 || !strings.Contains(r.Stderr, "upgrade lbfs") {
		t.Errorf("mount gave %+v", r)
	}
	wantFile(t, dir+"/unsent/1.data", "precious")
}

func TestMemoryStaysSmallWhile2GiBMoveEitherWay(t *testing.T) {
	inBothModesAlone(t, func(t *testing.T) {
		if testing.Short() || rig.Race() {
			t.Skip("it moves 4 GiB")
		}
		rig.Need(t, rig.FUSE) // not in parallel: it would starve the tests that watch leases
		r := rig.New(t)
		server := r.Serve()
		writer := r.Mount(server.Addr, append(modeFlags(t), "--cache-size", "100M")...)
		reader := r.Mount(server.Addr, append(modeFlags(t), "--cache-size", "300M")...)
		block := func(i int) []byte { return rig.Random(uint64(i), 4<<20) }
		f := open(t, writer.Dir+"/f", os.O_WRONLY|os.O_CREATE)
		for i := range 512 {
			_, err := f.Write(block(i))
			must(t, err)
		}
		must(t, f.Close())
		f, buf := open(t, reader.Dir+"/f", os.O_RDONLY), block(0)
		for i := range 512 {
			if _, err := io.ReadFull(f, buf); err != nil || !slices.Equal(buf, block(i)) {
				t.Fatalf("block %d differs (%v)", i, err)
			}
		}
		for name, p := range map[string]*rig.Process{"server": server.Process, "writer": writer.Process, "reader": reader.Process} {
			t.Logf("%s: %d MB", name, p.PeakMemory()/1e6)
			wantBytes(t, "the memory of the "+name, p.PeakMemory(), 200e6)
		}
	})
}

func TestAFileThatLosesOneOfItsNamesStaysCached(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		c, other := s.mount(), s.mount()
		c.sh(`mkdir tmp objects; seq 1000 >tmp/new; ln tmp/new objects/one; rm tmp/new`)
		c.settle()
		c.link.Reset()
		began := time.Now()
		if got := c.sh(`stat -c %h objects/one; tail -n 1 objects/one`); got != "1\n1000\n" {
			t.Errorf("it printed %q", got)
		}
		wantBytes(t, "reading it", c.link.Counts().Total(), idleBytes(began)+60) // and an acknowledgement that may be late
		other.sh(`echo changed >objects/one`)
		wantFile(t, c.at("objects/one"), "changed\n")
	})
}

// Under SELinux every file has an extended attribute.
func TestWritesDoNotAskForExtendedAttributes(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		rig.WriteFile(t, s.at("log"), "")
		if err := syscall.Setxattr(s.at("log"), "user.label", []byte("x"), 0); err != nil {
			t.Skip("no extended attributes:", err)
		}
		wantRoundTrips(t, s.cold(`for i in $(seq 30); do echo $i >>log; done`), 50)
	})
}

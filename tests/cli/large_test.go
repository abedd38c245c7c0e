//go:build linux

package cli

import (
	"bytes"
	"fmt"
	"io"
	"math/rand/v2"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

func newLargeSetup(t *testing.T) setup {
	if testing.Short() || rig.Race() {
		t.Skip("too large for -short and -race")
	}
	s := newSetup(t, rig.Shape{})
	s.Rig = s.With("LBFS_ADDR=" + s.server.Addr)
	return s
}

func TestGoSourceTreeGoesBothWays(t *testing.T) {
	s := newLargeSetup(t)
	t.Cleanup(func() { s.Must("chmod", "-R", "u+w", s.Home, s.server.Dir) }) // a toolchain may be read-only
	src := goSource(s.Rig) + "/."
	s.Run("put", "-r", src, "src")
	s.Run("get", "-r", "src", "src")
	rig.SameTree(t, src, s.server.Dir+"/src")
	rig.SameTree(t, src, s.Home+"/src")
}

func TestHolesStayHoles(t *testing.T) {
	s := newLargeSetup(t)
	const size = 5 << 30
	islands := map[int64][]byte{0: rig.Random(1, 10), 1<<32 - 50_000: rig.Random(2, 100_000), size - 9<<20: rig.Random(3, 5000)}
	f, err := os.Create(s.Home + "/sparse")
	check(t, err)
	defer f.Close()
	check(t, f.Truncate(size))
	for off, data := range islands {
		_, err := f.WriteAt(data, off)
		check(t, err)
	}
	s.within(150_000, "-a", s.link.Addr, "put", "sparse", "sparse")
	s.within(150_000, "-a", s.link.Addr, "get", "sparse", "copy")
	for _, name := range []string{s.server.Dir + "/sparse", s.Home + "/copy"} {
		f, err := os.Open(name)
		check(t, err)
		defer f.Close()
		info, err := f.Stat()
		check(t, err)
		if info.Size() != size || info.Sys().(*syscall.Stat_t).Blocks*512 > 1<<20 {
			t.Errorf("%s: %d bytes in %d blocks", name, info.Size(), info.Sys().(*syscall.Stat_t).Blocks)
		}
		for off, data := range islands {
			got := make([]byte, len(data)+8192)
			if _, err := f.ReadAt(got, off); err != nil || !bytes.Equal(got, append(data, make([]byte, 8192)...)) {
				t.Errorf("%s differs at %d: %v", name, off, err)
			}
		}
	}
}

// peakMemory runs a verb, and returns the most resident bytes that it was seen to have had.
func (s setup) peakMemory(args ...string) (peak int64) {
	p := s.Start(s.Bin, args...)
	for ; !p.Exited(); time.Sleep(20 * time.Millisecond) {
		status, _ := os.ReadFile(fmt.Sprintf("/proc/%d/status", p.PID()))
		_, rest, _ := strings.Cut(string(status), "VmHWM:")
		var kB int64
		_, _ = fmt.Sscan(rest, &kB)
		peak = max(peak, kB<<10)
	}
	if p.Wait() != 0 || peak == 0 {
		s.t.Fatalf("lbfs %v: exit code %d, and %d bytes seen", args, p.Wait(), peak)
	}
	return peak
}

func TestMemoryStaysSmallWhileTwoGiBMove(t *testing.T) {
	s := newLargeSetup(t)
	f, err := os.Create(s.Home + "/f")
	check(t, err)
	defer f.Close()
	_, err = io.CopyN(f, rand.NewChaCha8([32]byte{}), 2<<30)
	check(t, err)
	peaks := map[string]int64{"put": s.peakMemory("put", "f", "f"), "get": s.peakMemory("get", "f", "copy")}
	s.Must("cmp", "f", "copy")
	_, err = f.WriteAt([]byte("an edit"), 1<<30)
	check(t, err)
	peaks["get over an old version"] = s.peakMemory("get", "f", "f")
	s.Must("cmp", "f", "copy")
	peaks["the server"] = s.server.PeakMemory()
	for who, peak := range peaks {
		t.Logf("%s: %d MB", who, peak/1e6)
		if peak > 200e6 {
			t.Errorf("%s needs more than 200 MB", who)
		}
	}
}

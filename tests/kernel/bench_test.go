//go:build linux

package kernel

import (
	"fmt"
	"path/filepath"
	"testing"
	"time"

	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	wire "github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// BenchmarkPlain sends one request at a time over loopback TCP, to lbfs serve
// and to diod. The file is in the page cache.
func BenchmarkPlain(b *testing.B) {
	const size = 16 << 20
	r := rig.New(b)
	lbfsDir, diodDir, data := r.Mkdir("export"), r.Mkdir("export"), rig.Random(1, size)
	rig.WriteFile(b, filepath.Join(lbfsDir, "file"), data)
	rig.WriteFile(b, filepath.Join(diodDir, "file"), data)
	servers := []struct {
		name, aname string
		*rig.Server
	}{{"lbfs", "", r.ServeDir(lbfsDir)}, {"diod", diodDir, r.Diod(diodDir)}}

	compare := func(name string, bytes int, op func(c *client, fid wire.Fid, offset int)) {
		for _, s := range servers {
			b.Run(fmt.Sprintf("op=%s/server=%s", name, s.name), func(b *testing.B) {
				c := attach(b, s.Addr, s.aname)
				fid, offset := c.open("file", p9.ReadWrite), 0
				b.SetBytes(int64(bytes))
				before := cpuTime(b, s.PID())
				for b.Loop() {
					op(c, fid, offset)
					offset = (offset + bytes) % (size - bytes)
				}
				b.ReportMetric(float64(cpuTime(b, s.PID())-before)/float64(b.N), "server-cpu-ns/op")
			})
		}
	}
	compare("getattr", 0, func(c *client, fid wire.Fid, _ int) {
		ask[*wire.Rgetattr](c, &wire.Tgetattr{Fid: fid, Mask: p9.AttrMaskAll})
	})
	compare("walk-open-clunk", 0, func(c *client, _ wire.Fid, _ int) { c.do(clunk(c.open("file", p9.ReadOnly))) })
	sizes := []int{4 << 10, 60 << 10} // diod's msize is at most 64 KiB
	for _, n := range sizes {
		compare(fmt.Sprintf("read%dK", n>>10), n, func(c *client, fid wire.Fid, offset int) {
			if got := len(ask[*wire.Rread](c, &wire.Tread{Fid: fid, Offset: uint64(offset), Count: uint32(n)}).Data); got != n {
				c.t.Fatalf("read %d bytes", got)
			}
		})
	}
	for _, n := range sizes {
		compare(fmt.Sprintf("write%dK", n>>10), n, func(c *client, fid wire.Fid, offset int) {
			if got := ask[*wire.Rwrite](c, &wire.Twrite{Fid: fid, Offset: uint64(offset), Data: data[offset : offset+n]}).Count; int(got) != n {
				c.t.Fatalf("wrote %d bytes", got)
			}
		})
	}
}

func cpuTime(b *testing.B, pid int) time.Duration {
	const schedClock = 2 // with the pid, what clock_getcpuclockid(3) returns
	var ts unix.Timespec
	check(b, unix.ClockGettime(int32(^pid<<3|schedClock), &ts))
	return time.Duration(ts.Nano())
}

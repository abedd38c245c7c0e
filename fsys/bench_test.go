//go:build linux

package fsys_test

import (
	"errors"
	"fmt"
	"os"
	"regexp"
	"strconv"
	"testing"
	"time"

	"github.com/lbfs9p/lbfs/fsys"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// BenchmarkSmallCommit writes 4 KiB durably into a file that is indexed.
func BenchmarkSmallCommit(b *testing.B) {
	for _, mib := range []int64{1, 1024} {
		b.Run(fmt.Sprint(mib, "MiB"), func(b *testing.B) {
			r := prepare(b, fsys.Options{})
			f, err := os.Create(r.path("f"))
			for i := int64(0); i < mib && err == nil; i++ {
				_, err = f.Write(random(byte(i), 1<<20+int(i>>8))[i>>8:])
			}
			must(b, errors.Join(err, f.Sync(), f.Close()))
			c, size := r.start().client(1), mib<<20
			for n := int64(1); b.Loop(); n++ {
				commit := &record.CommitTmp{Once: record.Once{Seq: uint64(n), Floor: uint64(n)}, File: at("f"), Keep: size, Size: size}
				c.ok(upload(commit, n*7919*4096%size, fmt.Appendf(random(1, 4080), "%16d", n))...)
			}
		})
	}
}

// BenchmarkFirstScan indexes distinct files of 1 KiB, a hundred to a folder, on
// tmpfs. A million take 5 GB. The server runs in a process of its own, for its peak memory.
func BenchmarkFirstScan(b *testing.B) {
	if r, _ := asChild(b); r != nil {
		began := time.Now()
		e, err := fsys.Open(r.dir, r.options)
		for must(b, err); e.Stats()["index_ready"] == 0; {
			time.Sleep(20 * time.Millisecond)
		}
		status, _ := os.ReadFile("/proc/self/status")
		fmt.Println(e.Stats()["indexed_files_total"], time.Since(began).Seconds(), string(regexp.MustCompile(`VmHWM:\s*(\d+)`).FindSubmatch(status)[1]))
		must(b, e.Close())
		os.Exit(0)
	}
	for _, files := range []int{100_000, 1_000_000} {
		b.Run(strconv.Itoa(files), func(b *testing.B) {
			r, data := &rig{TB: b, dir: shm(b)}, random(1, 1024)
			for i := range files {
				r.put(fmt.Sprint(i/10_000, "/", i/100%100, "/", i), fmt.Appendf(data[:1000], "%24d", i))
			}
			for b.Loop() {
				r.options.State = b.TempDir()
				for _, scan := range []string{"first", "restart"} {
					cmd := r.child("")
					cmd.Args = []string{cmd.Path, "-test.run=^$", "-test.bench=^BenchmarkFirstScan$"}
					out, err := cmd.Output()
					var read, seconds, kib float64
					if _, bad := fmt.Sscan(string(out), &read, &seconds, &kib); err != nil || bad != nil || scan == "first" && int(read) != files {
						b.Fatalf("%v: %s", err, out)
					}
					b.ReportMetric(seconds, scan+"-s")
					b.ReportMetric((cmd.ProcessState.UserTime() + cmd.ProcessState.SystemTime()).Seconds(), scan+"-cpu-s")
					b.ReportMetric(kib*1024/1e6, scan+"-peak-MB")
				}
			}
		})
	}
}

//go:build linux

package main

import (
	"bytes"
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// BenchmarkLargeFile makes 100 writes of 4 KiB all over a file, and an fsync.
// What that costs the server should not depend on the file's size.
func BenchmarkLargeFile(b *testing.B) {
	for _, megabytes := range []int{100, 1000} {
		b.Run(fmt.Sprint(megabytes, "MB"), func(b *testing.B) {
			for b.Loop() {
				read, took := scatterWrites(b, megabytes)
				b.ReportMetric(float64(read)/1e6, "server-read-MB")
				b.ReportMetric(took.Seconds(), "s")
			}
		})
	}
}

func TestScatteredWritesDoNotReadTheFileAgain(t *testing.T) {
	if testing.Short() {
		t.Skip("makes a large file")
	}
	if read, _ := scatterWrites(t, 64); read > 32e6 {
		t.Errorf("the server read %d bytes", read)
	}
}

// scatterWrites returns all that the server has read by the time its index is up to date, and how long the program took.
func scatterWrites(t testing.TB, megabytes int) (read int64, took time.Duration) {
	r := rig.New(t)
	export := r.Mkdir("export")
	original, err := os.Create(export + "/large")
	must(t, err)
	defer original.Close()
	for i := range megabytes {
		_, err := original.Write(rig.Random(uint64(i), 1e6))
		must(t, err)
	}
	must(t, original.Sync())
	server := r.ServeDir(export)
	mount := r.Mount(server.Addr)
	offset := func(i int) int64 { return int64(i*megabytes*1e4) &^ 4095 }
	block := func(i int) []byte { return rig.Random(uint64(1e6+i), 4096) }

	before, began := bytesRead(t, server.PID()), time.Now()
	f, err := os.OpenFile(mount.Dir+"/large", os.O_WRONLY, 0)
	must(t, err)
	for i := range 100 {
		_, err := f.WriteAt(block(i), offset(i))
		must(t, err)
	}
	must(t, f.Sync())
	must(t, f.Close())
	took = time.Since(began)

	// The index begins within a second. It is done when the server has read next to nothing for another.
	for last := int64(-1e6); read-last > 1e4; {
		time.Sleep(time.Second)
		last, read = read, bytesRead(t, server.PID())-before
	}
	for i := range 100 {
		got := make([]byte, 4096)
		if _, err := original.ReadAt(got, offset(i)); err != nil || !bytes.Equal(got, block(i)) {
			t.Errorf("write %d is not on the server (%v)", i, err)
		}
	}
	return read, took
}

// bytesRead returns what a process has read so far, from files and from sockets.
func bytesRead(t rig.T, pid int) (n int64) {
	_, rest, _ := strings.Cut(string(rig.ReadFile(t, fmt.Sprintf("/proc/%d/io", pid))), "rchar:")
	_, err := fmt.Sscan(rest, &n)
	must(t, err)
	return n
}

//go:build linux

package main

import (
	"fmt"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// BenchmarkWalk walks a large tree three times: cold, again, and with a stat of each file.
func BenchmarkWalk(b *testing.B) { eachSize(b, []int{100_000, 1_000_000}, measureWalk) }

func measureWalk(b *testing.B, files int) {
	const perFolder = 20
	r := rig.New(b)
	export := r.Mkdir("export")
	for folder := range files / perFolder {
		dir := fmt.Sprintf("%s/%d/%d", export, folder/100, folder)
		must(b, os.MkdirAll(dir, 0o755))
		for i := range perFolder {
			must(b, os.WriteFile(fmt.Sprintf("%s/file-%d.txt", dir, i), nil, 0o644))
		}
	}
	server := r.ServeDir(export)
	link := rig.NewLink(b, server.Addr, rig.Shape{RTT: time.Millisecond})
	mount := r.Mount(link.Addr)
	for _, walk := range []struct{ name, test string }{{"cold", ""}, {"again", ""}, {"stat", "-size 0"}} {
		before, began := serverFigure(b, r, server, "requests_total"), time.Now()
		if found := shell(r, mount.Dir, "find . -type f "+walk.test+" | wc -l"); found != fmt.Sprintln(files) {
			b.Fatalf("the walk found %s files", found)
		}
		b.ReportMetric(time.Since(began).Seconds(), walk.name+"-s")
		b.ReportMetric(serverFigure(b, r, server, "requests_total")-before, walk.name+"-requests")
		b.ReportMetric(float64(link.Reset().Total()), walk.name+"-bytes")
	}
	b.ReportMetric(float64(mount.PeakMemory())/1e6, "mount-MB")
	b.ReportMetric(float64(server.PeakMemory())/1e6, "server-MB")
}

func serverFigure(t rig.T, r *rig.Rig, server *rig.Server, name string) (figure float64) {
	_, rest, _ := strings.Cut(r.Run("-a", server.Addr, "stats"), name)
	_, err := fmt.Sscan(rest, &figure)
	must(t, err)
	return figure
}

//go:build linux

package main

import (
	"fmt"
	"os"
	"strconv"
	"testing"
	"time"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// A timedStep is a script whose time and bytes are reported under its name, after another has run on the server.
type timedStep struct {
	name, remote, act string
	remounts          bool
}

func measureSteps(b *testing.B, r *rig.Rig, export string, link *rig.Link, mount *rig.Mount, steps []timedStep) {
	for _, step := range steps {
		link.Reset()
		if step.remote != "" {
			shell(r, export, step.remote)
			time.Sleep(noticeTime)
		}
		if step.remounts {
			mount.Restart()
			link.Reset()
		}
		began := time.Now()
		shell(r, mount.Dir, step.act)
		r.Run("sync", mount.Dir)
		b.ReportMetric(time.Since(began).Seconds(), step.name+"-s")
		b.ReportMetric(float64(link.Counts().Total()), step.name+"-B")
	}
}

func eachSize(b *testing.B, sizes []int, measure func(b *testing.B, size int)) {
	for _, size := range sizes {
		b.Run(strconv.Itoa(size), func(b *testing.B) {
			for b.Loop() {
				measure(b, size)
			}
		})
	}
}

// BenchmarkSharedStorage runs a warm git status on the home link, with the export on a FUSE file system.
func BenchmarkSharedStorage(b *testing.B) {
	r := rig.New(b)
	export := r.Mkdir("export")
	shell(r, export, `cp -r "$(go env GOROOT)/src/net" .; chmod -R u+w .; git init -q; git add .; git -c user.name=b -c user.email=b@localhost commit -qm all; sleep 1`)
	server := r.ServeDir(r.Shared(export))
	link := rig.NewLink(b, server.Addr, rig.Home)
	mount := r.Mount(link.Addr)
	shell(r, mount.Dir, `git status; git status; sleep 5`)
	for b.Loop() {
		before, began := serverFigure(b, r, server, "polled_files_total"), time.Now()
		measureSteps(b, r, export, link, mount, []timedStep{{name: "status", act: `git status --short`}})
		time.Sleep(10 * time.Second)
		b.ReportMetric((serverFigure(b, r, server, "polled_files_total")-before)/time.Since(began).Seconds(), "polls/s")
	}
}

// BenchmarkCatchUp walks a warm mount on the home link, after a file has changed in each of 300 of that many folders.
func BenchmarkCatchUp(b *testing.B) {
	const walk = `find . -type f -size +1`
	eachSize(b, []int{300, 3000}, func(b *testing.B, folders int) {
		r := rig.New(b)
		export := r.Mkdir("export")
		for i := range 10 * folders {
			rig.WriteFile(b, fmt.Sprintf("%s/%d/%d/file-%d", export, i/200, i/10, i%10), "old")
		}
		rig.WriteFile(b, export+"/a/b/c/d/e/f/g/h/file", "deep")
		link := rig.NewLink(b, r.ServeDir(export).Addr, rig.Home)
		mount := r.Mount(link.Addr)
		measureSteps(b, r, export, link, mount, []timedStep{
			{name: "cold", act: walk},
			{name: "warm", act: walk},
			{name: "changed", remote: `for i in {0..299}; do echo new >$((i / 20))/$i/file-0; done`, act: walk},
			{name: "remounted", remounts: true, act: walk},
			{name: "path", remounts: true, act: `stat a/b/c/d/e/f/g/h/file`},
		})
	})
}

// BenchmarkLargeFolder does each operation 50 times in a folder with that many entries, on a link with no delay.
func BenchmarkLargeFolder(b *testing.B) {
	each := func(name, script string) timedStep {
		return timedStep{name: name, act: `cd d; for i in {1..50}; do ` + script + `; done`}
	}
	steps := []timedStep{
		each("stat", `test -e file-$i`), each("absent", `test ! -e none-$i`), each("read", `read -r line <file-$i`),
		each("save", `echo new >file-$i`), each("append", `echo more >>file-$i`), each("create", `echo new >new-$i`),
		each("chmod", `chmod 600 file-$i`), each("link", `ln file-$i link-$i`), each("rename", `mv new-$i moved-$i`),
		each("lock", `flock file-$i true`), each("remove", `rm moved-$i`), each("mkdir", `mkdir dir-$i`), each("rmdir", `rmdir dir-$i`),
		{name: "move-folder", act: `for i in {1..25}; do mv d e; mv e d; done`},
		{name: "changed", remote: `for i in {101..400}; do echo new >d/file-$i; done`, act: `cat d/file-{101..103}; stat d/file-{101..400}`},
		{name: "remounted", remounts: true, act: `ls -f d`},
	}
	for _, mode := range []string{"--write-behind=false", "--write-behind"} {
		b.Run(mode, func(b *testing.B) {
			eachSize(b, []int{5000, 50_000}, func(b *testing.B, entries int) {
				r := rig.New(b)
				export := r.Mkdir("export")
				must(b, os.Mkdir(export+"/d", 0o755))
				for i := range entries {
					must(b, os.WriteFile(fmt.Sprint(export, "/d/file-", i), []byte("old\n"), 0o644))
				}
				link := rig.NewLink(b, r.ServeDir(export).Addr, rig.Shape{})
				mount := r.Mount(link.Addr, mode)
				shell(r, mount.Dir, `ls -f d`)
				measureSteps(b, r, export, link, mount, steps)
			})
		})
	}
}

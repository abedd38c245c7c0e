//go:build linux

package cli

import (
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// A copier brings trees up to date through a link, with lbfs or with rsync -az.
type copier struct {
	link     *rig.Link
	export   string
	put, get func(local, remote string)
}

func lbfsCopier(t rig.T, r *rig.Rig, shape rig.Shape) copier {
	server := r.Serve()
	link := rig.NewLink(t, server.Addr, shape)
	return copier{
		link, server.Dir,
		func(local, remote string) { r.Run("-a", link.Addr, "put", "-r", local, remote) },
		func(local, remote string) { r.Run("-a", link.Addr, "get", "-r", remote, local) },
	}
}

// rsyncCopier uses rsync's daemon, so that neither side pays for ssh.
func rsyncCopier(t rig.T, r *rig.Rig, shape rig.Shape) copier {
	rig.Need(t, "rsync")
	export, addr, config := r.Mkdir("rsync"), rig.FreeAddr(t), filepath.Join(r.Mkdir("config"), "rsyncd.conf")
	owner := ""
	if os.Getuid() == 0 {
		owner = "uid = 0\ngid = 0\n"
	}
	rig.WriteFile(t, config, fmt.Sprintf("use chroot = no\nreverse lookup = no\nlog file = /dev/null\n%s[m]\npath = %s\nread only = no\n", owner, export))
	host, port, _ := net.SplitHostPort(addr)
	r.Start("rsync", "--daemon", "--no-detach", "--config", config, "--address", host, "--port", port).Await("rsync to listen", func() bool {
		c, err := net.Dial("tcp", addr)
		return err == nil && c.Close() == nil
	})
	link := rig.NewLink(t, addr, shape)
	url := "rsync://" + link.Addr + "/m/"
	return copier{
		link, export,
		func(local, remote string) { r.Must("rsync", "-az", local+"/", url+remote) },
		func(local, remote string) { r.Must("rsync", "-az", url+remote+"/", local) },
	}
}

func goSource(r *rig.Rig) string {
	return filepath.Join(strings.TrimSpace(r.Must("go", "env", "GOROOT")), "src")
}

// editTree adds a line in the middle of every hundredth file.
func editTree(t rig.T, dir string) {
	n := 0
	if err := filepath.WalkDir(dir, func(name string, e fs.DirEntry, err error) error {
		if n++; err == nil && e.Type().IsRegular() && n%100 == 0 {
			data := rig.ReadFile(t, name)
			rig.WriteFile(t, name, slices.Insert(data, len(data)/2, []byte("// one more line\n")...))
		}
		return err
	}); err != nil {
		t.Fatalf("%v", err)
	}
}

// BenchmarkTree copies the Go installation's src tree, or the folder
// $LBFS_BENCH_TREE, over a home line: new, and then with some files edited.
func BenchmarkTree(b *testing.B) {
	for _, tool := range []struct {
		name  string
		start func(rig.T, *rig.Rig, rig.Shape) copier
	}{{"lbfs", lbfsCopier}, {"rsync", rsyncCopier}} {
		b.Run(tool.name, func(b *testing.B) {
			for b.Loop() {
				r := rig.New(b)
				c, from, src, out := tool.start(b, r, rig.Home), os.Getenv("LBFS_BENCH_TREE"), r.Home+"/src", r.Home+"/out"
				if from == "" {
					from = goSource(r)
				}
				r.Must("cp", "-a", from+"/.", src)
				r.Must("chmod", "-R", "u+w", src)
				measure := func(what string, copy func(string, string), local string) {
					began := time.Now()
					copy(local, "tree")
					b.ReportMetric(time.Since(began).Seconds(), what+"-s")
					b.ReportMetric(float64(c.link.Reset().Total())/1e3, what+"-kB")
				}
				measure("put-new", c.put, src)
				measure("get-new", c.get, out)
				editTree(b, src)
				measure("put-changed", c.put, src)
				measure("get-changed", c.get, out)
				rig.SameTree(b, src, out, rig.Subseconds)
			}
		})
	}
}

//go:build linux

package mount

import (
	"io"
	"net/http"
	"os"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// unmountAtEnd also waits for the daemon, which holds its cache folder's lock until it ends.
func unmountAtEnd(t *testing.T, r *rig.Rig, dir, cache string) {
	t.Cleanup(func() {
		r.Exec(nil, "fusermount3", "-uz", dir)
		if f, err := os.Open(cache); err == nil {
			defer f.Close()
			rig.Eventually(t, "the daemon to end", func() bool { return unix.Flock(int(f.Fd()), unix.LOCK_EX|unix.LOCK_NB) == nil })
		}
	})
}

func TestDaemonReturnsWhenReadyOrWithTheReason(t *testing.T) {
	s := newSite(t)
	rig.WriteFile(t, s.at("f"), "text")
	dir, cache := s.Mkdir("mnt"), s.Mkdir("cache")
	unmountAtEnd(t, s.Rig, dir, cache)
	if r := s.Try("mount", "--daemon", "--cache", cache, rig.FreeAddr(t), dir); r.Code != 3 || !strings.Contains(r.Stderr, "refused") {
		t.Errorf("with no server: %+v", r)
	}
	if r := s.Try("mount", "--daemon", "--cache", cache, s.server.Addr, dir+"/absent"); r.Code != 1 || !strings.Contains(r.Stderr, "mount point") {
		t.Errorf("with no mount point: %+v", r)
	}
	s.Run("mount", "--daemon", "--cache", cache, s.server.Addr, dir)
	wantFile(t, dir+"/f", "text")
	if log := string(rig.ReadFile(t, cache+"/log")); !strings.Contains(log, "mounted") {
		t.Errorf("the log is %q", log)
	}
}

func TestMountAndFstabFindTheHelper(t *testing.T) {
	s := newSite(t)
	rig.Need(t, rig.Root, "unshare", "mount")
	rig.WriteFile(t, s.at("sub/f"), "text\n")
	dir, sbin, cache := s.Mkdir("mnt"), s.Mkdir("sbin"), s.Mkdir("cache")
	must(t, os.Symlink(s.Bin, sbin+"/mount.fuse.lbfs"))
	rig.WriteFile(t, s.Home+"/fstab", s.server.Addr+" "+dir+" fuse.lbfs noauto,_netdev,x-systemd.automount,ro,aname=sub,cache="+cache+",cache_size=1g 0 0\n")
	unmountAtEnd(t, s.Rig, dir, cache)
	// The new namespace would keep other tests' mounts alive, so it lets go of them first.
	got := s.Must("unshare", "-m", "sh", "-euc", `
		umount -a -l -t fuse.lbfs 2>/dev/null || true
		mount --bind "$1" /sbin/
		trap 'umount -l "$2" 2>/dev/null || true' EXIT
		mount -T fstab "$2"; cat "$2/f"; touch "$2/g" 2>&1 | grep -o Read-only; umount "$2"
		flock "$4" true
		mount -t fuse.lbfs -o "cache=$4" "$3" "$2"; ls "$2"; umount "$2"
		mount -t fuse.lbfs -o bogus "$3" "$2" 2>&1 | grep -o 'unknown mount option "bogus"'`, "sh", sbin, dir, s.server.Addr, cache)
	if want := "text\nRead-only\nsub\nunknown mount option \"bogus\"\n"; got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func TestSIGTERMLetsACommitFinish(t *testing.T) {
	s := newSite(t)
	c, data := s.mount(), rig.Random(1, 1<<20)
	c.link.SetShape(rig.Shape{Up: 4e6})
	wait := background(func() error { return os.WriteFile(c.at("f"), data, 0o644) })
	rig.Eventually(t, "the upload to start", func() bool { return c.link.Counts().Up > 100_000 })
	c.Signal(syscall.SIGTERM)
	if code := c.Wait(); code != 0 {
		t.Errorf("exit code %d", code)
	}
	must(t, wait())
	wantFile(t, s.at("f"), data)
}

func TestStatusAndMetricsShowTheSavings(t *testing.T) {
	s := newSite(t)
	addr := rig.FreeAddr(t)
	c := s.mount("--metrics", addr)
	rig.WriteFile(t, c.at("f"), strings.Repeat("compressible ", 1000)+string(rig.Random(1, 500_000)))
	c.sh("cp f g")
	if up := c.status().Up; up.File != 2*513_000 || up.Raw > 520_000 || up.Wire > up.Raw-10_000 {
		t.Errorf("the status counts %+v", up)
	}
	reply, err := (&http.Client{Timeout: time.Minute, Transport: &http.Transport{DisableKeepAlives: true}}).Get("http://" + addr + "/metrics")
	must(t, err)
	defer reply.Body.Close()
	text, err := io.ReadAll(reply.Body)
	must(t, err)
	if !strings.Contains(string(text), "lbfs_connected 1\n") || !strings.Contains(string(text), "lbfs_file_sent_bytes_total 1.026e+06\n") {
		t.Errorf("the metrics are\n%s", text)
	}
}

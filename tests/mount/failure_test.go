//go:build linux

package mount

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"sync/atomic"
	"testing"
	"time"

	"github.com/hanwen/go-fuse/v2/fs"
	"github.com/hanwen/go-fuse/v2/fuse"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

func TestACopyThatTheCacheCannotTakeLeavesTheOldFile(t *testing.T) {
	faults := map[string]func(c *client, fill func(bool)){
		"full":          func(_ *client, fill func(bool)) { fill(true) },
		"fills halfway": func(*client, func(bool)) {},
		"deleted":       func(c *client, _ func(bool)) { must(c.s.t, os.RemoveAll(c.Cache)) },
		"emptied":       func(c *client, _ func(bool)) { c.s.Must("find", c.Cache, "-mindepth", "1", "-delete") },
		"out of inodes": func(c *client, _ func(bool)) {
			disk := filepath.Dir(c.Cache)
			must(c.s.t, unix.Mount("", disk, "", unix.MS_REMOUNT, "nr_inodes=200"))
			c.s.Exec(nil, "sh", "-c", `cd "$0"; seq 200 | xargs touch`, disk)
		},
	}
	copiers := map[string]string{
		"cp":          `cp "$0" "$1"`,
		"cp-p":        `cp -p "$0" "$1"`,
		"redirection": `cat "$0" >"$1"`,
		"dd":          `dd if="$0" of="$1" bs=64k conv=fsync`,
	}
	inBothModes(t, func(t *testing.T) {
		for name, fault := range faults {
			t.Run(name, func(t *testing.T) {
				s := newSite(t)
				dir, fill := smallDisk(t, s.Rig)
				old, fresh := rig.Random(1, 50_000), rig.Random(2, 9<<20)
				rig.WriteFile(t, s.Home+"/new", fresh)
				for copier := range copiers {
					rig.WriteFile(t, s.at(copier), old)
				}
				c := s.mount("--cache", dir)
				c.sh("ls -l")
				fault(c, fill)
				for copier, script := range copiers {
					if s.Exec(nil, "sh", "-c", script, s.Home+"/new", c.at(copier)).Code == 0 {
						t.Errorf("%s put more in the cache than its disk holds", copier)
					}
					s.Try("sync", c.Dir) // it may report the same failure
					wantFile(t, s.at(copier), old)
					awaitFile(t, c.at(copier), old)
				}
				c.Restart()
				c.awaitSent()
				for copier := range copiers {
					wantFile(t, s.at(copier), old)
				}
			})
		}
	})
}

func TestASaveWithNoRoomOnTheServerIsNotSentOverAndOver(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		for _, full := range []string{"export", "export and state"} {
			t.Run(full, func(t *testing.T) {
				r := newRig(t)
				dir, fill := smallDisk(t, r)
				var flags []string
				if full != "export" {
					flags = []string{"--state", filepath.Dir(dir) + "/state"}
				}
				s := &site{r, t, r.ServeDir(dir, flags...)}
				c, data := s.mount(), rig.Random(1, 2<<20)
				rig.WriteFile(t, c.at("f"), "old")
				c.settle()
				fill(true)
				c.wantRefused("f", os.WriteFile(c.at("f"), data, 0o644), unix.ENOSPC)
				time.Sleep(time.Second) // for what is still on the link
				first, began := c.link.Reset().Up, time.Now()
				time.Sleep(17 * time.Second)
				wantBytes(t, "waiting for room", c.link.Counts().Up, 5000+idleBytes(began))
				fill(false)
				awaitFile(t, s.at("f"), data)
				// What was under way when the server refused could not be kept.
				wantBytes(t, "the save, in all", first+c.link.Counts().Up, 2*int64(len(data))+50_000)
				s.wantConflicts()
			})
		}
	})
}

// An oddDisk is a file system on which writing "new" can be made to fail with ENOSYS.
type oddDisk struct {
	fuse.RawFileSystem
	failing atomic.Bool
}

func (d *oddDisk) Write(cancel <-chan struct{}, in *fuse.WriteIn, data []byte) (uint32, fuse.Status) {
	if d.failing.Load() && string(data) == "new" { // the server can still put the old bytes back
		return 0, fuse.ENOSYS
	}
	return d.RawFileSystem.Write(cancel, in, data)
}

func (d *oddDisk) Writev(<-chan struct{}, *fuse.WriteIn, [][]byte) (uint32, fuse.Status) {
	return 0, fuse.ENOSYS // go-fuse then calls Write
}

func (d *oddDisk) CopyFileRange(<-chan struct{}, *fuse.CopyFileRangeIn) (uint32, fuse.Status) {
	return 0, fuse.ENOSYS // so that every byte comes through Write
}

// newOddDisk shows the folder backing in the folder dir.
func newOddDisk(t *testing.T, backing, dir string) *oddDisk {
	root, err := fs.NewLoopbackRoot(backing)
	must(t, err)
	disk := &oddDisk{RawFileSystem: fs.NewNodeFS(root, &fs.Options{})}
	server, err := fuse.NewServer(disk, dir, &fuse.MountOptions{DisabledCapabilities: fuse.CAP_PASSTHROUGH})
	must(t, err)
	go server.Serve()
	t.Cleanup(func() { _ = server.Unmount() }) // or else the rig detaches it
	return disk
}

// The kernel takes ENOSYS from a flush or an fsync to mean that it need never ask again.
func TestAnOddErrorOfTheServersDoesNotTurnOffCloseAndFsync(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		r := newRig(t)
		backing, dir := r.Mkdir("backing"), r.Mkdir("export")
		rig.WriteFile(t, backing+"/refused", "old")
		rig.WriteFile(t, backing+"/later", "old")
		disk := newOddDisk(t, backing, dir)
		s := &site{r, t, r.ServeDir(dir)}
		c := s.mount()
		f := open(t, c.at("refused"), os.O_WRONLY)
		write(t, f, "new")
		disk.failing.Store(true)
		syncErr, closeErr := f.Sync(), f.Close()
		if modeOf(t) == writeBehind && syncErr == nil {
			c.wantSyncToName("refused")
		} else if syncErr == nil || closeErr == nil || errors.Is(errors.Join(syncErr, closeErr), unix.ENOSYS) {
			t.Errorf("fsync gave %v, and close %v", syncErr, closeErr)
		}
		disk.failing.Store(false)
		awaitFile(t, backing+"/refused", "new")
		s.Try("sync", c.Dir) // it may still report the refusal

		f = open(t, c.at("later"), os.O_WRONLY)
		spare, err := unix.FcntlInt(f.Fd(), unix.F_DUPFD_CLOEXEC, 0) // so that no release commits instead
		must(t, err)
		defer unix.Close(spare)
		for i, commit := range []func() error{f.Sync, f.Close} {
			text := fmt.Sprint("save ", i)
			_, err := f.WriteAt([]byte(text), 0)
			must(t, errors.Join(err, commit()))
			c.settle()
			wantFile(t, backing+"/later", text)
		}
	})
}

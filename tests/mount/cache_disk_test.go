//go:build linux

package mount

import (
	"bytes"
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// The cache notes a checksum for each block of a file, holes too. So a sparse
// file makes as large a record as a full one.
func TestTheMountGoesOnAfterItsDiskWasFullForAMoment(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		dir, fill := smallDisk(t, s.Rig)
		rig.WriteFile(t, s.at("unseen/f"), "text")
		c := s.mount("--cache", dir)
		f := open(t, c.at("large"), os.O_RDWR|os.O_CREATE)
		must(t, writeAt(f, 3<<30))
		must(t, f.Sync())
		c.settle()
		fill(true)
		c.sh("tail -c 1 large")
		time.Sleep(2500 * time.Millisecond) // the cache saves its records each second
		fill(false)
		must(t, f.Close())
		script := s.Start("sh", "-euc", `cd "$0"; ls -R; cat unseen/f; echo more >new`, c.Dir)
		if script.Wait() != 0 {
			t.Errorf("afterwards: %s", script.Log())
		}
		c.Restart()
		wantFile(t, s.at("new"), "more\n")
	})
}

// leaveUnsent has c save some files that cannot reach the server, and kills it.
// It returns a check that they have arrived.
func leaveUnsent(c *client) (wantArrived func(conflicts ...string)) {
	t := c.s.t
	saves := map[string]struct {
		flags int
		want  string
	}{"whole": {os.O_TRUNC, "new"}, "patched": {0, "new3456789"}, "appended": {os.O_APPEND, "0123456789new"}}
	var files []*os.File
	for name, save := range saves {
		rig.WriteFile(t, c.at(name), "0123456789")
		c.settle()
		files = append(files, open(t, c.at(name), os.O_WRONLY|save.flags))
	}
	c.goAway()
	for _, f := range files {
		write(t, f, "new")
		if err := f.Close(); err != nil || modeOf(t) == defaultMode {
			wantErr(t, "close", err, unix.EHOSTDOWN)
		}
	}
	c.Kill()
	c.link.Refuse(false)
	return func(conflicts ...string) {
		t.Helper()
		for name, save := range saves {
			awaitFile(t, c.s.at(name), save.want)
			wantFile(t, c.at(name), save.want)
		}
		c.s.wantConflicts(conflicts...)
	}
}

// Each is run in the cache folder.
var cacheDamages = map[string]string{
	"the ends of tables":  `for f in */*.ldb; do printf '\0\377\377\377\377\377\377\1\0\1' | dd of=$f bs=1 seek=$(($(stat -c %s $f) - 48)) conv=notrunc; done`,
	"noise in every file": `for f in format meta/* index/* blobs/*; do shred -x -n 1 $f; done`,
	"folders for files":   `for f in format meta/* index/* blobs/*; do rm $f; mkdir -p $f/inner; done`,
	"pipes for files":     `for f in format meta/* index/* blobs/*; do rm $f; mkfifo $f; done`,
	"files for folders":   `for f in meta index blobs; do rm -r $f; echo >$f; done`,
}

func TestAMountWithADamagedCacheStartsAndSendsWhatIsUnsent(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		for name, damage := range cacheDamages {
			t.Run(name, func(t *testing.T) {
				s := newSite(t)
				data := rig.Random(1, 300_000)
				rig.WriteFile(t, s.at("d/read"), data)
				c := s.mount("--timeout", "1s")
				wantFile(t, c.at("d/read"), data)
				c.Restart() // which makes tables
				wantArrived := leaveUnsent(c)
				s.Must("sh", "-euc", `cd "$0"; `+damage, c.Cache)
				c.Restart()
				wantArrived()
				wantFile(t, c.at("d/read"), data)
				c.sh("cp d/read copy")
				c.settle()
				wantFile(t, s.at("copy"), data)
			})
		}
	})
}

func TestAMountWhoseDiskTakesNoWritesStartsAndSendsWhatIsUnsent(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		for _, state := range []string{"full", "read-only"} {
			t.Run(state, func(t *testing.T) {
				s := newSite(t)
				dir, fill := smallDisk(t, s.Rig)
				spoil := fill
				if state == "read-only" {
					spoil = func(on bool) {
						flags := map[bool]uintptr{true: unix.MS_RDONLY}[on]
						rig.Eventually(t, "the disk to be idle", func() bool { return unix.Mount("", filepath.Dir(dir), "", unix.MS_REMOUNT|flags, "") == nil })
					}
				}
				data := rig.Random(1, 300_000)
				rig.WriteFile(t, s.at("unseen"), data)
				c := s.mount("--timeout", "1s", "--cache", dir)
				wantArrived := leaveUnsent(c)
				spoil(true)
				c.Restart()
				if state == "read-only" { // an append that cannot be noted as made is set aside until it can
					rig.Eventually(t, "the append to be kept", func() bool { return len(s.conflicts()) > 0 })
					awaitFile(t, s.at("whole"), "new")
					awaitFile(t, s.at("patched"), "new3456789")
					wantFile(t, s.at("appended"), "0123456789")
				} else {
					wantArrived()
				}
				setAside := s.conflicts()
				wantFile(t, c.at("unseen"), data)

				// It could not note that they have arrived, and must not make them twice.
				c.Kill()
				spoil(false)
				c.Restart()
				c.awaitSent()
				wantArrived(setAside...)
				rig.WriteFile(t, c.at("later"), data)
				c.settle()
				wantFile(t, s.at("later"), data)
			})
		}
	})
}

func TestAFirstMountOnAFullDiskReadsAndLaterWrites(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		dir, fill := smallDisk(t, s.Rig)
		data := rig.Random(1, 300_000)
		rig.WriteFile(t, s.at("f"), data)
		fill(true)
		c := s.mount("--cache", dir)
		wantFile(t, c.at("f"), data)
		fill(false)
		rig.WriteFile(t, c.at("g"), data)
		c.settle()
		wantFile(t, s.at("g"), data)
	})
}

func TestACacheThatIsDeletedInUseGivesNoWrongBytes(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		data := func(i int) []byte { return rig.Random(uint64(i), 200_000) }
		for i := range 3 {
			rig.WriteFile(t, s.at(fmt.Sprint(i)), data(i))
		}
		c := s.mount()
		wantFile(t, c.at("0"), data(0))
		held := open(t, c.at("1"), os.O_RDONLY)
		readAt(t, held, 0, 10)
		half := open(t, c.at("half"), os.O_WRONLY|os.O_CREATE)
		write(t, half, "before ")
		must(t, os.RemoveAll(c.Cache))
		for i := range 3 {
			f := open(t, c.at(fmt.Sprint(i)), os.O_RDONLY)
			must(t, unix.Fadvise(int(f.Fd()), 0, 0, unix.FADV_DONTNEED))
			if !bytes.Equal(readAt(t, f, 0, 200_000), data(i)) {
				t.Errorf("file %d reads as other bytes", i)
			}
		}
		write(t, half, "after")
		must(t, half.Close())
		rig.WriteFile(t, c.at("new"), data(9))
		c.settle()
		wantFile(t, s.at("half"), "before after")
		wantFile(t, s.at("new"), data(9))
		c.Restart()
		rig.SameTree(t, s.server.Dir, c.Dir)
	})
}

//go:build linux

package mount

import (
	"bytes"
	"errors"
	"os"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

func TestOpenFilesCarryOn(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		for name, fault := range map[string]func(*site, *client){
			"cut link": func(_ *site, c *client) { c.link.Cut() },
			"silent link": func(s *site, c *client) {
				c.link.Silence(true)
				c.WaitLog("lost the server")
				c.link.Silence(false)
			},
			"restart": func(s *site, _ *client) { s.server.Restart() },
			"kill -9": func(s *site, _ *client) {
				s.server.Kill()
				s.server.Restart()
			},
		} {
			t.Run(name, func(t *testing.T) {
				s := newSite(t)
				data := rig.Random(1, 5<<20)
				rig.WriteFile(t, s.at("read"), data)
				c := s.mount()
				r, w := open(t, c.at("read"), os.O_RDONLY), open(t, c.at("written"), os.O_WRONLY|os.O_CREATE)
				write(t, w, "before ")
				fault(s, c)
				write(t, w, "after")
				if !bytes.Equal(readAt(t, r, 0, len(data)), data) {
					t.Error("read other bytes")
				}
				must(t, w.Close())
				c.settle()
				wantFile(t, s.at("written"), "before after")
				s.wantConflicts()
			})
		}
	})
}

func TestAnInterruptedTransferDoesNotSendAgainWhatArrived(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		up, down := rig.Random(1, 8<<20), rig.Random(2, 8<<20)
		rig.WriteFile(t, s.at("down"), down)
		c := s.mount()
		c.link.SetShape(rig.Shape{Up: 40e6, Down: 40e6, RTT: 5 * time.Millisecond})
		c.link.CutAfter(rig.Up, 5<<20)
		rig.WriteFile(t, c.at("up"), up)
		c.settle()
		wantFile(t, s.at("up"), up)
		c.link.CutAfter(rig.Down, 5<<20)
		wantFile(t, c.at("down"), down)
		n := c.link.Counts()
		wantBytes(t, "the upload", n.Up, 9<<20)
		wantBytes(t, "the download", n.Down, 9<<20)
		if n.Conns != 3 {
			t.Errorf("%d connections, so the link was not cut twice", n.Conns)
		}
	})
}

func TestAChangeWhoseAnswerWasLostTakesEffectOnce(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		c := s.mount()
		log := open(t, c.at("log"), os.O_WRONLY|os.O_CREATE|os.O_APPEND)
		c.settle()
		lost := 0
		for _, restart := range []bool{false, true} {
			for _, change := range []func() error{
				func() error { return os.Mkdir(c.at("d"), 0o755) },
				func() error { return unix.Mknod(c.at("e"), unix.S_IFREG|0o644, 0) },
				func() error { return os.Link(c.at("e"), c.at("f")) },
				func() error { return unix.Rename(c.at("f"), c.at("g")) },
				func() error { return unix.Unlink(c.at("e")) },
				func() error { return unix.Unlink(c.at("g")) },
				func() error { return unix.Rmdir(c.at("d")) },
				func() error {
					_, err := log.WriteString("once\n")
					return errors.Join(err, log.Sync())
				},
			} {
				c.sh("ls -l")
				before := s.Must("ls", "-l", s.server.Dir)
				c.link.Refuse(true)
				c.link.CutAfter(rig.Down, 0) // the request gets through, and its answer does not
				wait := background(change)
				rig.Eventually(t, "the cut", func() bool { return !c.status().Connected })
				if s.Must("ls", "-l", s.server.Dir) != before { // unless a renewal came first
					lost++
				}
				if restart {
					s.server.Kill()
					s.server.Restart()
				}
				c.comeBack()
				must(t, wait())
				c.settle()
			}
		}
		wantFile(t, s.at("log"), "once\nonce\n")
		if got := s.Must("ls", s.server.Dir); got != "log\n" || lost < 4 {
			t.Errorf("the export holds %q, after %d lost answers", got, lost)
		}
	})
}

func TestWhileTheServerIsAwayCallsFailButNothingLooksDeleted(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		rig.WriteFile(t, s.at("d/f"), "text")
		c := s.mount("--timeout", "1s")
		wantFile(t, c.at("d/f"), "text")
		c.goAwayForLong()
		_, err := os.ReadFile(c.at("d/f"))
		wantErr(t, "read", err, unix.EHOSTDOWN)
		_, err = os.ReadDir(c.Dir)
		wantErr(t, "readdir", err, unix.EHOSTDOWN)
		wantErr(t, "mkdir", os.Mkdir(c.at("new"), 0o755), unix.EHOSTDOWN)
		c.comeBack()
		wantFile(t, c.at("d/f"), "text")
		wantAbsent(t, c.at("new"))

		// A server that comes back with another folder, as when a disk failed to mount, is not believed.
		s.server.Stop()
		must(t, os.Rename(s.server.Dir, s.server.Dir+".away"))
		must(t, os.Mkdir(s.server.Dir, 0o755))
		s.server.Restart()
		c.WaitLog("another folder")
		_, err = os.ReadDir(c.Dir)
		wantErr(t, "readdir", err, unix.EHOSTDOWN)
	})
}

func TestAWaitingCallCanBeInterruptedAndUnmountingWorks(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		c := s.mount("--timeout", "1h")
		busy := open(t, c.at("unsent"), os.O_WRONLY|os.O_CREATE|os.O_TRUNC)
		c.goAwayForLong()
		write(t, busy, "written while away")
		for _, sig := range []syscall.Signal{syscall.SIGTERM, syscall.SIGKILL} {
			p := s.Start("mkdir", c.at("d"))
			time.Sleep(200 * time.Millisecond)
			if p.Exited() {
				t.Fatalf("mkdir did not wait: %s", p.Log())
			}
			p.Signal(sig)
			p.Wait()
		}
		c.Stop()
		if rig.Mounted(c.Dir) {
			t.Error("still mounted")
		}
		c.link.Refuse(false)
		c.Restart()
		awaitFile(t, s.at("unsent"), "written while away")
		wantAbsent(t, s.at("d"))
	})
}

func TestASaveThatFailsIsKeptThroughACrashAndSentLater(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		c := s.mount("--timeout", "1s")
		c.sh("for f in whole patched appended contested damaged; do echo 0123456789 >$f; done")
		c.settle()
		var files []*os.File
		for name, flags := range map[string]int{"whole": os.O_TRUNC, "patched": 0, "appended": os.O_APPEND, "contested": os.O_TRUNC, "damaged": os.O_TRUNC} {
			files = append(files, open(t, c.at(name), os.O_WRONLY|flags))
		}
		c.goAwayForLong()
		for _, f := range files {
			write(t, f, filepath.Base(f.Name())[:3])
			wantErr(t, "close", f.Close(), unix.EHOSTDOWN)
		}
		status := c.status()
		if text := s.Run("status", c.Dir); status.UnsentCount != 5 || !strings.Contains(text, "not connected") || !strings.Contains(text, "patched") {
			t.Errorf("the status is\n%s", text)
		}
		c.Kill()
		for _, u := range status.Unsent {
			if u.Path == "/damaged" {
				rig.WriteFile(t, u.File, "bad")
			}
		}
		rig.WriteFile(t, s.at("contested"), "theirs")
		c.link.Refuse(false)
		c.Restart()
		c.awaitSent()
		for name, want := range map[string]string{"whole": "who", "patched": "pat3456789\n", "appended": "0123456789\napp", "contested": "theirs", "damaged": "0123456789\n"} {
			wantFile(t, s.at(name), want)
			wantFile(t, c.at(name), want)
		}
		if got := strings.Join(s.conflicts(), " "); got != "con bad" && got != "bad con" {
			t.Errorf("the conflicts are %q", got)
		}
	})
}

func TestASaveThatIsRefusedGoesWhenItIsAllowedOrCanBeDiscarded(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		r := newRig(t)
		rig.Need(t, rig.Root)
		s := &site{r, t, r.As(rig.Nobody).Serve()}
		c := s.mount()
		c.sh("printf old >allowed; printf old >discarded")
		c.settle()
		for _, name := range []string{"allowed", "discarded"} {
			f := open(t, c.at(name), os.O_WRONLY|os.O_TRUNC)
			write(t, f, "new")
			must(t, os.Chown(s.at(name), 0, 0))
			c.wantRefused(name, f.Sync(), unix.EACCES)
			c.wantRefused(name, f.Close(), unix.EACCES)
			wantFile(t, c.at(name), "new")
			wantFile(t, s.at(name), "old")
		}
		rig.Eventually(t, "the save to be discarded", func() bool {
			r := s.Try("conflicts", "drop", "--mount", c.Dir, c.status().Unsent[1].ID)
			if r.Code != 0 && !strings.Contains(r.Stderr, "busy") { // as it is while it is being tried again
				t.Fatal(r.Stderr)
			}
			return r.Code == 0
		})
		wantFile(t, c.at("discarded"), "old")
		must(t, os.Chown(s.at("allowed"), rig.Nobody, rig.Nobody))
		awaitFile(t, s.at("allowed"), "new")
		s.wantConflicts()
	})
}

// smallDisk returns a folder on a file system of 8 MiB, and a function that fills that or empties it again.
func smallDisk(t *testing.T, r *rig.Rig) (dir string, fill func(bool)) {
	rig.Need(t, rig.Root)
	disk := r.Mkdir("disk")
	must(t, unix.Mount("tmpfs", disk, "tmpfs", 0, "size=8m"))
	t.Cleanup(func() { _ = unix.Unmount(disk, unix.MNT_DETACH) })
	must(t, os.Mkdir(disk+"/d", 0o755))
	return disk + "/d", func(full bool) {
		if full {
			wantErr(t, "filling the disk", os.WriteFile(disk+"/filler", make([]byte, 9<<20), 0o644), unix.ENOSPC)
		} else {
			must(t, os.Remove(disk+"/filler"))
		}
	}
}

func TestAFullDiskOnTheServerFailsCloseAndLosesNothing(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		for _, stateToo := range []bool{false, true} {
			t.Run(map[bool]string{false: "export", true: "export and state"}[stateToo], func(t *testing.T) {
				r := newRig(t)
				dir, fill := smallDisk(t, r)
				var flags []string
				if stateToo {
					flags = []string{"--state", filepath.Dir(dir) + "/state"}
				}
				s := &site{r, t, r.ServeDir(dir, flags...)}
				c, old, fresh := s.mount(), rig.Random(1, 500_000), rig.Random(2, 2<<20)
				rig.WriteFile(t, c.at("f"), old)
				rig.WriteFile(t, c.at("spare"), old[:9000])
				c.settle()
				fill(true)
				c.wantRefused("f", os.WriteFile(c.at("f"), fresh, 0o644), unix.ENOSPC)
				wantFile(t, s.at("f"), old)
				must(t, os.Remove(c.at("spare")))
				fill(false)
				awaitFile(t, s.at("f"), fresh)
				s.wantConflicts()
			})
		}
	})
}

func TestAFullDiskOnTheClientFailsWritesAndStillReads(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		dir, fill := smallDisk(t, s.Rig)
		data := rig.Random(1, 3<<20)
		rig.WriteFile(t, s.at("f"), data)
		c := s.mount("--cache", dir)
		fill(true)
		wantFile(t, c.at("f"), data)
		f := open(t, c.at("g"), os.O_WRONLY|os.O_CREATE)
		n, err := f.Write(data)
		wantErr(t, "write", err, unix.ENOSPC)
		must(t, f.Close())
		c.settle()
		wantFile(t, s.at("g"), data[:n])
		fill(false)
		rig.WriteFile(t, c.at("g"), data)
		c.settle()
		wantFile(t, s.at("g"), data)
	})
}

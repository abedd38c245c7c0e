//go:build linux

package mount

import (
	"os"
	"runtime"
	"syscall"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// underSignals runs f on a thread that keeps getting a signal, which Go catches and ignores.
func underSignals(sig syscall.Signal, f func()) {
	runtime.LockOSThread()
	defer runtime.UnlockOSThread()
	thread, done := unix.Gettid(), make(chan struct{})
	wait := background(func() error {
		for {
			select {
			case <-done:
				return nil
			case <-time.After(10 * time.Millisecond):
				_ = unix.Tgkill(os.Getpid(), thread, sig) // the thread outlives this
			}
		}
	})
	defer func() {
		close(done)
		_ = wait()
	}()
	f()
}

// The calls are bare, since package os would try them again.
func TestACaughtSignalInterruptsNoCall(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		for _, sig := range []syscall.Signal{unix.SIGALRM, unix.SIGUSR1} {
			t.Run(unix.SignalName(sig), func(t *testing.T) {
				s := newSite(t)
				data := rig.Random(1, 1<<20)
				rig.WriteFile(t, s.at("cold/f"), data[:1000])
				c := s.mount()
				c.link.SetShape(rig.Home)
				check := func(call string, err error) {
					if err != nil {
						t.Errorf("%s: %v", call, err)
					}
				}
				underSignals(sig, func() {
					check("stat", unix.Stat(c.at("cold/f"), new(unix.Stat_t)))
					fd, err := unix.Open(c.at("cold/f"), unix.O_RDWR|unix.O_CLOEXEC, 0)
					check("open", err)
					_, err = unix.Read(fd, make([]byte, 1000))
					check("read", err)
					check("a lock that is free", unix.Flock(fd, unix.LOCK_EX))
					_, err = unix.Write(fd, data[1000:2000])
					check("write", err)
					check("fsync", unix.Fsync(fd))
					check("unlock", unix.Flock(fd, unix.LOCK_UN))
					_, err = unix.Write(fd, data[2000:])
					check("write", err)
					check("close", unix.Close(fd))
					check("mkdir", unix.Mkdir(c.at("d"), 0o755))
					check("rename", unix.Rename(c.at("cold/f"), c.at("d/f")))
					check("chmod", unix.Chmod(c.at("d/f"), 0o600))
					check("setxattr", unix.Setxattr(c.at("d/f"), "user.a", []byte("x"), 0))
					check("rmdir", unix.Rmdir(c.at("cold")))
					check("statfs", unix.Statfs(c.Dir, new(unix.Statfs_t)))
				})
				c.settle()
				wantFile(t, s.at("d/f"), data)
			})
		}
	})
}

func TestAProgramThatIsStoppedAndContinuedFinishesItsSave(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		data := rig.Random(1, 1<<20)
		rig.WriteFile(t, s.Home+"/f", data)
		c := s.mount()
		c.link.SetShape(rig.Home)
		cp := s.Start("cp", s.Home+"/f", c.at("f"))
		rig.Eventually(t, "cp to end", func() bool {
			cp.Signal(unix.SIGSTOP)
			time.Sleep(150 * time.Millisecond)
			cp.Signal(unix.SIGCONT)
			return cp.Exited()
		})
		if cp.Wait() != 0 {
			t.Errorf("cp failed: %s", cp.Log())
		}
		c.settle()
		wantFile(t, s.at("f"), data)
	})
}

// flock -w gives up when its timer interrupts the wait, as it does on a local disk.
func TestACaughtSignalEndsAWaitForALock(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		rig.Need(t, "flock")
		a := s.mount()
		must(t, unix.Flock(int(open(t, a.at("f"), os.O_RDWR|os.O_CREATE).Fd()), unix.LOCK_EX))
		wantToGiveUp := func(c *client) {
			if code := s.Start("flock", "-w", "0.5", "-E", "9", c.at("f"), "true").Wait(); code != 9 {
				t.Errorf("flock exited with %d", code)
			}
		}
		wantToGiveUp(a)
		wantToGiveUp(s.mount())
	})
}

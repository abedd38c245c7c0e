//go:build linux

package mount

import (
	"fmt"
	"os"
	"syscall"
	"testing"
	"time"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

func TestUnderALeaseLookingSendsNothing(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		for i := range 200 {
			rig.WriteFile(t, s.at(fmt.Sprintf("d%d/f%d", i%10, i)), rig.Random(uint64(i), 3000))
		}
		c := s.mount()
		const look = "ls -lR; cat d*/*; for i in 1 2 3 4 5 6 7 8 9; do test ! -e d$i/absent; done"
		first := c.sh(look)
		time.Sleep(1100 * time.Millisecond) // the kernel forgets, so the cache is asked
		c.link.Reset()
		began := time.Now()
		if c.sh(look) != first {
			t.Error("the second look differs")
		}
		wantBytes(t, "looking again", c.link.Counts().Total(), idleBytes(began))
	})
}

func TestKernelCachesUntilItIsCalledBack(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		a, b := s.mount(), s.mount()
		rig.WriteFile(t, a.at("f"), "one")
		// A stopped process answers nothing, so a stat that returns was the kernel's.
		rig.Eventually(t, "a stat that the kernel answers alone", func() bool {
			inode(t, b.at("f"))
			b.Signal(syscall.SIGSTOP)
			defer b.Signal(syscall.SIGCONT)
			time.Sleep(20 * time.Millisecond)
			done := make(chan struct{})
			go func() { _, _ = os.Stat(b.at("f")); close(done) }()
			select {
			case <-done:
				return true
			case <-time.After(time.Second):
				return false
			}
		})
		wantAbsent(t, b.at("g"))
		rig.WriteFile(t, a.at("f"), "three")
		if size := inode(t, b.at("f")).Size; size != 5 {
			t.Errorf("the size is %d after another's close", size)
		}
		must(t, os.Rename(a.at("f"), a.at("g")))
		wantAbsent(t, b.at("f"))
		wantFile(t, b.at("g"), "three")
	})
}

func TestDirectChangesAreCalledBack(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		rig.WriteFile(t, s.at("d/f"), "first")
		c := s.mount()
		wantFile(t, c.at("d/f"), "first")
		wantAbsent(t, c.at("d/g"))
		info, err := os.Stat(s.at("d/f"))
		must(t, err)
		rig.WriteFile(t, s.at("d/f"), "again")
		must(t, os.Chtimes(s.at("d/f"), time.Time{}, info.ModTime()))
		awaitFile(t, c.at("d/f"), "again")
		must(t, os.Link(s.at("d/f"), s.at("d/g")))
		awaitFile(t, c.at("d/g"), "again")
		must(t, os.Link(s.at("d/f"), s.Dir+"/outside"))
		rig.WriteFile(t, s.Dir+"/outside", "from outside the export")
		awaitFile(t, c.at("d/f"), "from outside the export")
	})
}

func TestAFileThatGrowsCanBeFollowed(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		a, b := s.mount(), s.mount()
		rig.WriteFile(t, a.at("log"), "one\n")
		tail := open(t, b.at("log"), os.O_RDONLY)
		readAt(t, tail, 0, 4)
		a.sh("echo two >>log")
		if got := string(readAt(t, tail, 4, 4)); got != "two\n" {
			t.Errorf("read %q after another's append", got)
		}
	})
}

func TestAFileThatNeverHoldsStillCanBeRead(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		want := rig.Random(1, 600_000)
		rig.WriteFile(t, s.at("log"), want)
		log, c := open(t, s.at("log"), os.O_WRONLY|os.O_APPEND), s.mount()
		c.link.SetShape(rig.Shape{RTT: 4 * time.Millisecond})
		stop := make(chan struct{})
		wait := background(func() error {
			for range 60_000 {
				select {
				case <-stop:
					return nil
				case <-time.After(time.Millisecond):
					if _, err := log.WriteString("x"); err != nil {
						return err
					}
				}
			}
			return nil
		})
		got := readAt(t, open(t, c.at("log"), os.O_RDONLY), 0, len(want))
		close(stop)
		if string(got) != string(want) {
			t.Error("read other bytes than the file starts with")
		}
		must(t, wait())
	})
}

// The writer's close returns only when the reader can no longer trust its cache.
func TestACutOffClientServesNothingStale(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		for _, restart := range []bool{false, true} {
			t.Run(fmt.Sprint("restart=", restart), func(t *testing.T) {
				s := newSite(t)
				a, b := s.mount(), s.mount()
				rig.WriteFile(t, a.at("f"), "old")
				wantFile(t, b.at("f"), "old")
				b.link.Silence(true)
				if restart {
					s.server.Kill()
					s.server.Restart()
				}
				rig.WriteFile(t, a.at("f"), "new")
				if holders := s.holders(); holders != 1 {
					t.Errorf("%d clients hold leases, so the silent one could delay the next change too", holders)
				}
				time.AfterFunc(time.Second, func() { b.link.Silence(false) })
				wantFile(t, b.at("f"), "new")
			})
		}
	})
}

func (s *site) holders() (n int) {
	_, err := fmt.Sscan(s.Must("sh", "-c", `"$0" -a "$1" stats | sed -n 's/^lease_holders//p'`, s.Bin, s.server.Addr), &n)
	must(s.t, err)
	return n
}

func TestAClientThatLeavesCleanlyLeavesNoLease(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		c := s.mount()
		c.sh("ls")
		c.Stop()
		if s.holders() != 0 {
			t.Error("the server still counts it as a holder")
		}
	})
}

func TestAStoppedClientRevalidatesWhenItWakes(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		a, b := s.mount(), s.mount()
		rig.WriteFile(t, a.at("f"), "old")
		wantFile(t, b.at("f"), "old")
		b.Signal(syscall.SIGSTOP)
		err := os.WriteFile(a.at("f"), []byte("new"), 0o644)
		b.Signal(syscall.SIGCONT)
		must(t, err)
		wantFile(t, b.at("f"), "new")
	})
}

func TestOnlyOneClientWinsAnExclusiveCreate(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		clients := []*client{s.mount(), s.mount(), s.mount()}
		for round := range 30 {
			for _, flags := range []int{os.O_EXCL, 0} {
				var waits []func() error
				for _, c := range clients {
					waits = append(waits, background(func() error {
						f, err := os.OpenFile(c.at(fmt.Sprint(round, "-", flags)), os.O_WRONLY|os.O_CREATE|flags, 0o644)
						f.Close()
						return err
					}))
				}
				won := 0
				for _, wait := range waits {
					if err := wait(); err == nil {
						won++
					} else {
						wantErr(t, "create", err, os.ErrExist)
					}
				}
				if flags == os.O_EXCL && won != 1 || flags == 0 && won != 3 {
					t.Fatalf("%d clients opened the file with flags %#o", won, flags)
				}
			}
		}
	})
}

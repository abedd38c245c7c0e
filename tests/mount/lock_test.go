//go:build linux

package mount

import (
	"fmt"
	"os"
	"runtime"
	"slices"
	"strings"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/tests/internal/rig"
)

// lock takes an open file description's lock, which the test's other descriptors do not share.
func lock(f *os.File, kind int16, start, length int64) error {
	return unix.FcntlFlock(f.Fd(), unix.F_OFD_SETLK, &unix.Flock_t{Type: kind, Start: start, Len: length})
}

func TestLocksHoldAcrossClientsAndOnTheServer(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		rig.WriteFile(t, s.at("f"), "0123456789")
		a, b, local := open(t, s.mount().at("f"), os.O_RDWR), open(t, s.mount().at("f"), os.O_RDWR), open(t, s.at("f"), os.O_RDWR)
		must(t, lock(a, unix.F_WRLCK, 2, 3))
		must(t, unix.Flock(int(a.Fd()), unix.LOCK_EX))
		for _, other := range []*os.File{b, local} {
			wantErr(t, "fcntl", lock(other, unix.F_RDLCK, 4, 1), unix.EAGAIN)
			wantErr(t, "flock", unix.Flock(int(other.Fd()), unix.LOCK_SH|unix.LOCK_NB), unix.EAGAIN)
		}
		probe := unix.Flock_t{Type: unix.F_RDLCK}
		must(t, unix.FcntlFlock(b.Fd(), unix.F_OFD_GETLK, &probe))
		if probe.Type != unix.F_WRLCK || probe.Start != 2 || probe.Len != 3 {
			t.Errorf("the lock in the way is %+v", probe)
		}

		// Writes under locks on different ranges are merged.
		must(t, lock(b, unix.F_WRLCK, 5, 0))
		for off, f := range map[int64]*os.File{2: a, 7: b} {
			_, err := f.WriteAt([]byte("xx"), off)
			must(t, err)
		}
		must(t, lock(b, unix.F_UNLCK, 0, 0))
		wait := background(func() error { return unix.Flock(int(b.Fd()), unix.LOCK_EX) })
		must(t, a.Close())
		must(t, wait())
		if got := string(readAt(t, b, 0, 10)); got != "01xx456xx9" {
			t.Errorf("under the lock the file reads %q", got)
		}
		rig.Eventually(t, "the range to be freed", func() bool { return lock(local, unix.F_WRLCK, 0, 0) == nil })
		s.wantConflicts()
	})
}

func TestTwoClientsUpdateOneSQLiteDatabase(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		rig.Need(t, "sqlite3")
		clients := []*client{s.mount(), s.mount()}
		clients[0].sh(`sqlite3 db 'create table t(n, pad); create table total(n); insert into total values(0)'`)
		const each = 40
		script := ".timeout 120000\n" + strings.Repeat("begin immediate; update total set n=n+1; insert into t select n, randomblob(3000) from total; commit;\n", each)
		var waits []func() error
		for _, c := range append(clients, clients[0]) {
			waits = append(waits, background(func() error {
				if r := s.Exec(strings.NewReader(script), "sqlite3", "-bail", c.at("db")); r.Code != 0 {
					return fmt.Errorf("sqlite3: %s", r.Stderr)
				}
				return nil
			}))
		}
		for _, wait := range waits {
			must(t, wait())
		}
		clients[0].settle()
		clients[1].settle()
		for _, db := range []string{s.at("db"), clients[1].at("db")} {
			if got, want := s.Must("sqlite3", db, "pragma integrity_check; select count(distinct n), max(n) from t"), fmt.Sprintf("ok\n%d|%[1]d\n", 3*each); got != want {
				t.Errorf("%s: got %q, want %q", db, got, want)
			}
		}
		s.wantConflicts()
	})
}

func TestALockLostWithItsLeaseMakesWritesFail(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		rig.WriteFile(t, s.at("f"), "base")
		a, b := s.mount(), s.mount()
		mine, theirs := open(t, a.at("f"), os.O_RDWR), open(t, b.at("f"), os.O_RDWR)
		must(t, lock(mine, unix.F_WRLCK, 0, 0))
		write(t, mine, "mi")
		a.goAway()
		rig.Eventually(t, "the lock to lapse", func() bool { return lock(theirs, unix.F_WRLCK, 0, 0) == nil })
		write(t, theirs, "THEM")
		must(t, theirs.Close())
		a.comeBack()
		_, err := mine.WriteString("ne")
		wantErr(t, "write", err, unix.EIO)
		wantErr(t, "locking more", lock(mine, unix.F_WRLCK, 9, 1), unix.ENOLCK)
		wantErr(t, "close", mine.Close(), unix.ESTALE)
		wantFile(t, a.at("f"), "THEM")
		s.wantConflicts("mise")
	})
}

func TestNoLockIsLeftOnAServerThatRestartsWhileOneIsAskedFor(t *testing.T) {
	s := newSite(t)
	rig.WriteFile(t, s.at("f"), "text")
	c := s.mount()
	f := open(t, c.at("f"), os.O_RDWR)
	must(t, lock(f, unix.F_RDLCK, 0, 1))
	c.link.Silence(true)
	before := c.status().Up.Wire
	wait := background(func() error { return lock(f, unix.F_WRLCK, 1, 1) })
	rig.Eventually(t, "the request to leave", func() bool { return c.status().Up.Wire > before })
	s.server.Restart()
	c.link.Cut()
	c.link.Silence(false)
	_ = wait() // it may be granted, or find the first one lost
	must(t, lock(f, unix.F_UNLCK, 0, 0))
	direct := open(t, s.at("f"), os.O_RDWR)
	rig.Eventually(t, "the file to be free", func() bool { return lock(direct, unix.F_WRLCK, 0, 0) == nil })
}

func TestAppendsFromSeveralClientsAllArrive(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		rig.WriteFile(t, s.at("log"), "")
		var clients []*client
		var want []string
		var waits []func() error
		for id := range 3 {
			var lines []string
			for i := range 60 {
				lines = append(lines, fmt.Sprintf("%d %d %s\n", id, i, strings.Repeat("x", 97*i)))
			}
			c := s.mount()
			clients = append(clients, c)
			path, kept := c.at("log"), id == 0
			want = append(want, lines...)
			waits = append(waits, background(func() (err error) {
				var f *os.File
				for i, line := range lines {
					if i == 0 || !kept {
						f, err = os.OpenFile(path, os.O_WRONLY|os.O_APPEND, 0)
					}
					if err == nil {
						_, err = f.WriteString(line)
					}
					if err == nil && (!kept || i == len(lines)-1) {
						err = f.Close()
					}
					if err != nil {
						break
					}
				}
				return err
			}))
		}
		for _, wait := range waits {
			must(t, wait())
		}
		for _, c := range clients {
			c.settle()
		}
		if got := slices.Sorted(strings.Lines(string(rig.ReadFile(t, s.at("log"))))); !slices.Equal(got, slices.Sorted(slices.Values(want))) {
			t.Errorf("the log has %d lines, which are not the %d that were appended", len(got), len(want))
		}
		s.wantConflicts()
	})
}

func TestALogKeptOpenReachesTheServerButHalfAnOverwriteDoesNot(t *testing.T) {
	inBothModes(t, func(t *testing.T) {
		s := newSite(t)
		c := s.mount()
		c.sh("echo old >appended; echo old >overwritten")
		c.settle()
		// Other tests' children close this descriptor too, which is told from its owner's close only while the opening thread lives.
		runtime.LockOSThread()
		defer runtime.UnlockOSThread()
		write(t, open(t, c.at("overwritten"), os.O_WRONLY|os.O_TRUNC), "half")
		write(t, open(t, c.at("appended"), os.O_WRONLY|os.O_APPEND), "line\n")
		write(t, open(t, c.at("redirected"), os.O_WRONLY|os.O_CREATE), "line\n")
		awaitFile(t, s.at("appended"), "old\nline\n")
		awaitFile(t, s.at("redirected"), "line\n")
		wantFile(t, s.at("overwritten"), "old\n")
	})
}

//go:build linux

package cache_test

import (
	"context"
	"errors"
	"os"
	"testing"
	"time"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/srv"
)

func lock(f p9.File, kind p9.LockType, at uint64) error {
	_, err := f.Lock(1, kind, 0, at, 1, "")
	return err
}

// isLocked reports whether a program on the server finds a byte of the file f locked.
func (s *site) isLocked(at int64) bool {
	f, err := os.Open(s.at("f"))
	must(s.t, err)
	defer f.Close()
	l := unix.Flock_t{Type: unix.F_WRLCK, Start: at, Len: 1}
	must(s.t, unix.FcntlFlock(f.Fd(), unix.F_OFD_GETLK, &l))
	return l.Type != unix.F_UNLCK
}

func TestALockWhoseAnswerWasLostIsNotLeftOnTheServer(t *testing.T) {
	s, c, f := opened(t, 0)
	c.deafen()
	failed := make(chan error, 1)
	go func() { failed <- lock(f, p9.WriteLock, 0) }()
	eventually(t, "the lock to be taken", func() bool { return s.isLocked(0) })
	c.setDown(true)
	if <-failed == nil {
		t.Fatal("a lock was granted without an answer")
	}
	c.setDown(false)
	eventually(t, "the lock to be freed", func() bool { return !s.isLocked(0) })
}

func TestUnlockingDoesNotHangWhileTheServerIsAway(t *testing.T) {
	s, c, f := opened(t, 0)
	must(t, errors.Join(lock(f, p9.WriteLock, 0), lock(f, p9.WriteLock, 5)))
	c.goAway()
	ctx, cancel := context.WithTimeout(t.Context(), 30*time.Second)
	defer cancel()
	for _, at := range []uint64{0, 5} {
		if err := lock(f.(srv.Binder).WithContext(ctx), p9.Unlock, at); !errors.Is(err, linux.EHOSTDOWN) {
			t.Fatalf("unlocking byte %d: %v", at, err)
		}
	}
	c.setDown(false)
	eventually(t, "the locks to be freed", func() bool { return !s.isLocked(0) && !s.isLocked(5) })
}

func TestAnAppendUnderALostLockFailsItsFsync(t *testing.T) {
	s, c, f := opened(t, oAppend)
	must(t, lock(f, p9.WriteLock, 0))
	c.goAway()
	c.write(f, 10, "a line")
	eventually(t, "the lease to run out", func() bool { return !s.isLocked(0) })
	c.setDown(false)
	eventually(t, "the cache to reconnect", func() bool { return c.Status().Connected })
	c.hold(f)
	s.want("f", "0123456789", "a line")
}

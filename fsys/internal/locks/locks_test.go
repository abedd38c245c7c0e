//go:build linux

package locks

import (
	"errors"
	"path/filepath"
	"testing"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A table is one client's locks on a file that a program on the server has open too.
type table struct {
	Set
	t             *testing.T
	file, program host.FD
}

func newTable(t *testing.T) *table {
	tb, path := &table{t: t}, filepath.Join(t.TempDir(), "file")
	for _, fd := range []*host.FD{&tb.file, &tb.program} {
		var err error
		if *fd, err = host.OpenPath(path, unix.O_RDWR|unix.O_CREAT); err != nil {
			t.Fatal(err)
		}
		t.Cleanup(fd.Close)
	}
	t.Cleanup(tb.Close)
	return tb
}

func (tb *table) request(pid uint64, kind p9.LockType, start, length int64) Request {
	return Request{
		Owner:    Owner{Kind: record.LockBoth, ID: pid},
		LockSpec: record.LockSpec{Type: kind, Start: start, Len: length}, File: tb.file, User: "fid",
	}
}

func (tb *table) expect(granted bool, r Request) {
	tb.t.Helper()
	if blocker, err := tb.Do(r); err != nil || (blocker == nil) != granted {
		tb.t.Fatalf("%+v: blocked by %+v, error %v", r, blocker, err)
	}
}

func (tb *table) programFlocks(want bool, how int) {
	tb.t.Helper()
	if err := unix.Flock(int(tb.program), how|unix.LOCK_NB); (err == nil) != want {
		tb.t.Fatalf("the program's flock %d: %v", how, err)
	}
}

func TestOnlyALockOnAllBytesIsAlsoAFlock(t *testing.T) {
	tb := newTable(t)
	tb.expect(true, tb.request(1, p9.WriteLock, 0, 10))
	tb.programFlocks(true, unix.LOCK_EX)
	tb.expect(false, tb.request(1, p9.WriteLock, 0, 0))
	tb.programFlocks(true, unix.LOCK_UN)
	tb.expect(true, tb.request(1, p9.WriteLock, 0, 0))
	tb.programFlocks(false, unix.LOCK_SH)
}

func TestFailedUpgradeKeepsTheSharedLock(t *testing.T) {
	tb := newTable(t)
	tb.expect(true, tb.request(1, p9.ReadLock, 0, 0))
	tb.programFlocks(true, unix.LOCK_SH)
	tb.expect(false, tb.request(1, p9.WriteLock, 0, 0))
	tb.programFlocks(false, unix.LOCK_EX)
}

func TestUnlockSplitsARange(t *testing.T) {
	tb := newTable(t)
	tb.expect(true, tb.request(1, p9.WriteLock, 0, 30))
	tb.expect(true, tb.request(1, p9.Unlock, 10, 10))
	tb.expect(true, tb.request(2, p9.WriteLock, 10, 10))
	tb.expect(true, tb.request(1, p9.Unlock, 0, 10))
	tb.expect(false, tb.request(2, p9.WriteLock, 20, 1))
}

func TestLocksStayUntilTheirLastUserGoes(t *testing.T) {
	tb := newTable(t)
	second := tb.request(1, p9.WriteLock, 10, 10)
	second.User = "another fid"
	tb.expect(true, tb.request(1, p9.WriteLock, 0, 10))
	tb.expect(true, second)
	tb.Release("fid")
	tb.expect(false, tb.request(2, p9.ReadLock, 10, 1))
	tb.Release("another fid")
	tb.expect(true, tb.request(2, p9.WriteLock, 0, 0))
}

func TestOwnersPastTheLimitAreRefused(t *testing.T) {
	tb := newTable(t)
	for pid := range uint64(MaxOwners) {
		tb.expect(true, tb.request(pid, p9.ReadLock, 0, 1))
	}
	if _, err := tb.Do(tb.request(MaxOwners, p9.ReadLock, 0, 1)); lbfsproto.Errno(err) != linux.ENOLCK {
		t.Errorf("got %v, want ENOLCK", err)
	}
	tb.expect(true, tb.request(0, p9.Unlock, 0, 0))
	tb.expect(true, tb.request(MaxOwners, p9.ReadLock, 0, 1))
}

func TestBadRequestsAreRefused(t *testing.T) {
	tb := newTable(t)
	for _, r := range []Request{tb.request(1, 9, 0, 0), tb.request(1, p9.ReadLock, -1, 0), tb.request(1, p9.ReadLock, 0, -1)} {
		if _, err := tb.Do(r); !errors.Is(err, unix.EINVAL) {
			t.Errorf("%+v: got %v, want EINVAL", r.LockSpec, err)
		}
	}
}

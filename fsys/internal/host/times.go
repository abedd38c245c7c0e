//go:build linux

package host

// A stamp rests on a file's ctime, which may be too coarse to show a change.

import (
	"time"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// Editions numbers the versions that a file has within one second of its ctime.
type Editions interface {
	// Of returns the present one's number, and whether a change in that second will yet be found.
	Of(id record.ID, second int64) (edition uint32, willBeChecked bool)
}

func (t *Tree) editionOf(id record.ID, second int64) (edition uint32, willBeChecked bool) {
	if t.Editions == nil {
		return 0, false
	}
	return t.Editions.Of(id, second)
}

// HasWholeSeconds reports whether a's file system may keep no more of a ctime. Its nanoseconds are then its edition.
func (t *Tree) HasWholeSeconds(a *record.Attr) bool {
	if a.CTime.Nsec == 0 {
		return true
	}
	edition, _ := t.editionOf(a.ID, a.CTime.Sec)
	return edition != 0
}

// Settle waits until the kernel's clock for file times has passed a's change
// time, so that any later change gives the file another stamp.
func (t *Tree) Settle(a *record.Attr) {
	t.mu.RLock()
	fine := t.taken[a.ID.Ino>>lowBits].fineTimes
	t.mu.RUnlock()
	if fine && !t.HasWholeSeconds(a) { // ext4 keeps no fractions in small inodes
		return
	}
	changed := a.CTime.Time()
	if t.HasWholeSeconds(a) {
		if _, willBeChecked := t.editionOf(a.ID, a.CTime.Sec); willBeChecked {
			return
		}
		changed = time.Unix(a.CTime.Sec+1, 0)
	}
	for {
		var ts unix.Timespec
		if unix.ClockGettime(unix.CLOCK_REALTIME_COARSE, &ts) != nil {
			return
		}
		ahead := changed.Sub(time.Unix(ts.Unix()))
		if ahead < 0 || ahead > 2*time.Second { // far ahead, it was set by another clock
			return
		}
		time.Sleep(max(ahead, time.Millisecond))
	}
}

package session

import (
	"sync/atomic"
	"time"

	"golang.org/x/sys/unix"
)

// A reading is of the boot clock, and of Go's own clocks just before.
type reading struct {
	boot time.Duration
	at   time.Time
}

var lastReading atomic.Pointer[reading]

// now reads a clock that does not stop while the machine sleeps.
//
// That takes a system call, and a lease is looked at many times for each file. So it
// is read again only when the wall clock has moved against the monotonic one, as it does in a sleep.
func now() time.Duration {
	at := time.Now()
	if last := lastReading.Load(); last != nil {
		awake := at.Sub(last.at)
		wall := time.Duration(at.UnixNano() - last.at.UnixNano())
		if (wall-awake).Abs() < time.Millisecond && awake < time.Second {
			return last.boot + awake
		}
	}
	var ts unix.Timespec
	_ = unix.ClockGettime(unix.CLOCK_BOOTTIME, &ts) // it cannot fail since Linux 2.6.39
	boot := time.Duration(ts.Nano())
	if time.Since(at) < time.Millisecond { // or else the two are too far apart to go on from
		lastReading.Store(&reading{boot, at})
	}
	return boot
}

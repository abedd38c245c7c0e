package session

import (
	"time"

	"golang.org/x/sys/unix"
)

// now reads a clock that cannot be set, and that counts the time asleep.
func now() time.Duration {
	var ts unix.Timespec
	if err := unix.ClockGettime(unix.CLOCK_BOOTTIME, &ts); err != nil {
		panic(err) // every kernel that Go runs on has this clock
	}
	return time.Duration(ts.Nano())
}

//go:build !linux

package session

import "time"

var start = time.Now()

// now need not count the time asleep here: only the cache takes leases, and it runs on Linux.
func now() time.Duration { return time.Since(start) }

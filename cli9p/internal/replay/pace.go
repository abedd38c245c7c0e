//go:build linux

package replay

import (
	"sync/atomic"
	"time"
)

// A batch's record crosses the link in one piece, and renewals of the lease
// wait behind it. So its size follows how long the last ones took.
const (
	leastNameBytes = 1 << 10
	firstNameBytes = 32 << 10
	mostNameBytes  = 256 << 10

	slowCommit = 1500 * time.Millisecond
)

// A pace is how many bytes of names a flight may have. It is safe for concurrent use.
type pace struct{ nameBytes atomic.Int64 }

func (p *pace) limit() int {
	if n := p.nameBytes.Load(); n != 0 {
		return int(n)
	}
	return firstNameBytes
}

// note takes in how long the commit of a flight with that many took, or took to fail.
func (p *pace) note(nameBytes int, took time.Duration) {
	switch limit := p.limit(); {
	case took > slowCommit && nameBytes > leastNameBytes:
		p.nameBytes.Store(int64(max(leastNameBytes, min(limit, nameBytes)/2)))
	case took < slowCommit/3 && nameBytes >= limit:
		p.nameBytes.Store(int64(min(mostNameBytes, 2*limit)))
	}
}

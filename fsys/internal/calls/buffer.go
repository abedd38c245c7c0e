//go:build linux

package calls

import (
	"sync"
	"weak"
)

const (
	maxSmallBuffer = 64 << 10  // the most that is allocated afresh
	bufferStep     = 128 << 10 // larger ones come in multiples of this
	bufferMargin   = 512       // and this much more, for the fields around a reply's bytes
)

// spare has the large buffers that nobody is using. It holds them weakly, so they
// serve until the next collection and do not count as live in it. A sync.Pool's
// do, and so the heap would grow to half as much again as all sizes' peaks together.
var spare struct {
	mu     sync.Mutex
	bySize map[int][]weak.Pointer[[]byte] // guarded by mu
}

// capacityFor returns the size of the buffer that holds n bytes.
func capacityFor(n int) int {
	if n <= maxSmallBuffer {
		return n
	}
	step := bufferStep
	for step < (n-bufferMargin)/8 {
		step *= 2
	}
	return (n-bufferMargin+step-1)/step*step + bufferMargin
}

// newPage returns n bytes, which may hold anything.
func newPage(n int) []byte {
	size := capacityFor(n)
	if n > maxSmallBuffer {
		if b := takeSpare(size); b != nil {
			return b[:n]
		}
	}
	return make([]byte, n, size)
}

func takeSpare(size int) []byte {
	spare.mu.Lock()
	defer spare.mu.Unlock()
	for list := spare.bySize[size]; len(list) > 0; {
		b := list[len(list)-1].Value()
		list = list[:len(list)-1]
		spare.bySize[size] = list
		if b != nil {
			return *b
		}
	}
	return nil
}

// Recycle takes back a buffer or a reply that nothing will look at again.
func Recycle(b []byte) {
	size := cap(b)
	if size <= maxSmallBuffer || size != capacityFor(size) {
		return
	}
	spare.mu.Lock()
	defer spare.mu.Unlock()
	if spare.bySize == nil {
		spare.bySize = map[int][]weak.Pointer[[]byte]{}
	}
	spare.bySize[size] = append(spare.bySize[size], weak.Make(&b))
}

// withBuffer lends f n bytes. Large buffers come from a budget, so f must not ask for another.
func (c *call) withBuffer(n int64, f func([]byte) error) error {
	if n <= maxSmallBuffer {
		return f(make([]byte, n))
	}
	size := int64(capacityFor(int(n)))
	if err := c.server.buffers.Acquire(c.ctx, size); err != nil {
		return err
	}
	defer c.server.buffers.Release(size)
	buf := newPage(int(n))
	defer Recycle(buf)
	return f(buf)
}

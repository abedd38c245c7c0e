//go:build linux

package calls

import (
	"sync"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// pageSize fits the reply to a Read of the size that a long transfer is made of.
const pageSize = 128<<10 + 512

var pages = sync.Pool{New: func() any { return new([pageSize]byte) }}

// newPage returns n bytes, which may hold anything.
func newPage(n int64) []byte {
	if n <= pageSize/2 || n > pageSize {
		return make([]byte, n)
	}
	return pages.Get().(*[pageSize]byte)[:n]
}

// Recycle takes back a reply that nothing will look at again.
func Recycle(reply []byte) {
	if cap(reply) == pageSize {
		pages.Put((*[pageSize]byte)(reply[:pageSize]))
	}
}

// bufferSize is enough for any range with the margins that chunking it needs.
const bufferSize = record.MaxSpan + 1<<20

var pools = [...]sync.Pool{
	{New: func() any { return new(make([]byte, bufferSize/8)) }},
	{New: func() any { return new(make([]byte, bufferSize/2)) }},
	{New: func() any { return new(make([]byte, bufferSize)) }},
}

// withBuffer lends f n bytes. Large buffers come from a budget, so f must not ask for another.
func (c *call) withBuffer(n int64, f func([]byte) error) error {
	if n <= 64<<10 {
		return f(make([]byte, n))
	}
	class := 0
	if n > bufferSize/2 {
		class = 2
	} else if n > bufferSize/8 {
		class = 1
	}
	if class > 0 {
		if err := c.server.buffers.Acquire(c.ctx, n); err != nil {
			return err
		}
		defer c.server.buffers.Release(n)
	}
	buf := pools[class].Get().(*[]byte)
	defer pools[class].Put(buf)
	return f((*buf)[:n])
}

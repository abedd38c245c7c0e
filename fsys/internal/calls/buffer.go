//go:build linux

package calls

import (
	"slices"
	"sync"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// Pages fit the replies to Reads of the two sizes that long transfers are made of.
var (
	pageSizes = [...]int{minPage + 512, record.MaxData + 512}
	pages     [len(pageSizes)]sync.Pool
)

const minPage = 128 << 10

// newPage returns n bytes, which may hold anything.
func newPage(n int) []byte {
	for i, size := range pageSizes {
		if n > size/2 && n <= size {
			if page, ok := pages[i].Get().(*[]byte); ok {
				return (*page)[:n]
			}
			return make([]byte, n, size)
		}
	}
	return make([]byte, n)
}

// Recycle takes back a reply that nothing will look at again.
func Recycle(reply []byte) {
	if i := slices.Index(pageSizes[:], cap(reply)); i >= 0 {
		pages[i].Put(&reply)
	}
}

// bufferSize is enough for any range with the margins that chunking it needs.
const bufferSize = record.MaxSpan + 1<<20

// maxSmallBuffer is the most that is allocated afresh.
const maxSmallBuffer = 64 << 10

var pools = [...]sync.Pool{
	{New: func() any { return new(make([]byte, bufferSize/8)) }},
	{New: func() any { return new(make([]byte, bufferSize/2)) }},
	{New: func() any { return new(make([]byte, bufferSize)) }},
}

// withBuffer lends f n bytes. Large buffers come from a budget, so f must not ask for another.
func (c *call) withBuffer(n int64, f func([]byte) error) error {
	if n <= maxSmallBuffer {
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

package lbfsproto

import (
	"math/bits"
	"sync"
)

// A Buffer is pooled memory for one message.
type Buffer struct {
	Bytes []byte
	pool  *sync.Pool
}

// Pool i has buffers of 256<<i bytes and a sixteenth, so that a power of two
// of data fits with its header.
var pools [13]sync.Pool

// NewBuffer returns a Buffer of n bytes, which are not zeroed.
func NewBuffer(n int) *Buffer {
	i := bits.Len(uint(max(n-1, 0) / 272))
	if i >= len(pools) {
		return &Buffer{Bytes: make([]byte, n)}
	}
	b, ok := pools[i].Get().(*Buffer)
	if !ok {
		b = &Buffer{Bytes: make([]byte, 272<<i), pool: &pools[i]}
	}
	b.Bytes = b.Bytes[:n]
	return b
}

// Free gives b, which may be nil, to its next user.
func (b *Buffer) Free() {
	if b != nil && b.pool != nil {
		b.pool.Put(b)
	}
}

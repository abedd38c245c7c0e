package pack

import "sync"

// BufferSize fits a pack as an owner makes them, and the message around it.
const BufferSize = 6 << 20

// A Buffer is reused for one pack after another. Fresh memory for each would
// have to be cleared and faulted in, which costs more than hashing the pack.
type Buffer [BufferSize]byte

var buffers = sync.Pool{New: func() any { return new(Buffer) }}

// GetBuffer returns a Buffer with any contents.
func GetBuffer() *Buffer { return buffers.Get().(*Buffer) }

// Release gives a Buffer back. Nothing may use its bytes afterwards.
func (b *Buffer) Release() { buffers.Put(b) }

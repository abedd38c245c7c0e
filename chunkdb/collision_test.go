package chunkdb

import (
	"encoding/binary"
	"math/bits"
)

// collision returns two inputs with one xxhash64. Bytes 0 to 7 and 32 to 39
// feed the same accumulator, so the latter can undo a change to the former.
func collision() (a, b []byte) {
	var prime1, prime2 uint64 = 0x9e3779b185ebca87, 0xc2b2ae3d27d4eb4f
	accumulator := func(word uint64) uint64 {
		return bits.RotateLeft64(prime1+prime2+word*prime2, 31) * prime1
	}
	inverse := prime2 // modulo 2^64, by Newton's method
	for range 5 {
		inverse *= 2 - prime2*inverse
	}
	a, b = make([]byte, 64), make([]byte, 64)
	b[0] = 1
	binary.LittleEndian.PutUint64(b[32:], (accumulator(0)-accumulator(1))*inverse)
	return a, b
}

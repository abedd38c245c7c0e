// Package chunkdb cuts data into content-defined chunks and remembers where
// chunks have been seen. docs/chunks.md gives the formats.
package chunkdb

import (
	"github.com/cespare/xxhash/v2"

	"github.com/lbfs9p/lbfs/chunkdb/internal/rabin"
)

// The bounds of a chunk's length. Only the last chunk of a file can be shorter.
const (
	MinSize = 2 << 10
	MaxSize = 64 << 10
)

// A Key names a chunk cheaply. Different chunks can share one.
type Key struct {
	Hash uint64 // xxhash64
	Len  int32
}

// KeyOf returns the key of the chunk b.
func KeyOf(b []byte) Key {
	return Key{Hash: xxhash.Sum64(b), Len: int32(len(b))}
}

// A Chunk is a key and its place in a file.
type Chunk struct {
	Off int64
	Key
}

// Split cuts all of data as if it were a whole file, and adds off to each
// chunk's offset. Empty data has no chunks.
func Split(data []byte, off int64) []Chunk {
	if len(data) == 0 {
		return nil
	}
	const belowMean = 8 << 10
	return appendChunks(make([]Chunk, 0, len(data)/belowMean+1), data, off)
}

func appendChunks(chunks []Chunk, data []byte, off int64) []Chunk {
	for len(data) > 0 {
		n := firstLen(data)
		chunks = append(chunks, Chunk{off, KeyOf(data[:n])})
		data, off = data[n:], off+int64(n)
	}
	return chunks
}

// firstLen returns the length of the first chunk of data.
func firstLen(data []byte) int {
	if len(data) <= MinSize {
		return len(data)
	}
	const skip = MinSize - rabin.Window
	return skip + rabin.Cut(data[skip:min(len(data), MaxSize)])
}

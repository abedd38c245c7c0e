package delta

import (
	"encoding/binary"

	"github.com/cespare/xxhash/v2"

	"github.com/lbfs9p/lbfs/chunkdb"
)

const (
	groupMask = 1<<4 - 1
	maxGroup  = 48
	keySize   = 8 + 4
)

// A Group is a run of chunks that one hash stands for.
type Group struct {
	Off, Len     int64  // the bytes that it covers
	First, Count int    // its members, among the chunks given to Groups
	Hash         uint64 // xxhash64 of their keys
}

// Groups divides a file's chunks by their content, so that an edit changes
// only the groups near it. A group ends after a chunk whose hash has its low
// four bits set, or at 48 chunks, or with the last chunk.
func Groups(chunks []chunkdb.Chunk) []Group {
	var groups []Group
	var g Group
	keys := make([]byte, 0, maxGroup*keySize)
	for i, c := range chunks {
		if g.Count == 0 {
			g.Off, g.First = c.Off, i
		}
		g.Count++
		g.Len += int64(c.Len)
		keys = binary.LittleEndian.AppendUint64(keys, c.Hash)
		keys = binary.LittleEndian.AppendUint32(keys, uint32(c.Len))
		if c.Hash&groupMask == groupMask || g.Count == maxGroup || i == len(chunks)-1 {
			g.Hash = xxhash.Sum64(keys)
			groups = append(groups, g)
			g, keys = Group{}, keys[:0]
		}
	}
	return groups
}

// Package delta finds what a new version of some bytes shares with an old one,
// at a finer grain than chunks. docs/chunks.md defines what two ends must
// compute alike.
package delta

import (
	"bytes"
	"encoding/binary"
	"math/bits"
)

// A Match says that new[Off:Off+Len] equals old[Src:Src+Len]. Lists of matches
// are sorted by Off and do not overlap, and a match that continues the one
// before it in both new and old is merged with it.
type Match struct {
	Off, Src int64
	Len      int64
}

func appendMatch(list []Match, m Match) []Match {
	if n := len(list); n > 0 {
		if last := &list[n-1]; last.Off+last.Len == m.Off && last.Src+last.Len == m.Src {
			last.Len += m.Len
			return list
		}
	}
	return append(list, m)
}

func load(b []byte, i int) uint64 { return binary.LittleEndian.Uint64(b[i:]) }

// commonPrefix returns the number of bytes that a and b start with alike.
func commonPrefix(a, b []byte) int {
	const stretch = 256
	n, i := min(len(a), len(b)), 0
	for i+8 <= n {
		if x := load(a, i) ^ load(b, i); x != 0 {
			return i + bits.TrailingZeros64(x)/8
		}
		if i += 8; i == stretch {
			for i+stretch <= n && bytes.Equal(a[i:i+stretch], b[i:i+stretch]) {
				i += stretch
			}
		}
	}
	for i < n && a[i] == b[i] {
		i++
	}
	return i
}

// commonSuffix returns the number of bytes that a and b end with alike.
func commonSuffix(a, b []byte) int {
	n, i := min(len(a), len(b)), 0
	for ; i+8 <= n; i += 8 {
		if x := load(a, len(a)-i-8) ^ load(b, len(b)-i-8); x != 0 {
			return i + bits.LeadingZeros64(x)/8
		}
	}
	for i < n && a[len(a)-1-i] == b[len(b)-1-i] {
		i++
	}
	return i
}

package prefetch

import (
	"sync"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	maxScattered  = 16 << 10 // bytes in a read
	maxRemembered = 1 << 14  // blocks
	denseShare    = 4        // once one block in this many has been touched, the others are likely to be
)

// A Scatter tells the reads that should fetch no more than they ask for: short
// ones, here and there in a large file. A block of the cache is eight times a
// page, and pays only if it is read again. The zero value is ready for use, and
// it is safe for concurrent use.
type Scatter struct {
	mu      sync.Mutex // guards the rest
	touched map[blockOf]struct{}
	counts  map[record.Stamp]int64 // of the blocks of each version in touched
}

type blockOf struct {
	version record.Stamp
	number  int64
}

// IsStray notes a read that has jumped to a part of a version that the cache
// lacks, and reports whether it is likely to be the only one in its block.
func (s *Scatter) IsStray(version record.Stamp, size int64, want record.Range) bool {
	if size <= SmallFile || want.Len > maxScattered {
		return false
	}
	s.mu.Lock()
	defer s.mu.Unlock()
	at := blockOf{version, want.Off / block}
	if _, again := s.touched[at]; again || s.counts[version]*denseShare > size/block {
		return false
	}
	if s.touched == nil || len(s.touched) == maxRemembered {
		s.touched = map[blockOf]struct{}{}
		s.counts = map[record.Stamp]int64{}
	}
	s.touched[at] = struct{}{}
	s.counts[version]++
	return true
}

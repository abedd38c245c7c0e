//go:build linux

package tree

import (
	"github.com/lbfs9p/lbfs/cli9p/internal/store"
	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	maxAhead = 24 << 20
	minFalls = 3 // reads in a row that end where the last began, before the reader counts as going backward
)

// reader is a handle's guess at what will be read next.
type reader struct {
	forward  stretch
	backward stretch // its offsets count from the file's end
	last     int64   // where the last read began
	falls    int
}

// advance notes a read in a file of that size, and returns what else to fetch.
// The window grows from least to limit.
func (r *reader) advance(want record.Range, size, least, limit int64) (ahead record.Range) {
	if r.falls++; want.Off >= r.last || want.End() < r.last-store.BlockSize {
		r.falls = 0
	}
	if r.last = want.Off; r.falls < minFalls {
		r.backward = stretch{}
		return r.forward.advance(want, least, limit)
	}
	mirror := func(x record.Range) record.Range { return record.Range{Off: size - x.End(), Len: x.Len} }
	return mirror(r.backward.advance(mirror(want), least, limit))
}

// A stretch is reads that follow each other.
type stretch struct {
	from int64 // where the first read began
	next int64 // where the last ended
	run  int64 // bytes read in a row up to there
	upTo int64 // how far ahead has been asked for
}

func (s *stretch) advance(want record.Range, least, limit int64) (ahead record.Range) {
	const jitter = 512 << 10 // the kernel's own read-ahead comes a little out of order
	if want.Off < s.next-jitter || want.Off > s.next+jitter {
		*s = stretch{from: want.Off}
	}
	s.next, s.run = max(s.next, want.End()), s.run+want.Len
	if s.run <= 2*store.BlockSize || 4*s.run < s.next-s.from { // one that skips most wants no more than it asks for
		return ahead
	}
	// It is topped up in large steps, each of which costs a chunk list.
	window := min(max(16*s.run, least), limit)
	if from := max(s.upTo, want.End()); s.next+window-from >= min(window/4, transfer.SegmentSize) {
		ahead = record.Range{Off: from, Len: s.next + window - from}
		s.upTo = ahead.End()
	}
	return ahead
}

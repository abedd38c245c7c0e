package prefetch

import "github.com/lbfs9p/lbfs/lbfsproto/record"

const (
	block    = 32 << 10  // reads this close count as touching
	jitter   = 512 << 10 // the kernel's own read-ahead comes a little out of order
	maxTopUp = 4 << 20
	minFalls = 3 // reads in a row that end where the last began, before the reader counts as going backward
)

// A Reader guesses at what will be read next through one open file. The zero value is ready for use.
type Reader struct {
	forward  stretch
	backward stretch // its offsets count from the file's end
	last     int64   // where the last read began
	end      int64   // and where it ended
	jumped   bool
	falls    int
}

// Run returns how many bytes have been read forward in a row.
func (r *Reader) Run() int64 { return r.forward.run }

// HasJumped reports whether the last read was the first, or far from the one before.
func (r *Reader) HasJumped() bool { return r.jumped }

// Advance notes a read in a file of that size, and returns what else to fetch.
// The window grows from least to limit.
func (r *Reader) Advance(want record.Range, size, least, limit int64) (ahead record.Range) {
	r.falls++
	if want.Off >= r.last || want.End() < r.last-block {
		r.falls = 0
	}
	r.jumped = r.end == 0 || want.Off > r.end+block || want.End() < r.last-block
	r.last = want.Off
	r.end = want.End()
	if r.falls < minFalls {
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
	if want.Off < s.next-jitter || want.Off > s.next+jitter {
		*s = stretch{from: want.Off}
	}
	s.next = max(s.next, want.End())
	s.run += want.Len
	if s.run <= 2*block || 4*s.run < s.next-s.from { // one that skips most wants no more than it asks for
		return ahead
	}
	// It is topped up in large steps, each of which costs a chunk list.
	window := min(max(16*s.run, least), limit)
	if from := max(s.upTo, want.End()); s.next+window-from >= min(window/4, maxTopUp) {
		ahead = record.Range{Off: from, Len: s.next + window - from}
		s.upTo = ahead.End()
	}
	return ahead
}

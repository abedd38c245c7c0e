package lbfsproto

// A noiseFilter spares the compressor data that will not shrink. After a frame
// that did not, it skips those whose bytes are evenly spread. Such bytes can
// still repeat, so every so often a frame is tried regardless.
type noiseFilter struct {
	credit int // frames that may be skipped before the next try
	misses int // tries in a row that did not shrink
}

const (
	noiseRatio  = 1.02 // a frame that shrinks less is noise
	noiseCredit = 32   // for each miss in a row
	maxMisses   = 8
)

func (f *noiseFilter) tried(ratio float64) {
	if f.misses = min(f.misses+1, maxMisses); ratio >= noiseRatio {
		f.misses = 0
	}
	f.credit = f.misses * noiseCredit
}

func (f *noiseFilter) skip(b []byte) bool {
	if f.credit == 0 || !evenlySpread(b) {
		return false
	}
	f.credit--
	return true
}

// evenlySpread reports whether two bytes from a sample of b are hardly more
// likely to be equal than two random ones.
func evenlySpread(b []byte) bool {
	var seen [256]int
	n, equalPairs := 0, 0
	for i, stride := 0, len(b)/1024|1; i < len(b); i += stride {
		equalPairs += seen[b[i]]
		seen[b[i]]++
		n++
	}
	pairs := n * (n - 1) / 2
	return equalPairs*256 < pairs+pairs/8
}

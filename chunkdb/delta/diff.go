package delta

const (
	minMatch   = 24 // shorter ones cost more than their bytes do compressed
	minResumed = 8  // at the last match's displacement, which is cheap to name
	// resumeWithin is how far past a difference the last displacement is tried.
	resumeWithin = 16
	// longResumed is the length from which that displacement has no rival.
	longResumed = 64
	// longMatch is the length at which the search for a better match ends.
	longMatch = 512

	fineStride   = 8
	coarseStride = 32
	maxChain     = 4 // seeds tried per bucket
	maxSkip      = 512
)

// Diff returns stretches of new that occur anywhere in old: those of about 24
// bytes and more, or 8 and more at the displacement of the match before. After
// a long stretch without a match it may pass over short ones.
//
// It takes linear time, and up to twice len(old) in memory.
func Diff(old, new []byte) []Match {
	if len(old) < minResumed {
		return nil
	}
	d := differ{old: old, new: new}
	var list []Match
	for at := 0; at+minResumed <= len(new); {
		d.search(at)
		if d.score == 0 {
			at += fineStride + min((at-d.done)>>8, maxSkip)
			continue
		}
		m := d.best
		list = appendMatch(list, m)
		d.done, d.displacement = int(m.Off+m.Len), int(m.Src-m.Off)
		at = d.done
	}
	return list
}

type differ struct {
	old, new     []byte
	fine, coarse *seeds // built when first needed

	done         int // the end of the last match in new
	displacement int // its Src - Off

	best  Match // of the current search
	score int   // its worth, or 0 if there is none
}

// search finds the best match that covers a place at or just after at.
func (d *differ) search(at int) {
	d.score = 0
	d.resume(at)
	if d.score >= longResumed {
		return
	}
	if d.fine == nil {
		d.fine = newSeeds(d.old, fineStride)
	}
	// In repetitive data a short seed occurs too often to try every place.
	// A long one tells them apart.
	if crowded := d.lookUp(d.fine, at); crowded && d.score < longMatch {
		if d.coarse == nil {
			d.coarse = newSeeds(d.old, coarseStride)
		}
		d.lookUp(d.coarse, at)
	}
}

// resume tries the last match's displacement.
func (d *differ) resume(at int) {
	last := min(at+resumeWithin, len(d.new)-minResumed, len(d.old)-minResumed-d.displacement)
	for ; at <= last; at++ {
		if load(d.new, at) == load(d.old, at+d.displacement) {
			d.consider(at, at+d.displacement)
			return
		}
	}
}

// lookUp tries the seeds that match near at, and reports whether it left out
// some that are likely to match.
func (d *differ) lookUp(t *seeds, at int) (crowded bool) {
	for end := min(at+t.stride, len(d.new)-2*t.stride+1); at < end; at++ {
		seed, hit := t.heads[t.bucket(d.new, at)], false
		for tries := 0; seed != 0 && tries < maxChain; tries++ {
			if src := int(seed-1) * t.stride; load(d.old, src) == load(d.new, at) {
				hit = true
				if d.consider(at, src); d.score >= longMatch {
					return false
				}
			}
			seed = t.next[seed-1]
		}
		crowded = crowded || hit && seed != 0
	}
	return crowded
}

// consider extends a match both ways, and keeps it if it is the best so far.
func (d *differ) consider(at, src int) {
	if d.score > 0 && int64(src-at) == d.best.Src-d.best.Off && int64(at) < d.best.Off+d.best.Len {
		return
	}
	back := commonSuffix(d.new[d.done:at], d.old[:src])
	n := back + commonPrefix(d.new[at:], d.old[src:])
	score := n
	if src-at == d.displacement {
		score += minMatch - minResumed
	}
	if score >= minMatch && score > d.score {
		d.best, d.score = Match{Off: int64(at - back), Src: int64(src - back), Len: int64(n)}, score
	}
}

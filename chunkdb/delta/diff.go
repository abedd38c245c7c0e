package delta

import "bytes"

const (
	minMatch   = 24 // shorter ones cost more than their bytes do compressed
	minResumed = 8  // at the last match's displacement, which is cheap to name
	// resumeWithin is how far past a difference the last displacement is tried.
	resumeWithin = 16
	// longResumed is the score from which a match in place has no rival.
	longResumed = 64
	// longMatch is the length at which the search for a better match ends.
	longMatch = 512

	// nearby is the longest insertion or deletion that is looked for in place.
	nearby = 32
	// maxSkip bounds the step through data that has long matched nothing.
	maxSkip = 512
)

// strides are those of the seed tables. In repetitive data a short seed occurs
// too often to try every place, and a longer one tells them apart.
var strides = [...]int{fineStride, 32, 128}

// Diff returns stretches of new that occur anywhere in old: those of about 24
// bytes and more, or 8 and more at the displacement of the match before. After
// a long stretch without a match it may pass over short ones.
//
// It takes linear time, and up to 1.4 times len(old) in memory.
func Diff(old, new []byte) []Match {
	if len(old) < minResumed {
		return nil
	}
	d := differ{old: old, new: new}
	var list []Match
	barren := 0 // grows with unmatched bytes, and shrinks faster with matched ones
	for at := 0; at+minResumed <= len(new); {
		d.search(at)
		if d.score == 0 {
			step := fineStride + min(barren>>8, (at-d.done)>>2)
			at, barren = at+step, min(barren+step, maxSkip<<8)
			continue
		}
		m := d.best
		list = d.absorb(list, m)
		d.done, d.displacement = int(m.Off+m.Len), int(m.Src-m.Off)
		at, barren = d.done, max(barren-4*int(m.Len), 0)
	}
	return list
}

type differ struct {
	old, new []byte
	tables   [len(strides)]*seeds // built when first needed
	restTo   [len(strides)]int    // the place before which a table is not used
	trustTo  int                  // the place before which no match is doubted

	done         int // the end of the last match in new
	displacement int // its Src - Off

	best  Match // of the current search
	score int   // its worth, or 0 if there is none
}

// absorb appends m to list, in place of earlier matches that it can cover too.
func (d *differ) absorb(list []Match, m Match) []Match {
	const reach = 8 // times its length, which keeps the work linear
	start := m.Off - int64(commonSuffix(d.new[max(m.Off-reach*m.Len, 0):m.Off], d.old[:m.Src]))
	for len(list) > 0 && list[len(list)-1].Off >= start {
		list = list[:len(list)-1]
	}
	if n := len(list); n > 0 {
		start = max(start, list[n-1].Off+list[n-1].Len)
	}
	back := m.Off - start
	return appendMatch(list, Match{Off: start, Src: m.Src - back, Len: m.Len + back})
}

// search finds the best match that covers a place at or just after at.
func (d *differ) search(at int) {
	d.score = 0
	d.resume(at)
	if d.score < longMatch && at == d.done {
		d.realign(at + resumeWithin)
	}
	if d.score >= longResumed && !d.doubts(at) {
		return
	}
	for i, stride := range strides {
		if at < d.restTo[i] {
			continue
		}
		if d.tables[i] == nil {
			d.tables[i] = newSeeds(d.old, stride)
		}
		before := d.score
		crowded := d.lookUp(d.tables[i], at)
		if i > 0 && d.score < before+2*stride {
			d.restTo[i] = at + 16*stride // long seeds are dear, and did not pay
		}
		if !crowded {
			return
		}
	}
}

// doubts reports whether to look further although a good match is in place.
// It does so now and then, since in repetitive data chance gives such matches.
func (d *differ) doubts(at int) bool {
	if d.score >= longMatch || d.best.Off > int64(d.done) || at < d.trustTo {
		return false
	}
	d.trustTo = at + 2*longMatch
	return true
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

// realign tries displacements near the last one.
func (d *differ) realign(at int) {
	const length = 16
	src, end := max(at+d.displacement-nearby, 0), min(at+d.displacement+nearby+length, len(d.old))
	for at+length <= len(d.new) && src < end && d.score < longMatch {
		i := bytes.Index(d.old[src:end], d.new[at:at+length])
		if i < 0 {
			return
		}
		d.consider(at, src+i)
		src += i + 1
	}
}

// lookUp tries the seeds that match near at, and reports whether the table
// had to leave out some that might match better.
func (d *differ) lookUp(t *seeds, at int) (crowded bool) {
	for end := min(at+t.stride, len(d.new)-2*t.stride+1); at < end; at++ {
		slots, tag := t.bucket(d.new, at)
		if t.filledBy(slots, tag) {
			if crowded {
				continue // one common seed is as good as another
			}
			crowded = true
		}
		for _, slot := range slots {
			if src, ok := t.place(slot, tag); ok {
				d.consider(at, src)
				if d.score >= longMatch {
					return false
				}
			}
		}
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

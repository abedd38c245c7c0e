package transfer

// Planning finds what of a range the server has, from coarse to fine: whole
// chunks in any file that the client holds, then the bytes around each edit in
// the file that its neighbours came from, then anything in the likely old versions.

import (
	"bytes"
	"crypto/sha1"
	"slices"

	"github.com/lbfs9p/lbfs/chunkdb"
	"github.com/lbfs9p/lbfs/chunkdb/delta"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	sourceCost = 48        // about what it takes to name one more source
	maxSources = 256       // in one write
	maxMargin  = 768 << 10 // see part
)

// inPlace stands for the temporary file, in pieces that are there already.
var inPlace = &Version{}

// A part is one range of a segment.
type part struct {
	record.Range
	of   *Content
	data []byte

	// Where a segment ends within an extent, the bytes go on for a margin, so
	// that the chunks and groups at that end are those of the whole file.
	wide     record.Range
	wideData []byte

	chunks []chunkdb.Chunk // those that overlap Range
	cover  cover
}

// widen gives the first and the last part margins that stay within their extents.
func (s *segment) widen() {
	if s.effort == noReuse {
		return
	}
	first, last := s.parts[0], s.parts[len(s.parts)-1]
	before := record.Overlap(record.Range{Off: first.Off - first.of.margin(), Len: first.of.margin()}, first.of.Extents)
	if n := len(before); n > 0 && before[n-1].End() == first.Off {
		first.wide.Off = before[n-1].Off
		first.wide.Len += before[n-1].Len
	}
	after := record.Overlap(record.Range{Off: last.End(), Len: last.of.margin()}, last.of.Extents)
	if len(after) > 0 && after[0].Off == last.End() {
		last.wide.Len += after[0].Len
	}
}

func (c *Content) margin() int64 {
	if len(c.outline) > 0 { // few groups are longer
		return maxMargin
	}
	return 2 * chunkdb.MaxSize
}

func rangeOf(k chunkdb.Chunk) record.Range { return record.Range{Off: k.Off, Len: int64(k.Len)} }

func (s *segment) plan(p *part) {
	all := chunkdb.Split(p.wideData, p.wide.Off)
	p.chunks = slices.DeleteFunc(slices.Clone(all), func(k chunkdb.Chunk) bool { return rangeOf(k).Clip(p.Range).Len == 0 })
	if s.effort != allReuse {
		p.matchChunks(nil, nil)
		return
	}
	var base *Version
	if len(p.of.Like) > 0 && p.of.Like[0].Source.Stamp != 0 {
		base = p.of.Like[0]
	}
	p.matchChunks(base, s.Have)
	p.matchGroups(all, p.of.outline, base)
	p.overrule(p.of.placed)
	p.matchEdits(p.of.Size)
	for _, v := range p.of.Like {
		if left := record.Total(p.cover.gaps(p.Range)); left > 2*sourceCost && v.Data != nil && v.Source.Stamp != 0 {
			for _, near := range p.whereIn(v, left, p.of.Size) {
				p.adopt(p.diff(p.Range, v, near))
			}
		}
	}
}

// whereIn returns where in v to look for the bytes that are left of a file of
// that size: around the same offset, or anywhere if the file may be an extract
// of v, and there is enough to gain for the time that takes.
func (p *part) whereIn(v *Version, left, size int64) []record.Range {
	if v.Size > 2*size && v.Size <= min(maxScan*left, 4*record.MaxSpan) {
		return record.Cut([]record.Range{{Len: v.Size}}, record.MaxSpan)
	}
	slack := min(2*p.Len, (record.MaxSpan-SegmentSize)/2)
	return []record.Range{{Off: p.Off - slack, Len: p.Len + 2*slack}}
}

// matchChunks covers the chunks that are zeros, or that have is holding. It
// first tries where the last one left off, which needs no lookup and makes one long copy.
func (p *part) matchChunks(from *Version, have Holdings) {
	var shift int64
	buf, giveBack := Borrow(min(p.wide.Len, chunkdb.MaxSize))
	defer giveBack()
	for _, k := range p.chunks {
		r := rangeOf(k).Clip(p.Range)
		data := r.In(p.data, p.Off)
		if isZero(data) {
			p.cover = p.cover.add(piece{Range: r})
			continue
		}
		if from == nil || !bytes.Equal(from.read(buf, record.Range{Off: r.Off + shift, Len: r.Len}), data) {
			if have == nil || r.Len < 2*sourceCost {
				continue
			}
			v, src, ok := have.Find(k.Key, buf, true)
			if !ok || !bytes.Equal(r.In(buf, k.Off), data) {
				continue
			}
			from, shift = v, src-k.Off
		}
		p.cover = p.cover.add(piece{r, from, r.Off + shift})
	}
}

// matchGroups covers the groups that are in the outline of old.
func (p *part) matchGroups(chunks []chunkdb.Chunk, outline map[uint64]record.Range, old *Version) {
	if len(outline) == 0 {
		return
	}
	var found cover
	for _, g := range delta.Groups(chunks) {
		r := p.Clip(record.Range{Off: g.Off, Len: g.Len})
		if at, ok := outline[g.Hash]; ok && at.Len == g.Len && r.Len > 0 {
			found = found.add(piece{r, old, at.Off + r.Off - g.Off})
		}
	}
	p.cover, _ = p.cover.with(found)
}

// matchEdits compares each gap with what stood between its neighbours.
func (p *part) matchEdits(size int64) {
	var found [4]cover // by which neighbour, and which of its guesses
	for _, gap := range p.cover.gaps(p.Range) {
		next := p.cover.after(gap.Off)
		var tried *Version
		for side, i := range []int{next - 1, next} {
			if i < 0 || i == len(p.cover) {
				continue
			}
			if v := p.cover[i].from; v != nil && v != tried && v.Data != nil {
				for guess, near := range p.cover.near(gap, v, size) {
					found[2*side+guess] = append(found[2*side+guess], p.diff(gap, v, near)...)
				}
				tried = v
			}
		}
	}
	for _, more := range found {
		p.cover, _ = p.cover.with(more)
	}
}

// diff returns the pieces of r that are in the range near of v.
func (p *part) diff(r record.Range, v *Version, near record.Range) (found cover) {
	near = near.Clip(record.Range{Len: v.Size})
	near.Len = min(near.Len, record.MaxSpan)
	buf, giveBack := Borrow(near.Len)
	defer giveBack()
	old, have := v.readMost(buf, near)
	if len(have) == 0 {
		return nil
	}
	holes := record.Without(near, have)
	for _, m := range delta.Diff(old, r.In(p.data, p.Off)) {
		src := record.Range{Off: near.Off + m.Src, Len: m.Len}
		if !slices.ContainsFunc(holes, func(h record.Range) bool { return h.Clip(src).Len > 0 }) {
			found = append(found, piece{record.Range{Off: r.Off + m.Off, Len: m.Len}, v, src.Off})
		}
	}
	return found
}

// adopt adds pieces from one source, if they are worth naming it for.
func (p *part) adopt(more cover) {
	if all, gain := p.cover.with(more); gain > sourceCost+8*int64(len(all)-len(p.cover)) {
		p.cover = all
	}
}

// unplanned names the chunks that are mostly not covered.
func (p *part) unplanned() (chunks []record.Chunk) {
	for _, k := range p.chunks {
		if r := rangeOf(k).Clip(p.Range); r.Len > 2*sourceCost && 2*record.Total(p.cover.gaps(r)) > r.Len {
			chunks = append(chunks, record.Chunk{Range: rangeOf(k), Hash: k.Hash, SHA1: sha1.Sum(rangeOf(k).In(p.wideData, p.wide.Off))})
		}
	}
	return chunks
}

// overrule puts what falls in p of placed in the cover, in place of any other piece there.
func (p *part) overrule(placed cover) {
	var own cover
	for _, k := range placed[placed.after(p.Off):] {
		if r := k.Clip(p.Range); r.Len > 0 {
			own = append(own, piece{r, k.from, k.src + r.Off - k.Off})
		}
	}
	p.cover, _ = own.with(p.cover)
}

// matchSigned covers what a signature finds. It is of those ranges of old, joined.
func (p *part) matchSigned(sig delta.Signature, ranges []record.Range, old *Version) {
	gaps := p.cover.gaps(p.Range)
	var joined []byte
	for _, g := range gaps {
		joined = append(joined, g.In(p.data, p.Off)...)
	}
	var found cover
	for _, m := range matchJoined(sig, ranges, gaps, joined) {
		found = found.add(piece{record.Range{Off: m.Off, Len: m.Len}, old, m.Src})
	}
	p.cover, _ = p.cover.with(found)
}

// matchJoined returns what a signature of the ranges signed finds in the ranges
// searched. It is given their bytes joined, so that the signature is indexed once.
func matchJoined(sig delta.Signature, signed, searched []record.Range, joined []byte) (found []delta.Match) {
	endToEnd := func(ranges []record.Range) (c cover) {
		var at int64
		for _, r := range ranges {
			c = append(c, piece{Range: record.Range{Off: at, Len: r.Len}, src: r.Off})
			at += r.Len
		}
		return c
	}
	sources, places, end := endToEnd(signed), endToEnd(searched), record.Total(signed)
	for _, m := range sig.Match(joined) {
		for m.Len > 0 && m.Src < end {
			to, from := places[places.after(m.Off)], sources[sources.after(m.Src)]
			n := min(m.Len, to.End()-m.Off, from.End()-m.Src)
			found = append(found, delta.Match{Off: to.src + m.Off - to.Off, Src: from.src + m.Src - from.Off, Len: n})
			m = delta.Match{Off: m.Off + n, Src: m.Src + n, Len: m.Len - n}
		}
	}
	return found
}

// pack turns the plans of parts into writes, none much heavier than callSize.
func pack(tmp record.Tmp, parts []*part) []*record.TmpWrite {
	k := packer{tmp: tmp}
	for _, p := range parts {
		at := p.Off
		for _, c := range append(p.cover, piece{Range: record.Range{Off: p.End()}, from: inPlace}) {
			for at < c.Off {
				w := k.at(p.of.at+at, min(c.Off-at, callSize))
				n := min(c.Off-at, int64(callSize-len(w.Data)))
				w.AddLiteral(p.data[at-p.Off:][:n])
				at += n
				k.end = p.of.at + at
			}
			at = c.End()
			if c.from != inPlace {
				c.Off += p.of.at
				k.add(c)
			}
		}
	}
	return k.writes
}

type packer struct {
	tmp    record.Tmp
	writes []*record.TmpWrite
	end    int64 // of the last write
}

// at returns a write that has got to off, and has room for an op of up to n bytes.
func (k *packer) at(off, n int64) *record.TmpWrite {
	if last := len(k.writes) - 1; last >= 0 {
		if w := k.writes[last]; len(w.Data) < callSize && len(w.Ops) < 8192 && len(w.Sources) < maxSources && off+n-w.Off <= record.MaxSpan {
			w.Add(record.Op{Kind: record.OpSkip, Len: off - k.end})
			return w
		}
	}
	k.writes = append(k.writes, &record.TmpWrite{Tmp: k.tmp, Off: off})
	return k.writes[len(k.writes)-1]
}

func (k *packer) add(c piece) {
	w, op := k.at(c.Off, c.Len), record.Op{Kind: record.OpZero, Len: c.Len}
	if c.from != nil {
		op.Kind, op.Src, op.Source = record.OpCopy, c.src, slices.Index(w.Sources, c.from.Source)
		if op.Source < 0 {
			op.Source, w.Sources = len(w.Sources), append(w.Sources, c.from.Source)
		}
	}
	w.Add(op)
	k.end = c.End()
}

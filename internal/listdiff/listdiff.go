// Package listdiff brings a client's listing of a folder up to date, in bytes
// that follow the changes and not the folder, and with no memory on the server.
//
// An entry that was made or changed has a later ctime than all of the old ones,
// and is sent. The ones that are gone are found from a sketch of the rest: sums
// of their hashes, as in an invertible Bloom filter. Both are guesses, which a
// digest of the result checks.
package listdiff

import (
	"math/bits"
	"slices"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// rows is how many cells of a sketch each entry is added to.
const rows = 3

// hash leaves out what can change with no new ctime.
func hash(e record.Entry) uint64 {
	e.Attr.Leased = false
	e.Attr.Sole = false
	e.Attr.Blocks = 0
	return uint64(record.Digest([]record.Entry{e}))
}

func digest(dir *record.Attr, entries []record.Entry) uint64 {
	sum := hash(record.Entry{Attr: *dir})
	for _, e := range entries {
		sum += hash(e)
	}
	return sum
}

// changedMS returns an entry's ctime in milliseconds, rounded up.
func changedMS(e *record.Entry) int64 {
	return e.Attr.CTime.Sec*1000 + int64(e.Attr.CTime.Nsec+999_999)/1_000_000
}

// Newest returns the time of the last change to any of the entries, as a record.OldListing has it.
func Newest(entries []record.Entry) (ms int64) {
	for i := range entries {
		ms = max(ms, changedMS(&entries[i]))
	}
	return ms
}

// Describe returns what a client says of a listing that it has.
func Describe(path string, dir *record.Attr, entries []record.Entry, sinceMS int64) record.OldListing {
	return record.OldListing{Path: path, Digest: digest(dir, entries), Count: len(entries), SinceMS: sinceMS}
}

// A sketch has rows of equal length, end to end, or else a single cell.
type sketch []uint32

// cellsOf returns the indexes of the cells that a hash is added to.
func (s sketch) cellsOf(h uint64) []int {
	if len(s) < rows {
		return []int{0}
	}
	width := len(s) / rows
	cells := make([]int, rows)
	for row := range cells {
		mixed, _ := bits.Mul64(bits.RotateLeft64(h, 21*row), uint64(width))
		cells[row] = row*width + int(mixed)
	}
	return cells
}

func mark(h uint64) uint32 { return uint32(h >> 1) }

func (s sketch) add(h uint64, sign int32) {
	for _, cell := range s.cellsOf(h) {
		s[cell] += uint32(sign) * mark(h)
	}
}

// News returns what a client that has old lacks of a folder's present listing.
func News(old *record.OldListing, dir *record.Attr, entries []record.Entry) record.ListingNews {
	news := record.ListingNews{Leased: true, Sole: dir.Sole, Dir: *dir, Digest: digest(dir, entries)}
	if news.Digest == old.Digest && !slices.ContainsFunc(entries, func(e record.Entry) bool { return !e.Attr.Leased }) {
		return record.ListingNews{Leased: true, Sole: dir.Sole, Same: true}
	}
	var older []uint64
	for _, e := range entries {
		if changedMS(&e) > old.SinceMS || !e.Attr.Leased {
			news.Newer = append(news.Newer, e)
		} else {
			older = append(older, hash(e))
		}
	}
	mayBeGone := old.Count - len(older)
	const cellsPerEntry = 8 // that take as many bytes
	cells := 2*min(mayBeGone, record.MaxList) + 4*rows
	switch mayBeGone {
	case 0:
		return news
	case 1:
		cells = 1
	}
	if mayBeGone < 0 || cells > min(cellsPerEntry*len(older), record.MaxList) {
		news.Newer = entries
		news.Sketch = []uint32{0}
		return news
	}
	s := make(sketch, cells)
	for _, h := range older {
		s.add(h, +1)
	}
	news.Sketch = s
	return news
}

// Apply returns the listing that news makes of an old one, if that can be told.
func Apply(old []record.Entry, news *record.ListingNews) (present []record.Entry, ok bool) {
	if !news.Same && digest(&news.Dir, news.Newer) == news.Digest {
		return news.Newer, true
	}
	replaced := make(map[string]bool, len(news.Newer))
	for _, e := range news.Newer {
		replaced[e.Name] = true
	}
	for _, e := range old {
		if !replaced[e.Name] {
			e.Attr.Leased = true
			present = append(present, e)
		}
	}
	if news.Same {
		return present, true
	}
	present = append(withoutGone(present, slices.Clone(news.Sketch)), news.Newer...)
	return present, digest(&news.Dir, present) == news.Digest
}

// withoutGone drops the entries that are found not to be in the sketch, which it uses up.
func withoutGone(entries []record.Entry, s sketch) []record.Entry {
	if len(s) == 0 {
		return entries
	}
	byMark := make(map[uint32][]uint64, len(entries))
	for _, e := range entries {
		h := hash(e)
		s.add(h, -1)
		byMark[mark(h)] = append(byMark[mark(h)], h)
	}
	// A cell that one gone entry is left in gives its mark, and taking that out frees others.
	gone := map[uint64]bool{}
	todo := make([]int, len(s))
	for cell := range todo {
		todo[cell] = cell
	}
	for ; len(todo) > 0; todo = todo[1:] {
		for _, h := range byMark[-s[todo[0]]] {
			if cells := s.cellsOf(h); !gone[h] && slices.Contains(cells, todo[0]) {
				gone[h] = true
				s.add(h, +1)
				todo = append(todo, cells...)
				break
			}
		}
	}
	return slices.DeleteFunc(entries, func(e record.Entry) bool { return gone[hash(e)] })
}

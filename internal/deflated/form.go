// Package deflated takes differences inside deflate streams, where one changed
// word alters every later bit.
//
// A stream is turned into its form: the text that it inflates to, the matches
// that its encoder chose, and the headers of its blocks. A small edit changes
// little of a form, and the form gives back the very same bits, whoever wrote
// them. Both ends must make forms alike; docs/deflate.md defines them.
package deflated

import (
	"io"
	"sync"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	// MaxForm is the longest Form.
	MaxForm = 64 << 20

	// maxRatio is how many times longer than its stream a form may be.
	maxRatio = 128
)

// A Form is the forms of some streams of a file, end to end.
type Form struct {
	Data    []byte
	Streams []record.Range // in the file
	Parts   []record.Range // in Data, for each stream; empty for one that has no form
}

// Bound returns the most that the Form of streams can be long.
func Bound(streams []record.Range) int64 {
	return maxRatio * min(record.Total(streams), MaxForm/maxRatio)
}

// Inflate returns the Form of streams. A stream has no form if it cannot be
// read, is damaged or odd, or would pass a limit.
func Inflate(file io.ReaderAt, streams []record.Range) *Form {
	form := &Form{Streams: streams}
	f := borrowInflater()
	defer f.giveBack()
	allowance := int64(2 * MaxForm) // of work, since a stream may fail only at its end
	for _, r := range streams {
		part := record.Range{Off: int64(len(form.Data))}
		if r.Len <= min(MaxForm-part.Off, allowance) {
			stream := make([]byte, r.Len)
			allowance -= r.Len
			if readFull(file, stream, r.Off) {
				form.Data = f.appendForm(form.Data, stream, int(min(maxRatio*r.Len, MaxForm-part.Off)))
				allowance -= int64(f.len())
			}
		}
		part.Len = int64(len(form.Data)) - part.Off
		form.Parts = append(form.Parts, part)
	}
	return form
}

// Join returns what the form has of some ranges, end to end.
func (f *Form) Join(ranges []record.Range) []byte {
	ranges = record.Overlap(record.Range{Len: int64(len(f.Data))}, ranges)
	if len(ranges) == 1 {
		return ranges[0].In(f.Data, 0)
	}
	joined := make([]byte, 0, record.Total(ranges))
	for _, r := range ranges {
		joined = append(joined, r.In(f.Data, 0)...)
	}
	return joined
}

// The tables of an inflater take longer to allocate than a small stream to inflate.
var inflaters = sync.Pool{New: func() any { return new(inflater) }}

func borrowInflater() *inflater { return inflaters.Get().(*inflater) }

func (f *inflater) giveBack() {
	f.frame = nil
	f.matches = nil
	f.text = nil
	inflaters.Put(f)
}

package deflated

import (
	"io"

	"github.com/lbfs9p/lbfs/chunkdb/delta"
)

// WorthSeeking is the size from which a new file is worth a search for its old version under another name.
const WorthSeeking = 32 << 10

// IsAboutAsLong reports whether an edit may well have turned a file of one size into one of another.
func IsAboutAsLong(old, size int64) bool { return max(old-size, size-old) <= size/8+512 }

// OpenAlike reports whether the longest streams of two files start with much the
// same text. It is a cheap way to tell an edited copy from an unrelated file.
func OpenAlike(a io.ReaderAt, streamsOfA []Stream, b io.ReaderAt, streamsOfB []Stream) bool {
	const minShared = 128 // unrelated markup has many shorter matches
	text := Opening(a, streamsOfA)
	var shared int64
	for _, m := range delta.Diff(Opening(b, streamsOfB), text) {
		if m.Len >= minShared {
			shared += m.Len
		}
	}
	return 2*shared > int64(len(text))
}

// Opening returns the first of the text of the longest of streams, of which there must be one.
func Opening(file io.ReaderAt, streams []Stream) []byte {
	const limit = 64 << 10
	longest := Longest(streams, 1)[0]
	stream := make([]byte, longest.Len)
	if !readFull(file, stream, longest.Off) {
		return nil
	}
	f := borrowInflater()
	defer f.giveBack()
	f.appendForm(nil, stream, limit) // if it stops at the limit, the text so far stays
	return f.text
}

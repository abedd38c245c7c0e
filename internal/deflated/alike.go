package deflated

import (
	"io"

	"github.com/lbfs9p/lbfs/chunkdb/delta"
)

// OpenAlike reports whether the longest streams of two files start with much the
// same text. It is a cheap way to tell an edited copy from an unrelated file.
func OpenAlike(a io.ReaderAt, streamsOfA []Stream, b io.ReaderAt, streamsOfB []Stream) bool {
	const minShared = 128 // unrelated markup has many shorter matches
	text := opening(a, streamsOfA)
	var shared int64
	for _, m := range delta.Diff(opening(b, streamsOfB), text) {
		if m.Len >= minShared {
			shared += m.Len
		}
	}
	return 2*shared > int64(len(text))
}

func opening(file io.ReaderAt, streams []Stream) []byte {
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

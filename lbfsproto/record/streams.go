package record

// Differences inside deflate streams. docs/deflate.md says what a stream and a
// form are. These records need revision 2.

import "github.com/lbfs9p/lbfs/lbfsproto/internal/codec"

// Streams compares the deflate streams of a file with those of a version that the client has.
type Streams struct {
	File  Source
	Least int64    // the length of the shortest stream that counts
	Keys  []uint32 // of the client's streams
	Sign  bool
	Reply StreamsReply
}

// StreamsReply lists a file's longest streams. It is empty if the server lacks that version.
type StreamsReply struct {
	Streams []Stream
	// With Sign, these are of the streams that the client lacks.
	Forms     []int64 // the length of each one's form
	Signature Signature
}

// A Stream is one of a file's deflate streams.
type Stream struct {
	Range
	Key int // 1 + the index of its key in the request, or zero if the client lacks it
}

func (*Streams) kind() kind { return kindStreams }

func (r *Streams) request(c *codec.Coder) {
	r.File.code(c)
	offset(c, &r.Least)
	keys(c, &r.Keys)
	flags(c, &r.Sign)
}

func (r *Streams) reply(c *codec.Coder) {
	var end int64
	list(c, &r.Reply.Streams, func(s *Stream, c *codec.Coder) {
		after(c, &s.Range, &end)
		num(c, &s.Key)
	})
	list(c, &r.Reply.Forms, func(n *int64, c *codec.Coder) { offset(c, n) })
	r.Reply.Signature.code(c)
}

// Resemble asks which file of a folder a new deflated file may be an edit of.
type Resemble struct {
	Dir     string
	Size    int64
	Keys    []uint32  // of its streams
	Opening Signature // of the start of the text of its longest stream
	Reply   Earlier   // with no stamp if there is none
}

func (*Resemble) kind() kind { return kindResemble }

func (r *Resemble) request(c *codec.Coder) {
	str(c, &r.Dir)
	offset(c, &r.Size)
	keys(c, &r.Keys)
	r.Opening.code(c)
}

func (r *Resemble) reply(c *codec.Coder) { r.Reply.code(c) }

func keys(c *codec.Coder, l *[]uint32) {
	list(c, l, func(k *uint32, c *codec.Coder) { codec.Fixed(c, k, 4) })
}

// SignStreams asks for the signature of parts of the form of some streams.
type SignStreams struct {
	File    Source
	Streams []Range // of the file
	Ranges  []Range // of their form
	Block   int32
	Against int64 // how many bytes the client will search with it
	Reply   Signature
}

func (*SignStreams) kind() kind { return kindSignStreams }

func (r *SignStreams) request(c *codec.Coder) {
	r.File.code(c)
	ranges(c, &r.Streams)
	ranges(c, &r.Ranges)
	num(c, &r.Block)
	offset(c, &r.Against)
}

func (r *SignStreams) reply(c *codec.Coder) { r.Reply.code(c) }

// A StreamDiff gives the bytes of a deflate stream, as a difference of its form from another.
type StreamDiff struct {
	Range
	Data []byte
}

func streamDiffs(c *codec.Coder, l *[]StreamDiff) {
	var end int64
	list(c, l, func(d *StreamDiff, c *codec.Coder) {
		after(c, &d.Range, &end)
		c.Bytes(&d.Data, 4)
	})
}

// ReadStreams asks for those of some streams that are cheaper as differences.
type ReadStreams struct {
	File    Source
	Streams []Range
	Old     *Excerpt // streams whose form is the base
	Have    []Range  // without Old, the base is the form of Streams itself, and the client has these parts of it
	Reply   []StreamDiff
}

func (*ReadStreams) kind() kind { return kindReadStreams }

func (r *ReadStreams) request(c *codec.Coder) {
	r.File.code(c)
	ranges(c, &r.Streams)
	optional(c, &r.Old, (*Excerpt).code)
	ranges(c, &r.Have)
}

func (r *ReadStreams) reply(c *codec.Coder) { streamDiffs(c, &r.Reply) }

// WriteStreams puts deflate streams in a temporary file.
type WriteStreams struct {
	Tmp     Tmp
	Old     Source
	Streams []Range // of Old; their form is the base
	Diffs   []StreamDiff
	Reply   struct {
		Missing []Range // streams that could not be made
	}
}

func (*WriteStreams) kind() kind { return kindWriteStreams }

func (r *WriteStreams) request(c *codec.Coder) {
	num(c, &r.Tmp)
	r.Old.code(c)
	ranges(c, &r.Streams)
	streamDiffs(c, &r.Diffs)
}

func (r *WriteStreams) reply(c *codec.Coder) { ranges(c, &r.Reply.Missing) }

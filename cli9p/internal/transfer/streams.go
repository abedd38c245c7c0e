package transfer

// Differences inside deflate streams: what reading and writing share.
//
// The streams of two versions are told apart by their keys, and only those that
// have changed are inflated. If one end has both versions, it compares their
// forms. Otherwise the client matches its form against signatures of the
// server's, each finer than the last and of what that has left.

import (
	"context"
	"io"
	"math"
	"slices"

	"github.com/lbfs9p/lbfs/chunkdb/delta"
	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/internal/deflated"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	maxKeys = 128

	// worthAsking is the fewest bytes that are worth the round trips of a comparison.
	worthAsking = 4 << 10
)

// A comparison is of a version that the client has with one that the server has.
type comparison struct {
	session *session.Session
	lane    lbfsproto.Lane
	file    record.Source // the server's

	same   []delta.Match  // whole streams, with Off in the client's file and Src in the server's
	ours   []record.Range // the streams that only the client's file has
	theirs []record.Range

	// With signatures.
	parts  []record.Range // of their form, for each of theirs
	coarse record.Signature
	shared []delta.Match // with Off in our form and Src in theirs
}

// ask finds out which of the client's streams the server's file has.
func (c *comparison) ask(ctx context.Context, streams []deflated.Stream, sign bool) error {
	r := &record.Streams{File: c.file, Sign: sign}
	if len(streams) > maxKeys {
		streams = deflated.Longest(streams, maxKeys)
		r.Least = streams[0].Len
		for _, s := range streams {
			r.Least = min(r.Least, s.Len)
		}
	}
	for _, s := range streams {
		r.Keys = append(r.Keys, s.Key)
	}
	if err := c.session.Call(ctx, c.lane, r); err != nil {
		return err
	}
	var theirs []deflated.Stream
	for _, s := range r.Reply.Streams {
		if s.Key == 0 || s.Key > len(streams) {
			c.theirs = append(c.theirs, s.Range)
			continue
		}
		own := streams[s.Key-1]
		theirs = append(theirs, deflated.Stream{Range: s.Range, Key: own.Key})
		if own.Len == s.Len && deflated.IsWhollyKeyed(s.Len) {
			c.same = append(c.same, delta.Match{Off: own.Off, Src: s.Off, Len: s.Len})
		}
	}
	c.ours = changed(streams, theirs)
	c.coarse = r.Reply.Signature
	var at int64
	for _, n := range r.Reply.Forms {
		c.parts = append(c.parts, record.Range{Off: at, Len: min(n, deflated.MaxForm-at)})
		at = c.parts[len(c.parts)-1].End()
	}
	return nil
}

// changed returns those of streams whose keys are not among others.
func changed(streams, others []deflated.Stream) (ranges []record.Range) {
	known := make(map[uint32]bool, len(others))
	for _, s := range others {
		known[s.Key] = true
	}
	for _, s := range streams {
		if !known[s.Key] {
			ranges = append(ranges, s.Range)
		}
	}
	return ranges
}

// match fills c.shared from signatures, for as long as another is likely to pay.
func (c *comparison) match(ctx context.Context, form *deflated.Form) error {
	if len(c.parts) != len(c.theirs) {
		return nil
	}
	c.take(form, c.coarse, []record.Range{{Len: record.Total(c.parts)}})
	block, share := c.coarse.Block, 16.0
	for first := true; ; first = false {
		// A stream in which nothing has matched may be unrelated, and gets one cheap try.
		hopeful, barren := c.left()
		gaps := c.unmatched(form)
		if len(hopeful.ranges) > 0 { // around edits, a form compresses much worse than on the whole
			hopeful.cost = min(hopeful.ceiling, float64(record.Total(hopeful.ranges))*deflated.Density(form.Join(gaps)))
		}
		asked := []*record.SignStreams{c.finer(hopeful, record.Total(gaps), block, share)}
		if first {
			asked = append(asked, c.finer(barren, record.Total(gaps), block, 200))
		}
		share = 5
		asked = slices.DeleteFunc(asked, func(r *record.SignStreams) bool { return r == nil })
		if len(asked) == 0 {
			return nil
		}
		var call []record.Record
		for _, r := range asked {
			call = append(call, r)
		}
		if err := c.session.Call(ctx, c.lane, call...); err != nil {
			return err
		}
		for _, r := range asked {
			c.take(form, r.Reply, r.Ranges)
			block = min(block, r.Block)
		}
	}
}

// found returns the parts of our form, and of theirs, that have been matched.
func (c *comparison) found() (ours, theirs []record.Range) {
	for _, m := range c.shared {
		ours = append(ours, record.Range{Off: m.Off, Len: m.Len})
		theirs = append(theirs, record.Range{Off: m.Src, Len: m.Len})
	}
	return record.Union(ours), record.Union(theirs)
}

// unmatched returns the rest of our form.
func (c *comparison) unmatched(form *deflated.Form) []record.Range {
	ours, _ := c.found()
	return record.Without(record.Range{Len: int64(len(form.Data))}, ours)
}

// take adds what a signature of some ranges of their form finds in ours.
func (c *comparison) take(form *deflated.Form, sig record.Signature, signed []record.Range) {
	gaps := c.unmatched(form)
	c.shared = append(c.shared, matchJoined(delta.Signature(sig), signed, gaps, form.Join(gaps))...)
}

// A remainder is what has not been matched of some of their streams.
type remainder struct {
	ranges  []record.Range // of the form
	cost    float64        // of sending that much of the streams
	ceiling float64        // of sending all of them
}

func (c *comparison) left() (hopeful, barren remainder) {
	const short = 8 << 10 // a coarse signature may have no block in such a stream
	_, found := c.found()
	for i, part := range c.parts {
		gaps, class := record.Without(part, found), &hopeful
		if record.Total(gaps) == part.Len && c.theirs[i].Len > short {
			class = &barren
		}
		class.ceiling += float64(c.theirs[i].Len)
		for _, g := range gaps {
			class.ranges = record.Extend(class.ranges, g)
			class.cost += float64(g.Len) * float64(c.theirs[i].Len) / float64(part.Len)
		}
	}
	return hopeful, barren
}

// finer returns the request for a signature that costs one part in share of what
// it could save, or nil if that would be little finer than one of that block.
// against is how much of our form is left.
func (c *comparison) finer(r remainder, against int64, block int32, share float64) *record.SignStreams {
	const sumLen, minBlock, minSaving, maxBlocks = 5, 48, 2 << 10, 16 << 10
	length := float64(record.Total(r.ranges))
	saving := r.cost * min(1, float64(against)/max(1, length))
	if saving < minSaving || len(r.ranges) > maxBlocks {
		return nil
	}
	next := math.Max(minBlock, length/min(maxBlocks, saving/share/sumLen))
	if 2*next > float64(block) {
		return nil
	}
	return &record.SignStreams{File: c.file, Streams: c.theirs, Ranges: r.ranges, Block: int32(next), Against: against}
}

// A watchedReader notes whether any read has failed.
type watchedReader struct {
	io.ReaderAt
	failed bool
}

func (r *watchedReader) ReadAt(p []byte, off int64) (int, error) {
	n, err := r.ReaderAt.ReadAt(p, off)
	r.failed = r.failed || n < len(p)
	return n, err
}

// streams returns those that the client has of v, and whether they are all.
func (v *Version) streams() (found []deflated.Stream, all bool) {
	if v.Data == nil {
		return nil, false
	}
	data := &watchedReader{ReaderAt: v.Data}
	found = deflated.Find(data, v.Size)
	return found, !data.failed
}

func (v *Version) mayHaveStreams() bool {
	return v != nil && v.Data != nil && deflated.MayHaveStreams(v.Data, v.Size)
}

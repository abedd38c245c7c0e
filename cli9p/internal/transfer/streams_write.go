package transfer

import (
	"cmp"
	"context"
	"errors"
	"io"
	"path"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/semaphore"

	"github.com/lbfs9p/lbfs/chunkdb"
	"github.com/lbfs9p/lbfs/chunkdb/delta"
	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/internal/deflated"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// maxHeldStreams is how many WriteStreams may go with the commit.
const maxHeldStreams = 4

// formsToSend bounds the memory of all uploads' forms. An upload may have to
// fetch what it sends, so fetches have their own.
var formsToSend = semaphore.NewWeighted(2 * deflated.MaxForm)

// A Library is Holdings that can also name whole versions.
type Library interface {
	// About returns a few versions of about that size, which the server knows.
	About(size int64) []*Version
}

// placeStreams sends the deflate streams of each file that are cheaper as differences, and notes them in its placed.
func (b *Bundle) placeStreams(ctx context.Context, e effort) error {
	worthwhile := sync.OnceValue(func() bool { return isThrifty(ctx, b.Session, session.Up) })
	g, placing := errgroup.WithContext(ctx)
	g.SetLimit(64)
	for _, c := range b.Files {
		c.placed = nil
		if e == allReuse && record.Total(c.Extents) == c.Size && deflated.MayHaveStreams(c.Data, c.Size) && worthwhile() {
			g.Go(func() error { return b.placeStreamsOf(placing, c) })
		}
	}
	return g.Wait()
}

func (b *Bundle) placeStreamsOf(ctx context.Context, c *Content) (err error) {
	candidates := c.Like
	if library, ok := b.Have.(Library); ok {
		candidates = slices.Concat(candidates, library.About(c.Size))
	}
	mayAsk := len(candidates) == 0 && c.Beside != "" && c.Size >= deflated.WorthSeeking
	if len(candidates) == 0 && !mayAsk {
		return nil
	}
	streams := deflated.Find(c.Data, c.Size)
	if len(streams) == 0 {
		return nil
	}
	if mayAsk {
		if err := b.askForLike(ctx, c, streams); err != nil {
			return err
		}
		candidates = c.Like
	}
	var w *record.WriteStreams
	switch old, oldStreams := c.predecessor(streams, candidates); {
	case oldStreams != nil:
		if !slices.Contains(c.Like, old) { // what lies between the streams is like it too
			c.Like = append(slices.Clip(c.Like), old)
		}
		w, err = b.diffStreams(ctx, c, streams, old, oldStreams)
	case old != nil && c.Size >= worthAsking:
		w, err = b.matchStreams(ctx, c, streams, old)
	}
	if err != nil || w == nil || len(w.Diffs) == 0 {
		return err
	}
	w.Tmp = b.Tmp
	var rebuilt cover
	for i, d := range w.Diffs {
		rebuilt = rebuilt.add(piece{d.Range, inPlace, d.Off})
		w.Diffs[i].Off += c.at
	}
	c.placed, _ = rebuilt.with(c.placed)
	if b.holdBackStreams(w) {
		return nil
	}
	return b.write(ctx, lbfsproto.Bulk, []*record.WriteStreams{w}, nil)
}

// askForLike has the server look for the version that c is an edit of, and puts that in c.Like.
func (b *Bundle) askForLike(ctx context.Context, c *Content, streams []deflated.Stream) error {
	const openingLen, block, most = 16 << 10, 1 << 10, 16
	dir, _ := path.Split(c.Beside)
	r := &record.Resemble{Dir: strings.TrimSuffix(dir, "/"), Size: c.Size}
	for _, s := range deflated.Longest(streams, most) {
		r.Keys = append(r.Keys, s.Key)
	}
	opening := deflated.Opening(c.Data, streams)
	r.Opening = record.Signature(delta.Sign(opening[:min(len(opening), openingLen)], block, len(opening)))
	err := b.Session.Call(ctx, b.laneForQuestions(), r)
	if err == nil && r.Reply.Stamp != 0 {
		c.Like = []*Version{{Source: r.Reply.Source, Size: r.Reply.Size}}
	}
	return err
}

func (b *Bundle) laneForQuestions() lbfsproto.Lane {
	if b.Background {
		return lbfsproto.Ahead
	}
	return lbfsproto.Urgent
}

// holdBackStreams keeps w to go with the commit, if there is room.
func (b *Bundle) holdBackStreams(w *record.WriteStreams) bool {
	b.mu.Lock()
	defer b.mu.Unlock()
	fits := len(b.streams) < maxHeldStreams && streamsWeight(b.streams...)+streamsWeight(w) <= callSize
	if fits {
		b.streams = append(b.streams, w)
	}
	return fits
}

func streamsWeight(writes ...*record.WriteStreams) (n int) {
	for _, w := range writes {
		n += len(w.Old.Path) + 6*len(w.Streams)
		for _, d := range w.Diffs {
			n += len(d.Data) + 8
		}
	}
	return n
}

// predecessor returns the candidate that c is most likely an edit of, or nil; and its streams, if the client has all of it.
func (c *Content) predecessor(streams []deflated.Stream, candidates []*Version) (best *Version, bestStreams []deflated.Stream) {
	bestScore := 0
	for i, v := range candidates {
		if v.Source.Stamp == 0 || slices.Index(candidates, v) < i {
			continue
		}
		likeliest := i == 0 && len(c.Like) > 0
		found, all := v.streams()
		if likeliest && !all {
			return v, nil
		}
		if !all || len(found) == 0 {
			continue
		}
		score := len(streams) - len(changed(streams, found))
		if likeliest || deflated.OpenAlike(c.Data, streams, v.Data, found) {
			score++
		}
		if score > bestScore {
			best, bestStreams, bestScore = v, found, score
		}
	}
	return best, bestStreams
}

// diffStreams is for an old version that the client has. It returns nil if no stream has been edited.
func (b *Bundle) diffStreams(ctx context.Context, c *Content, streams []deflated.Stream, old *Version, oldStreams []deflated.Stream) (*record.WriteStreams, error) {
	const most = 4096 // on either side, to keep the record short
	ours := changed(deflated.Longest(streams, most), oldStreams)
	ours = slices.DeleteFunc(ours, func(r record.Range) bool { return b.hasElsewhere(ctx, c, r, old) })
	theirs := changed(deflated.Longest(oldStreams, most), streams)
	if len(ours) == 0 || len(theirs) == 0 {
		return nil, nil
	}
	weight := deflated.Bound(ours) + deflated.Bound(theirs)
	if err := formsToSend.Acquire(ctx, weight); err != nil {
		return nil, err
	}
	defer formsToSend.Release(weight)
	base := make(chan *deflated.Form)
	go func() { base <- deflated.Inflate(old.Data, theirs) }()
	form := deflated.Inflate(c.Data, ours)
	shared := delta.Diff((<-base).Data, form.Data)
	return &record.WriteStreams{Old: old.Source, Streams: theirs, Diffs: form.Differences(shared)}, nil
}

var errStranger = errors.New("the server is not known to have that chunk")

// hasElsewhere reports whether the server is known to have a stream in another file than old, as when a copy is put back.
func (b *Bundle) hasElsewhere(ctx context.Context, c *Content, stream record.Range, old *Version) bool {
	if b.Have == nil {
		return false
	}
	buf, giveBack := Borrow(chunkdb.MaxSize)
	defer giveBack()
	last := old
	err := chunkdb.Scan(ctx, io.NewSectionReader(c.Data, stream.Off, stream.Len), 0, func(k chunkdb.Chunk, _ []byte) error {
		if k.Off < 2*chunkdb.MinSize || rangeOf(k).End() == stream.Len { // these are not cut as in a file
			return nil
		}
		v, _, ok := b.Have.Find(k.Key, buf, true)
		if !ok {
			return errStranger
		}
		last = v
		return nil
	})
	return err == nil && last != old
}

// matchStreams is for an old version that only the server has. It also notes the streams that can be copied from that.
func (b *Bundle) matchStreams(ctx context.Context, c *Content, streams []deflated.Stream, old *Version) (*record.WriteStreams, error) {
	k := &comparison{session: b.Session, lane: b.laneForQuestions(), file: old.Source}
	if err := k.ask(ctx, streams, true); err != nil {
		return nil, err
	}
	byOffset := func(a, b delta.Match) int { return cmp.Compare(a.Off, b.Off) }
	slices.SortFunc(k.same, byOffset)
	for _, m := range slices.CompactFunc(k.same, func(a, b delta.Match) bool { return a.Off == b.Off }) {
		c.placed = c.placed.add(piece{record.Range{Off: m.Off, Len: m.Len}, old, m.Src})
	}
	if len(k.ours) == 0 || len(k.theirs) == 0 {
		return nil, nil
	}
	weight := 2 * deflated.Bound(k.ours) // what is left of it is joined
	if err := formsToSend.Acquire(ctx, weight); err != nil {
		return nil, err
	}
	defer formsToSend.Release(weight)
	form := deflated.Inflate(c.Data, k.ours)
	if err := k.match(ctx, form); err != nil {
		return nil, err
	}
	slices.SortFunc(k.shared, byOffset)
	return &record.WriteStreams{Old: old.Source, Streams: k.theirs, Diffs: form.Differences(k.shared)}, nil
}

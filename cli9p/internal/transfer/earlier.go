package transfer

// Reading against an earlier version that the server has too. It then needs no
// signature, and finds matches as short as a writer does.

import (
	"cmp"
	"context"

	"github.com/cespare/xxhash/v2"
	"golang.org/x/sync/errgroup"

	"github.com/lbfs9p/lbfs/chunkdb"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// earlier names v to the server. If its place was the file's own, it is not there now.
func (v *Version) earlier(file string) record.Earlier {
	e := record.Earlier{Source: v.Source, Size: v.Size}
	if e.Path == file {
		e.Path = ""
	}
	return e
}

func (f *Fetch) source() record.Source { return record.Source{Path: f.File.Path, Stamp: f.Stamp} }

// isRewritten reports whether so much of the range has changed that the server
// should keep this version for the next fetch.
func (t *fetching) isRewritten(gaps []record.Range) bool {
	rewritten := record.Range{Len: t.Old.Size}
	if len(gaps) == 1 && gaps[0].Off > 0 && gaps[0].End() > t.Old.Size && t.Old.Size-gaps[0].Off <= chunkdb.MaxSize {
		rewritten.Len = gaps[0].Off // it has grown, which alters its last chunk
	}
	return record.Total(record.Overlap(rewritten, gaps)) >= max(worthAsking, t.want.Len/32)
}

func (t *fetching) keep(ctx context.Context) {
	_ = t.Session.Call(ctx, lbfsproto.Urgent, &record.Keep{File: t.source()}) // the read meets any error too
}

// diff fetches ranges into buf, and returns those that it leaves. useless means that the old version has nothing for them.
func (t *fetching) diff(ctx context.Context, ranges []record.Range) (rest []record.Range, useless bool, _ error) {
	near := t.window(ranges)
	buf, giveBack := Borrow(record.Total(near))
	defer giveBack()
	old, have := t.Old.readJoined(buf, near)
	if len(have) == 0 {
		return ranges, true, nil
	}
	excerpt := record.Excerpt{Earlier: t.Old.earlier(t.File.Path), Ranges: have, Hash: xxhash.Sum64(old)}
	done, copied, err := t.diffOnce(ctx, ranges, excerpt, old)
	_, ranges = take(ranges, done)
	if err != nil || copied <= done/64 {
		return ranges, done > 0, err
	}
	// The first reply was full. The rest goes in pieces that each fit one.
	var pieces [][]record.Range
	for len(ranges) > 0 {
		var some []record.Range
		some, ranges = take(ranges, record.MaxData)
		pieces = append(pieces, some)
	}
	g, ctx := errgroup.WithContext(ctx)
	for i, some := range pieces {
		g.Go(func() error {
			done, _, err := t.diffOnce(ctx, some, excerpt, old)
			_, pieces[i] = take(some, done)
			return err
		})
	}
	err = g.Wait()
	for _, left := range pieces {
		rest = append(rest, left...)
	}
	return rest, false, err
}

// window returns where in the old version to look for the bytes of ranges: around
// where they stood, as widely as their length makes worth the time.
func (t *fetching) window(ranges []record.Range) []record.Range {
	near := t.have.nearAll(ranges, t.Old, t.Size, record.MaxSpan)
	span := t.want
	if len(near) > 0 {
		span = record.Range{Off: near[0].Off, Len: near[len(near)-1].End() - near[0].Off}
	}
	if span.Len > record.MaxSpan {
		return near
	}
	length := min(span.Len+2*maxScan*record.Total(ranges), record.MaxSpan, t.Old.Size)
	off := min(max(0, span.Off-(length-span.Len)/2), t.Old.Size-length)
	return []record.Range{{Off: off, Len: length}}
}

// diffOnce makes one Diff, and returns how many bytes it gave and how many of them were copies from old.
func (t *fetching) diffOnce(ctx context.Context, ranges []record.Range, excerpt record.Excerpt, old []byte) (done, copied int64, _ error) {
	r := &record.Diff{File: t.source(), Ranges: ranges, Old: excerpt}
	var wrong error
	err := t.Session.Lend(ctx, t.lane, func() { _, wrong = t.apply(&r.Reply, ranges, old) }, r)
	if err != nil || wrong != nil {
		return 0, 0, cmp.Or(err, wrong)
	}
	return r.Reply.Len(), r.Reply.Len() - int64(len(r.Reply.Data)), nil
}

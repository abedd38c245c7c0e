package transfer

// The write protocol.
//
//  1. Deflate streams that have been edited become differences: see streams.go.
//     Then each segment is planned: see plan.go. What the client knows the
//     server to have becomes a copy, with no question asked.
//  2. If much of a file is left, CondWrite asks for it by hash.
//  3. TmpWrite sends the copies and the rest.
//  4. The commit follows on the heels of the last TmpWrite. If it finds that a
//     copy's source was gone, those ranges are sent and it is made again.
//
// So a save takes one round trip, or two if there is a question to ask.

import (
	"context"
	"errors"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hugelgupf/p9/linux"
	"golang.org/x/sync/errgroup"

	"github.com/lbfs9p/lbfs/cli9p/internal/conn"
	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	maxSegments = 5        // in flight
	eagerCommit = 64 << 20 // above this, a commit that came too early would cost more than a round trip
	urgentSize  = 16 << 10
	politeQueue = 2 // writes
)

// A Content is the new bytes of one file.
type Content struct {
	Extents []record.Range
	Size    int64       // of the file
	Data    io.ReaderAt // has the extents

	// Like is versions that the new one may resemble, the likeliest first. If
	// the first has no Data, the server is asked about it.
	Like []*Version

	// Beside, unless empty, is the file's path. If there is no Like, the server is asked for one in that folder.
	Beside string

	at      int64                   // where its offset zero is in the temporary file
	placed  cover                   // the deflate streams that are taken care of
	outline map[uint64]record.Range // the groups of the old version, if only the server has that
	sums    map[int64]record.Sum    // of the pieces, by offset; guarded by Bundle.mu
}

// A Bundle is the bytes of some files, which go end to end into one temporary
// file as a record.Batch has them, and the records that commit them.
type Bundle struct {
	Session *session.Session
	Tmp     record.Tmp
	Files   []*Content
	Have    Holdings // or nil

	// Commit returns the records that follow the last bytes, given the
	// record.SumPieces of each file. It is called for each attempt.
	Commit func(sums []record.Sum) []record.Record

	Key        string        // if not empty, a later upload with this key goes on where this one stopped
	Background bool          // nobody is waiting for this one in particular
	Polite     bool          // it keeps few writes queued, so that other requests need not wait behind it
	Progress   func(n int64) // or nil; told of bytes that have been dealt with, from any goroutine

	queued   chan struct{} // has a value for each queued write, if it is Polite
	inFlight atomic.Int64

	mu      sync.Mutex             // guards the rest
	tail    []*record.TmpWrite     // small ones, that go with the commit
	streams []*record.WriteStreams // likewise
	missing []record.Range         // in the temporary file
}

// effort is how hard an attempt tries to save bytes.
type effort int

const (
	noReuse effort = iota
	byHashOnly
	allReuse
)

// Run uploads and commits.
func (b *Bundle) Run(ctx context.Context) error {
	var all []record.Range // in the temporary file
	var at int64
	for _, c := range b.Files {
		c.at = at
		c.sums = map[int64]record.Sum{}
		for _, e := range c.Extents {
			all = append(all, record.Range{Off: c.at + e.Off, Len: e.Len})
			at = c.at + e.End()
		}
	}
	if b.Polite {
		b.queued = make(chan struct{}, politeQueue)
	}
	if !b.Session.Extended() || ReuseOff {
		return b.attempt(ctx, all, noReuse, true)
	}
	err := b.attempt(ctx, all, allReuse, true)
	if errors.Is(err, linux.EBADMSG) && (len(b.missing) > 0 || b.inFlight.Load() > 0) {
		err = b.attempt(ctx, record.Union(b.missing), byHashOnly, false)
	}
	if errors.Is(err, linux.EBADMSG) {
		b.Progress = nil
		err = b.attempt(ctx, all, noReuse, true)
	}
	return err
}

// Recommit sends the commit again, after Run was refused and it has been amended.
func (b *Bundle) Recommit(ctx context.Context) error {
	b.tail = nil
	b.streams = nil
	b.inFlight.Store(0)
	err := b.commit(ctx)
	if errors.Is(err, linux.EBADMSG) {
		return b.Run(ctx)
	}
	return err
}

// attempt sends ranges of the temporary file, and commits. If summed is set, they are all the extents.
func (b *Bundle) attempt(ctx context.Context, ranges []record.Range, e effort, summed bool) error {
	b.tail = nil
	b.streams = nil
	b.missing = nil
	b.inFlight.Store(0)
	if err := b.placeStreams(ctx, e); err != nil {
		return err
	}
	if err := b.outlineAll(ctx, e); err != nil {
		return err
	}
	var launched sync.WaitGroup
	g, sending := errgroup.WithContext(ctx)
	g.SetLimit(maxSegments)
	segments := b.divide(ranges)
	for _, parts := range segments {
		if sending.Err() != nil {
			break
		}
		launched.Add(1)
		g.Go(func() error {
			s := &segment{Bundle: b, effort: e, alone: len(segments) == 1}
			for _, p := range parts {
				s.parts = append(s.parts, &p)
			}
			return s.run(sending, summed, sync.OnceFunc(launched.Done))
		})
	}
	launched.Wait()
	early := summed && e == allReuse && record.Total(ranges) <= eagerCommit && sending.Err() == nil
	if !early {
		if err := g.Wait(); err != nil {
			return err
		}
		b.inFlight.Store(0)
	} else if b.inFlight.Load() > 0 {
		time.Sleep(2 * time.Millisecond) // for the writes to get in line first
	}
	err := b.commit(ctx)
	if failed := g.Wait(); err != nil && failed != nil {
		return failed
	}
	return err
}

// divide deals ranges of the temporary file into segments, as parts of the files.
func (b *Bundle) divide(ranges []record.Range) (segments [][]part) {
	var size int64
	for _, c := range b.Files {
		if len(c.Extents) == 0 {
			continue
		}
		own := record.Overlap(record.Range{Off: c.at, Len: c.Extents[len(c.Extents)-1].End()}, ranges)
		for i := range own {
			own[i].Off -= c.at
		}
		for _, r := range record.Cut(own, SegmentSize) {
			if n := len(segments); n == 0 || size+r.Len > SegmentSize || len(segments[n-1]) == 1024 {
				segments = append(segments, nil)
				size = 0
			}
			last := &segments[len(segments)-1]
			*last = append(*last, part{Range: r, of: c, wide: r})
			size += r.Len
		}
	}
	return segments
}

func (b *Bundle) commit(ctx context.Context) error {
	var sums []record.Sum
	b.mu.Lock()
	for _, c := range b.Files {
		pieces := record.Cut(c.Extents, record.PieceSize)
		own := make([]record.Sum, len(pieces))
		for i, p := range pieces {
			own[i] = c.sums[p.Off]
		}
		sums = append(sums, record.SumPieces(pieces, own))
	}
	streams, tail := b.streams, b.tail
	b.mu.Unlock()
	lane := lbfsproto.Bulk
	if !b.Background && b.inFlight.Load() == 0 && streamsWeight(streams...)+weight(tail...) <= urgentSize {
		lane = lbfsproto.Urgent
	}
	return b.write(ctx, lane, streams, tail, b.Commit(sums)...)
}

// write makes a call of writes, and notes the copies that failed.
func (b *Bundle) write(ctx context.Context, lane lbfsproto.Lane, streams []*record.WriteStreams, writes []*record.TmpWrite, then ...record.Record) error {
	call := b.opening()
	for _, w := range streams {
		call = append(call, w)
	}
	for _, w := range writes {
		call = append(call, w)
	}
	err := b.Session.Call(ctx, lane, append(call, then...)...)
	b.mu.Lock()
	defer b.mu.Unlock()
	for _, w := range streams {
		b.missing = append(b.missing, w.Reply.Missing...)
	}
	for _, w := range writes {
		b.missing = append(b.missing, w.Reply.Missing...)
	}
	return err
}

// opening returns what a call about the temporary file starts with.
func (b *Bundle) opening() []record.Record {
	if len(b.Files) == 0 {
		return nil
	}
	return []record.Record{&record.MkTmp{Tmp: b.Tmp, Key: b.Key}}
}

// queue waits until another write may be queued, and returns its context, and a function for when it has ended.
func (b *Bundle) queue(ctx context.Context) (_ context.Context, ended func()) {
	if !b.Polite {
		return ctx, func() {}
	}
	select {
	case b.queued <- struct{}{}:
	case <-ctx.Done():
		return ctx, func() {}
	}
	leave := sync.OnceFunc(func() { <-b.queued })
	return conn.WhenSent(ctx, leave), leave
}

// weight is about how many bytes writes take.
func weight(writes ...*record.TmpWrite) (n int) {
	for _, w := range writes {
		n += len(w.Data) + 8*len(w.Ops)
		for _, s := range w.Sources {
			n += len(s.Path) + 10
		}
	}
	return n
}

// holdBack keeps w to go with the commit, if there is room.
func (s *segment) holdBack(w *record.TmpWrite) bool {
	s.mu.Lock()
	defer s.mu.Unlock()
	fits := len(s.tail) < record.MaxRecords-maxHeldStreams-8 && weight(s.tail...)+weight(w) <= callSize &&
		(len(w.Data) == int(w.Len()) || s.alone) // large copies are better begun now
	if fits {
		s.tail = append(s.tail, w)
	}
	return fits
}

// remote returns the old version if only the server has it.
func (c *Content) remote() *Version {
	if len(c.Like) > 0 && c.Like[0].Data == nil && c.Like[0].Size > 0 {
		return c.Like[0]
	}
	return nil
}

// outlineAll asks for the groups of each large old version that only the server
// has. They cost a fortieth of what naming each chunk would.
func (b *Bundle) outlineAll(ctx context.Context, e effort) error {
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(64)
	for _, c := range b.Files {
		c.outline = nil
		old := c.remote()
		if e != allReuse || old == nil || min(old.Size, record.Total(c.Extents)-c.placed.total()) < 1<<20 {
			continue
		}
		c.outline = map[uint64]record.Range{}
		// The spans overlap, since the server cuts short the group at the end of each.
		for _, span := range record.Cut([]record.Range{{Len: min(old.Size, 2*c.Size, 64<<30)}}, record.MaxSpan-maxMargin) {
			g.Go(func() error {
				r := &record.Outline{Source: old.Source, Range: record.Range{Off: span.Off, Len: span.Len + maxMargin}}
				err := b.Session.Call(ctx, lbfsproto.Urgent, r)
				b.mu.Lock()
				defer b.mu.Unlock()
				for _, group := range r.Reply {
					c.outline[group.Hash] = group.Range
				}
				return err
			})
		}
	}
	return g.Wait()
}

package transfer

// The write protocol.
//
//  1. Each segment is planned: see plan.go. What the client knows the server
//     to have becomes a copy, with no question asked.
//  2. If much is left, CondWrite asks for it by hash.
//  3. TmpWrite sends the copies and the rest.
//  4. CommitTmp follows on the heels of the last TmpWrite. If it finds that a
//     copy's source was gone, those ranges are sent and it is made again.
//
// So a save takes one round trip, or two if there is a question to ask.

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"sync"
	"sync/atomic"
	"time"

	"github.com/hugelgupf/p9/linux"
	"golang.org/x/sync/errgroup"

	"github.com/lbfs9p/lbfs/chunkdb"
	"github.com/lbfs9p/lbfs/chunkdb/delta"
	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	maxSegments = 5        // in flight
	eagerCommit = 64 << 20 // above this, a commit that came too early would cost more than a round trip
	urgentSize  = 16 << 10
)

// An Upload is one commit, with its bytes.
type Upload struct {
	Session *session.Session
	// Commit is complete but for its Sum, and its Tmp if that is zero. Run fills in its Reply.
	Commit *record.CommitTmp
	Data   io.ReaderAt // has the commit's extents

	// Like is versions that the new one may resemble, the likeliest first. If
	// the first has no Data, the server is asked about it.
	Like []*Version
	Have Holdings // or nil

	Key        string        // if not empty, a later upload with this key goes on where this one stopped
	Background bool          // nobody is waiting for this one in particular
	Progress   func(n int64) // or nil; told of bytes that have been dealt with, from any goroutine

	mu       sync.Mutex
	sums     map[int64]record.Sum // of the pieces, by offset; guarded by mu
	tail     []*record.TmpWrite   // small ones, that go with the commit; guarded by mu
	missing  []record.Range       // guarded by mu
	inFlight atomic.Int64
}

// effort is how hard an attempt tries to save bytes.
type effort int

const (
	noReuse effort = iota
	byHashOnly
	allReuse
)

// Run uploads and commits.
func (u *Upload) Run(ctx context.Context) error {
	if u.Commit.Tmp == 0 {
		n, err := u.Session.Reserve()
		if err != nil {
			return err
		}
		u.Session.Settle(n)
		u.Commit.Tmp = record.Tmp(n)
	}
	u.sums = map[int64]record.Sum{}
	if !u.Session.Extended() || reuseOff {
		return u.attempt(ctx, u.Commit.Extents, noReuse, true)
	}
	err := u.attempt(ctx, u.Commit.Extents, allReuse, true)
	if errors.Is(err, linux.EBADMSG) && (len(u.missing) > 0 || u.inFlight.Load() > 0) {
		err = u.attempt(ctx, record.Union(u.missing), byHashOnly, false)
	}
	if errors.Is(err, linux.EBADMSG) {
		u.Progress = nil
		err = u.attempt(ctx, u.Commit.Extents, noReuse, true)
	}
	return err
}

// Recommit sends the commit again, after it was refused and has been amended.
func (u *Upload) Recommit(ctx context.Context) error {
	err := u.Session.Call(ctx, lbfsproto.Urgent, u.mkTmp(), u.Commit)
	if errors.Is(err, linux.EBADMSG) {
		return u.Run(ctx)
	}
	return err
}

// Discard frees the server's space after a commit that will not be tried again.
func (u *Upload) Discard(ctx context.Context) {
	_ = u.Session.Call(ctx, lbfsproto.Urgent, u.mkTmp(), &record.DropTmp{Tmp: u.Commit.Tmp}) // else it expires
}

func (u *Upload) mkTmp() record.Record { return &record.MkTmp{Tmp: u.Commit.Tmp, Key: u.Key} }

// attempt sends ranges and commits. If summed is set, they are all the extents.
func (u *Upload) attempt(ctx context.Context, ranges []record.Range, e effort, summed bool) error {
	u.tail, u.missing = nil, nil
	u.inFlight.Store(0)
	outline, err := u.outline(ctx, e)
	if err != nil {
		return err
	}
	var launched sync.WaitGroup
	g, sending := errgroup.WithContext(ctx)
	g.SetLimit(maxSegments)
	segments := divide(ranges)
	for _, parts := range segments {
		if sending.Err() != nil {
			break
		}
		launched.Add(1)
		g.Go(func() error {
			s := &segment{Upload: u, effort: e, outline: outline, alone: len(segments) == 1}
			return s.run(sending, parts, summed, sync.OnceFunc(launched.Done))
		})
	}
	launched.Wait()
	early := summed && e == allReuse && record.Total(ranges) <= eagerCommit && sending.Err() == nil
	if !early {
		if err := g.Wait(); err != nil {
			return err
		}
		u.inFlight.Store(0)
	} else if u.inFlight.Load() > 0 {
		time.Sleep(2 * time.Millisecond) // for the writes to get in line first
	}
	err = u.commit(ctx)
	if failed := g.Wait(); err != nil && failed != nil {
		return failed
	}
	return err
}

func (u *Upload) commit(ctx context.Context) error {
	pieces := record.Cut(u.Commit.Extents, record.PieceSize)
	sums := make([]record.Sum, len(pieces))
	u.mu.Lock()
	for i, p := range pieces {
		sums[i] = u.sums[p.Off]
	}
	tail := u.tail
	u.mu.Unlock()
	u.Commit.Sum = record.SumPieces(pieces, sums)
	lane := lbfsproto.Bulk
	if !u.Background && u.inFlight.Load() == 0 && weight(tail...) <= urgentSize {
		lane = lbfsproto.Urgent
	}
	return u.write(ctx, lane, tail, u.Commit)
}

// write makes a call of writes, and notes the copies that failed.
func (u *Upload) write(ctx context.Context, lane lbfsproto.Lane, writes []*record.TmpWrite, then ...record.Record) error {
	call := []record.Record{u.mkTmp()}
	for _, w := range writes {
		call = append(call, w)
	}
	err := u.Session.Call(ctx, lane, append(call, then...)...)
	u.mu.Lock()
	defer u.mu.Unlock()
	for _, w := range writes {
		u.missing = append(u.missing, w.Reply.Missing...)
	}
	return err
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
func (u *Upload) holdBack(w *record.TmpWrite) bool {
	u.mu.Lock()
	defer u.mu.Unlock()
	fits := len(u.tail) < record.MaxRecords-4 && weight(u.tail...)+weight(w) <= callSize &&
		(len(w.Data) == int(w.Len()) || record.Total(u.Commit.Extents) <= SegmentSize) // large copies are better begun now
	if fits {
		u.tail = append(u.tail, w)
	}
	return fits
}

// divide deals ranges into segments.
func divide(ranges []record.Range) (segments [][]record.Range) {
	var size int64
	for _, r := range record.Cut(ranges, SegmentSize) {
		if n := len(segments); n == 0 || size+r.Len > SegmentSize || len(segments[n-1]) == 1024 {
			segments, size = append(segments, nil), 0
		}
		segments[len(segments)-1], size = append(segments[len(segments)-1], r), size+r.Len
	}
	return segments
}

// remote returns the old version if only the server has it.
func (u *Upload) remote() *Version {
	if len(u.Like) > 0 && u.Like[0].Data == nil && u.Like[0].Size > 0 {
		return u.Like[0]
	}
	return nil
}

// outline asks for the groups of a large old version that only the server has.
// They cost a fortieth of what naming each chunk would.
func (u *Upload) outline(ctx context.Context, e effort) (map[uint64]record.Range, error) {
	old := u.remote()
	if e != allReuse || old == nil || min(old.Size, record.Total(u.Commit.Extents)) < 1<<20 {
		return nil, nil
	}
	// The spans overlap, since the server cuts short the group at the end of each.
	spans := record.Cut([]record.Range{{Len: min(old.Size, 2*u.Commit.Size, 64<<30)}}, record.MaxSpan-maxMargin)
	groups := map[uint64]record.Range{}
	g, ctx := errgroup.WithContext(ctx)
	g.SetLimit(64)
	for _, span := range spans {
		g.Go(func() error {
			r := &record.Outline{Source: old.Source, Range: record.Range{Off: span.Off, Len: span.Len + maxMargin}}
			err := u.Session.Call(ctx, lbfsproto.Urgent, r)
			u.mu.Lock()
			defer u.mu.Unlock()
			for _, group := range r.Reply {
				groups[group.Hash] = group.Range
			}
			return err
		})
	}
	return groups, g.Wait()
}

// A segment is a few megabytes of an upload, in memory.
type segment struct {
	*Upload
	effort  effort
	outline map[uint64]record.Range
	alone   bool // it is the upload's only one
	parts   []*part
}

// run reads, plans and sends a segment. It calls launched when all its calls have been begun.
func (s *segment) run(ctx context.Context, ranges []record.Range, summed bool, launched func()) error {
	defer launched()
	writes, err := s.prepare(ctx, ranges, summed)
	if err != nil {
		return err
	}
	left := record.Total(ranges)
	g, ctx := errgroup.WithContext(ctx)
	for i, w := range writes {
		if i == len(writes)-1 && s.holdBack(w) {
			break
		}
		writes[i] = nil // its memory is free as soon as it is answered
		n := int64(len(w.Data))
		left -= n
		s.inFlight.Add(1)
		g.Go(func() error {
			defer s.progress(n)
			return s.write(ctx, lbfsproto.Bulk, []*record.TmpWrite{w})
		})
	}
	s.progress(left)
	launched()
	return g.Wait()
}

func (s *segment) progress(n int64) {
	if s.Progress != nil && s.effort != byHashOnly {
		s.Progress(n)
	}
}

func (s *segment) prepare(ctx context.Context, ranges []record.Range, summed bool) ([]*record.TmpWrite, error) {
	wide := s.widen(ranges)
	buf, giveBack := Borrow(record.Total(wide))
	defer giveBack()
	for i, r := range wide {
		p := &part{Range: ranges[i], data: ranges[i].In(buf, r.Off), wide: r, wideData: buf[:r.Len]}
		if n, err := s.Data.ReadAt(p.wideData, r.Off); n < len(p.wideData) {
			if errors.Is(err, io.EOF) {
				err = ErrChanged
			}
			return nil, fmt.Errorf("reading what is to be sent: %w", err)
		}
		if buf, s.parts = buf[r.Len:], append(s.parts, p); summed {
			s.sum(p)
		}
		s.plan(p)
	}
	if s.effort != noReuse {
		if err := s.ask(ctx); err != nil {
			return nil, err
		}
	}
	return s.pack(), nil
}

func (s *segment) sum(p *part) {
	for _, piece := range record.Cut([]record.Range{p.Range}, record.PieceSize) {
		sum := sha256.Sum256(piece.In(p.data, p.Off))
		s.mu.Lock()
		s.sums[piece.Off] = sum
		s.mu.Unlock()
	}
}

// ask is CONDWRITE, for the chunks that the plan has mostly left.
func (s *segment) ask(ctx context.Context) error {
	var left int64
	for _, p := range s.parts {
		left += record.Total(p.cover.gaps(p.Range))
	}
	old := s.remote()
	if left <= urgentSize && (old == nil || left <= 1024) {
		return nil
	}
	var calls [][]*part
	for _, p := range s.parts {
		if n := len(calls); n == 0 || p.End()-calls[n-1][0].Off > record.MaxSpan-2*chunkdb.MaxSize {
			calls = append(calls, nil)
		}
		calls[len(calls)-1] = append(calls[len(calls)-1], p)
	}
	g, ctx := errgroup.WithContext(ctx)
	for _, parts := range calls {
		g.Go(func() error { return s.askAbout(ctx, parts, old) })
	}
	return g.Wait()
}

func (s *segment) askAbout(ctx context.Context, parts []*part, old *Version) error {
	r := &record.CondWrite{Tmp: s.Commit.Tmp}
	for _, p := range parts {
		if r.Chunks = append(r.Chunks, p.unplanned()...); old != nil {
			r.Old, r.Near = &old.Source, append(r.Near, p.cover.nearAll(p.cover.gaps(p.Range), old, s.Commit.Size, record.MaxSpan)...)
		}
	}
	if r.Near, _ = take(record.Union(r.Near), record.MaxSpan); len(r.Chunks) == 0 {
		return nil
	}
	// The question must not wait behind the data of the segments before it.
	lane := lbfsproto.Ahead
	if s.alone && !s.Background {
		lane = lbfsproto.Urgent
	}
	if err := s.Session.Call(ctx, lane, s.mkTmp(), r); err != nil {
		return err
	}
	var placed cover
	for _, k := range r.Chunks {
		if record.Total(record.Without(k.Range, r.Reply.Missing)) == k.Len {
			placed = placed.add(piece{k.Range, inPlace, k.Off})
		}
	}
	for _, p := range parts {
		p.overrule(placed)
		if sig := r.Reply.Old; sig != nil && old != nil {
			p.matchSigned(delta.Signature(sig.Signature), sig.Ranges, old)
		}
	}
	return nil
}

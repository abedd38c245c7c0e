package transfer

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/lbfs9p/lbfs/chunkdb"
	"github.com/lbfs9p/lbfs/chunkdb/delta"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A segment is a few megabytes of a bundle, in memory.
type segment struct {
	*Bundle
	effort effort
	alone  bool // it is the bundle's only one
	parts  []*part
	sent   int64 // literal bytes in the writes that have been begun
}

// A ReadError means that the bytes to be sent could not be read.
type ReadError struct {
	Content *Content
	Err     error
}

func (e *ReadError) Error() string { return fmt.Sprintf("reading what is to be sent: %v", e.Err) }
func (e *ReadError) Unwrap() error { return e.Err }

// run reads, plans and sends a segment. It calls launched when all its calls have been begun.
func (s *segment) run(ctx context.Context, summed bool, launched func()) error {
	defer launched()
	var total int64
	for _, p := range s.parts {
		total += p.Len
	}
	g, ctx := errgroup.WithContext(ctx)
	writes, err := s.prepare(ctx, g, summed)
	if n := len(writes); n > 0 && s.holdBack(writes[n-1]) {
		writes = writes[:n-1]
	}
	if err == nil {
		s.launch(ctx, g, writes)
		s.progress(total - s.sent)
		launched()
	}
	if failed := g.Wait(); failed != nil {
		return failed
	}
	return err
}

// launch begins to send writes, in order.
func (s *segment) launch(ctx context.Context, g *errgroup.Group, writes []*record.TmpWrite) {
	for i, w := range writes {
		writes[i] = nil // its memory is free as soon as it is answered
		n := int64(len(w.Data))
		s.sent += n
		s.inFlight.Add(1)
		ctx, ended := s.queue(ctx)
		g.Go(func() error {
			defer ended()
			defer s.progress(n)
			return s.write(ctx, lbfsproto.Bulk, nil, []*record.TmpWrite{w})
		})
	}
}

func (s *segment) progress(n int64) {
	if s.Progress != nil && s.effort != byHashOnly {
		s.Progress(n)
	}
}

// prepare returns the segment's writes. If it has to ask about some files, it
// launches the writes of the others in g meanwhile.
func (s *segment) prepare(ctx context.Context, g *errgroup.Group, summed bool) ([]*record.TmpWrite, error) {
	s.widen()
	var size int64
	for _, p := range s.parts {
		size += p.wide.Len
	}
	buf, giveBack := Borrow(size)
	defer giveBack()
	defer func() { s.parts = nil }()
	for _, p := range s.parts {
		if err := p.read(buf); err != nil {
			return nil, err
		}
		buf = buf[p.wide.Len:]
		if summed {
			s.sum(p)
		}
		s.plan(p)
	}
	questions, sure := s.questions()
	if len(questions) == 0 {
		return pack(s.Tmp, sure), nil
	}
	asking, askingCtx := errgroup.WithContext(ctx)
	for _, parts := range questions {
		asking.Go(func() error { return s.askAbout(askingCtx, parts) })
	}
	s.launch(ctx, g, pack(s.Tmp, sure))
	if err := asking.Wait(); err != nil {
		return nil, err
	}
	return pack(s.Tmp, slices.Concat(questions...)), nil
}

// read reads the part, with its margins, into the start of buf.
func (p *part) read(buf []byte) error {
	p.wideData = buf[:p.wide.Len]
	p.data = p.In(p.wideData, p.wide.Off)
	n, err := p.of.Data.ReadAt(p.wideData, p.wide.Off)
	if n == len(p.wideData) {
		return nil
	}
	if errors.Is(err, io.EOF) {
		err = ErrChanged
	}
	return &ReadError{p.of, err}
}

func (s *segment) sum(p *part) {
	for _, piece := range record.Cut([]record.Range{p.Range}, record.PieceSize) {
		sum := sha256.Sum256(piece.In(p.data, p.Off))
		s.mu.Lock()
		p.of.sums[piece.Off] = sum
		s.mu.Unlock()
	}
}

// questions returns the parts of the files of which the plan has left much, as
// many together as one CondWrite can ask about, and the other parts.
func (s *segment) questions() (questions [][]*part, sure []*part) {
	left := map[*Content]int64{}
	for _, p := range s.parts {
		left[p.of] += record.Total(p.cover.gaps(p.Range))
	}
	for _, p := range s.parts {
		n := len(questions)
		switch {
		case s.effort == noReuse || left[p.of] <= urgentSize && (p.of.remote() == nil || left[p.of] <= 1024):
			sure = append(sure, p)
		case n > 0 && questions[n-1][0].of == p.of && p.End()-questions[n-1][0].Off <= record.MaxSpan-2*chunkdb.MaxSize:
			questions[n-1] = append(questions[n-1], p)
		default:
			questions = append(questions, []*part{p})
		}
	}
	return questions, sure
}

// askAbout is CONDWRITE, for the chunks of one file that the plan has mostly left.
func (s *segment) askAbout(ctx context.Context, parts []*part) error {
	file := parts[0].of
	old := file.remote()
	r := &record.CondWrite{Tmp: s.Tmp}
	for _, p := range parts {
		r.Chunks = append(r.Chunks, p.unplanned()...)
		if old != nil {
			r.Old = &old.Source
			r.Near = append(r.Near, p.cover.nearAll(p.cover.gaps(p.Range), old, file.Size, record.MaxSpan)...)
		}
	}
	if len(r.Chunks) == 0 {
		return nil
	}
	r.Near, _ = take(record.Union(r.Near), record.MaxSpan)
	for i := range r.Chunks {
		r.Chunks[i].Off += file.at
	}
	// The question must not wait behind the data of the segments before it.
	lane := lbfsproto.Ahead
	if s.alone && !s.Background {
		lane = lbfsproto.Urgent
	}
	if err := s.Session.Call(ctx, lane, append(s.opening(), r)...); err != nil {
		return err
	}
	var placed cover
	for _, k := range r.Chunks {
		if record.Total(record.Without(k.Range, r.Reply.Missing)) == k.Len {
			k.Off -= file.at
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

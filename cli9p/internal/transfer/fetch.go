package transfer

// The read protocol, for one range of a file.
//
//  1. Hashes gives the range's chunks and its SHA-256. Chunks that the old
//     version has are named in groups, so the list costs what has changed.
//  2. The client takes what it can from the old version and from any other file.
//  3. Deflate streams that have been edited are rebuilt: see streams.go.
//  4. Read brings the rest, as a difference from the old bytes that stood there.
//     If the server has those too, Diff does: see earlier.go.
//
// A small range skips to the last step.

import (
	"cmp"
	"context"
	"crypto/sha256"
	"errors"
	"math"
	"sync"

	"github.com/hugelgupf/p9/linux"
	"golang.org/x/sync/errgroup"

	"github.com/lbfs9p/lbfs/chunkdb"
	"github.com/lbfs9p/lbfs/chunkdb/delta"
	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// ErrChanged means that the file is not in the state that was asked for.
var ErrChanged error = &record.Error{Errno: linux.ESTALE, Text: "the file changed while it was being read"}

var errMismatch error = &record.Error{Errno: linux.EBADMSG, Text: "the bytes that arrived do not have the SHA-256 that the server gave"}

const (
	// smallFile is the size up to which a signature of all of the old version is cheap, and saves a round trip.
	smallFile = 32 << 10

	// longRead is the length above which a signature is dear enough to find out first whether it pays.
	longRead = 2 * record.MaxData
)

// A Fetch reads one version of a file. Ranges may be read concurrently.
type Fetch struct {
	Session *session.Session
	File    record.Ref
	Stamp   record.Stamp
	Size    int64

	Old  *Version // an earlier version, or nil
	Have Holdings // or nil

	Learned *Experience // shared by the ranges of this version; or nil

	Dense bool // it has no holes to speak of, so without Old and Have its chunks need not be listed
}

// Fetched tells more about a range.
type Fetched struct {
	Chunks []chunkdb.Chunk // some of those that overlap it, if the server listed them
	Hole   int64           // if not zero, the file has a hole this long from the range's start
}

// Range fills buf, which is at most SegmentSize long, with the bytes at off.
// They must lie within Size.
func (f *Fetch) Range(ctx context.Context, lane lbfsproto.Lane, buf []byte, off int64) (got Fetched, err error) {
	t := &fetching{Fetch: *f, lane: lane, buf: buf, want: record.Range{Off: off, Len: int64(len(buf))}}
	if t.Old != nil && (t.Old.Size == 0 || t.Old.Data == nil) {
		t.Old = nil
	}
	t.shared = t.Learned != nil
	if !t.shared {
		t.Learned = new(Experience)
	}
	t.thrifty = sync.OnceValue(func() bool { return isThrifty(ctx, f.Session, session.Down) })
	switch whole := []record.Range{t.want}; {
	case len(buf) == 0:
		return got, nil
	case !f.Session.Extended() || ReuseOff:
		return got, t.read(ctx, whole, false, true)
	case t.Old != nil && t.Old.Size == f.Size && f.Size > 128: // it may only have been touched, which a signature is a dear way to learn
		got, err = t.byHashes(ctx)
	case f.Size >= worthAsking && t.Old.mayHaveStreams() && t.thrifty():
		got, err = t.byHashes(ctx)
	case t.Old != nil && f.Size <= smallFile && f.Size > 256:
		err = t.read(ctx, whole, true, true)
	case f.Size <= 8<<10 || t.Old == nil && f.Have == nil && (f.Dense || f.Size <= SegmentSize): // larger files may have holes
		return got, t.read(ctx, whole, false, true)
	case t.Old == nil && len(buf) <= shortRange && t.Learned.isAllNew():
		return got, t.read(ctx, whole, false, true)
	default:
		got, err = t.byHashes(ctx)
	}
	if errors.Is(err, errMismatch) {
		return Fetched{}, t.read(ctx, []record.Range{t.want}, false, true)
	}
	return got, err
}

// Raw reads whatever the file now has at off, for a file that does not hold
// still. buf is at most record.MaxData long.
func (f *Fetch) Raw(ctx context.Context, buf []byte, off int64) (int, error) {
	r := &record.Read{File: f.File, Ranges: []record.Range{{Off: off, Len: int64(len(buf))}}, WantSum: true}
	if err := f.Session.Call(ctx, lbfsproto.Urgent, r); err != nil {
		return 0, err
	}
	if r.Reply.Sum != nil && *r.Reply.Sum != sha256.Sum256(r.Reply.Data) {
		return 0, errMismatch
	}
	return copy(buf, r.Reply.Data), nil
}

type fetching struct {
	Fetch
	lane lbfsproto.Lane
	want record.Range
	buf  []byte
	have cover // what has been put in buf, and from where

	shared  bool          // Learned is that of the other ranges too
	thrifty func() bool   // see isThrifty
	coarse  bool          // signatures have not paid, so their blocks are long
	recall  record.Recall // whether the server has Old too
}

func (t *fetching) byHashes(ctx context.Context) (got Fetched, err error) {
	old := t.survey()
	r := &record.Hashes{File: t.File, Stamp: t.Stamp, Range: t.want}
	for _, g := range old.groups {
		r.Have = append(r.Have, uint32(g.Hash))
	}
	// The list is small, and must not wait behind the data of the ranges before it.
	lane := lbfsproto.Urgent
	if t.lane == lbfsproto.Ahead && t.Size <= SegmentSize {
		lane = t.lane
	}
	call := []record.Record{r}
	if t.Old != nil && (t.Size > smallFile || t.Size >= worthAsking && t.Old.mayHaveStreams()) && t.thrifty() {
		t.recall.Old = t.Old.earlier(t.File.Path)
		call = append(call, &t.recall)
	}
	switch err := t.Session.Call(ctx, lane, call...); {
	case err != nil:
		return got, err
	case r.Reply.Changed:
		return got, ErrChanged
	case r.Reply.Hole > 0:
		clear(t.buf)
		return Fetched{Hole: r.Reply.Hole}, nil
	}
	got.Chunks = t.gather(&r.Reply, old)
	t.Learned.gathered(t.have, t.Old)
	if err := t.fillGaps(ctx); err != nil {
		return got, err
	}
	if sha256.Sum256(t.buf) != r.Reply.Sum {
		return got, errMismatch
	}
	return got, nil
}

// fillGaps fetches what the client has no chunks for.
func (t *fetching) fillGaps(ctx context.Context) (err error) {
	var keeping sync.WaitGroup
	defer keeping.Wait()
	gaps := t.have.gaps(t.want)
	rewritten := t.recall.Old.Size > 0 && t.isRewritten(gaps)
	keep := func() {
		if rewritten && t.Learned.firstToKeep() {
			keeping.Go(func() { t.keep(ctx) })
		}
	}
	// What a client replaces goes to the trash anyway.
	if !t.recall.Reply.Found || t.recall.Reply.Kept {
		keep()
	}
	if err := t.takeStreams(ctx); err != nil {
		return err
	}
	gaps = t.have.gaps(t.want)
	unrelated := t.Old == nil
	if t.recall.Reply.Found && len(gaps) > 0 {
		before := record.Total(gaps)
		if gaps, unrelated, err = t.diff(ctx, gaps); err != nil {
			return err
		}
		if record.Total(gaps) == before { // what the server had in mind was another version
			keep()
		}
	}
	return t.read(ctx, gaps, !unrelated, false)
}

// A survey is the old version's chunks around a range.
type survey struct {
	chunks []chunkdb.Chunk
	groups []delta.Group
	at     map[chunkdb.Key]int64
}

func (t *fetching) survey() (s survey) {
	if t.Old == nil {
		return s
	}
	const slack, maxShift = 256 << 10, 1 << 20
	grown := t.Size - t.Old.Size
	before := slack + min(max(grown, 0), maxShift)
	spans := []record.Range{{Off: t.want.Off - before, Len: before + t.want.Len + slack + min(max(-grown, 0), maxShift)}}
	// The bytes may have kept their distance from the end, or have moved as others have.
	for _, shift := range []int64{-grown, t.Learned.lastShift()} {
		if at := (record.Range{Off: t.want.Off + shift, Len: t.want.Len}); at.Clip(spans[0]) != at {
			spans = append(spans, record.Range{Off: at.Off - slack, Len: at.Len + 2*slack})
		}
	}
	for i := range spans {
		spans[i] = spans[i].Clip(record.Range{Len: t.Old.Size})
	}
	for _, span := range record.Union(spans) {
		buf, giveBack := Borrow(span.Len)
		data, parts := t.Old.readMost(buf, span)
		for _, p := range parts {
			s.chunks = append(s.chunks, chunkdb.Split(p.In(data, span.Off), p.Off)...)
		}
		giveBack()
	}
	s.groups, s.at = delta.Groups(s.chunks), make(map[chunkdb.Key]int64, len(s.chunks))
	for _, k := range s.chunks {
		s.at[k.Key] = k.Off
	}
	return s
}

// gather fills buf from what the client has, and returns the chunks that the list names.
func (t *fetching) gather(list *record.HashesReply, old survey) (chunks []chunkdb.Chunk) {
	var scratch []byte
	at := t.want.Off - list.Before
	for _, run := range list.Runs {
		r := record.Range{Off: at, Len: run.Len}
		part := r.Clip(t.want)
		switch at = r.End(); {
		case part.Len == 0:
		case run.Kind == record.RunZero:
			clear(part.In(t.buf, t.want.Off))
			t.have = t.have.add(piece{Range: part})
		case run.Kind == record.RunGroups && run.First < len(old.groups):
			off := r.Off
			for _, k := range old.chunks[old.groups[run.First].First:] {
				if off >= r.End() {
					break
				}
				t.takeOld(record.Range{Off: off, Len: int64(k.Len)}, k.Off)
				chunks, off = append(chunks, chunkdb.Chunk{Off: off, Key: k.Key}), off+int64(k.Len)
			}
		case run.Kind == record.RunChunk && run.Len <= chunkdb.MaxSize:
			key := chunkdb.Key{Hash: run.Hash, Len: int32(run.Len)}
			chunks = append(chunks, chunkdb.Chunk{Off: r.Off, Key: key})
			if src, ok := old.at[key]; ok && t.takeOld(r, src) || t.Have == nil {
				continue
			}
			if scratch == nil {
				scratch = make([]byte, chunkdb.MaxSize)
			}
			if v, src, ok := t.Have.Find(key, scratch, false); ok {
				copy(part.In(t.buf, t.want.Off), part.In(scratch, r.Off))
				t.have = t.have.add(piece{part, v, src + part.Off - r.Off})
			}
		}
	}
	return chunks
}

// takeOld fills what is wanted of r from the old version's bytes at src.
func (t *fetching) takeOld(r record.Range, src int64) bool {
	part := r.Clip(t.want)
	src += part.Off - r.Off
	if n := len(t.have); part.Len == 0 || n > 0 && t.have[n-1].End() > part.Off ||
		t.Old.read(part.In(t.buf, t.want.Off), record.Range{Off: src, Len: part.Len}) == nil {
		return false
	}
	t.have = t.have.add(piece{part, t.Old, src})
	return true
}

// read fetches ranges into buf.
func (t *fetching) read(ctx context.Context, ranges []record.Range, signed, summed bool) error {
	if signed && len(ranges) > 0 {
		// One signature covers it all, so that bytes are found however far they have moved.
		var done, copied int64
		var err error
		first := func(coarse bool) (paid bool) {
			if !coarse && ranges[0] == t.want && t.want.Len > longRead {
				if ranges, coarse, err = t.sample(ctx, ranges[0]); err != nil {
					return true
				}
			}
			t.coarse = coarse
			done, copied, err = t.readOnce(ctx, ranges, true, summed)
			return err != nil || copied > done/64
		}
		if record.Total(ranges) <= longRead {
			first(false)
		} else if gaveUp := t.Learned.signLong(ctx, first); gaveUp != nil {
			return gaveUp
		}
		if err != nil {
			return err
		}
		_, ranges = take(ranges, done)
		signed = copied > 0
	}
	var size int64 = callSize
	if t.Session.Brisk() {
		size = record.MaxData
	}
	g, ctx := errgroup.WithContext(ctx)
	for len(ranges) > 0 {
		var some []record.Range
		some, ranges = take(ranges, size)
		g.Go(func() error {
			done, _, err := t.readOnce(ctx, some, signed, summed)
			if err == nil && done < record.Total(some) {
				return ErrChanged
			}
			return err
		})
	}
	return g.Wait()
}

// sample fetches a few slices of a range in which no chunk is known, and returns the rest.
// barren says that they have nothing in common with the old version that a signature would find.
func (t *fetching) sample(ctx context.Context, whole record.Range) (rest []record.Range, barren bool, _ error) {
	const count, length = 16, 4 << 10
	var samples []record.Range
	for i := range int64(count) {
		samples = append(samples, record.Range{Off: whole.Off + whole.Len/count*i, Len: length})
	}
	if err := t.read(ctx, samples, false, false); err != nil {
		return nil, false, err
	}
	var joined []byte
	for _, r := range samples {
		joined = append(joined, r.In(t.buf, t.want.Off)...)
	}
	near := t.have.nearAll([]record.Range{whole}, t.Old, t.Size, record.MaxSpan)
	buf, giveBack := Borrow(record.Total(near))
	defer giveBack()
	old, _ := t.Old.readJoined(buf, near)
	found := delta.Sign(old, record.BlockSize(near), len(joined)).Match(joined)
	return record.Without(whole, samples), len(found) == 0, nil
}

// readOnce makes one Read, and returns how many bytes it gave and how many of them were copies.
func (t *fetching) readOnce(ctx context.Context, ranges []record.Range, signed, summed bool) (done, copied int64, err error) {
	r := &record.Read{File: t.File, Stamp: t.Stamp, Ranges: ranges, WantSum: summed}
	var old []byte
	if signed {
		old, r.Old = t.sign(ranges)
	}
	var wrong error
	if err := t.Session.Lend(ctx, t.lane, func() { wrong = t.place(r, old) }, r); err != nil || wrong != nil {
		return 0, 0, cmp.Or(err, wrong)
	}
	return r.Reply.Len(), r.Reply.Len() - int64(len(r.Reply.Data)), nil
}

// place puts what the reply to r describes in buf.
func (t *fetching) place(r *record.Read, old []byte) error {
	if r.Reply.Changed {
		return ErrChanged
	}
	data, err := t.apply(&r.Reply.Patch, r.Ranges, old)
	if err != nil || r.WantSum && t.Session.Extended() && (r.Reply.Sum == nil || *r.Reply.Sum != sha256.Sum256(data)) {
		return errMismatch
	}
	return nil
}

// apply puts what a patch describes of ranges in buf, and returns it joined.
func (t *fetching) apply(p *record.Patch, ranges []record.Range, old []byte) ([]byte, error) {
	data, err := expand(p, old)
	if err != nil || p.Len() > record.Total(ranges) {
		return nil, errMismatch
	}
	rest := data
	for _, at := range ranges {
		rest = rest[copy(at.In(t.buf, t.want.Off), rest):]
	}
	return data, nil
}

// sign returns the old bytes that ranges have probably replaced, and their signature.
func (t *fetching) sign(ranges []record.Range) (old []byte, _ *record.Signature) {
	near := t.have.nearAll(ranges, t.Old, t.Size, record.MaxSpan)
	old, _ = t.Old.readJoined(make([]byte, record.Total(near)), near)
	block := record.BlockSize(near)
	if t.coarse {
		block = max(block, min(int(2*math.Sqrt(float64(t.Old.Size))), 16<<10))
	}
	sig := record.Signature(delta.Sign(old, block, int(record.Total(ranges))))
	if len(sig.Sums) == 0 {
		if record.Total(ranges) <= record.MaxData {
			return nil, nil
		}
		sig = record.Signature{}
	}
	return old, &sig
}

// expand returns the bytes that p describes.
func expand(p *record.Patch, old []byte) ([]byte, error) {
	if p.Len() == int64(len(p.Data)) {
		return p.Data, nil
	}
	data, literals := make([]byte, 0, p.Len()), p.Data
	for _, op := range p.Ops {
		switch {
		case op.Kind == record.OpLiteral:
			data, literals = append(data, literals[:op.Len]...), literals[op.Len:]
		case op.Kind == record.OpCopy && op.Src+op.Len <= int64(len(old)):
			data = append(data, old[op.Src:][:op.Len]...)
		default:
			return nil, errMismatch
		}
	}
	return data, nil
}

package files

import (
	"context"
	"crypto/sha256"
	"errors"

	"github.com/lbfs9p/lbfs/chunkdb"
	"github.com/lbfs9p/lbfs/chunkdb/delta"
	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	// Step is the length of the ranges in which a file is fetched.
	Step = 1 << 20

	// MaxAttempts is how often a file that keeps changing is tried.
	MaxAttempts = 4
)

// ErrRestless is the error for a file that changed in every attempt. It matches transfer.ErrChanged.
var ErrRestless error = restless{}

type restless struct{}

func (restless) Error() string {
	return "the file kept changing while it was being read; try again when it is at rest"
}
func (restless) Unwrap() error { return transfer.ErrChanged }

// A Reading is one attempt at a version of a server's file.
type Reading struct {
	transfer.Fetch
	Attr record.Attr

	// Growing says that the file gets longer all the time, so that Range would
	// fail. Its first Size bytes can be had with Loose instead. They are one
	// version if SumOf, afterwards, finds each range as it was.
	Growing bool
}

// NewReading returns an attempt at f, in the state that it was seen in.
func NewReading(s *session.Session, f File) *Reading {
	return &Reading{Attr: f.Attr, Fetch: transfer.Fetch{
		Session: s, File: record.Ref{Path: f.Path}, Stamp: f.Stamp(), Size: f.Size,
		Dense: f.Blocks >= f.Size/512, Learned: new(transfer.Experience),
	}}
}

// Steadily calls read with a version of src that commits by other clients do
// not touch. If something else changes the file, it tries the newer version.
func Steadily(ctx context.Context, s *session.Session, src File, read func(*Reading) error) error {
	for attempt := range MaxAttempts {
		err := tryVersion(ctx, s, src, attempt, read)
		if !errors.Is(err, transfer.ErrChanged) || errors.Is(err, ErrRestless) {
			return err
		}
	}
	return ErrRestless
}

func tryVersion(ctx context.Context, s *session.Session, src File, attempt int, read func(*Reading) error) (err error) {
	ref := record.Ref{Path: src.Path}
	if attempt > 0 || src.Size > Step { // a small file is quicker to fetch again
		ref.Pin = s.NewPin()
		defer s.Unpin(ref.Pin)
	}
	now := src
	if attempt > 0 {
		if now, err = lstat(ctx, s, ref); err != nil {
			return err
		}
		if !now.Mode.IsRegular() {
			return ErrIrregular
		}
	}
	r := NewReading(s, now)
	r.File = ref
	r.Growing = attempt > 1 && now.Size > src.Size // after one change it may be at rest, and Range finds more to reuse
	return read(r)
}

// Loose fills buf with whatever the file now has at off.
func (r *Reading) Loose(ctx context.Context, buf []byte, off int64) error {
	for len(buf) > 0 {
		n, err := r.Raw(ctx, buf[:min(len(buf), record.MaxData)], off)
		if err != nil {
			return err
		}
		if n == 0 {
			return transfer.ErrChanged
		}
		buf = buf[n:]
		off += int64(n)
	}
	return nil
}

// SumOf returns the SHA-256 of whatever the file now has in a range. If those
// bytes are likely to be like, the answer is shorter.
func (r *Reading) SumOf(ctx context.Context, at record.Range, like []byte) (record.Sum, error) {
	if !r.Session.Extended() {
		buf := make([]byte, at.Len)
		err := r.Loose(ctx, buf, at.Off)
		return sha256.Sum256(buf), err
	}
	ask := &record.Hashes{File: r.File, Range: at}
	for _, g := range delta.Groups(chunkdb.Split(like, at.Off)) {
		ask.Have = append(ask.Have, uint32(g.Hash))
	}
	err := r.Session.Call(ctx, lbfsproto.Urgent, ask)
	if ask.Reply.Hole > 0 {
		return sha256.Sum256(make([]byte, at.Len)), err
	}
	return ask.Reply.Sum, err
}

// Has reports whether the file now has data at off.
func (r *Reading) Has(ctx context.Context, data []byte, off int64) (bool, error) {
	sum, err := r.SumOf(ctx, record.Range{Off: off, Len: int64(len(data))}, data)
	return err == nil && sum == sha256.Sum256(data), err
}

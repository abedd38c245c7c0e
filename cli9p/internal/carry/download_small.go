package carry

// Small files are asked for many to a call, which saves the bytes and the work
// of a call for each. A file with which anything goes wrong is then fetched by itself.

import (
	"cmp"
	"context"
	"crypto/sha256"
	"slices"

	"github.com/lbfs9p/lbfs/chunkdb"
	"github.com/lbfs9p/lbfs/chunkdb/delta"
	"github.com/lbfs9p/lbfs/cli9p/internal/gather"
	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	// maxUnlisted is the size up to which a transfer.Fetch would not look for chunks either.
	maxUnlisted = 8 << 10

	// minChecked is the size from which asking for a file's sum is cheaper than asking for the file.
	minChecked = 128
)

// A question is a Read or a Hashes about all of a small file.
type question struct {
	path     string
	record   record.Record
	answered bool
}

func (d *Download) newQuestions() *gather.Queue[*question] {
	return &gather.Queue[*question]{MaxItems: record.MaxRecords - 1, MaxWeight: shortStep, Send: d.ask}
}

func (d *Download) ask(ctx context.Context, questions []*question) {
	slices.SortFunc(questions, func(a, b *question) int { return cmp.Compare(a.path, b.path) })
	call := make([]record.Record, len(questions))
	for i, q := range questions {
		call[i] = q.record
	}
	err := d.session.Call(ctx, lbfsproto.Bulk, call...)
	for _, q := range questions {
		q.answered = err == nil
	}
}

// fetchSmall returns all of the source as it was listed, if it is small and a shared call can tell.
func (f *download) fetchSmall(ctx context.Context) (data []byte, ok bool) {
	size := f.Src.Size
	switch {
	case f.questions == nil || size == 0 || size >= minShared || !f.session.Extended():
		return nil, false
	case f.old != nil && f.old.Size == size && size >= minChecked && !transfer.ReuseOff:
		return f.confirmOld(ctx)
	case size > minChecked && f.old != nil, size > maxUnlisted && f.have != nil:
		return nil, false
	}
	r := &record.Read{File: record.Ref{Path: f.Src.Path}, Stamp: f.Src.Stamp(), Ranges: []record.Range{{Len: size}}, WantSum: true}
	q := &question{path: f.Src.Path, record: r}
	f.questions.Do(ctx, q, size)
	got := &r.Reply
	return got.Data, q.answered && !got.Changed && int64(len(got.Data)) == size && got.Sum != nil && *got.Sum == sha256.Sum256(got.Data)
}

// confirmOld returns the old version's bytes, if the source has the same.
func (f *download) confirmOld(ctx context.Context) (data []byte, ok bool) {
	data = make([]byte, f.old.Size)
	if _, err := f.old.Data.ReadAt(data, 0); err != nil {
		return nil, false
	}
	r := &record.Hashes{File: record.Ref{Path: f.Src.Path}, Stamp: f.Src.Stamp(), Range: record.Range{Len: f.old.Size}}
	for _, g := range delta.Groups(chunkdb.Split(data, 0)) {
		r.Have = append(r.Have, uint32(g.Hash))
	}
	q := &question{path: f.Src.Path, record: r}
	f.questions.Do(ctx, q, 0)
	return data, q.answered && !r.Reply.Changed && r.Reply.Sum == sha256.Sum256(data)
}

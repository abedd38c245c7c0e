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
	"github.com/lbfs9p/lbfs/cli9p/internal/mirror"
	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	// maxUnlisted is the size up to which a transfer.Fetch would not look for chunks either.
	maxUnlisted = 8 << 10

	// minChecked is the size from which asking for a file's sum is cheaper than asking for the file.
	minChecked = 128

	// maxSmall is how many bytes of small files may be on their way to the disk.
	maxSmall = 8 << 20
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

// isSmall reports whether the source may be asked about in a shared call.
func (f *download) isSmall() bool {
	return f.questions != nil && f.Src.Size > 0 && f.Src.Size < minShared && f.session.Extended()
}

// isAskedWhole reports whether nothing here, such as the file like, is worth comparing the source with.
func (f *download) isAskedWhole(like mirror.File) bool {
	if like.Size > 0 {
		return f.isSmall() && f.Src.Size < minChecked
	}
	return f.isSmall() && (f.Src.Size <= maxUnlisted || f.store == nil)
}

// readSmall returns all of the source as it was listed, or nil. It opens no
// file here, so the limit on those does not keep a link from being filled.
func (f *download) readSmall(ctx context.Context) []byte {
	size := f.Src.Size
	r := &record.Read{File: record.Ref{Path: f.Src.Path}, Stamp: f.Src.Stamp(), Ranges: []record.Range{{Len: size}}, WantSum: true}
	q := &question{path: f.Src.Path, record: r}
	f.questions.Do(ctx, q, size)
	got := &r.Reply
	if !q.answered || got.Changed || int64(len(got.Data)) != size || got.Sum == nil || *got.Sum != sha256.Sum256(got.Data) {
		return nil
	}
	return got.Data
}

// confirmOld returns the old version's bytes if it is small and the source has the same, and otherwise nil.
func (f *download) confirmOld(ctx context.Context) []byte {
	if !f.isSmall() || f.old == nil || f.old.Size != f.Src.Size || transfer.ReuseOff {
		return nil
	}
	data := make([]byte, f.old.Size)
	if _, err := f.old.Data.ReadAt(data, 0); err != nil {
		return nil
	}
	r := &record.Hashes{File: record.Ref{Path: f.Src.Path}, Stamp: f.Src.Stamp(), Range: record.Range{Len: f.old.Size}}
	for _, g := range delta.Groups(chunkdb.Split(data, 0)) {
		r.Have = append(r.Have, uint32(g.Hash))
	}
	q := &question{path: f.Src.Path, record: r}
	f.questions.Do(ctx, q, 0)
	if !q.answered || r.Reply.Changed || r.Reply.Sum != sha256.Sum256(data) {
		return nil
	}
	return data
}

package carry

// Small files go many to a batch, where the server takes those. That saves the
// bytes of a call and a sum for each, and its syncs. A file with which anything
// goes wrong is then sent by itself.

import (
	"bytes"
	"cmp"
	"context"
	"crypto/rand"
	"crypto/sha256"
	"errors"
	"fmt"
	"slices"

	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p/internal/files"
	"github.com/lbfs9p/lbfs/cli9p/internal/gather"
	"github.com/lbfs9p/lbfs/cli9p/internal/local"
	"github.com/lbfs9p/lbfs/cli9p/internal/mirror"
	"github.com/lbfs9p/lbfs/cli9p/internal/remote"
	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// The bytes of files in a batch. The server commits one while the next is on
// its way, so the last should be short. Guesses take no time on the link.
const (
	batchSize = 192 << 10
	guessSize = 4 << 20
)

type batches struct {
	contents gather.Queue[*parcel]
	guesses  gather.Queue[*parcel] // of files that the server probably has whole
}

func (u *Upload) newBatches() *batches {
	return &batches{
		contents: gather.Queue[*parcel]{MaxItems: remote.MaxChanges, MaxWeight: batchSize, Send: u.sendContents},
		guesses:  gather.Queue[*parcel]{MaxItems: remote.MaxChanges, MaxWeight: guessSize, Send: u.sendGuesses},
	}
}

// A parcel is one version of a small file, in memory.
type parcel struct {
	*mirror.Transfer
	data    []byte
	set     record.Set
	inPlace bool

	// Of the batch that it is in.
	first, last int    // its steps
	temp        string // its name until it replaces another file
	err         error
}

func (p *parcel) extents() []record.Range {
	return record.Extend(nil, record.Range{Len: int64(len(p.data))})
}

func (p *parcel) content() *transfer.Content {
	c := &transfer.Content{Extents: p.extents(), Size: int64(len(p.data)), Data: bytes.NewReader(p.data), Beside: p.Dst.Path}
	if p.Dst.Mode.IsRegular() {
		c.Like = []*transfer.Version{p.Dst.Version()}
	}
	return c
}

// fitsBatch reports whether a file is small and plain enough.
func (u *Upload) fitsBatch(ctx context.Context, t *mirror.Transfer) bool {
	small := t.Src.Size < resumable || t.Src.Size <= record.PieceSize && guessFor(t) != nil
	return u.batches != nil && small && t.Set.Mode <= 0o777 && u.tree.Batches(ctx)
}

// load reads a file into a parcel.
func (u *Upload) load(ctx context.Context, t *mirror.Transfer) (*parcel, error) {
	if err := u.open.Acquire(ctx, 1); err != nil {
		return nil, err
	}
	defer u.open.Release(1)
	p := &parcel{Transfer: t, inPlace: t.Dst.Mode.IsRegular() && u.manner != Replace}
	return p, local.Steadily(ctx, t.Src.Path, func(v *local.Version) error {
		if v.Size() != t.Src.Size || record.Total(v.Extents) < v.Size() {
			return remote.ErrAlone
		}
		p.data = make([]byte, v.Size())
		p.set = at(t.Set, record.TimeOf(v.ModTime()))
		_, err := v.ReadAt(p.data, 0)
		return err
	})
}

// carryInBatch fails with remote.ErrAlone if the file is to be sent by itself.
func (u *Upload) carryInBatch(ctx context.Context, t *mirror.Transfer) (mirror.Carried, error) {
	p, err := u.load(ctx, t)
	if err != nil {
		return mirror.Carried{InPlace: true}, blameSource(err)
	}
	size := int64(len(p.data))
	p.err = errWrongGuess
	if guessFor(t) != nil {
		u.batches.guesses.Do(ctx, p, size)
	}
	switch {
	case !errors.Is(p.err, errWrongGuess):
	case size < resumable:
		defer u.takeTurn(ctx, t, bytes.NewReader(p.data), size)()
		u.batches.contents.Do(ctx, p, size)
	default:
		p.err = remote.ErrAlone
	}
	return mirror.Carried{Size: size, InPlace: p.inPlace}, p.err
}

var errWrongGuess = errors.New("some file of the batch is not what it was taken for")

// guessFor returns the server's file that probably has the source's bytes, if there is
// one: its twin, or its old version if that has the same size, and may only have been touched.
func guessFor(t *mirror.Transfer) *mirror.File {
	for _, f := range []*mirror.File{&t.Twin, &t.Dst} {
		if f.Mode.IsRegular() && f.Size == t.Src.Size && f.Size > 0 && !transfer.ReuseOff {
			return f
		}
	}
	return nil
}

// sendGuesses has the server copy each file from its guess. The batch's one sum shows whether all were right.
func (u *Upload) sendGuesses(ctx context.Context, parcels []*parcel) {
	u.sendBatch(ctx, parcels, errWrongGuess, func(b *record.Batch) error {
		write := &record.TmpWrite{Tmp: b.Tmp}
		var sums []record.Sum
		for i, p := range parcels {
			write.Add(record.Op{Kind: record.OpCopy, Source: i, Len: int64(len(p.data))})
			write.Sources = append(write.Sources, record.Source{Path: guessFor(p.Transfer).Path})
			sums = append(sums, record.SumPieces(p.extents(), []record.Sum{sha256.Sum256(p.data)}))
		}
		b.Sum = record.SumWrites(sums)
		return u.tree.Session.Call(ctx, lbfsproto.Bulk, write, b)
	})
}

// sendContents sends what the server lacks of each file.
func (u *Upload) sendContents(ctx context.Context, parcels []*parcel) {
	u.sendBatch(ctx, parcels, remote.ErrAlone, func(b *record.Batch) error {
		bundle := &transfer.Bundle{Session: u.tree.Session, Tmp: b.Tmp, Background: true}
		bundle.Commit = func(sums []record.Sum) []record.Record {
			b.Sum = record.SumWrites(sums)
			return []record.Record{b}
		}
		for _, p := range parcels {
			if len(p.data) > 0 {
				bundle.Files = append(bundle.Files, p.content())
			}
		}
		return bundle.Run(ctx)
	})
}

// sendBatch calls send with the batch that writes parcels, which it has sorted.
// refused is the outcome of all parcels if the server takes none.
func (u *Upload) sendBatch(ctx context.Context, parcels []*parcel, refused error, send func(*record.Batch) error) {
	b, err := u.plan(parcels)
	if err == nil {
		err = send(&b.Batch)
	}
	if err = remote.OutcomeOf(ctx, err); errors.Is(err, remote.ErrAlone) {
		err = refused
	}
	u.settle(ctx, b, parcels, err)
}

// plan sorts parcels, since neighbours compress well together, and returns the batch that writes them.
func (u *Upload) plan(parcels []*parcel) (*remote.Batch, error) {
	slices.SortFunc(parcels, func(a, b *parcel) int { return cmp.Compare(a.Dst.Path, b.Dst.Path) })
	b := new(remote.Batch)
	for _, p := range parcels {
		if p.inPlace {
			b.File(p.Dst.Path)
		} else {
			b.Folder(p.Dst.Path)
		}
	}
	unique := rand.Text()[:12]
	for i, p := range parcels {
		p.first = len(b.Steps)
		p.addSteps(b, files.TempNameWith(fmt.Sprint(unique, i)))
		p.last = len(b.Steps) - 1
	}
	n, err := u.tree.Session.Reserve()
	u.tree.Session.Settle(n)
	b.Tmp = record.Tmp(n)
	return b, err
}

func (p *parcel) addSteps(b *remote.Batch, temp string) {
	write := record.Step{Kind: record.StepWrite, Size: int64(len(p.data)), Extents: p.extents(), Set: p.set}
	write.Set.HasMode = p.inPlace && p.set.Mode != p.Dst.Mode.Permissions()
	if p.inPlace {
		write.File = b.File(p.Dst.Path)
		write.Override = true
		b.Add(write)
		return
	}
	dir, name := b.Folder(p.Dst.Path)
	made := record.Step{Kind: record.StepMake, Dir: dir, Name: name, Mode: p9.ModeRegular | p.set.Mode, Whole: true}
	if p.Dst.Exists() {
		p.temp = temp
		made.Name = temp
	}
	i := b.Add(made)
	write.File = b.Steps[i].File
	b.Add(write)
	if p.Dst.Exists() {
		b.Add(record.Step{Kind: record.StepRename, File: write.File, Dir: dir, Name: temp, NewDir: dir, NewName: name})
	}
}

// settle gives each parcel its outcome. err is that of the whole batch.
func (u *Upload) settle(ctx context.Context, b *remote.Batch, parcels []*parcel, err error) {
	failed := b.Failed()
	results := map[record.Slot]*record.Attr{}
	for i, r := range b.Reply.Files {
		results[r.Slot] = &b.Reply.Files[i].Attr
	}
	unused := errors.Is(err, remote.ErrAlone) || errors.Is(err, errWrongGuess)
	for _, p := range parcels {
		p.err = err
		now := results[b.Steps[p.first].File]
		if err != nil || !failed[p.first] && !failed[p.last] && now != nil && holds(now, p.set, p.inPlace) {
			continue
		}
		p.err = remote.ErrAlone
		unused = true
		if p.temp != "" && !failed[p.first] && failed[p.last] {
			dir, _ := files.Split(p.Dst.Path)
			_ = u.tree.Remove(ctx, mirror.File{Path: mirror.Join(dir, p.temp)}) // the file's own attempt will say what is wrong
		}
	}
	if unused {
		_ = u.tree.Session.Call(ctx, lbfsproto.Urgent, &record.DropTmp{Tmp: b.Tmp}) // else it expires
	}
}

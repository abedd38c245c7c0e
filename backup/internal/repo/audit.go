//go:build linux

package repo

import (
	"context"
	"fmt"
	"slices"

	"github.com/lbfs9p/lbfs/backup/internal/pack"
	"github.com/lbfs9p/lbfs/backup/internal/wire"
	"github.com/lbfs9p/lbfs/lbfsproto/keys"
)

// Held reports whether a holder that is up lists a good copy of a pack.
func (r *Repo) Held(id pack.ID) bool { return len(r.keepers(id)) > 0 }

// Audit names the holders that have a good copy of a pack, and those that have
// a bad one. With readData it fetches every copy in place of taking their word.
func (r *Repo) Audit(ctx context.Context, p *Pack, readData bool) (good, bad []string) {
	for _, h := range r.holdersWhere(func(h *holder) bool { return h.account.Damaged.Has(p.ID) }) {
		bad = append(bad, h.Name)
	}
	for _, h := range r.keepers(p.ID) {
		if !readData || r.readsBack(ctx, h, p) {
			good = append(good, h.Name)
		} else {
			bad = append(bad, h.Name)
		}
	}
	return good, bad
}

func (r *Repo) readsBack(ctx context.Context, h *holder, p *Pack) bool {
	buf := pack.GetBuffer()
	defer buf.Release()
	parts, err := h.Read(ctx, buf[:], r.Keys.Owner, p.ID, []pack.Span{{Len: p.Size}})
	if err == nil && (pack.IDOf(parts.Data) != p.ID || !r.opens(parts, p)) {
		err = fmt.Errorf("%s: %w", h.Name, pack.ErrWrongBytes)
	}
	if err != nil {
		r.passOver(ctx, h, p.ID, err)
	}
	return err == nil
}

// opens reports whether every chunk of a whole pack matches its name.
func (r *Repo) opens(parts pack.Parts, p *Pack) bool {
	index, err := pack.ReadIndex(r.Keys, parts.Data, p.Size)
	if err != nil {
		return false
	}
	plain, err := r.Keys.OpenAt(parts, p.Size)
	if err != nil {
		return false
	}
	for i, span := range index.RunSpans() {
		data, err := pack.ReadRun(nil, plain, span)
		if err != nil || len(data) != index.Runs[i].Size() {
			return false
		}
		for _, chunk := range index.Runs[i].Chunks {
			if r.Keys.Name(data[:chunk.Len]) != chunk.ID {
				return false
			}
			data = data[chunk.Len:]
		}
	}
	return true
}

// A Survey is one holder's report on all owners, or why there is none.
type Survey struct {
	keys.Member
	Report *wire.Report
	Err    error
}

// SurveyAll asks every holder about every owner.
func (r *Repo) SurveyAll(ctx context.Context) []Survey {
	surveys := make([]Survey, len(r.holders))
	r.each(ctx, r.holders, func(ctx context.Context, h *holder) error {
		s := &surveys[slices.Index(r.holders, h)]
		s.Member = h.Member
		s.Report, s.Err = h.Survey(ctx, nil, true)
		return s.Err
	})
	return surveys
}

// Client returns the client for a holder, or nil.
func (r *Repo) Client(key keys.Public) *wire.Client {
	for _, h := range r.holders {
		if h.Key == key {
			return h.Client
		}
	}
	return nil
}

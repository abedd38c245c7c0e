//go:build linux

// Package forget retires snapshots, and frees the space that only they needed.
package forget

import (
	"context"
	"errors"
	"fmt"
	"slices"
	"time"

	"github.com/lbfs9p/lbfs/backup/internal/ledger"
	"github.com/lbfs9p/lbfs/backup/internal/repo"
	"github.com/lbfs9p/lbfs/backup/internal/tree"
)

// Options say what to forget. With neither snapshots nor a policy, only unused space is freed.
type Options struct {
	Snapshots []string // "latest", or the starts of IDs
	Keep      Policy
	DryRun    bool
}

// A Result says what a forget did, or would do.
type Result struct {
	Forgotten []string `json:"forgotten"` // IDs
	Kept      int      `json:"kept"`
	Packs     int      `json:"packs_deleted"`
	Repacked  int      `json:"packs_repacked"` // of those, the ones whose live chunks were stored anew
	Freed     int64    `json:"freed_bytes"`    // in one copy
}

// Run forgets. It publishes one tombstone at its end, so an interrupted run
// changes nothing. If only the space could not be freed, both the result and
// the error say so.
func Run(ctx context.Context, r *repo.Repo, o Options) (Result, error) {
	var work *repo.Work
	var err error
	if o.DryRun {
		err = r.Sync(ctx)
	} else {
		work, err = r.Begin(ctx, 0)
	}
	if err != nil {
		return Result{}, err
	}
	if work != nil {
		defer work.End()
	}
	reader, err := r.NewReader(ctx)
	if err != nil {
		return Result{}, err
	}
	state := reader.Index().State
	gone, kept, err := choose(r, state, o)
	if err != nil {
		return Result{}, err
	}

	result := Result{Forgotten: []string{}, Kept: len(kept)}
	tombstone := ledger.Record{Kind: ledger.Tombstone, Seen: state.Newest}
	for _, s := range gone {
		result.Forgotten = append(result.Forgotten, s.Record.ID.String())
		// With the snapshot would go the word that its notices are void.
		tombstone.Retires = slices.Concat(tombstone.Retires, []ledger.ID{s.Record.ID}, s.Record.Retires)
	}

	p := &pruner{repo: r, reader: reader, result: &result}
	var unfreed error
	if work == nil || work.Alone(state) {
		unfreed = p.prune(ctx, kept, o.DryRun)
	} else {
		r.Warn(fmt.Errorf("a save or forget is running on another machine, or was killed there in the last %.0f minutes; the next forget frees the space",
			repo.NoticeLife.Minutes()))
	}
	if ctx.Err() != nil {
		return Result{}, ctx.Err()
	}
	if unfreed != nil {
		unfreed = fmt.Errorf("not all space is freed; `lbfs backup forget --unused` tries again: %w", unfreed)
	}
	if o.DryRun || len(gone) == 0 && len(p.condemned) == 0 {
		return result, unfreed
	}

	if len(p.condemned) > 0 {
		tombstone.Generation = max(state.Newest+1, ledger.Generation(time.Now().UnixNano()))
		tombstone.Packs = p.condemned
		for _, s := range kept {
			tombstone.Spared = append(tombstone.Spared, s.Record.ID)
		}
	}
	if _, copies, err := work.Finish(ctx, tombstone); copies == 0 {
		return Result{}, errors.Join(errors.New("no holder confirmed that anything is forgotten"), err)
	}
	return result, unfreed
}

func choose(r *repo.Repo, state *ledger.State, o Options) (gone, kept []*tree.Snapshot, err error) {
	all, err := tree.Snapshots(r.Keys, state)
	if err != nil {
		return nil, nil, err
	}
	chosen := map[*tree.Snapshot]bool{}
	for _, s := range o.Keep.expired(all, time.Local) {
		chosen[s] = true
	}
	for _, name := range o.Snapshots {
		s, err := tree.Pick(all, name)
		if err != nil {
			return nil, nil, err
		}
		chosen[s] = true
	}
	for _, s := range all {
		if chosen[s] {
			gone = append(gone, s)
		} else {
			kept = append(kept, s)
		}
	}
	return gone, kept, nil
}

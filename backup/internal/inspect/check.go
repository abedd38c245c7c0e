//go:build linux

package inspect

import (
	"context"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/lbfs9p/lbfs/backup/internal/repo"
	"github.com/lbfs9p/lbfs/backup/internal/secret"
	"github.com/lbfs9p/lbfs/backup/internal/tree"
)

// A Health is what Check found.
type Health struct {
	Packs     []PackHealth     `json:"packs"`
	Snapshots []SnapshotHealth `json:"snapshots"`
}

// A PackHealth says who has a pack. Only holders that answered count.
type PackHealth struct {
	ID      string   `json:"id"`
	Size    int64    `json:"size"`
	Degree  int      `json:"degree"`
	Copies  int      `json:"copies"`
	Holders []string `json:"holders"`
	Damaged []string `json:"damaged,omitempty"` // holders of a bad copy
	Needed  bool     `json:"needed"`            // by a snapshot
}

// A SnapshotHealth says how much of a snapshot is not in a good copy.
type SnapshotHealth struct {
	ID      string `json:"id"`
	Missing int    `json:"missing"` // files and folders
}

// Check counts each pack's copies, and finds every chunk of every snapshot.
// With readData it fetches and verifies every copy. progress is called one at a time.
func Check(ctx context.Context, r *repo.Repo, readData bool, progress func(packs, bytes int64)) (Health, error) {
	if err := r.Sync(ctx); err != nil {
		return Health{}, err
	}
	reader, err := r.NewReader(ctx)
	if err != nil {
		return Health{}, err
	}
	index := reader.Index()
	all, err := tree.Snapshots(r.Keys, index.State)
	if err != nil {
		return Health{}, err
	}
	packs := audit(ctx, r, index.Packs, readData, progress)

	health := Health{Packs: []PackHealth{}, Snapshots: []SnapshotHealth{}}
	reader.FetchTrees(ctx)
	marker := tree.NewMarker(reader.Chunk, func(id secret.ChunkID) bool {
		p := packs[index.Find(id).Pack]
		if p != nil {
			p.Needed = true
		}
		return p != nil && p.Copies > 0
	})
	for _, s := range all {
		health.Snapshots = append(health.Snapshots, SnapshotHealth{ID: s.Record.ID.String(), Missing: marker.Mark(ctx, s).Entries})
	}
	for _, p := range packs {
		if p.Needed || p.Copies > 0 || len(p.Damaged) > 0 { // else only the cache remembers it
			health.Packs = append(health.Packs, *p)
		}
	}
	slices.SortFunc(health.Packs, func(a, b PackHealth) int { return strings.Compare(a.ID, b.ID) })
	return health, ctx.Err()
}

func audit(ctx context.Context, r *repo.Repo, packs []*repo.Pack, readData bool, progress func(packs, bytes int64)) map[*repo.Pack]*PackHealth {
	var mu sync.Mutex
	found := map[*repo.Pack]*PackHealth{} // guarded by mu
	var bytes int64                       // guarded by mu
	var audits errgroup.Group
	audits.SetLimit(4)
	for _, p := range packs {
		if ctx.Err() != nil {
			break
		}
		audits.Go(func() error {
			good, bad := r.Audit(ctx, p, readData)
			mu.Lock()
			defer mu.Unlock()
			found[p] = &PackHealth{
				ID: p.ID.String(), Size: p.Size, Degree: p.Degree, Copies: len(good), Holders: append([]string{}, good...), Damaged: bad,
			}
			bytes += p.Size * int64(len(good))
			if progress != nil {
				progress(int64(len(found)), bytes)
			}
			return nil
		})
	}
	_ = audits.Wait() // none fails
	return found
}

//go:build linux

package forget

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/lbfs9p/lbfs/backup/internal/ledger"
	"github.com/lbfs9p/lbfs/backup/internal/pack"
	"github.com/lbfs9p/lbfs/backup/internal/repo"
	"github.com/lbfs9p/lbfs/backup/internal/secret"
	"github.com/lbfs9p/lbfs/backup/internal/tree"
)

// A pruner finds the packs that can go.
type pruner struct {
	repo   *repo.Repo
	reader *repo.Reader
	result *Result

	live      []bool // by Location.Number: the chunks that snapshots need
	liveBytes map[*repo.Pack]int64
	degree    map[*repo.Pack]int // the highest that one of those snapshots asked for
	condemned []pack.ID
}

// prune condemns the packs that the kept snapshots do not need, and those that
// they need little of once that is stored anew. What it has condemned stands
// even if it fails.
func (p *pruner) prune(ctx context.Context, kept []*tree.Snapshot, dryRun bool) error {
	complete, err := p.mark(ctx, kept)
	if err != nil {
		return err
	}
	sparse := map[int][]*repo.Pack{} // by degree
	for _, held := range p.reader.Index().Packs {
		switch {
		case held.Err != nil && !complete:
			// A chunk that was not found may be in it.
		case p.liveBytes[held] == 0:
			p.condemn(held)
		case held.Copies > 0 && (held.Condemned || 2*p.liveBytes[held] < held.Bytes):
			sparse[p.degree[held]] = append(sparse[p.degree[held]], held)
		}
	}
	for degree, packs := range sparse {
		if dryRun {
			for _, old := range packs {
				p.condemn(old)
				p.result.Repacked++
				p.result.Freed -= old.Size * p.liveBytes[old] / old.Bytes
			}
			continue
		}
		err = cmp.Or(err, p.repack(ctx, packs, degree))
	}
	p.result.Freed = max(0, p.result.Freed)
	return err
}

// mark fills live, and reports whether every chunk was found. If a folder cannot
// be read, nobody knows what it needs, and so nothing may go.
func (p *pruner) mark(ctx context.Context, kept []*tree.Snapshot) (complete bool, err error) {
	p.liveBytes = map[*repo.Pack]int64{}
	p.degree = map[*repo.Pack]int{}
	p.reader.FetchTrees(ctx)
	index := p.reader.Index()
	p.live = make([]bool, index.Len())
	degree := 0
	marker := tree.NewMarker(p.reader.Chunk, func(id secret.ChunkID) bool {
		at := index.Find(id)
		found := at.Pack != nil
		if found && !p.live[at.Number] {
			p.live[at.Number] = true
			p.liveBytes[at.Pack] += int64(at.Len)
			p.degree[at.Pack] = max(p.degree[at.Pack], degree)
		}
		return found
	})
	complete = true
	// Each chunk is marked once, so the highest degree has to come first.
	for _, s := range slices.SortedFunc(slices.Values(kept), func(a, b *tree.Snapshot) int { return b.Degree - a.Degree }) {
		degree = s.Degree
		damage := marker.Mark(ctx, s)
		if damage.Err != nil {
			return false, fmt.Errorf("snapshot %s cannot be read, so it is unknown what it needs: %w", s.ShortID(), damage.Err)
		}
		complete = complete && damage.Entries == 0
	}
	return complete, nil
}

// liveChunks returns what is needed of some packs. Each one's chunks are in the
// order in which they were saved, so that they compress as well again.
func (p *pruner) liveChunks(packs []*repo.Pack) map[*repo.Pack][]repo.Want {
	live := map[*repo.Pack][]repo.Want{}
	for _, held := range packs {
		live[held] = nil
	}
	for chunk := range p.reader.Index().Chunks() {
		if wants, asked := live[chunk.Pack]; asked && p.live[chunk.Number] {
			live[chunk.Pack] = append(wants, chunk)
		}
	}
	for _, wants := range live {
		slices.SortFunc(wants, func(a, b repo.Want) int { return cmp.Or(cmp.Compare(a.Run, b.Run), cmp.Compare(a.Off, b.Off)) })
	}
	return live
}

func (p *pruner) condemn(held *repo.Pack) {
	if len(p.condemned) < ledger.MaxPacks { // the rest go at the next forget
		p.condemned = append(p.condemned, held.ID)
		p.result.Packs++
		p.result.Freed += held.Size
	}
}

// repack condemns packs after their live chunks are in new ones at the degree.
func (p *pruner) repack(ctx context.Context, packs []*repo.Pack, degree int) error {
	live := p.liveChunks(packs)
	writer := p.repo.NewWriter(ctx, degree)
	var copied []*repo.Pack
	var unread, unwritten error
	for _, old := range packs {
		wants := live[old]
		err := p.repo.ReadChunks(ctx, wants, func(i int, chunk []byte) { unwritten = writer.Add(old.Kind, wants[i].ID, chunk) })
		if unwritten != nil {
			break
		}
		if err != nil {
			unread = err
			continue
		}
		copied = append(copied, old)
	}
	written, err := writer.Close()
	if err != nil {
		return fmt.Errorf("repacking: %w", err)
	}
	if standing := p.repo.Ensure(ctx, written, degree); standing.Short > 0 {
		for _, useless := range written {
			p.condemn(useless)
			p.result.Freed -= useless.Size
		}
		return fmt.Errorf("repacking reached %d of %d copies: %w", standing.Fewest, degree, standing.Reason)
	}
	for _, old := range copied {
		p.condemn(old)
		p.result.Repacked++
	}
	for _, fresh := range written {
		p.result.Freed -= fresh.Size
	}
	return unread
}

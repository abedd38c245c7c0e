//go:build linux

package repo

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/lbfs9p/lbfs/backup/internal/pack"
	"github.com/lbfs9p/lbfs/backup/internal/secret"
)

const (
	recentRuns = 24 // kept in memory, of about 1 MiB each
	// readAhead is how many runs are fetched together for a reader that goes
	// through a pack in order. Each fetch costs a round trip and up to three blocks.
	readAhead = 8
	// refreshGap is the least time between two looks for packs that have moved,
	// and how long a run that could not be read is not asked for again.
	refreshGap = 10 * time.Second
)

// ErrNoChunk means that no pack that is known here has a chunk.
var ErrNoChunk = errors.New("a chunk is in no pack that a holder has shown")

// A Reader reads chunks in any order. It is safe for concurrent use.
type Reader struct {
	repo    *Repo
	index   atomic.Pointer[Index]
	follows bool // see NewFollower

	refreshing  sync.Mutex
	lastRefresh time.Time // guarded by refreshing

	mu     sync.Mutex
	recent []*recentRun // guarded by mu; the latest used is last
}

type recentRun struct {
	pack   *Pack
	number uint16
	data   []byte
	err    error
	at     time.Time
}

// NewReader loads the index as of the last Sync.
func (r *Repo) NewReader(ctx context.Context) (*Reader, error) { return r.newReader(ctx, nil) }

// NewFollower returns a Reader that looks again for a chunk that it cannot get,
// as after a forget has repacked it. Until then, it loads the indexes of only
// the packs that the filter lets through.
func (r *Repo) NewFollower(ctx context.Context, filter pack.Filter) (*Reader, error) {
	reader, err := r.newReader(ctx, filter)
	if err != nil {
		return nil, err
	}
	reader.follows = true
	return reader, nil
}

func (r *Repo) newReader(ctx context.Context, filter pack.Filter) (*Reader, error) {
	index, err := r.loadIndex(ctx, filter)
	if err != nil {
		return nil, err
	}
	reader := &Reader{repo: r}
	reader.index.Store(index)
	return reader, nil
}

// Index returns the index that is in use.
func (rd *Reader) Index() *Index { return rd.index.Load() }

// Refresh syncs and loads the whole index again, unless it has just done so.
func (rd *Reader) Refresh(ctx context.Context) {
	rd.refreshing.Lock()
	defer rd.refreshing.Unlock()
	if time.Since(rd.lastRefresh) < refreshGap {
		return
	}
	if rd.repo.Sync(ctx) == nil {
		if index, err := rd.repo.loadIndex(ctx, nil); err == nil {
			rd.index.Store(index)
		}
	}
	rd.lastRefresh = time.Now()
}

// Chunk returns a chunk that has been checked. The caller must not change it.
func (rd *Reader) Chunk(ctx context.Context, id secret.ChunkID) ([]byte, error) {
	chunk, err := rd.chunk(ctx, id)
	if err != nil && rd.follows && ctx.Err() == nil {
		rd.Refresh(ctx)
		return rd.chunk(ctx, id)
	}
	return chunk, err
}

func (rd *Reader) chunk(ctx context.Context, id secret.ChunkID) ([]byte, error) {
	at := rd.Index().Find(id)
	if at.Pack == nil {
		return nil, ErrNoChunk
	}
	run := rd.recall(at.Pack, at.Run)
	if run == nil {
		run = rd.load(ctx, at)
	}
	if run.err != nil {
		return nil, run.err
	}
	return rd.repo.cut(run.data, Want{id, at})
}

func (rd *Reader) recall(p *Pack, number uint16) *recentRun {
	rd.mu.Lock()
	defer rd.mu.Unlock()
	for i, run := range slices.Backward(rd.recent) {
		if run.pack == p && run.number == number && (run.err == nil || time.Since(run.at) < refreshGap) {
			rd.recent = append(slices.Delete(rd.recent, i, i+1), run)
			return run
		}
	}
	return nil
}

func (rd *Reader) load(ctx context.Context, at Location) *recentRun {
	p := at.Pack
	p.loading.Lock()
	defer p.loading.Unlock()
	if run := rd.recall(p, at.Run); run != nil {
		return run // the load before brought it
	}
	wanted := &recentRun{pack: p, number: at.Run}
	defer rd.remember(wanted)
	if p.Kind == pack.Tree {
		wanted.data, wanted.err = rd.repo.treeRun(ctx, at)
		if wanted.err == nil {
			return wanted
		}
	}
	numbers := []uint16{at.Run}
	if at.Run > 0 && rd.recall(p, at.Run-1) != nil {
		for next := at.Run + 1; int(next) < len(p.runs) && len(numbers) < readAhead && rd.recall(p, next) == nil; next++ {
			numbers = append(numbers, next)
		}
	}
	wanted.err = rd.repo.readRuns(ctx, p, numbers, func(number uint16, data []byte) {
		if number == at.Run {
			wanted.data = bytes.Clone(data)
		} else {
			rd.remember(&recentRun{pack: p, number: number, data: bytes.Clone(data)})
		}
	})
	if wanted.data != nil {
		wanted.err = nil // it was about a later run
	}
	return wanted
}

func (rd *Reader) remember(run *recentRun) {
	run.at = time.Now()
	rd.mu.Lock()
	defer rd.mu.Unlock()
	if len(rd.recent) == recentRuns {
		rd.recent = slices.Delete(rd.recent, 0, 1)
	}
	rd.recent = append(rd.recent, run)
}

// treeRun reads from the cache's copy of a pack, which it fetches if need be.
func (r *Repo) treeRun(ctx context.Context, at Location) ([]byte, error) {
	read := func(sealed io.ReaderAt) ([]byte, error) {
		plain, err := r.Keys.OpenAt(sealed, at.Pack.Size)
		if err != nil {
			return nil, err
		}
		return pack.ReadRun(nil, plain, at.Pack.runs[at.Run])
	}
	if file, err := os.Open(r.cache.path(treeFolder, at.Pack.ID.String())); err == nil {
		defer file.Close()
		if data, err := read(file); err == nil {
			return data, nil
		}
	}
	sealed, err := r.fetchTree(ctx, at.Pack)
	if err != nil {
		return nil, err
	}
	return read(bytes.NewReader(sealed))
}

func (r *Repo) fetchTree(ctx context.Context, p *Pack) (sealed []byte, err error) {
	whole := func(int64) []pack.Span { return []pack.Span{{Len: p.Size}} }
	err = r.fetch(ctx, p.Copy, nil, whole, func(parts pack.Parts, _ int64) error {
		if pack.IDOf(parts.Data) != p.ID {
			return errors.New("the pack does not match its name")
		}
		sealed = parts.Data
		r.cache.putTree(p.ID, sealed)
		return nil
	})
	return sealed, err
}

// FetchTrees fills the cache with all packs of folders, several at a time, for
// a caller that is about to walk every snapshot.
func (rd *Reader) FetchTrees(ctx context.Context) {
	cached := rd.repo.cache.sweep(treeFolder, nil)
	var fetches errgroup.Group
	fetches.SetLimit(8)
	for _, p := range rd.Index().Packs {
		if p.Kind == pack.Tree && p.Copies > 0 && !cached[p.ID] && ctx.Err() == nil {
			fetches.Go(func() error {
				_, err := rd.repo.fetchTree(ctx, p)
				return err
			})
		}
	}
	_ = fetches.Wait() // whoever needs that pack meets the error again
}

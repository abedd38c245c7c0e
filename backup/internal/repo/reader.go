//go:build linux

package repo

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sync/singleflight"

	"github.com/lbfs9p/lbfs/backup/internal/pack"
	"github.com/lbfs9p/lbfs/backup/internal/secret"
)

const (
	recentRuns = 24 // kept in memory, of about 1 MiB each
	// refreshGap is the least time between two looks for packs that have moved,
	// and how long a run that could not be read is not asked for again.
	refreshGap = 10 * time.Second
)

// ErrNoChunk means that no pack that is known here has a chunk.
var ErrNoChunk = errors.New("a chunk is in no pack that a holder has shown")

// A Reader reads chunks in any order. It is safe for concurrent use.
type Reader struct {
	repo  *Repo
	index atomic.Pointer[Index]
	// Follow, if set before the first use, has Chunk look again for a chunk that
	// it cannot get, as after a forget has repacked it.
	Follow bool

	loading singleflight.Group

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
func (r *Repo) NewReader(ctx context.Context) (*Reader, error) {
	index, err := r.LoadIndex(ctx)
	if err != nil {
		return nil, err
	}
	reader := &Reader{repo: r}
	reader.index.Store(index)
	return reader, nil
}

// Index returns the index that is in use.
func (rd *Reader) Index() *Index { return rd.index.Load() }

// Refresh syncs and loads the index again, unless it has just done so.
func (rd *Reader) Refresh(ctx context.Context) {
	rd.refreshing.Lock()
	defer rd.refreshing.Unlock()
	if time.Since(rd.lastRefresh) < refreshGap {
		return
	}
	if rd.repo.Sync(ctx) == nil {
		if index, err := rd.repo.LoadIndex(ctx); err == nil {
			rd.index.Store(index)
		}
	}
	rd.lastRefresh = time.Now()
}

// Chunk returns a chunk that has been checked. The caller must not change it.
func (rd *Reader) Chunk(ctx context.Context, id secret.ChunkID) ([]byte, error) {
	chunk, err := rd.chunk(ctx, id)
	if err != nil && rd.Follow && ctx.Err() == nil {
		rd.Refresh(ctx)
		return rd.chunk(ctx, id)
	}
	return chunk, err
}

func (rd *Reader) chunk(ctx context.Context, id secret.ChunkID) ([]byte, error) {
	at, ok := rd.Index().Chunks[id]
	if !ok {
		return nil, ErrNoChunk
	}
	run := rd.recall(at)
	if run == nil {
		loaded, _, _ := rd.loading.Do(fmt.Sprint(at.Pack.ID, at.Run), func() (any, error) { return rd.load(ctx, at), nil })
		run = loaded.(*recentRun)
	}
	if run.err != nil {
		return nil, run.err
	}
	return rd.repo.cut(run.data, Want{id, at})
}

func (rd *Reader) recall(at Location) *recentRun {
	rd.mu.Lock()
	defer rd.mu.Unlock()
	for i, run := range slices.Backward(rd.recent) {
		if run.pack == at.Pack && run.number == at.Run && (run.err == nil || time.Since(run.at) < refreshGap) {
			rd.recent = append(slices.Delete(rd.recent, i, i+1), run)
			return run
		}
	}
	return nil
}

func (rd *Reader) load(ctx context.Context, at Location) *recentRun {
	run := &recentRun{pack: at.Pack, number: at.Run}
	if at.Pack.Kind == pack.Tree {
		run.data, run.err = rd.repo.treeRun(ctx, at)
	}
	if at.Pack.Kind != pack.Tree || run.err != nil {
		run.err = rd.repo.readRuns(ctx, at.Pack, []uint16{at.Run}, func(_ uint16, data []byte) { run.data = data })
	}
	run.at = time.Now()

	rd.mu.Lock()
	defer rd.mu.Unlock()
	if len(rd.recent) == recentRuns {
		rd.recent = slices.Delete(rd.recent, 0, 1)
	}
	rd.recent = append(rd.recent, run)
	return run
}

// treeRun reads from the cache's copy of a pack, which it fetches if need be.
func (r *Repo) treeRun(ctx context.Context, at Location) ([]byte, error) {
	read := func(sealed io.ReaderAt) ([]byte, error) {
		plain, err := r.Keys.OpenAt(sealed, at.Pack.Size)
		if err != nil {
			return nil, err
		}
		return pack.ReadRun(plain, at.Pack.runs[at.Run])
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
	err = r.fetch(ctx, p.Copy, whole, func(parts pack.Parts, _ int64) error {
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

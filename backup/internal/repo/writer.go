//go:build linux

package repo

import (
	"context"
	"fmt"
	"runtime"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/lbfs9p/lbfs/backup/internal/pack"
	"github.com/lbfs9p/lbfs/backup/internal/secret"
	"github.com/lbfs9p/lbfs/chunkdb"
)

const (
	// A run is closed at runSize bytes, and a pack at packSize after compression
	// or at packChunks, where its index is still a small part of it.
	runSize    = 1 << 20
	packSize   = 4 << 20
	packChunks = 1 << 16

	uploads = 4 // packs that are being sealed and placed at once
)

// A Writer gathers chunks into packs, and places them:
//
//	Add ── runs ── compressors ── gather ── packs ── seal and place
//
// Add and Close are for one goroutine. Close must be called.
type Writer struct {
	repo   *Repo
	degree int
	ctx    context.Context // ends at the first failure
	fail   context.CancelCauseFunc

	open     [pack.Tree + 1]*run // by kind
	queue    chan *run           // in order, while they are compressed
	gathered chan struct{}       // closed when gather has returned
	placings errgroup.Group

	mu      sync.Mutex
	written []*Pack // guarded by mu
}

type run struct {
	kind       pack.Kind
	chunks     []pack.Chunk
	data       []byte
	frame      []byte // is set before compressed is closed
	compressed chan struct{}
}

// A draft is a pack that is being filled.
type draft struct {
	index        pack.Index
	frames       [][]byte
	size, chunks int
}

// A runBuffer fits any run that a Writer makes, and the bytes that a decoder wants beyond its end.
type runBuffer = [runSize + chunkdb.MaxSize + 64]byte

var runBuffers = sync.Pool{New: func() any { return new(runBuffer) }}

// NewWriter starts a writer of packs with a degree.
func (r *Repo) NewWriter(ctx context.Context, degree int) *Writer {
	w := &Writer{repo: r, degree: degree, gathered: make(chan struct{})}
	w.ctx, w.fail = context.WithCancelCause(ctx)
	w.queue = make(chan *run, min(runtime.GOMAXPROCS(0), pack.Compressors))
	w.placings.SetLimit(uploads)
	go w.gather()
	return w
}

// Add copies a chunk into a pack. Its error is that of an earlier pack.
func (w *Writer) Add(kind pack.Kind, id secret.ChunkID, chunk []byte) error {
	if w.open[kind] == nil {
		w.open[kind] = &run{kind: kind, data: runBuffers.Get().(*runBuffer)[:0]}
	}
	r := w.open[kind]
	r.chunks = append(r.chunks, pack.Chunk{ID: id, Len: len(chunk)})
	r.data = append(r.data, chunk...)
	if len(r.data) >= runSize || len(r.chunks) == pack.MaxRunChunks {
		w.closeRun(kind)
	}
	return context.Cause(w.ctx)
}

func (w *Writer) closeRun(kind pack.Kind) {
	r := w.open[kind]
	w.open[kind] = nil
	if r == nil || w.ctx.Err() != nil {
		return
	}
	r.compressed = make(chan struct{})
	w.queue <- r
	go func() {
		effort := pack.Thorough
		if w.repo.fastLink.Load() {
			effort = pack.Quick
		}
		r.frame = pack.Compress(r.data, effort)
		runBuffers.Put((*runBuffer)(r.data[:cap(r.data)]))
		close(r.compressed)
	}()
}

func (w *Writer) gather() {
	defer close(w.gathered)
	var drafts [pack.Tree + 1]draft
	for r := range w.queue {
		<-r.compressed
		d := &drafts[r.kind]
		d.index.Kind = r.kind
		d.index.Runs = append(d.index.Runs, pack.Run{Stored: len(r.frame), Chunks: r.chunks})
		d.frames = append(d.frames, r.frame)
		d.size += len(r.frame)
		d.chunks += len(r.chunks)
		if d.size >= packSize || d.chunks >= packChunks || len(d.frames) == pack.MaxRuns {
			w.startPlacing(*d)
			*d = draft{}
		}
	}
	for _, d := range drafts {
		w.startPlacing(d)
	}
}

func (w *Writer) startPlacing(d draft) {
	if d.chunks == 0 || w.ctx.Err() != nil {
		return
	}
	w.placings.Go(func() error {
		if err := w.place(&d); err != nil {
			w.fail(err)
		}
		return nil
	})
}

// place fails only if no holder takes the pack.
func (w *Writer) place(d *draft) error {
	r := w.repo
	buf := pack.GetBuffer()
	defer buf.Release()
	sealed, err := pack.Seal(buf[:0], r.Keys, &d.index, d.frames)
	if err != nil {
		return err
	}
	d.frames = nil
	h := &head{copy: pack.Copy{ID: pack.IDOf(sealed), Size: int64(len(sealed)), Degree: w.degree}, header: pack.HeaderSumOf(sealed), index: d.index}
	placing := placing{repo: r, label: pack.NewLabel(r.Keys.Private, h.copy.ID, h.header, w.degree), size: h.copy.Size, sealed: sealed}
	copies, err := placing.run(w.ctx)
	if copies == 0 {
		return fmt.Errorf("a pack reached 0 of %d copies: %w", w.degree, err)
	}
	r.cache.putHead(h)
	if d.index.Kind == pack.Tree {
		r.cache.putTree(h.copy.ID, sealed)
	}
	w.mu.Lock()
	defer w.mu.Unlock()
	w.written = append(w.written, &Pack{Copy: h.copy, Copies: copies, Kind: d.index.Kind, header: h.header})
	return nil
}

// Abort makes Close send no more.
func (w *Writer) Abort(cause error) { w.fail(cause) }

// Close places what is left, and returns the packs that have at least one
// copy. They serve only for Ensure; chunks are found through a new index.
func (w *Writer) Close() ([]*Pack, error) {
	w.closeRun(pack.Data)
	w.closeRun(pack.Tree)
	close(w.queue)
	<-w.gathered
	_ = w.placings.Wait() // a failure is the context's cause
	err := context.Cause(w.ctx)
	w.fail(nil)
	return w.written, err
}

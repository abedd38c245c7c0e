//go:build linux

package restore

import (
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/backup/internal/repo"
	"github.com/lbfs9p/lbfs/backup/internal/secret"
)

const (
	// The size of a batch bounds memory. A pack that two batches share is asked
	// for twice, each time for the runs that are needed.
	batchFiles  = 100_000
	batchChunks = 1 << 20

	fetches = 4 // packs at once
)

// A need is a chunk, and where it goes.
type need struct {
	file *file
	id   secret.ChunkID
	off  int64
}

// A batch is files that wait for chunks.
type batch struct {
	files []*file
	needs []need
}

func (b *batch) add(f *file, needs []need) {
	f.missing = len(needs)
	b.files = append(b.files, f)
	b.needs = append(b.needs, needs...)
}

func (b *batch) full() bool { return len(b.files) >= batchFiles || len(b.needs) >= batchChunks }

// fetchBatch settles every file of the batch, and empties it.
func (t *restorer) fetchBatch() {
	index := t.reader.Index()
	if slices.ContainsFunc(t.batch.needs, func(n need) bool { return index.Find(n.id).Pack == nil }) {
		t.reader.Refresh(t.ctx) // a forget has moved chunks since the save
		index = t.reader.Index()
	}
	var order []*repo.Pack // nil stands for the chunks that are in none
	inPack := map[*repo.Pack][]need{}
	for _, n := range t.batch.needs {
		p := index.Find(n.id).Pack
		if inPack[p] == nil {
			order = append(order, p)
		}
		inPack[p] = append(inPack[p], n)
	}
	files := t.batch.files
	t.batch = batch{}

	var workers errgroup.Group
	workers.SetLimit(fetches)
	for _, p := range order {
		if t.ctx.Err() != nil {
			break
		}
		needs := inPack[p]
		workers.Go(func() error {
			t.fetchPack(index, needs)
			return nil
		})
	}
	_ = workers.Wait() // each file has its own error

	if t.ctx.Err() != nil {
		w := filler{restorer: t, cursor: cursor{top: t.top}}
		defer w.close()
		for _, f := range files {
			w.fail(f, t.ctx.Err())
		}
	}
}

func (t *restorer) fetchPack(index *repo.Index, needs []need) {
	buf := pendingBuffers.Get().(*[maxPending]byte)
	defer pendingBuffers.Put(buf)
	w := filler{restorer: t, cursor: cursor{top: t.top}, pending: buf[:0]}
	defer w.close()
	wants := make([]repo.Want, len(needs))
	for i, n := range needs {
		wants[i] = repo.Want{ID: n.id, Location: index.Find(n.id)}
	}
	got := make([]bool, len(needs))
	if wants[0].Pack != nil {
		// What this misses is asked for below, which gives the reason.
		_ = t.repo.ReadChunks(t.ctx, wants, func(i int, chunk []byte) {
			got[i] = true
			w.write(needs[i], chunk)
		})
	}
	for i, n := range needs {
		if got[i] || t.ctx.Err() != nil {
			continue
		}
		if chunk, err := t.source(t.ctx, n.id); err != nil {
			w.fail(n.file, err)
		} else {
			w.write(n, chunk)
		}
	}
}

// A filler writes the chunks of one pack. Those that follow each other in a
// file leave in one call.
type filler struct {
	*restorer
	cursor cursor

	first   need // of those in pending
	pending []byte
	chunks  int
}

// maxPending is small enough to stay in the processor's cache until it is written.
const maxPending = 256 << 10

var pendingBuffers = sync.Pool{New: func() any { return new([maxPending]byte) }}

func (w *filler) write(n need, chunk []byte) {
	if n.file != w.first.file || n.off != w.first.off+int64(len(w.pending)) || len(w.pending)+len(chunk) > maxPending {
		w.flush()
		w.first = n
	}
	w.pending = append(w.pending, chunk...)
	w.chunks++
}

func (w *filler) flush() {
	if w.chunks == 0 {
		return
	}
	if err := w.writePending(w.first.file); err != nil {
		w.fail(w.first.file, err)
	}
	w.pending = w.pending[:0]
	w.chunks = 0
}

func (w *filler) writePending(f *file) error {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.settled {
		return nil
	}
	dir, err := w.cursor.open(f.dir)
	if err != nil {
		return err
	}
	fd, err := f.openTemp(dir)
	if err != nil {
		return err
	}
	defer unix.Close(int(fd))
	if err := fd.WriteAll(w.pending, w.first.off); err != nil {
		return err
	}
	w.tally(func(r *Result) { r.Bytes += int64(len(w.pending)) })
	f.missing -= w.chunks
	if f.missing > 0 {
		return nil
	}
	return w.finish(f, dir, fd)
}

func (w *filler) fail(f *file, err error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	dir := -1
	if f.begun && !f.settled {
		dir, _ = w.cursor.open(f.dir)
	}
	w.giveUp(f, dir, err)
}

func (w *filler) close() {
	w.flush()
	w.cursor.close()
}

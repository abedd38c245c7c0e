//go:build linux

// Package indexer keeps the chunk index in step with the export and the trash,
// in the background, and finds chunks through it.
package indexer

import (
	"context"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lbfs9p/lbfs/chunkdb"
	"github.com/lbfs9p/lbfs/fsys/internal/attic"
	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	debounce   = 500 * time.Millisecond // a file that has just changed is likely to change again
	maxDelay   = 5 * time.Second        // for a file that never rests
	rescan     = time.Hour              // for the folders that are not watched
	maxPending = 1 << 16
	firstSweep = 10 * time.Second // of a server on demand, which may not stay for long
	flushWait  = 2 * time.Second
)

// An Indexer owns the index.
type Indexer struct {
	Tree  *host.Tree
	Index *chunkdb.Index
	Trash *attic.Trash
	Log   *slog.Logger
	Watch func(dir host.FD, id record.ID, path string) // called for each folder before it is read

	Files, Bytes atomic.Int64 // read so far
	Ready        atomic.Bool  // the first scan is over

	seeker  *seeker       // nil unless it works on demand
	reading sync.Map      // of the IDs that are being read
	wake    chan struct{} // there is work, or someone is waiting for it
	again   chan struct{} // scan everything

	mu      sync.Mutex
	pending map[job]delay        // guarded by mu
	slow    map[job]time.Time    // not to be read again before; guarded by mu
	patches map[record.ID]*patch // guarded by mu
	waiters []chan struct{}      // guarded by mu
	working bool                 // guarded by mu
}

// A job is a path in the export, or an item in the trash.
type job struct {
	path  string
	trash record.Stamp
}

// A delay is when a job was first asked for, and last.
type delay struct{ first, last time.Time }

func (d delay) isOver(now time.Time) bool {
	return now.Sub(d.last) > debounce || now.Sub(d.first) > maxDelay
}

// New returns an indexer whose exported fields must be set before any other use.
// One that works on demand reads only in proportion to what clients ask for.
func New(onDemand bool) *Indexer {
	x := &Indexer{
		wake: make(chan struct{}, 1), again: make(chan struct{}, 1),
		pending: map[job]delay{}, slow: map[job]time.Time{}, patches: map[record.ID]*patch{},
	}
	if onDemand {
		x.seeker = newSeeker(x)
	}
	return x
}

func poke(c chan struct{}) {
	select {
	case c <- struct{}{}:
	default:
	}
}

// Run indexes until ctx ends. housekeep is called after each full scan.
func (x *Indexer) Run(ctx context.Context, housekeep func()) {
	var wg sync.WaitGroup
	defer wg.Wait()
	wg.Go(func() { x.follow(ctx) })
	x.Trash.Load()
	if x.seeker != nil {
		x.runOnDemand(ctx, housekeep)
		return
	}
	for {
		began := time.Now()
		x.update(ctx, job{})
		x.Flush(ctx)
		if ctx.Err() != nil {
			return
		}
		if !x.Ready.Swap(true) {
			x.Log.Info("index ready", "files_read", x.Files.Load(), "bytes_read", x.Bytes.Load(), "took", time.Since(began).Round(time.Millisecond))
		}
		housekeep()
		x.sweep(ctx)
		select {
		case <-ctx.Done():
			return
		case <-x.again:
		case <-time.After(max(rescan, 20*time.Since(began))):
		}
	}
}

// Changed asks for the file or the folder at path to be looked at soon.
func (x *Indexer) Changed(path string) { x.enqueue(job{path: path}) }

func (x *Indexer) enqueue(j job) {
	x.mu.Lock()
	defer x.mu.Unlock()
	if j == (job{}) || j.trash == 0 && len(x.pending) >= maxPending {
		poke(x.again)
		return
	}
	d, known := x.pending[j]
	if d.last = time.Now(); !known {
		d.first = d.last
	}
	if x.pending[j] = d; !known && len(x.pending) == 1 {
		poke(x.wake)
	}
}

// Flush waits, though not for long, until the changes so far are in the index.
func (x *Indexer) Flush(ctx context.Context) {
	done := make(chan struct{})
	x.mu.Lock()
	if len(x.pending) == 0 && !x.working {
		x.mu.Unlock()
		return
	}
	x.waiters = append(x.waiters, done)
	x.mu.Unlock()
	poke(x.wake)
	select {
	case <-done:
	case <-ctx.Done():
	case <-time.After(flushWait):
	}
}

// follow does the pending jobs.
func (x *Indexer) follow(ctx context.Context) {
	for {
		due, waiters, more := x.take()
		for _, j := range due {
			began := time.Now()
			x.update(ctx, j)
			// A large file that changes all the time gets a tenth of a core at most.
			if took := time.Since(began); took > debounce/2 {
				x.mu.Lock()
				x.slow[j] = time.Now().Add(9 * took)
				x.mu.Unlock()
			}
		}
		x.mu.Lock()
		x.working = false
		x.mu.Unlock()
		for _, w := range waiters {
			close(w)
		}
		var later <-chan time.Time
		if more {
			later = time.After(debounce / 2)
		}
		select {
		case <-ctx.Done():
			return
		case <-x.wake:
		case <-later:
		}
	}
}

func (x *Indexer) take() (due []job, waiters []chan struct{}, more bool) {
	x.mu.Lock()
	defer x.mu.Unlock()
	now := time.Now()
	for j, until := range x.slow {
		if now.After(until) {
			delete(x.slow, j)
		}
	}
	for j, d := range x.pending {
		if _, slow := x.slow[j]; !slow && (d.isOver(now) || len(x.waiters) > 0) {
			due = append(due, j)
			delete(x.pending, j)
		}
	}
	waiters, x.waiters, x.working = x.waiters, nil, len(due) > 0
	return due, waiters, len(x.pending) > 0
}

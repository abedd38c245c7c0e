//go:build linux

// Package tree is the cache: the server's files as this client knows them.
//
// lease.go says when that knowledge can be trusted, and lookup.go fetches it.
// Every change that is sent goes through submit.go. An open file is a version
// from the server (read.go) under drafts of what was written here (write.go),
// which save.go commits.
package tree

import (
	"context"
	"log/slog"
	"slices"
	"sync"
	"sync/atomic"
	"time"
	"weak"

	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/cli9p/internal/store"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// Config says what to cache, and where.
type Config struct {
	Addr    string
	Options session.Options
	Dir     string
	Size    int64
}

// A Tree is a cache of one export. It is safe for concurrent use.
type Tree struct {
	Root *Node

	// Bytes that files gained or changed by on each side, whether or not they had to be sent.
	Fetched, Saved atomic.Int64

	cfg     Config
	log     *slog.Logger
	session *session.Session
	store   *store.Store
	ctx     context.Context // ends at Close
	cancel  context.CancelFunc
	tasks   sync.WaitGroup
	poke    chan struct{} // try the unsent files now

	mu      sync.Mutex // guards the rest, and all that hangs from it unless that says otherwise
	closed  bool
	info    record.HelloReply
	watcher Watcher
	nodes   map[uint64]weak.Pointer[Node] // by QID path; a node lives while a listing or a user has it
	entries int                           // in all listings
	files   map[*file]struct{}            // open, or with unsent changes
	changes []*change                     // submitted and not finished, in order
	recent  []record.Stamp                // of the files last opened for reading, the latest first
	leases
	ahead
	contested map[key]time.Time // until when
	conflicts int64             // that this client has caused
	sweepAt   int               // with this many nodes, those that have died are swept out
	strays    bool              // the cache has unsent saves for another export
}

// Open opens the cache and connects. ctx bounds only that.
func Open(ctx context.Context, cfg Config) (_ *Tree, err error) {
	t := &Tree{
		cfg: cfg, log: cfg.Options.Logger, poke: make(chan struct{}, 1), watcher: nobody{},
		nodes: map[uint64]weak.Pointer[Node]{}, files: map[*file]struct{}{}, contested: map[key]time.Time{},
		leases: leases{revoked: map[key]tick{}, busy: map[key]bool{}},
	}
	if t.log == nil {
		t.log = slog.New(slog.DiscardHandler)
	}
	if t.store, err = store.Open(cfg.Dir, cfg.Size, t.log); err != nil {
		return nil, err
	}
	drafts, err := t.store.Drafts()
	var s *session.Session
	if err == nil {
		t.mu.Lock() // events wait until the tree is whole
		defer t.mu.Unlock()
		s, err = session.Open(ctx, session.Config{Addr: cfg.Addr, Options: cfg.Options, Identity: t.store.Identity, Holder: &holder{t: t}})
	}
	if err != nil {
		for _, d := range drafts {
			d.Close()
		}
		t.store.Close()
		return nil, err
	}
	t.session, t.info, t.gen = s, s.Info(), 1
	t.ctx, t.cancel = context.WithCancel(context.WithoutCancel(ctx))
	t.Root = t.newNode(&t.info.Root)
	t.recover(drafts)
	t.tasks.Go(t.tend)
	return t, nil
}

// spawn runs f in the background, unless the tree is closed. t.mu is held.
func (t *Tree) spawn(f func()) bool {
	if !t.closed {
		t.tasks.Go(f)
	}
	return !t.closed
}

// Close sends what is unsent, for as long as the server is there. What is left
// stays in the cache for the next Open, and Close returns how many files that is.
func (t *Tree) Close() (unsent int) {
	ctx, cancel := context.WithCancel(t.ctx)
	var saving, watching sync.WaitGroup
	watching.Go(func() {
		for t.session.Connected() && ctx.Err() == nil {
			time.Sleep(10 * time.Millisecond)
		}
		cancel()
	})
	for _, f := range t.allFiles() {
		saving.Go(func() { _ = f.flush(ctx) }) // a failure has been logged
	}
	saving.Wait()
	cancel()
	watching.Wait()

	t.mu.Lock()
	t.closed = true
	t.mu.Unlock()
	t.cancel()
	t.tasks.Wait()
	for _, f := range t.allFiles() {
		if f.shelve() {
			unsent++
		}
	}
	t.session.Close()
	if t.saveListings(); unsent == 0 && !t.strays && t.session.Settled() {
		t.store.Identity.Retire()
	}
	t.store.Close()
	return unsent
}

func (t *Tree) allFiles() []*file { return t.filesWhere(func(*file) bool { return true }) }

// filesWhere returns the files for which fits, which runs under t.mu, holds.
func (t *Tree) filesWhere(fits func(*file) bool) (files []*file) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for f := range t.files {
		if fits(f) {
			files = append(files, f)
		}
	}
	return files
}

// Server returns what the server said of itself.
func (t *Tree) Server() record.HelloReply {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.info
}

// Connected reports whether the server is there.
func (t *Tree) Connected() bool { return t.session.Connected() }

// Permission bits, for Access.
const (
	MayExec  p9.FileMode = 1
	MayWrite p9.FileMode = 2
	MayRead  p9.FileMode = 4
)

// may reports whether a file's mode lets the server's user at it. An ACL may allow more.
func (t *Tree) may(a *record.Attr, want p9.FileMode) bool {
	mode := a.Mode
	switch {
	case t.info.UID == 0:
		return want&MayExec == 0 || mode.IsDir() || mode&0o111 != 0
	case a.UID == t.info.UID:
		mode >>= 6
	case slices.Contains(t.info.Groups, a.GID):
		mode >>= 3
	}
	return mode&want == want
}

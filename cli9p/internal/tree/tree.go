//go:build linux

// Package tree is the cache as programs see it: open files, and a view of what
// is known of the server's files, with the log of unsent changes laid over it.
//
// node.go and overlay.go make the view. Every change goes into the log through
// submit.go, and land.go takes in what became of it. An open file is a version
// from the server (read.go) under drafts of what was written here (write.go).
package tree

import (
	"context"
	"errors"
	"log/slog"
	"sync"
	"sync/atomic"
	"time"

	"github.com/lbfs9p/lbfs/cli9p/internal/access"
	"github.com/lbfs9p/lbfs/cli9p/internal/changelog"
	"github.com/lbfs9p/lbfs/cli9p/internal/known"
	"github.com/lbfs9p/lbfs/cli9p/internal/replay"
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

	// WriteBehind lets a change return once it is in the log, where a delegation covers it.
	WriteBehind bool

	// Offline is WriteBehind that goes on while the server is away.
	Offline bool

	// AdoptUnsent sends the changes that the cache has for another export to this one.
	AdoptUnsent bool
}

// A Tree is a cache of one export. It is safe for concurrent use.
type Tree struct {
	Root *Node

	// Bytes that files gained or changed by on each side, whether or not they had to be sent.
	Fetched, Saved atomic.Int64

	// These are set by Open. Each has its own lock, which is taken after mu.
	cfg      Config
	logger   *slog.Logger
	session  *session.Session
	store    *store.Store
	known    *known.Cache
	log      *changelog.Log
	replayer *replay.Replayer
	ahead    ahead
	server   atomic.Pointer[server]
	keeper   keeper
	reunion  reunion
	mendTurn sync.Mutex // held by a mending; taken before mu

	ctx    context.Context // ends at Close
	cancel context.CancelFunc
	tasks  sync.WaitGroup

	// mu guards the fields below, and those of every Node, file and Handle unless
	// they say otherwise. It is never held while the server is asked. A method
	// takes it if it is exported or has a context, and otherwise needs it held,
	// unless it says otherwise.
	mu        sync.Mutex
	closed    bool
	watcher   Watcher
	open      map[*file]struct{} // that have handles
	recent    []recentRead       // the latest first
	contested map[place]time.Time
	volumes   map[volume]*record.LimitsReply
	roomless  map[*changelog.Entry]bool // that the server has had no room for
	mending   map[*changelog.File]bool  // and whether it has been refused again meanwhile
	mendings  int                       // that have been begun
	aliases   aliases
	claims    claims
	troubles  troubles
	space     space
}

// server is what the server said of itself when the session began.
type server struct {
	record.HelloReply
	user access.User
}

func (s *server) hasLeases() bool { return s.TermMS > 0 }

func (t *Tree) setServer(hello record.HelloReply) {
	t.server.Store(&server{hello, access.User{UID: hello.UID, Groups: hello.Groups}})
}

func (t *Tree) user() *access.User { return &t.server.Load().user }

// Server returns what the server said of itself.
func (t *Tree) Server() record.HelloReply { return t.server.Load().HelloReply }

// Connected reports whether the server is there.
func (t *Tree) Connected() bool { return t.session.Connected() }

// Open opens the cache and connects. ctx bounds only that.
func Open(ctx context.Context, cfg Config) (*Tree, error) {
	cfg.WriteBehind = cfg.WriteBehind || cfg.Offline
	t, err := open(ctx, cfg)
	if err != nil {
		return nil, err
	}
	t.session.AwaitStart(ctx)
	if problem := t.session.Problem(); problem != nil && cfg.Offline {
		t.logger.Warn("working offline, from the cache", "server", cfg.Addr, "err", problem)
	}
	return t, nil
}

func open(ctx context.Context, cfg Config) (_ *Tree, err error) {
	t := &Tree{
		cfg: cfg, logger: cfg.Options.Logger, watcher: nobody{},
		open: map[*file]struct{}{}, contested: map[place]time.Time{}, volumes: map[volume]*record.LimitsReply{},
		roomless: map[*changelog.Entry]bool{}, mending: map[*changelog.File]bool{},
	}
	if t.logger == nil {
		t.logger = slog.New(slog.DiscardHandler)
	}
	if t.store, err = store.Open(cfg.Dir, cfg.Size, t.logger); err != nil {
		return nil, err
	}
	if _, err := t.store.Identity.NextSeq(); errors.Is(err, store.ErrNoNumbers) {
		t.store.Identity.Renew() // preconditions keep what is sent again from doing harm
	}
	t.mu.Lock() // events wait until the tree is whole
	defer t.mu.Unlock()
	offline := t.offlineConfig()
	t.session, err = session.Open(ctx, session.Config{
		Addr: cfg.Addr, Options: cfg.Options, Identity: t.store.Identity, Delegating: cfg.WriteBehind,
		Holder: &holder{t: t, begun: offline.StartsAlone()}, Offline: offline,
	})
	if err != nil {
		t.store.Close()
		return nil, err
	}
	t.ctx, t.cancel = context.WithCancel(context.WithoutCancel(ctx))
	if cfg.Offline {
		t.store.KeepForOffline(t.isDetached)
	}
	t.assemble(t.session.Info())
	if cfg.WriteBehind && t.session.Revision() < 2 {
		t.logger.Warn("this server is too old for write-behind, or is not lbfs, so the cache writes through", "server", cfg.Addr)
	}
	t.spawn(func() { t.replayer.Run(t.ctx) })
	t.spawn(t.tendFiles)
	t.spawn(t.tendLog)
	t.spawn(t.tendListings)
	t.spawn(t.keepPins)
	if !offline.StartsAlone() {
		t.spawn(t.saveServer)
		t.catchUp()
		t.renewSpace()
	}
	return t, nil
}

// assemble makes the parts, and lays what an earlier process left unsent over the view.
func (t *Tree) assemble(hello record.HelloReply) {
	t.setServer(hello)
	t.known = known.New(t.session, t.store, hello)
	t.log = changelog.Open(changelog.Config{
		Dir: t.cfg.Dir, Export: hello.Root.ID, Adopt: t.cfg.AdoptUnsent,
		Client: t.store.Identity.ID(), Disk: t.store, Logger: t.logger, Forget: t.session.Settle,
	})
	t.replayer = replay.New(t.log, t.session, t.store, owner{t})
	t.ahead.init(t)
	t.aliases.init(t.store)
	t.claims.init()
	t.keeper.init(t.store.Pins())
	t.Root = t.nodeOf(t.known.Root)
	t.Root.setLogged(t.log.Root)
	t.restore()
	for _, dir := range t.log.Strays() {
		t.logger.Error(errStranded.Error(), "folder", dir)
	}
}

// spawn runs job in the background, unless the tree is closed.
func (t *Tree) spawn(job func()) (started bool) {
	if !t.closed {
		t.tasks.Go(job)
	}
	return !t.closed
}

// every calls job, without t.mu, at that interval until the tree closes.
func (t *Tree) every(interval time.Duration, job func()) {
	tick := time.NewTicker(interval)
	defer tick.Stop()
	for {
		select {
		case <-t.ctx.Done():
			return
		case <-tick.C:
			job()
		}
	}
}

// tendLog keeps the log within a second of the disk.
func (t *Tree) tendLog() {
	t.every(time.Second, func() {
		if t.log.NeedsSync() {
			_ = t.log.Sync() // after a failure, changes wait for the server
		}
		t.mu.Lock()
		defer t.mu.Unlock()
		t.aliases.save()
		t.claims.forgetIdle()
	})
}

// tendListings keeps the listings on the disk up to date, at a small share of the time.
func (t *Tree) tendListings() {
	const share = 50
	for pause := time.Second; sleep(t.ctx, pause) == nil; {
		began := time.Now()
		t.known.SaveListings()
		pause = min(max(time.Second, share*time.Since(began)), 10*time.Second)
	}
}

// Close sends what is unsent, for as long as the server is there. What is left
// stays in the cache for the next Open, and Close returns how many changes that is.
func (t *Tree) Close() (unsent int) {
	t.logOpenDrafts()
	if changes, bytes := t.log.Size(); changes > 0 && t.Connected() {
		t.logger.Info("sending what is left", "changes", changes, "bytes", bytes)
	}
	_ = t.drain(t.ctx, func(context.Context) error { return t.session.Problem() }) // what is left is counted below

	t.mu.Lock()
	t.closed = true
	t.mu.Unlock()
	t.cancel()
	t.tasks.Wait()
	t.logOpenDrafts()
	if err := t.log.Close(); err != nil {
		t.logger.Error("cannot write the log of unsent changes", "err", err)
	}
	unsent = t.log.Summarize(0).Changes
	t.session.Close()
	t.known.SaveListings()
	t.saveServer()

	t.mu.Lock()
	defer t.mu.Unlock()
	for f := range t.open {
		f.dropBase()
	}
	t.aliases.save()
	if changes, _ := t.log.Size(); changes == 0 && len(t.log.Strays()) == 0 && t.session.Settled() {
		t.store.Identity.Retire()
	}
	t.store.Close()
	return unsent
}

// openFiles returns the open files for which fits holds. It takes t.mu, and calls fits under it.
func (t *Tree) openFiles(fits func(*file) bool) (files []*file) {
	t.mu.Lock()
	defer t.mu.Unlock()
	for f := range t.open {
		if fits(f) {
			files = append(files, f)
		}
	}
	return files
}

func wait(ctx context.Context, done <-chan struct{}) error {
	select {
	case <-done:
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

func sleep(ctx context.Context, d time.Duration) error {
	select {
	case <-time.After(d):
		return nil
	case <-ctx.Done():
		return ctx.Err()
	}
}

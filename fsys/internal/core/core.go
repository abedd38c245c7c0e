//go:build linux

// Package core joins the parts of an export, and holds what plain 9P requests
// and LBFS records both do with them.
package core

import (
	"context"
	"fmt"
	"log/slog"
	"sync"
	"sync/atomic"

	"github.com/hugelgupf/p9/linux"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/chunkdb"
	"github.com/lbfs9p/lbfs/fsys/internal/attic"
	"github.com/lbfs9p/lbfs/fsys/internal/edition"
	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/fsys/internal/indexer"
	"github.com/lbfs9p/lbfs/fsys/internal/journal"
	"github.com/lbfs9p/lbfs/fsys/internal/lease"
	"github.com/lbfs9p/lbfs/fsys/internal/once"
	"github.com/lbfs9p/lbfs/fsys/internal/state"
	"github.com/lbfs9p/lbfs/fsys/internal/temp"
	"github.com/lbfs9p/lbfs/fsys/internal/view"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// Config is how an export is run.
type Config struct {
	Dir, State          string
	ReadOnly, Special   bool
	OnDemand            bool
	Makeshift           string // as in fsys.Options
	TrashSize, TempSize int64
	Log                 *slog.Logger
}

// A Core is an open export.
type Core struct {
	Config
	Tree      *host.Tree
	Pool      *host.Pool
	Views     view.Table
	Editions  *edition.Table
	Leases    *lease.Manager
	Journal   *journal.Journal
	Once      *once.Log
	Temps     *temp.Store
	Trash     *attic.Trash
	Conflicts *attic.Conflicts
	Indexer   *indexer.Indexer

	Opened   atomic.Int64 // descriptors that clients hold open
	maxOpen  int64
	state    host.FD
	overflow *state.Overflow // may be nil
	closers  []func()        // run last to first
	chores   sync.WaitGroup
}

// Open opens an export, undoes interrupted commits, and starts to index.
func Open(cfg Config) (_ *Core, err error) {
	c := &Core{Config: cfg}
	defer func() {
		if err != nil {
			c.Close()
		}
	}()
	dir, err := host.OpenPath(cfg.Dir, unix.O_PATH|unix.O_DIRECTORY) // before any state is made for it
	dir.Close()
	if err != nil {
		return nil, err
	}
	folder, err := state.Open(cfg.State)
	if err != nil {
		return nil, fmt.Errorf("state folder %s: %w", cfg.State, err)
	}
	c.closers = append(c.closers, folder.Close)
	if c.Tree, err = host.OpenTree(cfg.Dir, cfg.State, cfg.Special); err != nil {
		return nil, err
	}
	c.closers = append(c.closers, c.Tree.Root.Close)
	if c.state, err = host.OpenPath(cfg.State, unix.O_PATH|unix.O_DIRECTORY); err != nil {
		return nil, err
	}
	c.closers = append(c.closers, c.state.Close)
	if c.Editions, err = edition.Open(folder.Path("editions"), c.Tree, c.Log); err != nil {
		return nil, err
	}
	if err := c.recover(folder); err != nil {
		return nil, err
	}
	return c, c.start(folder)
}

func (c *Core) recover(folder *state.Folder) (err error) {
	if c.Once, err = once.Open(folder.Path("once"), c.Log); err != nil {
		return err
	}
	c.closers = append(c.closers, c.Once.Close)
	c.overflow = folder.Overflow(c.state, c.Tree.Root)
	part := func(name string) state.Part { return state.Part{Dir: folder.Path(name), Overflow: c.overflow} }
	if c.Temps, err = temp.Open(part("temp"), c.TempSize); err != nil {
		return err
	}
	c.Conflicts = &attic.Conflicts{Part: part("conflicts"), Log: c.Log}
	root, err := c.Tree.Stat(c.Tree.Root)
	if err != nil {
		return err
	}
	c.Journal = &journal.Journal{Part: part("journal"), Tree: c.Tree, Root: root.ID, Once: c.Once, Log: c.Log}
	if len(c.Once.Plans()) > 0 { // before anyone is told the stamps that this changes
		attic.DropLinked(folder.Path("trash"))
	}
	return c.Journal.Recover(func(path string, saved journal.Content) error {
		_, err := c.Conflicts.Keep(path, "", record.Total(saved.Extents), func(fd host.FD) error { return saved.WriteTo(fd, host.None) })
		return err
	})
}

func (c *Core) start(folder *state.Folder) (err error) {
	var limit unix.Rlimit
	if err := unix.Getrlimit(unix.RLIMIT_NOFILE, &limit); err != nil {
		return err
	}
	// Of the descriptors, fids that are not open get two fifths, and open files as many.
	c.maxOpen = int64(min(limit.Cur, 1<<20)) * 2 / 5
	c.Pool = &host.Pool{Tree: c.Tree, Budget: int(c.maxOpen), InUse: c.Views.IsOpen, Locate: c.Locate}

	x := indexer.New(c.OnDemand)
	c.Indexer, c.Trash = x, attic.NewTrash(folder.Path("trash"), c.state, c.TrashSize, x)
	if c.overflow != nil {
		c.overflow.GiveWay = c.Trash.GiveWay
	}
	if x.Index, err = chunkdb.OpenIndex(folder.Path("index"), c.Log); err != nil {
		return err
	}
	c.closers = append(c.closers, func() { _ = x.Index.Close() }) // the index is only a hint
	if c.Leases, err = lease.New(folder.Path("holders"), c.Log, c.noticed); err != nil {
		return err
	}
	c.closers = append(c.closers, c.Leases.Close)
	x.Tree, x.Trash, x.Log, x.Watch = c.Tree, c.Trash, c.Log, c.Leases.Watch

	var running sync.WaitGroup
	ctx, cancel := context.WithCancel(context.Background())
	running.Go(func() { x.Run(ctx, c.Temps.Expire) })
	running.Go(func() { c.Trash.Run(ctx) })
	running.Go(func() { c.Editions.Run(ctx, func(id record.ID) { c.Leases.Written(id, nil) }) })
	c.closers = append(c.closers, running.Wait, cancel)
	return nil
}

// Close stops the export. No request may be running.
func (c *Core) Close() {
	c.chores.Wait()
	for ; len(c.closers) > 0; c.closers = c.closers[:len(c.closers)-1] {
		c.closers[len(c.closers)-1]()
	}
}

// Go runs a chore that no reply waits for, though Close does.
func (c *Core) Go(chore func()) { c.chores.Go(chore) }

func (c *Core) noticed(notices []lease.Notice) {
	for _, n := range notices {
		c.Indexer.Changed(n.Path)
		if n.Created && c.Leases.Holders() > 0 {
			fd, a, err := c.Tree.Find(c.Tree.Root, n.Path, record.ID{})
			fd.Close()
			if err == nil && !a.Mode.IsDir() && a.NLink > 1 {
				c.Leases.Linked(a.ID, nil)
			}
		}
	}
}

// CatchUp waits, though not for long, until the index knows of all changes so far.
func (c *Core) CatchUp(ctx context.Context) {
	c.Leases.Flush()
	c.Trash.Flush()
	c.Indexer.Flush(ctx)
}

// Locate returns where a file or folder was last seen, from the export's root.
func (c *Core) Locate(id record.ID) (string, bool) {
	if path, ok := c.Leases.Locate(id); ok {
		return path, true
	}
	return c.Indexer.Locate(id)
}

// Where returns the path of fd's file from the export's root, if the name that
// it was reached by is still its own.
func (c *Core) Where(fd host.FD, id record.ID) (string, bool) {
	path, err := host.PathOf(c.Tree.Root, fd)
	if err == nil {
		fd, _, err = c.Tree.Find(c.Tree.Root, path, id)
		fd.Close()
	}
	return path, err == nil
}

// MakeRoom runs f, and runs it again if the disk was full and the trash was not empty.
func (c *Core) MakeRoom(f func() error) error {
	err := f()
	if state.IsFull(err) && c.Trash.Empty("") {
		c.Log.Warn("the disk is full: emptied the trash")
		return f()
	}
	return err
}

// Spare returns how many descriptors the changes that are under way may hold between them.
func (c *Core) Spare() int64 { return c.maxOpen * 3 / 8 }

// A Quota counts the descriptors that one client holds open.
type Quota struct{ n atomic.Int64 }

// Take counts one more descriptor against the export, and against q, which may
// have three quarters of the export's.
func (c *Core) Take(q *Quota) error {
	if all, own := c.Opened.Add(1), q.n.Add(1); all > c.maxOpen || own > c.maxOpen*3/4 {
		c.Give(q)
		return &record.Error{Errno: linux.EMFILE, Text: "too many files are open on the server; raise its limit on descriptors"}
	}
	return nil
}

// Give undoes a Take.
func (c *Core) Give(q *Quota) {
	c.Opened.Add(-1)
	q.n.Add(-1)
}

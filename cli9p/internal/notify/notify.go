//go:build linux

// Package notify finds out what others have changed in the folders that programs watch.
//
// A callback says only that an entry may have changed, and comes once. So each
// such folder is followed: it is listed again after a callback, which renews the
// lease, and the listing is compared with the last. No other folder is, since
// that costs traffic, and keeps other clients from having it delegated.
//
// This file decides what is followed, with the help of watches.go. round.go
// lists, compare.go turns two listings into events, and own.go leaves this
// client's changes out of those.
package notify

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"github.com/lbfs9p/lbfs/cli9p/internal/tree"
)

const (
	maxEntries = 1 << 20 // of all folders together, each of which counts as folderCost more
	folderCost = 8

	useTime      = 10 * time.Second // a folder is followed for this long after the last sign of a watch
	listPatience = 2 * time.Second  // how long a lookup waits for a folder's first listing
	scanPause    = time.Second      // between two searches for watches
	scanShare    = 100              // and at least this many times as long as one takes
)

// A Kernel is the kernel's side of a mount. Its methods are called without Follower.mu.
type Kernel interface {
	// Watched is told which inode numbers have watches. It returns those that
	// are folders, and the folders of the others.
	Watched(inos map[uint64]bool) []*tree.Node
	// Has reports whether the kernel has an inode for a folder, without which that has no watch.
	Has(dir *tree.Node) bool
	// Report tells the watchers. It may block, and is called by one goroutine.
	Report(Event)
}

// A Follower follows the watched folders of one mount. It is safe for concurrent use.
type Follower struct {
	tree    *tree.Tree
	kernel  Kernel
	log     *slog.Logger
	callers callers
	wake    chan struct{}
	first   chan struct{} // has an element for each first listing under way

	ctx    context.Context // ends at Close
	cancel context.CancelFunc
	tasks  sync.WaitGroup

	mu         sync.Mutex // guards the rest, and every folder; taken after the mount's lock, and before the tree's
	folders    map[*tree.Node]*folder
	made       map[*tree.Node]time.Time // folders whose making has lately been reported
	size       int                      // what counts against maxEntries
	complained bool
}

// A folder is one that is followed.
type folder struct {
	node    *tree.Node    // never changes
	addedAt time.Time     // likewise
	listed  chan struct{} // likewise; closed after the first attempt to list it

	usedAt    time.Time // the last sign of a watch
	hasHidden bool      // a watch that cannot be seen may be on it

	seen      map[string]tree.Sighting // what its watchers have been told; nil until it has been listed
	survey    *tree.Survey             // nil if it must be listed, whatever has been called back
	dueAt     time.Time                // it is not listed before then
	own       map[string]int           // how many of this client's changes of each name are under way; zero if one has crossed the listing
	isListing bool                     // a listing is under way
}

// New returns a Follower that reports nothing until Start. It follows the root
// for good, since a watch on that needs no lookup.
func New(t *tree.Tree, kernel Kernel, log *slog.Logger) *Follower {
	f := &Follower{
		tree: t, kernel: kernel, log: log, wake: make(chan struct{}, 1), first: make(chan struct{}, maxListings),
		folders: map[*tree.Node]*folder{}, made: map[*tree.Node]time.Time{},
	}
	f.ctx, f.cancel = context.WithCancel(context.Background())
	if root := f.follow(t.Root, true); t.Connected() {
		root.await()
	}
	return f
}

// Start begins to report changes, and to search for watches on the device.
func (f *Follower) Start(device Device) {
	f.tasks.Go(f.run)
	f.tasks.Go(func() { f.scan(device) })
}

// Close returns when nothing more will be reported.
func (f *Follower) Close() {
	f.mu.Lock()
	f.cancel()
	f.mu.Unlock()
	f.tasks.Wait()
}

// Wake says that something has been called back. It does not block.
func (f *Follower) Wake() {
	select {
	case f.wake <- struct{}{}:
	default:
	}
}

// Use says that a thread has looked up the folder dir, or a file in it. If it may
// be adding a watch, and the folder has yet to be listed, Use returns a function
// that waits for that, after which no change is missed.
func (f *Follower) Use(dir *tree.Node, pid uint32) (wait func()) {
	kind := f.callers.kindOf(pid)
	if kind == plainCaller {
		return nil
	}
	d := f.follow(dir, kind == hiddenCaller)
	if d == nil || !f.tree.Connected() {
		return nil
	}
	select {
	case <-d.listed:
		return nil
	default:
		return d.await
	}
}

// Follows reports whether a folder is followed.
func (f *Follower) Follows(dir *tree.Node) bool {
	f.mu.Lock()
	defer f.mu.Unlock()
	return f.folders[dir] != nil
}

// await waits for the first listing, unless that takes long.
func (d *folder) await() {
	select {
	case <-d.listed:
	case <-time.After(time.Until(d.addedAt.Add(listPatience))):
	}
}

// follow notes a sign of a watch. It returns nil if the folder cannot be followed. It takes f.mu.
func (f *Follower) follow(dir *tree.Node, isHidden bool) *folder {
	f.mu.Lock()
	defer f.mu.Unlock()
	d := f.folders[dir]
	if d == nil {
		if f.ctx.Err() != nil || !f.hasRoom(folderCost) {
			return nil
		}
		d = f.add(dir)
	}
	d.usedAt = time.Now()
	d.hasHidden = d.hasHidden || isHidden
	return d
}

// add needs f.mu.
func (f *Follower) add(dir *tree.Node) *folder {
	d := &folder{node: dir, addedAt: time.Now(), listed: make(chan struct{})}
	f.folders[dir] = d
	f.size += folderCost
	if _, isNew := f.made[dir]; !isNew {
		d.isListing = true
		f.tasks.Go(func() { f.listFirst(d) })
		return d
	}
	// On a local disk, a watcher would have been in time for what has been put in it since.
	delete(f.made, dir)
	d.seen = map[string]tree.Sighting{}
	d.dueAt = time.Now().Add(watchDelay)
	close(d.listed)
	time.AfterFunc(watchDelay, f.Wake)
	return d
}

// drop needs f.mu.
func (f *Follower) drop(d *folder) {
	if f.folders[d.node] == d {
		delete(f.folders, d.node)
		f.size -= folderCost + len(d.seen)
	}
}

// hasRoom needs f.mu.
func (f *Follower) hasRoom(more int) bool {
	fits := f.size+more <= maxEntries
	if !fits && !f.complained {
		f.complained = true
		f.log.Warn("the watched folders have too many entries, so changes in some are not reported", "limit", maxEntries)
	}
	return fits
}

// scan follows the folders that are seen to be watched, and drops the others, until Close.
func (f *Follower) scan(device Device) {
	for {
		began := time.Now()
		inos := device.watchedInodes()
		pause := max(scanPause, min(scanShare*time.Since(began), useTime))
		for _, dir := range f.kernel.Watched(inos) {
			f.follow(dir, false)
		}
		f.dropUnused(began.Add(-useTime))
		f.Wake() // for what is due after a pause or a reconnect
		if !f.sleep(pause) {
			return
		}
	}
}

// dropUnused drops the folders that have had no sign of a watch since then. It takes f.mu.
func (f *Follower) dropUnused(since time.Time) {
	var hidden []*folder
	f.mu.Lock()
	for dir, when := range f.made {
		if when.Before(since) {
			delete(f.made, dir)
		}
	}
	for _, d := range f.folders {
		switch {
		case d.usedAt.After(since):
		case d.hasHidden:
			hidden = append(hidden, d)
		default:
			f.drop(d)
		}
	}
	f.mu.Unlock()
	for _, d := range hidden {
		isKept := f.kernel.Has(d.node)
		f.mu.Lock()
		if isKept {
			d.usedAt = time.Now()
		} else if d.usedAt.Before(since) {
			f.drop(d)
		}
		f.mu.Unlock()
	}
}

// sleep reports false if Close has come.
func (f *Follower) sleep(d time.Duration) bool {
	select {
	case <-time.After(d):
		return true
	case <-f.ctx.Done():
		return false
	}
}

//go:build linux

package tree

// Working offline. While the server is away, what was last heard of it is trusted,
// and every change stays behind, with only its precondition to keep it safe. The
// cache stays detached until the server has those changes, so that no call waits for them.

import (
	"context"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/lbfs9p/lbfs/cli9p/internal/changelog"
	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/cli9p/internal/store"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// offlineTrust is how long a watcher may serve what it is given offline. It is told to drop that at a reconnect.
const offlineTrust = time.Minute

// lostAndFound is what a new file system has in it.
const lostAndFound = "lost+found"

var errEmptied = fmt.Errorf("%w: the export is now empty; put its files back, or mount once without --offline to send the changes all the same", session.ErrUnfit)

// A reunion counts the times that the server has come back, and those after which it has caught up.
type reunion struct{ begun, ended atomic.Uint64 }

// isDetached reports whether changes stay behind without a delegation. It needs no lock.
func (t *Tree) isDetached() bool {
	return t.cfg.Offline && (t.session.IsOffline() || t.reunion.ended.Load() < t.reunion.begun.Load())
}

// trust returns how much longer what is known and not called back can be served. It needs no lock.
func (t *Tree) trust() time.Duration {
	if t.session.IsOffline() {
		return offlineTrust
	}
	return t.session.Lease()
}

// WorksOffline reports whether the tree goes on while the server is away.
func (t *Tree) WorksOffline() bool { return t.cfg.Offline }

// offlineConfig returns what the session needs to work offline, or nil.
func (t *Tree) offlineConfig() *session.Offline {
	if !t.cfg.Offline {
		return nil
	}
	o := &session.Offline{Inspect: t.inspect}
	if last := t.store.Server(); last != nil && last.Hello.TermMS > 0 && !t.cfg.AdoptUnsent {
		o.Hello = last.Hello
		o.Limits = last.Limits
		o.Revision = last.Revision
	}
	return o
}

// saveServer keeps what it takes to start offline. It needs no lock.
func (t *Tree) saveServer() {
	server := store.Server{Hello: t.session.Info(), Limits: t.session.Limits(), Revision: t.session.Revision()}
	server.Hello.Root = t.known.Root.State().Attr
	if err := t.store.SaveServer(server); err != nil && t.cfg.Offline {
		t.logger.Warn("cannot write to the cache, which may not start without the server", "err", err)
	}
}

// saveView makes what is known survive a power cut, if it may have to stand in
// for the server. That comes before changes leave the log. It takes t.mu.
func (t *Tree) saveView() {
	t.mu.Lock()
	t.aliases.save()
	t.mu.Unlock()
	t.known.SaveListings()
	t.store.Flush()
}

// inspect looks at a server that has come back, while the tree is still offline.
func (t *Tree) inspect(ctx context.Context, call session.Caller) error {
	t.mu.Lock() // which Open holds until the tree is whole
	changes, _ := t.log.Size()
	expectsEntries := changes > 0 && t.Root.keepsServersEntry()
	t.mu.Unlock()
	if expectsEntries {
		r := &record.Names{}
		if err := call(ctx, r); err == nil && !slices.ContainsFunc(r.Reply.Entries, func(e record.Name) bool { return e.Name != lostAndFound }) {
			return errEmptied
		} else if ctx.Err() != nil {
			return err
		}
	}
	if err := t.inspectDatabases(ctx, call); err != nil {
		return err
	}
	t.reunion.begun.Add(1)
	return nil
}

// keepsServersEntry reports whether the folder n has an entry of the server's that no unsent change touches.
func (n *Node) keepsServersEntry() bool {
	n.server.Entry("") // which takes in the listing from the disk
	for _, child := range n.server.Children() {
		if _, changed := n.dir.names[child.Name]; !changed && child.Name != lostAndFound {
			return true
		}
	}
	return false
}

// reunite ends the detachment, in the background, once the server has all that was done without it.
func (t *Tree) reunite() {
	begun := t.reunion.begun.Load()
	t.spawn(func() {
		if t.settle(t.ctx, func(c *changelog.Change) bool { return c.Behind }) != nil {
			return
		}
		t.mu.Lock()
		t.reunion.ended.Store(max(begun, t.reunion.ended.Load()))
		t.mu.Unlock()
		t.reclaimLocks(t.ctx)
	})
}

//go:build linux

package tree

// Delegations. A change can stay behind only in folders that this client has the
// sole right to. It gets that with each lease on a folder that nobody else is
// using, asks for it where it has had to wait (claimFor), and gives it back when
// another client wants in (recall).

import (
	"context"
	"maps"
	"sync"
	"time"

	"github.com/lbfs9p/lbfs/cli9p/internal/changelog"
	"github.com/lbfs9p/lbfs/cli9p/internal/known"
	"github.com/lbfs9p/lbfs/cli9p/internal/replay"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	activeTime = 10 * time.Second // a folder that was changed this lately is kept when one above it is recalled
	claimPause = 2 * time.Second  // between claims on one folder
	widenTime  = 3 * time.Second  // a claim that comes this soon after one that was granted takes in both
)

// claims is guarded by Tree.mu.
type claims struct {
	active  map[*Node]time.Time // when a change last stayed behind in each folder
	asked   map[*known.File]time.Time
	granted *known.File // the top of the last claim that was
	at      time.Time
}

func (c *claims) init() {
	c.active = map[*Node]time.Time{}
	c.asked = map[*known.File]time.Time{}
}

func (c *claims) noteActive(dirs ...*Node) {
	for _, dir := range dirs {
		if dir != nil {
			c.active[dir] = time.Now()
		}
	}
}

// noteChange notes the folders that a change which stays behind is about.
func (c *claims) noteChange(change *changelog.Change) {
	c.noteActive(nodeIn(change.Dir), nodeIn(change.NewDir))
	n := nodeIn(change.File)
	if n.dir != nil {
		c.noteActive(n)
	}
	if change.Linked {
		for _, at := range n.places() {
			c.noteActive(at.dir)
		}
	}
}

func (c *claims) forgetIdle() {
	maps.DeleteFunc(c.active, func(dir *Node, when time.Time) bool { return time.Since(when) > activeTime && !dir.hasChanges() })
	maps.DeleteFunc(c.asked, func(_ *known.File, when time.Time) bool { return time.Since(when) > claimPause })
}

// isCovered reports whether no other client can look at n without this one being asked first.
func (n *Node) isCovered() bool {
	switch {
	case !n.t.cfg.WriteBehind || n.retired || n.gone || n.file != nil && n.file.hasServerLocks():
		return false
	case n.t.isDetached():
		return !n.unnamed
	case n.dir != nil && n.server != nil:
		return n.server.IsDelegated()
	case n.server != nil && !n.base.Leased: // it may be reached in some way that the server cannot watch
		return false
	}
	places := n.places()
	for _, at := range places {
		if !at.dir.isCovered() {
			return false
		}
	}
	return len(places) > 0 && (n.dir != nil || len(places) >= int(n.view().NLink))
}

// claimFor asks, in the background, for the folders among nodes in which a change has had to wait.
func (t *Tree) claimFor(nodes ...*Node) {
	if !t.cfg.WriteBehind || t.session.Revision() < 2 {
		return
	}
	for _, n := range nodes {
		if n == nil || n.dir == nil || n.server == nil || n.server.IsDelegated() || time.Since(t.claims.asked[n.server]) < claimPause {
			continue
		}
		dir, top := n.server, n.server
		if time.Since(t.claims.at) < widenTime {
			top = commonFolder(dir, t.claims.granted)
		}
		t.claims.asked[dir] = time.Now()
		t.spawn(func() { t.claim(t.ctx, dir, top) })
	}
}

// claim asks for the subtree of top, for the sake of dir.
func (t *Tree) claim(ctx context.Context, dir, top *known.File) {
	if top.Claim(ctx) != nil || !dir.IsDelegated() { // then changes go on waiting
		return
	}
	t.mu.Lock()
	defer t.mu.Unlock()
	t.claims.granted = top
	t.claims.at = time.Now()
}

// commonFolder returns the lowest folder that has both a and b in its subtree, or else a.
func commonFolder(a, b *known.File) *known.File {
	aboveB := map[*known.File]bool{}
	for ; b != nil; b = b.Place().Dir {
		aboveB[b] = true
	}
	for at := a; at != nil; at = at.Place().Dir {
		if aboveB[at] {
			return at
		}
	}
	return a
}

// recall begins to answer the event with that number, for which another client waits.
// With the folder go the subtrees below it that this client is not working in,
// since that client is likely to want those next.
func (t *Tree) recall(e record.Event, number uint64) {
	release := &record.Release{Session: t.server.Load().Session, Event: number}
	done := func() {}
	if e.Kind == record.EventRecall {
		release.Folders, done = t.known.Surrender(e.Ino, t.foldersInUse())
	}
	t.spawn(func() {
		defer done()
		if t.flushFolder(t.ctx, e) == nil {
			t.release(t.ctx, release)
		}
	})
}

// foldersInUse returns those in which changes may be unsent or locks local, and all above them.
func (t *Tree) foldersInUse() map[*known.File]bool {
	inUse := map[*known.File]bool{}
	add := func(dir *Node) {
		if dir == nil {
			return
		}
		for at := dir.server; at != nil && !inUse[at]; at = at.Place().Dir {
			inUse[at] = true
		}
	}
	for dir := range t.claims.active {
		add(dir)
	}
	for f := range t.open {
		if f.hasLocalLocks() {
			for _, at := range append(f.places(), f.place()) {
				add(at.dir)
			}
		}
	}
	return inUse
}

// flushFolder returns when the server has what the other client must find in the folder of e.
func (t *Tree) flushFolder(ctx context.Context, e record.Event) error {
	if t.known.Find(e.Ino) == nil { // the answer that tells of its making may be on its way
		if _, err := t.log.AwaitLanding(ctx, func(c *changelog.Change) bool { return c.Behind && c.Mode.IsDir() }); err != nil {
			return err
		}
	}
	t.mu.Lock()
	dir := viewOf(t.known.Find(e.Ino))
	var logged *changelog.File
	if dir != nil {
		logged = dir.logged
	}
	t.mu.Unlock()
	if e.Kind == record.EventRecall { // what is parked may go by now, and later would meet the other's changes
		t.log.Retry()
	}
	err := t.log.Drain(ctx, func(c *changelog.Change) bool {
		return c.Behind && (c.Linked || logged != nil && (c.Dir == logged || c.NewDir == logged || c.File == logged || c.Victim == logged))
	})
	if err != nil {
		return err
	}
	if e.Kind == record.EventRecall {
		t.exposeOpenFiles(ctx)
	}
	return nil
}

// exposeOpenFiles readies the open files that no delegation covers any longer for other clients' changes.
func (t *Tree) exposeOpenFiles(ctx context.Context) {
	exposed := t.openFiles(func(f *file) bool {
		return (f.hasLocalLocks() || f.writers > 0 && !f.pinned) && !f.isNameless() && !f.isCovered()
	})
	var jobs sync.WaitGroup
	for _, f := range exposed {
		t.mu.Lock()
		if f.file == f {
			f.takePin()
		}
		t.mu.Unlock()
		jobs.Go(func() {
			f.publishLocks(ctx)
			_ = f.secure(ctx) // a later request makes the pin, or reports why not
		})
	}
	jobs.Wait()
}

// release sends r, for as long as its session lasts.
func (t *Tree) release(ctx context.Context, r *record.Release) {
	for t.session.Call(ctx, lbfsproto.Urgent, r) != nil && t.Server().Session == r.Session && sleep(ctx, time.Second) == nil {
	}
}

// catchUp tells the server, in the background, when nothing is unsent from before
// this session. Until then it has other clients wait for what an earlier one had.
func (t *Tree) catchUp() {
	release := &record.Release{Session: t.server.Load().Session, CaughtUp: true}
	t.spawn(func() {
		err := t.log.Drain(t.ctx, func(c *changelog.Change) bool { return c.Behind })
		for err == nil && !t.Connected() {
			err = sleep(t.ctx, 10*time.Millisecond)
		}
		if err != nil {
			return
		}
		if !t.isDetached() { // or else reunite does
			t.reclaimLocks(t.ctx)
		}
		if t.session.Revision() >= 2 {
			t.release(t.ctx, release)
		}
	})
}

// reclaimLocks sees to it that each lock which was local in an earlier session is
// under a delegation again, or the server's, or lost.
func (t *Tree) reclaimLocks(ctx context.Context) {
	locked := t.openFiles((*file).hasLocalLocks)
	for _, f := range locked {
		f.checkUnwritten(ctx)
	}
	if len(locked) > 0 {
		t.exposeOpenFiles(ctx)
	}
}

// checkUnwritten leases the file again, and loses its locks if another has written to it or taken its name.
func (f *file) checkUnwritten(ctx context.Context) {
	t := f.t
	t.mu.Lock()
	server := f.server
	t.mu.Unlock()
	if server == nil {
		return
	}
	err := server.Refresh(ctx)
	t.mu.Lock()
	defer t.mu.Unlock()
	// While a change of its own is on the way, that one's precondition does the checking.
	if state := server.State(); err != nil || !f.hasChanges() && !replay.LooksSame(&f.base, &state.Attr) {
		f.loseUnheardLocks()
	}
}

//go:build linux

package tree

// The one path that changes take. Each goes into the log. Its call returns at
// once if the server is sure to make it and nobody else can tell that it has
// not yet; otherwise the call waits for the server's answer.

import (
	"context"
	"errors"
	"time"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/cli9p/internal/changelog"
	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A builder fills in a change, under t.mu. sure says that the server will make
// it, as far as this client can know, and that a delegation covers it.
type builder func(c *changelog.Change) (sure bool, _ error)

// submit logs the change that build makes, and waits for its outcome if it has to.
//
// If ctx ends before the change has left, it is not made. If it ends later, the
// change goes on, since only its answer can say how things stand.
func (t *Tree) submit(ctx context.Context, build builder) error {
	if t.server.Load().ReadOnly {
		return linux.EROFS
	}
	if err := t.throttle(ctx); err != nil {
		return err
	}
	t.mu.Lock()
	awaited, err := t.append(build)
	t.mu.Unlock()
	if err != nil || awaited == nil {
		return err
	}
	return t.log.Await(ctx, awaited)
}

// append logs a change, and returns its entry if the call has to wait for that.
func (t *Tree) append(build builder) (awaited *changelog.Entry, _ error) {
	c := changelog.Change{Time: now()}
	sure, err := build(&c)
	if err != nil || c.File == nil {
		return nil, err
	}
	if t.closed && c.Kind != record.StepWrite {
		return nil, session.ErrAway
	}
	c.CTime = c.Time
	c.Linked = c.Name == "" && nodeIn(c.File).dir == nil && nodeIn(c.File).view().NLink > 1
	c.Behind = sure && t.cfg.WriteBehind && t.fullness() < 1 && !t.log.RestsOnAwaited(&c)
	c.Offline = c.Behind && t.cfg.Offline
	c.Yield = c.Yield && c.Offline
	effect, err := t.log.Append(c)
	if err != nil && c.Behind { // the cache's disk will not keep it, but the server may
		c.Behind = false
		c.Offline = false
		c.Yield = false
		effect, err = t.log.Append(c)
	}
	if err != nil {
		return nil, err
	}
	t.takeEffect(&c, effect)
	if c.Behind {
		return nil, nil
	}
	return effect.Entry, nil
}

// takeEffect shows a change that has been appended, and what it has cancelled.
func (t *Tree) takeEffect(c *changelog.Change, effect changelog.Effect) {
	done := c.Behind || effect.Entry == nil
	if done && c.Kind != record.StepWrite { // a write has been shown since it began
		show(c)
	}
	if c.Behind && effect.IsNew {
		countNames(c, +1)
	}
	if was := effect.Recast; was != nil {
		countNames(&effect.Entry.Change, +1)
		countNames(was, -1)
	}
	if c.Behind {
		t.claims.noteChange(c)
	} else {
		t.claimFor(nodeIn(c.Dir), nodeIn(c.NewDir), nodeIn(c.File))
	}
	if c.Kind == record.StepWrite {
		nodeIn(c.File).file.dropSuperseded(effect)
	}
	t.uncover(effect.Gone)
}

// change is submit for a change of n itself. Of a file without a name, it is only shown.
func (n *Node) change(ctx context.Context, build builder) error {
	n.learnLimits(ctx)
	try := func(record.Ref) error {
		return n.t.submit(ctx, func(c *changelog.Change) (bool, error) {
			sure, err := build(c)
			switch {
			case err != nil:
				return false, err
			case n.isNameless():
				return false, n.changeNameless(c, sure)
			}
			c.File = n.inLog()
			c.Dir = n.folderInLog()
			return n.isCovered() && sure, nil
		})
	}
	err := try(record.Ref{})
	if errors.Is(err, linux.ESTALE) {
		return n.wherever(ctx, try)
	}
	return err
}

// isNameless reports whether n is nobody's business but this client's.
func (n *Node) isNameless() bool { return n.removed || n.unnamed }

func (n *Node) changeNameless(c *changelog.Change, sure bool) error {
	switch {
	case c.Kind == record.StepSetXattr && !sure:
		return linux.EOPNOTSUPP
	case c.Kind == record.StepSetXattr:
		p := n.touch(c.Time)
		p.xattrs = append(p.xattrs, c.Extra)
	default:
		n.alter(at(c.Time, c.Set), c.Time)
	}
	return nil
}

// inLog returns n as the log knows it, at the place and in the state that the server is known to have it in.
func (n *Node) inLog() *changelog.File {
	if n.server == nil || n == n.t.Root {
		return n.logged
	}
	dir, name := n.t.log.Root, ""
	if at := n.server.Place(); at.Dir != nil {
		dir = n.t.nodeOf(at.Dir).inLog()
		name = at.Name
	}
	switch {
	case n.logged == nil && name == "":
		n.setLogged(n.t.log.NewFile(dir, n.path(), n.base, 0))
	case n.logged == nil:
		n.setLogged(n.t.log.NewFile(dir, name, n.base, 0))
	case name != "":
		n.logged.Move(dir, name)
	}
	if !n.isDirty() && n.dir == nil {
		n.logged.Rebase(n.base)
	}
	return n.logged
}

func (n *Node) setLogged(f *changelog.File) {
	n.logged = f
	f.View = n
	if n.file != nil {
		f.SetPin(n.file.pin)
	}
}

// folderInLog returns the folder that the file n is in, for a recall of that to wait for n's changes.
func (n *Node) folderInLog() *changelog.File {
	if parent := n.place().dir; parent != nil && n.t.cfg.WriteBehind && n.dir == nil {
		return parent.inLog()
	}
	return nil
}

// slowFrom is how full the log is when changes begin to be slowed down.
const slowFrom = 0.875

// fullness is 1 when the log has reached its bound.
func (t *Tree) fullness() float64 {
	changes, bytes := t.log.Size()
	return max(float64(changes)/changelog.MaxChanges, float64(bytes)/float64(t.cfg.Size))
}

// awaitLease holds a change up while the lease has lapsed, or is about to, and there
// is a backlog. Otherwise it would be written through, and wait for all of that.
func (t *Tree) awaitLease(ctx context.Context) error {
	const margin = 250 * time.Millisecond
	for t.cfg.WriteBehind && !t.isDetached() && t.session.Lease() < margin && t.session.Revision() >= 2 && t.server.Load().hasLeases() {
		if changes, _ := t.log.Size(); changes == 0 || t.checkAway(ctx) != nil {
			break
		}
		if err := sleep(ctx, 10*time.Millisecond); err != nil {
			return err
		}
	}
	return nil
}

// throttle holds a change up as the log nears its bound, and at the bound until there is room.
func (t *Tree) throttle(ctx context.Context) error {
	const longestPause = 20 * time.Millisecond
	if err := t.awaitLease(ctx); err != nil {
		return err
	}
	for t.cfg.WriteBehind {
		switch full := t.fullness(); {
		case full < slowFrom:
			return nil
		case full < 1:
			return sleep(ctx, time.Duration((full-slowFrom)/(1-slowFrom)*float64(longestPause)))
		case t.session.Lease() == 0 || t.session.IsOffline(): // then it waits for the server, or fails
			return nil
		}
		patient, cancel := context.WithTimeout(ctx, time.Second)
		possible, _ := t.log.AwaitProgress(patient) // the loop looks again
		cancel()
		if !possible || ctx.Err() != nil {
			return ctx.Err()
		}
	}
	return nil
}

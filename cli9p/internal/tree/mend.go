//go:build linux

package tree

// Some refusals can be mended. A folder that was removed on the server, while
// changes that put something in it were unsent, is made again; its old entries
// stay removed. The others are those of replay/offline.go.
//
// If a mending fails, its change stays parked, and the next refusal brings another try.

import (
	"context"
	"errors"
	"fmt"
	"path"
	"strings"
	"time"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p/internal/changelog"
	"github.com/lbfs9p/lbfs/cli9p/internal/replay"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

var (
	errRevived = errors.New("it was removed on the server, and is made again for what was put in it here")
	errRemade  = errors.New("it was removed on the server, and is made again with what was written to it here")
)

// mend begins to mend the refusal of e, if that can be done.
func (t *Tree) mend(e *changelog.Entry, refusal error) {
	isMissing := errors.Is(refusal, linux.ESTALE) || errors.Is(refusal, linux.ENOENT)
	switch {
	case !e.Behind:
	case errors.Is(refusal, replay.ErrOrphaned):
		t.startMending(e.File, func(ctx context.Context) error { return t.remake(ctx, e.File) })
	case errors.Is(refusal, replay.ErrClash):
		t.startMending(e.File, func(ctx context.Context) error { return t.stepAside(ctx, e) })
	case errors.Is(refusal, replay.ErrVictimGone):
		t.startMending(e.File, func(ctx context.Context) error { return t.followVictim(ctx, e) })
	case isMissing && (e.Kind == record.StepMake || e.Kind == record.StepLink) && e.Dir != t.log.Root:
		t.startMending(e.Dir, func(ctx context.Context) error { return t.revive(ctx, e.Dir) })
	}
}

// startMending runs job once the flights so far have landed, unless one for f is running.
func (t *Tree) startMending(f *changelog.File, job func(context.Context) error) {
	if _, running := t.mending[f]; running {
		t.mending[f] = true
		return
	}
	t.mending[f] = false
	t.log.SetMending(f, true)
	t.mendings++
	t.spawn(func() {
		_, err := t.log.AwaitLanding(t.ctx, func(*changelog.Change) bool { return true })
		if err == nil {
			t.mendTurn.Lock()
			err = job(t.ctx)
			t.mendTurn.Unlock()
		}
		if err != nil && t.ctx.Err() == nil {
			t.logger.Warn("cannot fit a change to the server's tree yet", "path", "/"+f.Path(), "err", err)
		}
		t.mu.Lock()
		defer t.mu.Unlock()
		t.log.SetMending(f, false)
		if t.mending[f] && err == nil {
			t.log.Retry()
		}
		delete(t.mending, f)
	})
}

// settle is changelog.Log.Drain, but also waits for the mendings, and for what they send.
func (t *Tree) settle(ctx context.Context, concerns func(*changelog.Change) bool) error {
	const maxRounds = 64 // a mending may fail each time
	for range maxRounds {
		t.mu.Lock()
		before := t.mendings - len(t.mending)
		t.mu.Unlock()
		if err := t.log.Drain(ctx, concerns); err != nil {
			return err
		}
		mendings, err := t.awaitMendings(ctx)
		if err != nil || mendings == before {
			return err
		}
	}
	return nil
}

// awaitMendings returns how many there have been, once none is running.
func (t *Tree) awaitMendings(ctx context.Context) (int, error) {
	for {
		t.mu.Lock()
		mendings, running := t.mendings, len(t.mending)
		t.mu.Unlock()
		if running == 0 {
			return mendings, nil
		}
		if err := sleep(ctx, 5*time.Millisecond); err != nil {
			return 0, err
		}
	}
}

// amend runs change under t.mu, lays the log over the view afresh, and has the watcher drop what differs.
func (t *Tree) amend(change func() (gone []*changelog.Entry, names []place)) {
	t.mu.Lock()
	gone, names := change()
	stale := t.rebuild(gone)
	for _, at := range names {
		stale = append(stale, Stale{Dir: at.dir, Name: at.name})
	}
	watcher := t.watcher
	t.mu.Unlock()
	watcher.Drop(stale)
}

func (t *Tree) noteMended(path string, how error) {
	t.logger.Warn("conflict: "+how.Error(), "path", "/"+path)
	t.troubles.add(path, how)
}

// revive gives the changes in dir the folder that now has its path.
func (t *Tree) revive(ctx context.Context, dir *changelog.File) error {
	successor, err := t.folderAt(ctx, dir)
	if err == nil {
		err = t.log.Drain(ctx, func(c *changelog.Change) bool { return c.Mode.IsDir() })
	}
	if err != nil {
		return err
	}
	t.amend(func() (_ []*changelog.Entry, names []place) {
		old := nodeIn(dir)
		if successor == old || successor.server == nil || successor.hasChanges() {
			return nil, nil
		}
		t.noteMended(dir.Path(), errRevived)
		for name := range old.dir.names {
			names = append(names, place{successor, name})
		}
		old.logged = nil
		old.dir.names = nil
		successor.setLogged(dir)
		successor.inLog().Rebase(successor.base)
		t.log.Retry()
		return nil, names
	})
	return nil
}

// folderAt returns the folder that has dir's path, and makes what is missing of that.
func (t *Tree) folderAt(ctx context.Context, dir *changelog.File) (*Node, error) {
	if dir == t.log.Root {
		return t.Root, nil
	}
	d := dir.Describe()
	at, err := t.folderAt(ctx, d.Dir)
	if err != nil {
		return nil, err
	}
	return at.ensurePath(ctx, d.Name, d.Attr.Mode.Permissions()|0o700)
}

func (n *Node) ensurePath(ctx context.Context, path string, mode p9.FileMode) (_ *Node, err error) {
	for name := range strings.SplitSeq(path, "/") {
		if name != "" && err == nil {
			n, err = n.ensureFolder(ctx, name, mode)
		}
	}
	return n, err
}

func (n *Node) ensureFolder(ctx context.Context, name string, mode p9.FileMode) (*Node, error) {
	for try := 0; ; try++ {
		child, err := n.Lookup(ctx, asideName(name, try))
		switch {
		case errors.Is(err, linux.ENOENT):
			return n.Make(ctx, asideName(name, try), Spec{Mode: p9.ModeDirectory | mode})
		case err != nil || child.dir != nil:
			return child, err
		case !n.t.cfg.Offline:
			return nil, linux.ENOTDIR
		}
	}
}

// asideName returns what to call a file whose name is taken, at each try. The first is the name itself.
func asideName(name string, try int) string {
	const room = 255 - 24
	switch try {
	case 0:
		return name
	case 1:
		return name[:min(len(name), room)] + ".conflict"
	}
	return fmt.Sprintf("%s.conflict-%d", name[:min(len(name), room)], try)
}

// freeName returns the first of a name's stand-ins, from that try on, that the folder n lacks.
func (n *Node) freeName(ctx context.Context, name string, try int) (string, error) {
	for ; ; try++ {
		child, err := n.lookup(ctx, asideName(name, try))
		if err != nil || child == nil {
			return asideName(name, try), err
		}
	}
}

func errSteppedAside(name string) error {
	return fmt.Errorf("the server has something else of that name, so this is now %s", name)
}

// stepAside gives another name to what e makes or moves.
func (t *Tree) stepAside(ctx context.Context, e *changelog.Entry) error {
	t.mu.Lock()
	names := namesOf(&e.Change)
	t.mu.Unlock()
	at := names[len(names)-1]
	name, err := at.dir.freeName(ctx, at.name, 1)
	if err != nil {
		return err
	}
	t.amend(func() ([]*changelog.Entry, []place) {
		was := e.Path()
		if t.log.Redirect(e, at.dir.inLog(), name, nil) {
			t.noteMended(was, errSteppedAside(name))
		}
		return nil, []place{at, {at.dir, name}}
	})
	return nil
}

// followVictim has a save by rename replace its file where that now is. If it has
// been removed, or changed as well as moved, the save stands alone under the old name.
func (t *Tree) followVictim(ctx context.Context, e *changelog.Entry) error {
	t.mu.Lock()
	before := &changelog.Entry{Change: e.Change} // whose files are then shown afresh too
	victim, from := e.Victim, place{nodeIn(e.NewDir), e.NewName}
	t.mu.Unlock()
	if victim == nil {
		return nil
	}
	was := victim.Describe().Attr
	to, now, err := t.findOnServer(ctx, was.ID)
	if err != nil {
		return err
	}
	t.amend(func() ([]*changelog.Entry, []place) {
		if to.dir == nil || to == from || !replay.LooksSame(&was, &now) {
			t.log.Redirect(e, from.dir.inLog(), from.name, nil)
		} else {
			victim.Rebase(now)
			t.log.Redirect(e, to.dir.inLog(), to.name, victim)
		}
		return []*changelog.Entry{before}, []place{from, to}
	})
	return nil
}

// findOnServer returns where a file is now, and its attributes; or the zero place.
func (t *Tree) findOnServer(ctx context.Context, id record.ID) (place, record.Attr, error) {
	locate := &record.Locate{ID: id, Thorough: true}
	err := t.session.Call(ctx, lbfsproto.Urgent, locate)
	stat := &record.Stat{File: record.Ref{Path: locate.Reply.Path, ID: id}}
	if err == nil {
		err = t.session.Call(ctx, lbfsproto.Urgent, stat)
	}
	dirPath, name := path.Split(locate.Reply.Path)
	var dir *Node
	if err == nil {
		dir, err = t.Resolve(ctx, dirPath)
	}
	if errors.Is(err, linux.ESTALE) || errors.Is(err, linux.ENOENT) {
		return place{}, record.Attr{}, nil
	}
	return place{dir, name}, stat.Reply, err
}

// isAtHand reports whether all of the regular file n can be read without the server. It takes t.mu.
func (n *Node) isAtHand() bool {
	n.t.mu.Lock()
	defer n.t.mu.Unlock()
	return n.t.store.Has(&n.base) || n.file != nil && n.file.drafts.KeepOf(n.base.Size) == 0
}

// remake makes a file again that was written here and removed on the server, and then drops the old writes.
func (t *Tree) remake(ctx context.Context, f *changelog.File) error {
	d := f.Describe()
	between, name := path.Split(d.Name)
	dir, err := t.folderAt(ctx, d.Dir)
	if err == nil {
		dir, err = dir.ensurePath(ctx, between, 0o755)
	}
	var free string
	if err == nil {
		free, err = dir.freeName(ctx, name, 0)
	}
	if err != nil || f.LastWrite() == nil {
		return err
	}
	t.mu.Lock()
	old := nodeIn(f).newHandle(Mode{Read: true})
	t.mu.Unlock()
	defer old.Release()
	last := f.LastWrite()
	if err := old.copyAs(ctx, dir, free); err != nil {
		return err
	}
	if err := t.log.Sync(); err != nil {
		return err
	}
	t.discard(func() []*changelog.Entry {
		if f.LastWrite() != last { // it has been written again, and that will be kept as a conflict
			return nil
		}
		if free == name {
			t.noteMended(f.Path(), errRemade)
		} else {
			t.noteMended(f.Path(), errSteppedAside(free))
		}
		return t.log.Abandon(f)
	})
	return nil
}

// copyAs makes a file with h's contents, permissions and time.
func (h *Handle) copyAs(ctx context.Context, dir *Node, name string) error {
	a := h.f.KnownAttr()
	made, err := dir.CreateUnnamed(ctx, Spec{Mode: a.Mode.Permissions() &^ setID}, Mode{Write: true}, true)
	if err != nil {
		return err
	}
	defer made.Release()
	buf := make([]byte, min(a.Size, 1<<20))
	for off := int64(0); off < a.Size; off += int64(len(buf)) {
		n, err := h.ReadAt(ctx, buf, off)
		if err == nil {
			_, err = made.WriteAt(ctx, buf[:n], off, false)
		}
		if err != nil {
			return err
		}
	}
	if err := made.Node().SetAttr(ctx, record.Set{HasMTime: true, MTime: a.MTime}); err != nil {
		return err
	}
	if err := dir.Link(ctx, made.Node(), name); err != nil {
		return err
	}
	return made.Flush(ctx)
}

//go:build linux

package tree

// A folder that was removed on the server, while changes that put something in
// it were unsent, is made again. Its old entries stay removed.

import (
	"context"
	"errors"
	"strings"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p/internal/changelog"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

var errRevived = errors.New("it was removed on the server, and is made again for what was put in it here")

// lostFolder returns the folder that e was refused for want of, or nil.
func lostFolder(e *changelog.Entry, refusal error) *changelog.File {
	switch {
	case !e.Behind || !errors.Is(refusal, linux.ESTALE) && !errors.Is(refusal, linux.ENOENT):
		return nil
	case e.Kind == record.StepMake || e.Kind == record.StepLink:
		return e.Dir
	}
	return nil
}

// revive begins to give the changes in dir the folder that now has its path.
func (t *Tree) revive(dir *changelog.File) {
	if t.reviving[dir] || dir == t.log.Root {
		return
	}
	t.reviving[dir] = true
	t.spawn(func() {
		successor, err := t.folderAt(t.ctx, dir)
		if err == nil {
			err = t.log.Drain(t.ctx, func(c *changelog.Change) bool { return c.Mode.IsDir() })
		}
		t.mu.Lock()
		delete(t.reviving, dir)
		var stale []Stale
		if err == nil { // or else the changes stay parked, and their next refusal brings another try
			stale = t.handOver(dir, successor)
		}
		watcher := t.watcher
		t.mu.Unlock()
		watcher.Drop(stale)
	})
}

// folderAt returns the folder that has dir's path, and makes what is missing of that.
func (t *Tree) folderAt(ctx context.Context, dir *changelog.File) (*Node, error) {
	if dir == t.log.Root {
		return t.Root, nil
	}
	d := dir.Describe()
	at, err := t.folderAt(ctx, d.Dir)
	for name := range strings.SplitSeq(d.Name, "/") {
		if err != nil {
			return nil, err
		}
		at, err = at.ensureFolder(ctx, name, d.Attr.Mode.Permissions()|0o700)
	}
	return at, err
}

func (n *Node) ensureFolder(ctx context.Context, name string, mode p9.FileMode) (*Node, error) {
	child, err := n.Lookup(ctx, name)
	if errors.Is(err, linux.ENOENT) {
		return n.Make(ctx, name, Spec{Mode: p9.ModeDirectory | mode})
	} else if err == nil && child.dir == nil {
		return nil, linux.ENOTDIR
	}
	return child, err
}

// handOver makes successor the folder of the changes in dir, and returns the nodes that look different for it.
func (t *Tree) handOver(dir *changelog.File, successor *Node) []Stale {
	old := nodeIn(dir)
	if successor == old || successor.server == nil || successor.hasChanges() {
		return nil
	}
	t.logger.Warn("conflict: "+errRevived.Error(), "path", "/"+dir.Path())
	t.troubles.add(dir.Path(), errRevived)
	old.logged = nil
	old.dir.names = nil
	successor.setLogged(dir)
	successor.inLog().Rebase(successor.base)
	defer t.log.Retry()
	stale := t.rebuild(nil)
	for name := range successor.dir.names {
		stale = append(stale, Stale{Dir: successor, Name: name})
	}
	return stale
}

//go:build linux

package tree

// A database and its journal make sense only together. If both sides have changed
// any of them, none of this side's changes may land, even those that meet no other.

import (
	"context"
	"errors"
	"maps"
	"slices"
	"strings"

	"golang.org/x/sync/errgroup"

	"github.com/lbfs9p/lbfs/cli9p/internal/changelog"
	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// databaseSuffixes are those of SQLite's files. The last holds nothing that lasts.
var databaseSuffixes = [...]string{"", "-journal", "-wal", "-shm"}

const lastingMembers = len(databaseSuffixes) - 1

// A database is a file that has been changed in place, or has a journal.
type database struct {
	members [len(databaseSuffixes)]member
	lookups []record.Record // of the lasting members
}

type member struct {
	node   *Node             // what has the name in the view; or nil
	logged []*changelog.File // all that have changes under the name
	base   record.Attr       // what the server was known to have there, or zero
}

// databaseOf returns the place of the database that a change may be part of, and which member it changes.
func databaseOf(c *changelog.Change) (at place, index int, ok bool) {
	n := nodeIn(c.File)
	at = n.place()
	if c.Kind == record.StepRemove {
		at = place{nodeIn(c.Dir), c.Name}
	} else if c.Draft == nil && c.Kind != record.StepMake {
		return at, 0, false
	}
	if at.dir == nil || at.dir.server == nil || !n.base.Mode.IsRegular() {
		return at, 0, false
	}
	for i, suffix := range slices.Backward(databaseSuffixes[:]) {
		if stem, ok := strings.CutSuffix(at.name, suffix); ok && stem != "" {
			return place{at.dir, stem}, i, true
		}
	}
	return at, 0, false
}

// databases returns those that have unsent changes, none of which may have been made.
func (t *Tree) databases() []*database {
	found := map[place]*database{}
	isOne := map[place]bool{}
	for _, e := range t.log.Entries() {
		at, i, ok := databaseOf(&e.Change)
		if !ok {
			continue
		}
		if found[at] == nil {
			found[at] = &database{}
		}
		if m := &found[at].members[i]; !slices.Contains(m.logged, e.File) {
			m.logged = append(m.logged, e.File)
		}
		isOne[at] = isOne[at] || i > 0 || e.Kind == record.StepWrite && e.Draft.IsPatch()
	}
	maps.DeleteFunc(found, func(at place, d *database) bool { return !isOne[at] || !d.describe(at) })
	return slices.Collect(maps.Values(found))
}

// describe fills in the rest, and reports whether the server's side can be told from this one's.
func (d *database) describe(at place) bool {
	for i := range d.members {
		m, name := &d.members[i], at.name+databaseSuffixes[i]
		m.node, _ = at.dir.entry(name)
		if server, _ := at.dir.server.Entry(name); server != nil {
			m.base = server.State().Attr
		}
		for _, f := range m.logged {
			if f.IsInFlight() {
				return false
			}
			if base := f.Describe().Attr; base.ID != (record.ID{}) {
				m.base = base
			}
		}
		if i < lastingMembers {
			d.lookups = append(d.lookups, &record.Lookup{Dir: at.dir.ref(), Name: name})
		}
	}
	return true
}

// isContested reports whether there is a journal on either side, and the server's side has changed.
func (d *database) isContested() bool {
	hasJournal, hasChanged := false, false
	for i, r := range d.lookups {
		m := &d.members[i]
		var now record.Attr
		if file := r.(*record.Lookup).Reply.File; file != nil {
			now = *file
		}
		hasJournal = hasJournal || i > 0 && (now.Size > 0 || m.base.Size > 0 || len(m.logged) > 0)
		hasChanged = hasChanged || (now.Size > 0 || m.base.Size > 0) && now.Stamp() != m.base.Stamp()
	}
	return hasJournal && hasChanged
}

// inspectDatabases sets this side aside of each database that both have changed.
func (t *Tree) inspectDatabases(ctx context.Context, call session.Caller) error {
	t.mu.Lock()
	all := t.databases()
	t.mu.Unlock()
	var asking errgroup.Group
	asking.SetLimit(256)
	for _, d := range all {
		asking.Go(func() error {
			err := call(ctx, d.lookups...)
			if _, refused := errors.AsType[*record.Error](err); refused { // its folder has gone, and preconditions will do
				return nil
			}
			if err == nil && d.isContested() {
				t.setAside(ctx, d)
			}
			return err
		})
	}
	return asking.Wait()
}

func (t *Tree) setAside(ctx context.Context, d *database) {
	var files []*changelog.File
	for i, m := range d.members {
		if m.node != nil && len(m.logged) == 0 && i < lastingMembers {
			_ = m.node.rewriteFirstByte(ctx) // a member that is not cached cannot be kept
		}
		files = append(files, m.logged...)
	}
	t.mu.Lock()
	for _, m := range d.members {
		if m.node != nil && m.node.logged != nil && len(m.logged) == 0 {
			files = append(files, m.node.logged)
		}
	}
	stale := t.rebuild(t.log.SetAside(files))
	watcher := t.watcher
	t.mu.Unlock()
	watcher.Drop(stale)
}

// rewriteFirstByte puts a write of the file in the log that leaves it as it is.
func (n *Node) rewriteFirstByte(ctx context.Context) error {
	if !n.isAtHand() {
		return session.ErrAway
	}
	h, err := n.Open(ctx, Mode{Read: true, Write: true}, false)
	if err != nil {
		return err
	}
	defer h.Release()
	first := make([]byte, 1)
	if count, err := h.ReadAt(ctx, first, 0); count == 0 {
		return err
	}
	if _, err := h.WriteAt(ctx, first, 0, false); err != nil {
		return err
	}
	return h.Flush(ctx)
}

//go:build linux

package tree

// The log, laid over what is known. A change is shown from when its call returns
// without the server's answer, or for a write, from when it is made. Once all
// changes to a name or a node have left the log, what is known takes over.

import (
	"slices"

	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p/internal/changelog"
	"github.com/lbfs9p/lbfs/cli9p/internal/known"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A binding is what unsent changes have made of a name.
type binding struct {
	node    *Node // nil if they have removed it
	changes int   // in the log
}

// pending is what unsent changes do to a node's attributes.
type pending struct {
	set    record.Set
	ctime  record.Time
	xattrs []*changelog.Extra
	places []place // if moved; the latest last
	since  known.Tick

	nlink          uint32 // if counted
	counted, moved bool

	foreign bool // somebody else has changed it too, so its times are the server's to say
}

// view returns n's attributes as programs see them.
func (n *Node) view() record.Attr {
	a := n.base
	if t := n.times; t != nil && t.stamp == a.Stamp() {
		a.MTime = t.mtime
		a.CTime = t.ctime
		a.ATime = t.atime
	}
	a.ID.Ino = n.ino
	if p := n.pending; p != nil {
		p.layOver(&a)
	}
	if f := n.file; f != nil && len(f.drafts) > 0 {
		a.Size = f.size
		a.Blocks = f.blocks()
	}
	if n.gone || n.unnamed {
		a.NLink = 0
	}
	return a
}

func (p *pending) layOver(a *record.Attr) {
	s := changelog.Overlay(record.Set{Mode: a.Mode.Permissions(), UID: a.UID, GID: a.GID, ATime: a.ATime, MTime: a.MTime}, p.set)
	a.Mode = a.Mode.FileType() | s.Mode
	a.UID = s.UID
	a.GID = s.GID
	a.ATime = s.ATime
	a.MTime = s.MTime
	a.CTime = p.ctime
	a.HasXattrs = a.HasXattrs || len(p.xattrs) > 0
	if p.counted {
		a.NLink = p.nlink
	}
}

// touch notes a change of n at that time, and returns where to note the rest of it.
func (n *Node) touch(ctime record.Time) *pending {
	if n.pending == nil {
		n.pending = &pending{since: n.t.known.Now()}
		if t := n.times; t != nil && t.stamp == n.base.Stamp() {
			n.pending.set = record.Set{HasMTime: true, MTime: t.mtime, HasATime: true, ATime: t.atime}
		}
	}
	n.pending.ctime = ctime
	return n.pending
}

// alter lays a change of attributes over n.
func (n *Node) alter(set record.Set, when record.Time) {
	p := n.touch(when)
	p.set = changelog.Overlay(p.set, set)
}

// addLinks changes n's link count. Some file systems keep a folder's at 1.
func (n *Node) addLinks(more int, when record.Time) {
	links := n.view().NLink
	p := n.touch(when)
	if more != 0 && (n.dir == nil || links > 1) {
		p.nlink = uint32(max(0, int(links)+more))
		p.counted = true
	}
}

// rename notes that n has lost the name from, and gained the name to. Either may be the zero place.
func (n *Node) rename(from, to place, when record.Time) {
	places := n.places()
	p := n.touch(when)
	p.places = slices.DeleteFunc(slices.Clone(places), func(old place) bool { return old == from || n.dir != nil })
	if to.dir != nil {
		p.places = append(p.places, to)
	}
	p.moved = true
}

func nodeIn(f *changelog.File) *Node {
	if f == nil {
		return nil
	}
	return f.View.(*Node)
}

// show lays a change over the view. Its names must then be counted, by countNames.
func show(c *changelog.Change) {
	n := nodeIn(c.File)
	at := place{nodeIn(c.Dir), c.Name}
	switch c.Kind {
	case record.StepMake:
		n.unnamed = false
		at.enter(n, c.Time)
		n.alter(c.Set, c.CTime)
	case record.StepLink:
		at.enter(n, c.Time)
		n.addLinks(+1, c.Time)
	case record.StepRemove:
		at.leave(n, c.Time)
		n.loseLink(c)
	case record.StepRename:
		to := place{nodeIn(c.NewDir), c.NewName}
		victim := nodeIn(c.Victim)
		at.leave(n, c.Time)
		if victim != nil {
			to.leave(victim, c.Time)
		}
		to.enter(n, c.Time)
		if c.Exchange {
			at.enter(victim, c.Time)
		} else if victim != nil {
			victim.loseLink(c)
		}
	case record.StepWrite, record.StepSetAttr:
		n.alter(c.Set, c.CTime)
	case record.StepSetXattr:
		p := n.touch(c.Time)
		p.xattrs = append(p.xattrs, c.Extra)
	}
}

func (at place) enter(n *Node, when record.Time) {
	at.bind(n, when)
	n.rename(place{}, at, when)
	if n.dir != nil {
		at.dir.addLinks(+1, when)
	}
}

func (at place) leave(n *Node, when record.Time) {
	n.rename(at, place{}, when)
	at.bind(nil, when)
	if n.dir != nil {
		at.dir.addLinks(-1, when)
	}
}

func (at place) bind(n *Node, when record.Time) {
	d := at.dir.dir
	if d.names == nil {
		d.names = map[string]binding{}
	}
	d.names[at.name] = binding{n, d.names[at.name].changes}
	at.dir.alter(record.Set{HasMTime: true, MTime: when}, when)
}

func (n *Node) loseLink(c *changelog.Change) {
	if c.LastName {
		n.gone = true
		n.removed = true
	} else {
		n.addLinks(-1, c.Time)
	}
}

// countNames notes that a change which is shown has come into the log, or with -1, has left it.
func countNames(c *changelog.Change, more int) {
	for _, at := range namesOf(c) {
		names := at.dir.dir.names
		b, ok := names[at.name]
		b.changes += more
		if ok && b.changes > 0 {
			names[at.name] = b
			continue
		}
		delete(names, at.name)
		if len(names) == 0 {
			at.dir.dir.names = nil // a map keeps its memory
		}
	}
}

// hasChanges reports whether the log has a change of n, or of one of its entries.
func (n *Node) hasChanges() bool { return n.logged != nil && n.logged.HasChanges() }

// uncover takes entries that have left the log out of the view, and returns the nodes that look different for it.
func (t *Tree) uncover(gone []*changelog.Entry) (stale []Stale) {
	for _, e := range gone {
		delete(t.roomless, e)
		if e.Behind {
			countNames(&e.Change, -1)
		}
	}
	for _, e := range gone {
		for _, f := range []*changelog.File{e.File, e.Dir, e.NewDir, e.Victim} {
			if n := nodeIn(f); n != nil && n.rest() {
				stale = append(stale, Stale{Node: n})
			}
		}
	}
	return stale
}

// rest lets go of what was kept for n's changes, if none are left. The times that
// programs have seen stay. It reports whether n looks different for it.
func (n *Node) rest() (changed bool) {
	if n.hasChanges() {
		return false
	}
	if n.file != nil {
		n.file.releaseIfIdle()
	}
	if n.isDirty() || n.unnamed || n.server == nil {
		return false
	}
	if n.dir == nil {
		n.logged = nil
	}
	p := n.pending
	if p == nil || n.removed {
		return false
	}
	before := n.view()
	n.pending = nil
	if p.foreign || n.dir != nil && n.server.CalledBack("") > p.since {
		n.times = nil
	} else {
		n.keepTimes(&before)
	}
	if len(p.xattrs) > 0 {
		n.forgetXattrs()
	}
	after := n.view()
	return after.Mode != before.Mode || after.UID != before.UID || after.GID != before.GID || after.NLink != before.NLink ||
		after.Stamp() != before.Stamp()
}

// restore makes the nodes of what an earlier process left in the log.
func (t *Tree) restore() {
	entries := t.log.Entries()
	for _, e := range entries {
		for _, f := range []*changelog.File{e.File, e.Dir, e.NewDir, e.Victim} {
			t.restoreNode(f)
		}
		n := nodeIn(e.File)
		switch {
		case e.Kind == record.StepMake && n.server == nil:
			n.base.Mode = e.Mode
		case !e.Behind && e.Kind != record.StepWrite:
			continue
		}
		if e.Draft != nil {
			f := n.ensureFile()
			f.drafts = append(f.drafts, e.Draft)
			f.size = e.Draft.SizeOver(f.size)
			f.unsentBytes += e.Bytes()
		}
	}
	t.showAll(entries)
}

func (t *Tree) restoreNode(f *changelog.File) {
	if f == nil || f.View != nil {
		return
	}
	d := f.Describe()
	t.restoreNode(d.Dir)
	n := &Node{t: t, base: d.Attr, ino: d.Ino, volume: nodeIn(d.Dir).volume}
	if d.Attr.ID != (record.ID{}) {
		server := t.known.Remember(f.Path(), &d.Attr)
		earlier, _ := server.View.(*Node)
		n = t.newNode(server, server.State())
		n.base = d.Attr
		n.run = 0 // the server may have restarted since
		if earlier != nil && n.dir != nil {
			server.View = earlier
			f.View = earlier
			return
		} else if earlier != nil {
			earlier.retired = true
		}
	}
	if d.Attr.Mode.FileType() == p9.ModeDirectory {
		n.dir = &dir{}
	}
	if d.Ino != 0 {
		n.ino = d.Ino
		t.aliases.reserve(d.Ino)
	}
	n.setLogged(f)
}

// showAll lays the log over a view that has none of it.
func (t *Tree) showAll(entries []*changelog.Entry) {
	for _, e := range entries {
		if e.Behind || e.Kind == record.StepWrite {
			show(&e.Change)
		}
		if e.Behind {
			countNames(&e.Change, +1)
		}
	}
}

// rebuild lays the log over the view afresh, after entries have been taken out of
// its middle. It returns the nodes that may look different.
func (t *Tree) rebuild(gone []*changelog.Entry) (stale []Stale) {
	for _, e := range gone {
		delete(t.roomless, e)
	}
	entries := t.log.Entries()
	nodes := map[*Node]bool{}
	for _, e := range slices.Concat(gone, entries) {
		for _, f := range []*changelog.File{e.File, e.Dir, e.NewDir, e.Victim} {
			if f != nil {
				nodes[nodeIn(f)] = true
			}
		}
	}
	for n := range nodes {
		n.pending = nil
		if n.dir != nil {
			n.dir.names = nil
		}
	}
	t.showAll(entries)
	for n := range nodes {
		if f := n.file; f != nil && f.writing != nil {
			n.alter(f.writing.set, f.writing.ctime)
		}
		if n.server == nil && !n.hasChanges() {
			n.gone = true
			n.removed = true
		}
		n.rest()
		stale = append(stale, Stale{Node: n})
	}
	return stale
}

package known

// Listings go out of date many at a time: at a switch of branches on the server,
// when leases are lost, and at a remount. So a folder that has to be asked about
// takes others along, in one Relist. Each that follows soon takes more.

import (
	"context"
	"errors"
	"path"
	"time"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/internal/listdiff"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	firstAlong     = 12 // folders
	alongGrowth    = 8
	relistPause    = 3 * time.Second // after which the count starts again
	entriesAlong   = 64              // for each folder that may be taken along
	visitsAlong    = 8               // likewise, the folders that are looked at
	fewCalledBack  = 3               // folders, whose names are looked up one by one
	maxCalledBack  = 1 << 14
	maxRelistPaths = 256 << 10 // bytes
)

// relisting is guarded by Cache.mu.
type relisting struct {
	calledBack map[*File]struct{} // folders whose listings have been, in part or whole
	along      int                // how many folders the last Relist could take
	last       time.Time          // when it was sent or answered
}

// An oldListing is a folder's, from memory or from the disk.
type oldListing struct {
	file    *File // nil for a folder that is known only from its parent's listing on the disk
	path    string
	attr    record.Attr
	entries []record.Entry
	sinceMS int64

	hasChanged bool // by the reply
}

func (c *Cache) noteCalledBack(dir *File) {
	if dir != nil && dir.folder != nil && dir.folder.complete && len(c.relisting.calledBack) < maxCalledBack {
		c.relisting.calledBack[dir] = struct{}{}
	}
}

// isCurrent reports whether all of the folder f's listing can be trusted.
func (f *File) isCurrent() bool {
	d, generation := f.folder, f.cache.leases.generation
	return d.complete && d.leased == generation && f.leased == generation && len(d.stale) == 0
}

// mayRelist reports whether the folder f may have an old listing that the server would lease anew.
func (f *File) mayRelist() bool {
	d := f.folder
	return !f.isCurrent() && !f.gone && d.loading == nil && !d.unrelistable && (f.attr.Leased || f == f.cache.Root)
}

// needsRelist reports whether Relist is the way to ask about the folder f, of
// which a program wants all entries or only some.
func (f *File) needsRelist(wantsAll bool) bool {
	c, d := f.cache, f.folder
	switch {
	case c.server.Revision() < 2 || c.server.IsOffline() || !c.hasLeases || !f.mayRelist():
		return false
	case d.complete && d.leased == c.leases.generation && len(d.stale) <= maxAlong:
		return !d.large && len(c.relisting.calledBack) > fewCalledBack
	}
	return wantsAll || !d.large || len(d.stale) > maxAlong
}

// relist brings the folder f up to date with others, where that is the way to.
// Whatever comes of it, the caller goes on to ask for what it still lacks.
func (f *File) relist(ctx context.Context, lane lbfsproto.Lane, wantsAll bool) error {
	c := f.cache
	c.mu.Lock()
	var g *gathering
	if f.needsRelist(wantsAll) {
		g = f.gather(wantsAll && lane != lbfsproto.Ahead)
	}
	if g == nil {
		c.mu.Unlock()
		return nil
	}
	tk := c.leases.takeTicket()
	c.mu.Unlock()

	r := &record.Relist{First: f.id}
	for _, old := range g.listings {
		r.Folders = append(r.Folders, listdiff.Describe(old.path, &old.attr, old.entries, old.sinceMS))
	}
	err := c.server.Call(ctx, lane, r)
	if err == nil && len(r.Reply) == len(r.Folders) {
		g.settle(tk, r.Reply)
	}
	g.end()
	if ctx.Err() != nil || errors.Is(err, linux.EHOSTDOWN) {
		return err
	}
	return nil
}

// A gathering is the folders of one Relist. Its methods need Cache.mu, unless they say otherwise.
type gathering struct {
	cache    *Cache
	loading  chan struct{}
	listings []*oldListing // a folder comes after the one whose listing it is known from
	marked   []*File       // as loading

	// What is left of its budget.
	folders, entries, visits, pathBytes int
}

// gather returns nil unless there is an old listing of f.
func (f *File) gather(mayBeLarge bool) *gathering {
	c, r := f.cache, &f.cache.relisting
	along := firstAlong
	if time.Since(r.last) < relistPause {
		along = min(r.along*alongGrowth, record.MaxRelisted-1)
	}
	g := &gathering{
		cache: c, loading: make(chan struct{}),
		folders: along + 1, entries: along * entriesAlong, visits: along * visitsAlong, pathBytes: maxRelistPaths,
	}
	first := f.oldListing()
	if first == nil || len(first.entries) > record.MaxEntries && !mayBeLarge && len(f.folder.stale) <= maxAlong {
		f.folder.large = f.folder.large || first != nil
		return nil
	}
	r.along = along
	r.last = time.Now()
	hasLostLease := f.folder.leased != c.leases.generation
	g.entries += len(first.entries)
	g.add(first)
	if hasLostLease { // then so have those around it, as a rule
		g.addBelow(first)
	}
	for dir := range r.calledBack {
		if g.isFull() {
			break
		}
		delete(r.calledBack, dir)
		g.consider(dir)
	}
	for dir := f.place().Dir; hasLostLease && dir != nil && !g.isFull(); dir = dir.place().Dir {
		g.addBelow(&oldListing{file: dir})
	}
	return g
}

func (g *gathering) isFull() bool { return g.folders <= 0 || g.visits <= 0 || g.pathBytes <= 0 }

// add reports whether there was room for old, which may be nil.
func (g *gathering) add(old *oldListing) bool {
	if old == nil || len(old.entries) > g.entries {
		return false
	}
	g.listings = append(g.listings, old)
	g.folders--
	g.entries -= len(old.entries)
	g.pathBytes -= len(old.path)
	if f := old.file; f != nil {
		f.folder.loading = g.loading
		g.marked = append(g.marked, f)
		delete(g.cache.relisting.calledBack, f)
	}
	return true
}

// consider adds a folder if it is out of date, and returns what to go on from, or nil.
func (g *gathering) consider(dir *File) *oldListing {
	if dir.folder.loading != nil {
		return nil
	}
	if dir.mayRelist() && !dir.folder.large {
		if old := dir.oldListing(); g.add(old) {
			return old
		}
	}
	return &oldListing{file: dir}
}

// addBelow adds the folders below top that are out of date, the nearest first.
func (g *gathering) addBelow(top *oldListing) {
	for todo := []*oldListing{top}; len(todo) > 0 && !g.isFull(); todo = todo[1:] {
		if at := todo[0]; at.file != nil && (at.file.folder.whole || at.entries == nil) {
			todo = append(todo, g.considerKnown(at.file)...)
		} else {
			todo = append(todo, g.considerSaved(at)...)
		}
	}
}

// considerKnown considers the subfolders that are in memory.
func (g *gathering) considerKnown(parent *File) (next []*oldListing) {
	for _, child := range parent.subfolders() {
		if g.isFull() {
			break
		}
		g.visits--
		if child.File.place() != (Place{parent, child.Name}) {
			continue
		}
		if from := g.consider(child.File); from != nil {
			next = append(next, from)
		}
	}
	return next
}

// considerSaved adds the subfolders of a listing from the disk.
func (g *gathering) considerSaved(parent *oldListing) (next []*oldListing) {
	for _, e := range parent.entries {
		if !e.Attr.Mode.IsDir() || CheckName(e.Name) != nil || g.isFull() {
			continue
		}
		g.visits--
		old := g.cache.savedListing(path.Join(parent.path, e.Name), &e.Attr)
		if g.add(old) {
			next = append(next, old)
		}
	}
	return next
}

// oldListing returns the last whole listing of the folder f, with what has been heard since, or nil.
func (f *File) oldListing() *oldListing {
	if f.folder.whole {
		return &oldListing{file: f, path: f.path(), attr: f.attr, entries: f.remembered(), sinceMS: f.folder.newestMS}
	}
	old := f.cache.savedListing(f.path(), &f.attr)
	if old != nil {
		old.file = f
	}
	return old
}

// savedListing returns a folder's listing from the disk, or nil.
func (c *Cache) savedListing(path string, dir *record.Attr) *oldListing {
	entries, run, ok := c.disk.Listing(dir.ID)
	if !ok {
		return nil
	}
	for i := range entries {
		entries[i] = inRun(entries[i], run == c.run)
	}
	return &oldListing{path: path, attr: *dir, entries: entries, sinceMS: listdiff.Newest(entries)}
}

// settle takes in the reply. It takes Cache.mu for each.
func (g *gathering) settle(tk ticket, reply []record.ListingNews) {
	for i, old := range g.listings {
		news := &reply[i]
		var ok bool
		if news.Leased && (news.Same || news.Dir.ID == old.attr.ID) {
			old.entries, ok = listdiff.Apply(old.entries, news)
		}
		if ok && !news.Same {
			old.attr = news.Dir
			old.hasChanged = true
		}
		old.attr.Leased = true
		old.attr.Sole = news.Sole
		g.take(tk, old, ok)
	}
}

// take takes in a listing if it is now the present one. It takes Cache.mu.
func (g *gathering) take(tk ticket, l *oldListing, isPresent bool) {
	c := g.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	if l.file == nil {
		l.file = c.file(l.attr.ID.Ino)
	}
	f := l.file
	switch {
	case f == nil || f.id != l.attr.ID || f.folder == nil:
	case isPresent:
		_, wasUnsaved := c.unsaved[f]
		f.fill(tk, &l.attr, l.entries)
		if !wasUnsaved && !l.hasChanged {
			f.noteSaved()
		}
	default:
		f.folder.unrelistable = true
	}
}

// end lets those who wait for the folders go on. It takes Cache.mu.
func (g *gathering) end() {
	c := g.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	c.leases.returnTicket()
	c.relisting.last = time.Now()
	close(g.loading)
	for _, f := range g.marked {
		if f.folder.loading == g.loading {
			f.folder.loading = nil
		}
	}
}

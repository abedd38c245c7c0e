package known

// Listings are kept on disk, for the server to confirm after a remount, and to
// stand in for it while the cache works offline.

import (
	"errors"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/internal/listdiff"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// noteUnsaved notes that the folder f's listing is no longer as the disk has it.
func (f *File) noteUnsaved() { f.cache.unsaved[f] = struct{}{} }

func (f *File) noteSaved() { delete(f.cache.unsaved, f) }

// SaveListings keeps the listings that have changed, for the next process.
func (c *Cache) SaveListings() {
	c.saving.Lock()
	defer c.saving.Unlock()
	c.mu.Lock()
	unsaved := c.unsaved
	c.unsaved = map[*File]struct{}{}
	c.mu.Unlock()
	for f := range unsaved {
		c.mu.Lock()
		f.recall()
		isWhole, listing, run := f.folder.whole && !f.gone && c.hasLeases, f.remembered(), c.run
		c.mu.Unlock()
		if isWhole {
			c.disk.SaveListing(f.id, listing, run)
		}
	}
}

// recall takes in, untrusted, the names that the disk has of the folder f and memory lacks.
func (f *File) recall() {
	c, d := f.cache, f.folder
	if d.whole || d.recalled {
		return
	}
	d.recalled = true
	listing, run, ok := c.disk.Listing(f.id)
	if !ok {
		return
	}
	d.whole = true
	d.newestMS = listdiff.Newest(listing)
	d.large = len(listing) > record.MaxEntries/2
	for _, e := range listing {
		if _, known := f.entries()[e.Name]; known || CheckName(e.Name) != nil {
			continue
		}
		child := c.file(e.Attr.ID.Ino)
		if child == nil {
			child = c.newFile(&e.Attr)
			child.run = run
			child.learned = c.leases.now()
		} else if child.id != e.Attr.ID { // its number has gone to another file
			continue
		}
		f.putEntry(e.Name, entry{file: child, epoch: noEpoch})
		if len(child.places) == 0 {
			child.seenAt(Place{f, e.Name})
		}
	}
}

// offlineEntry is cachedEntry while what was last heard has to do.
func (f *File) offlineEntry(name string) (_ *File, ok bool) {
	f.recall()
	e, known := f.entries()[name]
	if e.file != nil && e.file.gone {
		return nil, true
	}
	return e.file, known || f.folder.whole
}

// offlineListing returns the entries of the folder f, if the cache is working offline and has them. It takes Cache.mu.
func (f *File) offlineListing() (children []Child, ok bool) {
	if !f.cache.server.IsOffline() {
		return nil, false
	}
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	f.recall()
	f.folder.used = f.cache.leases.now()
	f.cache.prune(f)
	for _, child := range childrenIn(f.entries()) {
		if !child.File.gone {
			children = append(children, child)
		}
	}
	return children, f.folder.whole
}

// hasGoneOffline reports whether a request has failed because the cache now works offline, so that it may have the answer.
func (c *Cache) hasGoneOffline(err error) bool {
	return errors.Is(err, linux.EHOSTDOWN) && c.server.IsOffline()
}

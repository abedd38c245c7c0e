package prefetch

// Listings are fetched ahead once a program has gone from a folder into one
// below, or has looked up names in a few neighbouring folders.

const (
	entriesPerListing = 2048 // earned by each listing that is read
	entriesPerVisit   = 256  // and by each folder in which a name is looked up
	maxEntryCredit    = 1 << 15
)

func (g *Guesser[F]) queueSubfolders(dir F) {
	var folders []F
	for _, c := range g.tree.Children(dir) {
		if g.tree.Describe(c.File).IsDir {
			folders = append(folders, c.File)
		}
	}
	g.walk.enqueue(&g.walk.folders, folders, false)
}

// cameFromListing returns dir's parent, and whether a program has just read its listing.
func (g *Guesser[F]) cameFromListing(dir F) (parent F, ok bool) {
	parent, _ = g.tree.Place(dir)
	return parent, g.now().Sub(g.listed[parent]) < walkPause
}

// Listing notes that a program is about to read a folder's listing.
func (g *Guesser[F]) Listing(dir F) {
	g.step()
	w := &g.walk
	w.entryCredit = min(w.entryCredit+entriesPerListing, maxEntryCredit)
	if parent, ok := g.cameFromListing(dir); ok && !w.queued[dir] {
		w.queued[dir] = true
		g.queueSubfolders(parent)
	}
}

// Listed notes that a program has read a folder's listing.
func (g *Guesser[F]) Listed(dir F) {
	g.step()
	if parent, ok := g.cameFromListing(dir); ok {
		g.queueSubfolders(dir)
		g.listed[parent] = g.now()
	}
	g.listed[dir] = g.now()
}

// LookingUp notes that a program is looking up a name in a folder. missed says
// that the folder's listing has to be fetched for it.
func (g *Guesser[F]) LookingUp(dir F, missed bool) {
	if !missed && !g.guessed[dir] {
		return
	}
	delete(g.guessed, dir)
	g.step()
	w := &g.walk
	var none F
	parent, _ := g.tree.Place(dir)
	if parent == none || len(w.visits) > maxQueue {
		return
	}
	w.entryCredit = min(w.entryCredit+entriesPerVisit, maxEntryCredit)
	if w.queued[dir] {
		return
	}
	w.queued[dir] = true
	w.visits[parent]++
	if w.visits[parent] == missesFirst {
		g.queueSubfolders(parent)
	}
}

func (g *Guesser[F]) folderJob(dir F) (_ Job[F], ok bool) {
	// A folder's size says roughly how many entries it has, on most file systems.
	const least = 16
	entries := int(min(max(least, (g.tree.Describe(dir).Size-4096)/32), 2*maxEntryCredit))
	if entries > max(least, g.walk.entryCredit) || !g.tree.Wanted(dir, 0) {
		return Job[F]{}, false
	}
	g.walk.entryCredit -= entries
	return Job[F]{File: dir, Listing: true, entries: entries}, true
}

package known

import (
	"cmp"
	"maps"
	"slices"
	"strings"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/internal/listdiff"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A folder is what is known of a folder's entries. It is guarded by Cache.mu.
type folder struct {
	leased    uint64 // the generation of the lease on them, or zero
	delegated uint64 // the session in which this client has the sole right to them, or zero
	epoch     uint64 // counts the leases
	complete  bool   // a name that is not in entries is absent
	whole     bool   // it once was, and the entries have followed what has been heard since
	recalled  bool   // the disk has been asked for them
	large     bool   // too large to be listed for the sake of one name

	newestMS     int64 // the last change to an entry, when it was last listed whole
	unrelistable bool  // a Relist has failed since

	loose   map[string]entry // see File.entries
	packs   []pack
	stale   map[string]struct{} // entries that have been called back
	loading chan struct{}       // closed when the listing on its way has come

	used       Tick
	calledBack Tick // when somebody else last changed any entry
}

// noEpoch is that of an entry which was learned under no lease of this process.
const noEpoch = 0

type entry struct {
	file       *File  // nil for a name that is absent
	epoch      uint64 // of the lease under which it was learned
	calledBack Tick   // when somebody else last changed it
}

// A Child is an entry of a listing.
type Child struct {
	Name string
	File *File
}

// CheckName fails for what cannot be the name of an entry.
func CheckName(name string) error {
	switch {
	case name == "" || name == "." || name == ".." || strings.ContainsAny(name, "/\x00"):
		return linux.EINVAL
	case len(name) > 255:
		return linux.ENAMETOOLONG
	}
	return nil
}

func (f *File) isLeased() bool {
	return f.folder.leased == f.cache.leases.generation && f.cache.server.Lease() > 0
}

// cachedEntry returns what a name leads to, if that can be trusted.
func (f *File) cachedEntry(name string) (_ *File, ok bool) {
	if f.cache.server.IsOffline() {
		return f.offlineEntry(name)
	}
	d := f.folder
	e, known := f.entries()[name]
	_, stale := d.stale[name]
	if stale || !f.isLeased() || known && e.epoch != d.epoch || e.file != nil && e.file.gone {
		return nil, false
	}
	return e.file, known || d.complete
}

func (f *File) trustedEntry(name string) *File {
	child, _ := f.cachedEntry(name)
	return child
}

// distrustEntry returns what the name led to.
func (f *File) distrustEntry(name string) *File {
	d := f.folder
	if d.leased == f.cache.leases.generation {
		if d.stale == nil {
			d.stale = map[string]struct{}{}
		}
		d.stale[name] = struct{}{}
	}
	return f.entries()[name].file
}

// renew takes in the attributes of the folder f, and starts a new lease on it
// if it has none. What it knew is then kept only to be compared.
func (f *File) renew(tk ticket, a *record.Attr) (leased bool) {
	c, d := f.cache, f.folder
	leased = a.Leased && c.leases.isIntact(tk, key{f.id.Ino, wholeFolder})
	if leased && d.leased != c.leases.generation {
		d.leased = c.leases.generation
		d.epoch++
		d.complete = false
		d.stale = nil
	}
	if a.ID == f.id {
		c.learn(tk, a, true)
		if a.Sole {
			f.takeDelegation(tk)
		}
	}
	return leased
}

// bind takes in what a reply says of one name, and returns what that leads to.
func (f *File) bind(tk ticket, name string, a *record.Attr, leased bool) (child *File) {
	c, d := f.cache, f.folder
	intact := c.leases.isIntact(tk, key{f.id.Ino, name})
	if newer, ok := f.cachedEntry(name); ok && !intact {
		return newer
	}
	if a != nil {
		child = c.learn(tk, a, leased && intact)
	}
	f.setEntry(name, child, leased)
	if child != nil && (intact || len(child.places) == 0) {
		child.seenAt(Place{f, name})
	}
	if leased && intact {
		delete(d.stale, name)
	} else {
		f.distrustEntry(name)
	}
	return child
}

func (f *File) setEntry(name string, child *File, leased bool) {
	d := f.folder
	f.noteUnsaved()
	e := f.entries()[name]
	if e.file != nil && e.file != child {
		e.file.lost(Place{f, name})
	}
	// An absent name is kept only where it says something, or remembers a callback.
	if child == nil && (!leased || d.complete && e.calledBack == 0) {
		delete(d.loose, name)
		return
	}
	f.putEntry(name, entry{child, d.epoch, e.calledBack})
}

// putEntry sets an entry of the folder f, which is unpacked.
func (f *File) putEntry(name string, e entry) {
	d, p := f.folder, &f.cache.packing
	if d.loose == nil {
		d.loose = map[string]entry{}
	}
	d.loose[name] = e
	p.unpacked[f] = struct{}{}
	p.added++
}

// fill takes in a whole listing, and returns it by name.
func (f *File) fill(tk ticket, a *record.Attr, listing []record.Entry) []Child {
	c, d := f.cache, f.folder
	leased := f.renew(tk, a)
	present := make(map[string]*record.Attr, len(listing))
	for i, e := range listing {
		if CheckName(e.Name) == nil { // a server must not be able to make a name that is a path
			present[e.Name] = &listing[i].Attr
		}
	}
	children := make([]Child, 0, len(present))
	for name, a := range present {
		if child := f.bind(tk, name, a, leased); child != nil {
			children = append(children, Child{name, child})
		}
	}
	// Not before, or a name whose entry has been overtaken would be taken to be absent.
	d.complete = leased
	d.whole = true
	f.noteUnsaved()
	d.large = len(listing) > record.MaxEntries/2
	d.newestMS = listdiff.Newest(listing)
	d.unrelistable = !leased
	delete(c.relisting.calledBack, f)
	d.used = c.leases.now()
	for _, name := range slices.Concat(slices.Collect(maps.Keys(f.entries())), slices.Collect(maps.Keys(d.stale))) {
		if present[name] == nil {
			f.bind(tk, name, nil, leased)
		}
	}
	for k := range c.leases.revoked {
		f.doubtAbsence(tk, k)
	}
	for k := range c.leases.busy {
		f.doubtAbsence(tk, k)
	}
	c.prune(f)
	return sorted(children)
}

// doubtAbsence allows for a name that may have come since a listing of f was made.
func (f *File) doubtAbsence(tk ticket, k key) {
	if k.ino != f.id.Ino || CheckName(k.name) != nil {
		return
	}
	if _, ok := f.entries()[k.name]; !ok && !f.cache.leases.isIntact(tk, k) {
		f.distrustEntry(k.name)
	}
}

func sorted(children []Child) []Child {
	slices.SortFunc(children, func(a, b Child) int { return cmp.Compare(a.Name, b.Name) })
	return children
}

func childrenIn(entries map[string]entry) []Child {
	children := make([]Child, 0, len(entries))
	for name, e := range entries {
		if e.file != nil {
			children = append(children, Child{name, e.file})
		}
	}
	return sorted(children)
}

// Children returns the entries of the folder f that have been seen, trusted or not, by name.
func (f *File) Children() []Child {
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	return childrenIn(f.entries())
}

// Folders is Children of only the folders.
func (f *File) Folders() []Child {
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	return f.subfolders()
}

func (f *File) subfolders() (folders []Child) {
	for name, e := range f.folder.loose {
		if e.file != nil && e.file.folder != nil {
			folders = append(folders, Child{name, e.file})
		}
	}
	return sorted(folders)
}

// IsLarge reports whether the folder f has too many entries to be listed on a guess.
func (f *File) IsLarge() bool {
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	return f.folder.large
}

// remembered returns the entries of the folder f that have been seen, as this run of the server would give them.
func (f *File) remembered() (listing []record.Entry) {
	run := f.cache.run
	listing = slices.Grow(listing, len(f.folder.loose))
	for name, e := range f.folder.loose {
		if e.file != nil {
			listing = append(listing, inRun(record.Entry{Name: name, Attr: e.file.attr}, e.file.run == run))
		}
	}
	for _, p := range f.folder.packs {
		for _, e := range p.entries() {
			listing = append(listing, inRun(e, p.run == run))
		}
	}
	return listing
}

// inRun allows for a restart, in which the server forgets what it has rewritten.
func inRun(e record.Entry, isSame bool) record.Entry {
	if !isSame {
		e.Attr.Rewrite = 0
	}
	return e
}

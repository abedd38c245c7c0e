package known

// A File with its entry takes some 400 bytes, and keeps its View alive. So the
// files of the folders that were used longest ago are packed, into a tenth of
// that. Their leases stand, and any use of the folder unpacks them.
//
// A packed file may also be alive, since a user has it. Its folder is then
// unpacked before the File is changed, so the two never differ.

import (
	"cmp"
	"maps"
	"slices"
	"weak"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	maxUnpacked = 1 << 16   // entries; past it, half of them are packed
	maxPacked   = 256 << 20 // bytes; past it, half of the listings are forgotten
	looseSize   = 1 << 10   // bytes that count for an entry that cannot be packed, such as a folder
)

// A pack is up to a page of a folder's files that have the same standing.
type pack struct {
	standing
	page []byte
}

// standing is what a packed file has besides its name and attributes.
type standing struct {
	epoch  uint64 // of its entry
	leased uint64
	run    uint32
}

// packing is guarded by Cache.mu.
type packing struct {
	unpacked map[*File]struct{} // the folders that have gained entries since they were last packed
	added    int                // entries, since the last prune
	size     int                // of the packed folders; those that have died count until the next sweep
	sweepAt  int                // with this many files, those that have died are swept out

	// doubted has the files that were called back while they may have been packed, and whether they were written.
	doubted map[uint64]bool
}

// entries returns all that is known of the folder f's entries. The map may be nil.
func (f *File) entries() map[string]entry {
	c, d := f.cache, f.folder
	packs := d.packs
	if packs == nil {
		return d.loose
	}
	d.packs = nil
	d.used = c.leases.now()
	for _, p := range packs {
		for _, e := range p.entries() {
			f.unpack(e, p.standing)
		}
	}
	return d.loose
}

func (p *pack) entries() []record.Entry {
	entries, _ := record.DecodeEntries(p.page) // it was encoded here
	return entries
}

func (f *File) unpack(e record.Entry, s standing) {
	c, ino := f.cache, e.Attr.ID.Ino
	child := c.files[ino].Value()
	written, doubted := c.packing.doubted[ino]
	delete(c.packing.doubted, ino)
	switch {
	case child == nil:
		child = c.newFile(&e.Attr)
		child.run = s.run
		child.learned = c.leases.now()
		child.places = []Place{{f, e.Name}}
		child.written = written
		if !doubted {
			child.leased = s.leased
		}
	case child.id != e.Attr.ID: // its number has gone to another file
		f.distrustEntry(e.Name)
		return
	}
	f.putEntry(e.Name, entry{file: child, epoch: s.epoch})
}

// unpackHome must come before any change to f.
func (f *File) unpackHome() {
	if f.folder == nil && len(f.places) > 0 {
		f.places[0].Dir.entries()
	}
}

// doubtPacked calls back the attributes of a file that is not alive.
func (c *Cache) doubtPacked(ino uint64, written bool) {
	p := &c.packing
	if p.size == 0 {
		return
	}
	if len(p.doubted) >= maxRevoked {
		for _, dir := range c.sweep() {
			for i := range dir.folder.packs {
				dir.folder.packs[i].leased = 0
			}
		}
		maps.DeleteFunc(p.doubted, func(_ uint64, written bool) bool { return !written || len(p.doubted) > maxRevoked/2 })
	}
	p.doubted[ino] = p.doubted[ino] || written
}

// isPlain reports whether an entry's name, attributes and standing are all there is to know of it.
func (f *File) isPlain(name string, e entry) bool {
	child := e.file
	if _, stale := f.folder.stale[name]; stale || child == nil || e.calledBack != 0 {
		return false
	}
	return child.folder == nil && child.attr.NLink <= 1 && !child.gone && !child.written &&
		len(child.places) == 1 && child.places[0] == Place{f, name}
}

// pack packs the plain entries of the folder f.
func (f *File) pack() {
	d := f.folder
	groups := map[standing][]record.Entry{}
	var rest map[string]entry
	for name, e := range f.entries() {
		if f.isPlain(name, e) {
			s := standing{e.epoch, e.file.leased, e.file.run}
			groups[s] = append(groups[s], record.Entry{Name: name, Attr: e.file.attr})
			continue
		}
		if rest == nil {
			rest = map[string]entry{}
		}
		rest[name] = e
	}
	var packs []pack
	for s, entries := range groups {
		for part := range slices.Chunk(entries, record.MaxEntries) {
			page, err := record.EncodeEntries(part)
			if err != nil { // as for a plain server's odd attributes
				return
			}
			packs = append(packs, pack{s, slices.Clone(page)})
		}
	}
	d.loose = rest
	d.packs = packs
}

// size returns what a folder counts against maxPacked.
func (d *folder) size() int {
	size := len(d.loose) * looseSize
	for _, p := range d.packs {
		size += len(p.page)
	}
	return size
}

func byRecentUse(a, b *File) int { return cmp.Compare(b.folder.used, a.folder.used) }

// prune packs the folders that were used longest ago, if too many entries are unpacked, but not keep.
func (c *Cache) prune(keep *File) {
	p := &c.packing
	if p.added < maxUnpacked/2 {
		return
	}
	p.added = 0
	kept := 0
	for _, f := range slices.SortedFunc(maps.Keys(p.unpacked), byRecentUse) {
		if f == keep || f == c.Root {
			continue
		}
		kept += len(f.folder.loose) + 1
		if kept > maxUnpacked/2 {
			f.pack()
			p.size += f.folder.size()
			delete(p.unpacked, f)
		}
	}
	switch {
	case p.size > maxPacked:
		c.forgetListings()
	case len(c.files) > max(p.sweepAt, 2*maxUnpacked):
		c.sweep()
	}
}

// forgetListings keeps only the packed listings that were used last. Events still come for the others.
func (c *Cache) forgetListings() {
	p := &c.packing
	folders := c.sweep()
	slices.SortFunc(folders, byRecentUse)
	p.size = 0
	for _, f := range folders {
		d := f.folder
		if _, inUse := p.unpacked[f]; inUse {
			continue
		}
		if p.size+d.size() <= maxPacked*3/4 {
			p.size += d.size()
			continue
		}
		d.loose = nil
		d.packs = nil
		d.stale = nil
		d.complete = false
		d.whole = false
		d.recalled = false
	}
}

// sweep forgets the files that have died, and returns the folders that have entries.
func (c *Cache) sweep() (folders []*File) {
	alive := make(map[uint64]weak.Pointer[File], len(c.files)/2) // a map keeps its memory
	for ino, p := range c.files {
		f := p.Value()
		if f == nil {
			continue
		}
		alive[ino] = p
		if f.folder != nil && f.folder.size() > 0 {
			folders = append(folders, f)
		}
	}
	c.files = alive
	c.packing.sweepAt = len(alive) * 3 / 2
	return folders
}

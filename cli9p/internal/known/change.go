package known

import "github.com/lbfs9p/lbfs/lbfsproto/record"

// A Change is a request of this client's that alters the server's tree. No
// events come about what it touches, so its answer must be taken in with End.
type Change struct {
	cache  *Cache
	ticket ticket
	keys   []key
	places map[*File]Place // where the files were trusted to be when it began
}

// Begin notes that a change of some files, and of some entries, is about to be
// sent. Unless no other client can get at them meanwhile, exposed must be set:
// they are then not trusted until the answer has come.
func (c *Cache) Begin(files []*File, entries []Place, exposed bool) *Change {
	c.mu.Lock()
	defer c.mu.Unlock()
	ch := &Change{cache: c, places: map[*File]Place{}}
	for _, f := range files {
		ch.keys = append(ch.keys, key{f.id.Ino, ownAttrs})
		p := f.place()
		if p.Dir != nil && p.Dir.trustedEntry(p.Name) == f && f.folder == nil {
			ch.places[f] = p
			ch.keys = append(ch.keys, key{p.Dir.id.Ino, p.Name})
		}
	}
	for _, p := range entries {
		ch.keys = append(ch.keys, key{p.Dir.id.Ino, p.Name})
		if f := p.Dir.entries()[p.Name].file; ch.places[f] == p { // only the answer can say whether it keeps that name
			delete(ch.places, f)
		}
	}
	for _, k := range ch.keys {
		c.leases.busy[k]++
		if exposed {
			c.distrust(k)
		}
	}
	ch.ticket = c.leases.takeTicket()
	return ch
}

// End stops trusting what the change touched, and lets report say how that now
// stands. report runs under the cache's lock, so it may call only the Answer.
func (ch *Change) End(report func(*Answer)) {
	c := ch.cache
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, k := range ch.keys {
		c.leases.unbusy(k)
		c.distrust(k)
	}
	report(&Answer{change: ch, leased: map[*File]bool{}})
	for _, k := range ch.keys {
		c.leases.overtake(k)
	}
	c.leases.returnTicket()
	c.prune(c.Root)
}

// An Answer takes in the reply to a Change. Folders come before their entries.
type Answer struct {
	change *Change
	leased map[*File]bool // the folders that the reply has leased
}

// Folder takes in the attributes of a folder. If isNew is set, the change has
// made it, and it has no entries but those that are then given to Entry.
func (r *Answer) Folder(a *record.Attr, isNew bool) *File {
	c, tk := r.change.cache, r.change.ticket
	f := c.learn(tk, a, true)
	if f.folder == nil || f.gone {
		return f
	}
	if isNew && len(f.entries()) == 0 {
		f.fill(tk, a, nil)
	}
	r.leased[f] = f.renew(tk, a)
	return f
}

// Entry says what a name now leads to, which is nothing if a is nil, and returns that.
func (r *Answer) Entry(p Place, a *record.Attr) *File {
	child := p.Dir.bind(r.change.ticket, p.Name, a, r.leased[p.Dir])
	if child == nil || a == nil || child.id != a.ID { // a later reply has overtaken this one
		return nil
	}
	child.seenAt(p)
	return child
}

// File takes in the attributes of a file that has not been given a new name.
func (r *Answer) File(a *record.Attr) *File {
	c, tk := r.change.cache, r.change.ticket
	f := c.file(a.ID.Ino)
	if f == nil || f.id != a.ID {
		return c.learn(tk, a, false)
	}
	if r.KeepName(f, a) {
		return f
	}
	// With several names, it has a lease of its own.
	return c.learn(tk, a, len(f.places) > 0 && f.place().Dir.trustedEntry(f.place().Name) == f)
}

// KeepName goes on trusting the name that f had when the change began, if that
// still leads to it, and reports whether it does.
func (r *Answer) KeepName(f *File, a *record.Attr) bool {
	p, ok := r.change.places[f]
	if !ok || !a.Leased || p.Dir.entries()[p.Name].file != f || p.Dir.folder.leased != r.change.cache.leases.generation {
		return false
	}
	p.Dir.bind(r.change.ticket, p.Name, a, true)
	return true
}

// Gone says that a file has no name left.
func (r *Answer) Gone(f *File) { f.markGone() }

// Unlease drops the lease on a folder's entries.
func (r *Answer) Unlease(dir *File) { dir.folder.leased = 0 }

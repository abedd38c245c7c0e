package known

// What is known is trusted while the session's term lasts, and until an event
// calls it back. A reply can be overtaken by the event that takes it back, so
// each request holds a ticket, and what has been called back since the ticket
// was taken is used once but not trusted.

import "github.com/lbfs9p/lbfs/lbfsproto/record"

// A key is an entry of a folder, or with one of these names, something else about a file.
type key struct {
	ino  uint64
	name string
}

const (
	ownAttrs    = ""
	wholeFolder = "/"
	delegation  = "."
)

const (
	maxRevoked = 1 << 16
	maxStale   = 1024 // names called back in one folder; the server gives up on single names long before
)

// A Tick is a point in the order of what the cache hears.
type Tick uint64

// leases is guarded by Cache.mu.
type leases struct {
	generation uint64 // of the leases that stand; those of earlier ones are void
	session    uint64 // likewise for delegations, which outlast a callback of all leases
	clock      Tick
	tickets    int          // that are out
	revoked    map[key]Tick // while any are
	floor      Tick         // tickets from before this are void
	busy       map[key]int  // changes by this client under way, about which it hears no events
}

type ticket struct {
	generation uint64
	at         Tick
}

func newLeases() leases { return leases{revoked: map[key]Tick{}, busy: map[key]int{}} }

func (l *leases) now() Tick {
	l.clock++
	return l.clock
}

func (l *leases) takeTicket() ticket {
	l.tickets++
	return ticket{l.generation, l.now()}
}

func (l *leases) returnTicket() {
	l.tickets--
	if l.tickets == 0 {
		clear(l.revoked)
	}
}

// isIntact reports whether what a request with that ticket has learned about k still holds.
func (l *leases) isIntact(tk ticket, k key) bool {
	return tk.generation == l.generation && tk.at > l.floor && l.busy[k] == 0 &&
		l.revoked[k] < tk.at && l.revoked[key{k.ino, wholeFolder}] < tk.at
}

// overtake makes the replies that are on their way about k untrusted.
func (l *leases) overtake(k key) {
	if len(l.revoked) >= maxRevoked {
		clear(l.revoked)
		l.floor = l.now()
	}
	if l.tickets > 0 {
		l.revoked[k] = l.now()
	}
}

func (l *leases) unbusy(k key) {
	l.busy[k]--
	if l.busy[k] == 0 {
		delete(l.busy, k)
	}
}

// distrust marks what is known about k as stale, and returns the file whose attributes that includes.
func (c *Cache) distrust(k key) *File {
	f := c.file(k.ino)
	switch {
	case f == nil || k.name == ownAttrs:
	case f.folder == nil:
		return nil
	case k.name == wholeFolder:
		f.folder.leased = 0
	default:
		f = f.distrustEntry(k.name)
	}
	if f != nil {
		f.leased = 0
	}
	return f
}

// isTrusted reports whether f's attributes can be used without asking.
func (f *File) isTrusted() bool {
	if f.cache.server.IsOffline() {
		return !f.gone
	}
	if f.leased != f.cache.leases.generation || f.cache.server.Lease() == 0 {
		return false
	}
	// A file's are covered by the lease on its entry.
	p := f.place()
	return f.folder != nil || p.Dir != nil && p.Dir.trustedEntry(p.Name) == f
}

// A Stale is something that an event has taken back.
type Stale struct {
	Entry Place // unless its Dir is nil
	File  *File // whose attributes; or nil
}

// Revoke stops trusting what the events take back, and returns that. If they
// take back too much to list, all is set.
func (c *Cache) Revoke(events []record.Event) (stale []Stale, all bool) {
	c.mu.Lock()
	defer c.mu.Unlock()
	for _, e := range events {
		subject := c.file(e.Ino)
		switch {
		case e.Kind == record.EventAll:
			c.leases.generation++
			all = true
		case e.Kind == record.EventEntry:
			stale = append(stale, c.revokeEntry(subject, e))
		case e.Kind == record.EventFolder && (subject == nil || subject.folder != nil):
			c.revoke(key{e.Ino, wholeFolder}, e.Written)
			c.noteCalledBack(subject)
			// A folder that has been removed is the usual case, and has nothing to drop.
			all = all || subject != nil && !subject.gone
		case e.Kind == record.EventFolder || e.Kind == record.EventAttr:
			stale = append(stale, Stale{File: c.revoke(key{e.Ino, ownAttrs}, e.Written)})
		}
	}
	return stale, all
}

func (c *Cache) revoke(k key, written bool) *File {
	c.leases.overtake(k)
	f := c.distrust(k)
	if f != nil {
		c.leases.overtake(key{f.id.Ino, ownAttrs})
		f.written = f.written || written
	} else if k.name == ownAttrs || k.name == wholeFolder {
		c.doubtPacked(k.ino, written)
	}
	return f
}

func (c *Cache) revokeEntry(dir *File, e record.Event) Stale {
	s := Stale{File: c.revoke(key{e.Ino, e.Name}, e.Written)}
	if dir == nil || dir.folder == nil {
		return s
	}
	s.Entry = Place{dir, e.Name}
	c.noteCalledBack(dir)
	d := dir.folder
	d.calledBack = c.leases.now()
	if old, ok := dir.entries()[e.Name]; ok {
		old.calledBack = d.calledBack
		d.loose[e.Name] = old
	}
	if len(d.stale) > maxStale {
		d.leased = 0
	}
	return s
}

// CalledBack returns when somebody else last changed the entry name of the
// folder f, as far as is known. An empty name stands for any.
func (f *File) CalledBack(name string) Tick {
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	if name == "" {
		return f.folder.calledBack
	}
	return f.folder.loose[name].calledBack
}

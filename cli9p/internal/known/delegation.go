package known

// A delegation is the sole right to a folder's entries and files: no other
// client gets at them without this one being asked first. It comes with a lease
// on a folder that nobody else is using, or is asked for with Claim.

import (
	"context"

	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// IsDelegated reports whether this client has the sole right to the folder f.
func (f *File) IsDelegated() bool {
	f.cache.mu.Lock()
	defer f.cache.mu.Unlock()
	return f.isDelegated() && !f.gone && f.cache.server.Lease() > 0
}

func (f *File) isDelegated() bool { return f.folder.delegated == f.cache.leases.session }

func (f *File) takeDelegation(tk ticket) {
	if f.cache.leases.isIntact(tk, key{f.id.Ino, delegation}) {
		f.folder.delegated = f.cache.leases.session
	}
}

// walk calls visit for f and the folders below it that are known, leaving out
// the subtrees of those for which it returns false.
func (f *File) walk(visit func(*File) bool) {
	if !visit(f) {
		return
	}
	for name, e := range f.folder.loose {
		// Stale entries can lead in a circle, but a folder's own place cannot.
		if e.file != nil && e.file.folder != nil && e.file.place() == (Place{f, name}) {
			e.file.walk(visit)
		}
	}
}

// Claim asks for delegations on the folder f and on the leased folders below it.
// The server grants those that no other client is using.
func (f *File) Claim(ctx context.Context) error {
	var r *record.Delegate
	return f.ask(ctx, lbfsproto.Urgent, func() []record.Record {
		r = &record.Delegate{}
		f.walk(func(dir *File) bool {
			if len(r.Folders) < record.MaxList && dir.isLeased() && !dir.isDelegated() {
				r.Folders = append(r.Folders, dir.id.Ino)
			}
			return true
		})
		return []record.Record{r}
	}, func(tk ticket) {
		for _, ino := range r.Reply.Granted {
			if dir := f.cache.file(ino); dir != nil && dir.folder != nil {
				dir.takeDelegation(tk)
			}
		}
	})
}

// Surrender gives up the delegation on the folder with an inode number, and
// those below it, but for the subtrees whose tops are in keep. It returns their
// inode numbers. No reply can give them back until done has been called, which
// is for when the server has been told.
func (c *Cache) Surrender(ino uint64, keep map[*File]bool) (folders []uint64, done func()) {
	c.mu.Lock()
	defer c.mu.Unlock()
	folders = []uint64{ino}
	if top := c.file(ino); top != nil && top.folder != nil {
		top.folder.delegated = 0
		top.walk(func(dir *File) bool {
			if dir != top && keep[dir] {
				return false
			}
			if dir.isDelegated() && len(folders) < record.MaxList {
				dir.folder.delegated = 0
				folders = append(folders, dir.id.Ino)
			}
			return true
		})
	}
	for _, ino := range folders {
		c.leases.busy[key{ino, delegation}]++
	}
	return folders, func() {
		c.mu.Lock()
		defer c.mu.Unlock()
		for _, ino := range folders {
			c.leases.unbusy(key{ino, delegation})
			c.leases.overtake(key{ino, delegation})
		}
	}
}

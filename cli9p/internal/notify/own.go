//go:build linux

package notify

// The kernel reports what is changed through this mount, so that must not be
// reported again. Each such change goes straight into what the watchers have
// been told. A listing that crosses it may or may not have it, so it is not
// believed about that name.

import "github.com/lbfs9p/lbfs/cli9p/internal/tree"

// Changing says that a program is about to change an entry, or its file, through
// this mount. done must be called after that, with whether the kernel will report it.
func (f *Follower) Changing(dir *tree.Node, name string) (done func(changed bool)) {
	f.mu.Lock()
	defer f.mu.Unlock()
	d := f.folders[dir]
	if d == nil {
		return func(bool) {}
	}
	if d.own == nil {
		d.own = map[string]int{}
	}
	d.own[name]++
	return func(changed bool) { f.changed(d, name, changed) }
}

// changed takes f.mu.
func (f *Follower) changed(d *folder, name string, changed bool) {
	f.mu.Lock()
	defer f.mu.Unlock()
	d.own[name]--
	if d.own[name] == 0 && !d.isListing {
		delete(d.own, name)
	}
	if !changed || d.seen == nil || f.folders[d.node] != d {
		return
	}
	f.size -= len(d.seen)
	if child := d.node.KnownEntry(name); child != nil {
		d.seen[name] = child.Sighting()
	} else {
		delete(d.seen, name)
	}
	f.size += len(d.seen)
}

// keepOwn puts what was last seen in place of the entries of l that own changes
// have crossed, and reports whether there were none. It needs Follower.mu.
func (d *folder) keepOwn(l *listing) (isWhole bool) {
	isWhole = len(d.own) == 0
	for name, running := range d.own {
		if running == 0 {
			delete(d.own, name)
		}
		if l.survey == nil {
			continue
		}
		delete(l.entries, name)
		if last, ok := d.seen[name]; ok {
			l.entries[name] = last
		} else if child := d.node.KnownEntry(name); d.seen == nil && child != nil {
			l.entries[name] = child.Sighting()
		}
	}
	return isWhole
}

//go:build linux

package notify

// A round lists the folders that have been called back, and reports the
// differences. The next begins only then, so no queue grows in a burst: the
// server calls each name back once, and a name that changes often is reported once.

import (
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/lbfs9p/lbfs/cli9p/internal/tree"
)

const (
	maxListings = 32 // under way at once

	// A round waits for the callbacks that belong together, and for longer while rounds follow each other.
	firstPause   = 20 * time.Millisecond
	longestPause = 320 * time.Millisecond

	watchDelay = 100 * time.Millisecond // allowed from the lookup of a new folder to the watch on it
	pollPause  = 5 * time.Second        // between listings of a folder that has no lease, or cannot be listed
)

// A listing is a folder's entries, with how each was seen.
type listing struct {
	folder     *folder
	children   []tree.Child
	entries    map[string]tree.Sighting
	survey     *tree.Survey // nil if the folder could not be listed
	getsLeases bool
}

func (f *Follower) run() {
	pause := firstPause
	var lastRound time.Time
	for {
		select {
		case <-f.wake:
		case <-f.ctx.Done():
			return
		}
		if time.Since(lastRound) > longestPause {
			pause = firstPause
		}
		if !f.sleep(pause) {
			return
		}
		if f.tree.Connected() && f.round() {
			pause = min(2*pause, longestPause)
			lastRound = time.Now()
		}
	}
}

// round reports whether it has listed anything.
func (f *Follower) round() bool {
	listings := f.listDue()
	if len(listings) == 0 {
		return false
	}
	// A listing may show one end of a rename whose other end has been called back since.
	listings = append(listings, f.listDue()...)
	var changes comparison
	for _, l := range listings {
		f.accept(l, &changes)
	}
	for _, e := range changes.events() {
		if f.ctx.Err() != nil {
			break
		}
		if e.Kind == Created && e.Node.IsDir() {
			f.noteMade(e.Node)
		}
		f.kernel.Report(e)
	}
	return true
}

func (f *Follower) listDue() []*listing {
	due := f.takeDue()
	listings := make([]*listing, len(due))
	var group errgroup.Group
	group.SetLimit(maxListings)
	for i, d := range due {
		group.Go(func() error {
			listings[i] = f.list(d)
			return nil
		})
	}
	_ = group.Wait() // a failure is in its listing
	return listings
}

// takeDue returns the folders that must be listed. It takes f.mu.
func (f *Follower) takeDue() (due []*folder) {
	f.mu.Lock()
	defer f.mu.Unlock()
	now := time.Now()
	for _, d := range f.folders {
		if !d.isListing && d.isDue(now) {
			d.isListing = true
			due = append(due, d)
		}
	}
	return due
}

func (d *folder) isDue(now time.Time) bool {
	if d.survey == nil {
		return now.After(d.dueAt)
	}
	calledBack, leased := d.survey.Check()
	return calledBack || !leased && now.After(d.dueAt)
}

// listFirst does not wait for a round, which may be waiting for the lookup that waits for this.
func (f *Follower) listFirst(d *folder) {
	defer close(d.listed)
	f.first <- struct{}{}
	l := f.list(d)
	<-f.first
	f.accept(l, nil)
	f.Wake() // a callback meanwhile has passed it by
}

func (f *Follower) list(d *folder) *listing {
	children, survey, err := d.node.Survey(f.ctx)
	if err != nil {
		f.log.Debug("cannot list a watched folder", "inode", d.node.Ino(), "err", err)
		return &listing{folder: d}
	}
	l := &listing{folder: d, children: children, entries: make(map[string]tree.Sighting, len(children)), survey: survey}
	for _, c := range children {
		l.entries[c.Name] = c.Node.Sighting()
	}
	_, leased := survey.Check()
	wasOvertaken := d.node.KnownAttr().Leased && len(children) > 0 // one that is gone lists as empty
	l.getsLeases = leased || wasOvertaken
	return l
}

// accept makes a listing its folder's last, and adds the differences to changes unless it is the first. It takes f.mu.
func (f *Follower) accept(l *listing, changes *comparison) {
	f.mu.Lock()
	defer f.mu.Unlock()
	d := l.folder
	d.isListing = false
	isWhole := d.keepOwn(l)
	d.survey = nil
	d.dueAt = time.Time{}
	if f.folders[d.node] != d || l.survey == nil && !f.tree.Connected() {
		return
	}
	if l.survey == nil || !f.hasRoom(len(l.entries)-len(d.seen)) {
		d.dueAt = time.Now().Add(pollPause)
		return
	}
	if d.seen != nil {
		changes.add(d.node, d.seen, l)
	}
	f.size += len(l.entries) - len(d.seen)
	d.seen = l.entries
	if isWhole {
		d.survey = l.survey
	} else {
		f.Wake()
	}
	if !l.getsLeases {
		d.dueAt = time.Now().Add(pollPause)
	}
}

// noteMade takes f.mu.
func (f *Follower) noteMade(dir *tree.Node) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.made[dir] = time.Now()
}

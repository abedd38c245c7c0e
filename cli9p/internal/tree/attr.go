//go:build linux

package tree

import (
	"context"
	"math"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p/internal/access"
	"github.com/lbfs9p/lbfs/cli9p/internal/changelog"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// SetAttr changes n's attributes. If n is being written, the change usually
// waits, to ride on the commit.
func (n *Node) SetAttr(ctx context.Context, s record.Set) error {
	if s == (record.Set{}) {
		return nil
	}
	t := n.t
	if t.cfg.WriteBehind {
		if err := n.refresh(ctx); err != nil {
			return err
		}
	}
	if n.refusesOwner(s) {
		return linux.EPERM
	}
	if f := n.openFile(); f != nil {
		rides, overtakes := f.ride(s)
		if rides {
			return nil
		}
		if overtakes {
			if err := f.commit(ctx); err != nil {
				return err
			}
		}
	}
	return n.change(ctx, func(c *changelog.Change) (sure bool, _ error) {
		c.Kind = record.StepSetAttr
		c.Set = s
		if !n.accepts(s) {
			return false, nil
		}
		c.Set = at(c.Time, s)
		return !n.opensUp(s), nil
	})
}

// refusesOwner reports whether the server is sure to refuse the owner or the group in s, and a delegation covers that. It takes t.mu.
func (n *Node) refusesOwner(s record.Set) bool {
	n.t.mu.Lock()
	defer n.t.mu.Unlock()
	a, user, limits := n.view(), n.t.user(), n.limits()
	if !s.HasUID && !s.HasGID || !n.isCovered() || limits == nil || limits.Chown || !limits.Unix || user.IsRoot() {
		return false
	}
	return givesAway(s, &a, user)
}

// opensUp reports whether s may let the server's user read what it could not.
// The server would refuse such reads until it has the change, so that cannot stay behind.
func (n *Node) opensUp(s record.Set) bool {
	reading := p9.FileMode(0o400)
	if n.dir != nil {
		reading = 0o500
	}
	return s.HasMode && n.server != nil && !n.t.user().IsRoot() && s.Mode&^n.base.Mode&reading != 0
}

// at returns s with that time in place of the server's present.
func at(when record.Time, s record.Set) record.Set {
	if s.Now {
		s.Now = false
		s.ATime = when
		s.MTime = when
	}
	return s
}

// accepts reports whether the server is sure to make a change of n's attributes, and nothing else with it.
func (n *Node) accepts(s record.Set) bool {
	a, user, limits := n.view(), n.t.user(), n.limits()
	chowns := s.HasUID || s.HasGID
	switch {
	case !user.Owns(&a) || !fitsAnyDisk(s.ATime) || !fitsAnyDisk(s.MTime):
		return false
	case !a.Mode.IsDir() && (s.HasMode && s.Mode&setID != 0 || chowns && a.Mode&setID != 0):
		return false
	case s.HasMode && (a.Mode.IsSymlink() || s.Mode&p9.Setgid != 0 && !user.IsRoot() && !user.IsIn(a.GID)):
		return false
	case limits == nil: // an old server, whose root may be squashed
		return (!s.HasUID || s.UID == a.UID) && (!s.HasGID || s.GID == a.GID)
	case (s.HasMode || chowns) && !limits.Unix:
		return false
	}
	return limits.Chown || !givesAway(s, &a, user)
}

// givesAway reports whether s gives a file another owner, or a new group that the user is not in.
func givesAway(s record.Set, a *record.Attr, user *access.User) bool {
	return s.HasUID && s.UID != a.UID || s.HasGID && s.GID != a.GID && !user.IsIn(s.GID)
}

// fitsAnyDisk reports whether a time is one that no common file system would clamp.
func fitsAnyDisk(t record.Time) bool { return math.MinInt32 <= t.Sec && t.Sec <= math.MaxInt32 }

const setID = p9.Setuid | p9.Setgid

// DisarmsTo reports whether mode is the one that a write leaves n with, in a file
// that has such a write coming and whose mode the server's user may not set.
// A kernel asks for that mode before it writes, and does not say why.
func (n *Node) DisarmsTo(mode p9.FileMode, truncates bool) bool {
	n.t.mu.Lock()
	defer n.t.mu.Unlock()
	a := n.view()
	isWritten := truncates || n.file != nil && n.file.writers > 0
	dropped := a.Mode.Permissions() ^ mode.Permissions()
	return isWritten && !n.t.user().Owns(&a) && dropped != 0 && dropped&^(a.Mode&setID) == 0
}

// ride adds s to the draft that is being written, if it is sure to be allowed and
// can wait. If not, it reports whether the draft has to be committed before it.
// It takes f.io and t.mu.
func (f *file) ride(s record.Set) (rides, overtakes bool) {
	t := f.t
	f.io.Lock()
	defer f.io.Unlock()
	t.mu.Lock()
	defer t.mu.Unlock()
	w := f.writing
	// A commit would undo times and setuid, and what rides on one could undo anything.
	overtakes = w != nil && (s.HasMTime || s.Mode&setID != 0 || w.hasRiders)
	switch {
	case f.isNameless() || f.file != f:
		return false, false
	case f.writers == 0 || f.closing || w == nil && !f.isNew || !f.accepts(s):
		return false, overtakes
	// The bytes must not be readable by more people than was meant, even for a moment.
	case s.HasMode && f.base.Mode&^s.Mode&0o044 != 0:
		return false, overtakes
	}
	a, when := f.view(), now()
	s = at(when, s)
	s.HasUID = s.HasUID && s.UID != a.UID
	s.HasGID = s.HasGID && s.GID != a.GID
	s.HasMode = s.HasMode && s.Mode.Permissions() != a.Mode.Permissions()
	if w == nil {
		w = f.beginDraft()
	}
	w.set = changelog.Overlay(w.set, s)
	w.ctime = when
	w.hasRiders = w.hasRiders || s.HasUID || s.HasGID || s.HasMode || s.HasATime || s.HasMTime
	f.alter(s, when)
	return true, false
}

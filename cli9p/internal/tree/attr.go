//go:build linux

package tree

import (
	"context"
	"time"

	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// SetAttr changes n's attributes. If n is being written, the change usually
// waits, to ride on the commit.
func (n *Node) SetAttr(ctx context.Context, s record.Set) error {
	if s == (record.Set{}) {
		return nil
	}
	if f := n.state(); f != nil {
		if f.foldIn(s) {
			return nil
		}
		// Times must not be overtaken by a commit, nor anything by what rides on one.
		n.t.mu.Lock()
		first := s.HasMTime || f.pendingSet() != record.Set{}
		if n.t.mu.Unlock(); first {
			if err := f.flush(ctx); err != nil {
				return err
			}
		}
	}
	r := &record.SetAttr{Set: s}
	return n.alter(ctx, r, &r.File, &r.Reply)
}

// SetXattr sets or removes an extended attribute. It fills in r's File.
func (n *Node) SetXattr(ctx context.Context, r *record.SetXattr) error {
	return n.alter(ctx, r, &r.File, &r.Reply)
}

// alter submits a record that changes n, but not its contents.
func (n *Node) alter(ctx context.Context, r record.Record, ref *record.Ref, reply *record.Changed) error {
	t := n.t
	t.mu.Lock()
	keys := n.keys()
	t.mu.Unlock()
	return t.submit(ctx, &change{
		keys: keys,
		send: n.call(func() []record.Record {
			*ref = n.ref()
			return []record.Record{r}
		}),
		apply: func(tk ticket) {
			a := reply.File
			if a == nil {
				return
			}
			n.carry(reply.Before, a)
			n.review(tk, a, ref.Path)
			n.attr.Mode, n.attr.UID, n.attr.GID, n.attr.HasXattrs, n.xattrOf = a.Mode, a.UID, a.GID, a.HasXattrs, 0
		},
	})
}

// review takes in n's attributes from the reply to a change that found it at a path.
func (n *Node) review(tk ticket, a *record.Attr, at string) {
	t := n.t
	// They are leased only if the file is still under that name.
	switch l := n.link(); {
	case a.ID != n.id || a.NLink == 0:
	case l.parent != nil && a.Leased && l.parent.dir.leased == t.gen && at == n.path():
		l.parent.bind(tk, l.name, a, true)
	default:
		t.learn(tk, a, n.dir != nil)
	}
}

// foldIn adds s to the open draft, if it is sure to be allowed and can wait.
func (f *file) foldIn(s record.Set) bool {
	t := f.t
	f.io.Lock()
	defer f.io.Unlock()
	t.mu.Lock()
	defer t.mu.Unlock()
	a, root := f.view(), t.info.UID == 0
	s.HasUID, s.HasGID = s.HasUID && s.UID != a.UID, s.HasGID && s.GID != a.GID
	switch {
	case f.removed: // it is nobody's business but ours
	case f.writers == 0 || f.closing || f.open == nil && !f.isNew:
		return false
	case !root && (a.UID != t.info.UID || s.HasUID || s.HasGID):
		return false
	// The bytes must not be readable by more people than was meant, even for a moment.
	case s.HasMode && (s.Mode&(p9.Setuid|p9.Setgid) != 0 || f.attr.Mode&^s.Mode&0o044 != 0):
		return false
	}
	if s.HasMode = s.HasMode && s.Mode.Permissions() != a.Mode.Permissions(); !s.HasMode && !s.HasUID && !s.HasGID && !s.HasATime && !s.HasMTime {
		return true
	}
	if s.Now {
		s.ATime, s.Now = record.TimeOf(time.Now()), false
		s.MTime = s.ATime
	}
	d := f.open
	if d == nil {
		d = f.newDraft()
	}
	d.Set = overlaySet(d.Set, s)
	return true
}

// overlaySet returns s after more.
func overlaySet(s, more record.Set) record.Set {
	if more.HasMode {
		s.HasMode, s.Mode = true, more.Mode.Permissions()
	}
	if more.HasUID {
		s.HasUID, s.UID = true, more.UID
	}
	if more.HasGID {
		s.HasGID, s.GID = true, more.GID
	}
	if more.HasATime {
		s.HasATime, s.ATime = true, more.ATime
	}
	if more.HasMTime {
		s.HasMTime, s.MTime = true, more.MTime
	}
	return s
}

// pendingSet returns what all the drafts together will set.
func (f *file) pendingSet() (s record.Set) {
	for _, d := range f.drafts {
		if !d.written.IsZero() {
			s.HasMTime, s.MTime = false, record.Time{}
		}
		s = overlaySet(s, d.Set)
	}
	return s
}

// overlayAttr adds the drafts to a.
func (f *file) overlayAttr(a *record.Attr) {
	if len(f.drafts) == 0 {
		return
	}
	for _, d := range f.drafts {
		if a.Size = d.sizeOver(a.Size); d.Resized && d.Keep == 0 {
			a.Blocks = 0
		}
		if !d.written.IsZero() {
			a.MTime = record.TimeOf(d.written)
			a.CTime = a.MTime
		}
		a.Blocks = min(a.Blocks+(d.Space()+511)/512, (a.Size+4095)/4096*8)
	}
	s := overlaySet(record.Set{Mode: a.Mode.Permissions(), UID: a.UID, GID: a.GID, ATime: a.ATime, MTime: a.MTime}, f.pendingSet())
	a.Mode, a.UID, a.GID, a.ATime, a.MTime = a.Mode.FileType()|s.Mode, s.UID, s.GID, s.ATime, s.MTime
}

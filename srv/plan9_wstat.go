package srv

import (
	"math"
	"slices"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto"
)

// unchanged is the Dir of a Twstat that asks for no change, and so for a sync.
var unchanged = lbfsproto.Dir{
	Type: math.MaxUint16, Dev: math.MaxUint32,
	QID:  p9.QID{Type: math.MaxUint8, Version: math.MaxUint32, Path: math.MaxUint64},
	Mode: math.MaxUint32, ATime: math.MaxUint32, MTime: math.MaxUint32, Length: math.MaxUint64,
}

// wstat makes all of the changes or none. So the length, which cannot be put
// back, comes after the rest have been seen to work.
func (r *request) wstat(t *lbfsproto.Twstat) (_ lbfsproto.Message, err error) {
	f, err := r.fid(t.Fid)
	if err != nil {
		return nil, err
	}
	if t.Dir == unchanged {
		if f.open {
			err = r.view(f.file).FSync()
		}
		return &lbfsproto.Rwstat{}, err
	}
	_, old, err := r.attributes(f.file)
	if err != nil {
		return nil, err
	}
	set, err := r.attributesToSet(t, &old)
	if err != nil {
		return nil, err
	}
	resizes := t.Dir.Length != unchanged.Length && t.Dir.Length != shownLength(&old)
	if resizes && f.isDir() {
		return nil, linux.EISDIR
	}
	if name := r.session.nameOf(f); t.Dir.Name != "" && t.Dir.Name != name {
		if err := r.renameInPlace(f, t.Dir.Name); err != nil {
			return nil, err
		}
		defer func() {
			if err != nil {
				_ = r.renameInPlace(f, name) // the first error is the one to report
			}
		}()
	}
	defer func() {
		if err != nil {
			_ = r.set(withValuesOf(set, &old)) // likewise
		}
	}()
	if resizes {
		if err := r.resize(set, &old, t.Dir.Length); err != nil {
			return nil, err
		}
	}
	return &lbfsproto.Rwstat{}, r.set(set)
}

// resize tries set out, keeping the right to write, and then sets the length.
func (r *request) resize(set lbfsproto.Tsetattr, old *p9.Attr, length uint64) error {
	set.Attr.Permissions |= old.Mode & 0o222
	if err := r.set(set); err != nil {
		return err
	}
	return r.set(lbfsproto.Tsetattr{Fid: set.Fid, Valid: p9.SetAttrMask{Size: true}, Attr: p9.SetAttr{Size: length}})
}

func (r *request) set(t lbfsproto.Tsetattr) error {
	if t.Valid == (p9.SetAttrMask{}) {
		return nil
	}
	_, err := r.setattr(&t)
	return err
}

// attributesToSet returns what t changes of the mode, the group and the times.
// A client may send back a Dir that it has read, so what is as it was is no change.
func (r *request) attributesToSet(t *lbfsproto.Twstat, old *p9.Attr) (set lbfsproto.Tsetattr, _ error) {
	d, accounts := &t.Dir, &r.session.accounts
	set.Fid = t.Fid
	if d.User != "" && accounts.uid(d.User) != old.UID {
		return set, linux.EPERM
	}
	if d.Mode != unchanged.Mode {
		switch {
		case (d.Mode&modeDir != 0) != old.Mode.IsDir():
			return set, linux.EINVAL
		case d.Mode&^(modeDir|modeTemporary|modePerm) != 0:
			return set, linux.EOPNOTSUPP
		}
		kept := old.Mode & p9.Sticky // the client cannot see these bits
		if old.Mode.IsDir() {
			kept |= old.Mode & p9.Setgid
		}
		set.Attr.Permissions = kept | p9.FileMode(d.Mode&modePerm)
		set.Valid.Permissions = d.Mode&modePerm != shownPerm(old)
	}
	if d.Group != "" {
		set.Attr.GID = accounts.gid(d.Group)
		set.Valid.GID = set.Attr.GID != old.GID
		if set.Attr.GID == p9.NoGID {
			return set, linux.EINVAL
		}
	}
	if d.ATime != unchanged.ATime && d.ATime != plan9Time(old.ATimeSeconds) {
		set.Valid.ATime, set.Valid.ATimeNotSystemTime = true, true
		set.Attr.ATimeSeconds = uint64(d.ATime)
	}
	if d.MTime != unchanged.MTime && (d.MTime != plan9Time(old.MTimeSeconds) || d.Length != unchanged.Length && d.Length != shownLength(old)) {
		set.Valid.MTime, set.Valid.MTimeNotSystemTime = true, true
		set.Attr.MTimeSeconds = uint64(d.MTime)
	}
	return set, nil
}

// withValuesOf returns the request that undoes set.
func withValuesOf(set lbfsproto.Tsetattr, old *p9.Attr) lbfsproto.Tsetattr {
	set.Attr = p9.SetAttr{
		Permissions: old.Mode.Permissions(), GID: old.GID,
		ATimeSeconds: old.ATimeSeconds, ATimeNanoSeconds: old.ATimeNanoSeconds,
		MTimeSeconds: old.MTimeSeconds, MTimeNanoSeconds: old.MTimeNanoSeconds,
	}
	return set
}

// renameInPlace gives f's file another name in its folder, which must be free.
func (r *request) renameInPlace(f *fid, name string) error {
	switch {
	case !validName(name) || name == "." || name == "..":
		return linux.EINVAL
	case f.tree.readOnly:
		return linux.EROFS
	}
	dir, err := r.parent(f)
	if err != nil {
		return err
	}
	defer r.session.discard(dir)
	if _, taken, err := r.view(dir).Walk([]string{name}); err == nil {
		r.session.discard(taken)
		return linux.EEXIST
	} else if lbfsproto.Errno(err) != linux.ENOENT {
		return err
	}
	if err := r.view(dir).RenameAt(r.session.nameOf(f), dir, name); err != nil {
		return err
	}
	f.file.Renamed(dir, name)
	r.session.renamed(f, name)
	return nil
}

// renamed gives the new name to every fid that was walked to or through f's file.
// 9P2000 has no other way to tell a file's name, nor its folder.
func (s *session) renamed(f *fid, name string) {
	s.mu.Lock()
	defer s.mu.Unlock()
	old := f.trail.names()
	for _, other := range s.fids {
		names := other.trail.names()
		if other.tree.root.Path != f.tree.root.Path || len(names) < len(old) || !slices.Equal(names[:len(old)], old) {
			continue
		}
		at := other.trail
		for range len(names) - len(old) {
			at = at.parent
		}
		at.name = name
	}
}

// nameOf returns the name by which f's file was last known.
func (s *session) nameOf(f *fid) string {
	s.mu.Lock()
	defer s.mu.Unlock()
	if f.trail == nil {
		return "/"
	}
	return f.trail.name
}

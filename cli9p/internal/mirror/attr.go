package mirror

import (
	"bytes"
	"cmp"
	"context"
	"slices"
	"strings"
	"time"

	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// SetID is the bits that make a program run as its file's owner or group.
const SetID = p9.Setuid | p9.Setgid

var noChange record.Set

func modeOnly(mode p9.FileMode) record.Set {
	return record.Set{HasMode: true, Mode: mode.Permissions()}
}

func (p *pair) sameType() bool { return p.src.Mode.FileType() == p.dst.Mode.FileType() }

// SameTime reports whether copied is source, as far as a file system can hold it.
func SameTime(source, copied record.Time) bool {
	for _, unit := range [...]time.Duration{1, 100, time.Microsecond, time.Second} {
		if source.Time().Truncate(unit).Equal(copied.Time()) {
			return true
		}
	}
	return false
}

func (j *Job) sameTime(p *pair) bool {
	if j.Check == ByTime || j.Check == Never {
		return SameTime(p.src.MTime, p.dst.MTime)
	}
	return p.src.MTime.Sec == p.dst.MTime.Sec
}

// modeFor returns the mode that the copy is to have.
func (j *Job) modeFor(p *pair) p9.FileMode {
	mode := p.src.Mode
	switch {
	case j.Perms || mode.IsSymlink():
	case p.sameType():
		mode = p.dst.Mode
	default:
		mode = mode.FileType() | mode&0o777&^p.umask
	}
	if j.Distrust && !mode.IsDir() {
		mode &^= SetID
	}
	return mode
}

func (j *Job) givesOwner() bool { return j.Owner && j.uid == 0 }

func (j *Job) givesGroup(gid p9.GID) bool {
	return j.Group && (j.uid == 0 || slices.Contains(j.groups, gid))
}

func (j *Job) givesTime(p *pair) bool { return j.Times && (j.LinkTimes || !p.src.Mode.IsSymlink()) }

// compare says in what the attributes of p's two sides differ.
func (j *Job) compare(p *pair) Change {
	c := Change{Name: p.name, Attr: p.src.Attr, New: !p.sameType()}
	if c.New {
		c.Xattrs = len(p.xattrs) > 0
		return c
	}
	had := p.dst.Mode
	if j.Distrust && !had.IsDir() {
		had &^= SetID
	}
	c.Size = p.src.Mode.IsRegular() && p.src.Size != p.dst.Size
	c.Time = j.givesTime(p) && !j.sameTime(p)
	c.Perms = !had.IsSymlink() && j.modeFor(p) != had
	c.Owner = j.givesOwner() && p.src.UID != p.dst.UID
	c.Group = j.givesGroup(p.src.GID) && p.src.GID != p.dst.GID
	c.Xattrs = !slices.EqualFunc(p.xattrs, p.present, sameXattr)
	return c
}

// setFor returns the attributes of a file that is made for p.
func (j *Job) setFor(p *pair) record.Set {
	return j.setOf(p, Change{
		Perms: !p.src.Mode.IsSymlink(), Time: j.givesTime(p), Owner: j.givesOwner(), Group: j.givesGroup(p.src.GID),
	})
}

// setOf returns those of the source's attributes that c names.
func (j *Job) setOf(p *pair, c Change) (set record.Set) {
	mode := j.modeFor(p)
	if c.Perms || (c.Owner || c.Group) && mode&SetID != 0 { // a new owner clears those bits
		set = modeOnly(mode)
	}
	if c.Time {
		set.HasMTime = true
		set.MTime = p.src.MTime
	}
	if c.Owner {
		set.HasUID = true
		set.UID = p.src.UID
	}
	if c.Group {
		set.HasGID = true
		set.GID = p.src.GID
	}
	return set
}

// adjust makes the changes of attributes that c names to the file now.
func (j *Job) adjust(ctx context.Context, p *pair, now File, c Change) error {
	var failure error
	if c.Xattrs {
		failure = j.writeXattrs(ctx, now, p.xattrs, p.present)
	}
	if set := j.setOf(p, c); set != noChange {
		failure = cmp.Or(j.Dest.Set(ctx, now, set), failure)
	}
	return failure
}

func sameXattr(a, b record.Xattr) bool { return a.Name == b.Name && bytes.Equal(a.Value, b.Value) }

func (j *Job) readXattrs(ctx context.Context, p *pair) *Failure {
	var err error
	p.xattrs, err = j.xattrsOf(ctx, j.Source, p.src)
	if err != nil {
		return j.ofSource(p.src.Path, err)
	}
	if p.sameType() {
		p.present, err = j.xattrsOf(ctx, j.Dest, p.dst)
	}
	return j.ofDest(p.dst.Path, err)
}

// xattrsOf returns, sorted, those that are copied: for root all but the
// system's, such as access lists, and for others only the user's.
func (j *Job) xattrsOf(ctx context.Context, side Source, f File) ([]record.Xattr, error) {
	all, err := side.Xattrs(ctx, f)
	all = slices.DeleteFunc(all, func(x record.Xattr) bool {
		return strings.HasPrefix(x.Name, "system.") || j.uid != 0 && !strings.HasPrefix(x.Name, "user.")
	})
	slices.SortFunc(all, func(a, b record.Xattr) int { return cmp.Compare(a.Name, b.Name) })
	return all, err
}

// writeXattrs gives f those in want, in place of those in have.
func (j *Job) writeXattrs(ctx context.Context, f File, want, have []record.Xattr) (failure error) {
	if slices.EqualFunc(want, have, sameXattr) {
		return nil
	}
	if j.uid != 0 && f.Mode&0o200 == 0 { // only who may write a file may set them
		if err := j.Dest.Set(ctx, f, modeOnly(f.Mode|0o200)); err != nil {
			return err
		}
		defer func() { failure = cmp.Or(failure, j.Dest.Set(ctx, f, modeOnly(f.Mode))) }()
	}
	for _, x := range have {
		if !slices.ContainsFunc(want, func(w record.Xattr) bool { return w.Name == x.Name }) {
			failure = cmp.Or(failure, j.Dest.SetXattr(ctx, f, record.Xattr{Name: x.Name}, true))
		}
	}
	for _, x := range want {
		if !slices.ContainsFunc(have, func(h record.Xattr) bool { return sameXattr(h, x) }) {
			failure = cmp.Or(failure, j.Dest.SetXattr(ctx, f, x, false))
		}
	}
	return failure
}

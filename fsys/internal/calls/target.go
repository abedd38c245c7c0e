//go:build linux

package calls

// What each record is about, as far as delegations go.

import (
	"path"

	"github.com/lbfs9p/lbfs/fsys/internal/core"
	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A want is what a record does with a target.
type want uint8

const (
	wantEntries    want = iota // it reads or changes a folder's entries
	wantFile                   // it reads or changes a file, or a folder's own attributes and xattrs
	wantAttributes             // it reads only those
	wantNothing                // it only goes there
)

// A target is a file that a record names.
type target struct {
	ref  record.Ref
	want want

	// Of wantEntries.
	changes []string // the paths below it that are removed, replaced, moved or written
	shows   string   // the entry whose attributes are in the reply
	lists   int      // so many entries may be in the reply, and no lease can say which to ask again about
	cookie  uint64
}

func (c *call) targetsOf(r record.Record) []target {
	file := func(ref record.Ref) target { return target{ref: ref, want: wantFile} }
	entry := func(dir record.Ref, name string) target { return target{ref: dir, changes: []string{name}} }
	switch r := r.(type) {
	case *record.Lookup:
		if r.Name == "" && !r.Listing {
			return []target{{ref: r.Dir, want: wantAttributes}}
		}
		return []target{{ref: r.Dir, shows: r.Name}}
	case *record.List:
		return []target{{ref: r.Dir, lists: c.unleased(record.MaxEntries), cookie: r.Cookie}}
	case *record.Relist: // a folder that another holds is passed over, unless it is the first
		if len(r.Folders) > 0 {
			return []target{{ref: record.Ref{Path: r.Folders[0].Path, ID: r.First}}}
		}
	case *record.Names:
		return []target{{ref: r.Dir}}
	case *record.Compare:
		return []target{{ref: r.Dir, lists: c.unleased(mostCompared(r))}}
	case *record.Stat:
		if r.Read || r.Write {
			return []target{file(r.File)}
		}
		return []target{{ref: r.File, want: wantAttributes}}
	case *record.StatFS:
		return []target{{ref: r.File, want: wantNothing}}
	case *record.Xattrs:
		return []target{file(r.File)}
	case *record.Hashes:
		return []target{file(r.File)}
	case *record.Read:
		return []target{file(r.File)}
	case *record.Extents:
		return []target{file(r.File)}
	case *record.TmpCopy:
		return []target{file(r.File)}
	case *record.CommitTmp:
		return []target{file(r.File)}
	case *record.SetAttr:
		return []target{file(r.File)}
	case *record.SetXattr:
		return []target{file(r.File)}
	case *record.Lock:
		return []target{file(r.File)}
	case *record.Make:
		return []target{{ref: r.Dir}}
	case *record.Link:
		return []target{file(r.File), {ref: r.Dir}}
	case *record.Remove:
		return []target{entry(r.Dir, r.Name)}
	case *record.Rename:
		return []target{entry(r.Dir, r.Name), entry(r.NewDir, r.NewName)}
	case *record.Batch:
		return targetsOfBatch(r)
	}
	return nil
}

// unleased returns how many of a listing's entries come without a lease.
func (c *call) unleased(entries int) int {
	if c.s.holder != nil {
		return 0
	}
	return entries
}

// targetsOfBatch returns a target for each operand that is given in full, with
// all that the batch names below it.
func targetsOfBatch(r *record.Batch) (targets []target) {
	type position struct {
		target int
		path   string // below it
	}
	slots := map[record.Slot]position{}
	name := func(dir record.Slot, name string) (position, bool) {
		p, ok := slots[dir]
		if ok {
			p.path = path.Join(p.path, name)
			targets[p.target].want = wantEntries
			targets[p.target].changes = append(targets[p.target].changes, p.path)
		}
		return p, ok
	}
	for i, f := range r.Files {
		if f.Dir == 0 {
			slots[record.Slot(i+1)] = position{target: len(targets)}
			targets = append(targets, target{ref: f.Ref, want: wantFile})
		} else {
			name(f.Dir, f.Name)
		}
	}
	for i := range r.Steps {
		s := &r.Steps[i]
		if p, ok := name(s.Dir, s.Name); ok && s.Kind == record.StepMake && s.Adopt {
			slots[s.File] = p
		}
		name(s.NewDir, s.NewName)
	}
	return targets
}

// survey adds the needs of a target.
func (c *call) survey(s *core.Survey, t *target) {
	fd, a, ok := c.reach(s, t.ref)
	if !ok {
		return
	}
	defer fd.Close()
	switch t.want {
	case wantNothing:
		return
	case wantAttributes:
		s.Show(&a)
	default:
		s.Take(&a)
	}
	if !a.Mode.IsDir() {
		s.Home(fd, &a)
		return
	}
	for _, below := range t.changes {
		if entry, a, err := s.Walk(fd, below); err == nil {
			entry.Close()
			s.Take(&a)
		}
	}
	if a, err := c.Tree.StatAt(fd, t.shows); err == nil {
		s.Show(&a)
		s.All = s.All || c.Leases.IsMounted(fd, t.shows, &a)
	}
	if t.lists > 0 {
		c.surveyPage(s, fd, t.cookie, t.lists)
	}
}

// reach holds the file that ref names. Without an ID or a pin, it needs the folders on the way.
func (c *call) reach(s *core.Survey, ref record.Ref) (fd host.FD, a record.Attr, ok bool) {
	h := c.s.pins.get(ref.Pin)
	if c.bound != nil {
		h = c.bound.share()
	}
	var err error
	switch {
	case h != nil:
		fd, a, err = c.Tree.Find(h.fd, "", record.ID{})
		h.release()
	case ref.ID == record.ID{}:
		fd, a, err = s.Walk(c.Root, ref.Path)
	default:
		fd, a, err = c.find(&ref)
	}
	return fd, a, err == nil
}

// surveyPage needs the attributes in a page of a listing.
func (c *call) surveyPage(s *core.Survey, dir host.FD, cookie uint64, limit int) {
	fd, err := dir.Peek()
	if err != nil {
		return
	}
	defer fd.Close()
	entries, _, _ := fd.Names(cookie, limit)
	for _, e := range entries {
		if a, err := c.Tree.StatAt(dir, e.Name); err == nil && (a.Mode.IsDir() || a.NLink > 1) {
			s.Peek = append(s.Peek, a.ID.Ino)
		}
	}
}

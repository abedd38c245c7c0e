//go:build linux

package changelog

// The records of a segment. Each replaces any earlier one with its number, and
// comes after the records of the files that it names. docs/cache.md has the format.

import (
	"github.com/lbfs9p/lbfs/cli9p/internal/draft"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

type recordKind uint8

const (
	kindFile recordKind = iota + 1
	kindEntry
	kindDrop
	kindFlight
	kindLanding
)

// rootNumber is the number of the export's root, which has no record.
const rootNumber = 1

type fileRecord struct {
	number, dir uint64
	name        string
	attr        record.Attr
	ino         uint64
	lost        bool
}

func (r *fileRecord) code(c *coder) {
	num(c, &r.number)
	num(c, &r.dir)
	c.str(&r.name)
	c.attr(&r.attr)
	num(c, &r.ino)
	c.flags(&r.lost)
}

type entryRecord struct {
	Change                    // but for its files and its draft
	number                    uint64
	file, dir, newDir, victim uint64
	late, refused             bool
	tmp                       record.Tmp

	firstAt int64 // the offset of the frame that first had these bytes; not stored

	hasDraft bool
	shape    draft.Shape
	location draft.Location
}

func (r *entryRecord) code(c *coder) {
	hasExtra := r.Extra != nil
	num(c, &r.number)
	num(c, &r.Kind)
	c.flags(&r.Behind, &r.late, &r.Suspect, &r.refused, &r.hasDraft, &hasExtra,
		&r.NoReplace, &r.Exchange, &r.Guard, &r.Unseen, &r.LastName, &r.Override, &r.WasRead, &r.Offline, &r.Yield)
	for _, file := range []*uint64{&r.file, &r.dir, &r.newDir, &r.victim} {
		num(c, file)
	}
	c.str(&r.Name)
	c.str(&r.NewName)
	num(c, &r.Mode)
	c.set(&r.Set)
	c.time(&r.Time)
	c.time(&r.CTime)
	num(c, &r.Locked)
	num(c, &r.tmp)
	if hasExtra {
		if c.decoding {
			r.Extra = new(Extra)
		}
		r.Extra.code(c)
	}
	if r.hasDraft {
		r.codeDraft(c)
	}
}

func (x *Extra) code(c *coder) {
	value := string(x.Xattr.Value)
	c.str(&x.Target)
	num(c, &x.RDev)
	c.str(&x.Xattr.Name)
	c.str(&value)
	c.flags(&x.Create, &x.Replace, &x.Remove)
	if c.decoding {
		x.Xattr.Value = []byte(value)
	}
}

func (r *entryRecord) codeDraft(c *coder) {
	c.flags(&r.shape.Append, &r.shape.Resized)
	num(c, &r.shape.Keep)
	num(c, &r.shape.Size)
	list(c, &r.shape.Extents, func(e *record.Range) {
		num(c, &e.Off)
		num(c, &e.Len)
	})
	c.str(&r.location.File)
	num(c, &r.location.PackedAt)
	num(c, &r.location.Sum)
}

// isSound reports whether the record has what its kind needs.
func (r *entryRecord) isSound() bool {
	named := r.dir != 0 && r.Name != ""
	switch {
	case r.file == 0 || r.hasDraft && !r.shape.IsSound() || (r.newDir != 0) != (r.Kind == record.StepRename):
		return false
	case r.Kind == record.StepWrite:
		return r.hasDraft && r.Name == ""
	case r.Kind == record.StepMake:
		return named
	case r.Kind == record.StepSetAttr || r.Kind == record.StepSetXattr:
		return !r.hasDraft && r.Name == "" && (r.Extra != nil || r.Kind == record.StepSetAttr)
	}
	return named && !r.hasDraft && r.Kind <= record.StepRename
}

type flightRecord struct {
	client string
	seq    uint64
	single bool
	groups [][]uint64
	slots  []uint64
}

func (r *flightRecord) code(c *coder) {
	c.str(&r.client)
	num(c, &r.seq)
	c.flags(&r.single)
	list(c, &r.groups, func(g *[]uint64) { numbers(c, g) })
	numbers(c, &r.slots)
}

func numbers(c *coder, l *[]uint64) { list(c, l, func(n *uint64) { num(c, n) }) }

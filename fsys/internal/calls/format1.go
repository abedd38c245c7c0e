//go:build linux

package calls

import (
	"path"

	"github.com/lbfs9p/lbfs/fsys/internal/once"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// settleBegun decides about a change that a server of state format 1 stopped in
// the middle of. That one logged no plan, only the file that the change was about.
func (c *call) settleBegun(r record.Record) {
	markAt := func(dir record.Ref, name string) once.Mark {
		fd, a, _ := c.Tree.Find(c.Root, path.Join(dir.Path, name), record.ID{}) // zero if there is none
		fd.Close()
		return once.MarkOf(a.ID)
	}
	made := false
	switch r := r.(type) {
	case *record.Make:
		made = markAt(r.Dir, r.Name) != 0
	case *record.Link:
		made = markAt(r.Dir, r.Name) == c.turn.File
	case *record.CommitTmp:
		made = markAt(r.File, "") == c.turn.File
	case *record.Remove:
		made = markAt(r.Dir, r.Name) != c.turn.File
	case *record.Rename:
		made = markAt(r.Dir, r.Name) != c.turn.File
	case *record.SetXattr:
		r.Create = false
		if h, err := c.file(&r.File); err == nil {
			_, err := h.fd.GetXattr(r.Name)
			made = r.Remove && err != nil
			h.release()
		}
	}
	if made {
		c.turn.Note(once.Outcome{Phase: once.Done})
	}
}

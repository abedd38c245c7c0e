package mirror

import (
	"context"
	"path"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/cli9p/internal/files"
)

var errNoWay = refusal(linux.ENOTEMPTY, "a folder that is not empty is in the way")

// deleteExtras starts to remove what the source lacks.
func (j *Job) deleteExtras(ctx context.Context) {
	if !j.Delete || j.Incomplete {
		return
	}
	for _, e := range j.extras {
		if ctx.Err() == nil && !j.protects(e) && j.isStillThere(ctx, e) {
			if _, goes := j.delete(ctx, e, j.use(ctx, e.in)); goes {
				e.in.renamed.Store(true)
			}
		}
	}
}

// isStillThere reports whether e was not an unfinished download, which a transfer has taken up.
func (j *Job) isStillThere(ctx context.Context, e *extra) bool {
	if !files.IsTempName(path.Base(e.name)) {
		return true
	}
	_, err := j.Dest.Stat(ctx, e.Path, false)
	return !isAbsent(err)
}

// delete starts to remove e and all that is in it, and reports whether e will go.
func (j *Job) delete(ctx context.Context, e *extra, usable *task) (*task, bool) {
	after, emptied := j.empty(ctx, e, usable)
	switch {
	case !emptied:
		return nil, false
	case j.MaxDelete != nil && j.deleted >= *j.MaxDelete:
		j.Spared++
		return nil, false
	}
	j.deleted++
	removal := j.remove(ctx, e.File, after)
	j.tell(j.OnChange, Change{Name: e.name, Attr: e.Attr, Action: Delete, Succeeds: removal.succeeds})
	return removal, true
}

func (j *Job) remove(ctx context.Context, f File, after []*task) *task {
	return j.start(ctx, f.Path, func() error {
		if err := j.Dest.Remove(ctx, f); !isAbsent(err) {
			return err
		}
		return nil
	}, after...)
}

// empty starts to remove what is in e. It returns the tasks that must precede
// e's own removal, and whether they will leave it empty.
func (j *Job) empty(ctx context.Context, e *extra, usable *task) (after []*task, emptied bool) {
	if e.unlisted != nil {
		j.fail(ctx, j.ofDest(e.Path, e.unlisted))
		return nil, false
	}
	if len(e.children) > 0 && j.lacks(e.File, 0o700) {
		usable = j.start(ctx, e.Path, func() error {
			_ = j.open(ctx, e.File) // if it is not ours, the files will say so
			return nil
		}, usable)
	}
	after = []*task{usable}
	emptied = !e.mounted
	for _, child := range e.children {
		if j.protects(child) {
			emptied = false
			continue
		}
		removal, goes := j.delete(ctx, child, usable)
		after = append(after, removal)
		emptied = emptied && goes
	}
	if !emptied {
		j.tell(j.OnChange, Change{Name: e.name, Attr: e.Attr, Action: Blocked})
	}
	return after, emptied
}

// makeWay starts to remove the folder that has the name of p's file. Only a job
// that deletes removes one with something in it.
func (j *Job) makeWay(ctx context.Context, in *folder, p *pair) (*task, bool) {
	e := &extra{File: p.dst, name: p.name}
	deletes := j.Delete && !j.Incomplete
	e.unlisted = j.listExtra(ctx, e, deletes)
	if !deletes && len(e.children) > 0 {
		j.fail(ctx, j.ofDest(e.Path, errNoWay))
		return nil, false
	}
	j.listBelow(ctx, e.children, -1)
	after, emptied := j.empty(ctx, e, j.use(ctx, in))
	if !emptied {
		j.fail(ctx, j.ofDest(e.Path, errNoWay))
		return nil, false
	}
	in.renamed.Store(true)
	return j.remove(ctx, e.File, after), true
}

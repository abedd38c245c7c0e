package mirror

// A folder that was only renamed shows as a new one in the source, and an extra
// in the destination. If that extra is to be deleted, and is in every respect
// what a copy of the new folder would be, the job renames it. origin.go finds such pairs.

import (
	"context"
	"path"
	"slices"
)

// awaitsMove reports whether f has an origin, and then puts it off until moveFolders.
func (j *Job) awaitsMove(ctx context.Context, f *folder) bool {
	if !j.mayHaveMoved(f) {
		return false
	}
	<-f.scanned
	if f.origin == nil {
		return false
	}
	j.held.Add(-folderWeight)
	j.use(ctx, f.parent)
	j.moves = append(j.moves, f)
	return true
}

// moveFolders renames the origins. That deletes their old names, so it comes after
// the walk has read all of the source. A folder that is not moved is copied after all.
func (j *Job) moveFolders(ctx context.Context) {
	renames := make([]*task, len(j.moves))
	for i, f := range j.moves {
		if !j.Incomplete {
			renames[i] = j.startMove(ctx, f)
		}
	}
	above := j.unfinished
	j.unfinished = nil
	gone := map[*extra]bool{}
	for i, f := range j.moves {
		if renames[i] != nil && renames[i].succeeds() && f.origin.renamed {
			gone[f.origin.extra] = true
			j.tellMove(f)
		} else {
			j.enter(ctx, &folder{pair: f.pair, parent: f.parent, stayed: true, scanned: make(chan struct{})})
		}
	}
	j.unfinished = append(j.unfinished, above...)
	j.extras = slices.DeleteFunc(j.extras, func(e *extra) bool { return gone[e] })
}

func (j *Job) startMove(ctx context.Context, f *folder) *task {
	from := f.origin.extra
	if from.in == nil { // the walk was cut short
		return nil
	}
	return j.start(ctx, f.dst.Path, func() error {
		f.origin.renamed = j.Dest.Move(ctx, from.Path, f.dst.Path) == nil // otherwise the copy will say what is wrong
		if f.origin.renamed {
			from.in.renamed.Store(true)
			f.parent.renamed.Store(true)
		}
		return nil
	}, j.use(ctx, from.in), j.use(ctx, f.parent))
}

// tellMove tells of the copy and the deletion that a move has stood for. The
// folder itself is then finished like any other, since its own attributes may differ.
func (j *Job) tellMove(f *folder) {
	tree := f.origin.tree
	j.tellCopied(f.name, tree)
	j.tellDeleted(tree)
	j.moved = append(j.moved, tree)

	f.dst.Attr = f.origin.extra.Attr
	f.change = j.compare(f.pair)
	f.renamed.Store(true) // some file systems give a moved folder a new time
	j.unfinished = append(j.unfinished, f)
}

func (j *Job) tellCopied(name string, e *extra) {
	c := Change{Name: name, Attr: e.Attr, Action: Create, New: true}
	if e.Mode.IsRegular() {
		c.Action = Send
	}
	j.tell(j.OnChange, c)
	if !e.Mode.IsDir() {
		j.Files.Add(1)
	}
	if e.Mode.IsRegular() {
		j.Total.Add(e.Size)
		j.Bytes.Add(e.Size)
		j.tell(j.OnSent, c)
	}
	for _, child := range slices.Backward(e.children) {
		j.tellCopied(Join(name, path.Base(child.name)), child)
	}
}

func (j *Job) tellDeleted(e *extra) {
	for _, child := range e.children {
		j.tellDeleted(child)
	}
	j.tell(j.OnChange, Change{Name: e.name, Attr: e.Attr, Action: Delete})
}

package mirror

import (
	"context"
	"path"
	"slices"

	"golang.org/x/sync/errgroup"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	maxPostponed = 1 << 17
	minTwin      = 128 // bytes; a smaller file costs no more to send than to name

	// Unless they are to be deleted, extras are listed only in the hope of twins:
	// one entry for so many new bytes, which cost some thirty times as much to send.
	bytesPerEntry = 2048
)

// An extra is a file of the destination that the source lacks.
type extra struct {
	File
	name string  // from the top of the copy
	in   *folder // nil for one within another extra

	// Of a folder that has been listed.
	children []*extra // in the order of deletion
	unlisted error
	mounted  bool // it is another file system, which OneFileSystem keeps out of
}

func newExtra(name, dir string, e record.Entry) *extra {
	return &extra{File: File{Path: Join(dir, e.Name), Attr: e.Attr}, name: Join(name, e.Name)}
}

// inDeletionOrder sorts the extras of one folder as rsync does, which shows under MaxDelete.
func inDeletionOrder(extras []*extra) []*extra {
	slices.SortFunc(extras, func(a, b *extra) int { return compareNames(b.name, b.Mode.IsDir(), a.name, a.Mode.IsDir()) })
	return extras
}

func (j *Job) protects(e *extra) bool { return j.Protect != nil && j.Protect(e.name, e.Mode.IsDir()) }

// A postponed is a regular file that is to be sent.
type postponed struct {
	in      *folder
	pair    *pair
	change  Change
	arrived *task
	after   []*task
}

// send starts a transfer. A new file waits for the end of the walk, since it may be an old one that has moved.
func (j *Job) send(ctx context.Context, s postponed) {
	if j.hasOld && s.change.New && s.pair.src.Size >= minTwin && len(j.postponed) < maxPostponed && !j.DryRun {
		j.postponed = append(j.postponed, s)
	} else {
		j.sendNow(ctx, s, File{})
	}
}

func (j *Job) sendNow(ctx context.Context, s postponed, twin File) {
	j.startAs(ctx, s.arrived, s.pair.dst.Path, func() error { return j.carry(ctx, s.in, s.pair, s.change, twin) }, s.after...)
}

// listExtras looks into the extras that are folders.
func (j *Job) listExtras(ctx context.Context) {
	if j.Delete && !j.Incomplete {
		j.listBelow(ctx, j.extras, -1)
		return
	}
	var bytes int64
	for _, s := range j.postponed {
		bytes += s.pair.src.Size
	}
	j.listBelow(ctx, j.extras, bytes/bytesPerEntry)
}

// listBelow lists folders breadth first. It stops after about limit entries,
// unless that is negative, as it is for folders that are to be deleted.
func (j *Job) listBelow(ctx context.Context, queue []*extra, limit int64) {
	doomed := limit < 0
	queue = slices.Clone(queue)
	for ctx.Err() == nil && (doomed || limit > 0) {
		queue = slices.DeleteFunc(queue, func(e *extra) bool { return !e.Mode.IsDir() || j.protects(e) })
		if len(queue) == 0 {
			return
		}
		round := queue
		if !doomed {
			round = queue[:min(int64(len(queue)), 1+limit/folderWeight)]
		}
		var listings errgroup.Group
		listings.SetLimit(2 * maxQuestions)
		for _, e := range round {
			listings.Go(func() error {
				e.unlisted = j.listExtra(ctx, e, doomed)
				return nil
			})
		}
		_ = listings.Wait() // the failures are in the extras
		queue = slices.Clone(queue[len(round):])
		for _, e := range round {
			queue = append(queue, e.children...)
			limit -= int64(1 + len(e.children))
		}
	}
}

func (j *Job) listExtra(ctx context.Context, e *extra, doomed bool) error {
	if j.OneFileSystem {
		own, err := j.Dest.Volume(ctx, e.Path)
		if err != nil {
			return err
		}
		outer, err := j.Dest.Volume(ctx, path.Dir("/" + e.Path)[1:])
		e.mounted = own != outer
		if err != nil || e.mounted {
			return err
		}
	}
	if doomed && !j.DryRun && j.lacks(e.File, 0o500) {
		_ = j.open(ctx, e.File) // if it is not ours, the listing will say so
	}
	entries, err := j.list(ctx, j.Dest, e.Path, nil, doomed)
	for _, entry := range entries {
		e.children = append(e.children, newExtra(e.name, e.Path, entry))
	}
	inDeletionOrder(e.children)
	return err
}

// A likeness is what a file keeps when it is moved, or when it is also renamed.
type likeness struct {
	size  int64
	mtime int64
	name  string
}

func likenessOf(name string, a *record.Attr) (moved, renamed likeness) {
	return likeness{a.Size, a.MTime.Sec, path.Base(name)}, likeness{size: a.Size, mtime: a.MTime.Sec}
}

// sendPostponed starts the new files, each with the extra that it seems to be.
func (j *Job) sendPostponed(ctx context.Context) {
	if len(j.postponed) == 0 {
		return
	}
	twins := map[likeness][]*extra{}
	var add func([]*extra)
	add = func(extras []*extra) {
		for _, e := range extras {
			add(e.children)
			if e.Mode.IsRegular() && e.Size >= minTwin {
				moved, renamed := likenessOf(e.name, &e.Attr)
				twins[moved] = append(twins[moved], e)
				twins[renamed] = append(twins[renamed], e)
			}
		}
	}
	add(j.extras)
	add(j.moved)
	for _, s := range j.postponed {
		moved, renamed := likenessOf(s.pair.name, &s.pair.src.Attr)
		var twin File
		if found := twins[moved]; len(found) > 0 {
			twin = closest(s.pair.name, found).File
		} else if found := twins[renamed]; len(found) == 1 {
			twin = found[0].File
		}
		j.sendNow(ctx, s, twin)
	}
	j.postponed = nil
}

// closest returns the extra whose name ends most like name.
func closest(name string, extras []*extra) (best *extra) {
	longest := -1
	for _, e := range extras[:min(len(extras), 256)] {
		n := 0
		for n < min(len(name), len(e.name)) && name[len(name)-1-n] == e.name[len(e.name)-1-n] {
			n++
		}
		if n > longest {
			best = e
			longest = n
		}
	}
	return best
}

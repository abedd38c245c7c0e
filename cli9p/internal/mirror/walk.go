package mirror

import (
	"cmp"
	"context"
)

// lookAhead is how many of a folder's subfolders are scanned ahead of the walk,
// however many entries are held already.
const lookAhead = 64

// visit deals with one name of the folder in.
func (j *Job) visit(ctx context.Context, in *folder, p *pair) {
	switch {
	case ctx.Err() != nil:
	case p.failure != nil:
		j.Incomplete = j.Incomplete || p.node.isFolder()
		j.fail(ctx, p.failure)
	case j.leaves(p):
		j.tell(j.OnChange, Change{Name: p.name, Attr: p.src.Attr, Action: Leave})
	case p.sub != nil:
		j.enter(ctx, p.sub)
	case p.node.isFolder():
		j.fail(ctx, j.ofDest(p.dst.Path, ErrInTheWay))
	default:
		j.visitFile(ctx, in, p)
	}
}

// leaves reports whether an option says to do nothing about p, nor about what is in it.
func (j *Job) leaves(p *pair) bool {
	switch {
	case !p.src.Exists() || p.name == "" && p.src.Mode.IsDir():
		return false
	case !p.dst.Exists():
		return j.OnlyExisting
	case j.OnlyNew:
		return !p.src.Mode.IsDir() || !p.dst.Mode.IsDir()
	}
	return j.OnlyNewer && p.src.Mode.IsRegular() && p.dst.Mode.IsRegular() && p.dst.MTime.Sec > p.src.MTime.Sec
}

// enter makes f if need be, and walks it.
func (j *Job) enter(ctx context.Context, f *folder) {
	j.scanSoon(ctx, f)
	if j.awaitsMove(ctx, f) {
		return
	}
	j.prepare(ctx, f)
	<-f.scanned
	entries := f.entries
	f.entries = nil
	defer j.held.Add(-folderWeight - int64(len(entries)))

	for _, failure := range f.unread {
		j.Incomplete = j.Incomplete || !failure.Vanished()
		j.fail(ctx, failure)
	}
	j.fail(ctx, f.blind)
	for _, e := range f.extras {
		e.in = f
	}
	j.extras = append(j.extras, inDeletionOrder(f.extras)...)
	j.hasOld = j.hasOld || len(f.extras) > 0
	for _, p := range entries {
		j.hasOld = j.hasOld || p.dst.Exists()
	}
	for i, p := range entries {
		if p.sub != nil {
			j.scanNext(ctx, entries[i:])
		}
		j.visit(ctx, f, p)
		entries[i] = nil
	}
	if f.made || f.opened || f.busy || f.change.Alters() || len(f.extras) > 0 {
		j.unfinished = append(j.unfinished, f)
	}
}

func (j *Job) scanNext(ctx context.Context, entries []*pair) {
	for _, p := range entries[:min(len(entries), lookAhead)] {
		if p.sub != nil && ctx.Err() == nil {
			j.scanSoon(ctx, p.sub)
		}
	}
}

// prepare tells of f, and starts to make it if it is not there.
func (j *Job) prepare(ctx context.Context, f *folder) {
	if !f.src.Exists() {
		return
	}
	f.change = j.compare(f.pair)
	f.made = f.change.New
	if f.made {
		f.change.Action = Create
	}
	j.tell(j.OnChange, f.change)
	if !f.made {
		return
	}
	made := File{Path: f.dst.Path}
	made.Mode = j.modeFor(f.pair)&^SetID | 0o700
	var early *task
	var isThere bool // set by early
	if maker, ok := j.Dest.(EarlyMaker); ok && f.parent.made {
		early = j.start(ctx, made.Path, func() error {
			isThere = maker.MakeEarly(ctx, made)
			return nil
		})
	}
	f.usable = j.start(ctx, made.Path, func() error {
		f.parent.renamed.Store(true)
		if isThere {
			return nil
		}
		if f.dst.Exists() {
			if err := j.Dest.Remove(ctx, f.dst); err != nil {
				return err
			}
		}
		return j.Dest.Make(ctx, made, noChange, false)
	}, early, j.use(ctx, f.parent))
}

// use returns the task after which the names in f can be changed.
func (j *Job) use(ctx context.Context, f *folder) *task {
	f.busy = true
	if !f.made && !f.opened && f.src.Exists() && j.lacks(f.dst, 0o300) {
		f.opened = true
		f.usable = j.start(ctx, f.dst.Path, func() error {
			_ = j.open(ctx, f.dst) // if it is not ours, the files will say so
			return nil
		})
	}
	return f.usable
}

// finishFolders gives the folders their attributes. One that shuts its owner
// out waits for those below it.
func (j *Job) finishFolders(ctx context.Context) {
	for _, f := range j.unfinished {
		if f.src.Exists() && j.uid != 0 && j.modeFor(f.pair)&0o500 != 0o500 {
			j.tasks.Wait()
		}
		j.start(ctx, f.dst.Path, func() error { return j.finish(ctx, f) }, f.usable)
	}
	j.tasks.Wait()
}

func (j *Job) finish(ctx context.Context, f *folder) error {
	var unsynced error
	if f.renamed.Load() {
		unsynced = j.Dest.Sync(ctx, f.dst.Path)
	}
	if !f.src.Exists() {
		if f.opened {
			return cmp.Or(unsynced, j.Dest.Set(ctx, f.dst, modeOnly(f.dst.Mode)))
		}
		return unsynced
	}
	c := f.change
	now := f.dst
	mode := j.modeFor(f.pair)
	if f.made {
		now.Mode = mode&^SetID | 0o700
		c.Perms = j.Perms && (mode != now.Mode || f.parent.mayBeSetgid()) || mode&0o700 != 0o700
		c.Owner, c.Group = j.givesOwner(), j.givesGroup(f.src.GID)
	} else if f.opened {
		now.Mode |= 0o700
		c.Perms = c.Perms || j.uid == f.dst.UID
	}
	c.Time = j.Times && (c.Time || f.made || f.renamed.Load())
	return cmp.Or(unsynced, j.adjust(ctx, f.pair, now, c))
}

// mayBeSetgid reports whether a folder that is made in f may inherit that bit.
func (f *folder) mayBeSetgid() bool {
	if f.made {
		return f.parent.mayBeSetgid()
	}
	return !f.dst.Exists() || f.dst.Mode&SetID != 0
}

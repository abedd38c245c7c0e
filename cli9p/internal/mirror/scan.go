package mirror

import (
	"cmp"
	"context"
	"maps"
	"slices"
	"sync"
	"sync/atomic"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sync/errgroup"

	"github.com/lbfs9p/lbfs/cli9p/internal/files"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

const (
	maxHeld      = 1 << 17 // entries by which the scan may be ahead of the walk
	folderWeight = 32      // what a folder counts for, besides its entries
	maxQuestions = 128     // about the entries of one folder, at once
)

// A pair is a name in the copy, with what each side has under it.
type pair struct {
	name     string // from the top of the copy
	src, dst File
	node     *Node
	umask    p9.FileMode // in the folder that dst is in
	placed   bool        // its task has put a file there, whatever has failed since

	// What examine has found.
	sub             *folder // if the walk is to enter it
	differs         bool    // in its contents, under ByContents
	xattrs, present []record.Xattr
	failure         *Failure
}

// A folder is a pair whose source is a folder.
type folder struct {
	*pair
	parent *folder
	stayed bool // it or a folder above it had an origin, which could not be moved

	begin   sync.Once
	scanned chan struct{} // closed when the next seven are set
	origin  *origin       // if not nil, it has not been listed, and the others are not set
	entries []*pair       // in the order of the walk
	extras  []*extra
	unread  []*Failure // what could not be listed of the source
	blind   *Failure   // why the destination could not be listed
	crowded bool       // see Transfer
	opened  bool       // its mode was widened; after the scan, the walk may set it

	// Of the walk.
	usable  *task // names can be made in it once this has succeeded
	made    bool
	busy    bool        // tasks were started in it
	change  Change      // how it differed
	renamed atomic.Bool // a name in it has changed, and so its time
}

// scanSoon starts to scan f, unless that has been done.
func (j *Job) scanSoon(ctx context.Context, f *folder) {
	f.begin.Do(func() {
		j.held.Add(folderWeight)
		scanEnded := j.origins.expect(f)
		j.scans.Go(func() {
			defer close(f.scanned)
			defer scanEnded()
			if f.origin = j.findOrigin(ctx, f); f.origin != nil {
				return
			}
			j.scan(ctx, f)
			j.held.Add(int64(len(f.entries)))
			for _, p := range f.entries {
				if p.sub != nil && j.held.Load() < maxHeld && ctx.Err() == nil {
					j.scanSoon(ctx, p.sub)
				}
			}
		})
	})
}

// scan lists both sides of f. The near side goes first, so that the far one need only say what differs.
func (j *Job) scan(ctx context.Context, f *folder) {
	awaitUmask := j.askUmask(ctx, f)
	var there []record.Entry
	var nodes map[string]*Node
	if j.Source.Far() {
		there = j.listDest(ctx, f, nil)
		nodes = j.listSource(ctx, f, there)
	} else {
		nodes = j.listSource(ctx, f, nil)
		there = j.listDest(ctx, f, entriesOf(nodes))
	}
	umask := awaitUmask()
	if f.blind != nil {
		return
	}
	old := make(map[string]record.Attr, len(there))
	for _, e := range there {
		old[e.Name] = e.Attr
		if nodes[e.Name] == nil && len(f.unread) == 0 {
			f.extras = append(f.extras, newExtra(f.name, f.dst.Path, e))
		}
	}
	var questions errgroup.Group
	questions.SetLimit(maxQuestions)
	for name, n := range nodes {
		p := &pair{name: Join(f.name, name), src: n.File, node: n, umask: umask, dst: File{Path: Join(f.dst.Path, name), Attr: old[name]}}
		f.entries = append(f.entries, p)
		f.crowded = f.crowded || files.IsTempName(name)
		unlisted := f.dst.Mode.IsDir() && len(f.node.Fill) == 0
		if !unlisted && !j.Xattrs && j.Check != ByContents {
			j.examine(ctx, f, p) // it has nothing to ask
			continue
		}
		questions.Go(func() error {
			if unlisted {
				j.statDest(ctx, p)
			}
			j.examine(ctx, f, p)
			return nil
		})
	}
	_ = questions.Wait() // the failures are in the pairs
	slices.SortFunc(f.entries, func(a, b *pair) int {
		return compareNames(a.name, a.node.isFolder(), b.name, b.node.isFolder())
	})
}

// compareNames is rsync's order: folders come last, and sort as if a slash followed.
func compareNames(a string, aIsDir bool, b string, bIsDir bool) int {
	switch {
	case aIsDir && bIsDir:
		return cmp.Compare(a+"/", b+"/")
	case aIsDir:
		return 1
	case bIsDir:
		return -1
	}
	return cmp.Compare(a, b)
}

func entriesOf(nodes map[string]*Node) []record.Entry {
	entries := make([]record.Entry, 0, len(nodes))
	for name, n := range nodes {
		entries = append(entries, record.Entry{Name: name, Attr: n.Attr})
	}
	return entries
}

// listDest returns nothing for a folder that only named files go into, which may be huge or unreadable.
func (j *Job) listDest(ctx context.Context, f *folder, like []record.Entry) []record.Entry {
	if !f.dst.Mode.IsDir() || len(f.node.Fill) == 0 {
		return nil
	}
	if j.lacks(f.dst, 0o500) && !j.DryRun {
		f.opened = j.open(ctx, f.dst) == nil // if it is not ours, the listing will say so
	}
	entries, err := j.list(ctx, j.Dest, f.dst.Path, like, false)
	f.blind = j.ofDest(f.dst.Path, err)
	return entries
}

func (j *Job) statDest(ctx context.Context, p *pair) {
	was, err := j.Dest.Stat(ctx, p.dst.Path, false)
	if err == nil {
		p.dst.Attr = was.Attr
	} else if !isAbsent(err) {
		p.failure = j.ofDest(p.dst.Path, err)
	}
}

// lacks reports whether a folder of the destination keeps its owner from something.
func (j *Job) lacks(dir File, rights p9.FileMode) bool {
	return j.uid != 0 && dir.Mode.IsDir() && dir.Mode&rights != rights
}

// open gives a folder's owner all rights in it.
func (j *Job) open(ctx context.Context, dir File) error {
	return j.Dest.Set(ctx, dir, record.Set{HasMode: true, Mode: dir.Mode.Permissions() | 0o700})
}

// listSource returns all that belongs in f, by name.
func (j *Job) listSource(ctx context.Context, f *folder, like []record.Entry) map[string]*Node {
	all := Node{named: maps.Clone(f.node.named)}
	mayHoldMoved := j.Delete && j.origins.any()
	allNew := len(like) == 0 && j.Recursive && !j.OnlyExisting && !mayHoldMoved
	for _, dir := range f.node.Fill {
		entries, err := j.list(ctx, j.Source, dir, like, allNew)
		if err != nil {
			f.unread = append(f.unread, j.ofSource(dir, err))
			continue
		}
		for i, found := range j.resolve(ctx, f, dir, entries) {
			switch {
			case found.err != nil:
				f.unread = append(f.unread, j.ofSource(Join(dir, entries[i].Name), found.err))
			case found.Exists():
				n := all.Put([]string{entries[i].Name}, found.File)
				if found.fill && !slices.Contains(n.Fill, found.Path) {
					n.Fill = append(n.Fill, found.Path)
				}
			}
		}
	}
	return all.named
}

// unhidden removes those entries of the folder name that the job leaves out.
func (j *Job) unhidden(name string, entries []record.Entry) []record.Entry {
	return slices.DeleteFunc(entries, func(e record.Entry) bool {
		return j.Hide != nil && j.Hide(Join(name, e.Name), e.Attr.Mode.IsDir())
	})
}

// A finding is an entry of the source as it is to be copied. It is zero for one that is hidden.
type finding struct {
	File
	fill bool
	err  error
}

func (j *Job) resolve(ctx context.Context, f *folder, dir string, entries []record.Entry) []finding {
	volume := sync.OnceValues(func() (uint64, error) { return j.Source.Volume(ctx, dir) })
	findings := make([]finding, len(entries))
	var questions errgroup.Group
	questions.SetLimit(maxQuestions)
	for i, e := range entries {
		find := func() error {
			findings[i] = j.find(ctx, f, Join(f.name, e.Name), File{Path: Join(dir, e.Name), Attr: e.Attr}, volume)
			return nil
		}
		if j.Follow && e.Attr.Mode.IsSymlink() || j.OneFileSystem && e.Attr.Mode.IsDir() {
			questions.Go(find)
		} else {
			_ = find() // it has nothing to ask
		}
	}
	_ = questions.Wait() // the failures are in the findings
	return findings
}

var (
	errDangling = refusal(linux.EINVAL, "the symbolic link leads to nothing")
	errCircle   = refusal(linux.ELOOP, "the symbolic link leads to a folder that it is in")
)

// find applies the options to an entry of f. volume gives that of the folder it is in.
func (j *Job) find(ctx context.Context, f *folder, name string, src File, volume func() (uint64, error)) finding {
	var err error
	if j.Follow && src.Mode.IsSymlink() {
		src, err = j.Source.Stat(ctx, src.Path, true)
		if isAbsent(err) {
			err = errDangling
		}
	}
	switch {
	case j.Hide != nil && j.Hide(name, err == nil && src.Mode.IsDir()):
		return finding{}
	case err != nil:
		return finding{err: err}
	case !src.Mode.IsDir() || !j.Recursive:
		return finding{File: src}
	case j.Follow && f.isWithin(src.ID):
		return finding{err: errCircle}
	case !j.OneFileSystem:
		return finding{File: src, fill: true}
	}
	own, err := j.Source.Volume(ctx, src.Path)
	outer, outerErr := volume()
	return finding{File: src, fill: own == outer, err: cmp.Or(err, outerErr)}
}

// isWithin reports whether the source's folder id is being copied as f, or as one above it.
func (f *folder) isWithin(id record.ID) bool {
	for ; f != nil && id != (record.ID{}); f = f.parent {
		if f.src.ID == id && len(f.node.Fill) > 0 {
			return true
		}
	}
	return false
}

// examine finds out what the decision about p needs, beyond the listings.
func (j *Job) examine(ctx context.Context, parent *folder, p *pair) {
	if p.failure != nil || j.leaves(p) {
		return
	}
	if p.node.isFolder() && (!j.KeepTypes || !p.dst.Exists() || p.dst.Mode.IsDir()) {
		p.sub = &folder{pair: p, parent: parent, stayed: parent.stayed, scanned: make(chan struct{})}
	}
	if j.Check == ByContents && p.src.Mode.IsRegular() && p.dst.Mode.IsRegular() {
		p.differs = p.src.Size != p.dst.Size
		if !p.differs {
			same, _ := j.Carrier.Same(ctx, p.src, p.dst) // after a failure it is copied, which says what is wrong
			p.differs = !same
		}
	}
	if j.Xattrs && p.src.Exists() {
		p.failure = j.readXattrs(ctx, p)
	}
}

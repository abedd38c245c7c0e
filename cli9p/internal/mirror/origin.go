package mirror

import (
	"context"
	"errors"
	"path"
	"slices"
	"sync"

	"golang.org/x/sync/errgroup"

	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// maxSuspects is how many extras a new folder is compared with. A wrong one costs a round trip.
const maxSuspects = 4

// An origin is the extra that a new folder is a true copy of.
type origin struct {
	extra   *extra
	tree    *extra // it and all in it, with their old names and their new paths
	renamed bool   // set by the task that tries to
}

// origins collects the extras that are folders, as the scan finds them.
type origins struct {
	mu      sync.Mutex // guards the rest
	settled sync.Cond  // signalled when scans falls to zero
	scans   int        // under way, of folders that the destination has
	byTime  map[int64][]*extra
	byName  map[string][]*extra
	taken   map[*extra]bool
}

// expect notes that f is about to be scanned, and returns the function to call
// once that is done and the scans of its folders have been started.
func (o *origins) expect(f *folder) (ended func()) {
	if !f.dst.Mode.IsDir() {
		return func() {}
	}
	o.mu.Lock()
	defer o.mu.Unlock()
	o.scans++
	return func() { o.collect(f.extras) }
}

func (o *origins) collect(extras []*extra) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for _, e := range extras {
		if !e.Mode.IsDir() {
			continue
		}
		if o.taken == nil {
			o.byTime = map[int64][]*extra{}
			o.byName = map[string][]*extra{}
			o.taken = map[*extra]bool{}
		}
		o.byTime[e.MTime.Sec] = append(o.byTime[e.MTime.Sec], e)
		o.byName[path.Base(e.name)] = append(o.byName[path.Base(e.name)], e)
	}
	o.scans--
	if o.scans == 0 {
		o.settled.Broadcast()
	}
}

// suspects returns extras that f may have been: a folder that is renamed keeps
// its time, and one that is moved its name. It waits for the scans that may find more.
func (o *origins) suspects(f *folder) (found []*extra) {
	o.mu.Lock()
	defer o.mu.Unlock()
	for o.scans > 0 {
		o.settled.Wait()
	}
	sameTime := o.byTime[f.src.MTime.Sec]
	add := func(extras []*extra, fits func(*extra) bool) {
		for _, e := range extras {
			if len(found) == maxSuspects {
				return
			}
			if fits(e) && !o.taken[e] && !slices.Contains(found, e) {
				found = append(found, e)
			}
		}
	}
	name := path.Base(f.name)
	add(sameTime, func(e *extra) bool { return e.MTime == f.src.MTime && path.Base(e.name) == name })
	add(sameTime, func(e *extra) bool { return e.MTime == f.src.MTime })
	add(o.byName[name], func(*extra) bool { return true })
	add(sameTime, func(*extra) bool { return true })
	return found
}

// any reports whether the scan has found an extra that is a folder.
func (o *origins) any() bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	return len(o.byName) > 0
}

// take reports whether e was still free.
func (o *origins) take(e *extra) bool {
	o.mu.Lock()
	defer o.mu.Unlock()
	free := !o.taken[e]
	o.taken[e] = true
	return free
}

// mayHaveMoved reports whether f is a new folder for which the options allow an origin.
func (j *Job) mayHaveMoved(f *folder) bool {
	_, matches := j.Carrier.(FolderMatcher)
	allowed := j.Delete && j.MaxDelete == nil && j.Times && j.Recursive && !j.OneFileSystem && !j.DryRun
	plain := f.src.Mode.IsDir() && len(f.node.Fill) == 1 && len(f.node.named) == 0
	return matches && allowed && plain && !f.dst.Exists() && !f.stayed && f.name != ""
}

// findOrigin returns nil unless some extra is a true copy of f.
func (j *Job) findOrigin(ctx context.Context, f *folder) *origin {
	if !j.mayHaveMoved(f) {
		return nil
	}
	for _, e := range j.origins.suspects(f) {
		tree := &extra{File: File{Path: f.dst.Path, Attr: e.Attr}, name: e.name}
		top := match{pair: pair{name: f.name, src: f.src, dst: e.File, umask: f.umask}, tree: tree, inSetgid: f.isInSetgid()}
		if j.isTrueCopy(ctx, top) && j.origins.take(e) {
			return &origin{extra: e, tree: tree}
		}
	}
	return nil
}

// isInSetgid reports whether the nearest folder above f that the destination has may pass on its group.
func (f *folder) isInSetgid() bool {
	for f.parent != nil && !f.dst.Mode.IsDir() {
		f = f.parent
	}
	return !f.dst.Mode.IsDir() || f.dst.Mode&SetID != 0
}

// A match is a file of the source, beside the one in an extra that may be its copy.
type match struct {
	pair
	tree     *extra // stands for dst in an origin's tree
	inSetgid bool   // a copy would be made in a folder that passes on its group
}

var errNoCopy = errors.New("not a true copy")

// isTrueCopy compares two trees, and fills top.tree.
func (j *Job) isTrueCopy(ctx context.Context, top match) bool {
	if !j.isAsIfCopied(ctx, &top) {
		return false
	}
	// The top goes alone, so that a wrong suspect costs one question.
	level := []match{top}
	for len(level) > 0 {
		below := make([][]match, len(level))
		comparing, ctx := errgroup.WithContext(ctx)
		comparing.SetLimit(2 * maxQuestions)
		for i, m := range level {
			comparing.Go(func() (err error) {
				below[i], err = j.matchFolder(ctx, m)
				return err
			})
		}
		if comparing.Wait() != nil {
			return false
		}
		level = slices.Concat(below...)
	}
	return true
}

// matchFolder compares the entries of two folders, and returns those that are folders.
func (j *Job) matchFolder(ctx context.Context, in match) (folders []match, _ error) {
	sources, copies, err := j.listMatching(ctx, in)
	if err != nil {
		return nil, err
	}
	if !slices.EqualFunc(sources, copies, func(a, b record.Entry) bool { return a.Name == b.Name }) {
		return nil, errNoCopy
	}
	for i, e := range sources {
		m := match{tree: newExtra(in.tree.name, in.tree.Path, copies[i]), inSetgid: in.inSetgid || in.dst.Mode&SetID != 0}
		m.umask = in.umask
		m.name = Join(in.name, e.Name)
		m.src = File{Path: Join(in.src.Path, e.Name), Attr: e.Attr}
		m.dst = File{Path: Join(in.dst.Path, e.Name), Attr: copies[i].Attr}
		if j.givesTime(&m.pair) && m.src.MTime != m.dst.MTime || !j.isAsIfCopied(ctx, &m) {
			return nil, errNoCopy
		}
		in.tree.children = append(in.tree.children, m.tree)
		if m.src.Mode.IsDir() {
			folders = append(folders, m)
		}
	}
	inDeletionOrder(in.tree.children)
	return folders, nil
}

// listMatching returns the entries of both folders, if their regular files are the same.
func (j *Job) listMatching(ctx context.Context, in match) (sources, copies []record.Entry, err error) {
	matcher := j.Carrier.(FolderMatcher)
	var ok bool
	if j.Source.Far() {
		if copies, err = j.Dest.List(ctx, in.dst.Path, nil); err == nil {
			sources, ok = matcher.MatchFolder(ctx, in.src.Path, in.dst.Path, copies)
		}
		sources = j.unhidden(in.name, sources)
	} else if sources, err = j.Source.List(ctx, in.src.Path, nil); err == nil {
		sources = j.unhidden(in.name, sources)
		copies, ok = matcher.MatchFolder(ctx, in.src.Path, in.dst.Path, sources)
	}
	if err == nil && !ok {
		err = errNoCopy
	}
	return sources, copies, err
}

// isAsIfCopied reports whether m.dst may be deleted, and is what a new copy of
// m.src would be. It does not look at times or contents.
func (j *Job) isAsIfCopied(ctx context.Context, m *match) bool {
	src, dst := &m.src, &m.dst
	uid := j.uid
	if j.givesOwner() {
		uid = src.UID
	}
	rightGroup := dst.GID == src.GID
	if !j.givesGroup(src.GID) {
		rightGroup = !m.inSetgid && len(j.groups) > 0 && dst.GID == j.groups[0]
	}
	switch {
	case j.protects(m.tree), !j.copies(src.Mode), isDevice(src.Mode), j.Follow && src.Mode.IsSymlink():
		return false
	case dst.Mode != j.modeFor(&pair{src: *src, umask: m.umask}), m.inSetgid && !j.Perms:
		return false
	case dst.UID != uid, !rightGroup, dst.Target != src.Target, src.Mode.IsRegular() && dst.Size != src.Size:
		return false
	case !src.Mode.IsDir() && (dst.NLink != 1 || j.HardLinks && src.NLink != 1):
		return false
	}
	return hasNoXattrs(ctx, j.Dest, *dst) && (!j.Xattrs || hasNoXattrs(ctx, j.Source, *src))
}

func hasNoXattrs(ctx context.Context, side Source, f File) bool {
	all, err := side.Xattrs(ctx, f)
	return err == nil && len(all) == 0
}

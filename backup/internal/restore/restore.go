//go:build linux

// Package restore writes a snapshot into a folder.
//
// It walks the snapshot and plans a batch of files, and then goes through the
// packs that the batch needs, so that each is fetched once. A file is filled
// under a temporary name and gets its own when it is whole. All calls are
// relative to an open folder and follow no link, so none leads out of the target.
package restore

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path"
	"slices"
	"strings"
	"sync"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/backup/internal/repo"
	"github.com/lbfs9p/lbfs/backup/internal/tree"
)

// Options say what to restore.
type Options struct {
	Snapshot  string   // "latest", or the start of an ID
	Target    string   // a folder, which is made if need be
	Paths     []string // in the snapshot; none means all
	Overwrite bool     // replace what differs

	// These are called one at a time, and may be nil.
	OnProblem func(error) // for each file that is not restored, or not exactly
	Progress  func(files, bytes int64)
}

// A Result says what a restore did.
type Result struct {
	Snapshot  string `json:"snapshot"`
	Files     int64  `json:"files"`     // written; all but folders
	Unchanged int64  `json:"unchanged"` // were there already
	Bytes     int64  `json:"bytes"`     // written
	Reused    int64  `json:"reused_bytes"`
	Kept      int64  `json:"kept"`   // differ, and were left alone
	Failed    int64  `json:"failed"` // missing, or without some of their attributes
}

// errKept is for a name that is taken by something else.
var errKept = errors.New("something else is there; --overwrite replaces it")

// A restorer is one run. Only the walk's goroutine uses the fields that mu does not guard.
type restorer struct {
	ctx     context.Context
	options Options
	repo    *repo.Repo
	reader  *repo.Reader
	source  tree.Source
	top     int  // the open target
	asRoot  bool // it can set every owner and attribute

	batch     batch
	folders   []folderToFinish // innermost first
	unlocked  []unlockedFolder
	leaders   map[tree.LinkKey]*file
	followers []*file

	mu     sync.Mutex
	result Result // guarded by mu
}

type folderToFinish struct {
	dir   *folder
	entry tree.Entry
}

// Run restores. Problems with single files are in the result, and no error.
func Run(ctx context.Context, r *repo.Repo, o Options) (Result, error) {
	if err := r.Sync(ctx); err != nil {
		return Result{}, err
	}
	all, err := tree.Snapshots(r.Keys, r.Ledger.State())
	if err != nil {
		return Result{}, err
	}
	snapshot, err := tree.Pick(all, o.Snapshot)
	if err != nil {
		return Result{}, err
	}
	reader, err := r.NewFollower(ctx, snapshot.Packs)
	if err != nil {
		return Result{}, err
	}
	t := &restorer{
		ctx: ctx, options: o, repo: r, reader: reader, source: reader.Chunk, asRoot: os.Geteuid() == 0,
		leaders: map[tree.LinkKey]*file{}, result: Result{Snapshot: snapshot.Record.ID.String()},
	}
	wanted, err := t.choose(snapshot)
	if err != nil {
		return Result{}, err
	}

	top, err := t.openTarget(&snapshot.Root)
	if err != nil {
		return Result{}, err
	}
	defer unix.Close(t.top)

	t.walk(top, t.top, &snapshot.Root, wanted)
	if !snapshot.Root.Implied && (top.unfinished || o.Overwrite && wanted == nil) {
		t.folders = append(t.folders, folderToFinish{top, snapshot.Root})
	}
	t.fetchBatch()
	t.linkFollowers()
	t.relockFolders()
	t.finishFolders()
	return t.result, ctx.Err()
}

// A choice is the names to restore in a folder. Nil is all of them.
type choice map[string]choice

// choose fails for a path that the snapshot lacks, before anything is written.
func (t *restorer) choose(snapshot *tree.Snapshot) (choice, error) {
	if _, err := t.source.Listing(t.ctx, snapshot.Root.Content); err != nil {
		return nil, fmt.Errorf("snapshot %s cannot be read: %w", snapshot.ShortID(), err)
	}
	var names []string
	for _, typed := range t.options.Paths {
		name := snapshot.Resolve(typed)
		if _, err := t.source.Lookup(t.ctx, &snapshot.Root, name); err != nil {
			return nil, err
		}
		if err := checkInPlace(t.options.Target, typed, name); err != nil {
			return nil, err
		}
		names = append(names, name)
	}
	if len(names) == 0 || slices.Contains(names, "") {
		return nil, nil
	}
	// Longest first, so that a folder comes after what is in it, and takes its place.
	slices.SortFunc(names, func(a, b string) int { return len(b) - len(a) })
	top := choice{}
	for _, name := range names {
		parts := strings.Split(name, "/")
		in := top
		for _, part := range parts[:len(parts)-1] {
			if in[part] == nil {
				in[part] = choice{}
			}
			in = in[part]
		}
		in[parts[len(parts)-1]] = nil
	}
	return top, nil
}

// checkInPlace refuses to restore an absolute path into the root folder, unless
// that puts it back where it was. What was saved under a relative name would
// land elsewhere: ~/etc, saved as "etc", would replace /etc.
func checkInPlace(target, typed, name string) error {
	was := path.Clean(typed)
	if !path.IsAbs(typed) || was == "/"+name || !isRoot(target) {
		return nil
	}
	base := path.Clean(strings.TrimSuffix(was, name))
	return fmt.Errorf("%s was saved under a relative name, and would become /%s; to put it back in place, give %s as OUT", was, name, base)
}

func isRoot(dir string) bool {
	info, err := os.Stat(dir)
	if err != nil {
		return false
	}
	root, err := os.Stat("/")
	return err == nil && os.SameFile(info, root)
}

// walk restores or plans the entries of a folder, which is open as fd.
func (t *restorer) walk(dir *folder, fd int, entry *tree.Entry, wanted choice) {
	listing, err := t.source.Listing(t.ctx, entry.Content)
	if dir.nesting > tree.MaxNesting {
		err = tree.ErrTooDeep
	}
	if err != nil {
		t.problem(dir, "", err)
		return
	}
	for i := range listing {
		e := &listing[i]
		below, chosen := wanted[e.Name]
		switch {
		case t.ctx.Err() != nil:
			return
		case wanted != nil && !chosen:
		case e.Type() == tree.Folder:
			t.enter(dir, fd, e, below)
		default:
			t.add(&file{dir: dir, entry: *e}, fd)
		}
	}
}

func (t *restorer) enter(parent *folder, parentFD int, e *tree.Entry, wanted choice) {
	dir := &folder{parent: parent, name: e.Name, nesting: parent.nesting + 1, onTheWay: e.Implied || wanted != nil}
	dir.readOnly = isReadOnly(e)
	fd, err := t.makeFolder(dir, parentFD)
	if err != nil {
		t.problem(dir, "", err)
		return
	}
	defer unix.Close(fd)
	t.walk(dir, fd, e, wanted)
	if dir.unfinished || t.options.Overwrite && !dir.onTheWay {
		t.folders = append(t.folders, folderToFinish{dir, *e})
	}
}

// add starts on anything but a folder. Further names of a file wait until the first is whole.
func (t *restorer) add(f *file, dirFD int) {
	if f.entry.Linked {
		key := f.entry.LinkKey()
		f.leader = t.leaders[key]
		if f.leader != nil {
			t.followers = append(t.followers, f)
			return
		}
		t.leaders[key] = f
	}
	t.plan(f, dirFD)
}

// tally changes the result.
func (t *restorer) tally(change func(*Result)) {
	t.mu.Lock()
	defer t.mu.Unlock()
	change(&t.result)
	if t.options.Progress != nil {
		t.options.Progress(t.result.Files+t.result.Unchanged, t.result.Bytes)
	}
}

func (t *restorer) problem(dir *folder, name string, err error) {
	if t.ctx.Err() != nil {
		return
	}
	t.tally(func(r *Result) {
		if errors.Is(err, errKept) {
			r.Kept++
		} else {
			r.Failed++
		}
		if t.options.OnProblem != nil {
			t.options.OnProblem(fmt.Errorf("%s: %w", path.Join(t.options.Target, dir.path(), name), err))
		}
	})
}

package rsync

import (
	"cmp"
	"context"
	"errors"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"slices"
	"strings"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p/internal/files"
	"github.com/lbfs9p/lbfs/cli9p/internal/local"
	"github.com/lbfs9p/lbfs/cli9p/internal/mirror"
	"github.com/lbfs9p/lbfs/cli9p/internal/remote"
	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A target is the destination's operand, on either side.
type target interface {
	// stat describes what the operand leads to. It is no error if that is absent.
	stat(ctx context.Context) (record.Attr, error)

	// reach checks that the folder above the operand exists. With create, it makes what is missing.
	reach(ctx context.Context, create bool) error

	// xattrsAbove returns those of the folder above the operand, or none if they cannot be read.
	xattrsAbove(ctx context.Context) []record.Xattr

	// open returns the tree to copy to, and the operand in it. Only a folder is taken through a symbolic link.
	open(ctx context.Context, asFolder bool) (mirror.Dest, mirror.File, error)
}

func isAbsent(err error) bool { return errors.Is(err, fs.ErrNotExist) || errors.Is(err, linux.ENOENT) }

func unlessAbsent(err error) error {
	if isAbsent(err) {
		return nil
	}
	return err
}

// aim sets the job's Dest, and returns what is to become what there.
func (r *run) aim(ctx context.Context, c *choice) (*mirror.Node, mirror.File, error) {
	var t target = &localTarget{r, cmp.Or(strings.TrimRight(r.Dest.Path, "/"), "/")}
	if r.Dest.Remote {
		t = &remoteTarget{run: r}
	}
	was, err := t.stat(ctx)
	if err != nil {
		return nil, mirror.File{}, r.aboutDest(exitSelecting, err)
	}
	asFolder := was.Mode.IsDir() || namesContents(r.Dest.Path) || !r.isSingle(ctx, c)
	code := exitSelecting
	if asFolder {
		code = exitIO
	}
	switch {
	case was.Mode == 0 && (!r.MkPath || !r.DryRun):
		err = t.reach(ctx, r.MkPath)
	case was.Mode != 0 && !was.Mode.IsDir() && (asFolder || c.count > 0 && c.last.Mode.IsDir()):
		code, err = exitSelecting, errors.New("not a folder, which it must be for a folder or several files")
	}
	if err != nil {
		return nil, mirror.File{}, r.aboutDest(code, err)
	}
	top := c.top
	if !asFolder && c.count == 0 {
		return nil, mirror.File{}, nil
	} else if !asFolder {
		top = c.last
		r.report.topName = c.lastName
	}
	if !r.Perms && !was.Mode.IsDir() && !was.Mode.IsRegular() { // it is made in a folder that the job does not see
		r.Umask = mirror.UmaskIn(t.xattrsAbove(ctx), r.Umask)
		r.job.Umask = r.Umask
	}
	var dst mirror.File
	r.job.Dest, dst, err = t.open(ctx, asFolder || top.Mode.IsDir())
	if err == nil && asFolder && !dst.Exists() {
		err = r.makeTop(ctx, top, &dst)
	}
	if err != nil {
		return nil, dst, r.aboutDest(code, err)
	}
	return top, dst, nil
}

// isSingle reports whether the copy is of at most one file, which then takes the
// destination's name if that is free. As with rsync, an empty folder counts as one.
func (r *run) isSingle(ctx context.Context, c *choice) bool {
	if c.count == 0 {
		return true
	} else if c.count > 1 || c.lastName == "" {
		return false
	}
	for _, dir := range c.last.Fill {
		entries, _ := r.job.Source.List(ctx, dir, nil) // the copy will report it
		if slices.ContainsFunc(entries, func(e record.Entry) bool {
			return !r.Filter.Excludes(c.lastName+"/"+e.Name, e.Attr.Mode.IsDir())
		}) {
			return false
		}
	}
	return true
}

// makeTop makes the destination, unless the job will as the copy of a folder.
func (r *run) makeTop(ctx context.Context, top *mirror.Node, dst *mirror.File) error {
	if !top.Exists() && !r.DryRun {
		dst.Mode = r.folderMode()
		if err := r.job.Dest.Make(ctx, *dst, record.Set{}, false); err != nil {
			return err
		}
	}
	r.report.created(strings.TrimRight(r.Dest.Path, "/"))
	return nil
}

func (r *run) folderMode() p9.FileMode { return p9.ModeDirectory | 0o777&^r.Umask }

func (r *run) aboutDest(code int, err error) error {
	if _, ok := errors.AsType[fatal](err); ok || errors.Is(err, session.ErrAway) {
		return err
	}
	shown := r.Dest.Path
	if r.Dest.Remote {
		shown = r.Dest.Host + ":" + shown
	}
	if isAbsent(err) {
		return fatalf(code, "%s: the folder above it does not exist; make it with --mkpath", shown)
	}
	return fatalf(code, "%s: %w", shown, mirror.Cause(err))
}

type localTarget struct {
	*run
	path string // without a slash at its end
}

func (t *localTarget) stat(ctx context.Context) (record.Attr, error) {
	f, err := local.Source{}.Stat(ctx, t.path, true)
	return f.Attr, unlessAbsent(err)
}

func (t *localTarget) reach(_ context.Context, create bool) error {
	above, _ := path.Split(t.path)
	if create {
		return os.MkdirAll(cmp.Or(above, "."), 0o777)
	}
	_, err := os.Stat(above + ".")
	return err
}

func (t *localTarget) xattrsAbove(ctx context.Context) []record.Xattr {
	above, _ := path.Split(t.path)
	xattrs, _ := local.Source{}.Xattrs(ctx, mirror.File{Path: above + "."})
	return xattrs
}

func (t *localTarget) open(ctx context.Context, asFolder bool) (mirror.Dest, mirror.File, error) {
	top, name := t.path, ""
	if !asFolder {
		top, name = path.Split(t.path)
		top += "."
	} else if !t.job.Source.Far() {
		t.hideItself()
	}
	dest := local.NewDest(top)
	t.closers = append(t.closers, dest.Close)
	dst, err := dest.Stat(ctx, name, false)
	if _, absent := os.Lstat(t.path); !dst.Exists() && absent == nil { // it is a link that leads to nothing
		err = fs.ErrExist
	}
	return dest, dst, unlessAbsent(err)
}

// hideItself keeps a destination that lies within a source from being copied into itself without end.
func (t *localTarget) hideItself() {
	for _, o := range t.Sources {
		it, _ := parseItem(o.Path, t.Relative && !t.Listed) // it has been parsed before
		within, err := filepath.Rel(realPath(cmp.Or(o.Path, ".")), realPath(t.path))
		if err != nil || within == "." || !filepath.IsLocal(within) {
			continue
		}
		if t.Listed {
			it.names = nil
		}
		own, hide := path.Join(path.Join(it.names...), filepath.ToSlash(within)), t.job.Hide
		t.job.Hide = func(name string, isDir bool) bool { return name == own || hide(name, isDir) }
	}
}

// realPath resolves the symbolic links in as much of a path as exists.
func realPath(name string) string {
	name, _ = filepath.Abs(name) // without a working folder, nothing is found within it
	if real, err := filepath.EvalSymlinks(name); err == nil {
		return real
	}
	if above := filepath.Dir(name); above != name {
		return filepath.Join(realPath(above), filepath.Base(name))
	}
	return name
}

// A remoteTarget is reached by a server for a folder at or above it.
type remoteTarget struct {
	*run
	tree *remote.Tree
	path string      // in tree
	was  mirror.File // where that leads
}

func (t *remoteTarget) stat(ctx context.Context) (_ record.Attr, err error) {
	if t.Dest.Host == "" {
		t.path = files.Clean(t.Dest.Path)
		if t.tree, err = t.connect(ctx, "", ""); err == nil {
			err = t.look(ctx)
		}
		return t.was.Attr, err
	}
	// One that is written as a folder probably is one. Any other may be a file, or absent.
	p := parseHostPath(t.Dest.Path)
	depth := len(p.names)
	if !namesContents(t.Dest.Path) {
		depth = max(p.fixed, depth-1)
	}
	for ; ; depth-- {
		err = t.serve(ctx, p, depth)
		_, refused := refusalIn(err)
		mayClimb := depth > p.fixed && (depth == len(p.names) || t.MkPath)
		if !refused || !mayClimb {
			break
		}
	}
	if errors.Is(err, linux.EXDEV) { // it is a link out of the folder above it
		err = t.followOut(ctx, p, depth)
	}
	if reason, refused := refusalIn(err); refused {
		return record.Attr{}, fatalf(exitIO, "%s:%s: %s", t.Dest.Host, t.Dest.Path, reason)
	}
	return t.was.Attr, err
}

// followOut serves the folder that p leads to by a link out of the folder of its
// first names. If it leads to no folder, that one is served again, so that a file can replace the link.
func (t *remoteTarget) followOut(ctx context.Context, p hostPath, names int) error {
	refusal := t.serve(ctx, p, len(p.names))
	reason, _ := refusalIn(refusal)
	var leadsTo mirror.File
	switch { // a refusal has only words, which are the same in every release
	case !strings.HasPrefix(reason, "cannot serve "):
		return refusal
	case strings.Contains(reason, `": not a directory;`):
		leadsTo.Mode = p9.ModeRegular
	case !strings.Contains(reason, `": no such file or directory;`):
		return refusal
	}
	if err := t.serve(ctx, p, names); !errors.Is(err, linux.EXDEV) {
		return err
	}
	if _, err := t.tree.Stat(ctx, t.path, false); err != nil { // the link is on the way, and not the operand itself
		return refusal
	}
	t.was = leadsTo
	return nil
}

// serve connects to the folder that the first names of p give, and looks at the rest.
func (t *remoteTarget) serve(ctx context.Context, p hostPath, names int) (err error) {
	var dir string
	dir, t.path = p.cut(names)
	if t.tree, err = t.connect(ctx, t.Dest.Host, dir); err != nil {
		return err
	}
	return t.look(ctx)
}

func (t *remoteTarget) look(ctx context.Context) (err error) {
	if t.path == "" {
		t.was = t.servedRoot()
		return nil
	}
	t.was, err = t.tree.Stat(ctx, t.path, true)
	return unlessAbsent(err)
}

func (t *remoteTarget) reach(ctx context.Context, create bool) error {
	return t.reachAbove(ctx, t.was.Path, create)
}

func (t *remoteTarget) reachAbove(ctx context.Context, name string, create bool) error {
	above := mirror.File{Attr: record.Attr{Mode: t.folderMode()}}
	above.Path, _ = files.Split(name)
	if above.Path == "" {
		return nil
	}
	_, err := t.tree.Stat(ctx, above.Path, true)
	if !create || !isAbsent(err) {
		return err
	}
	if err := t.reachAbove(ctx, above.Path, true); err != nil {
		return err
	}
	return t.tree.Make(ctx, above, record.Set{}, false)
}

func (t *remoteTarget) xattrsAbove(ctx context.Context) []record.Xattr {
	above := mirror.File{Attr: record.Attr{HasXattrs: true}}
	above.Path, _ = files.Split(t.path)
	xattrs, _ := t.tree.Xattrs(ctx, above)
	return xattrs
}

func (t *remoteTarget) open(ctx context.Context, asFolder bool) (mirror.Dest, mirror.File, error) {
	if asFolder && t.was.Exists() || t.was.Path == t.path {
		return t.tree, t.was, nil
	}
	dst, err := t.tree.Stat(ctx, t.path, false)
	if asFolder && dst.Exists() { // it is a link that leads to nothing
		err = linux.EEXIST
	}
	return t.tree, dst, unlessAbsent(err)
}

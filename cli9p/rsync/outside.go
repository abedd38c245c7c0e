package rsync

// A server that ssh starts is for one folder, and follows no symbolic link. Where
// a source's link is absolute or leads out of that folder, a second server is
// started for the host's root. The paths that are read through it start with a slash.

import (
	"context"
	"errors"
	"strings"
	"sync"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/cli9p/internal/carry"
	"github.com/lbfs9p/lbfs/cli9p/internal/files"
	"github.com/lbfs9p/lbfs/cli9p/internal/mirror"
	"github.com/lbfs9p/lbfs/cli9p/internal/remote"
	"github.com/lbfs9p/lbfs/lbfsproto"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A hostSource is a mirror.Source of a served folder, and of all that its links lead to.
type hostSource struct {
	*remote.Tree

	// reach starts the second server, once. It returns where the folder is in its tree.
	reach func() (served string, _ error)
	root  *remote.Tree // set by reach
}

// errUntold means that the server does not say where its folder is.
var errUntold = errors.New("the folder's place is not known")

func (r *run) newHostSource(ctx context.Context, host string, tree *remote.Tree) *hostSource {
	h := &hostSource{Tree: tree}
	h.reach = sync.OnceValues(func() (string, error) {
		// The first release is not asked, and above all not given the root, which it would read.
		where := new(record.Where)
		if tree.Session.Revision() < 2 || tree.Session.Call(ctx, lbfsproto.Urgent, where) != nil {
			return "", errUntold
		}
		s, err := r.open(ctx, r.configFor(host+":/"))
		if err != nil {
			return "", err
		}
		r.outside = s
		r.closers = append(r.closers, s.Close)
		h.root = remote.NewTree(s, host+":/")
		return where.Reply, nil
	})
	return h
}

// locate returns the tree that has a path, and the path there.
func (h *hostSource) locate(path string) (*remote.Tree, string) {
	if below, isOutside := strings.CutPrefix(path, "/"); isOutside {
		return h.root, below
	}
	return h.Tree, path
}

func (h *hostSource) Stat(ctx context.Context, path string, follow bool) (mirror.File, error) {
	if tree, _ := h.locate(path); tree == h.Tree {
		f, err := tree.Stat(ctx, path, follow)
		if !errors.Is(err, linux.EXDEV) {
			return f, err
		}
		served, unreached := h.reach()
		if errors.Is(unreached, errUntold) {
			return f, err
		} else if unreached != nil {
			return f, unreached
		}
		path = served + "/" + path
	}
	f, err := files.ResolveOnHost(ctx, h.root.Session, files.Clean(path), follow)
	f.Path = "/" + f.Path
	f.NLink = 1 // see listedOutside
	return f, err
}

// listedOutside keeps files from being taken for other names of those in the
// served folder. The two servers' IDs cannot be compared.
func listedOutside(entries []record.Entry, err error) ([]record.Entry, error) {
	for i := range entries {
		entries[i].Attr.NLink = 1
	}
	return entries, err
}

func (h *hostSource) List(ctx context.Context, dir string, like []record.Entry) ([]record.Entry, error) {
	tree, dir := h.locate(dir)
	if tree == h.Tree {
		return tree.List(ctx, dir, like)
	}
	return listedOutside(tree.List(ctx, dir, like))
}

func (h *hostSource) ListAhead(ctx context.Context, dir string) ([]record.Entry, error) {
	tree, dir := h.locate(dir)
	if tree == h.Tree {
		return tree.ListAhead(ctx, dir)
	}
	return listedOutside(tree.ListAhead(ctx, dir))
}

func (h *hostSource) Xattrs(ctx context.Context, f mirror.File) ([]record.Xattr, error) {
	tree, path := h.locate(f.Path)
	return tree.Xattrs(ctx, mirror.File{Path: path, Attr: f.Attr})
}

func (h *hostSource) Volume(ctx context.Context, dir string) (uint64, error) {
	tree, dir := h.locate(dir)
	return tree.Volume(ctx, dir)
}

func (h *hostSource) Show(path string) string {
	tree, path := h.locate(path)
	return tree.Show(path)
}

// A hostDownload is the mirror.Carrier of a hostSource.
type hostDownload struct {
	inside  *carry.Download
	outside func() *carry.Download
}

func (h *hostSource) carrier(ctx context.Context, inside *carry.Download) *hostDownload {
	return &hostDownload{inside, sync.OnceValue(func() *carry.Download {
		return carry.NewDownload(h.root.Session, inside.Landing).ForTree(ctx)
	})}
}

func (d *hostDownload) locate(path string) (*carry.Download, string) {
	if below, isOutside := strings.CutPrefix(path, "/"); isOutside {
		return d.outside(), below
	}
	return d.inside, path
}

func (d *hostDownload) Carry(ctx context.Context, t *mirror.Transfer) (mirror.Carried, error) {
	there := *t
	download, path := d.locate(t.Src.Path)
	there.Src.Path = path
	return download.Carry(ctx, &there)
}

func (d *hostDownload) Same(ctx context.Context, src, dst mirror.File) (bool, error) {
	download, path := d.locate(src.Path)
	return download.Same(ctx, mirror.File{Path: path, Attr: src.Attr}, dst)
}

func (d *hostDownload) MatchFolder(ctx context.Context, src, dst string, near []record.Entry) ([]record.Entry, bool) {
	download, src := d.locate(src)
	return download.MatchFolder(ctx, src, dst, near)
}

//go:build linux

package cache

import (
	"context"
	"errors"
	"math"
	"math/rand/v2"
	"path"
	"strings"
	"sync"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p/internal/access"
	"github.com/lbfs9p/lbfs/cli9p/internal/tree"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
	"github.com/lbfs9p/lbfs/srv"
)

// A file is a node of the cache as one request sees it.
type file struct {
	*fid
	ctx context.Context
}

type fid struct {
	*attach

	mu      sync.Mutex // guards the rest
	node    *tree.Node
	open    *opened // of a regular file
	isOpen  bool
	listing []tree.Child // of a folder, as of the last read from its start
}

// An attach is what the fids that stem from one Tattach share.
type attach struct {
	cache    *Cache
	conn     uint64 // keeps its lock owners and its writers apart from other clients'
	root     *tree.Node
	readOnly bool
}

// Attach returns the root of the export.
func (c *Cache) Attach() (p9.File, error) {
	return c.AttachTo(context.Background(), srv.Peer{Conn: rand.Uint64()})
}

// AttachTo implements srv.PeerAttacher.
func (c *Cache) AttachTo(ctx context.Context, p srv.Peer) (_ p9.File, err error) {
	root := c.tree.Root
	// Each is cleaned alone, so that ".." in the aname cannot leave the subtree.
	for name := range strings.FieldsFuncSeq(path.Clean("/"+p.Grant.Subtree)+path.Clean("/"+p.Aname), func(r rune) bool { return r == '/' }) {
		if root, err = root.Lookup(ctx, name); err != nil {
			return nil, err
		}
	}
	if !root.IsDir() {
		return nil, linux.ENOTDIR
	}
	return (&attach{c, p.Conn, root, p.Grant.ReadOnly}).file(root), nil
}

func (a *attach) file(n *tree.Node) *file {
	return &file{&fid{attach: a, node: n}, context.Background()}
}

// parent returns the folder above dir, or dir itself if that is the root. One
// that has been moved out from under the root has none.
func (a *attach) parent(dir *tree.Node) (*tree.Node, error) {
	if dir.Ino() == a.root.Ino() {
		return dir, nil
	}
	parent, _ := dir.Place()
	for above := parent; above != nil; above, _ = above.Place() {
		if above.Ino() == a.root.Ino() {
			return parent, nil
		}
	}
	return nil, linux.ENOENT
}

// WithContext implements srv.Binder.
func (f *file) WithContext(ctx context.Context) p9.File { return &file{f.fid, ctx} }

// current returns the version that the fid has open, or else the file's latest.
func (f *fid) current() *tree.Node {
	f.mu.Lock()
	defer f.mu.Unlock()
	if f.open == nil {
		f.node = f.node.Current()
	}
	return f.node
}

// changeable returns the node for a request that changes it.
func (f *fid) changeable() (*tree.Node, error) {
	if f.readOnly {
		return nil, linux.EROFS
	}
	return f.current(), nil
}

func qidOf(n *tree.Node) p9.QID {
	a := n.KnownAttr()
	return a.QID()
}

func (f *file) Walk(names []string) (qids []p9.QID, _ p9.File, err error) {
	n := f.current()
	for i, name := range names {
		switch {
		case i == len(names)-1 && isSynthetic(n, name):
			s, err := f.walkToSynthetic(f.ctx, n, name)
			if err != nil {
				return qids, nil, err
			}
			return append(qids, s.qid()), s, nil
		case !n.IsDir():
			err = linux.ENOTDIR
		case name == "..":
			n, err = f.parent(n)
		case name != "." && name != "..":
			n, err = n.Lookup(f.ctx, name)
		}
		if err != nil {
			return qids, nil, err
		}
		qids = append(qids, qidOf(n))
	}
	return qids, f.file(n), nil
}

func (*file) WalkGetAttr([]string) ([]p9.QID, p9.File, p9.AttrMask, p9.Attr, error) {
	return p9.DefaultWalkGetAttr{}.WalkGetAttr(nil)
}

func (f *file) GetAttr(p9.AttrMask) (p9.QID, p9.AttrMask, p9.Attr, error) {
	_, err := f.current().Attr(f.ctx)
	a := f.current().KnownAttr()
	mask, attr := a.P9()
	return a.QID(), mask, attr, err
}

func (f *file) SetAttr(valid p9.SetAttrMask, attr p9.SetAttr) error {
	n, err := f.changeable()
	if err != nil {
		return err
	}
	if valid == (p9.SetAttrMask{CTime: true}) && errors.Is(n.Access(f.ctx, access.Write), linux.EROFS) {
		return linux.EROFS // otherwise there is nothing to send
	}
	given, now := record.SetsOf(valid, attr)
	if valid.Size {
		now = record.Set{} // the truncation sees to that
		if err := f.truncate(n, attr.Size); err != nil {
			return err
		}
	}
	if err := n.SetAttr(f.ctx, given); err != nil {
		return err
	}
	return n.SetAttr(f.ctx, now)
}

func (f *file) truncate(n *tree.Node, size uint64) error {
	if n.IsDir() {
		return linux.EISDIR
	} else if !n.KnownAttr().Mode.IsRegular() || size > math.MaxInt64 {
		return linux.EINVAL
	}
	return n.Truncate(f.ctx, int64(size))
}

func (f *file) StatFS() (p9.FSStat, error) { return f.current().StatFS(f.ctx) }

func (f *file) Readlink() (string, error) {
	a := f.current().KnownAttr()
	if !a.Mode.IsSymlink() {
		return "", linux.EINVAL
	}
	return a.Target, nil
}

func (f *file) ListXattrs() (names []string, _ error) {
	list, err := f.current().Xattrs(f.ctx)
	for _, x := range list {
		names = append(names, x.Name)
	}
	return names, err
}

func (f *file) GetXattr(name string) ([]byte, error) {
	list, err := f.current().Xattrs(f.ctx)
	if err != nil {
		return nil, err
	}
	for _, x := range list {
		if x.Name == name {
			return x.Value, nil
		}
	}
	return nil, linux.ENODATA
}

func (f *file) SetXattr(name string, value []byte, flags p9.XattrFlags) error {
	return f.changeXattr(tree.XattrChange{
		Xattr: record.Xattr{Name: name, Value: value}, Create: flags&p9.XattrCreate != 0, Replace: flags&p9.XattrReplace != 0,
	})
}

func (f *file) changeXattr(r tree.XattrChange) error {
	n, err := f.changeable()
	if err != nil {
		return err
	}
	return n.SetXattr(f.ctx, r)
}

func (f *file) RemoveXattr(name string) error {
	return f.changeXattr(tree.XattrChange{Xattr: record.Xattr{Name: name}, Remove: true})
}

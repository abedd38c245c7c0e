//go:build linux

package cache

import (
	"context"
	"io"
	"path"
	"sync/atomic"

	"github.com/hugelgupf/p9/fsimpl/templatefs"
	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p/internal/files"
	"github.com/lbfs9p/lbfs/cli9p/internal/tree"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A synthetic is a regular file's ctl or hashes, as one request sees it. Requests
// are passed on to the server's, which calls this cache back as it does any other.
type synthetic struct {
	templatefs.NoopFile
	p9.DefaultWalkGetAttr
	*syntheticFid
	ctx context.Context
}

type syntheticFid struct {
	attach *attach
	of     *tree.Node
	name   string
	attr   record.Attr
	open   atomic.Pointer[files.OpenSynthetic]
}

func isSynthetic(of *tree.Node, name string) bool {
	return (name == record.CtlFile || name == record.HashesFile) && of.KnownAttr().Mode.IsRegular()
}

// walkToSynthetic walks from a regular file to one that isSynthetic.
func (a *attach) walkToSynthetic(ctx context.Context, of *tree.Node, name string) (*synthetic, error) {
	s := &synthetic{syntheticFid: &syntheticFid{attach: a, of: of, name: name}, ctx: ctx}
	upstream, err := s.upstream()
	if err != nil {
		return nil, err
	}
	s.attr, err = upstream.Stat(ctx)
	s.ctx = context.Background()
	return s, err
}

// upstream returns the server's file, by the name that the regular file has now.
func (s *synthetic) upstream() (*files.Synthetic, error) {
	cache := s.attach.cache
	if !cache.tree.Session().Extended() {
		return nil, linux.ENOTDIR
	}
	below := s.name
	for n := s.of.Current(); n.Ino() != cache.tree.Root.Ino(); {
		dir, name, err := entryOf(s.ctx, n)
		if err != nil {
			return nil, err
		}
		below = path.Join(name, below)
		n = dir
	}
	if _, err := s.attach.parent(s.of.Current()); err != nil {
		return nil, err
	}
	return &files.Synthetic{Session: cache.tree.Session(), Aname: cache.opts.Aname, Path: below}, nil
}

// WithContext implements srv.Binder.
func (s *synthetic) WithContext(ctx context.Context) p9.File {
	return &synthetic{syntheticFid: s.syntheticFid, ctx: ctx}
}

func (s *synthetic) Walk(names []string) ([]p9.QID, p9.File, error) {
	if len(names) > 0 {
		return nil, nil, linux.ENOTDIR
	}
	clone := &syntheticFid{attach: s.attach, of: s.of, name: s.name, attr: s.attr}
	return nil, &synthetic{syntheticFid: clone, ctx: context.Background()}, nil
}

func (s *synthetic) GetAttr(p9.AttrMask) (p9.QID, p9.AttrMask, p9.Attr, error) {
	mask, attr := s.attr.P9()
	return s.qid(), mask, attr, nil
}

// qid has no version, so that Linux caches nothing.
func (s *synthetic) qid() p9.QID { return p9.QID{Path: s.attr.ID.Ino} }

// SetAttr lets a shell's ">" truncate a ctl file.
func (s *synthetic) SetAttr(valid p9.SetAttrMask, _ p9.SetAttr) error {
	if valid.Size && s.name == record.CtlFile {
		return nil
	}
	return linux.EPERM
}

func (s *synthetic) StatFS() (p9.FSStat, error) { return s.of.StatFS(s.ctx) }

// Remove implements srv.Remover.
func (*synthetic) Remove() error { return linux.EPERM }

func (s *synthetic) Open(flags p9.OpenFlags) (p9.QID, uint32, error) {
	if s.attach.readOnly && flags.Mode() != p9.ReadOnly {
		return p9.QID{}, 0, linux.EROFS
	}
	upstream, err := s.upstream()
	if err != nil {
		return p9.QID{}, 0, err
	}
	open, err := upstream.Open(s.ctx, flags.Mode())
	if err != nil {
		return p9.QID{}, 0, err
	}
	if !s.open.CompareAndSwap(nil, open) {
		_ = open.Close(s.ctx) // nothing was written
		return p9.QID{}, 0, linux.EBADF
	}
	return s.qid(), 0, nil
}

func (s *synthetic) ReadAt(p []byte, off int64) (int, error) {
	open := s.open.Load()
	if open == nil {
		return 0, linux.EBADF
	}
	n, err := open.ReadAt(s.ctx, p, off)
	if n == 0 && err == nil {
		return 0, io.EOF
	}
	return n, err
}

func (s *synthetic) WriteAt(p []byte, off int64) (int, error) {
	open := s.open.Load()
	if open == nil || s.attach.readOnly {
		return 0, linux.EBADF
	}
	return open.WriteAt(s.ctx, p, off)
}

func (s *synthetic) Close() error {
	if open := s.open.Swap(nil); open != nil {
		return open.Close(s.ctx)
	}
	return nil
}

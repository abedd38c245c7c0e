//go:build linux

package fsys

import (
	"errors"
	"io"
	"os"
	"sync/atomic"

	"github.com/cespare/xxhash/v2"
	"github.com/hugelgupf/p9/fsimpl/templatefs"
	"github.com/hugelgupf/p9/p9"
	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/fsys/internal/host"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// A synthetic is what all files of the server's own making have in common.
type synthetic struct {
	templatefs.NoopFile
	p9.DefaultWalkGetAttr
	a      *attach
	qid    p9.QID
	mode   p9.FileMode
	clone  func() (p9.File, error)
	closed atomic.Bool
}

// init gives the file a QID path with the top bit set, which no file of the export has.
func (s *synthetic) init(a *attach, parent uint64, name string, mode p9.FileMode, clone func() (p9.File, error)) {
	s.a, s.mode, s.clone = a.share(), mode, clone
	s.qid = p9.QID{Type: mode.QIDType(), Path: parent ^ xxhash.Sum64String(name) | 1<<63}
}

func (s *synthetic) Walk(names []string) ([]p9.QID, p9.File, error) {
	if len(names) > 0 {
		return nil, nil, unix.ENOTDIR
	}
	f, err := s.clone()
	return nil, f, err
}

func (s *synthetic) GetAttr(p9.AttrMask) (p9.QID, p9.AttrMask, p9.Attr, error) {
	mask, attr := (&record.Attr{Mode: s.mode, NLink: 1, UID: p9.UID(os.Geteuid()), GID: p9.GID(os.Getegid())}).P9()
	return s.qid, mask, attr, nil
}

// SetAttr lets a shell's ">" truncate a ctl file.
func (s *synthetic) SetAttr(valid p9.SetAttrMask, _ p9.SetAttr) error {
	if valid.Size && s.mode&0o200 != 0 {
		return nil
	}
	return unix.EPERM
}

func (s *synthetic) Open(mode p9.OpenFlags) (p9.QID, uint32, error) {
	if mode.Mode() != p9.ReadOnly && s.mode&0o200 == 0 {
		return p9.QID{}, 0, unix.EACCES
	}
	return s.qid, 0, nil
}

func (s *synthetic) StatFS() (p9.FSStat, error) { return s.a.Root.StatFS() }

// Remove implements srv.Remover.
func (*synthetic) Remove() error { return unix.EPERM }

func (s *synthetic) Close() error { return s.close(func() {}) }

func (s *synthetic) close(first func()) error {
	if s.closed.Swap(true) {
		return errors.New("the file is closed already")
	}
	first()
	s.a.release()
	return nil
}

// readText serves a read from text that is all in memory.
func readText(text, p []byte, off int64) (int, error) {
	if off < 0 || off >= int64(len(text)) {
		return 0, io.EOF
	}
	return copy(p, text[off:]), nil
}

// walkBelow walks from a regular file to one of its own synthetic files.
func (f *file) walkBelow(name string) ([]p9.QID, p9.File, error) {
	fd, err := get(f, host.FD.Hold)
	if err != nil {
		return nil, nil, err
	}
	of, _, err := f.a.adopt(fd)
	if err != nil {
		return nil, nil, err
	}
	of.home = f.home
	clone := func() (p9.File, error) {
		_, again, err := of.walkBelow(name)
		return again, err
	}
	if name == record.HashesFile {
		h := &hashesFile{of: of}
		h.init(f.a, f.id.Ino, name, p9.ModeRegular|0o444, clone)
		return []p9.QID{h.qid}, h, nil
	}
	c := &ctlFile{of: of}
	c.init(f.a, f.id.Ino, name, p9.ModeRegular|0o600, clone)
	return []p9.QID{c.qid}, c, nil
}

package files

import (
	"bytes"
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/hugelgupf/p9/linux"
	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p/internal/local"
	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// resumable is the size from which an upload outlives its process.
const resumable = 256 << 10

// newUpload returns an upload that replaces the contents of dst, or makes it with perm.
func newUpload(s *session.Session, dst File, perm p9.FileMode, data io.ReaderAt, size int64) *transfer.Upload {
	u := &transfer.Upload{Session: s, Data: data, Commit: &record.CommitTmp{
		File: record.Ref{Path: dst.Path}, Create: p9.ModeRegular | perm&0o777,
		Size: size, Extents: record.Extend(nil, record.Range{Len: size}),
	}}
	if dst.Mode.IsRegular() {
		u.Like = []*transfer.Version{{Source: record.Source{Path: dst.Path, Stamp: dst.Stamp()}, Size: dst.Size}}
	}
	return u
}

// abandon frees the server's space after a failure, unless a later upload may use it.
func abandon(ctx context.Context, u *transfer.Upload, err error) {
	if err != nil && ctx.Err() == nil && !errors.Is(err, session.ErrAway) {
		u.Discard(ctx)
	}
}

// A stillFile fails reads once the file has changed, so that no mix is committed.
type stillFile struct {
	*os.File
	opened fs.FileInfo
}

func (f stillFile) ReadAt(p []byte, off int64) (int, error) {
	n, err := f.File.ReadAt(p, off)
	if err == nil {
		err = f.check()
	}
	if err != nil {
		return 0, err
	}
	return n, nil
}

func (f stillFile) check() error {
	now, err := f.Stat()
	if err == nil && (now.Size() != f.opened.Size() || !now.ModTime().Equal(f.opened.ModTime())) {
		return transfer.ErrChanged
	}
	return err
}

// putFile commits a regular file. In a tree, it also replaces the mode of one
// that is there, and writes it even if it is read-only.
func (j *Job) putFile(ctx context.Context, src source, dst File, inTree bool) error {
	weight := min(src.Size(), maxMemory*2/3) // an upload has only so much in memory
	if err := j.memory.Acquire(ctx, weight); err != nil {
		return err
	}
	defer j.memory.Release(weight)
	for range maxAttempts {
		if err := j.putVersion(ctx, src, dst, inTree); !errors.Is(err, transfer.ErrChanged) {
			return err
		}
	}
	return j.about(src.path, errRestless)
}

func (j *Job) putVersion(ctx context.Context, src source, dst File, inTree bool) error {
	f, info, err := local.Open(src.path)
	if err != nil {
		return j.about(src.path, err)
	}
	defer f.Close()
	mode, still := WireMode(info.Mode()), stillFile{f, info}
	u := newUpload(j.Session, dst, mode, still, info.Size())
	u.Commit.Extents, u.Commit.Override, u.Background = local.Extents(f, info.Size()), inTree, inTree
	if err := still.check(); err != nil {
		return err
	}
	u.Commit.Set = record.Set{
		HasMode: inTree && dst.Exists() && dst.Mode != mode || !dst.Exists() && mode.Permissions() > 0o777, Mode: mode.Permissions(),
		HasMTime: true, MTime: record.TimeOf(info.ModTime()),
	}
	if info.Size() >= resumable {
		abs, _ := filepath.Abs(src.path) // any name will do for a key
		sum := sha256.Sum256(fmt.Appendf(nil, "%q %q %d %d", abs, dst.Path, info.Size(), info.ModTime().UnixNano()))
		u.Key = string(sum[:12])
	}
	m := j.meter(src.Size(), info.Size())
	u.Progress = m.add
	err = u.Run(ctx)
	stripped := errors.Is(err, linux.EPERM) && u.Commit.Set.HasMode && mode&wireSetID != 0
	if stripped {
		u.Commit.Set.Mode &^= wireSetID
		err = u.Recommit(ctx)
	}
	m.end(src.Size(), err)
	if abandon(ctx, u, err); err == nil && stripped {
		j.check(ctx, "/"+dst.Path, errNoSetuid)
	} else if _, own := errors.AsType[*fs.PathError](err); own {
		return j.about(src.path, err)
	}
	return err
}

// Write replaces the contents of dst with all that r yields, or makes it with perm.
func Write(ctx context.Context, s *session.Session, dst File, r io.Reader, perm p9.FileMode) error {
	if dst.Mode.IsDir() {
		return errIsFolder
	} else if dst.Exists() && !dst.Mode.IsRegular() {
		return errIrregular
	}
	head, err := io.ReadAll(io.LimitReader(r, transfer.SegmentSize))
	if err != nil {
		return err
	}
	var data io.ReaderAt = bytes.NewReader(head)
	size := int64(len(head))
	if size == transfer.SegmentSize { // a commit may need any part again
		spool, err := os.CreateTemp("", "lbfs-write-")
		if err != nil {
			return err
		}
		if os.Remove(spool.Name()) != nil { // Windows removes no open file
			defer os.Remove(spool.Name())
		}
		defer spool.Close()
		if size, err = io.Copy(spool, io.MultiReader(bytes.NewReader(head), r)); err != nil {
			return fmt.Errorf("keeping the input in %s: %w", os.TempDir(), err)
		}
		data = spool
	}
	// The input may have ended because of what ended ctx.
	if err := ctx.Err(); err != nil {
		return err
	}
	u := newUpload(s, dst, perm, data, size)
	err = u.Run(ctx)
	abandon(ctx, u, err)
	return err
}

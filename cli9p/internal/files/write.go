package files

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"

	"github.com/hugelgupf/p9/p9"

	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// Version returns the regular file f as something that only the server has.
func (f *File) Version() *transfer.Version {
	return &transfer.Version{Source: record.Source{Path: f.Path, Stamp: f.Stamp()}, Size: f.Size}
}

// NewUpload returns an upload that replaces the contents of dst, or makes it with perm.
func NewUpload(s *session.Session, dst File, perm p9.FileMode, data io.ReaderAt, size int64) *transfer.Upload {
	u := &transfer.Upload{Session: s, Data: data, Commit: &record.CommitTmp{
		File: record.Ref{Path: dst.Path}, Create: p9.ModeRegular | perm&0o777,
		Size: size, Extents: record.Extend(nil, record.Range{Len: size}),
	}}
	if dst.Mode.IsRegular() {
		u.Like = []*transfer.Version{dst.Version()}
	}
	return u
}

// Abandon frees the server's space after a failure, unless a later upload may use it.
func Abandon(ctx context.Context, u *transfer.Upload, err error) {
	if err != nil && ctx.Err() == nil && !errors.Is(err, session.ErrAway) {
		u.Discard(ctx)
	}
}

// Write replaces the contents of dst with all that r yields, or makes it with perm.
func Write(ctx context.Context, s *session.Session, dst File, r io.Reader, perm p9.FileMode) error {
	if dst.Mode.IsDir() {
		return ErrIsFolder
	} else if dst.Exists() && !dst.Mode.IsRegular() {
		return ErrIrregular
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
	u := NewUpload(s, dst, perm, data, size)
	err = u.Run(ctx)
	Abandon(ctx, u, err)
	return err
}

package local

import (
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"io/fs"
	"os"

	"github.com/lbfs9p/lbfs/cli9p/internal/files"
	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// sumBlock is the unit in which a growing file's bytes are checked.
const sumBlock = 256 << 10

// A Version is one state of a regular file. A read fails with
// transfer.ErrChanged once it would not give that state's bytes.
type Version struct {
	fs.FileInfo
	Extents []record.Range // outside these it has holes

	file *os.File

	// A file that only grows changes its size and time, but keeps its start. For
	// one of those, these are the sums of the blocks at a first reading. If a
	// second finds them all the same, then the file had them all in between.
	sums []record.Sum
}

// Steadily calls read with a version of the file, and again with a newer one
// for as long as it fails with transfer.ErrChanged.
func Steadily(ctx context.Context, name string, read func(*Version) error) error {
	firstSize := int64(-1)
	for range files.MaxAttempts {
		f, info, err := Open(name)
		if err != nil {
			return &ReadError{err}
		}
		v := &Version{FileInfo: info, file: f}
		if firstSize < 0 {
			firstSize = info.Size()
		}
		if err = v.fix(ctx, info.Size() > firstSize); err == nil {
			err = read(v)
		}
		_ = f.Close() // nothing was written
		if !errors.Is(err, transfer.ErrChanged) {
			return err
		}
	}
	return &ReadError{files.ErrRestless}
}

// A ReadError is about the file that Steadily reads, and not about where its bytes go.
type ReadError struct{ Err error }

func (e *ReadError) Error() string { return e.Err.Error() }
func (e *ReadError) Unwrap() error { return e.Err }

// fix notes what later reads are held to.
func (v *Version) fix(ctx context.Context, growing bool) error {
	if !growing {
		v.Extents = Extents(v.file, v.Size())
		return v.check()
	}
	v.Extents = record.Extend(nil, record.Range{Len: v.Size()})
	buf := make([]byte, sumBlock)
	for _, block := range record.Cut(v.Extents, sumBlock) {
		if err := errors.Join(ctx.Err(), v.fill(buf[:block.Len], block.Off)); err != nil {
			return err
		}
		v.sums = append(v.sums, sha256.Sum256(buf[:block.Len]))
	}
	return nil
}

func (v *Version) check() error {
	now, err := v.file.Stat()
	if err != nil {
		return &ReadError{err}
	}
	if now.Size() != v.Size() || !now.ModTime().Equal(v.ModTime()) {
		return transfer.ErrChanged
	}
	return nil
}

func (v *Version) fill(p []byte, off int64) error {
	_, err := v.file.ReadAt(p, off)
	if errors.Is(err, io.EOF) {
		return transfer.ErrChanged
	} else if err != nil {
		return &ReadError{err}
	}
	return nil
}

// ReadAt reads all of p or nothing.
func (v *Version) ReadAt(p []byte, off int64) (int, error) {
	want := record.Range{Off: off, Len: int64(len(p))}
	var err error
	switch {
	case want.End() > v.Size():
		err = io.EOF
	case v.sums != nil:
		err = v.readSummed(p, want)
	default:
		if err = v.fill(p, off); err == nil {
			err = v.check()
		}
	}
	if err != nil {
		return 0, err
	}
	return len(p), nil
}

func (v *Version) readSummed(p []byte, want record.Range) error {
	buf, giveBack := transfer.Borrow(sumBlock)
	defer giveBack()
	for i := want.Off / sumBlock; i*sumBlock < want.End(); i++ {
		block := record.Range{Off: i * sumBlock, Len: min(sumBlock, v.Size()-i*sumBlock)}
		if err := v.fill(buf[:block.Len], block.Off); err != nil {
			return err
		}
		if sha256.Sum256(buf[:block.Len]) != v.sums[i] {
			return transfer.ErrChanged
		}
		part := block.Clip(want)
		copy(part.In(p, want.Off), part.In(buf, block.Off))
	}
	return nil
}

package carry

import (
	"context"
	"crypto/sha256"
	"errors"
	"io"
	"io/fs"
	"os"

	"golang.org/x/sync/errgroup"

	"github.com/lbfs9p/lbfs/cli9p/internal/files"
	"github.com/lbfs9p/lbfs/cli9p/internal/local"
	"github.com/lbfs9p/lbfs/cli9p/internal/mirror"
	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

var errDiffers = errors.New("the folders differ")

// MatchFolder implements mirror.FolderMatcher.
func (u *Upload) MatchFolder(ctx context.Context, src, dst string, near []record.Entry) ([]record.Entry, bool) {
	return u.checks.match(ctx, u.tree.Session, dst, localFolder{src, near, local.Open})
}

// MatchFolder implements mirror.FolderMatcher.
func (d *Download) MatchFolder(ctx context.Context, src, dst string, near []record.Entry) ([]record.Entry, bool) {
	return d.match(ctx, d.session, src, localFolder{dst, near, d.Dest.Open})
}

// A localFolder is one of this machine, as it was listed.
type localFolder struct {
	path    string
	entries []record.Entry // sorted
	open    func(path string) (*os.File, fs.FileInfo, error)
}

func (f localFolder) opener(name string) opener {
	return func() (*os.File, fs.FileInfo, error) { return f.open(mirror.Join(f.path, name)) }
}

// match compares the regular files of the server's folder dir with those of
// here. The small ones share one sum, and each large one is compared by itself.
func (l limits) match(ctx context.Context, s *session.Session, dir string, here localFolder) ([]record.Entry, bool) {
	if s.Revision() < 2 || transfer.ReuseOff {
		return nil, false
	}
	entries, sum, err := files.ListCopy(ctx, s, dir, here.entries)
	if err != nil || sum == nil {
		return nil, false
	}
	checks, ctx := errgroup.WithContext(ctx)
	checks.SetLimit(maxFiles)
	checks.Go(func() error { return l.checkSmall(ctx, here, *sum) })
	for _, e := range entries {
		if !e.Attr.Mode.IsRegular() || e.Attr.Size <= record.MaxData {
			continue
		}
		checks.Go(func() error {
			there := files.NewReading(s, files.File{Path: mirror.Join(dir, e.Name), Attr: e.Attr})
			same, err := l.same(ctx, there, here.opener(e.Name))
			if err == nil && !same {
				return errDiffers
			}
			return err
		})
	}
	return entries, checks.Wait() == nil
}

// checkSmall fails unless the small files of here have the sum that a record.Compare has given.
func (l limits) checkSmall(ctx context.Context, here localFolder, want record.Sum) error {
	if err := l.open.Acquire(ctx, 1); err != nil {
		return err
	}
	defer l.open.Release(1)
	var sums []record.Sum
	for _, e := range here.entries {
		if !e.Attr.Mode.IsRegular() || e.Attr.Size > record.MaxData {
			continue
		}
		sum, err := sumSmall(here.opener(e.Name), e.Attr.Size)
		if err = errors.Join(err, ctx.Err()); err != nil {
			return err
		}
		sums = append(sums, sum)
	}
	if record.SumWrites(sums) != want {
		return errDiffers
	}
	return nil
}

func sumSmall(open opener, size int64) (record.Sum, error) {
	f, info, err := open()
	if err != nil {
		return record.Sum{}, err
	}
	defer f.Close()
	if info.Size() != size {
		return record.Sum{}, errDiffers
	}
	buf, giveBack := transfer.Borrow(size)
	defer giveBack()
	_, err = io.ReadFull(f, buf)
	return sha256.Sum256(buf), err
}

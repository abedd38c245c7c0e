package carry

import (
	"context"
	"errors"
	"io/fs"
	"os"

	"github.com/lbfs9p/lbfs/cli9p/internal/files"
	"github.com/lbfs9p/lbfs/cli9p/internal/local"
	"github.com/lbfs9p/lbfs/cli9p/internal/mirror"
	"github.com/lbfs9p/lbfs/cli9p/internal/session"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

type opener func() (*os.File, fs.FileInfo, error)

// Landing says how files arrive on this machine.
type Landing struct {
	Dest    *local.Dest
	InPlace bool // a regular file is written itself, and not replaced by a new one
	Resume  bool // what an interrupted transfer has brought is kept for the next
}

// A filler returns the size and time of what it has put in a download.
type filler func(*local.Partial) (int64, record.Time, error)

// land calls fill, and then gives the download t's name.
func (l *Landing) land(ctx context.Context, t *mirror.Transfer, fill filler) (got mirror.Carried, err error) {
	err = l.Dest.WithRoom(func() error {
		got, err = l.attempt(ctx, t, fill)
		return err
	})
	return got, err
}

func (l *Landing) attempt(ctx context.Context, t *mirror.Transfer, fill filler) (got mirror.Carried, err error) {
	dir, name, done, err := l.Dest.Parent(t.Dst.Path)
	if err != nil {
		return got, err
	}
	defer done()
	var part *local.Partial
	got.InPlace = l.InPlace && t.Dst.Mode.IsRegular()
	switch {
	case got.InPlace:
		part, err = local.OpenInPlace(dir, name)
	case t.Crowded:
		part, err = local.OpenPartial(dir, files.TempName())
	default:
		part, err = local.OpenPartial(dir, files.PartialName(name))
	}
	if err != nil {
		return got, err
	}
	defer func() { part.Close(l.Resume && (ctx.Err() != nil || errors.Is(err, session.ErrAway))) }()
	var mtime record.Time
	if got.Size, mtime, err = fill(part); err != nil {
		return got, err
	}
	got.Flaw, err = part.Commit(name, at(t.Set, mtime), l.Dest.Durable || t.Dst.Exists())
	return got, err
}

//go:build linux

// Package inspect reports on a backup and its holders, and changes nothing.
package inspect

import (
	"context"
	"io/fs"
	"time"

	"github.com/lbfs9p/lbfs/backup/internal/repo"
	"github.com/lbfs9p/lbfs/backup/internal/tree"
)

// A Snapshot describes one save.
type Snapshot struct {
	ID      string    `json:"id"`
	Time    time.Time `json:"time"`
	Host    string    `json:"host"`
	Paths   []string  `json:"paths"`
	Degree  int       `json:"degree"`
	Files   int64     `json:"files"`
	Bytes   int64     `json:"bytes"`
	Skipped int64     `json:"skipped"` // could not be read
}

func syncSnapshots(ctx context.Context, r *repo.Repo) ([]*tree.Snapshot, error) {
	if err := r.Sync(ctx); err != nil {
		return nil, err
	}
	return tree.Snapshots(r.Keys, r.Ledger.State())
}

// Snapshots lists them, oldest first.
func Snapshots(ctx context.Context, r *repo.Repo) ([]Snapshot, error) {
	all, err := syncSnapshots(ctx, r)
	described := make([]Snapshot, len(all))
	for i, s := range all {
		described[i] = Snapshot{
			ID: s.Record.ID.String(), Time: s.Time.Time(), Host: s.Host, Paths: s.Paths(),
			Degree: s.Degree, Files: s.Files, Bytes: s.Bytes, Skipped: s.Skipped,
		}
	}
	return described, err
}

// A File describes a name in a snapshot.
type File struct {
	Path     string
	Mode     fs.FileMode
	UID, GID uint32
	Size     int64
	ModTime  time.Time // the snapshot's, for a folder that only leads to a saved path
	Target   string    // of a symbolic link
}

// Files calls each for all names at and below the paths, or in the whole snapshot.
func Files(ctx context.Context, r *repo.Repo, snapshot string, paths []string, each func(File) error) error {
	all, err := syncSnapshots(ctx, r)
	if err != nil {
		return err
	}
	s, err := tree.Pick(all, snapshot)
	if err != nil {
		return err
	}
	reader, err := r.NewFollower(ctx, s.Packs)
	if err != nil {
		return err
	}
	visit := func(name string, e *tree.Entry) error {
		if name == "" {
			return nil
		}
		file := File{Path: name, Mode: e.FileMode(), UID: e.UID, GID: e.GID, Size: e.Size(), Target: e.Target}
		file.ModTime = e.Modified.Time()
		if e.Implied {
			file.ModTime = s.Time.Time()
		}
		return each(file)
	}
	if len(paths) == 0 {
		paths = []string{""}
	}
	source := tree.Source(reader.Chunk)
	for _, typed := range paths {
		name := s.Resolve(typed)
		entry, err := source.Lookup(ctx, &s.Root, name)
		if err != nil {
			return err
		}
		if err := source.Walk(ctx, name, entry, visit); err != nil {
			return err
		}
	}
	return nil
}

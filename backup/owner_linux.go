package backup

import (
	"context"

	"github.com/lbfs9p/lbfs/backup/internal/browse"
	"github.com/lbfs9p/lbfs/backup/internal/forget"
	"github.com/lbfs9p/lbfs/backup/internal/inspect"
	"github.com/lbfs9p/lbfs/backup/internal/pack"
	"github.com/lbfs9p/lbfs/backup/internal/repo"
	"github.com/lbfs9p/lbfs/backup/internal/restore"
	"github.com/lbfs9p/lbfs/backup/internal/save"
)

// MaxDegree is the most copies that a save can ask for.
const MaxDegree = pack.MaxDegree

// ErrUnreachable is in the error of a call to which no holder answered.
var ErrUnreachable = repo.ErrUnreachable

// The options and results of an Owner's methods.
type (
	Options        = repo.Options
	SaveOptions    = save.Options
	SaveResult     = save.Result
	RestoreOptions = restore.Options
	RestoreResult  = restore.Result
	ForgetOptions  = forget.Options
	ForgetResult   = forget.Result
	Snapshot       = inspect.Snapshot
	File           = inspect.File
	Health         = inspect.Health
	Status         = inspect.Status
)

// An Owner is one key's backup in one group. Call its methods one at a time.
type Owner struct{ repo *repo.Repo }

// Open reads the key and the group file. Holders are called when they are needed.
func Open(o Options) (*Owner, error) {
	if o.Warn == nil {
		o.Warn = func(error) {}
	}
	r, err := repo.Open(o)
	if err != nil {
		return nil, err
	}
	return &Owner{r}, nil
}

// Close hangs up.
func (o *Owner) Close() { o.repo.Close() }

// Traffic returns the bytes that have crossed the link, without those of TCP
// and TLS. It may be called at any time.
func (o *Owner) Traffic() (sent, received int64) { return o.repo.Traffic() }

// Save makes a snapshot. If that is short of its degree, both the result and
// the error say so. Files that had to be skipped are no error.
func (o *Owner) Save(ctx context.Context, options SaveOptions) (SaveResult, error) {
	return save.Run(ctx, o.repo, options)
}

// Restore writes a snapshot into a folder. Problems with single files are in
// the result, and no error.
func (o *Owner) Restore(ctx context.Context, options RestoreOptions) (RestoreResult, error) {
	return restore.Run(ctx, o.repo, options)
}

// Forget retires snapshots and frees their space. If only the second failed,
// both the result and the error say so.
func (o *Owner) Forget(ctx context.Context, options ForgetOptions) (ForgetResult, error) {
	return forget.Run(ctx, o.repo, options)
}

// Snapshots lists them, oldest first.
func (o *Owner) Snapshots(ctx context.Context) ([]Snapshot, error) {
	return inspect.Snapshots(ctx, o.repo)
}

// Files calls each for all names in a snapshot, or for those at and below some paths.
func (o *Owner) Files(ctx context.Context, snapshot string, paths []string, each func(File) error) error {
	return inspect.Files(ctx, o.repo, snapshot, paths, each)
}

// Check counts each pack's copies, and finds every chunk of every snapshot.
// With readData it fetches and verifies every copy. progress may be nil.
func (o *Owner) Check(ctx context.Context, readData bool, progress func(packs, bytes int64)) (Health, error) {
	return inspect.Check(ctx, o.repo, readData, progress)
}

// Status asks every holder how it is.
func (o *Owner) Status(ctx context.Context) (Status, error) { return inspect.GroupStatus(ctx, o.repo) }

// Mount shows the snapshots on dir through FUSE, calls ready, and serves until
// ctx ends or dir is unmounted.
func (o *Owner) Mount(ctx context.Context, dir string, ready func()) error {
	return browse.Run(ctx, o.repo, dir, ready)
}

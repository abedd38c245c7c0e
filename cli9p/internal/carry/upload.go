package carry

import (
	"context"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/hugelgupf/p9/linux"

	"github.com/lbfs9p/lbfs/cli9p/internal/files"
	"github.com/lbfs9p/lbfs/cli9p/internal/local"
	"github.com/lbfs9p/lbfs/cli9p/internal/mirror"
	"github.com/lbfs9p/lbfs/cli9p/internal/remote"
	"github.com/lbfs9p/lbfs/cli9p/internal/transfer"
	"github.com/lbfs9p/lbfs/lbfsproto/record"
)

// resumable is the size from which an upload outlives its process.
const resumable = 256 << 10

var errAttrs error = &record.Error{Errno: linux.EPERM, Text: "copied, but the server could not give it its time, mode or owner"}

// A Manner is how a regular file of the server gets new contents.
type Manner int

// The manners.
const (
	Replace        Manner = iota // a new file takes its name
	InPlace                      // by a commit, which keeps its links, owner and extended attributes
	InPlaceIfItCan               // a new file takes its name if the commit is refused, or cannot set the time
)

// An Upload is a mirror.Carrier from this machine to a server.
type Upload struct {
	limits        // memory is taken before a place among the open files
	checks limits // of Same, which takes them the other way round
	tree   *remote.Tree
	manner Manner

	// These are nil for single files.
	turns   *turns
	batches *batches
}

// NewUpload returns an Upload for single files.
func NewUpload(tree *remote.Tree, manner Manner) *Upload {
	return &Upload{limits: newLimits(), checks: newLimits(), tree: tree, manner: manner}
}

// ForTree makes u send once what several files have in common, and write files whatever their modes.
func (u *Upload) ForTree() *Upload {
	u.turns = &turns{senders: map[uint64]chan struct{}{}}
	u.batches = u.newBatches()
	return u
}

// Same implements mirror.Carrier.
func (u *Upload) Same(ctx context.Context, src, dst mirror.File) (bool, error) {
	return u.checks.same(ctx, files.NewReading(u.tree.Session, dst), func() (*os.File, fs.FileInfo, error) { return local.Open(src.Path) })
}

// Carry implements mirror.Carrier.
func (u *Upload) Carry(ctx context.Context, t *mirror.Transfer) (got mirror.Carried, _ error) {
	weight := min(t.Src.Size, maxMemory*2/3) // an upload has only so much in memory
	if err := u.memory.Acquire(ctx, weight); err != nil {
		return got, err
	}
	defer u.memory.Release(weight)
	if u.fitsBatch(ctx, t) {
		if got, err := u.carryInBatch(ctx, t); !errors.Is(err, remote.ErrAlone) {
			return got, err
		}
	}
	if err := u.open.Acquire(ctx, 1); err != nil {
		return got, err
	}
	defer u.open.Release(1)

	f := &upload{Upload: u, Transfer: t}
	f.got.InPlace = true // until a name changes
	err := local.Steadily(ctx, t.Src.Path, func(v *local.Version) error {
		defer u.takeTurn(ctx, t, v, v.Size())()
		return f.send(ctx, &contents{v, v.Size(), record.TimeOf(v.ModTime()), v.Extents, nil})
	})
	if f.last != nil {
		files.Abandon(ctx, f.last, err)
	}
	return f.got, blameSource(err)
}

// An upload is one file on its way.
type upload struct {
	*Upload
	*mirror.Transfer
	last *transfer.Upload // the latest attempt; the next takes over what that has sent
	got  mirror.Carried
}

// contents are one version of a source.
type contents struct {
	io.ReaderAt
	size    int64
	mtime   record.Time
	extents []record.Range  // outside these it has holes
	remote  *transfer.Fetch // if it is on the server; or nil
}

// send makes the destination a copy of v.
func (f *upload) send(ctx context.Context, v *contents) error {
	f.got.Size = v.size
	set := at(f.Set, v.mtime)
	f.prepare(v, f.Dst)
	switch {
	case !f.Dst.Exists():
		f.got.InPlace = false
		return f.commit(ctx, f.Dst, set, f.last.Run)
	case !f.Dst.Mode.IsRegular() || f.manner == Replace:
		return f.replace(ctx, set, f.last.Run)
	}
	f.got.InPlace = f.tree.Session.Extended() // the commit to a plain server is a rename where it can be
	err := f.commit(ctx, f.Dst, set, f.last.Run)
	if f.manner == InPlace {
		return err
	}
	if errors.Is(err, linux.EACCES) || errors.Is(err, linux.EPERM) || errors.Is(err, linux.ETXTBSY) {
		return f.replace(ctx, set, f.last.Recommit)
	}
	if err == nil && errors.Is(f.got.Flaw, errAttrs) {
		f.prepare(v, mirror.File{Path: f.Dst.Path, Attr: f.last.Commit.Reply.File})
		if f.replace(ctx, set, f.last.Run) != nil { // the bytes are there all the same
			f.got.Flaw = errAttrs
			f.last.Discard(ctx)
		}
	}
	return err
}

// prepare begins an attempt to send v, which may be like old.
func (f *upload) prepare(v *contents, old mirror.File) {
	up := files.NewUpload(f.tree.Session, old, f.Set.Mode, v, v.size)
	up.Commit.Extents = v.extents
	up.From = v.remote
	up.Commit.Override = f.turns != nil
	up.Background = f.turns != nil
	up.Progress = f.Progress
	if f.Twin.Exists() && f.Twin.Size == v.size {
		twin := f.Twin.Version()
		twin.Data = v // if it has other bytes, the commit's sum shows it
		up.Like = []*transfer.Version{twin}
	}
	if f.last != nil {
		up.Commit.Tmp = f.last.Commit.Tmp
	}
	if f.Src.Size >= resumable {
		abs, _ := filepath.Abs(f.Src.Path) // any name will do for a key
		sum := sha256.Sum256(fmt.Appendf(nil, "%q %q %d %d", abs, f.Dst.Path, f.Src.Size, f.Src.MTime.Time().UnixNano()))
		up.Key = string(sum[:12])
	}
	f.last = up
}

// replace commits a new file beside the destination, and renames it in the same call.
func (f *upload) replace(ctx context.Context, set record.Set, run func(context.Context) error) error {
	f.got.InPlace = false
	dir, _ := files.Split(f.Dst.Path)
	temp := files.TempName()
	return f.tree.Replace(ctx, f.Dst.Path, temp, func(rename *record.Rename) error {
		f.last.Then = []record.Record{rename}
		return f.commit(ctx, mirror.File{Path: mirror.Join(dir, temp)}, set, run)
	})
}

// commit aims the attempt at dst, calls run, and notes any flaw.
func (f *upload) commit(ctx context.Context, dst mirror.File, want record.Set, run func(context.Context) error) error {
	c := f.last.Commit
	c.File.Path = dst.Path
	c.Set = want
	c.Set.HasMode = want.Mode > 0o777
	if dst.Exists() {
		c.Set.HasMode = want.Mode != dst.Mode.Permissions() || want.Mode&mirror.SetID != 0
	}
	f.got.Flaw = nil
	err := run(ctx)
	if errors.Is(err, linux.EPERM) && c.Set.Mode&mirror.SetID != 0 {
		c.Set.Mode &^= mirror.SetID
		f.got.Flaw = remote.ErrNoSetuid
		err = f.last.Recommit(ctx)
	}
	if err == nil && !holds(&c.Reply.File, c.Set, dst.Exists()) {
		f.got.Flaw = errAttrs
	}
	return err
}

// holds reports whether a committed file has the attributes that were asked
// for. A file that we have just made is ours, so if its time or mode differs,
// its file system can do no better.
func holds(a *record.Attr, set record.Set, existed bool) bool {
	const coarsest = 2 // seconds, on FAT
	switch {
	case a.Mode == 0: // it has gone since
		return true
	case set.HasUID && a.UID != set.UID, set.HasGID && a.GID != set.GID:
		return false
	case !existed:
		return true
	}
	late := set.HasMTime && !mirror.SameTime(set.MTime, a.MTime) && (a.MTime.Nsec != 0 || max(a.MTime.Sec-set.MTime.Sec, set.MTime.Sec-a.MTime.Sec) > coarsest)
	return !late
}

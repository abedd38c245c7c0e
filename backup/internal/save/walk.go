//go:build linux

package save

import (
	"context"
	"errors"
	"maps"
	"os"
	"path/filepath"
	"slices"

	"golang.org/x/sys/unix"

	"github.com/lbfs9p/lbfs/backup/internal/disk"
	"github.com/lbfs9p/lbfs/backup/internal/repo"
	"github.com/lbfs9p/lbfs/backup/internal/secret"
	"github.com/lbfs9p/lbfs/backup/internal/store"
	"github.com/lbfs9p/lbfs/backup/internal/tree"
)

// A pass is one walk over the files, on one goroutine.
type pass struct {
	*saver
	ctx    context.Context
	index  *repo.Index
	source tree.Source
	writer *repo.Writer    // nil in a dry run
	cache  unix.Stat_t     // of our own cache, which is not saved
	mounts map[uint64]bool // the devices of `lbfs backup mount`, which are not entered

	added  map[secret.ChunkID]struct{}
	relied map[*repo.Pack]bool
	linked map[tree.LinkKey]tree.Entry // files with several names that have been read
	fatal  error                       // ends the pass, unlike an error about one file

	snapshot tree.Snapshot
	written  []*repo.Pack
	result   Result
}

func newPass(ctx context.Context, s *saver, reader *repo.Reader) *pass {
	p := &pass{
		saver: s, ctx: ctx, index: reader.Index(), source: reader.Chunk, mounts: disk.SnapshotMounts(),
		added: map[secret.ChunkID]struct{}{}, relied: map[*repo.Pack]bool{}, linked: map[tree.LinkKey]tree.Entry{},
	}
	_ = unix.Stat(s.repo.CacheHome, &p.cache) // else it matches nothing
	return p
}

// A place is where the walk is.
type place struct {
	dir      int    // the open folder that name is in
	name     string // for an operand, its whole path
	path     string // absolute
	operand  *operand
	included bool   // it is saved for its own sake, and not only as the way to an operand
	device   uint64 // of the operand that it is in
	nesting  int
}

// noFollow returns flag, unless the place is an operand: a link that is named is meant to be followed.
func (at *place) noFollow(flag int) int {
	if at.operand != nil {
		return 0
	}
	return flag
}

// errLeftOut is for a file that is not to be saved.
var errLeftOut = errors.New("left out")

func (p *pass) walkTop(parent *tree.Entry) (err error) {
	root := &p.snapshot.Root
	at := &place{dir: unix.AT_FDCWD, name: p.top.path, path: p.top.path, operand: p.top}
	if p.top.given {
		*root, err = p.entry(at, parent)
	} else {
		*root = tree.Entry{Mode: uint32(tree.Folder) | 0o755, Implied: true}
		root.Content, err = p.listing(at, -1, nil, parent)
	}
	if err != nil && p.fatal == nil {
		return &os.PathError{Op: "reading", Path: at.path, Err: err}
	}
	if p.result.Files == 0 && p.result.Skipped > 0 && p.fatal == nil {
		return errors.New("nothing could be read")
	}
	return p.fatal
}

// entry saves what is at a place. old is what the parent snapshot has there, or nil.
func (p *pass) entry(at *place, old *tree.Entry) (tree.Entry, error) {
	var stat unix.Stat_t
	if err := unix.Fstatat(at.dir, at.name, &stat, at.noFollow(unix.AT_SYMLINK_NOFOLLOW)); err != nil {
		if at.operand == nil && p.excludes.Excludes(at.path, true) {
			return tree.Entry{}, errLeftOut
		}
		return tree.Entry{}, err
	}
	kind := tree.TypeOf(stat.Mode)
	if at.operand != nil && at.operand.given {
		at.included = true
		at.device = stat.Dev
	} else if at.included && p.excludes.Excludes(at.path, kind == tree.Folder) {
		at.included = false
	}
	if !at.included && at.operand == nil || kind == unix.S_IFSOCK {
		return tree.Entry{}, errLeftOut
	}

	switch kind {
	case tree.Folder:
		return p.folder(at, &stat, old)
	case tree.File:
		return p.file(at, &stat, old)
	}
	e := describe(&stat)
	var err error
	if kind == tree.Symlink {
		e.Target, err = readLink(at)
	}
	if err == nil {
		e.Xattrs, err = xattrsAt(at)
	}
	return e, err
}

func (p *pass) folder(at *place, stat *unix.Stat_t, old *tree.Entry) (e tree.Entry, err error) {
	if at.nesting > tree.MaxNesting {
		return e, tree.ErrTooDeep
	}
	if stat.Dev == p.cache.Dev && stat.Ino == p.cache.Ino && at.operand == nil {
		return e, errLeftOut
	}
	e = describe(stat)
	if !at.included {
		// Its time says nothing of what is saved, and would make every save differ.
		e.Implied = true
		e.Modified = tree.Time{}
	}
	if stat.Dev != at.device && (p.options.OneFileSystem || p.mounts[stat.Dev]) {
		at.included = false // a mount point is saved as an empty folder
	}
	fd := -1
	var names []string
	if at.included {
		fd, err = open(at, unix.O_DIRECTORY)
		if err != nil {
			return e, err
		}
		dir := os.NewFile(uintptr(fd), at.path)
		defer dir.Close()
		names, err = dir.Readdirnames(0)
		if err != nil {
			return e, errors.Unwrap(err)
		}
		if at.operand == nil && slices.Contains(names, store.FormatFile) && slices.Contains(names, "owners") {
			p.repo.Warn(errors.New("leaving out " + at.path + ", which is a holder's folder"))
			return e, errLeftOut
		}
		e.Xattrs, err = xattrsOf(fd)
		if err != nil {
			return e, err
		}
	}
	e.Content, err = p.listing(at, fd, names, old)
	return e, err
}

// listing saves the named entries of an open folder, and the operands in it.
func (p *pass) listing(at *place, fd int, names []string, old *tree.Entry) (tree.Content, error) {
	var operands map[string]*operand
	if at.operand != nil {
		operands = at.operand.below
	}
	names = slices.AppendSeq(names, maps.Keys(operands))
	slices.Sort(names)
	names = slices.Compact(names)

	var before tree.Listing
	if old != nil && old.Type() == tree.Folder {
		before, _ = p.source.Listing(p.ctx, old.Content) // without it, the files are read
	}
	listing := make(tree.Listing, 0, len(names))
	for _, name := range names {
		inner := place{dir: fd, name: name, operand: operands[name], included: at.included, device: at.device, nesting: at.nesting + 1}
		if inner.operand != nil {
			inner.dir = unix.AT_FDCWD
			inner.name = inner.operand.path
			inner.path = inner.operand.path
		} else {
			inner.path = filepath.Join(at.path, name)
		}
		e, err := p.entry(&inner, before.Find(name))
		if p.fatal == nil {
			p.fatal = p.ctx.Err()
		}
		switch {
		case p.fatal != nil:
			return tree.Content{}, p.fatal
		case err == nil:
			e.Name = name
			listing = append(listing, e)
			p.count(&e)
		case !errors.Is(err, errLeftOut):
			p.result.Skipped++
			p.reportSkip(inner.path, err)
		}
	}
	return p.sink().PutListing(listing)
}

func (p *pass) count(e *tree.Entry) {
	if e.Type() == tree.Folder {
		return
	}
	p.result.Files++
	p.result.Bytes += e.Content.Size
	p.showProgress(0)
}

// showProgress takes how far the current file has been read.
func (p *pass) showProgress(within int64) {
	if p.options.Progress != nil {
		p.options.Progress(p.result.Files, p.result.Bytes+within)
	}
}
